"""The data that a command reads, and the other columns that are paired with its rows."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

import fastgamp as fg
from fastgamp.cli._files import Files
from fastgamp.common import Csr, Rows
from fastgamp.files import pairing, plink
from fastgamp.files.libsvm import Layout
from fastgamp.files.limits import check_shape
from fastgamp.files.messages import Refusal, blamed_on, quoted
from fastgamp.files.opening import is_readable, split_name
from fastgamp.files.source import Features, Source
from fastgamp.files.tables.column import Column, Origin
from fastgamp.files.tables.table import Table
from fastgamp.matrices.prepare import real_rows

VECTOR_HELP = "a column or array of DATA, or another file"


class Vector(NamedTuple):
    """A value for each row if there are any, and their column's name if it is part of the table."""

    column: Column | None = None
    name: str | None = None


class Samples:
    """The data that an argument names: a `table`, or else a matrix `X`.

    Attributes
    ----------
    rows : Table
        What other inputs are paired with.
    keys : list of Column
        Its columns that have paired any.
    """

    def __init__(self, argument: str, files: Files, layout: Layout | None = None) -> None:
        self.source, name = files.open(argument, layout)
        self.table, self._files, origin = self.source.table, files, self.source.origin
        if self.table is None:
            self.features = self.source.matrix(name)
            with blamed_on(origin.path):
                check_shape((X := self.features.X).shape[:1])
            if np.ma.is_masked(X) and len(X.shape) == 2:  # a table may have gaps
                columns = [Column.of_array("", own, origin) for own in np.ma.array(X).T]
                self.table = Table.of(columns, columns[0].origin, has_header=False)
        elif name is not None:
            raise Refusal(f"{origin.path}: a table has no matrix named {name!r}")
        rows = self.table or self.source.rows
        self.rows = rows or Table.without_ids(sum(self.features.X.shape[:1]), origin)
        self.keys: list[Column] = []
        self._ids: list[Column] = []

    @cached_property
    def X(self) -> Rows:
        with blamed_on(self.source.path):
            return _real_entries(self.features)

    def is_id(self, column: Column) -> bool:
        """Return whether a column is an id, by its own showing or as another input shares it."""
        return column in self._ids or column.is_identifier

    def places(self, without: Iterable[str | None]) -> list[int]:
        """Return the places of the table's columns, but for some names."""
        return self.rows.others([self.rows.column(name) for name in without if name is not None])

    def vector(self, argument: str | None, is_response: bool = False) -> Vector:
        """Return a column or an array of the data, or another file's, paired with its rows."""
        if argument is None and not (is_response and self.source.has_vector):
            return Vector()
        owner, name = self.source, argument
        is_column = argument in (self.rows.names or ())
        if argument and not is_column and is_readable(split_name(argument)[0]):
            owner, name = self._files.open(argument)
        (column,) = self.columns(owner, name, is_response)
        return Vector(column, str(column.name) if owner.rows is self.rows else None)

    def columns(
        self, owner: Source, name: str | None, is_response: bool, several: bool = False
    ) -> list[Column]:
        """Return the column of this `name`, or else the evident one or `several`, in our order."""
        if (other := owner.rows) is None:
            column = owner.column(name)
            return [column.take(self.in_order(len(column), owner))]
        if owner.genotypes and name is None:
            name = "phenotype"
        wanted = None if name is None else other.column(name)
        rows, key = pairing.Pairing(np.arange(len(other)))
        if other is not self.rows:
            rows, key = pairing.pair(self.rows, other, wanted)
            self.keys += key.data
            self._ids += pairing.ids_in(key, self.rows, other)
        columns = [wanted] if wanted else evident_columns(other, key, several)
        has_genotypes = bool(self.source.genotypes or owner.genotypes)
        has_people = bool(owner.genotypes or key.data)
        if is_response and (has_genotypes or self.rows.has("IID") or other.has("IID")):
            columns = [plink.as_trait(own, has_genotypes and has_people) for own in columns]
        return [column.take(rows) for column in columns]

    def in_order(self, count: int, owner: Source) -> np.ndarray:
        """Return the place of each row among the `count` entries of an array."""
        return pairing.pair(self.rows, Table.without_ids(count, owner.origin)).rows


def evident_columns(table: Table, key: pairing.Key, several: bool = False) -> list[Column]:
    """Return the columns that are no ids, of which there must be one unless `several` may be."""
    columns = [own for own in table.columns if own not in key.other]
    columns = [own for own in columns if not own.is_identifier] or table.columns[-1:]
    if len(columns) > 1 and not several:
        found = f"it has {len(table.columns)} columns; name a column, as FILE:NAME"
        is_split = len(table.columns) == 2 and table.names is None
        hint = ", or give --decimal if the comma is a decimal mark" * is_split
        raise Refusal(f"{table.origin.path}: expected a vector, but {found}{hint}")
    return columns


def rows_with_response(columns: list[Column]) -> np.ndarray:
    """Return the rows that have a value in any of these columns, and tell of the others."""
    first, origin = columns[0], columns[0].origin
    is_missing = np.all([column.is_missing for column in columns], axis=0)
    if is_missing.all():
        raise Refusal(f"{origin.path}: the response {first.title} is missing in every row")
    if is_missing.any():
        shown = [f"{origin.unit} {line}" for line in first.lines[is_missing] if line]
        words = ", ".join(map(quoted, first.texts.take(is_missing).levels[:4]))
        count = f"{is_missing.sum():,} of {len(first):,} rows"
        origin.notes.add(f"{count} left out, as {first.title} is missing ({words})", *shown)
    return np.flatnonzero(~is_missing)


def parameter(files: Files, argument: str, names: Sequence[str] | None = None) -> np.ndarray:
    """Return the vector that an argument names, in the order of some `names` if it has them."""
    source, name = files.open(argument)
    if (other := source.table) is None:
        return source.vector(name)
    wanted, found = None if name is None else other.column(name), None
    if names:
        origin = Origin("the features")
        labels = Column.of_array("", np.array(names), origin)
        found = pairing.by_ids(Table([labels], origin), other, wanted)
    rows, key = found or pairing.Pairing(np.arange(len(other)))
    return (wanted or evident_columns(other, key)[0]).take(rows).values()


def _real_entries(features: Features) -> Rows:
    """As an array or canonical CSR array, of their own type and of any width."""
    X = features.X
    if isinstance(X, fg.Matrix) or X.dtype.kind == "c":
        raise ValueError("features must be a real array or table; use fastgamp solve")
    if isinstance(X, np.ndarray) or len(X.shape) != 2 or not all(X.shape):
        return real_rows(X)
    from fastgamp.matrices.csr import narrow_csr

    rows = narrow_csr(X)
    for place in np.flatnonzero(~np.isfinite(rows.data)):
        row = np.searchsorted(rows.indptr, place, "right")
        column = rows.indices[place] + (features.layout.base if features.layout else 1)
        raise ValueError(f"row {row}, column {column}: {rows.data[place]} is not finite")
    return rows


def only_columns(X: Rows, used: np.ndarray) -> Rows:
    """``X[:, used]`` for rising indices, at a cost that does not grow with a sparse X's width."""
    if isinstance(X, np.ndarray):
        return X[:, used]
    places = np.minimum(np.searchsorted(used, X.indices), len(used) - 1)
    is_kept = used[places] == X.indices
    starts = np.append(0, np.cumsum(is_kept))[X.indptr]
    found: Csr = type(X)((X.data[is_kept], places[is_kept], starts), (X.shape[0], len(used)))
    return found
