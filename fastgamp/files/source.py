"""A data file of any format, as matrices, vectors and columns."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastgamp.common import checks
from fastgamp.files import limits, plink, text
from fastgamp.files.containers import ArrayReaders, StoredArray
from fastgamp.files.libsvm import Layout
from fastgamp.files.messages import Refusal, blamed_on, listed
from fastgamp.files.tables.column import Column, Origin
from fastgamp.files.tables.table import Table
from fastgamp.matrices import Matrix

# An array with one of these names is taken when the user names none.
_USUAL_MATRIX_NAMES = ("A", "X")
_USUAL_VECTOR_NAMES = ("y", "b", "Y")


class Features(NamedTuple):
    """A matrix, with the `names` of its columns or their `layout` if its file has either."""

    X: StoredArray
    names: list[str] | None = None
    layout: Layout | None = None


@dataclass(eq=False)
class Source:
    """An open file, which holds a table, arrays, genotypes or parts.

    Attributes
    ----------
    layout : Layout or None
        The indices of a LIBSVM file's columns.
    labels : Column or None
        The labels of a LIBSVM file.
    parts : dict
        For each sheet of a workbook or member of an archive, a function that opens it.
    likely_parts : list of str
        The parts that seem to hold data. If there is only one, the user need not name it.
    """

    origin: Origin
    table: Table | None = None
    arrays: ArrayReaders = field(default_factory=dict)
    layout: Layout | None = None
    labels: Column | None = None
    genotypes: plink.FileSet | None = None
    parts: "dict[str, Callable[[], Source]]" = field(default_factory=dict)
    likely_parts: list[str] = field(default_factory=list)

    @property
    def path(self) -> Path | str:
        return self.origin.path

    def part(self, name: str | None) -> "tuple[Source, str | None]":
        """Return the part that `name` starts with, or else the only likely one, and what is left.

        A file that has no parts returns itself and the whole name.
        """
        named = [part for part in self.parts if name and f"{name}:".startswith(f"{part}:")]
        if not named and (not self.parts or self.arrays):
            return self, name
        with blamed_on(self.path):
            if name and named:
                chosen = named[-1]
                name = name[len(chosen) + 1 :]
            elif len(self.likely_parts) == 1:
                chosen = self.likely_parts[0]
            else:
                raise ValueError(f"say which part, as FILE:NAME; it has {listed(self.parts)}")
            return self.parts[chosen]().part(name or None)

    @cached_property
    def rows(self) -> Table | None:
        """The table that describes its rows: its only table or, for genotypes, that of people."""
        return self.genotypes.people(self.origin) if self.genotypes else self.table

    @property
    def has_vector(self) -> bool:
        """Whether it holds a response under one of the usual names."""
        return any(_base_name(name) in _USUAL_VECTOR_NAMES for name in self.arrays)

    def matrix(self, name: str | None = None) -> Features:
        """Return the matrix of this `name`, or else the only one, or that with a usual name."""
        if self.genotypes:
            checks.choice(f"the matrix of {self.path}", name or "genotypes", ["genotypes"])
            return Features(self.genotypes.matrix(None), self.genotypes.variants())
        with blamed_on(self.path):
            if self.table and name is None:
                table = self.table.take(np.flatnonzero(~self.table.is_blank))
                return Features(table.numbers(range(len(table.columns))), table.names)
            return Features(self._read_array(name, _USUAL_MATRIX_NAMES), layout=self.layout)

    def column(self, name: str | None = None) -> Column:
        """Return the array that `vector` would, as a column. It must not be complex."""
        if self.labels is not None and name in (None, "y"):
            return self.labels
        values = self.vector(name)
        if values.dtype.kind == "c":
            raise Refusal(f"{self.path}: expected real numbers or labels, but they are complex")
        return Column.from_array(name or "y", values, self.origin)

    def vector(self, name: str | None = None, several: bool = False) -> np.ndarray:
        """Return the vector of this `name`, or else the only array, or that with a usual name.

        It may hold text. If there may be `several` vectors, they are the columns of the result.
        """
        with blamed_on(self.path):
            array = self._read_array(name, _USUAL_VECTOR_NAMES)
            has_several = len(array.shape) == 2 and 1 not in array.shape
            if len(array.shape) not in (1, 2) or (has_several and not several):
                raise ValueError(f"expected a vector, but found shape {array.shape}")
            values = array if isinstance(array, np.ndarray) else _to_dense(array)
            if not has_several:
                values = values.ravel()
            if values.dtype.kind == "S":
                _, encoding = text.decode(b"\n".join(values.flat))
                return np.char.decode(values, encoding)
            if values.dtype.kind == "U" or np.ma.is_masked(values):
                return values
            return checks.numeric_array("it", values)

    def _read_array(self, name: str | None, usual_names: tuple[str, ...]) -> StoredArray:
        if name is not None and name in self.arrays:
            return self.arrays[name]()
        names = list(self.arrays)
        if not names:
            raise ValueError("it holds no array of numbers")
        if name is not None:
            raise ValueError(f"it has no array {name!r}; it has {listed(names, 30)}")
        candidates = [name for name in names if _base_name(name) in usual_names] or names
        if len(candidates) != 1:
            raise ValueError(f"say which array, as FILE:NAME; it has {listed(names, 30)}")
        return self.arrays[candidates[0]]()


def _base_name(name: str) -> str:
    """Return an array's name without the structs or the groups that hold it."""
    return re.split("[./]", name)[-1]


def _to_dense(sparse: StoredArray) -> np.ndarray:
    from fastgamp.matrices.csr import narrow_csr

    if isinstance(sparse, Matrix):
        raise ValueError("expected a vector, but found a prepared matrix")
    limits.check_shape(sparse.shape)
    limits.check_memory(16 * math.prod(map(int, sparse.shape)), f"a shape of {sparse.shape}")
    rows = sparse if len(sparse.shape) == 2 else sparse.reshape(1, -1)  # type: ignore[union-attr]
    # The conversion to CSR checks the indices, which SciPy's toarray would trust.
    return narrow_csr(rows).toarray()
