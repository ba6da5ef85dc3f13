"""The features and the other columns that ``fit`` and ``predict`` read."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

import fastgamp as fg
from fastgamp.cli._files import Files
from fastgamp.cli._pairing import paired_rows
from fastgamp.common import Csr, Rows
from fastgamp.files.libsvm import Layout
from fastgamp.files.limits import check_shape
from fastgamp.files.messages import blamed_on
from fastgamp.files.opening import is_readable, split_name
from fastgamp.files.source import Features, Source
from fastgamp.files.tables.column import Column
from fastgamp.matrices.prepare import real_rows

VECTOR_HELP = "a column or array of DATA, or another file"


class Vector(NamedTuple):
    """A value for each row if there are any, and their column's name if it is part of the table."""

    column: Column | None = None
    name: str | None = None


class Samples:
    """The data that an argument names: a `table`, or else a matrix `X`."""

    def __init__(self, argument: str, files: Files, layout: Layout | None = None) -> None:
        self.source, self.name = files.open(argument, layout)
        self.table, self._files = self.source.table, files
        self.height = len(self.table) if self.table else self.X.shape[0]

    @cached_property
    def features(self) -> Features:
        return self.source.matrix(self.name)

    @cached_property
    def X(self) -> Rows:
        with blamed_on(self.source.path):
            return _real_entries(self.features)

    def vector(self, argument: str | None) -> Vector:
        """A column or an array of the data, or another file's, paired with its rows."""
        if argument is None:
            return Vector()
        is_column = self.table is not None and argument in (self.table.names or ())
        is_file = not is_column and is_readable(split_name(argument)[0])
        return self._paired(*self._files.open(argument) if is_file else (self.source, argument))

    def response(self, target: str | None) -> Vector:
        is_evident = target is None and self.source.has_vector
        return self._paired(self.source, None) if is_evident else self.vector(target)

    def _paired(self, owner: Source, name: str | None) -> Vector:
        column = owner.column(name)
        if owner is self.source and self.table:
            return Vector(column, str(column.name))
        return Vector(column.take(paired_rows(owner, len(column), self.source, self.height)))


def _real_entries(features: Features) -> Rows:
    """As an array or canonical CSR array, of their own type and of any width."""
    X = features.X
    if isinstance(X, fg.Matrix) or X.dtype.kind == "c":
        raise ValueError("features must be a real array or table; use fastgamp solve")
    if isinstance(X, np.ndarray) or len(X.shape) != 2 or not all(X.shape):
        return real_rows(X)
    from fastgamp.matrices.csr import narrow_csr

    check_shape(X.shape[:1])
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
