"""The group lasso's penalty."""

import numpy as np

from fastgamp.common import Pair, Reals, checks
from fastgamp.model.base import Mode, Moments, Traits
from fastgamp.model.penalty import Penalty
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
        self, mode: Mode, field: np.ndarray, spread: Reals, precision: float = 0.0
    ) -> list[Pair]:
        rate = self.penalty(np.iscomplexobj(field)).l1
        return [self.grouping(len(field)).shrunk(field, spread, rate)]

    def known_moments(self) -> Moments:
        sizes: Reals = 1.0
        if self.groups is not None:
            groups = self.grouping(np.size(self.groups))
            sizes = np.diff(groups.starts)[groups.labels]
        with np.errstate(divide="ignore", over="ignore"):
            return 0.0, np.divide(sizes + 1, self.rate) / self.rate

    def start(self, power: float) -> Moments:
        return 0.0, np.where(self.rate > 0, self.known_moments()[1], power)[()]

    def penalty(self, is_complex: bool) -> Penalty:
        labels = -1 if self.groups is None else self.grouping(np.size(self.groups)).labels
        return Penalty(l1=self.rate / (1 + is_complex), groups=labels)
