"""A file's bytes and their format, whether they lie on disk, come by a pipe or are compressed."""

import importlib
import io
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

from fastgamp.files import limits
from fastgamp.files.messages import damage
from fastgamp.files.text import is_text

Content = Path | bytes  # either can be read again and again

_HEAD, _CHUNK = 4096, 1 << 24

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh\d",
    "lzma": rb"\xfd7zXZ",
    "zip": rb"PK[\x01-\x08]",
    "npy": rb"\x93NUMPY",
    "hdf5": rb"(?:.{512}|.{1024}|.{2048})?\x89HDF",
    "mat": rb"MATLAB \d\.\d MAT-file|.{124}(?:\0[\1\2]IM|[\1\2]\0MI)",
    "parquet": rb"PAR1\x15",
    "feather": rb"ARROW1\0|FEA1\0",
}
_FOREIGN = {
    rb"\x80[\0-\x08]": "a pickle, which could run code; save plain arrays",
    rb"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password; save it as .xlsx or CSV",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": "a tar, zstd, 7z or rar; unpack it",
    rb"Octave-1-[BL]": "in Octave's binary format; save it again with save -v7",
    rb"RD[XA]\d\n|X\n\0\0": "R's own format; save it with write.csv",
    rb"(?i)\s*<(?:\?xml|html|!doctype|table)": "HTML or XML; save it as CSV",
    rb'\s*(?:\[\s*)?\{\s*"': "JSON; save it as CSV",
}


def content_of(path: Path) -> Content:
    """A plain file stays on disk. A pipe gives its bytes only once, so they are kept."""
    if path.is_file():
        return path
    with path.open("rb") as pipe:
        found = io.BytesIO()
        found.write(head := pipe.read(_HEAD))
        _format(head, path.name)
        while chunk := pipe.read(_CHUNK):
            found.write(chunk)
            limits.check_text(found.tell())
    return found.getvalue()


def opened(content: Content) -> IO[bytes]:
    return content.open("rb") if isinstance(content, Path) else io.BytesIO(content)


def size_of(content: Content) -> int:
    return content.stat().st_size if isinstance(content, Path) else len(content)


def format_of(content: Content, name: str) -> str:
    """A key of `_SIGNATURES`, or "text". Only MATLAB's version 4 needs the file's `name`."""
    with opened(content) as file:
        return _format(file.read(_HEAD), name)


def decompressed(content: Content, compression: str, name: str) -> bytes:
    """What a compressed file holds. The `compression` is the name of its module."""
    module = importlib.import_module(compression)  # a Python may be built without one
    with opened(content) as file:
        return _expanded(lambda: module.open(file), file, size_of(content), name)


def unzipped(content: Content, member: zipfile.ZipInfo) -> bytes:
    """One file of a zip archive."""
    if member.flag_bits & 1:
        raise ValueError("it needs a password; unpack it first")
    limits.check_expansion(member.file_size, size_of(content))
    limits.check_text(member.file_size)
    with opened(content) as file, zipfile.ZipFile(file) as archive:
        return _expanded(lambda: archive.open(member), file, size_of(content), member.filename)


def _expanded(stream_of: Callable[[], IO[bytes]], file: IO[bytes], packed: int, name: str) -> bytes:
    """What is large is measured first, so that a refusal takes little memory."""
    with damage():
        stream = stream_of()
        chunks = [stream.read(_HEAD)]
    _format(chunks[0], name)
    size = len(chunk := chunks[0])
    while chunk:
        with damage():
            size += len(chunk := stream.read(_CHUNK))
        limits.check_expansion(size, packed)
        limits.check_text(size)
        chunks = [*chunks, chunk] if size <= limits.ANY_EXPANSION else []
    if chunks:
        return b"".join(chunks)
    file.seek(0)
    return stream_of().read(size)


def _format(head: bytes, name: str) -> str:
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head, re.S):
            return kind
    for signature, what in _FOREIGN.items():
        if re.match(signature, head, re.S):
            raise ValueError(f"it is {what}")
    if is_text(head):
        return "text"
    if ".mat" in name.lower():
        return "mat"
    line = head.partition(b"\0")[0].count(b"\n") + 1
    raise ValueError(f"line {line} has a zero byte, so it is not text, nor a format that is read")
