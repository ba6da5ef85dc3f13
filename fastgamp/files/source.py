"""Any data file, recognised by its content, as matrices, vectors and columns."""

import functools
import itertools
import re
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from fastgamp.common import checks
from fastgamp.files import containers, hdf5, libsvm, limits, matrix_market, plink, text
from fastgamp.files.archive import read_npy
from fastgamp.files.containers import Stored, held
from fastgamp.files.content import (
    COMPRESSIONS,
    Content,
    content_of,
    decompressed,
    format_of,
    opened,
    size_of,
    unzipped,
)
from fastgamp.files.libsvm import Layout
from fastgamp.files.messages import Refusal, blamed_on, damage, listed
from fastgamp.files.tables import arrow, delimited, workbook
from fastgamp.files.tables.column import Column, Origin
from fastgamp.files.tables.table import Table
from fastgamp.matrices import Matrix

MATRIX_NAMES, VECTOR_NAMES = ("A", "X"), ("y", "b", "Y")
_MAX_LAYERS = 3  # of archives and compression, since an archive can hold itself


class Features(NamedTuple):
    """A matrix, and how its columns are known in the file."""

    X: Stored | Matrix
    names: list[str] | None = None
    layout: Layout | None = None


def split_name(argument: str) -> tuple[Path, str | None]:
    """``FILE`` or ``FILE:NAME``, where either may hold colons. A ``.bed`` needs no suffix."""
    ends = [len(argument), *(k for k in range(len(argument))[::-1] if argument[k] == ":")]
    for suffix, end in itertools.product(("", ".bed"), ends):
        if end and is_readable(path := Path(argument[:end] + suffix)):
            return path, argument[end + 1 :] or None
    return Path(argument), None


def is_readable(path: Path) -> bool:
    """Whether it is a file or a pipe."""
    return path.exists() and not path.is_dir()


