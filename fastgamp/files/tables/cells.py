"""What the text of one cell may mean."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from fastgamp.files.messages import quoted
from fastgamp.files.text import PLAIN

# Missing in any column. The further words are missing among numbers, but may name a category.
MISSING = frozenset(["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "<NA>", "?", "#N/A", "#n/a"])
_NO_NUMBER = re.compile(r"[-+]?nan|n\.?/?a\.?|null|none|missing|[-.\u2013\u2014]+|\\N", re.I)
_ERROR = re.compile(r"#[A-Z/0]+[!?]|#NV|###+")  # of a spreadsheet, as #DIV/0!

_TRUTHS = dict.fromkeys(["true", "yes", "t", "y"], 1) | dict.fromkeys(["false", "no", "f", "n"], 0)
_ENOUGH_VOTES = 200
_OTHER_MARK = {".": ",", ",": "."}
_CURRENCY = "[A-Z]{0,2}[$£¥€₹₩₽]"


def _spelling(decimal: str) -> re.Pattern[str]:
    """Numbers with this decimal mark. The other mark, a space or ``'`` may group digits."""
    point, group = re.escape(decimal), rf"[{_OTHER_MARK[decimal]} '\u2019\u2009]"
    whole = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}|\d*"
    return re.compile(
        rf"(?P<sign>[-+]?)(?:(?P<before>{_CURRENCY}) ?(?P<minus>(?<![-+].)-)?)?(?={point}?\d)"
        rf"(?P<whole>{whole})(?:{point}(?P<fraction>\d*))?(?P<power>[eE][-+]?\d+)?"
        rf"(?: ?(?P<after>%|{_CURRENCY}))?"
    )


_SPELLINGS = {decimal: _spelling(decimal) for decimal in _OTHER_MARK}
_NEGATIVE = re.compile(r"\(([^-+]+)\)|([^-+]*\d)-")  # as accountants write it
_INFINITE = re.compile(r"[-+]?inf(?:inity)?", re.I)
_NOT_DIGIT = re.compile(r"\D")


class Number(NamedTuple):
    """A value, and the currency or "%" that stood beside it."""

    value: float
    unit: str = ""


def number(cell: str, decimal: str) -> Number | None:
    """The number that a cell spells, if any. 12% is 0.12."""
    cell = cell if cell.isascii() else cell.translate(PLAIN)
    if negative := _NEGATIVE.fullmatch(cell):
        cell = f"-{negative[1] or negative[2]}"
    if not (found := _SPELLINGS[decimal].fullmatch(cell)):
        return Number(float(cell)) if _INFINITE.fullmatch(cell) else None
    sign, before, minus, whole, fraction, power, after = found.groups("")
    digits = whole if whole.isdigit() else _NOT_DIGIT.sub("", whole)
    value = float(f"{minus or sign}{digits}.{fraction}{power}")
    return Number(value / 100 if after == "%" else value, before + after)


def is_numeric(cell: str) -> bool:
    """Whether it is a number with either decimal mark."""
    return bool(_SPELLINGS["."].fullmatch(cell) or number(cell, ".") or number(cell, ","))


def is_missing(cell: str, among_numbers: bool = True) -> bool:
    is_word = among_numbers and _NO_NUMBER.fullmatch(cell)
    return cell in MISSING or bool(is_word or _ERROR.fullmatch(cell))


def truth(cell: str) -> int | None:
    """1 or 0, if the cell says yes or no."""
    return _TRUTHS.get(cell.lower())


def normal(text: str) -> str:
    """One form for texts that look the same."""
    text = text if text.isascii() else unicodedata.normalize("NFKC", text).translate(PLAIN)
    return " ".join(text.split())


def decimal_mark(
    rows: Iterable[tuple[int, list[str]]], unit: str = "line", is_point_usual: bool = True
) -> str | None:
    """The mark that most cells show, if any does. If none does but one needs it, an error."""
    votes, doubt = Counter[str](), ""
    for line, cells in rows:
        for cell in (own for own in cells if "," in own or "." in own):
            fits = [mark for mark in _SPELLINGS if number(cell, mark) is not None]
            if len(fits) == 1 or (fits and re.match(r"[-+(]?[$£].*,", cell)):
                votes[fits[0]] += 1
                if votes.total() == _ENOUGH_VOTES:
                    return votes.most_common(1)[0][0]
            elif fits and not doubt and ("," in cell or not is_point_usual):
                doubt = f"{unit} {line}: {quoted(cell)}"
    if doubt and not votes:
        raise ValueError(f"{doubt} may hold a decimal or a thousands mark; say with --decimal")
    return votes.most_common(1)[0][0] if votes else None
