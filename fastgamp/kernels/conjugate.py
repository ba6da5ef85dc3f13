"""The vector work of one step of preconditioned conjugate gradients."""

import numpy as np

from fastgamp.kernels.jit import inline, summing
from fastgamp.kernels.task import span

# A step has three stages, and each needs a sum over all entries from the one before.
STAGES = 3
# These are the sums that a chunk keeps for each right-hand side.
CURVATURE, SIZE, LAST_SIZE = range(3)


@summing
def advance(
    chunk: int,
    first_stage: int,
    last_stage: int,
    bounds: np.ndarray,
    vectors: np.ndarray,
    images: np.ndarray,
    diagonals: tuple[np.ndarray, np.ndarray],
    is_running: np.ndarray,
    sums: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Step to the minimum along the direction, and make the next direction, all in place.

    The chunk has the entries from ``bounds[chunk]`` to the next bound. For each right-hand side
    that `is_running`, `vectors` has x, the residual and the direction, and `images` has the
    direction's image without the ridge. The `diagonals` are the ridge and the preconditioner.
    `sizes` holds ``sum(scales residual^2)``, which becomes 0 if the direction has no curvature.
    """
    ridge, scales = diagonals
    entries = span(bounds[chunk], bounds[chunk + 1])
    for stage in range(first_stage, last_stage):
        for k in range(len(images)):
            if not is_running[k]:
                continue
            x, residual, direction = vectors[0, k], vectors[1, k], vectors[2, k]
            image = images[k]
            if stage == 0:
                curvature = 0.0
                for j in entries:
                    curvature += direction[j] * (image[j] + ridge[j] * direction[j])
                sums[chunk, k, CURVATURE] = curvature
                sums[chunk, k, LAST_SIZE] = sizes[k]
                continue

            last_size = sums[chunk, k, LAST_SIZE]
            curvature = _total(sums, k, CURVATURE)
            alpha = last_size / curvature if curvature > 0 else 0.0
            if stage == 1:
                size = 0.0
                for j in entries:
                    residual[j] -= alpha * (image[j] + ridge[j] * direction[j])
                    size += scales[j] * residual[j] * residual[j]
                sums[chunk, k, SIZE] = size
                continue

            size = _total(sums, k, SIZE) if alpha else 0.0
            beta = size / last_size if alpha else 0.0
            for j in entries:
                x[j] += alpha * direction[j]
                direction[j] = beta * direction[j] + scales[j] * residual[j]
            if chunk == 0:
                sizes[k] = size


@inline
def _total(sums: np.ndarray, k: int, which: int) -> float:
    total = 0.0
    for chunk in range(len(sums)):
        total += sums[chunk, k, which]
    return total
