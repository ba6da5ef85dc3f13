"""Writing that harms no existing file, and CSV that is safe to open in a spreadsheet."""

import csv
import io
import os
import re
import stat
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.files.messages import blamed_on

# A spreadsheet runs a cell that starts so. A signed number is harmless.
_FORMULA = re.compile(r"[\t\r]|\s*(?:[=@]|[-+](?![\d.,]*(?:\d[eE][-+]?\d+)?\Z))")


def check_destination(path: Path) -> None:
    """Raise now for what would stop `replacing` later."""
    with blamed_on(path):
        folder = path.resolve().parent
        if path.exists() and not path.is_file():
            raise ValueError("it exists, and is not a plain file")
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise ValueError("its folder does not exist, or cannot be written to")
        # A rename would replace a read-only file without complaint.
        if path.exists() and not os.access(path, os.W_OK):
            raise ValueError("it is read-only")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Give a new file, which replaces `path` if the block succeeds and is otherwise removed."""
    check_destination(path)
    target = path.resolve()
    temporary = target.with_name(f".{target.name[:50]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.exists():
                _copy_access(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _copy_access(old: Path, new: Path) -> None:
    """Give a new file the group and the mode of an old one, or else no rights for its group."""
    status = old.stat()
    mode = status.st_mode
    if new.stat().st_gid != status.st_gid:
        try:
            os.chown(new, -1, status.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG
    new.chmod(mode)


def write_table(path: Path, columns: Mapping[str, ArrayLike]) -> None:
    """Write columns as CSV, atomically. Text that a spreadsheet would run is quoted with ``'``."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text)
        writer.writerow(map(_escape_formula, columns))
        rows = zip(*(np.asarray(cells).tolist() for cells in columns.values()), strict=True)
        writer.writerows(map(_escape_formula, row) for row in rows)
        text.detach()


def _escape_formula(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
