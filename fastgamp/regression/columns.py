"""Checks of the options that pick or label columns."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import checks


def group_codes(name: str, groups: ArrayLike, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted labels of the columns' `groups`, and each column's place among them."""
    checks.unmasked(name, groups)
    labels = np.asarray(groups)
    if labels.shape != (width,):
        raise ValueError(
            f"{name} must have a label for each of {width} columns; got {labels.shape}"
        )
    try:
        checks.require(name, labels, labels == labels, "without missing labels")
        return np.unique(labels, return_inverse=True)
    except TypeError as error:
        raise TypeError(f"{name} must hold labels that can be sorted: {error}") from None


def column_mask(
    name: str, columns: ArrayLike, width: int, names: Iterable[str] | None
) -> np.ndarray:
    """Return a mask of the `columns`, which are given as a mask, or by indices or `names`."""
    checks.unmasked(name, columns)
    given = np.atleast_1d(columns)
    if given.dtype == bool:
        checks.length(f"the mask {name}", given, width, f"there are {width} columns")
        return given.ravel()
    known_names = np.array([] if names is None else list(names), object)
    mask = np.zeros(width, bool)
    for column in np.array(columns, object).ravel():
        if isinstance(column, str):
            if column not in known_names:
                raise ValueError(f"{name} has {column!r}, which is not the name of a column")
            mask |= known_names == column
        elif checks.count(f"an index in {name}", column, least=-width) >= width:
            raise ValueError(f"{name} has the index {column}, but there are {width} columns")
        else:
            mask[column] = True
    return mask
