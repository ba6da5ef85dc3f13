"""The vector work of one step of preconditioned conjugate gradients."""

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
    """Step to the minimum along the direction, and make the next direction, all in place.

    The rows of `vectors` are x, the residual, the direction, and its image without the ridge.
    `size` holds ``sum(scales residual^2)``. It becomes 0 if the direction has no curvature.
    """
    x, residual, direction, image = vectors[0], vectors[1], vectors[2], vectors[3]
    curvature = 0.0
    for j in span(start, stop):
        image[j] += ridge[j] * direction[j]
        curvature += direction[j] * image[j]
    alpha = size[0] / curvature if curvature > 0 else 0.0

    new_size = 0.0
    for j in span(start, stop):
        residual[j] -= alpha * image[j]
        new_size += scales[j] * residual[j] * residual[j]
    beta = new_size / size[0] if alpha else 0.0

    for j in span(start, stop):
        x[j] += alpha * direction[j]
        direction[j] = beta * direction[j] + scales[j] * residual[j]
    size[0] = new_size if alpha else 0.0
