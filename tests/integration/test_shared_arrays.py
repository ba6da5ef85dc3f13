"""Users' operators, denoisers and callbacks may reuse, overwrite and keep their arrays."""

from types import SimpleNamespace

import numpy as np
import pytest

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support.problems import assert_close, normal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")

RNG = np.random.default_rng(0)
A = normal(RNG, (30, 20)) / 5
Y = A @ normal(RNG, 20) + 0.1 * normal(RNG, 30)
NOISE = likelihoods.Gaussian(Y, var=0.01)
RIDGE = priors.Gaussian(var=1)
SLAB = priors.BernoulliGaussian(rate=0.5, var=1)


def careless(function):
    """Return `function` with every bad habit.

    It spoils its input and the last one, and returns a read-only view of one strided buffer.
    """
    kept = []
    buffers = []

    def call(vector, *arguments):
        image = function(vector, *arguments)
        buffers[:] = buffers or [np.empty((len(image), 2), image.dtype)]
        view = buffers[0][:, 0]
        view[:] = image
        view.flags.writeable = False
        kept[:] = [*kept[-1:], vector]
        for spoiled in kept:
            spoiled[:] = np.nan
        return view

    return call


def operator(entries, habit):
    products = {"matvec": habit(entries.dot), "rmatvec": habit(entries.conj().T.dot)}
    return SimpleNamespace(shape=entries.shape, dtype=entries.dtype, **products)


def figures(result):
    return np.r_[result.x, result.x_var, result.z]


USES = {
    **{
        method: lambda A, method=method: figures(fg.solve(A, SLAB, NOISE, method=method))
        for method in ("auto", "gamp", "bp", "vamp", "ep")
    },
    "convex": lambda A: figures(fg.solve(A, priors.Laplace(rate=1), NOISE, mode="map")),
    "pdhg": lambda A: figures(fg.pdhg(A, RIDGE, NOISE)),
    "learning": lambda A: figures(fg.solve(A, priors.Gaussian(), likelihoods.Gaussian(Y))),
    "two problems": lambda A: fg.solve(A, RIDGE, likelihoods.Gaussian(np.c_[Y, -Y], var=1)).x,
    "Gaussian posterior": lambda A: fg.posterior(A, fg.solve(A, RIDGE, NOISE)).var,
    "sampled posterior": lambda A: fg.posterior(A, fg.solve(A, SLAB, NOISE), seed=0).var,
    "blocks of vectors": lambda A: np.r_[A.matmat(np.eye(20)), A.rmatmat(np.eye(30)).T],
    "views": lambda A: fg.hstack([A, A[::-1]]).gram(1.0),
}


@pytest.mark.parametrize("has_squares", [False, True])
@pytest.mark.parametrize("use", USES)
def test_a_careless_operator_changes_no_figure(use, has_squares):
    answers = []
    for habit in (careless, lambda function: function):
        squared = operator(A**2, habit) if has_squares else None
        answers.append(USES[use](fg.prepare(operator(A, habit), squared=squared)))
    assert_close(*answers, 1e-12)


def test_an_operator_may_return_its_input():
    identity = operator(np.eye(30), lambda function: lambda vector: vector)
    assert_close(fg.solve(identity, RIDGE, NOISE).x, Y / 1.01, 1e-6)


@pytest.mark.parametrize(
    ("mode", "method"), [("mmse", "gamp"), ("mmse", "vamp"), ("map", "gamp"), ("map", "proximal")]
)
def test_a_careless_denoiser_changes_no_figure(mode, method):
    def shrink(r, r_var):
        return r / (1 + r_var)

    answers = [fg.solve(A, f, NOISE, mode=mode, method=method) for f in (careless(shrink), shrink)]
    assert_close(*map(figures, answers), 1e-12)


@pytest.mark.parametrize("method", ["gamp", "bp", "vamp", "ep", "convex"])
def test_a_callback_may_overwrite_its_result(method):
    def spoil(result):
        state = result.state
        for array in (result.x, result.x_var, result.z, state.x, state.s, result.history.residual):
            if array.flags.writeable:
                array[:] = np.nan

    answers = [fg.solve(A, RIDGE, NOISE, method=method, callback=f) for f in (spoil, None)]
    assert_close(*map(figures, answers), 1e-12)
