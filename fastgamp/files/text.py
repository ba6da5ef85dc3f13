"""From text in any common encoding and line ending to one form."""

import codecs

from fastgamp.files.messages import Notes

PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\xa0": " ", "\u202f": " ", "\u200b": None})
PLAIN |= {ord(sign) + 0xFEE0: sign for sign in "+,-."}  # their full-width forms

# Windows-1252, with its five gaps filled, so that different words stay different.
_WESTERN = "".join(bytes([k]).decode("cp1252", "ignore") or chr(k) for k in range(256))


def is_text(head: bytes) -> bool:
    """Whether a file that starts so could be text."""
    return "\0" not in head.decode(_wide_encoding(head) or "latin-1", "ignore")


def as_utf8(raw: bytes, notes: Notes) -> bytes:
    """The text in UTF-8, with ``\\n`` for line ends."""
    if encoding := _wide_encoding(raw):
        raw = raw.decode(encoding).encode()
    if not raw.isascii():
        raw = raw.removeprefix(codecs.BOM_UTF8)
        try:
            raw.decode()
        except UnicodeDecodeError:
            notes.add("it is not UTF-8, so it is read as Windows-1252")
            raw = raw.decode("latin-1").translate(_WESTERN).encode()
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    raw = raw.rstrip(b"\x1a")
    if (place := raw.find(b"\0")) >= 0:
        line = raw.count(b"\n", 0, place) + 1
        raise ValueError(f"line {line} has a zero byte, so the file is damaged or not text")
    if not raw or raw.isspace():
        raise ValueError("it is empty")
    return raw


def plain(text: bytes) -> str:
    """For formats that hold only numbers, whose signs and spaces may have been typeset."""
    return text.decode() if text.isascii() else text.decode(errors="replace").translate(PLAIN)


def _wide_encoding(raw: bytes) -> str | None:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for half, encoding in ((raw[1:200:2], "utf-16-le"), (raw[0:200:2], "utf-16-be")):
        if half.count(0) > len(half) / 2:
            return encoding
    return None
