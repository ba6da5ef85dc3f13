"""Plain data as named arrays, and back. A member's name follows its owner's, after a dot."""

from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass
from typing import TypeVar, cast

import numpy as np

# Its values are numbers, text, arrays, named tuples, dataclasses and further records.
Record = Mapping[str, object]
Data = TypeVar("Data")


def flattened(record: Record, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Each array of `record`, with its name."""
    for name, value in record.items():
        if (members := _members(value)) is None:
            yield prefix + name, np.asarray(value)
        else:
            yield from flattened(members, f"{prefix}{name}.")


class Saved:
    """Reads what `flattened` gave, from the names that start with `prefix`."""

    def __init__(self, arrays: Mapping[str, np.ndarray], prefix: str = "") -> None:
        self._arrays, self._prefix = arrays, prefix

    def __contains__(self, name: str) -> bool:
        return any(f"{own}.".startswith(f"{self._prefix}{name}.") for own in self._arrays)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._arrays[self._prefix + name]

    def under(self, name: str) -> "Saved":
        """The members of `name`."""
        return Saved(self._arrays, f"{self._prefix}{name}.")

    def like(self, name: str, template: Data) -> Data:
        """The value of `name`, which must have the members, shapes and types of `template`."""
        if (members := _members(template)) is not None:
            found = {own: self.under(name).like(own, value) for own, value in members.items()}
            return type(template)(**found)
        array, expected = self[name], np.asarray(template)
        if array.shape != expected.shape or not np.can_cast(array, expected.dtype, "same_kind"):
            raise ValueError(f"the file is damaged: {self._prefix}{name} does not fit the problem")
        array = array.astype(expected.dtype, copy=False)
        return cast(Data, array if array.ndim else array.item())

    def fill(self, record: Record) -> None:
        """Read into the arrays and dataclasses of `record`, which kernels may hold by address."""
        for name, value in record.items():
            if isinstance(value, np.ndarray):
                value[...] = self.like(name, value)
            elif isinstance(value, Mapping):
                self.under(name).fill(value)
            else:
                vars(value).update(self.like(name, vars(value)))


def _members(value: object) -> Record | None:
    members = vars(value) if is_dataclass(value) else getattr(value, "_asdict", lambda: value)()
    return members if isinstance(members, Mapping) else None
