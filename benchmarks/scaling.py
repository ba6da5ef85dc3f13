"""What threads are worth: tracked by asv, and studied by ``python -m benchmarks.scaling``.

The study times each job on one thread and on all. That says little on a machine with few cores, so
it also finds each job's *critical path* on more threads than there are. The job is planned for
those, and its chunks run one after another and are timed. The path is all the time outside the
chunks, plus the longest chunk of each stage. It shows serial work, imbalance and the work that
more threads add. It does not show the cost of passing data between cores, nor the memory's limits.
"""

import contextlib
import itertools
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numba
import numpy as np

import fastgamp as fg

from . import datasets, study
from .problems import ALGORITHM_1, SMALL_ONLY, generate, solve_quietly
from .timing import PAUSE_SECONDS, seconds_of
from .tracking import THREADS, Tracked

Job = Callable[[], object]

# The critical path is found for so many threads.
PLANNED_THREADS = 16


def _load(name: str) -> tuple[Any, np.ndarray]:
    return datasets.load(datasets.data_folder(), name)


def _iterations(matrix: str, count: int) -> Job:
    return partial(generate(matrix).prepared().iterate, count, **ALGORITHM_1)


def _preparation(name: str) -> Job:
    return partial(fg.prepare, _load(name)[0])


def _ridge(name: str, var: float, noise_var: float) -> Callable[..., fg.Result]:
    X, y = _load(name)
    noise = fg.likelihoods.Gaussian(y - y.mean(), var=noise_var)
    return partial(fg.solve, X, fg.priors.Gaussian(var=var), noise, tol=1e-3)


def _logistic(name: str, var: float) -> Job:
    X, y = _load(name)
    labels = fg.likelihoods.Logistic(y)
    return partial(fg.solve, X, fg.priors.Gaussian(var=var), labels, mode="map", tol=1e-3)


def _lasso(name: str, share: float) -> Job:
    X, y = _load(name)
    y = y - y.mean()
    prior = fg.priors.Laplace(rate=share * np.abs(y @ X).max())
    return partial(fg.solve, X, prior, fg.likelihoods.Gaussian(y, var=1), mode="map", tol=1e-4)


def _spike_and_slab(name: str, rate: float = 0.02) -> Job:
    X, _ = _load(name)
    m, n = X.shape
    rng = np.random.default_rng(0)
    z = X @ (rng.standard_normal(n) * (rng.random(n) < rate))
    noise_var = 0.09 * z.var()
    noise = fg.likelihoods.Gaussian(z + noise_var**0.5 * rng.standard_normal(m), var=noise_var)
    return partial(solve_quietly, X, fg.priors.BernoulliGaussian(rate=rate, var=1), noise, tol=1e-3)


def _posterior(name: str, var: float, noise_var: float) -> Job:
    X, _ = _load(name)
    result = _ridge(name, var, noise_var)(tol=None)
    return lambda: fg.posterior(X, result, progress=False).var


def _classifier(name: str) -> Job:
    from fastgamp.estimators import GAMPClassifier

    return partial(GAMPClassifier().fit, *_load(name))


# Each makes its job for Numba's present count of threads.
JOBS: dict[str, Callable[[], Job]] = {
    "iterations, csr words": partial(_iterations, "csr words", 60),
    "iterations, csr one-hot": partial(_iterations, "csr one-hot", 60),
    "iterations, csr 500kx1M": partial(_iterations, "csr 500kx1M", 15),
    "iterations, dense 4000x8000": partial(_iterations, "dense 4000x8000", 20),
    "prepare, IMDB": partial(_preparation, "imdb"),
    "ridge, flights": partial(_ridge, "flights", 150, 1300),
    "logistic, IMDB": partial(_logistic, "imdb", 0.03),
    "lasso, IMDB": partial(_lasso, "imdb", 0.01),
    "spike and slab, flights": partial(_spike_and_slab, "flights"),
    "spike and slab, IMDB": partial(_spike_and_slab, "imdb"),
    "posterior, flights": partial(_posterior, "flights", 150, 1300),
    "GAMPClassifier, IMDB": partial(_classifier, "imdb"),
}
_ANSWERS = [name for name in JOBS if "iterations" not in name]


