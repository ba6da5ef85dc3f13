"""Parameters of a batch of problems: arrays that broadcast against (problems, entries)."""

import numpy as np

from fastgamp.common import Numbers

Shape = tuple[int, int]  # the number of problems, and of the entries of each
Problems = int | np.ndarray | slice  # one problem, or the indices of some

EVERY = slice(None)


def broadcast(name: str, array: np.ndarray, shape: Shape) -> np.ndarray:
    """Return a view of `array` with this `shape`, or raise an error that says what would do."""
    count, size = shape
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, but A holds {count} problems, so it must have the"
            f" shape {shape}, or ({count}, 1) for one value in each problem, or ({size},) for the"
            " same values in all"
        ) from None


def part(name: str, array: np.ndarray, shape: Shape, problems: Problems) -> Numbers:
    """Return the values of some problems, one after another.

    For one problem, a value that all its entries share is a number.
    """
    values = broadcast(name, array, shape)[problems]
    if isinstance(problems, int) and array.shape[-1] < shape[1]:
        return values[0].item()
    return np.ascontiguousarray(values).ravel()


def count_of(problems: Problems, shape: Shape) -> int:
    """Return how many problems of a batch of this `shape` are chosen."""
    return np.arange(shape[0])[problems].size
