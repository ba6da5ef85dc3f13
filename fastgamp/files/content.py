"""A file's bytes and their format, whether they lie on disk, come by a pipe or are compressed."""

import importlib
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from fastgamp.files import limits, text
from fastgamp.files.messages import damage

Content = Path | bytes  # either can be read again and again

_HEAD, _CHUNK = 4096, 1 << 22

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)",  # the mark of a block, or of the end
    "lzma": rb"\xfd7zXZ",
    "zip": rb"PK[\x01-\x08]",
    "npy": rb"\x93NUMPY",
    "parquet": rb"PAR1\x15",
    "feather": rb"ARROW1\0|FEA1\0",
    "arrow": rb"\xff\xff\xff\xff..[\0-\x7f]\0",  # the stream form
}
_HDF5 = b"\x89HDF"
_MATLAB = rb"MATLAB \d\.\d MAT-file|.{124}(?:\0[\1\2]IM|[\1\2]\0MI)"
_FOREIGN = {
    rb"\x80[\0-\x08]": "a pickle, which could run code; save plain arrays",
    rb"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password; save it as .xlsx or CSV",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": "a tar, zstd, 7z or rar; unpack it",
    rb"CDF[\1\2\5]": "classic netCDF; convert it with nccopy -k netCDF-4",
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
        found.write(head := pipe.read(_CHUNK))
        format_of(head, path.name)
        for chunk in _chunks(pipe):
            found.write(chunk)
            limits.check_text(found.tell())
    return found.getvalue()


def opened(content: Content) -> IO[bytes]:
    return content.open("rb") if isinstance(content, Path) else io.BytesIO(content)


def size_of(content: Content) -> int:
    return content.stat().st_size if isinstance(content, Path) else len(content)


def format_of(content: Content, name: str) -> str:
    """Return a key of `_SIGNATURES`, "hdf5", "mat" or "text". Only MATLAB v4 needs the `name`."""
    with opened(content) as file:
        head = file.read(_HEAD)
        for kind, signature in _SIGNATURES.items():
            if re.match(signature, head, re.S):
                return kind
        # A user's block may stand first, and its size is any power of two from 512.
        for offset in (0, *(1 << k for k in range(9, size_of(content).bit_length()))):
            file.seek(offset)
            if file.read(len(_HDF5)) == _HDF5:
                return "hdf5"
    if re.match(_MATLAB, head, re.S):
        return "mat"
    for signature, what in _FOREIGN.items():
        if re.match(signature, head, re.S):
            raise ValueError(f"it is {what}")
    start, _ = text.decode(head)
    if "\0" in start and ".mat" in name.lower():
        return "mat"
    text.check_is_text(start)
    return "text"


def decompressed(content: Content, compression: str, name: str) -> bytes:
    """Return what a compressed file holds. The `compression` is the name of its module."""
    module = importlib.import_module(compression)  # a Python may be built without one

    def chunks() -> Iterator[bytes]:
        with opened(content) as file:
            if compression == "gzip":
                yield from _chunks(module.open(file))
                return
            # Their own `open` takes whatever it cannot decode after a stream for the file's end.
            rest = file.read()
        while rest:
            stream = getattr(module, f"{compression.upper()}Decompressor")()
            yield stream.decompress(rest, _CHUNK)
            while not stream.eof:
                if stream.needs_input:
                    raise EOFError("it ends within a stream")
                yield stream.decompress(b"", _CHUNK)
            rest = stream.unused_data.lstrip(b"\0")  # padding

    return _expanded(chunks, size_of(content), name)


def check_member(member: zipfile.ZipInfo) -> None:
    """Refuse a member of a zip archive that is packed in a way that Python cannot undo."""
    if member.flag_bits & 1:
        raise ValueError("it needs a password; unpack it first")
    method = zipfile.compressor_names.get(member.compress_type)  # type: ignore[attr-defined]
    if method not in ("store", "deflate", "bzip2", "lzma"):
        method = (method or f"method {member.compress_type}").title()
        raise ValueError(f"{member.filename} is compressed by {method}; unpack it first")


def unzipped(content: Content, member: zipfile.ZipInfo) -> bytes:
    """Return one file of a zip archive."""
    check_member(member)
    limits.check_expansion(member.file_size, size_of(content))
    limits.check_text(member.file_size)

    def chunks() -> Iterator[bytes]:
        with opened(content) as file, zipfile.ZipFile(file) as archive:
            yield from _chunks(archive.open(member))

    return _expanded(chunks, size_of(content), member.filename)


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    while chunk := file.read(_CHUNK):
        yield chunk


def _expanded(chunks: Callable[[], Iterator[bytes]], packed: int, name: str) -> bytes:
    """Join the chunks. Large content is measured first, so that a refusal takes little memory."""
    kept: list[bytes] = []
    size, source = 0, chunks()
    while True:
        with damage():
            chunk = next(source, None)
        if chunk is None:
            return b"".join(kept if size <= limits.ANY_EXPANSION else chunks())
        if not size:
            format_of(chunk, name)
        size += len(chunk)
        limits.check_expansion(size, packed)
        limits.check_text(size)
        if size <= limits.ANY_EXPANSION:
            kept.append(chunk)
