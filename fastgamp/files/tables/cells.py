"""What the text of one cell may mean."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from fastgamp.files.messages import quoted
from fastgamp.files.text import TO_ASCII

# These words mark a missing cell in any column, as do a spreadsheet's errors, such as #DIV/0!.
MISSING = frozenset(["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "<NA>", "?", "#N/A", "#n/a"])
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#NV|###+")
# These mark a missing number, but among text they may name a category.
_MISSING_NUMBER = re.compile(r"[-+]?nan|n\.?/?a\.?|null|none|missing|[-.\u2013\u2014]+|\\N", re.I)

_BOOLEANS = {"true": 1, "yes": 1, "t": 1, "y": 1, "false": 0, "no": 0, "f": 0, "n": 0}
# The search for the decimal mark ends when this many cells have shown one.
_ENOUGH_VOTES = 200
_OTHER_MARK = {".": ",", ",": "."}
_CURRENCY = "[A-Z]{0,2}[$£¥€₹₩₽]"


def _number_pattern(decimal: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark.

    The other mark, a space or ``'`` may group its digits, by threes or in the Indian way.
    """
    point = re.escape(decimal)
    group = rf"[{_OTHER_MARK[decimal]} '\u2019\u2009]"
    whole = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}|\d*"
    return re.compile(
        rf"(?P<sign>[-+]?)(?:(?P<before>{_CURRENCY}) ?(?P<minus>(?<![-+].)-)?)?(?={point}?\d)"
        rf"(?P<whole>{whole})(?:{point}(?P<fraction>\d*))?(?P<power>[eE][-+]?\d+)?"
        rf"(?: ?(?P<after>%|{_CURRENCY}))?"
    )


_NUMBER_PATTERNS = {decimal: _number_pattern(decimal) for decimal in _OTHER_MARK}
_ACCOUNTING_NEGATIVE = re.compile(r"\(([^-+]+)\)|([^-+]*\d)-")  # as in (5) and 5-
_INFINITE = re.compile(r"[-+]?inf(?:inity)?", re.I)
_NOT_DIGIT = re.compile(r"\D")
# Beside dollars and pounds, a comma can only group digits.
_DOLLARS_WITH_COMMA = re.compile(r"[-+(]?[$£].*,")


class Number(NamedTuple):
    """A value, and the currency or "%" that stood beside it."""

    value: float
    unit: str = ""


def number(cell: str, decimal: str) -> Number | None:
    """Return the number that a cell spells with this decimal mark, if any. 12% is 0.12."""
    if not cell.isascii():
        cell = cell.translate(TO_ASCII)
    if negative := _ACCOUNTING_NEGATIVE.fullmatch(cell):
        cell = f"-{negative[1] or negative[2]}"
    match = _NUMBER_PATTERNS[decimal].fullmatch(cell)
    if not match:
        return Number(float(cell)) if _INFINITE.fullmatch(cell) else None
    sign, unit_before, minus, whole, fraction, power, unit_after = match.groups("")
    digits = whole if whole.isdigit() else _NOT_DIGIT.sub("", whole)
    value = float(f"{minus or sign}{digits}.{fraction}{power}")
    if unit_after == "%":
        value /= 100
    return Number(value, unit_before + unit_after)


def is_numeric(cell: str) -> bool:
    """Return True if a cell is a number with either decimal mark."""
    # The first test is only a shortcut for the commonest case.
    return bool(_NUMBER_PATTERNS["."].fullmatch(cell) or number(cell, ".") or number(cell, ","))


def is_missing(cell: str, among_numbers: bool = True) -> bool:
    """Return True if a cell is blank, or has one of the usual words for a missing value."""
    if cell in MISSING or _SPREADSHEET_ERROR.fullmatch(cell):
        return True
    return among_numbers and bool(_MISSING_NUMBER.fullmatch(cell))


def boolean(cell: str) -> int | None:
    """Return 1 if a cell says yes, 0 if it says no, and else None."""
    return _BOOLEANS.get(cell.lower())


def normalise(text: str) -> str:
    """Return the one form of all texts that look like this one."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(TO_ASCII)
    return " ".join(text.split())


def decimal_mark(
    rows: Iterable[tuple[int, list[str]]], unit: str = "line", is_point_usual: bool = True
) -> str | None:
    """Return the decimal mark that most cells show, or None if none shows one.

    It is an error if none shows one but the value of some cell depends on it, as that of 1,200
    does. If the point `is_point_usual`, 1.200 is not such a cell.
    """
    votes = Counter[str]()
    first_ambiguous = None
    for line, cells in rows:
        for cell in cells:
            if "," not in cell and "." not in cell:
                continue
            marks = [mark for mark in _NUMBER_PATTERNS if number(cell, mark) is not None]
            if len(marks) == 1 or (marks and _DOLLARS_WITH_COMMA.match(cell)):
                votes[marks[0]] += 1
                if votes.total() == _ENOUGH_VOTES:
                    return votes.most_common(1)[0][0]
            elif marks and not first_ambiguous and ("," in cell or not is_point_usual):
                first_ambiguous = f"{unit} {line}: {quoted(cell)}"
    if votes:
        return votes.most_common(1)[0][0]
    if first_ambiguous:
        cause = "may hold a decimal or a thousands mark; say with --decimal"
        raise ValueError(f"{first_ambiguous} {cause}")
    return None
