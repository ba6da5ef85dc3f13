"""The posterior of a Gaussian problem, which may stand in for another as in EP."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from fastgamp.common import Rows
from fastgamp.gaussian import cost
from fastgamp.matrices import as_dense
from fastgamp.methods import Messages, sites
from fastgamp.methods.ep.direct import Direct, direct_work
from fastgamp.methods.sites import SITE_MARGIN
from fastgamp.model.base import Message
from fastgamp.posteriors.base import Method
from fastgamp.posteriors.job import Job
from fastgamp.posteriors.marginal import Marginal, is_normal
from fastgamp.posteriors.probed import Probed
from fastgamp.solver import marginals
from fastgamp.solver.result import warn_of_accuracy

# Of matching sites; the second is in standard deviations.
MAX_ROUNDS = 10
ROUND_TOL = 0.03

BLOCK_ENTRIES = 1 << 22  # of the vectors that are solved for at a time


def approximated(job: Job, messages: Messages) -> "Gaussian":
    """Go on from `messages` until the models' denoisers agree with the Gaussian problem."""
    is_gaussian = all(message.model.traits.gaussian for message in messages)
    # Unguarded steps would lead any other prior away from the solver's answer.
    takes_one = is_gaussian or not messages[1].model.traits.convex
    miss, theta = math.inf, 1.0
    for _ in range(MAX_ROUNDS):
        system = _system(job, messages)
        found, now = _propagated(system, messages)
        if takes_one or now <= ROUND_TOL:
            break
        theta, miss = theta if now < miss else theta / 2, now
        messages = _between(messages[0], found[0], theta), _between(messages[1], found[1], theta)
    else:
        warn_of_accuracy(
            f"The Gaussian approximation has not settled: it misses the models by {miss:.2g}"
            " standard deviations. Start from a result that has converged."
        )
    _check(system)
    method: Method = "exact" if is_gaussian or messages[0].mode == "map" else "ep"
    method = "probed" if isinstance(system, Probed) else method
    return Gaussian(method, found, job, messages, system)


def _system(job: Job, messages: Messages) -> Direct | Probed:
    is_small = min(job.A.shape) <= cost.MAX_SHORTER_SIDE and job.has_entries
    if is_small and direct_work(job.A) <= cost.DIRECT_WORK:
        return Direct(job.entries, messages)
    return Probed(job, messages)


def _check(system: Direct | Probed) -> None:
    if not system.is_sound:
        warn_of_accuracy(
            "The data and the prior leave some combination of x all but free, so its variance is"
            " infinite or beyond the precision of A, and the figures that it touches are too small."
            " Drop redundant columns, centre the others, or use a proper prior and some noise."
        )


def _propagated(system: Direct | Probed, messages: Messages) -> tuple[Messages, float]:
    """The next messages, and the root mean square of their denoisers' misses, in deviations."""
    (R, C), (p_var, precision), products = system.own, system.cavities, system.products
    rows, columns = _tamed(messages[0], p_var), _tamed(messages[1], precision)
    s, x = (message.outputs()[0][0][None] for message in (rows, columns))
    on_rows = rows.cavity * s - rows.denoiser_input + products.times(x)
    on_columns = columns.cavity * x - columns.denoiser_input - products.adjoint_times(s)
    for _ in range(2):  # the second solve mends the first, whose error grows with its move
        of_s, of_x = system.solve(on_rows, on_columns)
        on_rows = on_rows - R * of_s + products.times(of_x)
        on_columns = on_columns - C * of_x - products.adjoint_times(of_s)
        s, x = s + of_s, x + of_x
    if not columns.model.traits.own_variances:
        precision = np.full(len(C), max(1 / np.mean(1 / (precision + C)) - C.mean(), 0))
    p, h = p_var * s + products.times(x), precision * x - products.adjoint_times(s)
    rows = rows._replace(denoiser_input=p[0], cavity=p_var)
    columns = columns._replace(denoiser_input=h[0], cavity=precision)
    miss = max(_miss(rows, s[0], R), _miss(columns, x[0], C))
    return (rows, columns), miss


def _tamed(message: Message, cavity: np.ndarray) -> Message:
    """On exact data the solver's spreads may be so large that its fields hold nothing else."""
    return sites.with_spread(message, cavity) if message.model.traits.gaussian else message


def _miss(message: Message, mean: np.ndarray, own: np.ndarray) -> float:
    """Each line counts as far as it is tied to the others."""
    (found, slope), total = message.outputs()[0], message.cavity + own
    ratio, weights = np.clip(slope * total, 0, 1 / SITE_MARGIN), message.cavity / total
    squares = abs(found - mean) ** 2 * message.cavity + weights * ((ratio - 1) / (ratio + 1)) ** 2
    return math.sqrt(squares.sum() / (weights.sum() or 1.0))


def _between(old: Message, new: Message, theta: float) -> Message:
    field, spread = old.denoiser_input, old.cavity
    return old._replace(
        denoiser_input=field + theta * (new.denoiser_input - field),
        cavity=spread + theta * (new.cavity - spread),
    )


class Gaussian(Marginal):
    """Its covariance is that of the `system` which the messages `posed` give."""

    def __init__(
        self, method: Method, messages: Messages, job: Job, posed: Messages, system: Direct | Probed
    ) -> None:
        super().__init__(method, messages, job)
        self._posed, self._system = posed, system

    @functools.cached_property
    def _system(self) -> Direct | Probed:
        return _system(self._job, self._posed)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_system"}

    def _covariance(self, indices: np.ndarray) -> np.ndarray:
        found = []
        for block in self._blocks("covariances", len(indices)):
            units = np.arange(len(self.mean)) == indices[block, None]
            found.append(self._system.covariance_times(units.astype(self.mean.dtype))[:, indices])
        transposed = np.concatenate(found)
        return (transposed.T + transposed.conj()) / 2

    def _variances(self, rows: Rows) -> np.ndarray:
        system, count = self._system, rows.shape[0]
        if isinstance(system, Probed) and count > system.count:
            total = np.zeros(count)
            for x in system.errors():
                total += np.sum(abs(rows @ x.T) ** 2, axis=1)
            return total / system.count
        found = []
        for block in self._blocks("predictions", count):
            own = as_dense(rows[block]).astype(self.mean.dtype)
            found.append(np.einsum("ij,ij->i", own, system.covariance_times(own.conj())).real)
        return np.maximum(np.concatenate(found), 0)

    def _sample(self, count: int) -> np.ndarray:
        from scipy.special import ndtr

        system, job = self._system, self._job
        errors = np.empty((count, len(self.mean)), self.mean.dtype)
        for block in self._blocks("draws", count):
            size = block.stop - block.start
            fields = (np.sqrt(own) * job.normal(self._rng, size, len(own)) for own in system.own)
            errors[block] = system.solve(*fields)[1]
        columns = self._messages[1]
        if is_normal(columns) or job.layout.is_complex:
            return self.mean + errors * (self.var > 0)
        # Each entry takes the same quantile of its own distribution, so that bounds are kept.
        levels = ndtr(errors * np.sqrt(system.own[1] + system.cavities[1]))
        return marginals.quantiles(columns, levels, nonzero=False)

    def _blocks(self, title: str, count: int) -> Iterator[slice]:
        system = self._system
        size = system.products.width if isinstance(system, Probed) else 0
        size = size or 1 + BLOCK_ENTRIES // max(self._job.A.shape)
        with self._job.showing(title, count) as show:
            for first in range(0, count, size):
                yield slice(first, last := min(first + size, count))
                show(last - first)
        _check(system)
