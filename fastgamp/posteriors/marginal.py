"""Posteriors whose figures for single entries come from messages."""

import functools
from collections.abc import Callable

import numpy as np

from fastgamp.common import Pair, Rows
from fastgamp.common.floating import entry_points
from fastgamp.methods import Messages
from fastgamp.model.base import Message
from fastgamp.posteriors import marginals
from fastgamp.posteriors.base import Method, Posterior
from fastgamp.posteriors.job import Job
from fastgamp.posteriors.sampling.pieces import can_be_zero
from fastgamp.priors import Prior


def is_normal(columns: Message[Prior]) -> bool:
    """Return True if each entry's marginal is Gaussian, or if only its moments are known."""
    prior = columns.model
    is_complex = np.iscomplexobj(columns.denoiser_input)
    return prior.traits.gaussian or columns.mode == "map" or not prior.has_pieces(is_complex)


@entry_points
class MarginalPosterior(Posterior):
    """A posterior in which each entry's density is its prior times its cavity."""

    def __init__(self, method: Method, messages: Messages, job: Job) -> None:
        _, columns = messages
        mean, var = columns.outputs()[0]
        super().__init__(method, mean, var, job)
        self.messages = messages

    def inclusion_prob(self) -> np.ndarray:
        _, columns = self.messages
        return marginals.inclusion_prob(columns._replace(mode="mmse"))

    def _left_out(self) -> Pair:
        rows, _ = self.messages
        return rows.denoiser_input.copy(), rows.cavity.copy()

    def _interval(self, tail: float, nonzero: bool) -> Pair:
        _, columns = self.messages
        if is_normal(columns):
            return marginals.normal_interval(self.mean, self.var, tail)
        return marginals.interval(columns, tail, nonzero)

    def _sets(self, level: float, purity: float) -> list[np.ndarray]:
        """Return a set of one for each entry that reaches the level by itself."""
        _, columns = self.messages
        inclusion = np.where(can_be_zero(columns.model, len(self.mean)), self.inclusion_prob(), 0)
        ranked = np.argsort(-inclusion, kind="stable")
        return [np.array([entry]) for entry in ranked[inclusion[ranked] >= level]]


class SolverPosterior(MarginalPosterior):
    """The posterior of the solver's last messages, whose marginals have passed a check.

    Even on an i.i.d. matrix the entries are not independent, since the data fix ``A x``. So
    covariances, predictions and draws come from a joint posterior, which `make_joint` makes when
    one of those is first asked for.
    """

    def __init__(
        self, method: Method, messages: Messages, job: Job, make_joint: Callable[[], Posterior]
    ) -> None:
        super().__init__(method, messages, job)
        self._make_joint = make_joint

    @functools.cached_property
    def _joint(self) -> Posterior:
        return self._make_joint()

    def _covariance(self, indices: np.ndarray) -> np.ndarray:
        return self._joint.covariance(indices)

    def _variances(self, rows: Rows) -> np.ndarray:
        return self._joint.predict(rows)[1]

    def _sample(self, count: int) -> np.ndarray:
        return self._joint.sample(count)
