"""Parameters of several problems at once: arrays that broadcast to (entries, problems)."""

from collections.abc import Callable, Iterable

import numpy as np

from fastgamp.common import Numbers, checks
from fastgamp.common.checks import Parameter

Shape = tuple[int, int]  # the number of entries, and of problems


def by_column(check: Callable[[str, Parameter], Parameter], name: str, value: object) -> Parameter:
    """Apply a `check` of vectors to `value` or, if that is a matrix, to each of its columns."""
    try:
        array = checks.numeric_array(name, value)
    except (TypeError, ValueError):  # the check may accept it, or else explain in its own terms
        return check(name, value)
    if array.ndim > 2:
        raise ValueError(
            f"{name} must be a vector, or 2-d for several problems; got shape {array.shape}"
        )
    if array.ndim != 2 or min(array.shape) < 2:
        return check(name, value)
    columns = [check(f"{name}[:, {c}]", column) for c, column in enumerate(array.T)]
    checked = np.ascontiguousarray(np.transpose(columns))
    checked.flags.writeable = False
    return checked


def joint_shape(arrays: Iterable[np.ndarray], may_cross: bool) -> Shape | None:
    """Return the shape of the first array with several rows and columns, or None if there is none.

    If the arrays `may_cross`, a single column and a row of another length also give a shape.
    """
    n_entries = n_problems = 1
    for array in arrays:
        height, width = array.shape if array.ndim == 2 else (1, array.size)
        if height > 1 and width > 1:
            return height, width
        n_entries = max(n_entries, height)
        n_problems = max(n_problems, width)
    if may_cross and n_entries > 1 and n_problems > 1 and n_entries != n_problems:
        return n_entries, n_problems
    return None


def aligned(name: str, array: np.ndarray, shape: Shape) -> np.ndarray:
    """Return `array` in a form that broadcasts to `shape`. A vector's length tells its axis."""
    n_entries, n_problems = shape
    if array.shape == (n_entries,):
        if n_entries == n_problems:
            raise ValueError(
                f"{name} could hold a value for each entry or for each problem, since there are"
                f" {n_entries} of both; give it the shape {shape}"
            )
        return array[:, None]
    if array.shape not in ((n_problems,), (1, n_problems), (n_entries, 1), shape):
        raise ValueError(f"{name} has shape {array.shape}, but must broadcast to {shape}")
    return array


def column(name: str, array: np.ndarray, problem: int, shape: Shape) -> Numbers:
    """Return one problem's part of `array`: a vector, or a number that its entries share."""
    table = np.atleast_2d(aligned(name, array, shape))
    values = table[:, problem if table.shape[1] > 1 else 0]
    return values if len(values) == shape[0] else values.item()


def flat(name: str, array: np.ndarray, shape: Shape) -> np.ndarray:
    """Return `array` as a vector with a value for each entry and problem, row by row."""
    return np.broadcast_to(aligned(name, array, shape), shape).ravel()
