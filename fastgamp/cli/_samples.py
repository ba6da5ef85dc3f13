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


class Vector(NamedTuple):
    """A value for each row, if any was given, and its `name` if it is a column of the data."""

    column: Column | None = None
    name: str | None = None


class Samples:
    """The data that an argument names, which is a `table` or else a matrix `X`.

    Attributes
    ----------
    source : Source
    table : Table or None
    features : Features
        The matrix as the file has it. It is set only if the file is no table.
    rows : Table
        The table with whose rows other inputs are paired. For a matrix it has the ids, if any.
    keys : list of Column
        The columns of `rows` by which other inputs have been paired.
    """

    def __init__(self, argument: str, files: Files, layout: Layout | None = None) -> None:
        self._files = files
        self.source, name = files.open(argument, layout)
        self.table = self.source.table
        origin = self.source.origin
        if self.table is None:
            self.features = self.source.matrix(name)
            X = self.features.X
            with blamed_on(origin.path):
                check_shape(X.shape[:1])
            if np.ma.is_masked(X) and len(X.shape) == 2:
                # Only a table can have missing entries.
                columns = [Column.from_array("", values, origin) for values in np.ma.array(X).T]
                self.table = Table.from_columns(columns, columns[0].origin, has_header=False)
        elif name is not None:
            raise Refusal(f"{origin.path}: a table has no matrix named {name!r}")
        rows = self.table or self.source.rows
        if not rows:
            shape = self.features.X.shape
            rows = Table.without_ids(shape[0] if shape else 0, origin)
        self.rows = rows
        self.keys: list[Column] = []
        self._shared_ids: list[Column] = []

    @cached_property
    def X(self) -> Rows:
        """The matrix, as a real array or CSR array."""
        with blamed_on(self.source.path):
            return _real_matrix(self.features)

    def is_id(self, column: Column) -> bool:
        """Return True if a column looks like an id, or has served as one for another input."""
        return column in self._shared_ids or column.is_identifier

    def indices_except(self, names: Iterable[str | None]) -> list[int]:
        """Return the indices of all the table's columns, but for those with these `names`."""
        excluded = [self.rows.column(name) for name in names if name is not None]
        return self.rows.indices_except(excluded)

    def vector(self, argument: str | None, is_response: bool = False) -> Vector:
        """Return the column, array or file that `argument` names, paired with the data's rows.

        Without an argument, a response is the array that has one of the usual names, if any has.
        """
        if argument is None and not (is_response and self.source.has_vector):
            return Vector()
        is_column = argument in (self.rows.names or ())
        if argument and not is_column and is_readable(split_name(argument)[0]):
            source, name = self._files.open(argument)
        else:
            source = self.source
            name = argument
        (column,) = self.paired_columns(source, name, is_response)
        return Vector(column, str(column.name) if source.rows is self.rows else None)

    def paired_columns(
        self, source: Source, name: str | None, is_response: bool, several: bool = False
    ) -> list[Column]:
        """Return a column of `source`, with a cell for each row of the data.

        Without a `name` it is the only one that is no id, or all of those if there may be
        `several`.
        """
        other = source.rows
        if other is None:
            column = source.column(name)
            return [column.take(self.pair_in_order(len(column), source))]
        if source.genotypes and name is None:
            name = "phenotype"
        wanted = None if name is None else other.column(name)
        if other is self.rows:
            rows, key = pairing.Pairing(np.arange(len(other)))
        else:
            rows, key = pairing.pair(self.rows, other, wanted)
            self.keys += key.data
            self._shared_ids += pairing.ids_in(key, self.rows, other)
        columns = [wanted] if wanted else _value_columns(other, key, several)
        has_genotypes = bool(self.source.genotypes or source.genotypes)
        has_people = bool(source.genotypes or key.data)
        if is_response and (has_genotypes or self.rows.has("IID") or other.has("IID")):
            columns = [plink.as_trait(column, has_genotypes and has_people) for column in columns]
        return [column.take(rows) for column in columns]

    def pair_in_order(self, length: int, source: Source) -> np.ndarray:
        """Return, for each row of the data, its entry in an array of this `length`, or -1."""
        return pairing.pair(self.rows, Table.without_ids(length, source.origin)).rows


