"""A storage and a method from outside the package, written against the contracts alone."""

import itertools

import numpy as np
import pytest
import scipy.linalg
from sklearn.linear_model import Lasso

import fastgamp as fg
from fastgamp.kernels.jit import inline
from fastgamp.matrices.sweep import unfused
from fastgamp.methods import Method, Need, Snapshot
from fastgamp.methods.progress import Step
from tests.support.problems import assert_close, normal, ridge, ridge_problem


class Circulant(fg.Matrix):
    """Circular convolution with real taps, which are all that it stores."""

    def __init__(self, taps):
        self.shape, self.dtype = (len(taps), len(taps)), taps.dtype
        self.spectra = {False: np.fft.fft(taps), True: np.fft.fft(taps**2)}

    def sweep(self, buffers):
        def convolve(sources, targets, turn):
            for source, target, squared in zip(
                sources, targets, buffers.layout.squared, strict=True
            ):
                target[:] = np.fft.ifft(turn(self.spectra[squared]) * np.fft.fft(source)).real

        return unfused(
            buffers,
            forward=lambda: convolve(buffers.x, buffers.Ax, np.asarray),
            backward=lambda: convolve(buffers.s, buffers.AHs, np.conj),
        )


class ProximalGradient(Method):
    name, is_steady = "ista", True
    needs = (
        Need("mode='map'", lambda problem: problem.mode == "map"),
        Need("Gaussian noise", lambda problem: problem.likelihood.traits.gaussian),
    )

    def __init__(self, problem, start, saved):
        self.problem, self.products = problem, problem.products()
        self.curvature = self.products.squared_norm() / np.min(problem.likelihood.noise().var)
        self.x = np.full(problem.A.shape[1], start.state.x, float)
        if saved:
            saved.fill(self.state())

    def step(self):
        s = self.problem.likelihood.evaluate("map", self.products.times(self.x), 0.0)[0][0]
        field = self.curvature * self.x - self.products.adjoint_times(s)
        last, (self.x, _) = self.x, self.problem.prior.evaluate("map", field, self.curvature)[0]
        return Step(np.linalg.norm(self.x - last) / np.linalg.norm(self.x))

    def snapshot(self):
        return Snapshot(fg.State(x=self.x.copy(), x_var=0, s=0))

    def state(self):
        return {"x": self.x}


RNG = np.random.default_rng(0)
TAPS, Y = normal(RNG, 64) + 20 * np.eye(64)[0], normal(RNG, 64)
DENSE = scipy.linalg.circulant(TAPS)
LASSO = fg.priors.Laplace(rate=10), fg.likelihoods.Gaussian(Y, var=1)
OWN = {"method": ProximalGradient, "mode": "map", "tol": 1e-10}


@pytest.mark.parametrize("phase", [1, 1j])
@pytest.mark.parametrize("stepsize", ["vector", "scalar"])
def test_the_storage_gives_the_iterates_of_a_dense_matrix(stepsize, phase):
    problem = ridge_problem(DENSE, phase * Y, 1)
    options = {"stepsize": stepsize, "damping": 0.5, "max_iter": 10, "tol": 0}
    found, expected = problem.solve(Circulant(TAPS), **options), problem.solve(**options)
    assert_close(found.x, expected.x, 1e-12)
    assert_close(found.x_var, expected.x_var, 1e-12)


@pytest.mark.parametrize(
    ("method", "shift"),
    # Belief propagation does not settle on dense columns with large means, however they are stored.
    [*itertools.product(["auto", "convex", "vamp", "ep"], [0, 3]), ("bp", 0)],
)
def test_the_storage_serves_every_method(method, shift):
    result = ridge_problem(Circulant(TAPS + shift), Y, 1).solve(method=method, tol=1e-10)
    assert_close(result.x, ridge(DENSE + shift, Y, 1), 1e-8)


def test_the_method_solves_a_lasso_on_the_storage():
    result = fg.solve(Circulant(TAPS), *LASSO, **OWN)
    assert (result.method, result.status) == ("ista", "converged")
    peer = Lasso(alpha=10 / 64, fit_intercept=False, tol=1e-14).fit(DENSE, Y)
    assert_close(result.x, peer.coef_, 1e-8)
    assert_close(result.z, DENSE @ peer.coef_, 1e-8)
    assert result.n_sweeps > result.n_iter


def test_the_method_gets_checkpoints(tmp_path):
    options, seen = {"checkpoint": tmp_path / "run.npz", **OWN}, []
    fg.solve(DENSE, *LASSO, **options | {"max_iter": 5, "tol": 0})
    resumed = fg.solve(DENSE, *LASSO, callback=seen.append, **options)
    assert seen[0].n_iter == 6
    np.testing.assert_array_equal(resumed.x, fg.solve(DENSE, *LASSO, **OWN).x)


def test_the_method_says_what_it_lacks():
    with pytest.raises(ValueError, match="method='ista' needs mode='map', and Gaussian noise"):
        fg.solve(DENSE, LASSO[0], fg.likelihoods.Logistic(Y > 0), method=ProximalGradient)


def test_a_model_from_outside_never_runs_the_code_of_its_earlier_self():
    for value in (1.0, 2.0):  # as when a notebook's cell is edited and run again
        cell = {"__name__": "notebook"}
        exec(f"def constant(h, precision): return {value}, 0.0", cell)

        class Constant(fg.priors.Prior):
            denoisers = {"mmse": inline(cell["constant"])}

        assert Constant().denoise([0.0], 1)[0] == value
