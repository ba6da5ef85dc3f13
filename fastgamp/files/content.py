"""A file's bytes and their format, whether they lie on disk, come by a pipe or are compressed."""

import importlib
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from fastgamp.files import limits, text
from fastgamp.files.messages import errors_as_damage

Content = Path | bytes  # Either can be read any number of times.

_HEAD_BYTES = 4096  # These show a file's format.
_CHUNK_BYTES = 1 << 22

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
_HDF5_SIGNATURE = b"\x89HDF"
_MATLAB_SIGNATURE = rb"MATLAB \d\.\d MAT-file|.{124}(?:\0[\1\2]IM|[\1\2]\0MI)"
# These formats are recognised only so that their refusal can say what to do.
_UNSUPPORTED = {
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
    """Return the path of a plain file, or the bytes of a pipe, which gives them only once."""
    if path.is_file():
        return path
    with path.open("rb") as pipe:
        head = pipe.read(_CHUNK_BYTES)
        format_of(head, path.name)  # This refuses an unknown format before the rest is read.
        buffer = io.BytesIO()
        buffer.write(head)
        for chunk in _chunks(pipe):
            buffer.write(chunk)
            limits.check_text(buffer.tell())
    return buffer.getvalue()


def open_content(content: Content) -> IO[bytes]:
    return content.open("rb") if isinstance(content, Path) else io.BytesIO(content)


def size_of(content: Content) -> int:
    return content.stat().st_size if isinstance(content, Path) else len(content)


def format_of(content: Content, name: str) -> str:
    """Return a key of `_SIGNATURES`, "hdf5", "mat" or "text". Only MATLAB v4 needs the `name`."""
    with open_content(content) as file:
        head = file.read(_HEAD_BYTES)
        for kind, signature in _SIGNATURES.items():
            if re.match(signature, head, re.S):
                return kind
        # HDF5 may start with a block of the user's, whose size is any power of two from 512.
        block_sizes = [1 << power for power in range(9, size_of(content).bit_length())]
        for offset in [0, *block_sizes]:
            file.seek(offset)
            if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
                return "hdf5"
    if re.match(_MATLAB_SIGNATURE, head, re.S):
        return "mat"
    for signature, description in _UNSUPPORTED.items():
        if re.match(signature, head, re.S):
            raise ValueError(f"it is {description}")
    head_text, _ = text.decode(head)
    if "\0" in head_text and ".mat" in name.lower():
        return "mat"
    text.check_is_text(head_text)
    return "text"


def decompress(content: Content, compression: str, name: str) -> bytes:
    """Return what a compressed file holds. The `compression` is the name of its module."""
    module = importlib.import_module(compression)  # Python may have been built without it.

    def chunks() -> Iterator[bytes]:
        with open_content(content) as file:
            if compression == "gzip":
                yield from _chunks(module.open(file))
                return
            rest = file.read()
        # bz2.open and lzma.open would take damage after the first stream for the file's end.
        while rest:
            stream = getattr(module, f"{compression.upper()}Decompressor")()
            yield stream.decompress(rest, _CHUNK_BYTES)
            while not stream.eof:
                if stream.needs_input:
                    raise EOFError("it ends within a stream")
                yield stream.decompress(b"", _CHUNK_BYTES)
            rest = stream.unused_data.lstrip(b"\0")  # Streams may be padded.

    return _join_within_limits(chunks, size_of(content), name)


def check_member(member: zipfile.ZipInfo) -> None:
    """Refuse a member of a zip archive that is packed in a way that Python cannot undo."""
    if member.flag_bits & 1:
        raise ValueError("it needs a password; unpack it first")
    method = zipfile.compressor_names.get(member.compress_type)  # type: ignore[attr-defined]
    if method not in ("store", "deflate", "bzip2", "lzma"):
        method = (method or f"method {member.compress_type}").title()
        raise ValueError(f"{member.filename} is compressed by {method}; unpack it first")


def unzip(content: Content, member: zipfile.ZipInfo) -> bytes:
    """Return one file of a zip archive."""
    check_member(member)
    limits.check_expansion(member.file_size, size_of(content))
    limits.check_text(member.file_size)

    def chunks() -> Iterator[bytes]:
        with open_content(content) as file, zipfile.ZipFile(file) as archive:
            yield from _chunks(archive.open(member))

    return _join_within_limits(chunks, size_of(content), member.filename)


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    while chunk := file.read(_CHUNK_BYTES):
        yield chunk


def _join_within_limits(
    read_chunks: Callable[[], Iterator[bytes]], packed_size: int, name: str
) -> bytes:
    """Return the decompressed chunks as one, unless they exceed the limits.

    Large content is read twice, and the first time only measured, so that a refusal takes little
    memory.
    """
    kept = []
    size = 0
    chunks = read_chunks()
    while True:
        with errors_as_damage():
            chunk = next(chunks, None)
        if chunk is None:
            break
        if size == 0:
            format_of(chunk, name)  # This refuses an unknown format before the rest is read.
        size += len(chunk)
        limits.check_expansion(size, packed_size)
        limits.check_text(size)
        if size <= limits.FREE_EXPANSION_BYTES:
            kept.append(chunk)
    return b"".join(kept if size <= limits.FREE_EXPANSION_BYTES else read_chunks())
