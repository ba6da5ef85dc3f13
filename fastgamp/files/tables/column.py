"""A column of a table, whose cells can be read as numbers, dates or labels."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from fastgamp.files.messages import Notes, Refusal, quoted
from fastgamp.files.tables import cells, dates

ID_NAME = re.compile(r"(?:.*[\W_])?(?i:[fi]?id)|.*[a-z]I[Dd]|Unnamed: 0(?:\.\d)?")
LEADING_ZERO = re.compile(r"[-+]?0\d")
# PLINK's FID is an id though it repeats, since it is that of a family.
_PLINK_ID_NAME = re.compile(r"#?[FI]ID", re.I)
_ROW_NUMBER_NAME = re.compile(r"index|row|no\.?|nr\.?|#", re.I)

# This many cells are enough to show what a column holds.
_SAMPLE_CELLS = 1000
# A column with a larger share of different values tells its rows apart.
_DISTINCT_SHARE = 0.9

# These are the codes of the cells that have none of the known labels.
MISSING_CODE = -1
UNSEEN_CODE = -2


@dataclass(frozen=True)
class Origin:
    """The file that some data come from, and how it is to be read.

    Attributes
    ----------
    decimal, header, missing, date_order
        What the user said with ``--decimal``, ``--header``, ``--missing`` and ``--dates``. A
        reader fills in the decimal mark once it has found it.
    unit : str
        The word by which messages count the file's rows, "line" or "row".
    notes : Notes
        What the user is to be told. All copies of an origin share it.
    """

    path: Path | str
    decimal: str | None = None
    header: bool | None = None
    missing: Sequence[str] = ()
    date_order: str | None = None
    unit: str = "line"
    notes: Notes = field(default_factory=Notes)


class Texts(NamedTuple):
    """A text for each row, stored as some `levels` and each row's index among them."""

    levels: list[str]
    codes: np.ndarray

    @classmethod
    def of(cls, values: Any) -> "Texts":  # noqa: ANN401
        """Return the texts of an array or a Series. A null becomes a blank."""
        import pandas

        codes, uniques = pandas.factorize(values)
        levels = [str(value).strip() for value in uniques.tolist()]
        if -1 in codes:
            levels.append("")
            codes = codes % len(levels)
        return cls(levels, codes)

    def at(self, row: int | np.integer) -> str:
        """Return the text of one row."""
        return self.levels[self.codes[row]]

    def take(self, rows: np.ndarray) -> "Texts":
        """Return the texts of some rows, given as a mask or as indices. The row -1 is blank."""
        if rows.dtype == bool:
            rows = np.flatnonzero(rows)
        levels = [*self.levels, ""]
        taken = np.append(self.codes, len(self.levels))[rows]
        used, codes = np.unique(taken, return_inverse=True)
        return Texts([levels[code] for code in used], codes)

    def per_row(self, per_level: Iterable[object], dtype: type = float) -> np.ndarray:
        """Return a value for each row, given one for each level."""
        return np.fromiter(per_level, dtype, len(self.levels))[self.codes]


