"""Parameters of several problems at once: arrays that broadcast to (entries, problems)."""

from collections.abc import Callable, Iterable

import numpy as np

from fastgamp.common import Numbers, checks
from fastgamp.common.checks import Parameter

Shape = tuple[int, int]


def by_column(check: Callable[[str, Parameter], Parameter], name: str, value: object) -> Parameter:
    """Apply a `check` of vectors to `value` or, if it has several rows and columns, to each."""
    try:
        array = checks.numeric_array(name, value)
    except (TypeError, ValueError):  # which the check may take, or else explain in its own terms
        return check(name, value)
    if array.ndim != 2 or min(array.shape) < 2:
        return check(name, value)
    columns = np.array([check(f"{name}[:, {c}]", column) for c, column in enumerate(array.T)])
    columns.flags.writeable = False
    return columns.T


def joint_shape(arrays: Iterable[np.ndarray], may_cross: bool) -> Shape | None:
    """That of the first array with several rows and columns, if there is one.

    If arrays `may_cross`, a single column and a row of another length make one too.
    """
    shapes = [array.shape if array.ndim == 2 else (1, array.size) for array in arrays]
    whole = [(height, width) for height, width in shapes if min(height, width) > 1]
    height, width = map(max, zip((1, 1), *shapes, strict=True))
    if may_cross and 1 != height != width != 1:
        whole.append((height, width))
    return whole[0] if whole else None


def aligned(name: str, array: np.ndarray, shape: Shape) -> np.ndarray:
    """`array` in a form that broadcasts to `shape`. A vector's length tells its axis."""
    entries, problems = shape
    if array.shape == (entries,) == (problems,):
        raise ValueError(
            f"{name} could hold a value for each entry or for each problem, since there are"
            f" {entries} of both; give it the shape {shape}"
        )
    if array.shape == (entries,):
        return array[:, None]
    if array.shape not in ((problems,), (1, problems), (entries, 1), shape):
        expected = f"{problems} problems with {entries} entries each"
        raise ValueError(f"{name} has shape {array.shape}, but there are {expected}")
    return array


def column(name: str, array: np.ndarray, problem: int, shape: Shape) -> Numbers:
    """One problem's part of `array`: a vector, or a number that its entries share."""
    table = np.atleast_2d(aligned(name, array, shape))
    own = table[:, problem % table.shape[1]]
    return own if len(own) == shape[0] else own.item()


def flat(name: str, array: np.ndarray, shape: Shape) -> np.ndarray:
    """`array` with a value for each entry and problem, row by row."""
    return np.broadcast_to(aligned(name, array, shape), shape).ravel()
