"""The form that the negative logarithm of every convex prior in the catalogue has."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Numbers, Reals


class Penalty(NamedTuple):
    """``l1 |x| + l2 |x - centre|^2 / 2`` on ``low <= x <= high``. An infinite `l2` fixes x.

    In a complex problem it is half the negative logarithm, as circular Gaussians have no half.
    """

    l1: Reals = 0.0
    l2: Reals = 0.0
    centre: Numbers = 0.0
    low: Reals = -np.inf
    high: Reals = np.inf
    groups: int | np.ndarray = -1  # entries with one label of 0 or more share l1 and the norm |x|
