"""Posteriors whose figures for single entries come from messages."""

import functools
from collections.abc import Callable

import numpy as np

from fastgamp.common import Pair, Rows
from fastgamp.methods import Messages
from fastgamp.model.base import Message
from fastgamp.posteriors.base import Method, Posterior
from fastgamp.posteriors.job import Job
from fastgamp.posteriors.sampling.table import can_be_zero
from fastgamp.priors import Prior
from fastgamp.solver import marginals


def is_normal(columns: Message[Prior]) -> bool:
    """Whether each entry's distribution is Gaussian, or has to be taken so."""
    prior, is_complex = columns.model, np.iscomplexobj(columns.denoiser_input)
    return prior.traits.gaussian or columns.mode == "map" or not prior.has_pieces(is_complex)


class Marginal(Posterior):
    """Each entry has the density of its prior times its cavity."""

    def __init__(self, method: Method, messages: Messages, job: Job) -> None:
        super().__init__(method, *messages[1].outputs()[0], job)
        self._messages = messages

    def inclusion_prob(self) -> np.ndarray:
        columns = self._messages[1]
        return marginals.inclusion_prob(columns._replace(mode="mmse"))

    def _left_out(self) -> Pair:
        rows = self._messages[0]
        return rows.denoiser_input.copy(), rows.cavity.copy()

    def _interval(self, tail: float) -> Pair:
        columns = self._messages[1]
        if is_normal(columns):
            return marginals.normal_interval(self.mean, self.var, tail)
        low, high = (marginals.quantiles(columns, end, False) for end in (tail, 1 - tail))
        return low, high

    def _sets(self, level: float, purity: float) -> list[np.ndarray]:
        included = self.inclusion_prob() * can_be_zero(self._messages[1].model, len(self.mean))
        ranked = np.argsort(-included, kind="stable")
        return list(ranked[included[ranked] >= level, None])


class Solvers(Marginal):
    """The solver's own messages, which have passed a check.

    Even on an i.i.d. matrix the entries are not independent: the data fix ``A x``. So what joins
    them is left to the `thorough` posterior, which is made when that is first asked for.
    """

    def __init__(
        self, method: Method, messages: Messages, job: Job, thorough: Callable[[], Posterior]
    ) -> None:
        super().__init__(method, messages, job)
        self._make = thorough

    @functools.cached_property
    def _thorough(self) -> Posterior:
        return self._make()

    def _covariance(self, indices: np.ndarray) -> np.ndarray:
        return self._thorough.covariance(indices)

    def _variances(self, rows: Rows) -> np.ndarray:
        return self._thorough.predict(rows)[1]

    def _sample(self, count: int) -> np.ndarray:
        return self._thorough.sample(count)
