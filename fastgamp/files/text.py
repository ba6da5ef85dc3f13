"""The conversion of text in any common encoding, and with any line ends, to one form."""

import math

from fastgamp.files.messages import Notes

# This table turns typeset signs and spaces into ASCII. A full-width sign is 0xFEE0 further on.
TO_ASCII = str.maketrans({"\N{MINUS SIGN}": "-", "\xa0": " ", "\u202f": " ", "\u200b": None})
TO_ASCII |= {ord(sign) + 0xFEE0: sign for sign in "+,-."}

# These are in order of preference. Latin-1 takes any bytes, so different words stay different.
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "utf_16_le", "utf_16_be", "cp1252", "latin_1"]


def decode(raw: bytes) -> tuple[str, str]:
    """Return the text that these bytes hold, and the name of its encoding."""
    from charset_normalizer import CharsetMatch, from_bytes

    def score(match: CharsetMatch) -> tuple[bool, int, int]:
        # The library's ranking is for prose, and so takes tables of symbols for Chinese.
        ascii_part = str(match).encode("ascii", "ignore")
        legibility = len(ascii_part) - 2 * ascii_part.count(0)
        return match.bom, legibility, -_ENCODINGS.index(match.encoding)

    encodings = _ENCODINGS
    if 0 not in raw:
        # UTF-16 always has zero bytes, if only in its line ends.
        encodings = [name for name in _ENCODINGS if not name.startswith("utf_16_")]
    best = max(from_bytes(raw, threshold=math.inf, cp_isolation=encodings), key=score)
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
    raw = raw.rstrip(b"\x1a")  # DOS marks the end of a file so.
    if not raw or raw.isspace():
        raise ValueError("it is empty")
    return raw


def check_is_text(text: str) -> None:
    """Refuse a zero byte, which no text holds."""
    position = text.find("\0")
    if position >= 0:
        line = line_number(text, position)
        raise ValueError(f"line {line} has a zero byte, so it is damaged or no format that is read")


def line_number(text: str, position: int) -> int:
    """Return the number, from 1, of the line that holds a `position` in the text."""
    return text.count("\n", 0, position) + 1


def with_ascii_signs(text: bytes) -> str:
    """Decode UTF-8 and undo the typesetting of signs and spaces, for formats of numbers only."""
    if text.isascii():
        return text.decode()
    return text.decode(errors="replace").translate(TO_ASCII)
