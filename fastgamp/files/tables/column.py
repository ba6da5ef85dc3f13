"""A value for each row, which can be taken as numbers, dates or labels."""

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
_PLINK_ID = re.compile(r"#?[FI]ID", re.I)  # of a family, which repeats, and of a person in it
_COUNTER_NAME = re.compile(r"index|row|no\.?|nr\.?|#", re.I)
LEADING_ZERO = re.compile(r"[-+]?0\d")
_PROBED = 1000  # cells that show what a column holds
_MOST_DISTINCT = 0.9  # a column with a larger share of different values tells its rows apart

# The codes of the cells that have none of the known labels.
MISSING_CODE = -1
UNSEEN_CODE = -2


@dataclass(frozen=True)
class Origin:
    """A file, and what the user said of it or was found out."""

    path: Path | str
    decimal: str | None = None
    header: bool | None = None
    missing: Sequence[str] = ()
    date_order: str | None = None
    unit: str = "line"  # what its rows are counted in
    notes: Notes = field(default_factory=Notes)


class Texts(NamedTuple):
    """Some texts, and each row's place among them."""

    levels: list[str]
    codes: np.ndarray

    @classmethod
    def of(cls, values: Any) -> "Texts":  # noqa: ANN401
        """Return the texts of an array or a Series. A null is blank."""
        import pandas

        codes, levels = pandas.factorize(values)
        texts = [str(level).strip() for level in levels.tolist()]
        return cls([*texts, ""], codes % (len(texts) + 1)) if -1 in codes else cls(texts, codes)

    def take(self, rows: np.ndarray) -> "Texts":
        """Return those of some rows. The row -1 is blank."""
        levels, rows = [*self.levels, ""], np.flatnonzero(rows) if rows.dtype == bool else rows
        used, codes = np.unique(np.append(self.codes, len(self.levels))[rows], return_inverse=True)
        return Texts([levels[k] for k in used], codes)

    def per_row(self, each: Iterable[object], dtype: type = float) -> np.ndarray:
        """From a value for each level to one for each row."""
        return np.fromiter(each, dtype, len(self.levels))[self.codes]


