"""From text in any common encoding and line ending to one form."""

import math

from fastgamp.files.messages import Notes

PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\xa0": " ", "\u202f": " ", "\u200b": None})
PLAIN |= {ord(sign) + 0xFEE0: sign for sign in "+,-."}  # their full-width forms

# In order of preference. Latin-1 takes any bytes, so that different words stay different.
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "utf_16_le", "utf_16_be", "cp1252", "latin_1"]


def decode(raw: bytes) -> tuple[str, str]:
    """Return the text that these bytes hold, and the name of its encoding."""
    from charset_normalizer import CharsetMatch, from_bytes

    def merit(match: CharsetMatch) -> tuple[bool, int, int]:
        # The library ranks readings as prose, and so takes tables of symbols for Chinese.
        ascii_part = str(match).encode("ascii", "ignore")
        legible = len(ascii_part) - 2 * ascii_part.count(0)
        return match.bom, legible, -_ENCODINGS.index(match.encoding)

    # Wide text has zero bytes, if only in its line ends.
    allowed = [name for name in _ENCODINGS if 0 in raw or not name.startswith("utf_16_")]
    best = max(from_bytes(raw, threshold=math.inf, cp_isolation=allowed), key=merit)
    return str(best), best.encoding


def as_utf8(raw: bytes, notes: Notes) -> bytes:
    """Return the text in UTF-8, with ``\\n`` for line ends."""
    if not raw.isascii() or 0 in raw:
        text, encoding = decode(raw)
        if not encoding.startswith("utf"):
            notes.add("it is not UTF-8, so it is read as Windows-1252")
        check_is_text(text)
        raw = text.encode()
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    raw = raw.rstrip(b"\x1a")
    if not raw or raw.isspace():
        raise ValueError("it is empty")
    return raw


def check_is_text(text: str) -> None:
    """Refuse a zero byte, which no text holds."""
    if (place := text.find("\0")) >= 0:
        line = text.count("\n", 0, place) + 1
        raise ValueError(f"line {line} has a zero byte, so it is damaged or no format that is read")


def plain(text: bytes) -> str:
    """Undo the typesetting of signs and spaces, for formats that hold only numbers."""
    return text.decode() if text.isascii() else text.decode(errors="replace").translate(PLAIN)
