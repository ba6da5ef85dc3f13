"""Columns of one length, with their names and those of their rows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastgamp.files.messages import Refusal, listed, quoted
from fastgamp.files.tables import cells
from fastgamp.files.tables.column import Column, Origin

_SPELLINGS: tuple[Callable[[str], str], ...] = (
    str,
    lambda name: cells.normal(name).casefold().lstrip("#"),
)


@dataclass(frozen=True)
class Table:
    """What any format of tables is read as.

    Attributes
    ----------
    names : list of str or None
        The header, if there is one.
    is_remark : bool
        Whether that stood in a comment, and so may be none.
    doubt : str
        What was made of the first row, for errors that this may explain.
    """

    columns: list[Column]
    origin: Origin
    names: list[str] | None = None
    row_names: Column | None = None
    is_remark: bool = False
    doubt: str = ""

    @classmethod
    def of(cls, columns: list[Column], origin: Origin, has_header: bool) -> "Table":
        """A first column without a name holds the names of the rows, as in pandas and R."""
        if not (columns and len(columns[0])):
            raise ValueError("it has a header but no rows")
        row_names = None
        if has_header and len(columns) > 1 and not columns[0].name:
            origin.notes.add("its first column has no name, and is taken as the rows' names")
            row_names, *columns = columns
        names = [str(column.name) for column in columns] if has_header else None
        numbered = [own if own.name else replace(own, name=k) for k, own in enumerate(columns, 1)]
        return cls(numbered, origin, names, row_names)

    def __len__(self) -> int:
        return len(self.columns[0])

    @property
    def key(self) -> Column | None:
        """What tells the rows apart, if anything does."""
        first = self.columns[0]
        return self.row_names or (first if len(self.columns) > 1 and first.is_identifier else None)

    @property
    def is_vector(self) -> bool:
        """Whether it has one column, besides any ids."""
        return len(self.columns) == 1 + (self.key is self.columns[0])

    def has(self, name: str) -> bool:
        return any(spelling(name) in places for spelling, places in self._places)

    def index(self, name: str) -> int:
        """The column of this name or, failing that, of this number from 1."""
        for spelling, places in self._places:
            if len(found := places.get(spelling(name), ())) > 1:
                raise Refusal(f"{self.origin.path}: it has {len(found)} columns named {name!r}")
            if found:
                return found[0]
        if not (name.isdecimal() and 1 <= int(name) <= len(self.columns)):
            raise self.lack_of(name)
        return int(name) - 1

    def lack_of(self, name: str) -> Refusal:
        shown = listed([quoted(own) for own in self.names or ()]) or f"1 to {len(self.columns)}"
        cause = f"it has no column {name!r}; its columns are {shown}"
        return Refusal(f"{self.origin.path}: {cause}{self.doubt and '; '}{self.doubt}")

    def others(self, names: Iterable[str | None]) -> list[int]:
        """The places of all columns but these."""
        skipped = {self.index(name) for name in names if name is not None}
        if len(skipped) == len(self.columns):
            raise Refusal(f"{self.origin.path}: it has no column besides {self.columns[0].title}")
        return [k for k in range(len(self.columns)) if k not in skipped]

    def numbers(self, places: Sequence[int]) -> np.ndarray:
        """Some columns as a matrix, if none has a gap."""
        return np.array([self.columns[k].numbers() for k in places]).T.copy()

    @cached_property
    def _places(self) -> list[tuple[Callable[[str], str], dict[str, list[int]]]]:
        found = [(spelling, dict[str, list[int]]()) for spelling in _SPELLINGS]
        for spelling, places in found:
            for k, name in enumerate(self.names or ()):
                places.setdefault(spelling(name), []).append(k)
        return found
