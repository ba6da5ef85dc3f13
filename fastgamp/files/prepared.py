"""A prepared sparse matrix on disk, in a form that can be mapped back."""

import os
import struct
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from fastgamp.common.floating import entry_point
from fastgamp.files.archive import (
    LOCAL_HEADER_BYTES,
    Archive,
    open_versioned,
    read_header,
    write_versioned,
)
from fastgamp.files.content import Content
from fastgamp.files.limits import check_shape
from fastgamp.files.messages import blamed_on
from fastgamp.kernels.tiling import HOLES, NARROW_TYPES, RUN_LENGTHS, Tiles
from fastgamp.matrices import Matrix, MatrixLike, prepare_single, thread_count
from fastgamp.matrices.sparse import SparseMatrix, width_of

# A solve may copy the entries of a file that has at most this many, which take 200 MB.
MAX_COPIED_ENTRIES = 25_000_000

KIND = "matrix"
VERSION = 2


@entry_point
def save_prepared(path: str | os.PathLike[str], A: MatrixLike) -> None:
    """Save a sparse matrix in the kernels' layout, atomically, for `open_prepared`.

    Parameters
    ----------
    path : path
        The file is an uncompressed ``.npz``, whatever its name.
    A : sparse matrix or Matrix
    """
    A = prepare_single(A)
    if not isinstance(A, SparseMatrix):
        raise TypeError("A must be sparse; save a dense one with np.save, and map it with np.load")
    write_versioned(Path(path), KIND, VERSION, _to_arrays(A))


@entry_point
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
    """Do the work of `open_prepared`, with errors that leave the file's name to the caller."""
    A = _from_arrays(open_versioned(content, KIND, VERSION), threads)
    A.has_columns = A.tiles.keys.size * A.tiles.run <= MAX_COPIED_ENTRIES
    if not np.isfinite(A.squares.rows).all():
        raise ValueError("the file is damaged: its entries are not finite")
    return A


def _to_arrays(A: SparseMatrix) -> dict[str, Any]:
    """Return the arrays of a matrix file, under the names that the format fixes."""
    tiles = A.tiles
    return {
        "shape": A.shape,
        "dtype": A.dtype.name,
        "tops": tiles.tops,
        "offsets": tiles.offsets,
        "keys": tiles.keys,
        "values": tiles.values,
        "bits": tiles.bits,
        "run": tiles.run,
        "columns": tiles.columns,
        "places": tiles.places,
    }


def _from_arrays(archive: Archive, threads: int) -> SparseMatrix:
    """Return the matrix whose large arrays are mapped from a file, once its layout is checked."""
    m, n = map(int, archive["shape"])
    dtype = np.dtype(str(archive["dtype"]))
    check_shape((m, n))
    tiles = Tiles(
        offsets=_mapped(archive, "offsets"),
        keys=_mapped(archive, "keys"),
        values=_mapped(archive, "values"),
        tops=archive["tops"],
        bits=int(archive["bits"]),
    )
    if archive["version"] > 1:  # the first version had only runs of one
        tiles = tiles._replace(
            columns=_mapped(archive, "columns"),
            places=_mapped(archive, "places"),
            run=int(archive["run"]),
        )
    if dtype.char not in "fdFD" or not _is_sound(tiles, m, n, dtype):
        raise ValueError("the file is damaged: its arrays do not describe a matrix of its shape")
    return SparseMatrix(tiles, (m, n), dtype, threads)


