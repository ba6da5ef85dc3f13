"""Finds a direction in which the objective falls for ever, so that there is no optimum."""

import numpy as np

from fastgamp.linalg.vectors import dot, squared_norm
from fastgamp.matrices import Products
from fastgamp.methods.convex.objective import NO_SMOOTHING, Objective
from fastgamp.methods.convex.point import Point

# A row that moves by less than this share of the whole move is at rest, and may resist.
AT_REST = 1e-8
# A move of this many times the size of z stands for an endless one.
FAR = 1e6


def falls_for_ever(
    objective: Objective, products: Products, point: Point, last_x: np.ndarray
) -> bool:
    """Return True if a smooth likelihood falls for ever along x, or along its last move.

    Only the entries that the prior neither penalises nor bounds take part.
    """
    if objective.is_quadratic or objective.column_width is not None or not objective.has_flats:
        return False
    for direction in (point.x, point.x - last_x):
        bounds = np.where(direction.real > 0, objective.penalty.high, objective.penalty.low)
        dx = np.where(objective.is_flat & np.isinf(bounds), direction, 0)
        if dx.any() and _no_row_resists(objective, point, products.times(objective.embed(dx))):
            return True
    return False


def _no_row_resists(objective: Objective, point: Point, dz: np.ndarray) -> bool:
    """Return True if every row that `dz` moves is downhill here, and is not uphill far away."""
    slope = point.rows.slope
    k = objective.classes
    if k > 1:  # only the other classes' lead over the true one counts
        true_classes = np.arange(0, len(dz), k) + slope.reshape(-1, k).argmin(axis=1)
        dz = dz - np.repeat(dz[true_classes], k)
    local_squares = squared_norm(dz), squared_norm(point.z) + squared_norm(point.rows.prox)
    dz_norm, z_norm = np.sqrt(objective.total(local_squares))
    signs = np.where(np.abs(dz) > AT_REST * dz_norm, np.sign(dz), 0)
    if objective.total(np.count_nonzero(slope * signs > 0)):
        return False

    far_z = point.z + signs * FAR * (dz_norm + z_norm)
    far_slope = objective.row_derivatives(far_z, NO_SMOOTHING).slope
    resists = ~(far_slope * signs <= 0)  # as a row does whose slope has overflowed
    resisting_count, total_slope = objective.total((np.sum(resists), dot(slope, signs)))
    return bool(total_slope < 0 and not resisting_count)
