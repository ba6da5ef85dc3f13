"""A prepared sparse matrix on disk, in a form that can be mapped back."""

import os
import struct
import zipfile
import zlib
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from fastgamp.control import tuning
from fastgamp.files.archive import Archive, open_versioned, read_header
from fastgamp.files.safety import blamed_on, check_shape, replacing
from fastgamp.kernels.memory import LINE_BYTES
from fastgamp.kernels.tiling import Tiles
from fastgamp.matrices import Matrix, MatrixLike, prepare, thread_count
from fastgamp.matrices.sparse import SparseMatrix

KIND, VERSION = "matrix", 1

_LOCAL_HEADER, _ZIP64_FIELD = 30, 20  # bytes before a member's data, besides its name
_PADDING_FIELD = 0xD935  # the zip extra field that is reserved for alignment


def save_prepared(path: str | os.PathLike[str], A: MatrixLike) -> None:
    """Save a sparse matrix in the kernels' layout, atomically, for `open_prepared`.

    Parameters
    ----------
    path : path
        The file is an uncompressed ``.npz``, whatever its name.
    A : sparse matrix or Matrix
    """
    A = prepare(A)
    if not isinstance(A, SparseMatrix):
        raise TypeError("A must be sparse; save a dense one with np.save, and map it with np.load")
    about = {"fastgamp": KIND, "version": VERSION, "shape": A.shape, "dtype": A.dtype.name}
    with replacing(Path(path)) as file, zipfile.ZipFile(file, "w") as archive:
        for name, value in (about | A.tiles._asdict()).items():
            member = zipfile.ZipInfo(f"{name}.npy")
            start = file.tell() + _LOCAL_HEADER + len(member.filename) + _ZIP64_FIELD + 4
            padding = -start % LINE_BYTES
            member.extra = struct.pack("<HH", _PADDING_FIELD, padding) + bytes(padding)
            with archive.open(member, "w", force_zip64=True) as stream:
                npy.write_array(stream, np.asarray(value))


def open_prepared(path: str | os.PathLike[str], *, threads: int | None = None) -> Matrix:
    """Map a matrix that `save_prepared` wrote. Its checksums and every index are checked.

    Parameters
    ----------
    path : path
        Leave the file unchanged while the matrix is in use.
    threads : int, optional
        For the checks. The layout keeps the panels that it was planned with.

    Returns
    -------
    Matrix

    Raises
    ------
    ValueError
        If the file is missing, damaged or of another kind.
    """
    threads = thread_count(threads)
    with blamed_on(path):
        return read(Path(path), threads)


def read(path: Path, threads: int) -> Matrix:
    """`open_prepared`, with errors that leave the file's name to the caller."""
    archive = open_versioned(path, KIND, VERSION)
    (m, n), dtype = map(int, archive["shape"]), np.dtype(str(archive["dtype"]))
    check_shape((m, n))
    offsets, keys, values = (_mapped(archive, name) for name in ("offsets", "keys", "values"))
    tiles = Tiles(archive["tops"], offsets, keys, values, int(archive["bits"]))
    if dtype.char not in "fdFD" or not _is_sound(tiles, m, n * (1 + (dtype.kind == "c")), dtype):
        raise ValueError("the file is damaged: its arrays do not describe a matrix of its shape")
    A = SparseMatrix(tiles, (m, n), dtype, threads)
    A.has_columns = keys.size <= tuning.COPY_BUDGET  # the file may not fit in memory
    if not np.isfinite(A.squares.rows).all():
        raise ValueError("the file is damaged: its entries are not finite")
    return A


def _mapped(archive: Archive, name: str) -> np.ndarray:
    member = archive.members.get(name)
    if member is None or member.compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"its array {name!r} is missing or compressed")
    with archive.path.open("rb") as file:
        file.seek(member.header_offset + _LOCAL_HEADER - 4)
        lengths = file.read(4).ljust(4, b"\0")
        start = file.seek(sum(struct.unpack("<HH", lengths)), os.SEEK_CUR)
        shape, fortran, dtype = read_header(file, member.file_size)
        raw = np.memmap(file, np.uint8, "r", start, member.file_size)[:]
        header_size = member.file_size - np.prod(shape, dtype=int) * dtype.itemsize
    if zlib.crc32(raw.data) != member.CRC or fortran:
        raise ValueError(f"the file is damaged: its array {name!r} fails its checksum")
    return np.require(raw[header_size:].view(dtype).reshape(shape), requirements="A")


def _is_sound(A: Tiles, m: int, width: int, dtype: np.dtype) -> bool:
    """Whether the kernels, which trust the layout, would stay inside their arrays."""
    kinds = np.int64, np.int64, np.uint32, np.finfo(dtype).dtype
    if not (0 < A.bits <= 32 and m > 0 and width > 0 and A.tops.size > 1):
        return False
    tiles, count = -(-width >> A.bits), A.keys.size
    shapes = (A.tops.size,), (A.tops.size - 1, tiles + 1), (count,), (count,)
    if [(array.dtype, array.shape) for array in A[:4]] != list(zip(kinds, shapes, strict=True)):
        return False
    if (A.tops[0], A.tops[-1]) != (0, m) or np.any(A.tops[1:] <= A.tops[:-1]):
        return False
    end, mask, last_width = 0, (1 << A.bits) - 1, width - ((tiles - 1) << A.bits)
    for height, offsets in zip(np.diff(A.tops), A.offsets, strict=True):
        if offsets[0] != end or np.any(offsets[1:] < offsets[:-1]):
            return False
        end = offsets[-1]
        if int(A.keys[offsets[0] : end].max(initial=0)) >> A.bits >= height:
            return False
        if (A.keys[offsets[-2] : end] & mask).max(initial=0) >= last_width:
            return False
    return bool(end == count)
