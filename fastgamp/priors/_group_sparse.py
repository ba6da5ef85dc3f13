"""The spike-and-slab prior on whole groups."""

import math

import numpy as np

from fastgamp.common import Pair, Reals, checks
from fastgamp.kernels.entrywise import entries
from fastgamp.kernels.jit import jit
from fastgamp.kernels.special import squared_modulus
from fastgamp.kernels.task import Task, span
from fastgamp.model.base import LEARN, Mode, Moments, Traits, Values
from fastgamp.model.pieces import Normal, Piece, log
from fastgamp.priors._gaussian import weighed
from fastgamp.priors._grouped import Grouped


@jit
def _group_sparse(
    chunk: int,
    start: int,
    stop: int,
    members: np.ndarray,
    starts: np.ndarray,
    h: np.ndarray,
    spread: tuple[Reals, Reals, Reals],
    x: np.ndarray,
    x_var: np.ndarray,
    log_odds: np.ndarray,
) -> None:
    """`spread` has the precision, the prior's log odds and its variance."""
    for group in span(start, stop):
        own = members[starts[group] : starts[group + np.uint64(1)]]
        odds, volumes = entries(spread, own[0])[1], 1.0
        for j in own:
            precision, _, var = entries(spread, j)
            x[j], x_var[j], energy, volume = weighed(h[j], precision, 0.0, var)
            odds, volumes = odds + energy, volumes * volume
            if volumes > 1e100:  # most groups need only one logarithm
                odds, volumes = odds - math.log(volumes), 1.0
        log_odds[group] = odds = odds - math.log(volumes)
        active, inactive = 1 / (1 + math.exp(-odds)), 1 / (1 + math.exp(odds))
        for j in own:
            x[j], x_var[j] = active * x[j], active * (x_var[j] + inactive * squared_modulus(x[j]))


class GroupSparse(Grouped, kw_only=True):
    """``x_g ~ (1 - rate) delta(x_g) + rate N(0, var I)`` for each group g. MMSE mode only.

    Parameters
    ----------
    groups : array_like, optional
        A label for each entry of x, in any order. If y has several columns, a group takes in all
        the columns of its rows, and by default each row of x is a group.
    rate : float or array_like
        The probability that a group is not zero. Learned if left out.
    var : float or array_like
        The variance of an entry of such a group. Learned if left out. Either array has a value for
        each entry, or for each group in the order of the sorted labels.
    """

    rate: checks.Probability = LEARN
    var: checks.NonNegative = LEARN

    denoisers = {"mmse": None}
    learnable = {"rate": "probability", "var": "scale"}
    units = {"var": 2}
    traits = Traits(allows_complex=True, separable=False, by_column=False)

    def evaluate(
        self, mode: Mode, field: np.ndarray, spread: Reals, precision: float = 0.0
    ) -> list[Pair]:
        return [self._denoised(field, spread)[0]]

    def known_moments(self) -> Moments:
        return 0.0, self.rate * self.var

    def pieces(self) -> list[Piece]:
        return [Normal(log(1 - self.rate), 0.0, 0.0), Normal(log(self.rate), 0.0, self.var)]

    def posterior(self, h: np.ndarray, precision: np.ndarray) -> list[Piece]:
        odds = self._denoised(h, precision)[1][self.grouping(len(h)).labels]
        slab = Normal(0.0, 0.0, self.var).given(h, precision)
        spike = Normal(-np.logaddexp(0, odds), 0 * h, 0.0)
        return [spike, slab._replace(log_mass=-np.logaddexp(0, -odds))]

    def guess(self, power: float, rate: float) -> Values:
        return {"rate": rate, "var": power / rate}

    def scores(self, h: np.ndarray, precision: np.ndarray) -> Values:
        groups, is_seen = self.grouping(len(h)), precision > 0
        active = (1 + np.tanh(self._denoised(h, precision)[1] / 2))[groups.labels] / 2
        var = groups.pooled(Normal(0.0, 0.0, self.var).scores(h, precision)[1])
        share = is_seen / np.maximum(groups.pooled(is_seen), 1)  # a group counts once
        return {"rate": share * (active - self.rate), "var": share * active * var}

    def _denoised(self, h: np.ndarray, precision: Reals) -> tuple[Pair, np.ndarray]:
        """x and its variance, and each group's posterior log odds."""
        groups, each = self.grouping(len(h)), np.zeros(len(h))
        x, x_var, log_odds = np.empty_like(h), np.empty(len(h)), np.empty(groups.number)
        spread = precision + each, (log(self.rate) - log(1 - self.rate))[()], self.var
        given = groups.members, groups.starts, np.ascontiguousarray(h), spread
        Task(_group_sparse, *given, x, x_var, log_odds)(0, 0, groups.number)
        return (x, x_var), log_odds
