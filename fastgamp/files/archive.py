"""NumPy's ``.npy`` and ``.npz`` files, and the versioned formats that are built on them."""

import hashlib
import io
import math
import struct
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from fastgamp.files.content import Content, opened, size_of
from fastgamp.files.limits import check_expansion, check_room
from fastgamp.files.messages import damage
from fastgamp.files.writing import replacing
from fastgamp.kernels.memory import LINE_BYTES

LOCAL_HEADER, _ZIP64_FIELD = 30, 20  # bytes before a member's data, besides its name
_PADDING_FIELD = 0xD935  # the zip extra field that is reserved for alignment
_END_RECORD = b"PK\5\6"  # of a zip archive, with its count of members ten bytes on


def read_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, Fortran order and type that an array declares, once `size` bytes bear them out."""
    start, version = file.tell(), npy.read_magic(file)
    read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    try:
        shape, fortran, dtype = read(file)
    except Exception as error:  # the header is Python source, and fails in as many ways
        raise ValueError(f"an array's header is damaged ({error})") from None
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which could run code; save plain arrays")
    needed, found = math.prod(shape) * dtype.itemsize, size - (file.tell() - start)
    if needed > found:
        raise ValueError(f"it is truncated: shape {shape} needs {needed} bytes, but it has {found}")
    if not dtype.itemsize or min(shape, default=0) < 0:
        raise ValueError(f"an array's header is damaged (shape {shape} of {dtype})")
    return shape, fortran, dtype


def read_npy(content: Content) -> np.ndarray:
    """A ``.npy`` file. One on disk is mapped read-only."""
    with opened(content) as file:
        shape, _, _ = read_header(file, size_of(content))
        if isinstance(content, Path) and all(shape):
            return np.load(content, mmap_mode="r")
        file.seek(0)
        return npy.read_array(file)


class Archive(Mapping[str, np.ndarray]):
    """An ``.npz`` file, whose arrays are checked and read when they are asked for.

    Zip has a checksum of each array, but none of its directory. So that is held against the count
    at its end, and against the second copy of each name, which stands before the array.
    """

    def __init__(self, content: Content) -> None:
        self.content = content
        whole = content if isinstance(content, Path) else io.BytesIO(content)
        with opened(content) as file, damage():
            self._zip = archive = zipfile.ZipFile(whole)  # which closes when it is let go
            self.members = {i.filename.removesuffix(".npy"): i for i in archive.infolist()}
            for member in self.members.values():
                archive.open(member).close()
            file.seek(max(size_of(content) - (1 << 17), 0))
            count = int.from_bytes(file.read().rpartition(_END_RECORD)[2][6:8], "little")
            if count not in (len(archive.infolist()), 0xFFFF):
                raise ValueError(f"it lists {len(self.members)} of its {count} arrays")

    def __iter__(self) -> Iterator[str]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    def __contains__(self, name: object) -> bool:
        return name in self.members

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.members:
            raise ValueError(f"it has no array {name!r}; it has {', '.join(self) or 'none'}")
        member = self.members[name]
        check_room(member.file_size, f"an array of {member.file_size:,} bytes")
        check_expansion(member.file_size, size_of(self.content))
        with self._zip.open(member) as file:
            read_header(file, member.file_size)
            with damage():
                file.seek(0)
                array = npy.read_array(file)
                file.read()  # to the end, where the checksum is tested
        return array

    @property
    def kind(self) -> str | None:
        """Which of this package's formats it is, if any."""
        return str(self["fastgamp"]) if "fastgamp" in self else None


def write_versioned(path: Path, kind: str, version: int, arrays: Mapping[str, ArrayLike]) -> None:
    """Write one of this package's formats, atomically, with its arrays aligned for mapping."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:

        def add(name: str, value: ArrayLike) -> None:
            member = zipfile.ZipInfo(f"{name}.npy")
            start = file.tell() + LOCAL_HEADER + len(member.filename) + _ZIP64_FIELD + 4
            padding = -start % LINE_BYTES
            member.extra = struct.pack("<HH", _PADDING_FIELD, padding) + bytes(padding)
            with archive.open(member, "w", force_zip64=True) as stream:
                npy.write_array(stream, np.asarray(value), allow_pickle=False)

        for name, value in {"fastgamp": kind, "version": version, **arrays}.items():
            add(name, value)
        add("checksum", _checksum(archive.infolist()))


def open_versioned(
    content: Content, kind: str, version: int, checksum_from: float = math.inf
) -> Archive:
    """Open one of this package's formats, unless it is of another kind or from a later release.

    Before the version `checksum_from`, a file may have no checksum.
    """
    archive = Archive(content)
    if archive.kind != kind:
        raise ValueError(f"it is not a fastgamp {kind} file")
    found = archive["version"].tolist()
    if found not in range(1, version + 1):
        raise ValueError(f"its format version is {found}, and this release reads up to {version}")
    if "checksum" in archive or found >= checksum_from:
        others = (member for name, member in archive.members.items() if name != "checksum")
        if "checksum" not in archive or str(archive["checksum"]) != _checksum(others):
            raise ValueError("the file is damaged or was edited: it fails its checksum")
    return archive


def _checksum(members: Iterable[zipfile.ZipInfo]) -> str:
    """Of the names, and of the CRC-32 that each array is held to as it is read."""
    lines = sorted(f"{own.filename} {own.file_size} {own.CRC}\n" for own in members)
    return hashlib.sha256("".join(lines).encode()).hexdigest()
