"""What the Bayesian estimators say of their own errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy import stats
from sklearn.metrics import log_loss, r2_score
from sklearn.model_selection import LeaveOneOut, cross_val_predict

import fastgamp as fg
from fastgamp.estimators import GAMPClassifier, GAMPPoissonRegressor, GAMPRegressor
from fastgamp.gaussian import cost
from fastgamp.regression import candidates
from tests.support import peers
from tests.support.problems import STORAGES, assert_close, normal

FLAT = fg.priors.Uniform()


def with_ones(X):
    return np.c_[X, np.ones(len(X))]


def test_a_flat_prior_gives_the_table_of_least_squares():
    rng = np.random.default_rng(0)
    X = normal(rng, (12, 1)) + 0.05 * normal(rng, (12, 3)) + 5
    y, A = X[:, 0] + normal(rng, 12), with_ones(X)
    coef, squares = np.linalg.lstsq(A, y)[:2]
    covariance, student = squares / 8 * np.linalg.inv(A.T @ A), stats.t(8)
    errors, frame = np.sqrt(covariance.diagonal()), pd.DataFrame(X, columns=list("abc"))

    model = GAMPRegressor(FLAT).fit(frame, y)
    table = model.summary(0.9)
    assert list(table.index) == ["a", "b", "c", "intercept"]
    assert model.noise_var_ == pytest.approx(squares[0] / 8)
    assert_close(np.append(model.coef_std_, model.intercept_std_), errors * student.std(), 1e-6)
    assert_close(table["mean"].to_numpy(), coef, 1e-6)
    assert_close(table["high"].to_numpy(), coef + errors * student.ppf(0.95), 1e-6)
    spreads = np.sqrt(squares / 8 + np.sum(A @ covariance * A, axis=1)) * student.std()
    assert_close(model.predict(frame, return_std=True)[1], spreads, 1e-6)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("way", ["factored", "by posterior", "given"])
def test_a_wide_gaussian_posterior_is_the_closed_form(way, storage, monkeypatch):
    rng = np.random.default_rng(0)
    X = (normal(rng, (250, 1)) + normal(rng, (250, 400)) + 1) * (rng.random((250, 400)) < 0.5)
    y, new, X = X[:200] @ normal(rng, 400) / 10 + normal(rng, 200), with_ones(X[200:]), X[:200]
    if way == "by posterior":
        monkeypatch.setattr(candidates, "MAX_FACTOR_ENTRIES", 0)
    model = GAMPRegressor(fg.priors.Gaussian() if way == "given" else None, groups=np.zeros(400))
    model.set_params(tol=1e-8).fit(STORAGES[storage](X), y)

    A, precision = with_ones(X), np.append(np.full(400, 1 / model.group_var_[0]), 0)
    covariance = np.linalg.inv(A.T @ A / model.noise_var_ + np.diag(precision))
    assert_close(model.coef_, (covariance @ A.T @ y)[:-1] / model.noise_var_, 1e-5)
    widening = stats.t(199).var()
    found = np.append(model.coef_std_, model.intercept_std_)
    np.testing.assert_allclose(found**2, covariance.diagonal() * widening, rtol=1e-3)
    expected = (model.noise_var_ + np.sum(new @ covariance * new, axis=1)) * widening
    assert_close(model.predict(STORAGES[storage](new[:, :-1]), True)[1] ** 2, expected, 1e-3)


@pytest.mark.parametrize("budget", [cost.MEMORY_BUDGET, 0])
def test_the_deviations_of_classes_are_those_of_repeated_data(budget, monkeypatch):
    rng = np.random.default_rng(0)
    X = normal(rng, (300, 1)) + 0.5 * normal(rng, (300, 2))
    z = X @ [[0.5, 0, -0.5], [0, 0.3, -0.3]]
    draws = [np.argmax(z + rng.gumbel(size=z.shape), axis=1) for _ in range(100)]
    spread = np.std([GAMPClassifier(FLAT).fit(X, y).coef_ for y in draws], axis=0)
    monkeypatch.setattr(cost, "MEMORY_BUDGET", budget)
    model = GAMPClassifier(FLAT).fit(X, draws[0])
    np.testing.assert_allclose(model.coef_std_, spread, rtol=0.25)
    assert model.summary().loc[(2, "x1"), "std"] == model.coef_std_[2, 1]


def test_counts_that_vary_more_than_poissons_widen_the_deviations():
    rng = np.random.default_rng(0)
    X = normal(rng, (2000, 2))
    means = np.exp(2 + X @ [0.4, 0.2])
    model = GAMPPoissonRegressor().fit(X, 5 * rng.poisson(means / 5))
    information = with_ones(X).T * means @ with_ones(X)
    assert model.dispersion_ == pytest.approx(5, rel=0.1)
    assert_close(model.coef_std_**2, 5 * np.linalg.inv(information).diagonal()[:2], 0.1)


@pytest.mark.parametrize("prior", [FLAT, None])
def test_relative_weights_give_the_errors_of_weighted_least_squares(prior):
    rng = np.random.default_rng(0)
    X, weights = normal(rng, (150, 3)), rng.integers(500, 3000, 150)
    y = X @ [1, -1, 1] + normal(rng, 150)
    A = with_ones(X) * weights[:, None] ** 0.5
    squares = np.linalg.lstsq(A, y * weights**0.5)[1]
    variances = squares / 146 * np.linalg.inv(A.T @ A).diagonal()[:3] * stats.t(146).var()
    found = GAMPRegressor(prior).fit(X, y, weights).coef_std_
    assert_close(found, variances**0.5, 1e-6 if prior else 0.05)


@pytest.mark.parametrize("prior", [None, fg.priors.Gaussian(var=1)])
@pytest.mark.parametrize("weighting", ["relative", "frequency"])
@pytest.mark.parametrize("unit", [1, 365])
def test_rates_that_are_weighted_by_their_exposure_have_poissons_errors(prior, weighting, unit):
    rng = np.random.default_rng(0)
    X, days = normal(rng, (2000, 2)), rng.integers(20, 366, 2000)
    means = days / 365 * np.exp(X @ [0.4, -0.3])
    rates = rng.poisson(means) / (days / unit)
    model = GAMPPoissonRegressor(prior, weighting=weighting).fit(X, rates, days / unit)
    information = with_ones(X).T * means @ with_ones(X)
    assert_close(model.coef_std_, np.linalg.inv(information).diagonal()[:2] ** 0.5, 0.1)


@pytest.mark.parametrize("kind", [GAMPRegressor, GAMPClassifier, GAMPPoissonRegressor])
def test_numpy_set_to_raise_changes_no_figure(kind):
    rng = np.random.default_rng(0)
    X = normal(rng, (100, 20))
    y = np.digitize(
        3 * X[:, 0] + normal(rng, 100), [-3, -1, 1, 3] if kind is GAMPRegressor else [0]
    )
    expected = kind().fit(X, y).summary()
    with np.errstate(all="raise"):
        model = kind().fit(X, y)
        pd.testing.assert_frame_equal(model.summary(), expected)
        getattr(model, "predict_proba", model.predict)(100 * X)


def test_intervals_from_six_rows_hold_new_responses():
    rng, covered = np.random.default_rng(0), []
    for _ in range(40):
        X = normal(rng, (206, 2))
        y = X @ [0.7, -0.7] + normal(rng, 206)
        mean, std = GAMPRegressor().fit(X[:6], y[:6]).predict(X[6:], return_std=True)
        covered.append(np.mean(abs(y[6:] - mean) < 1.96 * std))
    assert 0.9 < np.mean(covered) < 0.98


@pytest.mark.parametrize("classes", [2, 3])
def test_a_small_separable_sample_gives_no_certainty(classes):
    rng, figures = np.random.default_rng(0), []
    angles = 2 * np.pi * np.arange(classes) / classes
    while len(figures) < 12:
        X = normal(rng, (1020, 2))
        z = X @ [np.cos(angles), np.sin(angles)] * classes
        y = np.argmax(z + rng.gumbel(size=z.shape), axis=1)
        hard = peers.logistic(1e6, max_iter=1000).fit(X[:20], y[:20])
        if len(hard.classes_) == classes and hard.score(X[:20], y[:20]) == 1:
            fits = (own.fit(X[:20], y[:20]) for own in (GAMPClassifier(), peers.logistic(1)))
            p, q = (fit.predict_proba(X[20:]) for fit in fits)
            is_wrong = (p.argmax(axis=1) != y[20:])[p.max(axis=1) > 0.999]
            figures.append([log_loss(y[20:], p), log_loss(y[20:], q), len(is_wrong), sum(is_wrong)])
    ours, theirs, sure, wrong = np.sum(figures, axis=0)
    assert ours < 1.1 * theirs
    assert wrong <= 0.01 * sure


def test_two_copies_of_a_column_share_its_effect():
    rng = np.random.default_rng(0)
    X = normal(rng, (200, 100))
    X[:, 1] = X[:, 0]
    model = GAMPRegressor().fit(X, X[:, 0] + 0.5 * normal(rng, 200))
    np.testing.assert_allclose(model.inclusion_prob_[:2], 0.5, atol=0.1)
    np.testing.assert_allclose(model.coef_std_[:2], 0.5, atol=0.1)


def test_noise_is_given_no_skill_and_no_certain_column():
    rng = np.random.default_rng(0)
    X, y = normal(rng, (16, 300)), normal(rng, 16)
    model = GAMPRegressor().fit(X, y)
    left_out = cross_val_predict(GAMPRegressor(), X, y, cv=LeaveOneOut())
    assert model.loo_score_ == pytest.approx(r2_score(y, left_out), abs=0.03)
    assert model.loo_score_ < 0.1
    assert model.inclusion_prob_.max() < 0.9


def test_noise_beside_linked_columns_gives_no_discovery():
    rng = np.random.default_rng(0)
    for prior in (None, fg.priors.BernoulliGaussian()) * 2:
        X = np.repeat(normal(rng, (200, 15)), 4, axis=1) + 0.3 * normal(rng, (200, 60))
        assert GAMPRegressor(prior).fit(X, normal(rng, 200)).inclusion_prob_.max() < 0.8


def test_a_chain_that_fits_noise_does_not_make_predictions_sure():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = normal(rng, (340, 1000))
        y = X[:, :10] @ normal(rng, 10) + 0.5 * normal(rng, 340)
        mean, std = GAMPRegressor().fit(X[:40], y[:40]).predict(X[40:], return_std=True)
        assert 0.55 < np.std((y[40:] - mean) / std) < 1.7


def test_the_score_of_many_rows_is_that_of_new_ones():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random(4000, 1500, 0.02, "csr", random_state=0)
    y = X @ normal(rng, 1500) + normal(rng, 4000)
    model = GAMPRegressor().fit(X[:1200], y[:1200])
    assert model.loo_score_ == pytest.approx(model.score(X[1200:], y[1200:]), abs=0.06)


def test_dear_attributes_wait_until_asked_and_need_no_later_data():
    rng = np.random.default_rng(0)
    X = normal(rng, (50, 4))
    y = X[:, 0] + normal(rng, 50)
    expected, model = GAMPRegressor().fit(X, y).coef_std_, GAMPRegressor().fit(X, y)
    X[:], y[:] = 0, 0
    assert "GAMPRegressor" in model._repr_html_()
    assert not {"loo_score", "inclusion_prob"} & set(vars(model._fit))
    assert_close(pickle.loads(pickle.dumps(model)).coef_std_, expected, 1e-9)
