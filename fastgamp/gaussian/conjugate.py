"""Conjugate gradients. Unlike SciPy's they can go on later, and call no BLAS."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Map
from fastgamp.kernels.conjugate import advance
from fastgamp.kernels.task import Task
from fastgamp.linalg.krylov import dot

# Of conjugate gradients on one model; a line search follows.
MAX_PASSES = 1000
# A column's curvature over its ridge, above which scaling it pays on real matrices.
HEAVY = 10.0


class Solution(NamedTuple):
    x: np.ndarray
    residual: np.ndarray  # the `b` of a solve that goes on
    direction: np.ndarray  # and its first direction
    steps: int


def conjugate_gradients(
    normal: Map,
    ridge: np.ndarray,
    scales: np.ndarray,
    b: np.ndarray,
    goal: float,
    max_steps: int,
    direction: np.ndarray | None = None,
) -> Solution:
    """Solve ``normal(x) + ridge x = b``, until the residual r has ``sum(scales |r|^2) <= goal``."""
    x, residual, ahead, image = vectors = np.zeros((4, len(b)), b.dtype)
    residual[:], ahead[:] = b, scales * b
    size, steps = np.array([dot(b, ahead)]), 0
    if direction is not None and direction.any():
        ahead[:] = direction
    reals = vectors.view(float)
    each = (np.repeat(own, 2) if np.iscomplexobj(b) else own for own in (ridge, scales))
    task = Task(advance, reals, *map(np.ascontiguousarray, each), size)
    while size[0] > goal and steps < max_steps:
        image[:], steps = normal(ahead), steps + 1
        task(0, 0, reals.shape[1])
    return Solution(x, residual, ahead, steps)