def _value_columns(table: Table, key: pairing.Key, several: bool = False) -> list[Column]:
    """Return the columns that are no ids, of which there must be one unless `several` may be."""
    columns = [
        column for column in table.columns if column not in key.other and not column.is_identifier
    ]
    if not columns:
        return table.columns[-1:]
    if len(columns) > 1 and not several:
        cause = f"it has {len(table.columns)} columns; name a column, as FILE:NAME"
        if len(table.columns) == 2 and table.names is None:
            cause += ", or give --decimal if the comma is a decimal mark"
        raise Refusal(f"{table.origin.path}: expected a vector, but {cause}")
    return columns


def rows_with_response(columns: list[Column]) -> np.ndarray:
    """Return the rows that have a value in any of these columns, and make a note of the others."""
    first = columns[0]
    origin = first.origin
    is_missing = np.all([column.is_missing for column in columns], axis=0)
    if is_missing.all():
        raise Refusal(f"{origin.path}: the response {first.title} is missing in every row")
    if is_missing.any():
        lines = [f"{origin.unit} {line}" for line in first.lines[is_missing] if line]
        words = ", ".join(map(quoted, first.texts.take(is_missing).levels[:4]))
        count = f"{is_missing.sum():,} of {len(first):,} rows"
        origin.notes.add(f"{count} left out, as {first.title} is missing ({words})", *lines)
    return np.flatnonzero(~is_missing)


def read_parameter(files: Files, argument: str, names: Sequence[str] | None = None) -> np.ndarray:
    """Return the vector that an argument names, in the order of some `names` if it lists them."""
    source, name = files.open(argument)
    table = source.table
    if table is None:
        return source.vector(name)
    wanted = None if name is None else table.column(name)
    paired = None
    if names:
        origin = Origin("the features")
        features = Table([Column.from_array("", np.array(names), origin)], origin)
        paired = pairing.by_ids(features, table, wanted)
    rows, key = paired or pairing.Pairing(np.arange(len(table)))
    column = wanted or _value_columns(table, key)[0]
    return column.take(rows).values()


def _real_matrix(features: Features) -> Rows:
    """Return an array or a canonical CSR array, which keeps its type and may have any width."""
    X = features.X
    if isinstance(X, fg.Matrix) or X.dtype.kind == "c":
        raise ValueError("features must be a real array or table; use fastgamp solve")
    if isinstance(X, np.ndarray) or len(X.shape) != 2 or not all(X.shape):
        return real_rows(X)
    from fastgamp.matrices.csr import narrow_csr

    csr = narrow_csr(X)
    is_finite = np.isfinite(csr.data)
    if not is_finite.all():
        entry = is_finite.argmin()
        row = np.searchsorted(csr.indptr, entry, "right")
        column = csr.indices[entry] + (features.layout.base if features.layout else 1)
        raise ValueError(f"row {row}, column {column}: {csr.data[entry]} is not finite")
    return csr


def select_columns(X: Rows, indices: np.ndarray) -> Rows:
    """Return ``X[:, indices]`` for rising indices. Unlike SciPy's, its cost ignores X's width."""
    if isinstance(X, np.ndarray):
        return X[:, indices]
    new_columns = np.minimum(np.searchsorted(indices, X.indices), len(indices) - 1)
    is_kept = indices[new_columns] == X.indices
    indptr = np.append(0, np.cumsum(is_kept))[X.indptr]
    shape = (X.shape[0], len(indices))
    selected: Csr = type(X)((X.data[is_kept], new_columns[is_kept], indptr), shape)
    return selected
