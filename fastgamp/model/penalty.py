"""The form that the negative logarithm of every convex prior in the catalogue has."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Numbers, Reals


class Penalty(NamedTuple):
    """The function ``l1 |x| + l2 |x - centre|^2 / 2`` on ``low <= x <= high``.

    An infinite `l2` fixes x at the centre. Entries whose label in `groups` is the same, and at
    least 0, share one term ``l1 |x|``, in which ``|x|`` is their Euclidean norm.

    In a complex problem the penalty is half the prior's negative logarithm, because the exponent
    of a circular Gaussian has no half.
    """

    l1: Reals = 0.0
    l2: Reals = 0.0
    centre: Numbers = 0.0
    low: Reals = -np.inf
    high: Reals = np.inf
    groups: int | np.ndarray = -1
