"""Guards that every reader and writer shares."""

import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

# What a solve holds for each row and each column.
BYTES_A_LINE = 150


@contextmanager
def blamed_on(name: object) -> Iterator[None]:
    """Turn whatever a reader raises into a one-line ValueError that starts with the file's name."""
    try:
        yield
    except (EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{name}: the file is truncated or damaged ({error})") from None
    except MemoryError:
        raise ValueError(f"{name}: it declares more data than memory can hold") from None
    except (OSError, OverflowError, TypeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise ValueError(f"{name}: {' '.join(cause.split())}") from None


def check_room(size: int, what: str) -> None:
    """Refuse `what` before it is allocated, if its `size` in bytes exceeds all memory."""
    known = hasattr(os, "sysconf")
    if size > (os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else 1 << 40):
        raise ValueError(f"it declares {what}, which is more than memory can hold")


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse a sparse matrix whose vectors alone would not fit."""
    check_room(BYTES_A_LINE * sum(map(int, shape)), f"a shape of {' x '.join(map(str, shape))}")


def check_destination(path: Path) -> None:
    """Raise now for what would stop `replacing` later."""
    with blamed_on(path):
        folder = path.resolve().parent
        if path.exists() and not path.is_file():
            raise ValueError("it exists, and is not a plain file")
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise ValueError("its folder does not exist, or cannot be written to")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once it is whole, and otherwise vanishes."""
    check_destination(path)
    path = path.resolve()
    temporary = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with temporary.open("xb") as file:
            if path.exists():
                temporary.chmod(path.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
