"""NumPy's ``.npy`` and ``.npz`` files, and the versioned formats that are built on them."""

import math
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from fastgamp.files.safety import check_room, replacing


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
    return shape, fortran, dtype


def map_npy(path: Path) -> np.ndarray:
    """A ``.npy`` file, mapped read-only."""
    with path.open("rb") as file:
        shape, _, _ = read_header(file, path.stat().st_size)
    return np.load(path, mmap_mode="r" if math.prod(shape) else None)


class Archive(Mapping[str, np.ndarray]):
    """An ``.npz`` file, whose arrays are checked and read when they are asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as archive:
            self.members = {i.filename.removesuffix(".npy"): i for i in archive.infolist()}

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
        check_room(member.file_size, f"an array of {member.file_size} bytes")
        try:
            with self._open() as archive, archive.open(member) as file:
                read_header(file, member.file_size)
                file.seek(0)
                array = npy.read_array(file)
                file.read()  # to the end, where the checksum is tested
        except (NotImplementedError, RuntimeError) as error:
            raise zipfile.BadZipFile(error) from None
        return array

    def optional(self, name: str) -> np.ndarray | None:
        return self[name] if name in self.members else None

    def _open(self) -> zipfile.ZipFile:
        try:
            return zipfile.ZipFile(self.path)
        except NotImplementedError as error:
            raise zipfile.BadZipFile(error) from None

    @property
    def kind(self) -> str | None:
        """Which of this package's formats it is, if any."""
        return str(self["fastgamp"]) if "fastgamp" in self else None


def write_versioned(path: Path, kind: str, version: int, arrays: Mapping[str, ArrayLike]) -> None:
    """Write one of this package's formats, atomically."""
    with replacing(path) as file:
        np.savez(file, fastgamp=kind, version=version, **arrays)  # type: ignore[arg-type]


def open_versioned(path: Path, kind: str, version: int) -> Archive:
    """Open one of this package's formats, unless it is of another kind or from a later release."""
    archive = Archive(path)
    if archive.kind != kind:
        raise ValueError(f"it is not a fastgamp {kind} file")
    found = archive["version"].tolist()
    if found not in range(1, version + 1):
        raise ValueError(f"its format version is {found}, and this release reads up to {version}")
    return archive
