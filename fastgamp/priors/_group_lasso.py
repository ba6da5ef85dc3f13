"""The group lasso's penalty."""

import numpy as np

from fastgamp.common import EPS, Pair, Reals, checks
from fastgamp.model.base import Mode, Moments, Traits
from fastgamp.model.penalty import Penalty
from fastgamp.priors._base import penalty_weight, select
from fastgamp.priors._grouped import Grouped


class GroupLasso(Grouped, kw_only=True):
    """``p(x) ~ exp(-rate sum_g |x_g|)``, with the Euclidean norm of each group. MAP mode only.

    Parameters
    ----------
    groups : array_like, optional
        A label for each entry of x, in any order. If y has several columns, a group takes in all
        the columns of its rows, and by default each row of x is a group.
    rate : float or array_like
        At least 0; 0 leaves a group free. An array has a value for each entry, or for each group
        in the order of the sorted labels.
    """

    rate: checks.NonNegative

    denoisers = {"map": None}
    traits = Traits(convex=True, allows_complex=True, separable=False, by_column=False)

    def evaluate(
        self, mode: Mode, h: np.ndarray, r_precision: Reals, eps: float = EPS
    ) -> list[Pair]:
        rate = penalty_weight(self.rate, np.iscomplexobj(h))
        return [self.grouping(len(h)).prox(h, r_precision, rate)]

    def known_moments(self) -> Moments:
        group_sizes: Reals = 1.0
        if self.groups is not None:
            groups = self.grouping(np.size(self.groups))
            group_sizes = np.diff(groups.starts)[groups.labels]
        with np.errstate(divide="ignore", over="ignore"):
            return 0.0, np.divide(group_sizes + 1, self.rate) / self.rate

    def start(self, power: float) -> Moments:
        mean, var = self.known_moments()
        return mean, select(self.rate > 0, var, power)

    def penalty(self, is_complex: bool) -> Penalty:
        labels = -1 if self.groups is None else self.grouping(np.size(self.groups)).labels
        return Penalty(l1=penalty_weight(self.rate, is_complex), groups=labels)
