"""The opening of a file as a `Source`, by whichever reader its content calls for."""

import functools
import itertools
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from fastgamp.files import containers, hdf5, libsvm, limits, matrix_market, plink, text
from fastgamp.files.archive import read_npy
from fastgamp.files.containers import already_read
from fastgamp.files.content import (
    Content,
    check_member,
    content_of,
    decompress,
    format_of,
    open_content,
    size_of,
    unzip,
)
from fastgamp.files.libsvm import Layout
from fastgamp.files.messages import blamed_on, errors_as_damage
from fastgamp.files.source import Source
from fastgamp.files.tables import arrow, delimited, workbook
from fastgamp.files.tables.column import Origin

# The layers of archives and compression need a limit, because an archive can hold itself.
_MAX_LAYERS = 3


def split_name(argument: str) -> tuple[Path, str | None]:
    """Split ``FILE`` or ``FILE:NAME``, where either may hold colons. A ``.bed`` needs no suffix."""
    colons = [position for position, character in enumerate(argument) if character == ":"]
    ends = [len(argument), *reversed(colons)]
    for suffix, end in itertools.product(("", ".bed"), ends):
        path = Path(argument[:end] + suffix)
        if end and is_readable(path):
            return path, argument[end + 1 :] or None
    return Path(argument), None


def is_readable(path: Path) -> bool:
    """Return True if `path` is a file or a pipe."""
    return path.exists() and not path.is_dir()


def open_source(origin: Origin, layout: Layout | None = None) -> Source:
    """Open a file of any format. The `layout`, if any, is that of a LIBSVM file's columns."""
    path = Path(origin.path)
    with blamed_on(path):
        if plink.is_bed(path):
            return Source(origin, genotypes=plink.FileSet(path))
        return _Reader(origin, layout).read(content_of(path), path.name)


class _Reader(NamedTuple):
    """A reader of content that lies within so many `layers` of archives and compression."""

    origin: Origin
    layout: Layout | None
    layers: int = 0

    def read(self, content: Content, name: str) -> Source:
        origin = self.origin
        kind = format_of(content, name)
        match kind:
            case "gzip" | "bz2" | "lzma":
                return self._one_layer_deeper().read(decompress(content, kind, name), name)
            case "zip":
                return self._read_zip(content)
            case "npy":
                return Source(origin, arrays=already_read("A", read_npy(content)))
            case "hdf5":
                return Source(origin, arrays=hdf5.open_hdf5(content, origin.notes))
            case "mat":
                return Source(origin, arrays=containers.MatFile(content))
            case "parquet" | "feather" | "arrow":
                return Source(origin, table=arrow.read(content, kind, origin))
        limits.check_text(size_of(content))
        with open_content(content) as file:
            utf8 = text.as_utf8(file.read(), origin.notes)
        return self._read_text(utf8, Path(name.lower()).suffixes)

    def _one_layer_deeper(self) -> "_Reader":
        if self.layers == _MAX_LAYERS:
            raise ValueError(f"it is packed more than {_MAX_LAYERS} times over")
        return self._replace(layers=self.layers + 1)

    def _read_text(self, utf8: bytes, suffixes: list[str]) -> Source:
        head = text.with_ascii_signs(utf8[: 1 << 20])
        if "matrixmarket" in head.lstrip()[:20].lower() or ".mtx" in suffixes:
            A = matrix_market.parse(text.with_ascii_signs(utf8))
            return Source(self.origin, arrays=already_read("A", A))
        if ".svm" in suffixes or (".csv" not in suffixes and libsvm.is_libsvm(head)):
            return self._read_libsvm(utf8)
        containers.check_octave_text(utf8)
        if ".mat" in suffixes:
            self.origin.notes.add("it is text, as save -ascii writes, and is read as one table")
        return Source(self.origin, table=delimited.read(utf8, self.origin))

    def _read_libsvm(self, utf8: bytes) -> Source:
        origin = replace(self.origin, decimal=".")
        X, labels, layout = libsvm.parse(text.with_ascii_signs(utf8), origin, self.layout)
        arrays = dict(already_read("X", X))
        if labels is not None:
            arrays["y"] = labels.numbers
        return Source(origin, arrays=arrays, layout=layout, labels=labels)

    def _read_zip(self, content: Content) -> Source:
        """Read a workbook, an ``.npz`` file, or an archive of other files."""
        with open_content(content) as file, errors_as_damage(), zipfile.ZipFile(file) as archive:
            members = {info.filename: info for info in archive.infolist() if not info.is_dir()}
        if "content.xml" in members or "xl/workbook.bin" in members:
            raise ValueError("it is an .ods or .xlsb workbook; save it as .xlsx or CSV")
        if "[Content_Types].xml" in members:
            return self._read_workbook(content, sum(info.file_size for info in members.values()))

        def read_member(name: str) -> Source:
            return self._one_layer_deeper().read(unzip(content, members[name]), name)

        names = [name for name in members if not PurePosixPath(name).name.startswith(".")]
        parts = _lazy_parts(read_member, names)
        if not members or any(name.endswith(".npy") for name in names):
            for member in members.values():
                check_member(member)
            return Source(self.origin, arrays=containers.open_npz(content), parts=parts)
        return Source(self.origin, parts=parts, likely_parts=names)

    def _read_workbook(self, content: Content, expanded_size: int) -> Source:
        def read_sheet(name: str) -> Source:
            return Source(self.origin, table=workbook.read(content, name, self.origin))

        limits.check_expansion(expanded_size, size_of(content))
        limits.check_memory(expanded_size, f"{expanded_size:,} bytes of sheets")
        names, likely_names = workbook.list_sheets(content, self.origin.notes)
        return Source(self.origin, parts=_lazy_parts(read_sheet, names), likely_parts=likely_names)


def _lazy_parts(
    read: Callable[[str], Source], names: Iterable[str]
) -> dict[str, Callable[[], Source]]:
    """Return, for each name, a function that reads that part when it is first called."""
    read_once = functools.cache(read)
    return {name: functools.partial(read_once, name) for name in names}
