"""Vectors as the kernels hold them: a real plane for each part, then one for the variance."""

from typing import Any

import numpy as np


def fill_planes(planes: np.ndarray, mean: Any, variance: Any) -> np.ndarray:
    """Store `mean` and `variance`, either of which may be a scalar, and return `planes`."""
    planes[0], planes[-1] = np.real(mean), variance
    if len(planes) == 3:
        planes[1] = np.imag(mean)
    return planes


def from_planes(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `fill_planes`. Real vectors are views."""
    return planes[0] + 1j * planes[1] if len(planes) == 3 else planes[0], planes[-1]
