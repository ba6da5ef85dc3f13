"""Columns of one length, with their names and those of their rows."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastgamp.files.messages import Refusal, listed, quoted
from fastgamp.files.tables import cells
from fastgamp.files.tables.column import Column, Origin
from fastgamp.files.tables.totals import total_rows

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
    row_names : sequence of Column
        One for each level of an index without a name.
    header_is_comment : bool
        Whether the header stood in a comment, and so may be none.
    doubt : str
        What was made of the first row or the last, for errors that this may explain.
    """

    columns: list[Column]
    origin: Origin
    names: list[str] | None = None
    row_names: Sequence[Column] = ()
    header_is_comment: bool = False
    doubt: str = ""

    @classmethod
    def of(
        cls,
        columns: list[Column],
        origin: Origin,
        has_header: bool,
        row_names: Sequence[Column] = (),
    ) -> "Table":
        """Return the table without its totals.

        The first columns without a name hold the names of the rows, as in pandas and R.
        """
        if not (columns and len(columns[0])):
            raise ValueError("it has a header but no rows")
        row_names = [replace(column, name="") for column in row_names]
        while has_header and len(columns) > 1 and not columns[0].name:
            origin.notes.add("its first column has no name, and is taken as the rows' names")
            row_names.append(columns[0])
            columns = columns[1:]
        names = [str(column.name) for column in columns] if has_header else None
        numbered = [own if own.name else replace(own, name=k) for k, own in enumerate(columns, 1)]
        return cls(numbered, origin, names, row_names).without_totals()

    @classmethod
    def without_ids(cls, height: int, origin: Origin) -> "Table":
        """Return what stands for the rows of an array when they are paired."""
        return cls([Column.of_array("", np.broadcast_to(0.0, height), origin)], origin)

    def __len__(self) -> int:
        return len(self.columns[0])

    def take(self, rows: np.ndarray) -> "Table":
        columns = [column.take(rows) for column in self.columns]
        row_names = [column.take(rows) for column in self.row_names]
        return replace(self, columns=columns, row_names=row_names)

    def without_totals(self) -> "Table":
        """Return the table without its totals, and the blank rows that set them apart."""
        filled = np.flatnonzero(~self.is_blank)
        if not (totals := total_rows([*self.row_names, *self.columns], filled[-2:])):
            return self
        is_kept = np.ones(len(self), bool)
        bounds = np.concatenate([[-1], filled, [len(self)]])
        for place in np.searchsorted(bounds, totals):
            is_kept[bounds[place - 1] + 1 : bounds[place + 1]] = False
        lines = [f"{self.origin.unit} {line}" for line in self.columns[0].lines[totals]]
        self.origin.notes.add("skipped as a total or a mean of other rows", *lines)
        doubt = f"{lines[-1]} was skipped as a total"
        return replace(self.take(np.flatnonzero(is_kept)), doubt=doubt)

    @cached_property
    def is_blank(self) -> np.ndarray:
        """A mask of the rows that hold nothing at all."""
        found = np.ones(len(self), bool)
        for column in (*self.row_names, *self.columns):
            if found.any():
                found &= column.is_blank
        return found

    @property
    def ids(self) -> list[Column]:
        """The columns that tell the rows apart by their own showing, the rows' names last."""
        return [*(own for own in self.columns if own.is_identifier), *self.row_names]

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
            raise self.no_such_column(name)
        return int(name) - 1

    def no_such_column(self, name: str) -> Refusal:
        shown = listed([quoted(own) for own in self.names or ()]) or f"1 to {len(self.columns)}"
        cause = f"it has no column {name!r}; its columns are {shown}"
        return Refusal(f"{self.origin.path}: {cause}{self.doubt and '; '}{self.doubt}")

    def column(self, name: str) -> Column:
        return self.columns[self.index(name)]

    def indices_except(self, skipped: Collection[Column]) -> list[int]:
        """The places of all columns but these."""
        if not (places := [k for k, own in enumerate(self.columns) if own not in skipped]):
            raise Refusal(f"{self.origin.path}: it has no column besides {self.columns[0].title}")
        return places

    def numbers(self, places: Sequence[int]) -> np.ndarray:
        """Some columns as a matrix, if none has a gap or is declared to hold categories."""
        for column in (self.columns[k] for k in places if self.columns[k].is_categorical):
            cause = "is declared to hold categories; use fit, or leave it out with --ignore"
            raise Refusal(f"{self.origin.path}: column {column.title} {cause}")
        return np.array([self.columns[k].numbers() for k in places]).T.copy()

    @cached_property
    def _places(self) -> list[tuple[Callable[[str], str], dict[str, list[int]]]]:
        found = [(spelling, dict[str, list[int]]()) for spelling in _SPELLINGS]
        for spelling, places in found:
            for k, name in enumerate(self.names or ()):
                places.setdefault(spelling(name), []).append(k)
        return found
