"""A posterior that is averaged over several values of what was learned."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from fastgamp.common import Pair, Rows
from fastgamp.common.floating import entry_points
from fastgamp.gaussian import QUICK_WORK, can_factorise
from fastgamp.methods import Messages
from fastgamp.model.pieces import Normal, quantile
from fastgamp.posteriors.base import Posterior
from fastgamp.posteriors.gaussian import GaussianPosterior
from fastgamp.posteriors.job import Job

# The parts' probes are independent, so each part needs only this share of the usual count.
PROBE_SHARE = 0.25


@entry_points
class AveragedPosterior(Posterior):
    """An even mixture of the Gaussian posteriors that some messages pose, under Gaussian priors."""

    def __init__(self, job: Job, posed: list[Messages]) -> None:
        self._keeps_systems = can_factorise(job.A, QUICK_WORK)
        self._parts: list[GaussianPosterior] = []
        for k, messages in enumerate(posed):
            seed = job.seed * len(posed) + k
            part_job = replace(job, seed=seed, effort=job.effort * PROBE_SHARE)
            self._parts.append(GaussianPosterior(part_job, messages))
            self._spare_memory(self._parts[-1])
        mean, var = _pooled((part.mean, part.var) for part in self._parts)
        super().__init__(self._parts[0].method, mean, var, job)

    def inclusion_prob(self) -> np.ndarray:
        return self._parts[0].inclusion_prob()

    def _interval(self, tail: float, nonzero: bool) -> Pair:
        return self._quantiles(tail), self._quantiles(1 - tail)

    def _quantiles(self, level: float) -> np.ndarray:
        """Return each entry's quantile, or those of its real and its imaginary part."""
        count = self._job.layout.parts
        pieces = [
            Normal(
                0.0, np.ascontiguousarray(part.mean).view(float), np.repeat(part.var / count, count)
            )
            for part in self._parts
        ]
        probabilities = np.full((len(pieces), 1), 1 / len(pieces))
        return quantile(pieces, probabilities, level).view(self.mean.dtype)

    def _sets(self, level: float, purity: float) -> list[np.ndarray]:
        return []

    def _covariance(self, indices: np.ndarray) -> np.ndarray:
        offsets = np.array([(part.mean - self.mean)[indices] for part in self._parts])
        within = sum(part.covariance(indices) for part in self._each_part())
        return (within + offsets.T @ offsets.conj()) / len(offsets)

    def _variances(self, rows: Rows) -> np.ndarray:
        return _pooled(part.predict(rows) for part in self._each_part())[1]

    def _left_out(self) -> Pair:
        return _pooled(part.leave_one_out() for part in self._parts)

    def _sample(self, count: int) -> np.ndarray:
        choices = self._rng.integers(len(self._parts), size=count)
        draws = np.empty((count, len(self.mean)), self.mean.dtype)
        for k, part in enumerate(self._each_part()):
            if np.any(choices == k):
                draws[choices == k] = part.sample(int(np.count_nonzero(choices == k)))
        return draws

    def _each_part(self) -> Iterator[GaussianPosterior]:
        """Yield the parts, so that only one holds a large factorisation at a time."""
        for part in self._parts:
            yield part
            self._spare_memory(part)

    def _spare_memory(self, part: GaussianPosterior) -> None:
        if not self._keeps_systems:
            part.drop_system()


def _pooled(moments: Iterable[Pair]) -> Pair:
    """Return the mean and the variance of an even mixture, given those of its parts."""
    means, variances = map(np.array, zip(*moments, strict=True))
    return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)
