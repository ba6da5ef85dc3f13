"""A convex run says "converged" only near the optimum, and is honest when it gets to none."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

import fastgamp as fg
import fastgamp.estimators
from fastgamp import likelihoods, priors
from tests.support.optima import OPTIMA, UNITS, table
from tests.support.problems import STORAGES, assert_close, normal, ridge

may_not_converge = pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")


def mapped(A, folder):
    fg.save_prepared(folder / "A.npz", scipy.sparse.csr_array(A))
    return fg.open_prepared(folder / "A.npz")


@pytest.mark.parametrize("storage", [*STORAGES, "operator", "mapped"])
@pytest.mark.parametrize("name", OPTIMA)
def test_it_reaches_a_peers_objective(name, storage, tmp_path):
    case = OPTIMA[name](0)
    forms = STORAGES | {"operator": aslinearoperator, "mapped": lambda A: mapped(A, tmp_path)}
    result = case.solve(forms[storage](case.A))
    assert (result.status, result.method) == ("converged", "convex")
    assert abs(case.excess(result.x)) < 1e-5
    assert_close(result.z, case.A @ result.x, 1e-5)


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
@pytest.mark.parametrize("name", OPTIMA)
def test_a_loose_tolerance_still_bounds_the_objective(name, tol):
    case = OPTIMA[name](1)
    assert case.excess(case.solve(tol=tol).x) < 10 * tol


@pytest.mark.parametrize("name", ["flat", "non_negative", "logistic", "counts", "median"])
def test_the_units_of_the_columns_change_nothing(name):
    case, factors = OPTIMA[name](0), 2.0 ** np.array([40, -40, 3, 0, -9, 25, 11, -30])
    plain, scaled = case.solve(), case.solve(case.A * factors)
    assert scaled.n_sweeps == plain.n_sweeps
    assert_close(scaled.x * factors * UNITS, plain.x * UNITS, 1e-6)


@pytest.mark.parametrize("factor", [2.0**-60, 2.0**60])
@pytest.mark.parametrize("name", ["flat", "non_negative", "median", "basis_pursuit"])
def test_the_unit_of_y_changes_nothing(name, factor):
    case = OPTIMA[name](0)
    assert_close(case._replace(y=case.y * factor).solve().x / factor, case.solve().x, 1e-6)


def test_the_mean_under_a_flat_prior_is_least_squares():
    A, y = table(0)
    result = fg.solve(A, priors.Uniform(), likelihoods.Gaussian(y, var=3))
    assert_close(result.x * UNITS, np.linalg.lstsq(A / UNITS, y)[0], 1e-6)


def test_rows_of_uneven_noise_and_entries_that_are_fixed():
    (A, y), var, fixed = table(0), np.geomspace(0.01, 100, 120), np.arange(8) == 2
    prior = priors.Gaussian(mean=0.3 * fixed, var=1.0 * ~fixed)
    x = fg.solve(A, prior, likelihoods.Gaussian(y, var=var), tol=1e-9).x
    assert x[2] == 0.3
    assert_close(
        x[~fixed],
        ridge(A[:, ~fixed] / var[:, None] ** 0.5, (y - 0.3 * A[:, 2]) / var**0.5, 1),
        1e-7,
    )


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
@pytest.mark.parametrize("weight", [300, 3, 0.1, 1e-4])
@pytest.mark.parametrize("kind", [float, complex])
def test_gamp_on_trial_is_not_misled_by_nearly_equal_columns(kind, weight, tol):
    rng = np.random.default_rng(0)
    A, y = normal(rng, (400, 150)), normal(rng, 400, kind)
    A[:, 1] = A[:, 0] + 1e-2 * A[:, 1]
    prior, noise = priors.Gaussian(var=1 / weight), likelihoods.Gaussian(y, var=1)
    x, exact = fg.solve(A, prior, noise, tol=tol).x, ridge(A, y, weight)
    assert np.linalg.norm(x - exact) < tol * np.linalg.norm(exact)


@pytest.mark.parametrize("prior", [priors.Gaussian(var=0.01), priors.Laplace(rate=60)])
def test_the_trial_keeps_gamp_on_iid_entries_and_soon_drops_it_elsewhere(prior):
    rng = np.random.default_rng(0)
    A, noise = normal(rng, (1000, 1000)), likelihoods.Gaussian(normal(rng, 1000), var=1)
    assert fg.solve(A, prior, noise, mode="map").method == "gamp"
    A += normal(rng, (1000, 1))
    chosen, forced = (fg.solve(A, prior, noise, mode="map", method=m) for m in ("auto", "convex"))
    assert chosen.method == "convex"
    assert chosen.n_sweeps <= forced.n_sweeps + 10
    assert_close(chosen.x, forced.x, 1e-5)


def test_an_operator_is_called_little_more_than_by_lsqr():
    rng, calls = np.random.default_rng(0), []
    A, y = normal(rng, (900, 900)) * np.geomspace(1, 1e-3, 900), normal(rng, 900)
    products = (lambda v, B=B: calls.append(1) or B @ v for B in (A, A.T))
    operator, exact = LinearOperator(A.shape, *products, dtype=float), ridge(A, y, 1)
    x = fg.solve(operator, priors.Gaussian(var=1), likelihoods.Gaussian(y, var=1)).x
    assert np.linalg.norm(x - exact) < 1e-6 * np.linalg.norm(exact)
    assert len(calls) < 1.3 * 2 * lsqr(A, y, damp=1, atol=1e-8, btol=0)[2]


@may_not_converge
@pytest.mark.parametrize("name", OPTIMA)
def test_resuming_after_every_step_gives_the_same_bits(name, tmp_path):
    case = OPTIMA[name](0)
    expected = case.solve(A := fg.prepare(scipy.sparse.csr_array(case.A)))
    for stop in range(1, expected.n_iter + 1):
        found = case.solve(A, checkpoint=tmp_path / "run.npz", max_iter=stop)
    np.testing.assert_array_equal(found.x, expected.x)
    np.testing.assert_array_equal(found.x_var, expected.x_var)


@may_not_converge
@pytest.mark.parametrize("method", ["auto", "gamp"])
@pytest.mark.parametrize("name", [name for name in OPTIMA if name != "basis_pursuit"])
def test_a_run_that_is_cut_short_is_no_worse_than_its_start(name, method):
    case = OPTIMA[name](0)
    for x in (0 * case.best, 1.001 * case.best):
        for max_iter in (1, 2, 5):
            found = case.solve(method=method, max_iter=max_iter, init=fg.State(x=x))
            assert case.objective(found.x) <= case.objective(x) * (1 + 1e-9)


@may_not_converge
def test_short_warm_fits_add_up():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    ours = fastgamp.estimators.Lasso(0.1, max_iter=1, warm_start=True)
    assert ours.fit(X, y).score(X, y) > 0.41  # as scikit-learn's first pass does
    for _ in range(20):
        ours.fit(X, y)
    assert_close(ours.coef_, Lasso(0.1, tol=1e-13, max_iter=10**5).fit(X, y).coef_, 1e-6)


def _without_optimum():
    A, score = table(0)
    rare = np.c_[A, (np.arange(120) < 9) & (score < 0)]  # all that have it are of one class
    return {
        "separated": (A, likelihoods.Logistic(A[:, 3] > 6e4)),
        "separated, probit": (A, likelihoods.Probit(A[:, 1] > 0, var=1)),
        "partly separated": (rare, likelihoods.Logistic(score > 0)),
        "a group of zero counts": (rare, likelihoods.Poisson(np.ceil(score.clip(0)))),
        "inconsistent": (A, likelihoods.Exact(score)),
    }


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("name", _without_optimum())
def test_the_warning_says_that_there_is_no_optimum(name, storage):
    A, likelihood = _without_optimum()[name]
    with pytest.warns(fg.ConvergenceWarning, match="has no optimum"):
        result = fg.solve(STORAGES[storage](A), priors.Uniform(), likelihood, mode="map")
    assert result.status == "diverged"
    assert result.n_iter < 100


def test_separated_classes_have_an_optimum_under_a_weak_prior():
    A, likelihood = _without_optimum()["separated"]
    x = fg.solve(A, priors.Gaussian(var=1e4), likelihood, mode="map").x
    pull = A.T @ (likelihood.y / (1 + np.exp(np.minimum(likelihood.y * (A @ x), 700))))
    assert_close(pull, x / 1e4, 1e-5)
