"""The lasso and the elastic net stand in for scikit-learn's."""

import inspect

import numpy as np
import pytest
import scipy.sparse
import sklearn
from scipy.sparse.linalg import aslinearoperator
from sklearn import linear_model
from sklearn.model_selection import GroupKFold

import fastgamp as fg
from fastgamp import estimators
from fastgamp.estimators import ElasticNet, ElasticNetCV, Lasso, LassoCV, enet_path, lasso_path
from fastgamp.gaussian import cost
from fastgamp.methods.convex import builder
from tests.support.problems import STORAGES, assert_close, planted, ridge

EXACT = {"tol": 1e-12, "max_iter": 100_000}


@pytest.mark.parametrize("name", ["Lasso", "ElasticNet", "LassoCV", "ElasticNetCV", "lasso_path"])
def test_all_parameters_and_attributes_are_there(name):
    ours, theirs = getattr(estimators, name), getattr(linear_model, name)
    assert set(inspect.signature(theirs).parameters) <= set(inspect.signature(ours).parameters)
    if name != "lasso_path":
        ours, theirs = (own().fit(*planted(40, 10)[:2]) for own in (ours, theirs))
        for attribute in (own for own in dir(theirs) if own[-1] == "_" != own[0]):
            assert np.shape(getattr(ours, attribute)) == np.shape(getattr(theirs, attribute))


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


def test_a_huge_sparse_table_stays_sparse():
    rng, size = np.random.default_rng(0), 100_000
    rows, columns = np.repeat(np.arange(size), 3), rng.integers(size, size=3 * size)
    X = scipy.sparse.csr_array((np.ones(3 * size), (rows, np.where(columns % 2, columns, 0))))
    y = 2 * X[:, [0]].toarray().ravel() + 5
    model = Lasso(1e-3).fit(X, y)
    assert (model.coef_[0], model.intercept_) == pytest.approx((2, 5), 1e-2)


@pytest.mark.parametrize("storage", STORAGES)
def test_a_working_set_too_large_to_factorise(storage, monkeypatch):
    monkeypatch.setattr(cost, "MEMORY_BUDGET", 0)
    X, y, _ = planted(600)
    found = Lasso(0.02, **EXACT).fit(STORAGES[storage](X), y)
    assert_close(found.coef_, linear_model.Lasso(0.02, **EXACT).fit(X, y).coef_, 1e-6)


@pytest.mark.parametrize("storage", STORAGES)
def test_a_gram_matrix_that_is_gathered_in_pieces(storage, monkeypatch):
    monkeypatch.setattr(builder, "WHOLE_GRAM_PASSES", 0)
    X, y, _ = planted(600)
    Y, weights = np.c_[y, X[:, 9] - X[:, 70], -y], 1 + np.arange(600) % 3
    ours = Lasso(0.02, **EXACT).fit(STORAGES[storage](X), Y, weights)
    assert_close(ours.coef_, linear_model.Lasso(0.02, **EXACT).fit(X, Y, weights).coef_, 1e-6)


MATRICES = {
    "dense": fg.prepare,
    "sparse": lambda X: fg.prepare(scipy.sparse.csr_array(X)),
    "operator": lambda X: fg.prepare(aslinearoperator(X)),
    "side by side": lambda X: fg.hstack([X[:, :7], scipy.sparse.csr_array(X[:, 7:])]),
}


@pytest.mark.parametrize("kind", MATRICES)
def test_any_matrix_is_fitted_as_its_entries_are(kind):
    X, y, _ = planted(600)
    A = MATRICES[kind](X)
    peer = linear_model.ElasticNet(0.05, **EXACT).fit(X, y)
    assert_close(ElasticNet(0.05, **EXACT).fit(A, y).predict(A), peer.predict(X), 1e-6)

    alphas = [1e3, 0.3, 0.05]
    ours = LassoCV(alphas=alphas, cv=3, **EXACT).fit(A, y)
    peer = linear_model.LassoCV(alphas=alphas, cv=3, **EXACT).fit(X, y)
    assert_close(ours.mse_path_, peer.mse_path_, 1e-6)
    assert_close(ours.coef_, peer.coef_, 1e-6)
    assert not LassoCV(alphas=[1e3], cv=3).fit(A, y).coef_.any()

    for targets in (y, np.c_[y, X[:, 9] - y]):
        expected = linear_model.lasso_path(X, targets, alphas=alphas, **EXACT)[1]
        assert_close(lasso_path(A, targets, alphas=alphas, **EXACT)[1], expected, 1e-5)
    with pytest.raises(ValueError, match="inconsistent numbers of samples"):
        lasso_path(A, y[1:])


