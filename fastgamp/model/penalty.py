"""The form that the negative logarithm of every convex prior in the catalogue has."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Numbers, Reals


class Penalty(NamedTuple):
    """``l1 |x| + l2 |x - centre|^2 / 2`` on ``low <= x <= high``. An infinite `l2` fixes x."""

    l1: Reals = 0.0
    l2: Reals = 0.0
    centre: Numbers = 0.0
    low: Reals = -np.inf
    high: Reals = np.inf
