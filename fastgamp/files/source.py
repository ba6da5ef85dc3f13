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
from fastgamp.files.containers import Contents, Stored
from fastgamp.files.libsvm import Layout
from fastgamp.files.messages import Refusal, blamed_on, listed
from fastgamp.files.tables.column import Column, Origin
from fastgamp.files.tables.table import Table
from fastgamp.matrices import Matrix

MATRIX_NAMES, VECTOR_NAMES = ("A", "X"), ("y", "b", "Y")


class Features(NamedTuple):
    """A matrix, and how its columns are known in the file."""

    X: Stored
    names: list[str] | None = None
    layout: Layout | None = None


@dataclass(eq=False)
class Source:
    """It holds a table, arrays, genotypes, or parts: its sheets or members.

    Attributes
    ----------
    layout, labels
        Of a LIBSVM file.
    likely_parts : list of str
        If there is only one, it needs no name.
    """

    origin: Origin
    table: Table | None = None
    arrays: Contents = field(default_factory=dict)
    layout: Layout | None = None
    labels: Column | None = None
    genotypes: plink.FileSet | None = None
    parts: "dict[str, Callable[[], Source]]" = field(default_factory=dict)
    likely_parts: list[str] = field(default_factory=list)

    @property
    def path(self) -> Path | str:
        return self.origin.path

    def part(self, name: str | None) -> "tuple[Source, str | None]":
        """The part that `name` starts with, or else the evident one; and the rest of the name."""
        named = [own for own in self.parts if name and f"{name}:".startswith(f"{own}:")]
        if not named and (not self.parts or self.arrays):
            return self, name
        with blamed_on(self.path):
            if len(found := named[-1:] or self.likely_parts) != 1:
                raise ValueError(f"say which part, as FILE:NAME; it has {listed(self.parts)}")
            rest = name[len(found[0]) + 1 :] if name and named else name
            return self.parts[found[0]]().part(rest or None)

    @cached_property
    def rows(self) -> Table | None:
        """Its table, or its people."""
        return self.genotypes.people(self.origin) if self.genotypes else self.table

    @property
    def has_vector(self) -> bool:
        """Whether it holds a response under one of the usual names."""
        return any(_last_word(name) in VECTOR_NAMES for name in self.arrays)

    def matrix(self, name: str | None = None) -> Features:
        """The matrix of this `name`, or else the evident one."""
        if self.genotypes:
            checks.choice(f"the matrix of {self.path}", name or "genotypes", ["genotypes"])
            return Features(self.genotypes.matrix(None), self.genotypes.variants())
        with blamed_on(self.path):
            if self.table and name is None:
                table = self.table.take(np.flatnonzero(~self.table.is_blank))
                return Features(table.numbers(range(len(table.columns))), table.names)
            return Features(self._array(name, MATRIX_NAMES), None, self.layout)

    def column(self, name: str | None = None) -> Column:
        """The real vector of this `name` among its arrays, or else the evident one."""
        if self.labels is not None and name in (None, "y"):
            return self.labels
        if (values := self.vector(name)).dtype.kind == "c":
            raise Refusal(f"{self.path}: expected real numbers or labels, but they are complex")
        return Column.of_array(name or "y", values, self.origin)

    def vector(self, name: str | None = None, several: bool = False) -> np.ndarray:
        """The vector of this `name` among its arrays, or else the evident one. Labels may be text.

        If there may be `several`, they are the columns of an array.
        """
        with blamed_on(self.path):
            found = self._array(name, VECTOR_NAMES)
            is_wide = len(found.shape) == 2 and 1 not in found.shape
            if len(found.shape) not in (1, 2) or (is_wide and not several):
                raise ValueError(f"expected a vector, but found shape {found.shape}")
            values = found if isinstance(found, np.ndarray) else _dense(found)
            values = values if is_wide else values.ravel()
            if values.dtype.kind == "S":
                _, encoding = text.decode(b"\n".join(values.flat))
                return np.char.decode(values, encoding)
            if values.dtype.kind == "U" or np.ma.is_masked(values):
                return values
            return checks.numeric_array("it", values)

    def _array(self, name: str | None, usual: tuple[str, ...]) -> Stored:
        if name is not None and name in self.arrays:
            return self.arrays[name]()
        if not (names := list(self.arrays)):
            raise ValueError("it holds no array of numbers")
        if name is not None:
            raise ValueError(f"it has no array {name!r}; it has {listed(names, 30)}")
        if len(evident := [own for own in names if _last_word(own) in usual] or names) != 1:
            raise ValueError(f"say which array, as FILE:NAME; it has {listed(names, 30)}")
        return self.arrays[evident[0]]()


def _last_word(name: str) -> str:
    return re.split("[./]", name)[-1]


def _dense(sparse: Stored) -> np.ndarray:
    from fastgamp.matrices.csr import narrow_csr

    if isinstance(sparse, Matrix):
        raise ValueError("expected a vector, but found a prepared matrix")
    limits.check_shape(sparse.shape)
    limits.check_room(16 * math.prod(map(int, sparse.shape)), f"a shape of {sparse.shape}")
    rows = sparse if len(sparse.shape) == 2 else sparse.reshape(1, -1)  # type: ignore[union-attr]
    return narrow_csr(rows).toarray()  # which checks the indices that SciPy trusts
