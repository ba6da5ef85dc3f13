"""The scikit-learn estimators: its own checks, its answers, and real data."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy import stats
from sklearn import datasets as toys
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV, train_test_split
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
from tests.problems import STORAGES, assert_close, normal, ridge

may_not_converge = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@may_not_converge
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@parametrize_with_checks(
    [
        GAMPRegressor(),
        GAMPClassifier(),
        GAMPPoissonRegressor(),
        Lasso(),
        ElasticNet(),
        LassoCV(alphas=10),
        ElasticNetCV(alphas=10),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def planted(m=300, n=120, seed=0):
    rng = np.random.default_rng(seed)
    X = (normal(rng, (m, n)) + 1) * (rng.random((m, n)) < 0.4)
    coef = np.where(np.arange(n) < 8, rng.choice([-2, 2], n), 0)
    return X, X @ coef + 3 + normal(rng, m), coef


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("shape", [(300, 120), (50, 200)])
@pytest.mark.parametrize(
    "options",
    [{}, {"l1_ratio": 1}, {"positive": True}, {"fit_intercept": False}, {"alpha": 1e3}],
    ids=str,
)
def test_elastic_net_is_scikit_learns(options, shape, storage):
    X, y, _ = planted(*shape)
    options = {"alpha": 0.05, "tol": 1e-12, "max_iter": 100_000} | options
    peer = linear_model.ElasticNet(**options).fit(X, y)
    ours = ElasticNet(**options | {"tol": 1e-9}).fit(STORAGES[storage](X), y)
    assert_close(ours.coef_, peer.coef_, 1e-6)
    assert ours.intercept_ == pytest.approx(peer.intercept_, abs=1e-6)
    np.testing.assert_array_equal(ours.coef_ == 0, peer.coef_ == 0)


def test_a_warm_start_is_used_and_no_penalty_is_least_squares():
    X, y, _ = planted()
    lasso = Lasso(0.05, warm_start=True, tol=1e-8).fit(X, y)
    assert lasso.set_params(tol=1e-6).fit(X, y).n_iter_ <= 3
    assert_close(Lasso(0, tol=1e-9).fit(X, y).coef_, ridge(X - X.mean(0), y, 0), 1e-6)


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


def test_a_huge_sparse_table_stays_sparse():
    rng, size = np.random.default_rng(0), 100_000
    rows, columns = np.repeat(np.arange(size), 3), rng.integers(size, size=3 * size)
    X = scipy.sparse.csr_array((np.ones(3 * size), (rows, np.where(columns % 2, columns, 0))))
    y = 2 * X[:, [0]].toarray().ravel() + 5
    model = Lasso(1e-3).fit(X, y)
    assert (model.coef_[0], model.intercept_) == pytest.approx((2, 5), 1e-2)


@may_not_converge
def test_data_frames_pipelines_and_parallel_search():
    X, y = toys.load_iris(return_X_y=True, as_frame=True)
    assert list(GAMPClassifier().fit(X, y).feature_names_in_) == list(X.columns)
    grid = {"gampclassifier__prior": [None, fg.priors.Laplace()]}
    search = GridSearchCV(make_pipeline(StandardScaler(), GAMPClassifier()), grid, cv=2, n_jobs=2)
    assert search.fit(pd.DataFrame(X), y).best_score_ > 0.88


@may_not_converge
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


@may_not_converge
@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("name", ["gasoline", "riboflavin"])
def test_real_regression(name):
    X, X_test, y, y_test = benchmark.splits(name)[0]
    peer = linear_model.RidgeCV(np.logspace(-6, 6, 25))  # on these, better than LassoCV
    ours, theirs = (own.fit(X, y).score(X_test, y_test) for own in (GAMPRegressor(), peer))
    assert ours > theirs - 0.03


@pytest.mark.filterwarnings("ignore")  # the peer's
@pytest.mark.usefixtures("data")
def test_real_classification():
    X, X_test, y, y_test = benchmark.splits("sms_spam")[1]
    ours, peer = GAMPClassifier().fit(X, y), linear_model.LogisticRegressionCV().fit(X, y)
    assert ours.score(X_test, y_test) > peer.score(X_test, y_test) - 0.01
