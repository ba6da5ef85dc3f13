"""From a file's name to its `Source`, by whichever reader its content calls for."""

import functools
import itertools
import zipfile
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from fastgamp.files import containers, hdf5, libsvm, limits, matrix_market, plink, text
from fastgamp.files import content as raw
from fastgamp.files.archive import read_npy
from fastgamp.files.containers import held
from fastgamp.files.content import Content
from fastgamp.files.libsvm import Layout
from fastgamp.files.messages import blamed_on, damage
from fastgamp.files.source import Source
from fastgamp.files.tables import arrow, delimited, workbook
from fastgamp.files.tables.column import Origin

_MAX_LAYERS = 3  # of archives and compression, since an archive can hold itself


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


def open_source(origin: Origin, layout: Layout | None = None) -> Source:
    """Read a file once. `layout` is for LIBSVM."""
    with blamed_on(path := Path(origin.path)):
        if plink.is_bed(path):
            return Source(origin, genotypes=plink.FileSet(path))
        return _Reader(origin, layout).read(raw.content_of(path), path.name)


class _Reader(NamedTuple):
    origin: Origin
    layout: Layout | None
    layers: int = 0

    def read(self, content: Content, name: str) -> Source:
        origin = self.origin
        match kind := raw.format_of(content, name):
            case "gzip" | "bz2" | "lzma":
                return self._inner().read(raw.decompressed(content, kind, name), name)
            case "zip":
                return self._zip(content)
            case "npy":
                return Source(origin, arrays=held(A=read_npy(content)))
            case "hdf5":
                return Source(origin, arrays=hdf5.open_hdf5(content, origin.notes))
            case "mat":
                return Source(origin, arrays=containers.MatFile(content))
            case "parquet" | "feather" | "arrow":
                return Source(origin, arrow.read(content, kind, origin))
        limits.check_text(raw.size_of(content))
        with raw.opened(content) as file:
            return self._text(text.as_utf8(file.read(), origin.notes), Path(name.lower()).suffixes)

    def _inner(self) -> "_Reader":
        if self.layers == _MAX_LAYERS:
            raise ValueError(f"it is packed more than {_MAX_LAYERS} times over")
        return self._replace(layers=self.layers + 1)

    def _text(self, content: bytes, suffixes: list[str]) -> Source:
        origin, head = self.origin, text.plain(content[: 1 << 20])
        if "matrixmarket" in head.lstrip()[:20].lower() or ".mtx" in suffixes:
            return Source(origin, arrays=held(A=matrix_market.parse(text.plain(content))))
        if ".svm" in suffixes or (".csv" not in suffixes and libsvm.is_libsvm(head)):
            origin = replace(origin, decimal=".")
            X, y, layout = libsvm.parse(text.plain(content), origin, self.layout)
            arrays = {**held(X=X), **({} if y is None else {"y": y.numbers})}
            return Source(origin, arrays=arrays, layout=layout, labels=y)
        containers.check_octave_text(content)
        if ".mat" in suffixes:
            origin.notes.add("it is text, as save -ascii writes, and is read as one table")
        return Source(origin, delimited.read(content, origin))

    def _zip(self, content: Content) -> Source:
        with raw.opened(content) as file, damage(), zipfile.ZipFile(file) as archive:
            members = {own.filename: own for own in archive.infolist() if not own.is_dir()}
        if "content.xml" in members or "xl/workbook.bin" in members:
            raise ValueError("it is an .ods or .xlsb workbook; save it as .xlsx or CSV")
        if "[Content_Types].xml" in members:
            return self._workbook(content, sum(own.file_size for own in members.values()))

        @functools.cache
        def member(name: str) -> Source:
            return self._inner().read(raw.unzipped(content, members[name]), name)

        names = [name for name in members if not PurePosixPath(name).name.startswith(".")]
        parts = {name: functools.partial(member, name) for name in names}
        if not members or any(name.endswith(".npy") for name in names):
            for own in members.values():
                raw.check_member(own)
            return Source(self.origin, arrays=containers.open_npz(content), parts=dict(parts))
        return Source(self.origin, parts=dict(parts), likely_parts=names)

    def _workbook(self, content: Content, size: int) -> Source:
        @functools.cache
        def sheet(name: str) -> Source:
            return Source(self.origin, workbook.read(content, name, self.origin))

        limits.check_expansion(size, raw.size_of(content))
        limits.check_room(size, f"{size:,} bytes of sheets")
        names, likely = workbook.sheets(content, self.origin.notes)
        parts = {name: functools.partial(sheet, name) for name in names}
        return Source(self.origin, parts=dict(parts), likely_parts=likely)