@dataclass(frozen=True, eq=False)
class Column:
    """The cells of one column, or the entries of an array.

    Attributes
    ----------
    name : str or int
        Without a header, its number from 1.
    parsed : ndarray or None
        Its numbers, if the file's reader found nothing else. Missing ones are NaN.
    read_texts : callable or None
        Gives the cells as they were written, which may take a pass over the file. An array of
        numbers has none.
    lines : ndarray
        Where each row is in the file, or 0 if the file lacks it.
    defect : str
        Why the column cannot be used, if so.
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
    def of_array(cls, name: str, values: np.ndarray, origin: Origin) -> "Column":
        lines, origin = np.arange(len(values)) + 1, replace(origin, unit="row", decimal=".")
        if values.dtype.kind == "U":
            return cls(name, None, lambda: Texts.of(values), lines, origin)
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        native = values.astype(values.dtype.newbyteorder("="), copy=False)  # as pandas needs
        return cls(name, native, None, lines, origin)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def title(self) -> str:
        return quoted(self.name) if isinstance(self.name, str) else str(self.name)

    def take(self, rows: np.ndarray) -> "Column":
        """Return the cells of some rows. That of the row -1 is missing."""
        if np.array_equal(rows, np.arange(len(self))):
            return self
        parsed = None if self.parsed is None else self.parsed[rows]
        if parsed is not None and -1 in rows:
            parsed = np.where(rows < 0, np.nan, parsed)
        read_texts = self.read_texts and (lambda: self.texts.take(rows))
        lines = self.lines[rows] * (rows >= 0)
        return replace(self, parsed=parsed, read_texts=read_texts, lines=lines)

    def refuse(self, rows: np.ndarray, cause: str) -> NoReturn:
        """Raise for the first row of a mask. Its text takes the place of ``{}`` in the `cause`."""
        origin, row = self.origin, rows.argmax()
        cause = cause.replace("{}", quoted(self.texts.levels[self.texts.codes[row]]))
        place = f"{origin.unit} {self.lines[row]}" if self.lines[row] else "an id that it lacks"
        raise Refusal(f"{origin.path}: {place}, column {self.title}: {cause}")

    @cached_property
    def texts(self) -> Texts:
        if self.read_texts:
            return self.read_texts()
        assert self.parsed is not None
        return Texts.of(self.parsed)

    @cached_property
    def is_numeric(self) -> bool:
        """Whether it is meant to hold numbers, though some cells may not."""
        if self.is_categorical or self.parsed is not None:
            return not self.is_categorical
        step = len(self.texts.levels) // _PROBED + 1
        levels, counts = self.texts.levels[::step], np.bincount(self.texts.codes)[::step]
        is_given = np.array([not self._is_missing(level, True) for level in levels])
        is_number = is_given & list(map(cells.is_numeric, levels))
        is_most = counts[is_number].sum() > 0.9 * counts[is_given].sum()
        return bool(is_most or 2 * is_number.sum() >= is_given.sum())

    @cached_property
    def is_boolean(self) -> bool:
        """Whether it says yes and no, and nothing else but 1 and 0."""
        if self.is_categorical or self.parsed is not None:
            return False
        given = {own.lower() for own in self.texts.levels if not self._is_missing(own, False)}
        found = {int(own) if own in ("0", "1") else cells.truth(own) for own in given}
        return found == {0, 1} and len(given & set("tfyn")) < 3  # more letters are codes

    @cached_property
    def is_date(self) -> bool:
        """Whether it is meant to hold dates, though some cells may not."""
        if self.is_categorical:
            return False
        if self.parsed is not None and not np.any(abs(self.parsed[:_PROBED] - 2e7) < 1e6):
            return False  # since it is not like 20240120
        given = list(islice(filter(None, self._date_texts()), _PROBED))
        count = sum(map(dates.is_date, given))
        return count == len(given) > 0 if self.is_numeric else 2 * count > len(given)

    @property
    def has_id_name(self) -> bool:
        return bool(ID_NAME.fullmatch(str(self.name)) or self.name == "")

    @cached_property
    def is_distinct(self) -> bool:
        """Whether nearly all of its values differ."""
        values = (self.texts.codes if self.parsed is None else self.parsed)[~self.is_blank]
        return len(np.unique(values)) > max(_MOST_DISTINCT * len(values), 2)

    @cached_property
    def is_identifier(self) -> bool:
        """Whether it is there to tell the rows apart, as its name or its text shows."""
        name = str(self.name)
        if _PLINK_ID.fullmatch(name) or (_COUNTER_NAME.fullmatch(name) and self.is_row_number):
            return True
        return (self.has_id_name or not (self.is_numeric or self.is_date)) and self.is_distinct

    @cached_property
    def is_row_number(self) -> bool:
        """Whether it runs 0, 1, 2, ... or 1, 2, 3, ..."""
        values = self.quantities[~self.is_blank] if self.is_numeric else ()
        return any(np.array_equal(values, start + np.arange(len(values) or 1)) for start in (0, 1))

    @cached_property
    def is_blank(self) -> np.ndarray:
        """A mask of the cells that hold nothing, or a word for that."""
        if self.parsed is not None:
            return np.isnan(self.parsed)
        return self.texts.per_row((self._is_missing(own, False) for own in self.texts.levels), bool)

    @property
    def is_missing(self) -> np.ndarray:
        """A mask of the cells that are blank, or that the words of its kind or the user's mark."""
        if self.parsed is not None:
            return np.isnan(self.parsed) | np.isin(self.parsed, self._marks)
        is_missing = [self._is_missing(own, self.is_numeric) for own in self.texts.levels]
        return self.texts.per_row(is_missing, bool)

    @property
    def quantities(self) -> np.ndarray:
        """The number in each cell, or NaN. Unlike `numbers`, this refuses nothing."""
        if self.parsed is not None:
            return self.parsed
        found = map(self._amounts.get, self.texts.levels)
        return self.texts.per_row(number.value if number else np.nan for number in found)

    def days(self, usual_order: str | None = None) -> tuple[np.ndarray, str | None]:
        """Return its dates as days since 1970 or NaN, and the order of their fields if it matters.

        Where the dates fit several orders, the user's decides, or else the `usual_order`.
        """
        self._check()
        texts, codes = list(self._date_texts()), self.texts.codes
        is_given = np.array(list(map(bool, texts)))
        found = dates.readings(texts, self.origin.date_order)
        if usual_order in found:
            found = {usual_order: found[usual_order]}
        (order, values), *rivals = found.items()
        if (is_stray := is_given & ~np.isfinite(values)).any():
            advice = "write it like 2024-01-20, or see --dates, --missing and --categorical"
            self.refuse(is_stray[codes], "{} is not a clear date; " + advice)
        for rival, others in rivals:
            if (differs := is_given & (others != values)).any():
                cause = f"may be a date in the order {order} or {rival}; say which with --dates"
                self.refuse(differs[codes], "{} " + cause)
        is_shown = not rivals and not all(map(dates.is_iso, filter(None, texts)))
        return values[codes], order if is_shown else None

    def _date_texts(self) -> Iterator[str]:
        """Yield each text in one form, or "" if it is missing."""
        for text in self.texts.levels:
            yield "" if self._is_missing(text, True) else cells.normal(text).removesuffix(".0")

    def numbers(self, may_miss: bool = False, advice: str = "") -> np.ndarray:
        """Finite numbers, with NaN where one is missing. The `advice` is for a cell of text."""
        self._check()
        found = (
            self._spelled(advice) if self.parsed is None else self.parsed.astype(float, copy=False)
        )
        if self._marks:
            found = np.where(self.is_missing, np.nan, found)
        if not np.isfinite(found).all():
            if np.isinf(found).any():
                self.refuse(np.isinf(found), "{} is not a finite number")
            if not may_miss:
                row = np.isnan(found)
                is_blank = not self.texts.levels[self.texts.codes[row.argmax()]]
                self.refuse(row, "the value is missing" if is_blank else "{} is not a number")
        return found

    def values(self) -> np.ndarray:
        """Numbers if it is meant to hold them, and else labels. None may be missing."""
        if self.parsed is not None or self.is_numeric or self.is_boolean:
            return self.numbers()
        labels, codes = self.whole_labels()
        return np.array(labels)[codes]

    def whole_labels(self) -> Texts:
        """`labels`, of which none may be missing."""
        if np.any(gaps := self.labels.codes < 0):
            self.refuse(gaps, "the label is missing, as {}")
        return self.labels

    @cached_property
    def labels(self) -> Texts:
        """The sorted labels as they were most often written. A missing one has the code -1."""
        self._check()
        (levels, codes), is_numeric = self.texts, self.is_numeric
        counts, spellings = np.bincount(codes, minlength=len(levels)), defaultdict(list)
        for k in np.argsort(-counts, kind="stable").tolist():
            if not self._is_missing(levels[k], is_numeric):
                spellings[levels[k] if self.is_categorical else self.meaning(levels[k])].append(k)
        groups = [own for alike in spellings.values() for own in _by_case(alike, levels)]
        groups.sort(key=lambda group: self._rank(levels[group[0]]))
        places = np.full(len(levels), -1)
        for place, group in enumerate(groups):
            places[group] = place
            if len(texts := dict.fromkeys(quoted(levels[k]) for k in group)) > 1:
                subject = f"{' = '.join(list(texts)[:4])} in {self.title}"
                self.origin.notes.add("spellings of one label are joined", subject)
        return Texts([levels[group[0]] for group in groups], places[codes])

    def codes_among(self, known: Sequence[str]) -> np.ndarray:
        """Each row's place among other labels: -1 if it is missing, and -2 if it is new."""
        exact, alike = {cells.normal(own): k for k, own in enumerate(known)}, dict[str, int]()
        for k, own in enumerate(known):
            alike[self.meaning(own)] = -2 if self.meaning(own) in alike else k

        def place(label: str) -> int:
            if label and (k := exact.get(cells.normal(label))) is not None:
                return k
            is_missing = self._is_missing(label, self.is_numeric)
            return -1 if is_missing else alike.get(self.meaning(label), -2)

        self._check()
        return self.texts.per_row(map(place, self.texts.levels), int)

    def meaning(self, label: str) -> str:
        """What the spellings of one label share. 1 is 1.0, but 007 is not 7, nor 1.10 1.1."""
        if self.is_boolean and (truth := cells.truth(label)) is not None:
            return str(truth)
        found = cells.number(label, self.origin.decimal or ".")
        if found and not found.unit and not LEADING_ZERO.match(label) and _is_whole(found.value):
            return str(int(found.value))
        label = cells.normal(label)
        is_word = len(set(filter(str.isalpha, label.lower()))) > 2 or label.lower() == "no"
        # Case tells Aa from AA, and mM from mm.
        return label.casefold().removesuffix(".") if is_word else label

    def _rank(self, label: str) -> tuple[object, ...]:
        """No sorts before yes, and numbers by size."""
        if self.is_boolean:
            return (self.meaning(label),)
        are_numbers = self.parsed is not None or self.is_numeric
        found = cells.number(label, self.origin.decimal or ".") if are_numbers else None
        return (found.value if found else np.inf), label

    @cached_property
    def _amounts(self) -> dict[str, cells.Number | None]:
        """What each text that is not missing spells, as 1,200, $5, 12% and yes do."""
        given = (own for own in self.texts.levels if not self._is_missing(own, True))
        found = {own: cells.number(own, self.origin.decimal or ".") for own in given}
        if all(own is None or own in ((0, ""), (1, "")) for own in found.values()):
            for own in found:
                if (truth := cells.truth(own)) is not None:
                    self.origin.notes.add("yes and no are read as 1 and 0", self.title)
                    found[own] = cells.Number(truth)
        return found

    def _spelled(self, advice: str) -> np.ndarray:
        """The numbers that a library does not read."""
        texts, found, notes = self.texts, self._amounts, self.origin.notes
        if strays := {own for own, value in found.items() if value is None}:
            rows = texts.per_row((own in strays for own in texts.levels), bool)
            self.refuse(rows, "{} is not a number" + advice)
        numbers = {own: value for own, value in found.items() if value}
        examples = {value.unit: own for own, value in numbers.items() if value.value}
        if len(examples.keys() - {""} if "%" not in examples else examples) > 1:
            first, second = sorted(examples, reverse=True)[:2]
            rows = texts.per_row((own == examples[second] for own in texts.levels), bool)
            self.refuse(rows, f"{{}} is in another unit than {quoted(examples[first])}")
        if odd := next((own for own in numbers if numbers[own].unit or own[-1] in ")-"), None):
            subject = f"{quoted(odd)} is {numbers[odd].value:g} in {self.title}"
            notes.add("amounts are read as numbers", subject)
        return self.quantities

    @cached_property
    def _marks(self) -> list[float]:
        """The numbers that stand for a missing one."""
        numbers = (cells.number(word, ".") for word in self.origin.missing)
        return [number.value for number in numbers if number]

    def _is_missing(self, cell: str, among_numbers: bool) -> bool:
        if (
            among_numbers
            and self._marks
            and (number := cells.number(cell, self.origin.decimal or "."))
        ):
            return number.value in self._marks
        has_own_words = self.origin.missing or self.is_categorical
        if has_own_words and (cell in self.origin.missing or not among_numbers):
            return cell in self.origin.missing or not cell
        return cells.is_missing(cell, among_numbers)

    def _check(self) -> None:
        if self.defect:
            raise Refusal(f"{self.origin.path}: {self.defect}")


def _by_case(alike: list[int], levels: list[str]) -> list[list[int]]:
    """One group, unless case carries meaning there, as in AaBbCc."""
    forms = defaultdict(list)
    for k in alike:
        forms[cells.normal(levels[k])].append(k)
    is_plain = (own in (own.lower(), own.upper(), own.title(), own.capitalize()) for own in forms)
    return [alike] if all(is_plain) else list(forms.values())


def _is_whole(value: float) -> bool:
    return abs(value) < 2**53 and value == int(value)