@dataclass(frozen=True, eq=False)
class Column:
    """The cells of one column, or the entries of an array.

    Attributes
    ----------
    name : str or int
        Its name or, without a header, its number from 1.
    parsed : ndarray or None
        Its numbers, if the file's reader found nothing else. Missing ones are NaN.
    read_texts : callable or None
        It returns the cells as they were written, which may take a pass over the file. An array of
        numbers has none.
    lines : ndarray
        Where each row is in the file, or 0 if the file lacks it.
    defect : str
        Why the column cannot be used, or "" if it can.
    is_categorical : bool
        Whether the file declares that its values are categories.
    """

    name: str | int
    parsed: np.ndarray | None
    read_texts: Callable[[], Texts] | None
    lines: np.ndarray
    origin: Origin
    defect: str = ""
    is_categorical: bool = False

    @classmethod
    def from_array(cls, name: str, values: np.ndarray, origin: Origin) -> "Column":
        """Return a vector of real numbers or of text as a column. Masked entries are missing."""
        lines = np.arange(len(values)) + 1
        origin = replace(origin, unit="row", decimal=".")
        if values.dtype.kind == "U":
            return cls(name, None, lambda: Texts.of(values), lines, origin)
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        # pandas takes only the machine's byte order.
        native = values.astype(values.dtype.newbyteorder("="), copy=False)
        return cls(name, native, None, lines, origin)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def title(self) -> str:
        """Its name as messages show it."""
        return quoted(self.name) if isinstance(self.name, str) else str(self.name)

    @cached_property
    def texts(self) -> Texts:
        """Its cells as they were written."""
        if self.read_texts:
            return self.read_texts()
        assert self.parsed is not None
        return Texts.of(self.parsed)

    def take(self, rows: np.ndarray) -> "Column":
        """Return the cells of some rows. That of the row -1 is missing."""
        if np.array_equal(rows, np.arange(len(self))):
            return self
        is_absent = rows < 0
        parsed = None
        if self.parsed is not None:
            parsed = self.parsed[rows]
            if is_absent.any():
                parsed = np.where(is_absent, np.nan, parsed)
        read_texts = (lambda: self.texts.take(rows)) if self.read_texts else None
        lines = np.where(is_absent, 0, self.lines[rows])
        return replace(self, parsed=parsed, read_texts=read_texts, lines=lines)

    def refuse(self, mask: np.ndarray, cause: str) -> NoReturn:
        """Raise for the first row of a `mask`. Its text replaces any ``{}`` in the `cause`."""
        row = mask.argmax()
        cause = cause.replace("{}", quoted(self.texts.at(row)))
        line = self.lines[row]
        where = f"{self.origin.unit} {line}" if line else "an id that it lacks"
        raise Refusal(f"{self.origin.path}: {where}, column {self.title}: {cause}")

    def _check_usable(self) -> None:
        if self.defect:
            raise Refusal(f"{self.origin.path}: {self.defect}")

    # What kind of column it is.

    @cached_property
    def is_numeric(self) -> bool:
        """Whether it is meant to hold numbers, though some cells may not."""
        if self.is_categorical:
            return False
        if self.parsed is not None:
            return True
        step = len(self.texts.levels) // _SAMPLE_CELLS + 1
        levels = self.texts.levels[::step]
        counts = np.bincount(self.texts.codes)[::step]
        is_given = np.array([not self._means_missing(text, among_numbers=True) for text in levels])
        is_number = is_given & [cells.is_numeric(text) for text in levels]
        most_cells_are_numbers = counts[is_number].sum() > 0.9 * counts[is_given].sum()
        half_of_levels_are_numbers = 2 * is_number.sum() >= is_given.sum()
        return bool(most_cells_are_numbers or half_of_levels_are_numbers)

    @cached_property
    def is_boolean(self) -> bool:
        """Whether it says yes and no, and nothing else but 1 and 0."""
        if self.is_categorical or self.parsed is not None:
            return False
        words = {
            text.lower()
            for text in self.texts.levels
            if not self._means_missing(text, among_numbers=False)
        }
        values = {int(word) if word in ("0", "1") else cells.boolean(word) for word in words}
        # Three or more of these letters are more likely codes of categories.
        return values == {0, 1} and len(words & set("tfyn")) < 3

    @cached_property
    def is_date(self) -> bool:
        """Whether it is meant to hold dates, though some cells may not."""
        if self.is_categorical:
            return False
        # Plain numbers can be dates only if they are like 20240120.
        if self.parsed is not None and not np.any(abs(self.parsed[:_SAMPLE_CELLS] - 2e7) < 1e6):
            return False
        sample = list(islice(filter(None, self._date_texts()), _SAMPLE_CELLS))
        n_dates = sum(map(dates.is_date, sample))
        if self.is_numeric:
            return n_dates == len(sample) > 0
        return 2 * n_dates > len(sample)

    @property
    def has_id_name(self) -> bool:
        """Whether its name is like "id", or is blank as that of the rows' names is."""
        return bool(ID_NAME.fullmatch(str(self.name)) or self.name == "")

    @cached_property
    def is_distinct(self) -> bool:
        """Whether nearly all of its values differ."""
        values = self.texts.codes if self.parsed is None else self.parsed
        given = values[~self.is_blank]
        return len(np.unique(given)) > max(_DISTINCT_SHARE * len(given), 2)

    @cached_property
    def is_identifier(self) -> bool:
        """Whether it is there to tell the rows apart, as its name or its text shows."""
        name = str(self.name)
        if _PLINK_ID_NAME.fullmatch(name):
            return True
        if _ROW_NUMBER_NAME.fullmatch(name) and self.is_row_number:
            return True
        return (self.has_id_name or not (self.is_numeric or self.is_date)) and self.is_distinct

    @cached_property
    def is_row_number(self) -> bool:
        """Whether it runs 0, 1, 2, ... or 1, 2, 3, ..."""
        if not self.is_numeric:
            return False
        values = self.quantities[~self.is_blank]
        if len(values) == 0 or values[0] not in (0, 1):
            return False
        return np.array_equal(values, int(values[0]) + np.arange(len(values)))

    # Its missing cells.

    @cached_property
    def is_blank(self) -> np.ndarray:
        """A mask of the cells that hold nothing, or a word that says so in any kind of column."""
        if self.parsed is not None:
            return np.isnan(self.parsed)
        is_blank = (self._means_missing(text, among_numbers=False) for text in self.texts.levels)
        return self.texts.per_row(is_blank, bool)

    @property
    def is_missing(self) -> np.ndarray:
        """A mask of the cells that are blank, or that mark a missing value in such a column."""
        if self.parsed is not None:
            return np.isnan(self.parsed) | np.isin(self.parsed, self._missing_numbers)
        is_missing = (self._means_missing(text, self.is_numeric) for text in self.texts.levels)
        return self.texts.per_row(is_missing, bool)

    @cached_property
    def _missing_numbers(self) -> list[float]:
        """The numbers that the user gave as marks of a missing cell, such as -999."""
        numbers = (cells.number(word, ".") for word in self.origin.missing)
        return [number.value for number in numbers if number]

    def _means_missing(self, text: str, among_numbers: bool) -> bool:
        if among_numbers and self._missing_numbers:
            number = self.parse_number(text)
            if number:
                return number.value in self._missing_numbers
        if text in self.origin.missing:
            return True
        # Among text, the user's words or declared categories take the place of the usual words.
        if not among_numbers and (self.origin.missing or self.is_categorical):
            return not text
        return cells.is_missing(text, among_numbers)

    # Its cells as numbers.

    def parse_number(self, text: str) -> cells.Number | None:
        """Return the number that a text spells with this file's decimal mark, if any."""
        return cells.number(text, self.origin.decimal or ".")

    @property
    def quantities(self) -> np.ndarray:
        """The number in each cell, or NaN. Unlike `numbers`, this refuses nothing."""
        if self.parsed is not None:
            return self.parsed
        numbers = map(self._number_of_text.get, self.texts.levels)
        return self.texts.per_row(number.value if number else np.nan for number in numbers)

    def numbers(self, may_miss: bool = False, advice: str = "") -> np.ndarray:
        """Return its cells as finite numbers, with NaN for a missing one if it `may_miss` any.

        The `advice` ends the refusal of a cell that holds other text.
        """
        self._check_usable()
        if self.parsed is None:
            self._check_spellings(advice)
        values = self.quantities.astype(float, copy=False)
        if self._missing_numbers:
            values = np.where(self.is_missing, np.nan, values)
        if np.isfinite(values).all():
            return values
        if np.isinf(values).any():
            self.refuse(np.isinf(values), "{} is not a finite number")
        if not may_miss:
            is_nan = np.isnan(values)
            has_text = bool(self.texts.at(is_nan.argmax()))
            self.refuse(is_nan, "{} is not a number" if has_text else "the value is missing")
        return values

    def values(self) -> np.ndarray:
        """Return numbers if it is meant to hold them, and else labels. None may be missing."""
        if self.parsed is not None or self.is_numeric or self.is_boolean:
            return self.numbers()
        labels, codes = self.whole_labels()
        return np.array(labels)[codes]

    @cached_property
    def _number_of_text(self) -> dict[str, cells.Number | None]:
        """The number that each text which is not missing spells, as 1,200, $5, 12% and yes do."""
        numbers = {
            text: self.parse_number(text)
            for text in self.texts.levels
            if not self._means_missing(text, among_numbers=True)
        }
        if all(number in (None, cells.Number(0), cells.Number(1)) for number in numbers.values()):
            for text in numbers:
                boolean = cells.boolean(text)
                if boolean is not None:
                    self.origin.notes.add("yes and no are read as 1 and 0", self.title)
                    numbers[text] = cells.Number(boolean)
        return numbers

    def _check_spellings(self, advice: str) -> None:
        """Refuse a text that is no number, or mixed units. Make a note of any amounts."""
        texts = self.texts
        strays = {text for text, number in self._number_of_text.items() if number is None}
        if strays:
            is_stray = texts.per_row((text in strays for text in texts.levels), bool)
            self.refuse(is_stray, "{} is not a number" + advice)
        numbers = {text: number for text, number in self._number_of_text.items() if number}

        # Zero fits any unit. A bare number fits a currency, but among percentages it is unclear.
        example_of_unit = {number.unit: text for text, number in numbers.items() if number.value}
        if "%" not in example_of_unit:
            example_of_unit.pop("", None)
        if len(example_of_unit) > 1:
            units = sorted(example_of_unit, reverse=True)
            first, second = (example_of_unit[unit] for unit in units[:2])
            is_second = texts.per_row((text == second for text in texts.levels), bool)
            self.refuse(is_second, f"{{}} is in another unit than {quoted(first)}")

        for text, number in numbers.items():
            if number.unit or text[-1] in ")-":
                subject = f"{quoted(text)} is {number.value:g} in {self.title}"
                self.origin.notes.add("amounts are read as numbers", subject)
                break

    # Its cells as dates.

    def days(self, usual_order: str | None = None) -> tuple[np.ndarray, str | None]:
        """Return its dates as days since 1970 or NaN, and the order of their fields if it matters.

        Where the dates fit several orders, the user's decides, or else the `usual_order`.
        """
        self._check_usable()
        texts = list(self._date_texts())
        codes = self.texts.codes
        is_given = np.array([bool(text) for text in texts])
        readings = dates.best_readings(texts, self.origin.date_order)
        if usual_order in readings:
            readings = {usual_order: readings[usual_order]}
        (order, days), *rivals = readings.items()
        is_unclear = is_given & ~np.isfinite(days)
        if is_unclear.any():
            advice = "write it like 2024-01-20, or see --dates, --missing and --categorical"
            self.refuse(is_unclear[codes], "{} is not a clear date; " + advice)
        for rival_order, rival_days in rivals:
            differs = is_given & (rival_days != days)
            if differs.any():
                orders = f"{order} or {rival_order}"
                cause = f"may be a date in the order {orders}; say which with --dates"
                self.refuse(differs[codes], "{} " + cause)
        shows_order = not rivals and not all(dates.is_iso(text) for text in texts if text)
        return days[codes], order if shows_order else None

    def _date_texts(self) -> Iterator[str]:
        """Yield each level in its normal form, or "" if it is missing."""
        for text in self.texts.levels:
            if self._means_missing(text, among_numbers=True):
                yield ""
            else:
                yield cells.normalise(text).removesuffix(".0")

    # Its cells as labels.

    @cached_property
    def labels(self) -> Texts:
        """The sorted labels as they were most often written. A missing one has `MISSING_CODE`."""
        self._check_usable()
        levels, codes = self.texts
        groups = self._group_spellings()
        groups.sort(key=lambda group: self._sort_key(levels[group[0]]))
        new_codes = np.full(len(levels), MISSING_CODE)
        for new_code, group in enumerate(groups):
            new_codes[group] = new_code
            spellings = list(dict.fromkeys(quoted(levels[code]) for code in group))
            if len(spellings) > 1:
                subject = f"{' = '.join(spellings[:4])} in {self.title}"
                self.origin.notes.add("spellings of one label are joined", subject)
        return Texts([levels[group[0]] for group in groups], new_codes[codes])

    def whole_labels(self) -> Texts:
        """Return `labels`, and refuse any that is missing."""
        is_missing = self.labels.codes == MISSING_CODE
        if is_missing.any():
            self.refuse(is_missing, "the label is missing, as {}")
        return self.labels

    def codes_among(self, known: Sequence[str]) -> np.ndarray:
        """Return each row's index among some `known` labels, or `MISSING_CODE` or `UNSEEN_CODE`."""
        self._check_usable()
        by_spelling = {cells.normalise(label): code for code, label in enumerate(known)}
        by_meaning: dict[str, int] = {}
        for code, label in enumerate(known):
            meaning = self._meaning(label)
            # If two known labels have one meaning, a third spelling of it is neither of them.
            by_meaning[meaning] = UNSEEN_CODE if meaning in by_meaning else code

        def code_of(text: str) -> int:
            spelling = cells.normalise(text)
            if text and spelling in by_spelling:
                return by_spelling[spelling]
            if self._means_missing(text, self.is_numeric):
                return MISSING_CODE
            return by_meaning.get(self._meaning(text), UNSEEN_CODE)

        return self.texts.per_row(map(code_of, self.texts.levels), int)

    def _group_spellings(self) -> list[list[int]]:
        """Return, for each label, the codes of the texts that spell it, the commonest first."""
        levels, codes = self.texts
        counts = np.bincount(codes, minlength=len(levels))
        by_meaning = defaultdict(list)
        for code in np.argsort(-counts, kind="stable").tolist():
            text = levels[code]
            if not self._means_missing(text, self.is_numeric):
                by_meaning[text if self.is_categorical else self._meaning(text)].append(code)
        return [group for alike in by_meaning.values() for group in _split_by_case(alike, levels)]

    def _meaning(self, label: str) -> str:
        """Return what all spellings of a label share. 1 is 1.0, but 007 is not 7, nor 1.10 1.1."""
        if self.is_boolean and cells.boolean(label) is not None:
            return str(cells.boolean(label))
        number = self.parse_number(label)
        if number and not number.unit and not LEADING_ZERO.match(label) and _is_whole(number.value):
            return str(int(number.value))
        label = cells.normalise(label)
        # Case counts in a code of one or two letters. It tells Aa from AA, and mM from mm.
        letters = set(filter(str.isalpha, label.lower()))
        is_word = len(letters) > 2 or label.lower() == "no"
        return label.casefold().removesuffix(".") if is_word else label

    def _sort_key(self, label: str) -> tuple[object, ...]:
        """Return a key that sorts no before yes, and numbers by their size."""
        if self.is_boolean:
            return (self._meaning(label),)
        holds_numbers = self.parsed is not None or self.is_numeric
        number = self.parse_number(label) if holds_numbers else None
        return (number.value if number else np.inf), label


def _split_by_case(codes: list[int], levels: list[str]) -> list[list[int]]:
    """Return the `codes` as one group, unless their texts' case has a meaning, as in AaBbCc."""
    by_spelling = defaultdict(list)
    for code in codes:
        by_spelling[cells.normalise(levels[code])].append(code)
    if all(_has_ordinary_case(spelling) for spelling in by_spelling):
        return [codes]
    return list(by_spelling.values())


def _has_ordinary_case(text: str) -> bool:
    return text in (text.lower(), text.upper(), text.title(), text.capitalize())


def _is_whole(value: float) -> bool:
    """Return True for a whole number that is small enough for a float to hold exactly."""
    return abs(value) < 2**53 and value == int(value)
