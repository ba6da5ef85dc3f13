"""Units, offsets and storage change no estimator's predictions, and cost no memory."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import fastgamp as fg
from fastgamp.estimators import GAMPClassifier, GAMPPoissonRegressor, GAMPRegressor, Lasso, LassoCV
from fastgamp.matrices import column_major
from tests.support.problems import assert_close, normal
from tests.support.processes import peak_bytes

KINDS = ["numbers", "two classes", "three classes", "counts"]
SHAPES = st.sampled_from([(12, 2), (60, 8), (30, 70)])
SEEDS = st.integers(0, 2**32)
few = settings(max_examples=8)


def problem(kind, shape, seed):
    """Small whole numbers, which every type holds."""
    rng = np.random.default_rng(seed)
    X = rng.integers(1, 9, shape) * (rng.random(shape) < 0.6) * 1.0
    z = (X[:, 0] - X[:, 1]) / 3 + normal(rng, len(X))
    ranks = np.argsort(np.argsort(z)) / len(z)
    y = {"numbers": z, "two classes": ranks > 0.4, "three classes": (3 * ranks).astype(int)}
    return rng, X, y[kind] if kind in y else rng.poisson(np.exp(z / 2))


def predictions(kind, X, y, X_new=None, weights=None, **options):
    X_new = X if X_new is None else X_new
    if kind == "numbers":
        return np.array(GAMPRegressor(**options).fit(X, y, weights).predict(X_new, return_std=True))
    if kind == "counts":
        return GAMPPoissonRegressor(**options).fit(X, y, weights).predict(X_new)
    return GAMPClassifier(**options).fit(X, y, weights).predict_proba(X_new)


@pytest.mark.parametrize("kind", KINDS)
@few
@given(shape=SHAPES, seed=SEEDS, decades=st.sampled_from([0.3, 3, 30]))
def test_each_columns_unit_and_offset(kind, shape, seed, decades):
    rng, X, y = problem(kind, shape, seed)
    offsets, units = (
        rng.choice([0, -3, 1e6], shape[1]),
        10 ** rng.uniform(-decades, decades, shape[1]),
    )
    units *= rng.choice([-1, 1], shape[1]) if kind == "numbers" else 1  # counts may tie at 0
    assert_close(predictions(kind, (X + offsets) * units, y), predictions(kind, X, y), 1e-6)


@few
@given(shape=SHAPES, seed=SEEDS, x_unit=st.floats(-30, 30), y_unit=st.floats(-30, 30))
def test_the_units_of_x_and_y(shape, seed, x_unit, y_unit):
    (_, X, y), x_unit, y_unit = problem("numbers", shape, seed), 10**x_unit, -(10**y_unit)
    moved = (X + 1e4) * x_unit, (y + 1e4) * y_unit
    mean, std = predictions("numbers", *moved) / y_unit
    assert_close(np.array([mean - 1e4, -std]), predictions("numbers", X, y), 1e-6)
    lasso = LassoCV(alphas=6, eps=0.05, cv=3, tol=1e-10)
    expected = lasso.fit(X, y).predict(X)
    assert_close(lasso.fit(*moved).predict(moved[0]) / y_unit - 1e4, expected, 1e-6)


@pytest.mark.parametrize("prior", [fg.priors.Gaussian(), fg.priors.BernoulliGaussian()], ids=repr)
def test_a_given_prior_learns_the_unit(prior):
    _, X, y = problem("numbers", (60, 8), 0)
    small, usual = (GAMPRegressor(prior).fit(own, y).predict(own, True) for own in (X / 1e9, X))
    assert_close(np.array(small), np.array(usual), 1e-3)


FORMS = {
    "float32": np.float32,
    "bytes by column": lambda X: np.asfortranarray(X, np.uint8),
    "swapped": lambda X: X.astype(">f8"),
    "lists": np.ndarray.tolist,
    "csc of bytes": lambda X: scipy.sparse.csc_matrix(X.astype(np.uint8)),
    "coo": scipy.sparse.coo_array,
    "sparse frame": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
}


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=4)
@given(kind=st.sampled_from(KINDS), shape=SHAPES, seed=SEEDS)
def test_storage(form, kind, shape, seed):
    _, X, y = problem(kind, shape, seed)
    X[:, -1] += 200  # a full column, far from 0
    expected = predictions(kind, X, y), Lasso(0.05, tol=1e-10).fit(X, 1.0 * y).predict(X)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(column_major, "MAX_WIDENED", 16)  # or a small table is made dense
        stored = FORMS[form](X)
        assert_close(predictions(kind, stored, y), expected[0], 1e-6)
        assert_close(Lasso(0.05, tol=1e-10).fit(stored, 1.0 * y).predict(stored), expected[1], 1e-6)


@pytest.mark.parametrize("kind", KINDS)
@few
@given(shape=SHAPES, seed=SEEDS)
def test_frequencies_are_repeats_in_any_order(kind, shape, seed):
    rng, X, y = problem(kind, shape, seed)
    times = rng.integers(1, 4, len(y)) * (np.arange(len(y)) > 0)
    rows = rng.permutation(np.repeat(np.arange(len(y)), times))
    found = predictions(kind, X, y, weights=times, weighting="frequency")
    assert_close(found, predictions(kind, X[rows], y[rows], X), 1e-6)


@pytest.mark.parametrize("kind", KINDS)
@few
@given(shape=SHAPES, seed=SEEDS, unit=st.sampled_from([1e-300, 0.3, 1000, 1e307]))
def test_the_unit_of_relative_weights(kind, shape, seed, unit):
    rng, X, y = problem(kind, shape, seed)
    weights = rng.integers(1, 4, len(y)) * (np.arange(len(y)) > 0)
    expected = predictions(kind, X[1:], y[1:], X, weights[1:])
    assert_close(predictions(kind, X, y, weights=weights * unit), expected, 1e-6)


def test_duplicates_of_bytes_add_up_beyond_a_byte():
    rows = np.repeat(np.arange(0, 20, 2), 3)
    X = scipy.sparse.coo_array((np.full(30, 100, np.int8), (rows, 0 * rows)), (20, 1))
    assert Lasso(0).fit(X, 300.0 * (np.arange(20) % 2 == 0)).coef_ == pytest.approx([1])


@pytest.mark.parametrize("dtype", [np.float32, np.uint8])
@pytest.mark.parametrize("model", [Lasso(0.1), GAMPRegressor()], ids=str)
def test_narrow_types_are_not_widened(model, dtype):
    rng = np.random.default_rng(0)
    X = rng.integers(3, size=(4000, 1000), dtype=np.uint8).astype(dtype)
    y, original = X[:, :5].sum(axis=1) + normal(rng, 4000), X.copy()
    for run in (lambda: model.fit(X, y)), (lambda: model.predict(X)):
        assert peak_bytes(run)[1] < 1.5 * X.nbytes
    np.testing.assert_array_equal(X, original)
