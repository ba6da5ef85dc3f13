"""The spike-and-slab prior on whole groups."""

import math

import numpy as np

from fastgamp.common import EPS, Pair, Reals, checks
from fastgamp.kernels.entrywise import entries
from fastgamp.kernels.jit import jit
from fastgamp.kernels.special import squared_modulus
from fastgamp.kernels.task import Task, span
from fastgamp.model.base import LEARN, Mode, Moments, Traits, Values
from fastgamp.model.pieces import Normal, Piece, log
from fastgamp.priors._gaussian import gaussian_with_evidence
from fastgamp.priors._grouped import Grouped


@jit
def _group_sparse(
    chunk: int,
    start: int,
    stop: int,
    members: np.ndarray,
    starts: np.ndarray,
    h: np.ndarray,
    r_precision: np.ndarray,
    parameters: tuple[Reals, Reals],
    x: np.ndarray,
    x_var: np.ndarray,
    all_log_odds: np.ndarray,
) -> None:
    """Denoise a range of groups. The `parameters` are the prior's log odds and its variance."""
    for group in span(start, stop):
        indices = members[starts[group] : starts[group + np.uint64(1)]]
        log_odds = entries(parameters, indices[0])[0]
        product = 1.0  # of the divisors, so that most groups need only one logarithm
        for j in indices:
            var = entries(parameters, j)[1]
            x[j], x_var[j], exponent, divisor = gaussian_with_evidence(
                h[j], r_precision[j], 0.0, var
            )
            log_odds += exponent
            product *= divisor
            if product > 1e100:
                log_odds -= math.log(product)
                product = 1.0
        log_odds -= math.log(product)
        all_log_odds[group] = log_odds
        active = 1 / (1 + math.exp(-log_odds))
        inactive = 1 / (1 + math.exp(log_odds))
        for j in indices:
            x_var[j] = active * (x_var[j] + inactive * squared_modulus(x[j]))
            x[j] *= active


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
        self, mode: Mode, h: np.ndarray, r_precision: Reals, eps: float = EPS
    ) -> list[Pair]:
        x, x_var, _ = self._denoise_groups(h, r_precision)
        return [(x, x_var)]

    def known_moments(self) -> Moments:
        return 0.0, self.rate * self.var

    def pieces(self) -> list[Piece]:
        return [Normal(log(1 - self.rate), 0.0, 0.0), Normal(log(self.rate), 0.0, self.var)]

    def posterior(self, h: np.ndarray, r_precision: np.ndarray) -> list[Piece]:
        log_odds = self._log_odds(h, r_precision)
        slab = Normal(0.0, 0.0, self.var).given(h, r_precision)
        spike = Normal(-np.logaddexp(0, log_odds), 0 * h, 0.0)
        return [spike, slab._replace(log_mass=-np.logaddexp(0, -log_odds))]

    def guess(self, power: float, rate: float) -> Values:
        return {"rate": rate, "var": power / rate}

    def scores(self, h: np.ndarray, r_precision: np.ndarray) -> Values:
        groups = self.grouping(len(h))
        active = (1 + np.tanh(self._log_odds(h, r_precision) / 2)) / 2
        by_var = groups.pooled(Normal(0.0, 0.0, self.var).scores(h, r_precision)[1])
        # A group counts once, so its score is shared among the members that were measured.
        is_measured = r_precision > 0
        share = is_measured / np.maximum(groups.pooled(is_measured), 1)
        return {"rate": share * (active - self.rate), "var": share * active * by_var}

    def _log_odds(self, h: np.ndarray, r_precision: Reals) -> np.ndarray:
        """Return, for each entry, the posterior log odds that its group is not zero."""
        _, _, log_odds = self._denoise_groups(h, r_precision)
        return log_odds[self.grouping(len(h)).labels]

    def _denoise_groups(
        self, h: np.ndarray, r_precision: Reals
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return x, x_var, and each group's posterior log odds."""
        groups = self.grouping(len(h))
        prior_log_odds = log(self.rate) - log(1 - self.rate)
        x = np.empty_like(h)
        x_var = np.empty(len(h))
        log_odds = np.empty(groups.number)
        task = Task(
            _group_sparse,
            groups.members,
            groups.starts,
            np.ascontiguousarray(h),
            np.full(len(h), r_precision, float),
            (prior_log_odds, self.var),
            x,
            x_var,
            log_odds,
        )
        task(0, 0, groups.number)
        return x, x_var, log_odds
