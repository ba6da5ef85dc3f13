"""The vector work of one step of conjugate gradients."""

import numpy as np

from fastgamp.kernels.jit import summing
from fastgamp.kernels.task import span


@summing
def advance(
    chunk: int,
    start: int,
    stop: int,
    vectors: np.ndarray,
    ridge: np.ndarray,
    scales: np.ndarray,
    size: np.ndarray,
) -> None:
    """Step along the direction, whose image lacks the ridge's part, and turn it.

    `size` holds ``sum(scales residual^2)``. It becomes 0 if the direction has no curvature.
    """
    x, residual, direction, image = vectors[0], vectors[1], vectors[2], vectors[3]
    curvature = left = 0.0
    for j in span(start, stop):
        image[j] += ridge[j] * direction[j]
        curvature += direction[j] * image[j]
    length = size[0] / curvature if curvature > 0 else 0.0
    for j in span(start, stop):
        residual[j] -= length * image[j]
        left += scales[j] * residual[j] * residual[j]
    turn = left / size[0] if length else 0.0
    for j in span(start, stop):
        x[j] += length * direction[j]
        direction[j] = turn * direction[j] + scales[j] * residual[j]
    size[0] = left if length else 0.0