@pytest.mark.parametrize("targets", [1, 3])
def test_several_targets_with_weights(targets):
    X, y, _ = planted(80, 30)
    Y, weights = np.c_[y, X[:, 9], -y][:, :targets], np.arange(80) % 3 / 7
    ours, theirs = (own(0.1, **EXACT).fit(X, Y, weights) for own in (Lasso, linear_model.Lasso))
    assert_close(ours.coef_, theirs.coef_, 1e-6)
    assert_close(ours.intercept_, theirs.intercept_, 1e-6)
    assert_close(ours.predict(X), theirs.predict(X), 1e-6)
    assert np.shape(ours.dual_gap_) == np.shape(theirs.dual_gap_)


def test_a_missed_tolerance_warns_and_the_gap_bounds_the_loss():
    X, y, _ = planted()
    with pytest.warns(fg.ConvergenceWarning):
        early = Lasso(0.001, max_iter=1).fit(X, y)
    found, least = (
        np.mean((y - own.predict(X)) ** 2) / 2 + 0.001 * abs(own.coef_).sum()
        for own in (early, linear_model.Lasso(0.001, **EXACT).fit(X, y))
    )
    assert 0 < found - least <= early.dual_gap_


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("options", [{}, {"positive": True, "fit_intercept": False, "n_jobs": 2}])
def test_cross_validation_is_scikit_learns(options, storage):
    X, y, _ = planted(600)
    options, weights = options | EXACT | {"l1_ratio": [0.5, 1], "cv": 3}, np.arange(600) % 3
    ours = ElasticNetCV(alphas=8, **options).fit(STORAGES[storage](X), y, weights)
    count = "n_alphas" if sklearn.__version__.startswith("1.6.") else "alphas"
    theirs = linear_model.ElasticNetCV(**{count: 8}, **options).fit(X, y, weights)
    for name in "alphas_", "mse_path_", "alpha_", "l1_ratio_", "coef_":
        assert_close(getattr(ours, name), getattr(theirs, name), 1e-6)


@pytest.mark.parametrize("routed", [False, True])
def test_groups_reach_the_splitter(routed):
    (X, y, _), groups = planted(60, 10), np.arange(60) % 4
    expected = LassoCV(alphas=5, cv=list(GroupKFold(2).split(X, y, groups))).fit(X, y).mse_path_
    with sklearn.config_context(enable_metadata_routing=routed):
        found = LassoCV(alphas=5, cv=GroupKFold(2)).fit(X, y, groups=groups).mse_path_
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("kind", ["lasso", "elastic net", "two targets"])
def test_a_path_is_scikit_learns(kind):
    X, y, _ = planted(50, 80)
    y = np.c_[y, X[:, 9] - y] if kind == "two targets" else y
    path, peer = lasso_path, linear_model.lasso_path
    if kind == "elastic net":
        path, peer = enet_path, linear_model.enet_path
    alphas, coefs, gaps = path(X, y, eps=0.02, n_alphas=6, **EXACT)
    assert_close(coefs, peer(X, y, alphas=alphas, **EXACT)[1], 1e-5)
    assert gaps.max() <= 1e-12 * np.sum(y**2) / 50
    assert (
        abs(coefs[..., 0]).max()
        < 1e-12
        < abs(path(X, y, alphas=[0.99 * alphas[0]], **EXACT)[1]).max()
    )
    again = path(X, y, alphas=alphas[-1:], coef_init=coefs[..., -1], return_n_iter=True)
    assert again[3] == [0]
