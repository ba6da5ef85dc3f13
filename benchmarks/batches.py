"""Batches of small problems: tracked by asv, and studied by ``python -m benchmarks.batches``.

The study sets each batch beside a peer, and then solves one ten times as large.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import fastgamp as fg

from . import study
from .memory import peak_allocated_bytes
from .timing import PAUSE_SECONDS, seconds_of
from .tracking import THREADS, Tracked, skipped_without

_LEVELS = np.array([-3, -1, 1, 3]) / np.sqrt(10)
QAM = (_LEVELS + 1j * _LEVELS[:, None]).ravel()

# The peer's EP takes so many steps, with this damping, as is usual for detection.
PEER_STEPS = 10
PEER_THETA = 0.2


class Job(NamedTuple):
    """A batch's solve, a peer that returns the same x, and how to judge their answers."""

    solve: Callable[..., fg.Result]
    peer_name: str
    peer: Callable[[], np.ndarray]
    judge: Callable[[fg.Result, np.ndarray], study.Figures]


def _detection(count: int, m: int, n: int, snr_db: float) -> Job:
    """Return the detection of 16-QAM on Rayleigh channels, with default options."""
    rng = np.random.default_rng(0)
    noise_var = n / 10 ** (snr_db / 10)
    H = rng.standard_normal((count, m, 2 * n)).view(complex)
    H /= np.sqrt(2)
    sent = rng.integers(len(QAM), size=(count, n))
    noise = np.sqrt(noise_var / 2) * rng.standard_normal((count, 2 * m)).view(complex)
    y = np.einsum("kij,kj->ki", H, QAM[sent]) + noise

    def solve(**options: Any) -> fg.Result:
        likelihood = fg.likelihoods.Gaussian(y, var=noise_var)
        return fg.solve(H, fg.priors.Discrete(QAM), likelihood, **options)

    def error_rate(x: np.ndarray) -> float:
        return float(np.mean(abs(x[..., None] - QAM).argmin(axis=-1) != sent))

    def judge(result: fg.Result, peers_x: np.ndarray) -> study.Figures:
        return {
            "errors": error_rate(result.x),
            "expected errors": float(np.mean(1 - result.symbol_prob().max(axis=-1))),
            "peer's errors": error_rate(peers_x),
        }

    return Job(solve, "EP in NumPy", lambda: _numpy_ep(H, y, noise_var), judge)


def _numpy_ep(H: np.ndarray, y: np.ndarray, noise_var: float) -> np.ndarray:
    """Return the symbols' means by expectation propagation on stacks of matrices."""
    count, _, n = H.shape
    adjoint = H.conj().swapaxes(1, 2) / noise_var
    data_precision = adjoint @ H
    data_input = np.einsum("kji,ki->kj", adjoint, y)
    site_precision = np.ones((count, n))
    site_input = np.zeros((count, n), complex)
    for _ in range(PEER_STEPS):
        covariance = np.linalg.inv(data_precision + site_precision[:, None] * np.eye(n))
        precision = 1 / np.diagonal(covariance, axis1=1, axis2=2).real
        mean = np.einsum("kij,kj->ki", covariance, data_input + site_input)
        cavity = np.maximum(precision - site_precision, 1e-9)
        h = precision * mean - site_input

        log_masses = 2 * (h[..., None] * QAM.conj()).real - cavity[..., None] * abs(QAM) ** 2
        masses = np.exp(log_masses - log_masses.max(axis=-1, keepdims=True))
        masses /= masses.sum(axis=-1, keepdims=True)
        x = masses @ QAM
        wanted = 1 / np.maximum(masses @ abs(QAM) ** 2 - abs(x) ** 2, 1e-6)

        theta = np.where(wanted > cavity, PEER_THETA, 0)  # No site may turn negative.
        site_precision += theta * (wanted - cavity - site_precision)
        site_input += theta * (wanted * x - h - site_input)
    return x


