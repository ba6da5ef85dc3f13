"""Any data file, recognised by its content, as a matrix and a vector."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastgamp.common import checks
from fastgamp.files import containers, libsvm, matrix_market, plink
from fastgamp.files.archive import map_npy
from fastgamp.files.containers import Stored
from fastgamp.files.libsvm import Layout
from fastgamp.files.safety import blamed_on
from fastgamp.files.table import Table
from fastgamp.files.text import read_text
from fastgamp.matrices import Matrix

MATRIX_NAMES, VECTOR_NAMES = ("A", "X"), ("y", "b", "Y")


class Features(NamedTuple):
    """A matrix, and how its columns are known in the file."""

    X: Stored | Matrix
    names: list[str] | None = None
    layout: Layout | None = None


def split_name(argument: str) -> tuple[Path, str | None]:
    """``FILE`` or ``FILE:NAME``, where either may hold colons. A ``.bed`` needs no suffix."""
    ends = [len(argument), *(k for k in range(len(argument))[::-1] if argument[k] == ":")]
    for suffix, end in itertools.product(("", ".bed"), ends):
        if end and (path := Path(argument[:end] + suffix)).is_file():
            return path, argument[end + 1 :] or None
    return Path(argument), None


class Source:
    """A data file, read once. `decimal` is for CSV, and `layout` for LIBSVM."""

    def __init__(
        self, path: Path, decimal: str | None = None, layout: Layout | None = None
    ) -> None:
        self.path, self.paths = path, [path]
        self._genotypes: plink.FileSet | None = None
        self._layout: Layout | None = None
        self._arrays: containers.Contents = {}
        self.table: Table | None = None
        with blamed_on(path):
            with path.open("rb") as file:
                head = file.read(16)
            if head.startswith(b"\x93NUMPY"):
                self._hold(A=map_npy(path))
            elif plink.is_bed(path, head):
                self._genotypes = plink.FileSet(path)
                self.paths = self._genotypes.paths
            elif head.startswith(b"PK") and head[2:3] < b"\t":
                if path.suffix.lower() in (".xlsx", ".ods"):
                    raise ValueError("a workbook is not read; save the sheet as CSV")
                self._arrays = containers.open_npz(path)
            elif head.startswith((b"MATLAB ", b"\x89HDF")) or path.suffix.lower() == ".mat":
                self._arrays = containers.open_mat(path, head)
            elif head.startswith(b"\x80") and head[1:2] < b"\t":
                raise ValueError("it is a pickle, which could run code; save plain arrays")
            else:
                self._parse(read_text(path), decimal, layout)

    def _parse(self, text: str, decimal: str | None, layout: Layout | None) -> None:
        suffixes = {suffix.lower() for suffix in self.path.suffixes}
        if "matrixmarket" in text.lstrip()[:20].lower() or ".mtx" in suffixes:
            self._hold(A=matrix_market.parse(text))
        elif ".svm" in suffixes or (
            ".csv" not in suffixes and libsvm.FIRST_ENTRY.search(text, 0, 1 << 20)
        ):
            X, y, self._layout = libsvm.parse(text, layout)
            self._hold(X=X, **({} if y is None else {"y": y}))
        else:
            self.table = Table(text, decimal)

    def _hold(self, **arrays: Stored) -> None:
        self._arrays = {name: lambda found=array: found for name, array in arrays.items()}  # type: ignore[misc]

    @property
    def has_vector(self) -> bool:
        """Whether it holds a response under one of the usual names."""
        return any(name.rpartition(".")[2] in VECTOR_NAMES for name in self._arrays)

    def matrix(self, name: str | None = None, without: Iterable[str | None] = ()) -> Features:
        """The matrix of this `name`, or else the evident one; or a table `without` some columns."""
        if self._genotypes:
            checks.choice(f"the matrix of {self.path}", name or "genotypes", ["genotypes"])
            return Features(self._genotypes.matrix(None), self._genotypes.variants())
        with blamed_on(self.path):
            if self.table is None:
                return Features(self._array(name, MATRIX_NAMES), None, self._layout)
            if name is not None:
                raise ValueError(f"a table has no matrix named {name!r}")
            skipped = {self.table.index(column) for column in without if column is not None}
            return self.columns([k for k in range(self.table.width) if k not in skipped])

    def columns(self, indices: list[int]) -> Features:
        """Some columns of a table."""
        assert self.table is not None
        names = self.table.names
        return Features(self.table.numbers(indices), names and [names[k] for k in indices])

    def vector(self, name: str | None = None, several: bool = False) -> np.ndarray:
        """The vector or column of this `name`, or else the evident one. Labels may be text.

        If there may be `several`, they are the columns of an array.
        """
        if self._genotypes:
            checks.choice(f"the vector of {self.path}", name or "phenotype", ["phenotype"])
            return self._genotypes.phenotype()
        with blamed_on(self.path):
            if self.table is None:
                found = self._array(name, VECTOR_NAMES)
            elif name is not None or self.table.width == 1:
                return self.table.labels(0 if name is None else self.table.index(name))
            else:
                found = self.table.numbers(range(self.table.width))
            is_wide = len(found.shape) == 2 and 1 not in found.shape
            if len(found.shape) not in (1, 2) or (is_wide and not several):
                choose = "; name a column, as FILE:NAME" if self.table else ""
                raise ValueError(f"expected a vector, but found shape {found.shape}{choose}")
            flat = np.asarray(getattr(found, "toarray", lambda: found)())
            flat = flat if is_wide else flat.ravel()
            return flat.astype(str) if flat.dtype.kind in "SU" else checks.numeric_array("it", flat)

    def _array(self, name: str | None, usual: tuple[str, ...]) -> Stored:
        names, listed = list(self._arrays), ", ".join(self._arrays) or "none"
        if name is None:
            evident = [own for own in names if own.rpartition(".")[2] in usual] or names
            if len(evident) != 1:
                raise ValueError(f"say which array, as FILE:NAME; it has {listed}")
            name = evident[0]
        if name not in names:
            raise ValueError(f"it has no array {name!r}; it has {listed}")
        return self._arrays[name]()
