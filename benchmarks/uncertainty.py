"""What `posterior` costs, beside the solver on the same problem in the same run."""

import time
from collections.abc import Callable

import numpy as np

import fastgamp as fg

from . import datasets, study
from .problems import SMALL_ONLY, Problem
from .timing import timed
from .tracking import Tracked, skipped_without


def standardised(X: np.ndarray) -> np.ndarray:
    """Return the columns of X that vary, each with mean 0 and variance 1."""
    X = X[:, X.std(axis=0) > 0]
    return (X - X.mean(axis=0)) / X.std(axis=0)


def mouse_genotypes(mice: int, variants: int) -> np.ndarray:
    """Return the standardised genotypes of the first mice at the first variants."""
    X, _ = datasets.load(datasets.data_folder(), "mice_bmi")
    return standardised(X[:mice, :variants])


def fine_mapping(A: np.ndarray, rng: np.random.Generator) -> Problem:
    """Draw a trait that three variants affect on average."""
    m, n = A.shape
    x = 0.4 * rng.standard_normal(n) * (rng.random(n) < 3 / n)
    noise = fg.likelihoods.Gaussian(A @ x + rng.standard_normal(m), var=1)
    return Problem(A, x, fg.priors.BernoulliGaussian(rate=3 / n, var=0.16), noise)


def _median_seconds(run: Callable[[], object], repeats: int = 1) -> float:
    """Return the median time of `run`. A pause before each call lets threads stop spinning."""
    times = []
    for _ in range(repeats):
        time.sleep(0.25)
        seconds, _ = timed(run)
        times.append(seconds)
    return float(np.median(times))


class Flights(Tracked):
    """All 60,663 standard deviations of a ridge regression."""

    rounds = 5
    timeout = 600

    def setup(self) -> None:
        if SMALL_ONLY:
            raise NotImplementedError("this is a large problem")
        self.A, y = datasets.load(datasets.data_folder(), "flights")
        self.prior = fg.priors.Gaussian(var=150)
        self.likelihood = fg.likelihoods.Gaussian(y - y.mean(), var=1300)
        self.result = self._solve()
        with skipped_without(AttributeError):
            fg.posterior(self.A, self.result, effort=0.01)

    def _solve(self) -> fg.Result:
        return fg.solve(self.A, self.prior, self.likelihood, tol=1e-4)

    def time_posterior(self) -> None:
        fg.posterior(self.A, self.result)

    def peakmem_solve(self) -> None:
        self._solve()

    def peakmem_posterior(self) -> None:
        self.time_posterior()

    def track_cost_in_solves(self) -> float:
        return _median_seconds(self.time_posterior) / _median_seconds(self._solve, repeats=5)


class Genotypes(Tracked):
    """Inclusion probabilities and credible sets on 600 mice and 1000 variants."""

    timeout = 600

    def setup(self) -> None:
        self.A = mouse_genotypes(600, 1000)
        rng = np.random.default_rng(0)
        self.problems = [fine_mapping(self.A, rng) for _ in range(1 if SMALL_ONLY else 8)]
        self.results = [
            problem.solve_quietly(method="gamp", max_iter=100) for problem in self.problems
        ]
        with skipped_without(AttributeError):
            fg.posterior(self.A, self.results[0])

    def time_credible_sets(self) -> None:
        for result in self.results:
            fg.posterior(self.A, result).credible_sets()

    def track_cost_in_iterations(self) -> float:
        problem = self.problems[0].prepared()
        iterations = 1000
        solve_seconds = _median_seconds(
            lambda: problem.solve(damping=0.02, tol=0, max_iter=iterations), repeats=5
        )
        posterior_seconds = _median_seconds(self.time_credible_sets) / len(self.results)
        return posterior_seconds / (solve_seconds / iterations)


class Independent(Tracked):
    """The check that lets an i.i.d. problem keep the solver's own figures."""

    def setup(self) -> None:
        rng = np.random.default_rng(0)
        m = 500 if SMALL_ONLY else 2000
        self.problem = Problem.on(rng.standard_normal((m, 2 * m)), rng, snr_db=20)
        with skipped_without(AttributeError):
            fg.posterior(self.problem.A, self.problem.solve())

    def track_cost_in_solves(self) -> float:
        # A result is checked only once, so each timed call needs a new one.
        results = [self.problem.solve() for _ in range(5)]
        seconds = _median_seconds(lambda: fg.posterior(self.problem.A, results.pop()), repeats=5)
        return seconds / _median_seconds(self.problem.solve, repeats=5)


COSTS: dict[str, type[Independent | Flights | Genotypes]] = {
    "i.i.d. 2000x4000": Independent,
    "flights": Flights,
    "genotypes 600x1000": Genotypes,
}


def _measure(case: str) -> study.Figures:
    benchmark = COSTS[case]()
    benchmark.setup()
    if isinstance(benchmark, Genotypes):  # A whole solve would take far longer here.
        return {"cost": benchmark.track_cost_in_iterations(), "unit": "iterations"}
    return {"cost": benchmark.track_cost_in_solves(), "unit": "solves"}


if __name__ == "__main__":
    study.run(COSTS, _measure)
