"""Nested dictionaries of plain data as named arrays, and back.

An array's name is the path of its keys, with dots between them. The keys are written out by whoever
owns the data, so no name in the code is part of a stored format.
"""

from collections.abc import Iterator, Mapping
from typing import TypeVar, cast

import numpy as np

# Its values are numbers, text, arrays and further records.
Record = Mapping[str, object]
Data = TypeVar("Data")


def flattened(record: Record, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Yield each value of a record as an array, with its name."""
    for name, value in record.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, np.asarray(value)


class Saved:
    """A reader of the arrays that `flattened` gave, whose names start with `prefix`."""

    def __init__(self, arrays: Mapping[str, np.ndarray], prefix: str = "") -> None:
        self._arrays = arrays
        self._prefix = prefix

    def __contains__(self, name: str) -> bool:
        """Return True if there is an array or a record of this name."""
        return any(f"{stored}.".startswith(f"{self._prefix}{name}.") for stored in self._arrays)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._arrays[self._prefix + name]

    def under(self, name: str) -> "Saved":
        """Return a reader of the record of this name."""
        return Saved(self._arrays, f"{self._prefix}{name}.")

    def like(self, name: str, template: Data) -> Data:
        """Return a number or an array, which must have the shape and the kind of `template`."""
        array = self[name]
        expected = np.asarray(template)
        if array.shape != expected.shape or not np.can_cast(array, expected.dtype, "same_kind"):
            raise ValueError(f"the file is damaged: {self._prefix}{name} does not fit the problem")
        array = array.astype(expected.dtype, copy=False)
        return cast(Data, array if array.ndim else array.item())

    def fill(self, record: Record) -> None:
        """Read into the arrays of a record, in place, since kernels may hold them by address."""
        for name, value in record.items():
            if isinstance(value, Mapping):
                self.under(name).fill(value)
            else:
                cast(np.ndarray, value)[...] = self.like(name, value)
