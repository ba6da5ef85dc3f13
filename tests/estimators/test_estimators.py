"""The Bayesian estimators: scikit-learn's checks, their predictions, and real data."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy import stats
from sklearn import datasets as toys
from sklearn import linear_model
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import fastgamp as fg
from benchmarks import estimators as benchmark
from fastgamp.estimators import (
    ElasticNet,
    ElasticNetCV,
    GAMPClassifier,
    GAMPPoissonRegressor,
    GAMPRegressor,
    Lasso,
    LassoCV,
)
from fastgamp.gaussian import cost
from tests.support import peers
from tests.support.problems import STORAGES, assert_close, normal, planted, ridge

may_not_converge = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@parametrize_with_checks(
    [
        GAMPRegressor(weighting="frequency"),
        GAMPClassifier(weighting="frequency"),
        GAMPPoissonRegressor(weighting="frequency"),
        Lasso(),
        ElasticNet(),
        LassoCV(alphas=10),
        ElasticNetCV(alphas=10),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("storage", STORAGES)
def test_regressor_finds_the_support_and_knows_its_error(storage):
    X, y, coef = planted(2300)
    model = GAMPRegressor().fit(STORAGES[storage](X[:300]), y[:300])
    np.testing.assert_array_equal(model.inclusion_prob_ > 0.9, coef != 0)
    assert np.all(abs(model.coef_ - coef)[:8] < 4 * model.coef_std_[:8])
    assert model.intercept_ == pytest.approx(3, abs=0.4)
    mean, std = model.predict(STORAGES[storage](X[300:]), return_std=True)
    assert_close(mean, X[300:] @ model.coef_ + model.intercept_, 1e-12)
    assert np.std((y[300:] - mean) / std) == pytest.approx(1, 0.1)
    assert model.loo_score_ == pytest.approx(model.score(X[300:], y[300:]), abs=0.02)


def test_a_prior_in_blocks_learns_as_it_does_alone():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 10))
    labels, prior = X[:, 0] + rng.standard_normal(200) > 0, fg.priors.Gaussian()
    alone, wrapped = (
        GAMPClassifier(own).fit(X, labels) for own in (prior, fg.priors.Blocks([(10, prior)]))
    )
    np.testing.assert_array_equal(wrapped.coef_, alone.coef_)


def test_a_given_prior_is_on_the_coefficients():
    X, y, _ = planted()
    X[:, 0] *= 100
    model = GAMPRegressor(fg.priors.Gaussian(var=0.1), tol=1e-9).fit(X, y)
    assert_close(model.coef_, ridge(X - X.mean(0), y, model.noise_var_ / 0.1), 1e-6)


def test_probabilities_include_the_coefficients_uncertainty():
    X, y, _ = planted(3200)
    labels = np.where(y > 3, "high", "low")
    model = GAMPClassifier().fit(X[:200], labels[:200])
    proba = model.predict_proba(X[200:])[:, 1]
    plug_in = stats.norm.cdf(X[200:] @ model.coef_[0] + model.intercept_)
    assert np.all(abs(proba - 0.5) <= abs(plug_in - 0.5))
    outcome = labels[200:] == "low"
    assert np.mean((proba - outcome) ** 2) == pytest.approx(np.mean(proba * (1 - proba)), abs=0.03)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("kind", [GAMPRegressor, GAMPClassifier])
def test_shifted_and_constant_columns_change_nothing(kind, storage):
    X, y, _ = planted()
    y = y if kind is GAMPRegressor else y > 3
    moved = np.c_[X + 1e6 * (np.arange(120) % 3), np.full(300, 0.1), np.zeros(300)]
    outputs = []
    for features in (X, STORAGES[storage](moved)):
        model = kind(tol=1e-4, max_iter=2000).fit(features, y)
        regressor = kind is GAMPRegressor
        outputs.append(
            model.predict(features, True) if regressor else model.predict_proba(features)
        )
    np.testing.assert_allclose(*outputs, 1e-5, 1e-6)


@pytest.mark.parametrize("kind", [GAMPRegressor, Lasso])
def test_a_constant_target(kind):
    X = planted()[0]
    np.testing.assert_allclose(kind().fit(X, np.full(300, 0.1)).predict(X), 0.1)


@may_not_converge
@pytest.mark.parametrize(
    "prior",
    [fg.priors.Gaussian(), pytest.param(fg.priors.Laplace(), marks=pytest.mark.slow)],
    ids=repr,
)
def test_data_frames_pipelines_and_parallel_search(prior):
    X, y = toys.load_iris(return_X_y=True, as_frame=True)
    assert list(GAMPClassifier().fit(X, y).feature_names_in_) == list(X.columns)
    grid = {"gampclassifier__prior": [None, prior]}
    search = GridSearchCV(make_pipeline(StandardScaler(), GAMPClassifier()), grid, cv=2, n_jobs=2)
    assert search.fit(pd.DataFrame(X), y).cv_results_["mean_test_score"].min() > 0.88


@pytest.mark.parametrize("name", ["diabetes", "breast_cancer", "wine"])
def test_columns_in_mixed_units(name):
    X, X_test, y, y_test = train_test_split(
        *getattr(toys, f"load_{name}")(return_X_y=True), random_state=0
    )
    regression = name == "diabetes"
    peer = linear_model.RidgeCV() if regression else linear_model.LogisticRegression()
    best = make_pipeline(StandardScaler(), peer).fit(X, y).score(X_test, y_test)
    ours = GAMPRegressor() if regression else GAMPClassifier()
    assert ours.fit(X, y).score(X_test, y_test) > best - 0.03


@pytest.mark.parametrize("prior", [None, fg.priors.Uniform()])
@pytest.mark.parametrize("degree", [2, 4])
def test_powers_of_the_year(degree, prior):
    rng = np.random.default_rng(degree)
    year = rng.uniform(1990, 2020, 60)
    y = np.polynomial.Chebyshev.basis(degree)((year - 2005) / 15) + 0.1 * normal(rng, 60)
    X = year[:, None] ** np.arange(1, degree + 1)
    best = np.polynomial.Polynomial.fit(year, y, degree)(year)
    assert_close(GAMPRegressor(prior).fit(X, y).predict(X), best, 0.02)


def test_a_column_that_is_constant_but_for_rounding_gets_no_coefficient():
    X, y, _ = planted(100, 10)
    X[:, -1] = np.where(y > 3, 0.3, 0.1 + 0.2)
    for model in GAMPRegressor(), GAMPRegressor(fg.priors.Uniform()), Lasso(0):
        assert model.fit(X, y).coef_[-1] == 0


def test_forty_rows_find_two_effects_among_thousands():
    rng = np.random.default_rng(0)
    X, coef = normal(rng, (40, 4000)), np.where(np.arange(4000) % 2000 == 7, 3.0, 0)
    assert_close(GAMPRegressor().fit(X, X @ coef + normal(rng, 40)).coef_, coef, 0.15)


def test_many_effects_in_little_noise_are_all_found():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X, x = rng.standard_normal((200, 500)), np.zeros(500)
        x[:50] = rng.choice([-1, 1], 50) * rng.uniform(0.5, 1.5, 50)
        model = GAMPRegressor().fit(X, X @ x + 0.1 * rng.standard_normal(200))
        assert abs(model.coef_ - x).max() < 0.1


@pytest.mark.parametrize("coded", [1, 0])
def test_rare_levels_are_not_spent_on_outliers(coded):
    rng, m, n = np.random.default_rng(0), 3000, 1500
    levels = rng.choice(n, (2 * m, 5), p=(odds := 1 / np.arange(1, n + 1)) / odds.sum())
    X = np.full((2 * m, n), 1 - coded, np.uint8)
    np.put_along_axis(X, levels, coded, axis=1)
    y = X @ rng.normal(0, 0.3, n) + rng.standard_t(2.5, 2 * m)
    X = scipy.sparse.csr_array(X)
    model, peer = GAMPRegressor().fit(X[:m], y[:m]), linear_model.Ridge(30).fit(X[:m], y[:m])
    assert model.score(X[m:], y[m:]) > peer.score(X[m:], y[m:]) - 0.01
    assert model.loo_score_ < model.score(X[m:], y[m:]) + 0.04


@pytest.mark.usefixtures("data")
def test_rare_columns_whose_large_entries_are_all_new_are_not_inflated():
    X, X_test, y, y_test = benchmark.splits("illc1850")[2]
    unscaled = GAMPRegressor(groups=np.zeros(X.shape[1])).fit(X, y).score(X_test, y_test)
    assert GAMPRegressor().fit(X, y).score(X_test, y_test) > unscaled - 0.01


@pytest.mark.parametrize("budget", [cost.MEMORY_BUDGET, 0])
def test_several_classes_are_a_multinomial_regression(budget, monkeypatch):
    monkeypatch.setattr(cost, "MEMORY_BUDGET", budget)
    rng = np.random.default_rng(0)
    X = normal(rng, (400, 3))
    y = np.argmax(X @ normal(rng, (3, 4)) + rng.gumbel(size=(400, 4)), axis=1)
    peer = peers.logistic(1e12, tol=1e-10, max_iter=1000).fit(X, y)
    model = GAMPClassifier(fg.priors.Uniform()).fit(X, y)
    assert_close(model.coef_, peer.coef_, 1e-3)
    assert_close(model.predict_log_proba(X), peer.predict_log_proba(X), 1e-3)


def test_several_classes_under_a_given_prior_are_near_its_mode():
    X, y = toys.load_wine(return_X_y=True)
    X = StandardScaler().fit_transform(X)
    peer = peers.logistic(0.02).fit(X, y)
    assert_close(GAMPClassifier(fg.priors.Gaussian(var=0.02)).fit(X, y).coef_, peer.coef_, 0.1)


def test_the_probabilities_of_iris():
    X, X_test, y, y_test = train_test_split(*toys.load_iris(return_X_y=True), random_state=1)
    peer = make_pipeline(StandardScaler(), peers.logistic(30))
    ours, theirs = (own.fit(X, y).predict_proba(X_test) for own in (GAMPClassifier(), peer))
    assert log_loss(y_test, ours) < 1.1 * log_loss(y_test, theirs) + 0.01


def test_class_weights_are_weights_of_rows():
    X, y, _ = planted(100, 10)
    labels = np.where(y > 7, "rare", "common")
    share = np.mean(labels == "rare")
    weights = np.where(labels == "rare", 0.5 / share, 0.5 / (1 - share))
    expected = GAMPClassifier().fit(X, labels, weights).predict_proba(X)
    for given in "balanced", {"rare": 0.5 / share, "common": 0.5 / (1 - share)}:
        found = GAMPClassifier(class_weight=given).fit(X, labels).predict_proba(X)
        assert_close(found, expected, 1e-8)


def test_copies_of_rows_in_a_wide_table_do_not_prove_that_there_is_no_noise():
    rng = np.random.default_rng(0)
    X = normal(rng, (580, 200))
    y, rows = X[:, 0] + normal(rng, 580), rng.integers(80, size=80)
    model = GAMPRegressor().fit(X[rows], y[rows])
    mean, std = model.predict(X[80:], return_std=True)
    assert np.std((y[80:] - mean) / std) == pytest.approx(1, rel=0.25)
    assert model.loo_score_ < 0.6


def test_many_copies_of_a_few_rows_are_replicates():
    levels = np.arange(300) % 6
    X = np.eye(6)[levels]
    assert GAMPRegressor().fit(X, levels**2).score(X, levels**2) > 0.9999


def test_each_group_learns_its_variance_in_the_datas_units():
    rng = np.random.default_rng(0)
    groups, units = np.repeat(["b", "a"], 100), np.repeat([1e3, 1e-2], 100)
    coef = normal(rng, 200) * np.repeat([2e-3, 30], 100)
    X = normal(rng, (600, 200)) * units
    model = GAMPRegressor(groups=groups).fit(X, X @ coef + normal(rng, 600))
    expected = [np.mean(coef[groups == label] ** 2) for label in "ab"]
    np.testing.assert_allclose(model.group_var_, expected, rtol=0.1)


@pytest.mark.parametrize("given", [["a", "c"], [0, -8], np.isin(np.arange(10), [0, 2])], ids=str)
def test_the_residual_is_orthogonal_to_unpenalized_columns(given):
    X, y, _ = planted(30, 10)
    frame = pd.DataFrame(X, columns=list("abcdefghij"))
    model = GAMPRegressor(groups=np.zeros(10), unpenalized=given).fit(frame, y)
    pulls = abs(X.T @ (y - model.predict(frame)))
    np.testing.assert_array_equal(pulls < 1e-6, np.isin(np.arange(10), [0, 2]))


@pytest.mark.parametrize("storage", [pd.DataFrame, scipy.sparse.csr_array])
def test_an_exposure_is_not_lost_in_cross_validation(storage):
    rng = np.random.default_rng(0)
    X, exposure = normal(rng, (300, 3)), rng.uniform(50, 300, 300)
    y, by_hand = rng.poisson(exposure * np.exp(X[:, 0] / 2 - 5)), np.zeros(300)
    for train, test in KFold(3).split(X):
        model = GAMPPoissonRegressor().fit(X[train], y[train], exposure=exposure[train])
        by_hand[test] = model.predict(X[test], exposure[test])
    table, carried = storage(np.c_[exposure, X]), GAMPPoissonRegressor(exposure_column=0)
    assert_close(cross_val_predict(carried, table, y, cv=3), by_hand, 1e-6)
    for own in (model, pickle.loads(pickle.dumps(model))):
        with pytest.raises(ValueError, match="without their exposure"):
            own.score(X, y)
        with pytest.warns(UserWarning, match="rates, not counts"):
            own.predict(X)


def test_counts_with_exposure_are_a_poisson_regression():
    rng = np.random.default_rng(0)
    X, exposure = normal(rng, (500, 3)), rng.uniform(0.1, 5, 500)
    y = rng.poisson(exposure * np.exp(X @ [0.5, -0.3, 0]))
    peer = linear_model.PoissonRegressor(alpha=0, tol=1e-10).fit(X, y / exposure, exposure)
    for prior, tolerance in (fg.priors.Uniform(), 1e-6), (None, 0.02):
        model = GAMPPoissonRegressor(prior).fit(X, y, exposure=exposure)
        assert_close(model.predict(X, exposure), exposure * peer.predict(X), tolerance)
    expected = peer.score(X, y / exposure, exposure)
    assert model.score(X, y, exposure=exposure) == pytest.approx(expected, abs=1e-3)


_X, _Y = planted(20, 3)[:2]
_MASKED = np.ma.masked_greater(_X, 2)


@pytest.mark.parametrize(
    ("model", "given", "message"),
    [
        (GAMPRegressor(), {"X": _MASKED}, "X has masked"),
        (Lasso(), {"y": np.ma.masked_greater(_Y, 3)}, "y has masked"),
        (LassoCV(), {"sample_weight": np.ma.masked_greater(_Y**2, 9)}, "sample_weight has masked"),
        (GAMPRegressor(), {"sample_weight": -np.ones(20)}, "sample_weight must be at least 0"),
        (GAMPRegressor(weighting="counts"), {}, "weighting must be 'relative' or 'frequency'"),
        (GAMPRegressor(), {"X": _X * 1e200}, r"X\[:, 0\] is too large"),
        (GAMPRegressor(groups=[0, 1]), {}, "a label for each of 3 columns"),
        (GAMPRegressor(groups=[0, 1, np.nan]), {}, "without missing labels"),
        (GAMPRegressor(unpenalized=[3]), {}, "the index 3, but there are 3 columns"),
        (GAMPRegressor(unpenalized=["age"]), {}, "'age', which is not the name of a column"),
        (GAMPPoissonRegressor(), {"y": -abs(_Y)}, "y must be at least 0"),
        (GAMPPoissonRegressor(), {"y": abs(_Y), "exposure": 0}, "exposure must be positive"),
        (GAMPClassifier(class_weight={True: 0}), {"y": _Y > 3}, "at least two classes"),
        (ElasticNetCV(l1_ratio=0), {}, "give the alphas"),
    ],
)
def test_bad_input_is_named(model, given, message):
    with pytest.raises(ValueError, match=message):
        model.fit(**{"X": _X, "y": _Y} | given)


@pytest.mark.filterwarnings("ignore::FutureWarning")  # the peers'
@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("name", ["gasoline", "riboflavin", "riboflavin:cut", "sms_spam:100"])
def test_real_data(name):
    parts, peer = benchmark.splits(name)[:4], linear_model.LogisticRegression(solver="newton-cg")
    peer = benchmark.peers(name)["ridge"] if name in benchmark.REGRESSION else peer
    ours, theirs = (benchmark.measure(own, parts)[0] for own in (benchmark.ours(name), peer))
    assert ours.mean() > theirs.mean() - 0.015
