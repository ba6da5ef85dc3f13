"""Columns whose effects cancel are fitted among any number of others, and invent nothing."""

import numpy as np
import pytest
import scipy.sparse
from scipy.special import ndtr

from fastgamp.estimators import GAMPClassifier, GAMPPoissonRegressor, GAMPRegressor
from tests.support.problems import assert_close, normal


def cancelling(kind, rng, m):
    """Return some columns, and a z of about size 1 that none of them tells alone."""
    year = rng.uniform(1990, 2020, m)
    centred = (year - 2005) / 15
    a, b = normal(rng, (2, m))
    parts = normal(rng, (m, 5))
    return {
        "square": (np.c_[year, year**2], 3 * centred**2 - 1),
        "quartic": (year[:, None] ** np.arange(1, 5), np.cos(4 * np.arccos(centred))),
        "opposed": (np.c_[a, -0.99 * a + 0.141 * b], 7 * (0.01 * a + 0.141 * b)),
        "product": (np.c_[year, a + 3, year * (a + 3)], 1.5 * centred * a),
        "sum": (np.c_[parts, parts.sum(axis=1) + 0.01 * b], b),
    }[kind]


def among(columns, n, rng, is_sparse=False):
    m, count = columns.shape
    if not is_sparse:
        return np.c_[columns, normal(rng, (m, n - count))]
    others = scipy.sparse.random(m, n - count, 0.01, random_state=0)
    return scipy.sparse.hstack([columns, others], format="csr")


@pytest.mark.parametrize(
    ("kind", "n"),
    [
        *((kind, n) for kind in ["square", "quartic", "opposed", "product"] for n in (101, 2000)),
        ("sum", 101),
    ],
)
def test_they_are_fitted_as_by_least_squares_on_them_alone(kind, n):
    rng = np.random.default_rng(0)
    columns, z = cancelling(kind, rng, 600)
    X, y = among(columns, n, rng), z + 0.3 * normal(rng, 600)
    assert_close(GAMPRegressor().fit(X[:400], y[:400]).predict(X[400:]), z[400:], 0.1)


@pytest.mark.parametrize("unpenalized", [None, [0], [0, 1]])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_their_deviations_are_those_of_least_squares(unpenalized, is_sparse):
    rng = np.random.default_rng(0)
    columns, z = cancelling("square", rng, 300)
    X = among(columns, 400, rng, is_sparse)
    model = GAMPRegressor(unpenalized=unpenalized).fit(X, z + 0.3 * normal(rng, 300))
    errors = 0.3 * np.linalg.norm(np.linalg.pinv(columns - columns.mean(axis=0)), axis=1)
    np.testing.assert_allclose(model.coef_std_[:2], errors, rtol=0.15)
    np.testing.assert_array_equal(model.inclusion_prob_ > 0.9, np.arange(400) < 2)
    np.testing.assert_allclose(model.predict(X, return_std=True)[1], 0.3, rtol=0.2)


def test_a_dozen_rows_and_a_copy_of_the_year():
    rng = np.random.default_rng(0)
    columns, z = cancelling("square", rng, 112)
    X = np.c_[columns[:, 0], columns]
    model = GAMPRegressor().fit(X[:12], z[:12] + 0.3 * normal(rng, 12))
    assert model.score(X[12:], z[12:]) > 0.9
    assert model.coef_[0] == pytest.approx(model.coef_[1])


def test_classes_and_counts_in_a_wide_sparse_table():
    rng = np.random.default_rng(0)
    columns, z = cancelling("square", rng, 900)
    X = among(columns, 1500, rng, is_sparse=True)
    y = z + normal(rng, 900) > 0
    found = GAMPClassifier().fit(X[:600], y[:600]).predict_proba(X[600:])
    assert_close(found[:, 1], ndtr(z[600:]), 0.15)
    y = np.digitize(z + 0.1 * normal(rng, 900), [-0.6, 0.5])
    assert GAMPClassifier().fit(X[:600], y[:600]).score(X[600:], y[600:]) > 0.85
    found = GAMPPoissonRegressor().fit(X[:600], rng.poisson(np.exp(z[:600]))).predict(X[600:])
    assert_close(found, np.exp(z[600:]), 0.15)


def test_alike_columns_without_such_effects_get_no_large_coefficients():
    rng = np.random.default_rng(0)
    for _ in range(10):
        X = np.repeat(normal(rng, (200, 50)), 2, axis=1) + 0.01 * normal(rng, (200, 100))
        model = GAMPRegressor().fit(X, X[:, 0] + rng.standard_t(3, 200))
        assert abs(model.coef_).max() < 1.5
