"""A prepared sparse matrix on disk, in a form that can be mapped back."""

import os
import struct
import zipfile
import zlib
from pathlib import Path

import numpy as np

from fastgamp.files.archive import (
    LOCAL_HEADER,
    Archive,
    open_versioned,
    read_header,
    write_versioned,
)
from fastgamp.files.content import Content
from fastgamp.files.limits import check_shape
from fastgamp.files.messages import blamed_on
from fastgamp.kernels.tiling import HOLES, NARROW_TYPES, RUNS, Tiles
from fastgamp.matrices import Matrix, MatrixLike, prepare, thread_count
from fastgamp.matrices.sparse import SparseMatrix, width_of

# The entries that may be copied unasked: 200 MB.
COPY_BUDGET = 25_000_000

KIND, VERSION = "matrix", 2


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
    arrays = {"shape": A.shape, "dtype": A.dtype.name, **A.tiles._asdict()}
    write_versioned(Path(path), KIND, VERSION, arrays)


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


def read(content: Content, threads: int) -> Matrix:
    """`open_prepared`, with errors that leave the file's name to the caller."""
    archive = open_versioned(content, KIND, VERSION)
    (m, n), dtype = map(int, archive["shape"]), np.dtype(str(archive["dtype"]))
    check_shape((m, n))
    offsets, keys, values = (_mapped(archive, name) for name in ("offsets", "keys", "values"))
    tiles = Tiles(archive["tops"], offsets, keys, values, int(archive["bits"]))
    if archive["version"] > 1:  # the first had only runs of one
        columns, places = (_mapped(archive, name) for name in ("columns", "places"))
        tiles = tiles._replace(run=int(archive["run"]), columns=columns, places=places)
    if dtype.char not in "fdFD" or not _is_sound(tiles, m, n, dtype):
        raise ValueError("the file is damaged: its arrays do not describe a matrix of its shape")
    A = SparseMatrix(tiles, (m, n), dtype, threads)
    A.has_columns = keys.size * tiles.run <= COPY_BUDGET  # the file may not fit in memory
    if not np.isfinite(A.squares.rows).all():
        raise ValueError("the file is damaged: its entries are not finite")
    return A


def _mapped(archive: Archive, name: str) -> np.ndarray:
    member = archive.members.get(name)
    if member is None or member.compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"its array {name!r} is missing or compressed")
    if not isinstance(archive.content, Path):
        raise ValueError("a prepared matrix is mapped, so it must be a plain file on disk")
    with archive.content.open("rb") as file:
        file.seek(member.header_offset + LOCAL_HEADER - 4)
        lengths = file.read(4).ljust(4, b"\0")
        start = file.seek(sum(struct.unpack("<HH", lengths)), os.SEEK_CUR)
        shape, fortran, dtype = read_header(file, member.file_size)
        raw = np.memmap(file, np.uint8, "r", start, member.file_size)[:]
        header_size = member.file_size - np.prod(shape, dtype=int) * dtype.itemsize
    if zlib.crc32(raw.data) != member.CRC or fortran:
        raise ValueError(f"the file is damaged: its array {name!r} fails its checksum")
    return np.require(raw[header_size:].view(dtype).reshape(shape), requirements="A")


def _is_sound(A: Tiles, m: int, n: int, dtype: np.dtype) -> bool:
    """Whether the kernels, which trust the layout, would stay inside their arrays."""
    parts, count, is_long = 1 + (dtype.kind == "c"), A.keys.size, A.run > 1
    if not (m > 0 and n > 0 and A.tops.size > 1 and A.run in RUNS and 0 < A.bits <= 32):
        return False
    if (A.places.dtype, A.places.shape) != (np.uint32, (n * is_long,)):
        return False
    width = width_of(n, A.places) * parts
    check_shape((width,))
    tiles, has_values = -(-width >> A.bits), A.values.dtype != bool
    expected: list[tuple[np.ndarray, list[object], tuple[int, ...]]] = [
        (A.tops, [np.int64], (A.tops.size,)),
        (A.offsets, [np.int64], (A.tops.size - 1, tiles + 1)),
        (A.keys, [np.uint32], (count,)),
        (A.columns, [np.uint16], (count * A.run * is_long,)),
        (A.values, [*NARROW_TYPES, bool, np.finfo(dtype).dtype], (count * A.run * has_values,)),
    ]
    if any(array.dtype not in kinds or array.shape != shape for array, kinds, shape in expected):
        return False
    if (A.tops[0], A.tops[-1]) != (0, m) or np.any(A.tops[1:] <= A.tops[:-1]):
        return False
    end, mask, last_width = 0, (1 << A.bits) - 1, width - ((tiles - 1) << A.bits)
    if is_long:
        in_holes = np.any(A.places.astype(np.int64) * parts & mask < HOLES * parts)
        if in_holes or len(np.unique(A.places)) < n or int(A.columns.max(initial=0)) > mask:
            return False
    for height, offsets in zip(np.diff(A.tops), A.offsets, strict=True):
        if offsets[0] != end or np.any(offsets[1:] < offsets[:-1]):
            return False
        end = offsets[-1]
        if int(A.keys[offsets[0] : end].max(initial=0)) >> A.bits * (not is_long) >= height:
            return False
        last_tile = slice(offsets[-2] * A.run, end * A.run)
        columns = A.columns[last_tile] if is_long else A.keys[last_tile] & mask
        if int(columns.max(initial=0)) >= last_width:
            return False
    return bool(end == count)
