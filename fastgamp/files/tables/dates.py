"""Dates and times as people and programs write them, read as days since the start of 1970."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np

ORDERS = ("dmy", "mdy", "ymd")

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY = timedelta(days=1)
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
_SEPARATOR = r"(?:[-/., 年月]+|(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d))"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    rf"{_FIELD}{_SEPARATOR}{_FIELD}(?:{_SEPARATOR}{_FIELD})?日?"
    r"(?:[ T,:]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?"
    r" ?(?:z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?)?",
    re.I,
)
# Two-digit years below these are in the 2000s, and those above them in the 1900s. These are
# refused, because 55 may be a birth or a forecast.
_UNCLEAR_YEARS = range(40, 69)
# This many texts rule out most orders, at little cost.
_SAMPLE_TEXTS = 1000


class _UnclearDateError(Exception):
    """The text is a date, but its year or its month cannot be told."""


def days(text: str, order: str) -> float:
    """Return a date as days since 1970, infinity if it is unclear, or NaN for any other text.

    The `order` of the day, the month and the year counts only where the text shows none.
    """
    if is_iso(text):
        with suppress(ValueError):
            moment = datetime.fromisoformat(text)
            return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) / _DAY
    if quarter := _QUARTER.fullmatch(text):
        year = quarter[1] or quarter[4]
        first_month = 3 * int(quarter[2] or quarter[3]) - 2
        text = f"{year}-{first_month}-1"
    match = _DATE.fullmatch(text)
    if not match:
        return np.nan
    *fields, hour, minute, second, am_or_pm, zone_sign, zone_hours, zone_minutes = match.groups("")
    fields = [field.lower() for field in fields if field]
    has_dots = "." in text[:5]
    try:
        date = _month(fields, has_dots) if len(fields) == 2 else _date(fields, order, has_dots)
    except ValueError:
        return np.nan
    except _UnclearDateError:
        return np.inf

    hours = int(hour or 0)
    if am_or_pm:
        hours %= 12
        if am_or_pm.lower() == "pm":
            hours += 12
    time = timedelta(hours=hours, minutes=int(minute or 0), seconds=float(second or 0))
    zone = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
    if zone_sign == "-":
        zone = -zone
    return (date + time - zone - _EPOCH) / _DAY


def _month(fields: list[str], has_dots: bool) -> datetime:
    """Return the first day of the month that two fields name, or raise a ValueError."""
    year, month = fields if _YEAR.fullmatch(fields[0]) else fields[::-1]
    # With a dot, 2024.5 is a number.
    if _YEAR.fullmatch(year) and (month in _MONTH_NUMBERS or not has_dots):
        return datetime(int(year), _month_number(month), 1, tzinfo=UTC)
    # In Mar-24, the number may be a day or a year.
    if any(len(field) == 2 for field in fields) and _MONTH_NUMBERS.keys() & fields:
        raise _UnclearDateError
    raise ValueError


def _date(fields: list[str], order: str, has_dots: bool) -> datetime:
    """Return the day that three fields name, or raise a ValueError."""
    if fields[0].isalpha():
        order = "mdy"
    elif len(fields[0]) == 4:
        order = "ymd"
    elif fields[1].isalpha() or (has_dots and len(fields[2]) == 4):
        order = "dmy"
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    if order == "dmy" and month.isalpha() and month not in _MONTH_NUMBERS and _YEAR.fullmatch(year):
        raise _UnclearDateError  # The month's name is in another language.
    if len(year) == 1:
        raise ValueError
    full_year = int(year)
    if len(year) != 4:
        full_year += 2000 if int(year) < _UNCLEAR_YEARS.start else 1900
    date = datetime(full_year, _month_number(month), int(day), tzinfo=UTC)
    if int(year) in _UNCLEAR_YEARS:
        raise _UnclearDateError
    return date


def _month_number(field: str) -> int:
    return _MONTH_NUMBERS.get(field) or int(field)


def is_date(text: str) -> bool:
    """Return True if a text is a date in any order."""
    return not all(np.isnan(days(text, order)) for order in ORDERS)


def is_iso(text: str) -> bool:
    """Return True if a text starts like 2024-01-20, or is like 20240120."""
    return bool(_ISO.match(text))


def best_readings(texts: Sequence[str], given_order: str | None) -> dict[str, np.ndarray]:
    """Return the texts' days in the given order, or else in each that reads the most of them."""
    orders: Sequence[str] = ORDERS
    if given_order:
        orders = [given_order]
    elif all(is_iso(text) for text in texts if text):
        orders = ORDERS[:1]  # Any order reads these alike.
    elif len(texts) > _SAMPLE_TEXTS:
        sample = texts[:: len(texts) // _SAMPLE_TEXTS + 1]
        orders = list(best_readings(sample, None))
    readings = {order: np.array([days(text, order) for text in texts]) for order in orders}
    counts = {order: np.isfinite(values).sum() for order, values in readings.items()}
    most = max(counts.values())
    best = {order: values for order, values in readings.items() if counts[order] == most}
    if "ymd" in best and len(best) > 1 and most:
        # Almost any 20/01/24 could start with its year. That is rare, so it needs a shorter span.
        spans = {order: np.ptp(values[np.isfinite(values)]) for order, values in best.items()}
        ymd_span = spans.pop("ymd")
        if ymd_span >= min(spans.values()) > 0:
            del best["ymd"]
    return best
