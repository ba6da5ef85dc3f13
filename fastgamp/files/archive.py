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

from fastgamp.files.content import Content, open_content, size_of
from fastgamp.files.limits import check_expansion, check_memory
from fastgamp.files.messages import errors_as_damage
from fastgamp.files.writing import replacing
from fastgamp.kernels.memory import LINE_BYTES

# In a zip archive, a member's data follow a header of this many bytes, its name and extra fields.
LOCAL_HEADER_BYTES = 30
_ZIP64_FIELD_BYTES = 20
# This extra field is reserved for alignment. It starts with its id and its length.
_PADDING_FIELD_ID = 0xD935
_FIELD_HEADER = struct.Struct("<HH")
# The record that ends an archive starts with this signature, within so many bytes of the end.
_END_SIGNATURE = b"PK\5\6"
_END_SEARCH_BYTES = 1 << 17
# The end record has this count of members if the true count is too large for it.
_COUNT_OVERFLOW = 0xFFFF


def read_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return an array's shape, whether it is in Fortran order, and its type.

    The array is refused if its header and its data would need more than `size` bytes.
    """
    start = file.tell()
    version = npy.read_magic(file)
    read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    try:
        shape, is_fortran, dtype = read(file)
    except Exception as error:  # The header is Python source, and can fail in as many ways.
        raise ValueError(f"an array's header is damaged ({error})") from None
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which could run code; save plain arrays")
    needed = math.prod(shape) * dtype.itemsize
    left = size - (file.tell() - start)
    if needed > left:
        raise ValueError(f"it is truncated: shape {shape} needs {needed} bytes, but it has {left}")
    if not dtype.itemsize or min(shape, default=0) < 0:
        raise ValueError(f"an array's header is damaged (shape {shape} of {dtype})")
    return shape, is_fortran, dtype


def read_npy(content: Content) -> np.ndarray:
    """Return the array of a ``.npy`` file. One on disk is mapped read-only."""
    with open_content(content) as file:
        shape, _, _ = read_header(file, size_of(content))
        if isinstance(content, Path) and all(shape):
            return np.load(content, mmap_mode="r")
        file.seek(0)
        return npy.read_array(file)


class Archive(Mapping[str, np.ndarray]):
    """An ``.npz`` file, whose arrays are checked and read when they are asked for.

    Zip has a checksum of each array, but none of its directory. So the directory is compared with
    the count at the file's end, and with the copy of each name that stands before its array.
    """

    def __init__(self, content: Content) -> None:
        self.content = content
        path_or_file = content if isinstance(content, Path) else io.BytesIO(content)
        with open_content(content) as file, errors_as_damage():
            self._zip = zipfile.ZipFile(path_or_file)  # It closes when it is collected.
            directory = self._zip.infolist()
            self.members = {member.filename.removesuffix(".npy"): member for member in directory}
            for member in self.members.values():
                self._zip.open(member).close()  # This compares the two copies of the name.
            count = _declared_count(file, size_of(content))
            if count not in (len(directory), _COUNT_OVERFLOW):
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
        check_memory(member.file_size, f"an array of {member.file_size:,} bytes")
        check_expansion(member.file_size, size_of(self.content))
        with self._zip.open(member) as file:
            read_header(file, member.file_size)
            with errors_as_damage():
                file.seek(0)
                array = npy.read_array(file)
                file.read()  # The checksum is tested only at the member's end.
        return array

    @property
    def kind(self) -> str | None:
        """The name of its format if that is one of this package's, and else None."""
        return str(self["fastgamp"]) if "fastgamp" in self else None


def _declared_count(file: IO[bytes], size: int) -> int:
    """Return the count of members in the end record of a zip archive of `size` bytes."""
    file.seek(max(size - _END_SEARCH_BYTES, 0))
    _, _, record = file.read().rpartition(_END_SIGNATURE)
    return int.from_bytes(record[6:8], "little")


def write_versioned(path: Path, kind: str, version: int, arrays: Mapping[str, ArrayLike]) -> None:
    """Write one of this package's formats, atomically, with its arrays aligned for mapping."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:

        def add(name: str, value: ArrayLike) -> None:
            member = zipfile.ZipInfo(f"{name}.npy")
            extra_bytes = _ZIP64_FIELD_BYTES + _FIELD_HEADER.size
            data_start = file.tell() + LOCAL_HEADER_BYTES + len(member.filename) + extra_bytes
            padding = -data_start % LINE_BYTES
            member.extra = _FIELD_HEADER.pack(_PADDING_FIELD_ID, padding) + bytes(padding)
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
    stored = archive["version"].tolist()
    if stored not in range(1, version + 1):
        raise ValueError(f"its format version is {stored}, and this release reads up to {version}")
    if "checksum" in archive:
        others = (member for name, member in archive.members.items() if name != "checksum")
        is_intact = str(archive["checksum"]) == _checksum(others)
    else:
        is_intact = stored < checksum_from
    if not is_intact:
        raise ValueError("the file is damaged or was edited: it fails its checksum")
    return archive


def _checksum(members: Iterable[zipfile.ZipInfo]) -> str:
    """Return a digest of the members' names, sizes and CRC-32s, which zip checks as it reads."""
    lines = sorted(f"{member.filename} {member.file_size} {member.CRC}\n" for member in members)
    return hashlib.sha256("".join(lines).encode()).hexdigest()
