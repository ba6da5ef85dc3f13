"""NumPy set to raise on floating-point errors stops no public call, and changes no figure."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import fastgamp as fg
from fastgamp import estimators, likelihoods, priors, theory
from tests.support.problems import normal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# Strong effects under little noise make the densities of the alternatives underflow.
RNG = np.random.default_rng(0)
A = normal(RNG, (80, 12)) + normal(RNG, (80, 1))
X = np.r_[30.0, -20.0, np.zeros(10)]
Y = A @ X + 0.1 * normal(RNG, 80)
LABELS = RNG.logistic(size=80) < Y
COUNTS = RNG.poisson(np.exp(Y / 50))
NOISE = likelihoods.Gaussian(Y, var=0.01)
SLAB = priors.BernoulliGaussian(rate=0.2, var=400)
TINY = np.full(12, 1e-200)

PROBLEMS = {
    "spike and slab": (A, SLAB, NOISE, {}),
    "by GAMP": (A, SLAB, NOISE, {"damping": 0.2, "max_iter": 50}),
    "by BP": (sp.csr_array(A), SLAB, NOISE, {"method": "bp", "max_iter": 50}),
    "operator": (aslinearoperator(A), SLAB, NOISE, {}),
    "single precision": (A.astype(np.float32), SLAB, NOISE, {}),
    "learned mixture": (A, priors.GaussianMixture(), likelihoods.Gaussian(Y), {"max_iter": 50}),
    "learned ridge": (A, priors.Gaussian(), likelihoods.Gaussian(Y), {}),
    "discrete": (A, priors.Discrete([-20, 0, 30]), NOISE, {}),
    "probit": (A, SLAB, likelihoods.Probit(LABELS, var=1), {"max_iter": 50}),
    "Laplace": (A, priors.Laplace(rate=1), NOISE, {}),
    "lasso": (A, priors.Laplace(rate=100), NOISE, {"mode": "map"}),
    "counts": (A, priors.Gaussian(var=1), likelihoods.Poisson(COUNTS), {"mode": "map"}),
}

READS = {
    "result": ["x", "x_var", "z", "z_var", "misfit", "inclusion_prob", "credible_interval",
               "debiased", "leave_one_out", "__repr__"],
    "posterior": ["mean", "var", "interval", "inclusion_prob", "credible_sets", "leave_one_out",
                  "__repr__"],
    "estimator": ["coef_", "coef_std_", "inclusion_prob_", "variance_explained_", "summary",
                  "credible_sets"],
}  # fmt: skip


def read_all(owner, kind):
    """Return every figure that `owner` has, and the refusal for each that does not apply."""
    figures = []
    for name in READS[kind]:
        try:
            member = getattr(owner, name)
            figure = member() if callable(member) else member
            figures.append(figure if isinstance(figure, np.ndarray | tuple) else str(figure))
        except (AttributeError, ValueError) as refusal:
            figures.append(str(refusal))
    return figures


def assert_unchanged(compute):
    usual = compute()
    with np.errstate(all="raise"):
        strict = compute()
    np.testing.assert_equal(strict, usual)


@pytest.mark.parametrize("name", PROBLEMS)
def test_results_and_posteriors(name):
    *problem, options = PROBLEMS[name]

    def compute():
        result = fg.solve(*problem, **options)
        figures = read_all(result, "result") + read_all(
            pickle.loads(pickle.dumps(result)), "result"
        )
        if name == "lasso":
            return figures
        posterior = fg.posterior(problem[0], result, seed=0)
        return figures, read_all(posterior, "posterior"), posterior.predict(A[:3])

    assert_unchanged(compute)


def test_stepping():
    def compute():
        solver = fg.Solver(A, SLAB, likelihoods.Gaussian(Y))
        for _ in range(5):
            solver.step()
        return read_all(solver.result(), "result")

    assert_unchanged(compute)


@pytest.mark.parametrize(
    ("name", "y"),
    [
        ("GAMPRegressor", Y),
        ("GAMPClassifier", LABELS),
        ("Lasso", Y),
        ("GAMPPoissonRegressor", COUNTS),
    ],
)
def test_estimators(name, y):
    def compute():
        model = getattr(estimators, name)().fit(A, y)
        predict = getattr(model, "predict_proba", model.predict)
        return read_all(model, "estimator"), predict(100 * A), model.score(A, y)

    assert_unchanged(compute)


@pytest.mark.parametrize(
    "compute",
    [
        lambda: fg.prepare(A.astype(np.float32)) @ TINY,
        lambda: fg.hstack([1e-100 * A, sp.csr_array(A)]).gram(1e-200),
        lambda: SLAB.denoise(TINY, 1e200),
        lambda: priors.Laplace(rate=1e200).moments(),
        lambda: likelihoods.Logistic(LABELS).loss(1e3 * Y),
        lambda: likelihoods.Poisson(COUNTS).draw(-1e3 * abs(Y), np.random.default_rng(0)),
        lambda: theory.state_evolution(SLAB, NOISE, A.shape, n_iter=3, signal=X),
        lambda: str(theory.diagnose(A)),
    ],
)
def test_matrices_models_and_theory(compute):
    assert_unchanged(compute)


def test_users_functions_see_the_callers_settings():
    seen = []

    def denoise(r, r_var):
        seen.append(np.geterr()["under"])
        return r / (1 + r_var)

    with np.errstate(under="raise"):
        fg.solve(
            A, denoise, NOISE, max_iter=2, callback=lambda _: seen.append(np.geterr()["under"])
        )
    assert set(seen) == {"raise"}