class Source:
    """A data file, read once, or a sheet or a member of one. `layout` is for LIBSVM."""

    def __init__(self, origin: Origin, layout: Layout | None = None) -> None:
        self.origin, self.path, self._asked_layout = origin, origin.path, layout
        self.paths: list[Path] = []
        self.table: Table | None = None
        self._arrays: containers.Contents = {}
        self._genotypes: plink.FileSet | None = None
        self._layout: Layout | None = None
        self._labels: Column | None = None
        self._parts: dict[str, Callable[[], Source]] = {}
        self._likely_parts: list[str] = []

    @classmethod
    def open(cls, origin: Origin, layout: Layout | None = None) -> "Source":
        source, path = cls(origin, layout), Path(origin.path)
        with blamed_on(path):
            if plink.is_bed(path):
                source._genotypes = plink.FileSet(path)
                source.paths = source._genotypes.paths
            else:
                source._read(content_of(path), path.name, _MAX_LAYERS)
        return source

    def part(self, name: str | None) -> "tuple[Source, str | None]":
        """The sheet or member that `name` starts with, or else the evident one; and the rest."""
        if not self._parts:
            return self, name
        named = [own for own in self._parts if f"{name}:".startswith(f"{own}:") and name]
        if len(found := named[-1:] or self._likely_parts) != 1:
            raise Refusal(
                f"{self.path}: say which part, as FILE:NAME; it has {listed(self._parts)}"
            )
        rest = name[len(found[0]) + 1 :] or None if name and named else name
        with blamed_on(self.path):
            return self._parts[found[0]]().part(rest)

    def _read(self, content: Content, name: str, layers: int) -> "Source":
        kind = format_of(content, name)
        if layers < 0:
            raise ValueError(f"it is packed more than {_MAX_LAYERS} times over")
        if kind in COMPRESSIONS:
            self._read(decompressed(content, kind, name), name, layers - 1)
        elif kind == "zip":
            self._read_zip(content, layers)
        elif kind == "npy":
            self._arrays = held(A=read_npy(content))
        elif kind == "hdf5":
            self._arrays = hdf5.open_hdf5(content)
        elif kind == "mat":
            self._arrays = containers.open_mat(content)
        elif kind in ("parquet", "feather"):
            self.table = arrow.read(content, kind, self.origin)
        else:
            limits.check_text(size_of(content))
            with opened(content) as file:
                self._read_text(text.as_utf8(file.read(), self.origin.notes), name)
        return self

    def _read_text(self, content: bytes, name: str) -> None:
        suffixes = Path(name.lower()).suffixes
        head = text.plain(content[: 1 << 20])
        if "matrixmarket" in head.lstrip()[:20].lower() or ".mtx" in suffixes:
            self._arrays = held(A=matrix_market.parse(text.plain(content)))
        elif ".svm" in suffixes or (".csv" not in suffixes and libsvm.is_libsvm(head)):
            origin = replace(self.origin, decimal=".")
            X, y, self._layout = libsvm.parse(text.plain(content), origin, self._asked_layout)
            self._arrays, self._labels = held(X=X), y
            self._arrays |= {} if y is None else {"y": y.numbers}
        else:
            containers.check_octave_text(content)
            if ".mat" in suffixes:
                self.origin.notes.add("it is text, as save -ascii writes, and is read as one table")
            self.table = delimited.read(content, self.origin)

    def _read_zip(self, content: Content, layers: int) -> None:
        with opened(content) as file, damage(), zipfile.ZipFile(file) as archive:
            members = {own.filename: own for own in archive.infolist() if not own.is_dir()}

        def member(name: str) -> Source:
            return self._child()._read(unzipped(content, members[name]), name, layers - 1)  # noqa: SLF001

        def sheet(name: str) -> Source:
            child = self._child()
            child.table = workbook.read(content, name, self.origin)
            return child

        if "content.xml" in members or "xl/workbook.bin" in members:
            raise ValueError("it is an .ods or .xlsb workbook; save it as .xlsx or CSV")
        if "[Content_Types].xml" in members:
            size = sum(own.file_size for own in members.values())
            limits.check_expansion(size, size_of(content))
            limits.check_room(size, f"{size:,} bytes of sheets")
            sheets, self._likely_parts = workbook.sheets(content, self.origin.notes)
            parts = {name: functools.partial(sheet, name) for name in sheets}
        elif not members or any(name.endswith(".npy") for name in members):
            self._arrays, parts = containers.open_npz(content), {}
        else:
            names = [own for own in members if not PurePosixPath(own).name.startswith(".")]
            parts = {name: functools.partial(member, name) for name in names}
            self._likely_parts = names
        self._parts = {name: functools.cache(read) for name, read in parts.items()}

    def _child(self) -> "Source":
        return Source(self.origin, self._asked_layout)

    @property
    def has_vector(self) -> bool:
        """Whether it holds a response under one of the usual names."""
        return any(_last_word(name) in VECTOR_NAMES for name in self._arrays)

    def matrix(self, name: str | None = None, without: Iterable[str | None] = ()) -> Features:
        """The matrix of this `name`, or else the evident one; or a table `without` some columns."""
        if self._genotypes:
            checks.choice(f"the matrix of {self.path}", name or "genotypes", ["genotypes"])
            return Features(self._genotypes.matrix(None), self._genotypes.variants())
        with blamed_on(self.path):
            if self.table is None:
                return Features(self._array(name, MATRIX_NAMES), None, self._layout)
            places, names = self.places(name, without), self.table.names
            return Features(self.table.numbers(places), names and [names[k] for k in places])

    def places(self, name: str | None, without: Iterable[str | None]) -> list[int]:
        """Of the columns that make a table's matrix."""
        assert self.table is not None
        if name is not None:
            raise Refusal(f"{self.path}: a table has no matrix named {name!r}")
        return self.table.others(without)

    def column(self, name: str | None = None) -> Column:
        """The column or real vector of this `name`, or else the evident one."""
        if table := self.table:
            if name is not None:
                return table.columns[table.index(name)]
            if len(table.columns) > 1 + (table.key is table.columns[0]):
                found = f"it has {len(table.columns)} columns; name a column, as FILE:NAME"
                raise Refusal(f"{self.path}: expected a vector, but {found}")
            return table.columns[-1]
        if self._labels is not None and name in (None, "y"):
            return self._labels
        if (values := self.vector(name)).dtype.kind == "c":
            raise Refusal(f"{self.path}: expected real numbers or labels, but they are complex")
        return Column.of_array(name or "y", values, self.origin)

    def vector(self, name: str | None = None, several: bool = False) -> np.ndarray:
        """The vector or column of this `name`, or else the evident one. Labels may be text.

        If there may be `several`, they are the columns of an array.
        """
        if self._genotypes:
            checks.choice(f"the vector of {self.path}", name or "phenotype", ["phenotype"])
            return self._genotypes.phenotype()
        if table := self.table:
            if (
                several
                and name is None
                and len(table.columns) > 1 + (table.key is table.columns[0])
            ):
                return table.numbers(range(len(table.columns)))
            return self.column(name).values()
        with blamed_on(self.path):
            found = self._array(name, VECTOR_NAMES)
            is_wide = len(found.shape) == 2 and 1 not in found.shape
            if (
                len(found.shape) not in (1, 2)
                or (is_wide and not several)
                or isinstance(found, Matrix)
            ):
                raise ValueError(f"expected a vector, but found shape {found.shape}")
            flat = found if isinstance(found, np.ndarray) else _dense(found)
            flat = np.asarray(flat if is_wide else flat.ravel())
            return flat.astype(str) if flat.dtype.kind in "SU" else checks.numeric_array("it", flat)

    def _array(self, name: str | None, usual: tuple[str, ...]) -> Stored:
        if not (names := list(self._arrays)):
            raise ValueError("it holds no array of numbers")
        if name is None:
            evident = [own for own in names if _last_word(own) in usual] or names
            if len(evident) != 1:
                raise ValueError(f"say which array, as FILE:NAME; it has {listed(names, 30)}")
            name = evident[0]
        if name not in names:
            raise ValueError(f"it has no array {name!r}; it has {listed(names, 30)}")
        return self._arrays[name]()


def _last_word(name: str) -> str:
    return re.split("[./]", name)[-1]


def _dense(sparse: Stored) -> np.ndarray:
    from fastgamp.matrices.csr import narrow_csr

    limits.check_shape(sparse.shape)
    limits.check_room(16 * int(np.prod(sparse.shape, dtype=object)), f"a shape of {sparse.shape}")
    rows = sparse if len(sparse.shape) == 2 else sparse.reshape(1, -1)  # type: ignore[union-attr]
    return narrow_csr(rows).toarray()  # which checks the indices that SciPy trusts
