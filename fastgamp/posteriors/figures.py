"""What a result reports of its uncertainty, once it has been decided where that comes from."""

import copy

import numpy as np

from fastgamp.common import Pair
from fastgamp.common.floating import entry_point
from fastgamp.likelihoods import Likelihood
from fastgamp.methods import Messages
from fastgamp.model.base import Message
from fastgamp.posteriors import marginals
from fastgamp.posteriors.sampling.sampled import SampledPosterior
from fastgamp.priors import Prior


class Figures:
    """The figures that follow from a message to each model's denoiser."""

    def __init__(self, messages: Messages) -> None:
        self._messages = messages

    @property
    def rows(self) -> Message[Likelihood]:
        return self._messages[0]

    @property
    def columns(self) -> Message[Prior]:
        return self._messages[1]

    def x_var(self) -> np.ndarray:
        return self.columns.outputs()[0][1].copy()

    def z_var(self) -> np.ndarray:
        return self.rows.outputs()[1][1].copy()

    def inclusion_prob(self) -> np.ndarray:
        return marginals.inclusion_prob(self.columns)

    def symbol_prob(self, extrinsic: bool) -> np.ndarray:
        return marginals.symbol_prob(self.columns, extrinsic)

    def interval(self, tail: float, nonzero: bool) -> Pair:
        """Return the bounds that leave the probability `tail` on either side."""
        return marginals.interval(self.columns, tail, nonzero)


class SampledFigures(Figures):
    """The figures of Markov chains, for an estimate x that need not be their mean."""

    def __init__(self, posterior: SampledPosterior, x: np.ndarray) -> None:
        self._posterior = posterior
        self._x_var = posterior.var + abs(posterior.mean - x) ** 2
        self._symbol_probs: dict[bool, np.ndarray] = {}

    @entry_point
    def __getstate__(self) -> dict[str, object]:
        """Leave out the matrix, once all that needs it has been computed."""
        self._posterior.messages()
        if marginals.has_alphabet(self.columns.model):
            for extrinsic in (False, True):
                self.symbol_prob(extrinsic)
        posterior = copy.copy(self._posterior)
        del vars(posterior)["_job"]
        return vars(self) | {"_posterior": posterior}

    @property
    def rows(self) -> Message[Likelihood]:
        return self._posterior.row_message

    @property
    def columns(self) -> Message[Prior]:
        return self._posterior.column_message

    def x_var(self) -> np.ndarray:
        return self._x_var.copy()

    def inclusion_prob(self) -> np.ndarray:
        return self._posterior.inclusion_prob()

    def symbol_prob(self, extrinsic: bool) -> np.ndarray:
        if extrinsic not in self._symbol_probs:
            self._symbol_probs[extrinsic] = self._posterior._symbol_prob(extrinsic)  # noqa: SLF001
        return self._symbol_probs[extrinsic].copy()

    def interval(self, tail: float, nonzero: bool) -> Pair:
        return self._posterior.interval(1 - 2 * tail, nonzero=nonzero)
