"""Dates and times as people and programs write them, read as days since the start of 1970."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np

ORDERS = "dmy", "mdy", "ymd"

_EPOCH, _DAY = datetime(1970, 1, 1, tzinfo=UTC), timedelta(days=1)
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}
_YEAR = re.compile(r"(?:19|20)\d\d")
_ISO = re.compile(r"(?:19|20)\d{6}$|\d{4}-(?:W\d\d|\d\d-\d\d)")
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])|Q([1-4])[- /]?(\d{4})", re.I)
_FIELD = r"(\d{4}|\d\d?|[^\W\d_]{3,10})(?:st|nd|rd|th)?"
_BETWEEN = r"(?:[-/., 年月]+|(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d))"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    rf"{_FIELD}{_BETWEEN}{_FIELD}(?:{_BETWEEN}{_FIELD})?日?"
    r"(?:[ T,:]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?"
    r" ?(?:z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?)?",
    re.I,
)
# A two-digit year between these is refused: 55 may be a birth or a forecast.
_THIS_CENTURY, _LAST_CENTURY = 40, 69
_SAMPLE = 1000  # texts, which rule out most orders at little cost


class _UnclearError(Exception):
    """The text is a date, but its year or its month cannot be told."""


def days(text: str, order: str) -> float:
    """Return a date's number, infinity if it is unclear, or NaN for any other text.

    The `order` of the day, the month and the year counts only where the text shows none.
    """
    with suppress(ValueError):
        if is_iso(text):
            moment = datetime.fromisoformat(text)
            return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) / _DAY
    if quarter := _QUARTER.fullmatch(text):
        text = f"{quarter[1] or quarter[4]}-{3 * int(quarter[2] or quarter[3]) - 2}-1"
    if not (found := _DATE.fullmatch(text)):
        return np.nan
    *fields, hour, minute, second, half, sign, zone_hours, zone_minutes = found.groups("")
    try:
        date = _date([field.lower() for field in fields if field], order, "." in text[:5])
    except ValueError:
        return np.nan
    except _UnclearError:
        return np.inf
    hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour or 0)
    time = timedelta(hours=hours, minutes=int(minute or 0), seconds=float(second or 0))
    zone = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
    return (date + time + (zone if sign == "-" else -zone) - _EPOCH) / _DAY


def _date(fields: list[str], order: str, has_dots: bool) -> datetime:
    if len(fields) == 2:  # a month
        year, month = fields if _YEAR.fullmatch(fields[0]) else fields[::-1]
        if _YEAR.fullmatch(year) and (month in _MONTH_NUMBERS or not has_dots):  # unlike 2024.5
            return datetime(int(year), _MONTH_NUMBERS.get(month) or int(month), 1, tzinfo=UTC)
        is_short = any(len(field) == 2 for field in fields)  # as Mar-24
        raise _UnclearError if is_short and _MONTH_NUMBERS.keys() & fields else ValueError
    if fields[0].isalpha():
        order = "mdy"
    elif len(fields[0]) == 4:
        order = "ymd"
    elif fields[1].isalpha() or (has_dots and len(fields[2]) == 4):
        order = "dmy"
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    if order == "dmy" and month.isalpha() and month not in _MONTH_NUMBERS and _YEAR.fullmatch(year):
        raise _UnclearError  # a month in another language
    if len(year) == 1:
        raise ValueError
    century = 0 if len(year) == 4 else 2000 if int(year) < _THIS_CENTURY else 1900
    date = datetime(century + int(year), _MONTH_NUMBERS.get(month) or int(month), int(day))
    if _THIS_CENTURY <= int(year) < _LAST_CENTURY:
        raise _UnclearError
    return date.replace(tzinfo=UTC)


def is_date(text: str) -> bool:
    """Return whether it is one in any order."""
    return not all(np.isnan(days(text, order)) for order in ORDERS)


def is_iso(text: str) -> bool:
    """Return whether it starts like 2024-01-20, or is like 20240120."""
    return bool(_ISO.match(text))


def readings(texts: Sequence[str], order: str | None) -> dict[str, np.ndarray]:
    """Return the texts' numbers in this order, or in each that makes dates of the most of them."""
    orders = [order] if order else ORDERS[:1] if all(map(is_iso, filter(None, texts))) else ORDERS
    if len(orders) > 1 and len(texts) > _SAMPLE:
        orders = list(readings(texts[:: len(texts) // _SAMPLE + 1], order))
    found = {own: np.array([days(text, own) for text in texts]) for own in orders}
    counts = {own: np.isfinite(values).sum() for own, values in found.items()}
    found = {own: values for own, values in found.items() if counts[own] == max(counts.values())}
    if "ymd" in found and len(found) > 1 and counts["ymd"]:
        # Almost any 20/01/24 could start with its year. That is rare, so it needs a shorter span.
        spans = {own: np.ptp(values[np.isfinite(values)]) for own, values in found.items()}
        if spans.pop("ymd") >= min(spans.values()) > 0:
            del found["ymd"]
    return found
