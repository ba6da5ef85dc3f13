"""The posterior of a Gaussian problem, which may stand in for another as in EP."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from fastgamp.common import Rows
from fastgamp.common.accuracy import warn_of_accuracy
from fastgamp.common.progress import progress_bar
from fastgamp.gaussian import (
    PATIENT_WORK,
    GaussianSystem,
    IterativeSystem,
    Request,
    can_factorise,
)
from fastgamp.matrices import as_dense
from fastgamp.methods import Messages, sites
from fastgamp.methods.site_system import SiteSystem
from fastgamp.model.base import Message
from fastgamp.posteriors import marginals
from fastgamp.posteriors.base import Method
from fastgamp.posteriors.job import Job
from fastgamp.posteriors.marginal import MarginalPosterior, is_normal

# Where no factorisation is affordable, this many probes give a standard deviation to within 7%.
PROBES = 96
# A result's own figures start with so many, which are enough for most entries of a sparse matrix.
BRIEF_PROBES = 40
# More follow, until no entry's standard deviation is likely to be off by this share.
TOLERANCE = 0.25
# The most numbers, in the vectors of the longer side, that a factorisation solves for at a time.
BLOCK_ENTRIES = 1 << 22


def request_for(job: Job, probes: float) -> Request:
    """Return a request for exact marginals if they take only seconds, and else for probed ones."""
    is_exact = job.rotate is not False and can_factorise(job.A, PATIENT_WORK)
    error = 0.0 if is_exact else 1 / math.sqrt(2 * probes)
    return Request(marginals=True, error=error, seed=job.seed, progress=job.progress)


class GaussianPosterior(MarginalPosterior):
    """The posterior whose covariance is that of the sites which match the messages `posed`."""

    def __init__(self, job: Job, posed: Messages) -> None:
        self._job = job
        self._posed = posed
        messages = _solved_messages(self._sites, posed)
        self._warn_if_unsound()
        is_gaussian = all(message.model.traits.gaussian for message in posed)
        method: Method = "exact" if is_gaussian or posed[0].mode == "map" else "ep"
        super().__init__(method if self._system.is_exact else "probed", messages, job)

    @functools.cached_property
    def _sites(self) -> SiteSystem:
        job = self._job
        request = request_for(job, (BRIEF_PROBES if job.is_brief else PROBES) * job.effort)
        if job.effort >= 1:
            request = request._replace(tolerance=TOLERANCE)
        return SiteSystem(job.products(), self._posed, request, job.rotate)

    @property
    def _system(self) -> GaussianSystem:
        return self._sites.system

    def __getstate__(self) -> dict[str, object]:
        """Leave out the system, which is made again when it is needed."""
        return {name: value for name, value in vars(self).items() if name != "_sites"}

    def drop_system(self) -> None:
        """Free the memory of the system, which is made again when it is needed."""
        vars(self).pop("_sites", None)

    def _covariance(self, indices: np.ndarray) -> np.ndarray:
        pieces = []
        for block in self._blocks("covariances", len(indices)):
            units = np.arange(len(self.mean)) == indices[block, None]
            pieces.append(self._system.solve(units.astype(self.mean.dtype))[:, indices])
        transposed = np.concatenate(pieces)
        return (transposed.T + transposed.conj()) / 2

    def _variances(self, rows: Rows) -> np.ndarray:
        system = self._system
        count = rows.shape[0]
        if isinstance(system, IterativeSystem) and count > system.probe_count:
            total = np.zeros(count)
            for probe in system.probes():
                total += np.sum(abs(rows @ probe.x.T) ** 2, axis=1)
            return total / system.probe_count
        pieces = []
        for block in self._blocks("predictions", count):
            dense = as_dense(rows[block]).astype(self.mean.dtype)
            pieces.append(np.einsum("ij,ij->i", dense, system.solve(dense.conj())).real)
        return np.maximum(np.concatenate(pieces), 0)

    def _sample(self, count: int) -> np.ndarray:
        from scipy.special import ndtr

        errors = np.empty((count, len(self.mean)), self.mean.dtype)
        for block in self._blocks("draws", count):
            errors[block] = self._system.draw(self._rng, block.stop - block.start)
        columns = self.messages[1]
        if is_normal(columns) or self._job.layout.is_complex:
            return self.mean + errors * (self.var > 0)
        # Each entry takes the same quantile of its own distribution, so that bounds are kept.
        precision = self._system.prior_precision + self._sites.cavities[1]
        return marginals.quantiles(columns, ndtr(errors * np.sqrt(precision)), nonzero=False)

    def _blocks(self, title: str, count: int) -> Iterator[slice]:
        """Yield the slices of `count` vectors that are solved for together, and show progress."""
        system = self._system
        size = (
            1 + BLOCK_ENTRIES // max(system.A.shape) if system.is_exact else system.products.width
        )
        with progress_bar(title, count, self._job.progress) as bar:
            for first in range(0, count, size):
                last = min(first + size, count)
                yield slice(first, last)
                bar.advance(last - first)
        if not system.is_exact:  # these solves may be the first that fail to converge
            self._warn_if_unsound()

    def _warn_if_unsound(self) -> None:
        if not self._sites.is_sound():
            warn_of_accuracy(
                "The data and the prior leave some combination of x all but free, so its variance"
                " is infinite or beyond the precision of A, and the figures that it touches are too"
                " small. Drop redundant columns, centre the others, or use a proper prior and some"
                " noise."
            )


def _solved_messages(posed: SiteSystem, messages: Messages) -> Messages:
    """Return the messages that hold the system's own means and cavities."""
    system = posed.system
    p_var, r_precision = posed.cavities
    if system.ties is not None:  # such rows have no sites to solve with, and are at their mode
        return messages[0], sites.with_cavity(messages[1], r_precision)
    rows = _with_cavity(messages[0], p_var)
    columns = _with_cavity(messages[1], r_precision)
    s = rows.outputs()[0][0]
    x = columns.outputs()[0][0]
    row_input = rows.cavity * s - rows.denoiser_input + system.times(x)
    column_input = columns.cavity * x - columns.denoiser_input - system.adjoint_times(s)
    for _ in range(2):  # the second solve mends the first, whose error grows with its move
        s_move, x_move = system.solve_jointly(row_input, column_input)
        row_input = row_input - system.row_variance * s_move + system.times(x_move)
        column_input = column_input - system.prior_precision * x_move - system.adjoint_times(s_move)
        s = s + s_move
        x = x + x_move

    if not columns.model.traits.uses_entry_variances:  # it takes one variance for all entries
        site = system.prior_precision
        pooled = 1 / np.mean(1 / (r_precision + site)) - site.mean()
        r_precision = np.full(len(x), max(pooled, 0))
    p = p_var * s + system.times(x)
    h = r_precision * x - system.adjoint_times(s)
    return (
        rows._replace(denoiser_input=p, cavity=p_var),
        columns._replace(denoiser_input=h, cavity=r_precision),
    )


def _with_cavity(message: Message, cavity: np.ndarray) -> Message:
    """Return a Gaussian model's message at this cavity, and any other as it is.

    On exact data the solver's cavities may be so large that its inputs hold nothing else.
    """
    return sites.with_cavity(message, cavity) if message.model.traits.gaussian else message