class Scaling(Tracked):
    """Whole answers by count of threads. `iteration` has the iterations."""

    params = (["ridge, flights"] if SMALL_ONLY else _ANSWERS, THREADS)
    param_names = ["job", "threads"]
    rounds = 5

    def setup(self, job: str, threads: int) -> None:
        numba.set_num_threads(threads)
        self.run = JOBS[job]()
        self.run()

    def time_job(self, job: str, threads: int) -> None:
        self.run()


class _Timeline:
    """Stands in for the threads: it runs their work in turn, and adds up its times.

    Attributes
    ----------
    inside : float
        The seconds in which the threads would have been at work.
    longest : float
        Those of the longest chunk of each stage.
    """

    def __init__(self) -> None:
        self.inside = self.longest = 0.0

    def shared(self, task: Any, ranges: np.ndarray, stages: int, threads: int) -> Job:
        """Do what `fastgamp.kernels.pool.shared` does."""

        def run() -> None:
            start = time.perf_counter()
            for stage in range(stages):
                chunks = enumerate((ranges + stage).tolist())
                self._in_turn([partial(task, chunk, *edges) for chunk, edges in chunks])
            self.inside += time.perf_counter() - start

        return run

    def mapped(
        self, function: Callable[[Any], Any], items: Iterable[Any], threads: int, each: float
    ) -> Iterator[Any]:
        """Do what `fastgamp.kernels.parallel.mapped` does."""
        from fastgamp.kernels.parallel import MIN_ITEM_WORK

        at_once = threads if each >= MIN_ITEM_WORK else 1
        remaining = iter(items)
        while wave := list(itertools.islice(remaining, at_once)):
            start = time.perf_counter()
            outcomes = self._in_turn([partial(function, item) for item in wave])
            self.inside += time.perf_counter() - start
            yield from outcomes

    def _in_turn(self, calls: list[Callable[[], Any]]) -> list[Any]:
        outcomes = []
        longest = 0.0
        for call in calls:
            start = time.perf_counter()
            outcomes.append(call())
            longest = max(longest, time.perf_counter() - start)
        self.longest += longest
        return outcomes

    @contextlib.contextmanager
    def in_place_of(self, threads: int) -> Iterator[None]:
        """Let fastgamp plan for so many threads in a block, and hand their work to this object."""
        from fastgamp.kernels import parallel, pool

        importers = [
            module
            for name, module in sys.modules.items()
            if name.startswith("fastgamp.") and vars(module).get("mapped") is parallel.mapped
        ]
        with contextlib.ExitStack() as stack:
            stack.enter_context(mock.patch.object(pool, "_numba_threads", return_value=threads))
            stack.enter_context(mock.patch.object(pool, "shared", self.shared))
            for module in importers:
                stack.enter_context(mock.patch.object(module, "mapped", self.mapped))
            yield


def _seconds_on(threads: int, make: Callable[[], Job]) -> float:
    """Return the time of a job on so many threads, which bound those of BLAS too."""
    from threadpoolctl import threadpool_limits

    numba.set_num_threads(threads)
    with threadpool_limits(threads, "blas"):
        run = make()
        time.sleep(PAUSE_SECONDS)
        return seconds_of(run)


def _critical_path(threads: int, make: Callable[[], Job]) -> tuple[float, float]:
    """Return a job's seconds outside the chunks, and those of its whole critical path."""
    from threadpoolctl import threadpool_limits

    timeline = _Timeline()
    with timeline.in_place_of(threads), threadpool_limits(1, "blas"):
        run = make()
        timeline.inside = timeline.longest = 0.0
        serial = seconds_of(run) - timeline.inside
    return serial, serial + timeline.longest


def _measure(job: str, rounds: int) -> study.Figures:
    make = JOBS[job]
    cores = numba.config.NUMBA_NUM_THREADS
    times = [
        (
            _seconds_on(1, make),
            _seconds_on(cores, make),
            *_critical_path(cores, make),
            _critical_path(PLANNED_THREADS, make)[1],
        )
        for _ in range(1 + rounds)
    ]
    one, many, serial, path, planned_path = np.min(times[1:], axis=0)  # The first round compiles.
    return {
        "seconds": many,
        "cores": cores,
        "gain": one / many,
        "serial %": 100 * serial / one,
        "gain by the path": one / path,
        "planned gain by the path": one / planned_path,
    }


if __name__ == "__main__":
    study.run(JOBS, _measure, rounds=3)
