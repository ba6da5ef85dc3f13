"""Vectors as the kernels hold them: a real plane for each part, then one for the variance."""

from typing import Any

import numpy as np


def to_planes(mean: Any, variance: Any, parts: int, size: int) -> np.ndarray:
    """Stack `mean`, in `parts` planes, on `variance`. Either may be a scalar."""
    planes = np.empty((parts + 1, size))
    planes[0], planes[parts] = np.real(mean), variance
    if parts == 2:
        planes[1] = np.imag(mean)
    return planes


def from_planes(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `to_planes`. Real vectors are views."""
    return planes[0] + 1j * planes[1] if len(planes) == 3 else planes[0], planes[-1]