def _mapped(archive: Archive, name: str) -> np.ndarray:
    """Map one array of an archive, and check it against its CRC."""
    member = archive.members.get(name)
    if member is None or member.compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"its array {name!r} is missing or compressed")
    if not isinstance(archive.content, Path):
        raise ValueError("a prepared matrix is mapped, so it must be a plain file on disk")
    with archive.content.open("rb") as file:
        # A zip member's header ends with the lengths of two fields, and its data follow those.
        file.seek(member.header_offset + LOCAL_HEADER_BYTES - 4)
        lengths = file.read(4).ljust(4, b"\0")
        start = file.seek(sum(struct.unpack("<HH", lengths)), os.SEEK_CUR)
        shape, fortran, dtype = read_header(file, member.file_size)
        raw = np.memmap(file, np.uint8, "r", start, member.file_size)[:]
        header_size = member.file_size - np.prod(shape, dtype=int) * dtype.itemsize
    if zlib.crc32(raw.data) != member.CRC or fortran:
        raise ValueError(f"the file is damaged: its array {name!r} fails its checksum")
    return np.require(raw[header_size:].view(dtype).reshape(shape), requirements="A")


def _is_sound(tiles: Tiles, m: int, n: int, dtype: np.dtype) -> bool:
    """Return True if the kernels, which trust the layout, would stay inside their arrays."""
    if not (
        m > 0
        and n > 0
        and tiles.tops.size > 1
        and tiles.run in RUN_LENGTHS
        and 0 < tiles.bits <= 32
    ):
        return False
    if tiles.places.dtype != np.uint32 or tiles.places.shape != (n if tiles.run > 1 else 0,):
        return False
    parts = 2 if dtype.kind == "c" else 1
    width = width_of(n, tiles.places) * parts
    check_shape((width,))
    return (
        _has_sound_arrays(tiles, width, dtype)
        and (tiles.tops[0], tiles.tops[-1]) == (0, m)
        and bool(np.all(tiles.tops[1:] > tiles.tops[:-1]))
        and (tiles.run == 1 or _has_sound_places(tiles, parts))
        and _has_sound_panels(tiles, width)
    )


def _has_sound_arrays(tiles: Tiles, width: int, dtype: np.dtype) -> bool:
    """Return True if each array has its type and shape, for tiles that cover `width` numbers."""
    runs = tiles.keys.size
    entries = runs * tiles.run
    tiles_across = -(-width >> tiles.bits)
    value_types = [*NARROW_TYPES, bool, np.finfo(dtype).dtype]
    expected: list[tuple[np.ndarray, list[Any], tuple[int, ...]]] = [
        (tiles.tops, [np.int64], (tiles.tops.size,)),
        (tiles.offsets, [np.int64], (tiles.tops.size - 1, tiles_across + 1)),
        (tiles.keys, [np.uint32], (runs,)),
        (tiles.columns, [np.uint16], (entries if tiles.run > 1 else 0,)),
        (tiles.values, value_types, (0 if tiles.values.dtype == bool else entries,)),
    ]
    return all(array.dtype in types and array.shape == shape for array, types, shape in expected)


def _has_sound_places(tiles: Tiles, parts: int) -> bool:
    """Return True if the columns have distinct places outside the holes, and entries fit a tile."""
    mask = (1 << tiles.bits) - 1
    if np.any((tiles.places.astype(np.int64) * parts & mask) < HOLES * parts):
        return False
    is_distinct = len(np.unique(tiles.places)) == len(tiles.places)
    return is_distinct and int(tiles.columns.max(initial=0)) <= mask


def _has_sound_panels(tiles: Tiles, width: int) -> bool:
    """Return True if the offsets cover all runs in order, and each run lies inside the matrix."""
    mask = (1 << tiles.bits) - 1
    last_width = width - ((tiles.offsets.shape[1] - 2) << tiles.bits)
    row_shift = 0 if tiles.run > 1 else tiles.bits
    end = 0
    for height, offsets in zip(np.diff(tiles.tops), tiles.offsets, strict=True):
        if offsets[0] != end or np.any(offsets[1:] < offsets[:-1]):
            return False
        end = offsets[-1]
        if int(tiles.keys[offsets[0] : end].max(initial=0)) >> row_shift >= height:
            return False
        last_tile = slice(offsets[-2] * tiles.run, end * tiles.run)
        columns = tiles.columns[last_tile] if tiles.run > 1 else tiles.keys[last_tile] & mask
        if int(columns.max(initial=0)) >= last_width:
            return False
    return bool(end == tiles.keys.size)
