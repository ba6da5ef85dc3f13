"""Finds a direction in which the objective falls for ever, so that there is no optimum."""

import numpy as np

from fastgamp.linalg.krylov import dot, squared_norm
from fastgamp.matrices import Products
from fastgamp.methods.convex.objective import Objective, Smoothing
from fastgamp.methods.convex.point import Point

# Shares of a move: one that a row may resist, and one that is endless.
AT_REST = 1e-8
FAR = 1e6


def falls_for_ever(objective: Objective, A: Products, point: Point, last_x: np.ndarray) -> bool:
    """Whether a smooth likelihood does so along x or its last move, where the prior is flat."""
    if objective.is_quadratic or objective.column_width is not None or not objective.has_flats:
        return False
    for direction in (point.x, point.x - last_x):
        end = np.where(direction.real > 0, objective.kinks.high, objective.kinks.low)
        free = np.where(objective.is_flat & np.isinf(end), direction, 0)
        if free.any() and _no_row_resists(objective, point, A.times(objective.whole(free, 0))):
            return True
    return False


def _no_row_resists(objective: Objective, point: Point, dz: np.ndarray) -> bool:
    """Whether every row that `dz` moves is downhill here, and never uphill however far it goes."""
    if (k := objective.stride) > 1:  # only the classes' lead over the true one counts
        true = np.arange(0, len(dz), k) + point.rows.slope.reshape(-1, k).argmin(axis=1)
        dz = dz - np.repeat(dz[true], k)
    length, size = np.sqrt(
        objective.total((squared_norm(dz), squared_norm(point.z) + squared_norm(point.rows.at)))
    )
    signs = np.sign(dz) * (np.abs(dz) > AT_REST * length)
    if objective.total(np.count_nonzero(point.rows.slope * signs > 0)):
        return False
    far = objective.rows(point.z + signs * FAR * (length + size), Smoothing()).slope
    resisting, fall = objective.total((np.sum(~(far * signs <= 0)), dot(point.rows.slope, signs)))
    return bool(fall < 0 and not resisting)
