"""What `posterior` costs, beside the solver on the same problem in the same run."""

import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import fastgamp as fg

from . import datasets, study
from .problems import SMALL_ONLY, Problem
from .recovery import quietly
from .tracking import Tracked, skipped_without


def real(name: str) -> tuple[np.ndarray, np.ndarray]:
    if not (folder := os.environ.get("FASTGAMP_DATA")):
        raise NotImplementedError("FASTGAMP_DATA does not name the folder of real data")
    return datasets.load(Path(folder), name)


def standardised(X: np.ndarray) -> np.ndarray:
    X = X[:, X.std(axis=0) > 0]
    return (X - X.mean(axis=0)) / X.std(axis=0)


def fine_mapping(A: np.ndarray, rng: np.random.Generator) -> Problem:
    """A trait that three variants affect on average."""
    m, n = A.shape
    x = 0.4 * rng.standard_normal(n) * (rng.random(n) < 3 / n)
    noise = fg.likelihoods.Gaussian(A @ x + rng.standard_normal(m), var=1)
    return Problem(A, x, fg.priors.BernoulliGaussian(rate=3 / n, var=0.16), noise)


def seconds(run: Callable[[], object], repeats: int = 1) -> float:
    """The median, each after a pause in which other libraries' threads stop spinning."""
    found = []
    for _ in range(repeats):
        time.sleep(0.25)
        start = time.perf_counter()
        run()
        found.append(time.perf_counter() - start)
    return float(np.median(found))


class Flights(Tracked):
    """All 60,663 standard deviations of a ridge regression."""

    rounds, repeat, timeout = 5, 2, 600

    def setup(self) -> None:
        if SMALL_ONLY:
            raise NotImplementedError("this is a large problem")
        self.A, y = real("flights")
        self.models = fg.priors.Gaussian(var=150), fg.likelihoods.Gaussian(y - y.mean(), var=1300)
        self.result = self._solve()
        with skipped_without(AttributeError):
            fg.posterior(self.A, self.result, effort=0.01)

    def _solve(self) -> fg.Result:
        return fg.solve(self.A, *self.models, tol=1e-4)

    def time_posterior(self) -> None:
        fg.posterior(self.A, self.result)

    def peakmem_solve(self) -> None:
        self._solve()

    def peakmem_posterior(self) -> None:
        self.time_posterior()

    def track_cost_in_solves(self) -> float:
        return seconds(self.time_posterior) / seconds(self._solve, 5)


class Genotypes(Tracked):
    """Inclusion probabilities and credible sets on 600 mice and 1000 variants."""

    timeout = 600

    def setup(self) -> None:
        self.A, rng = standardised(real("mice_bmi")[0][:600, :1000]), np.random.default_rng(0)
        problems = [fine_mapping(self.A, rng) for _ in range(1 if SMALL_ONLY else 8)]
        self.models = problems[0].prior, problems[0].likelihood
        self.results = [
            quietly(self.A, own.prior, own.likelihood, method="gamp", max_iter=100)
            for own in problems
        ]
        with skipped_without(AttributeError):
            fg.posterior(self.A, self.results[0])

    def time_credible_sets(self) -> None:
        for result in self.results:
            fg.posterior(self.A, result).credible_sets()

    def track_cost_in_iterations(self) -> float:
        A, steps = fg.prepare(self.A), 1000
        run = seconds(lambda: fg.solve(A, *self.models, damping=0.02, tol=0, max_iter=steps), 5)
        return seconds(self.time_credible_sets) / len(self.results) / (run / steps)


class Independent(Tracked):
    """The check that lets an i.i.d. problem keep the solver's own figures."""

    def setup(self) -> None:
        rng, m = np.random.default_rng(0), 500 if SMALL_ONLY else 2000
        self.problem = Problem.on(rng.standard_normal((m, 2 * m)), rng, 20)
        with skipped_without(AttributeError):
            fg.posterior(self.problem.A, self.problem.solve())

    def track_cost_in_solves(self) -> float:
        results = [self.problem.solve() for _ in range(5)]  # each is checked only once
        own = seconds(lambda: fg.posterior(self.problem.A, results.pop()), 5)
        return own / seconds(self.problem.solve, 5)


COSTS: dict[str, type[Independent | Flights | Genotypes]] = {
    "i.i.d. 2000x4000": Independent,
    "flights": Flights,
    "genotypes 600x1000": Genotypes,
}


def _measure(case: str) -> study.Figures:
    benchmark = COSTS[case]()
    benchmark.setup()
    if isinstance(benchmark, Genotypes):  # where a whole solve would take far longer
        return {"cost": benchmark.track_cost_in_iterations(), "unit": "iterations"}
    return {"cost": benchmark.track_cost_in_solves(), "unit": "solves"}


if __name__ == "__main__":
    study.run(COSTS, _measure)
