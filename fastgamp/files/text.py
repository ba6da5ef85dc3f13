"""From a text file in any common compression, encoding and line ending to one form."""

import bz2
import codecs
import gzip
from pathlib import Path

from fastgamp.files.safety import check_room

CHUNK = 1 << 24
_WORKING_COPIES = 8  # what parsing takes, in multiples of the text
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\xa0": " ", "\u202f": " ", "\u200b": None})


def read_text(path: Path) -> str:
    """The text, with ``\\n`` for line ends."""
    with path.open("rb") as file:
        magic = file.read(3)
    opener = gzip.open if magic[:2] == b"\x1f\x8b" else bz2.open if magic == b"BZh" else open
    raw = bytearray()
    with opener(path, "rb") as stream:
        while chunk := stream.read(CHUNK):
            raw += chunk
            check_room(_WORKING_COPIES * len(raw), f"over {len(raw)} bytes of text")
    text = _decode(raw).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    text = text if text.isascii() else text.translate(_PLAIN)
    if "\0" in text:
        raise ValueError("it is not Matrix Market, LIBSVM, CSV, .npy, .npz or .mat")
    if not text or text.isspace():
        raise ValueError("it is empty")
    return text


def _decode(raw: bytearray) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    for half, encoding in ((raw[1:200:2], "utf-16-le"), (raw[0:200:2], "utf-16-be")):
        if half.count(0) > len(half) / 2:
            return raw.decode(encoding)
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:  # a legacy code page, which can change names but never numbers
        return raw.decode("cp1252", "replace")