def _recovery(count: int, learns: bool) -> Job:
    """Return 40 iterations on sparse problems of 100 by 200, each with its own rate."""
    rng = np.random.default_rng(0)
    rates = np.linspace(0.02, 0.12, count)[:, None]
    A = rng.standard_normal((count, 100, 200))
    x = rng.standard_normal((count, 200)) * (rng.random((count, 200)) < rates)
    y = np.einsum("kij,kj->ki", A, x) + 0.1 * rng.standard_normal((count, 100))

    def solve(k: Any = slice(None), **options: Any) -> fg.Result:
        prior = fg.priors.BernoulliGaussian()
        likelihood = fg.likelihoods.Gaussian(y[k])
        if not learns:
            rate = rates if isinstance(k, slice) else rates[k, 0]
            prior = fg.priors.BernoulliGaussian(rate=rate, var=1)
            likelihood = fg.likelihoods.Gaussian(y[k], var=0.01)
        return fg.solve(A[k], prior, likelihood, damping=0.8, tol=0, max_iter=40, **options)

    def judge(result: fg.Result, peers_x: np.ndarray) -> study.Figures:
        return {"distance": float(np.linalg.norm(result.x - peers_x) / np.linalg.norm(peers_x))}

    return Job(solve, "one at a time", lambda: np.array([solve(k).x for k in range(count)]), judge)


# Each job is made from a factor on its count of problems.
JOBS: dict[str, Callable[[int], Job]] = {
    "4000 channels, 32 x 16, 13 dB": lambda factor: _detection(4000 * factor, 32, 16, 13),
    "1500 channels, 64 x 32, 13 dB": lambda factor: _detection(1500 * factor, 64, 32, 13),
    "4000 channels, 16 x 16, 22 dB": lambda factor: _detection(4000 * factor, 16, 16, 22),
    "8000 channels, 8 x 4, 14 dB": lambda factor: _detection(8000 * factor, 8, 4, 14),
    "300 sparse problems, 100 x 200": lambda factor: _recovery(300 * factor, learns=False),
    "the same, learning": lambda factor: _recovery(300 * factor, learns=True),
}


class Batches(Tracked):
    """The whole solve of a batch."""

    params = (["detection", "detection by EP", "recovery", "learning"], THREADS)
    param_names = ["job", "threads"]

    def setup(self, job: str, threads: int) -> None:
        warnings.simplefilter("ignore", fg.ConvergenceWarning)
        is_detection = job.startswith("detection")
        self.job = (
            _detection(2000, 32, 16, 13) if is_detection else _recovery(100, job == "learning")
        )
        self.options = {"threads": threads, "method": "ep" if job.endswith("EP") else "auto"}
        with skipped_without(ValueError):
            self.job.solve(**self.options)

    def time_solve(self, job: str, threads: int) -> None:
        self.job.solve(**self.options)

    def track_peak_bytes(self, job: str, threads: int) -> int:
        return peak_allocated_bytes(lambda: self.job.solve(**self.options))


def _measure(case: str, rounds: int) -> study.Figures:
    job = JOBS[case](1)
    tenfold = JOBS[case](10)
    figures = job.judge(job.solve(), job.peer())
    runs: list[Callable[..., object]] = [job.solve, job.peer, tenfold.solve]
    times = np.empty((rounds, len(runs)))
    for turn in range(rounds):
        for k, run in enumerate(runs):
            time.sleep(PAUSE_SECONDS)
            times[turn, k] = seconds_of(run)
    ours, peers, larger = times.T
    return figures | {
        "seconds": float(np.median(ours)),
        "speed-up": {job.peer_name: float(np.median(peers / ours))},
        "tenfold time": float(np.median(larger / ours)),
        "tenfold memory": peak_allocated_bytes(tenfold.solve) / peak_allocated_bytes(job.solve),
    }


if __name__ == "__main__":
    study.run(JOBS, _measure, rounds=5)
