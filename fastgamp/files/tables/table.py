"""A table: columns of one length, with their names and those of their rows."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastgamp.files.messages import Refusal, listed, quoted
from fastgamp.files.tables import cells
from fastgamp.files.tables.column import Column, Origin
from fastgamp.files.tables.totals import total_rows


@dataclass(frozen=True)
class Table:
    """The form in which every format of tables is read.

    Attributes
    ----------
    names : list of str or None
        The header, if there is one.
    row_names : sequence of Column
        A column for each level of an index that has no name.
    header_is_comment : bool
        Whether the header stood in a comment, and so may be no header at all.
    hint : str
        How the first or the last row was read, to be added to errors that this may explain.
    """

    columns: list[Column]
    origin: Origin
    names: list[str] | None = None
    row_names: Sequence[Column] = ()
    header_is_comment: bool = False
    hint: str = ""

    @classmethod
    def from_columns(
        cls,
        columns: list[Column],
        origin: Origin,
        has_header: bool,
        row_names: Sequence[Column] = (),
    ) -> "Table":
        """Return the table of a file's columns, without its totals.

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
        columns = [
            column if column.name else replace(column, name=number)
            for number, column in enumerate(columns, 1)
        ]
        return cls(columns, origin, names, row_names).without_totals()

    @classmethod
    def without_ids(cls, height: int, origin: Origin) -> "Table":
        """Return a table of zeros, which stands for the rows of an array when they are paired."""
        return cls([Column.from_array("", np.broadcast_to(0.0, height), origin)], origin)

    def __len__(self) -> int:
        return len(self.columns[0])

    def take(self, rows: np.ndarray) -> "Table":
        """Return the table of some rows."""
        columns = [column.take(rows) for column in self.columns]
        row_names = [column.take(rows) for column in self.row_names]
        return replace(self, columns=columns, row_names=row_names)

    def without_totals(self) -> "Table":
        """Return the table without its totals, and the blank rows that set them apart."""
        filled = np.flatnonzero(~self.is_blank)
        totals = total_rows([*self.row_names, *self.columns], last_rows=filled[-2:])
        if not totals:
            return self
        is_kept = np.ones(len(self), bool)
        bounds = np.concatenate([[-1], filled, [len(self)]])
        for index in np.searchsorted(bounds, totals):
            is_kept[bounds[index - 1] + 1 : bounds[index + 1]] = False
        lines = [f"{self.origin.unit} {line}" for line in self.columns[0].lines[totals]]
        self.origin.notes.add("skipped as a total or a mean of other rows", *lines)
        hint = f"{lines[-1]} was skipped as a total"
        return replace(self.take(np.flatnonzero(is_kept)), hint=hint)

    @cached_property
    def is_blank(self) -> np.ndarray:
        """A mask of the rows that hold nothing at all."""
        is_blank = np.ones(len(self), bool)
        for column in (*self.row_names, *self.columns):
            if not is_blank.any():
                break
            is_blank &= column.is_blank
        return is_blank

    @property
    def ids(self) -> list[Column]:
        """The columns that look like ids, and then the rows' names."""
        identifiers = [column for column in self.columns if column.is_identifier]
        return [*identifiers, *self.row_names]

    def has(self, name: str) -> bool:
        """Return True if a column has this name, or one that differs only in case or spacing."""
        return bool(self._indices_named(name))

    def index(self, name: str) -> int:
        """Return the index of the column with this name or, failing that, this number from 1."""
        indices = self._indices_named(name)
        if len(indices) > 1:
            raise Refusal(f"{self.origin.path}: it has {len(indices)} columns named {name!r}")
        if indices:
            return indices[0]
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return int(name) - 1
        raise self.no_such_column(name)

    def column(self, name: str) -> Column:
        """Return the column with this name or, failing that, this number from 1."""
        return self.columns[self.index(name)]

    def no_such_column(self, name: str) -> Refusal:
        """Return the error for a name that none of the columns has."""
        names = listed([quoted(name) for name in self.names or ()]) or f"1 to {len(self.columns)}"
        cause = f"it has no column {name!r}; its columns are {names}"
        if self.hint:
            cause += f"; {self.hint}"
        return Refusal(f"{self.origin.path}: {cause}")

    def indices_except(self, excluded: Collection[Column]) -> list[int]:
        """Return the indices of all columns but the `excluded`, of which there must be some."""
        indices = [index for index, column in enumerate(self.columns) if column not in excluded]
        if not indices:
            raise Refusal(f"{self.origin.path}: it has no column besides {self.columns[0].title}")
        return indices

    def numbers(self, indices: Sequence[int]) -> np.ndarray:
        """Return some columns as a matrix. None may have a gap, or be declared as categories."""
        columns = [self.columns[index] for index in indices]
        for column in columns:
            if column.is_categorical:
                cause = "is declared to hold categories; use fit, or leave it out with --ignore"
                raise Refusal(f"{self.origin.path}: column {column.title} {cause}")
        return np.array([column.numbers() for column in columns]).T.copy()

    def _indices_named(self, name: str) -> list[int]:
        """Return the columns with exactly this name or, if there are none, with nearly this."""
        exact, loose = self._name_lookups
        return exact.get(name) or loose.get(_loose_spelling(name), [])

    @cached_property
    def _name_lookups(self) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
        exact = defaultdict(list)
        loose = defaultdict(list)
        for index, name in enumerate(self.names or ()):
            exact[name].append(index)
            loose[_loose_spelling(name)].append(index)
        return exact, loose


def _loose_spelling(name: str) -> str:
    return cells.normalise(name).casefold().lstrip("#")
