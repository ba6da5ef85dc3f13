"""CSV files, as people and spreadsheets save them."""

import itertools
import re
from collections.abc import Iterable

import numpy as np

from fastgamp.files.cells import NUMERIC, split, without_titles

_MISSING = re.compile(r"n/?a|null|none|[-?]|#.+", re.I)
_MARKS = {".": ",", ",": "."}


def _spelling(decimal: str) -> re.Pattern[str]:
    """Numbers with this decimal mark. The other mark may group thousands."""
    point, group = re.escape(decimal), re.escape(_MARKS[decimal])
    return re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d*)(?:{point}\d*)?(?:[eE][-+]?\d+)?"
    )


_SPELLINGS = {decimal: _spelling(decimal) for decimal in _MARKS}


class Table:
    """The cells of a CSV text. Titles above it, blank rows and blank columns are left out.

    Attributes
    ----------
    names : list of str or None
        The header, if the first row is not numbers.
    """

    def __init__(self, text: str, decimal: str | None = None) -> None:
        delimiter, rows = split(text)
        rows = without_titles(rows)
        width = max(len(cells) for _, cells in rows)
        self._lines = [line for line, _ in rows]
        transposed = itertools.zip_longest(*(cells for _, cells in rows), fillvalue="")
        columns = [list(cells) for cells in transposed if any(cells)]
        self.names = [cells[0] for cells in columns] if _has_header(columns) else None
        if self.names is not None:
            unnamed_index = width > 1 and not self.names[0]  # as pandas and R write row names
            columns = [cells[1:] for cells in columns[unnamed_index:]]
            self.names, self._lines = self.names[unnamed_index:], self._lines[1:]
        if not self._lines:
            raise ValueError("it has a header but no rows of numbers")
        self._columns, self.width = columns, len(columns)
        self._decimal = decimal or self._find_decimal(delimiter)

    def index(self, name: str) -> int:
        """The column of this name or, failing that, of this number from 1."""
        names = self.names or []
        for spelling in (str, str.casefold):
            found = [k for k, own in enumerate(names) if spelling(own) == spelling(name)]
            if len(found) > 1:
                raise ValueError(f"it has {len(found)} columns named {name!r}")
            if found:
                return found[0]
        if name.isdecimal() and 1 <= int(name) <= self.width:
            return int(name) - 1
        shown = ", ".join(names[:8]) + ", ..." * (len(names) > 8) or f"1 to {self.width}"
        raise ValueError(f"it has no column {name!r}; its columns are {shown}")

    def numbers(self, columns: Iterable[int]) -> np.ndarray:
        """Some columns as a matrix."""
        cells = (zip(self._columns[k], self._lines, itertools.repeat(k)) for k in columns)
        parsed = [list(itertools.starmap(self._number, column)) for column in cells]
        return np.array(parsed, float).reshape(-1, len(self._lines)).T.copy()

    def labels(self, column: int) -> np.ndarray:
        """A column as numbers if any of it is, and else as text."""
        cells = self._columns[column]
        if any(map(NUMERIC.fullmatch, cells)) or not all(cells):
            return self.numbers([column])[:, 0]
        return np.array(cells)

    def _number(self, cell: str, line: int, column: int) -> float:
        decimal = self._decimal
        try:
            if _MARKS[decimal] not in cell and "_" not in cell:
                return float(cell.replace(decimal, "."))
            if _SPELLINGS[decimal].fullmatch(cell):
                return float(cell.replace(_MARKS[decimal], "").replace(decimal, "."))
        except ValueError:
            pass
        name = repr(self.names[column]) if self.names else column + 1
        found = f"{cell[:40]!r} is not a number" if cell else "the value is missing"
        raise ValueError(f"line {line}, column {name}: {found}")

    def _find_decimal(self, delimiter: str) -> str:
        doubtful = None
        for cells in self._columns:
            for line, cell in zip(self._lines, cells, strict=True):
                fits = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]
                if len(fits) == 1 and NUMERIC.fullmatch(cell):
                    return fits[0]
                # Outside the semicolon's regions, a point is a decimal point.
                if fits and ("," in cell or ("." in cell and delimiter == ";")):
                    doubtful = doubtful or f"line {line}: {cell!r}"
        if doubtful:
            advice = "may hold a decimal or a thousands mark; say with --decimal"
            raise ValueError(f"{doubtful} {advice}")
        return "."


def _has_header(columns: list[list[str]]) -> bool:
    """Whether the first row is names, and not data with a bad cell, which must not be lost."""
    over_numbers = [cells[0] for cells in columns if NUMERIC.fullmatch(cells[-1])]
    tops = [top for top in over_numbers or [cells[0] for cells in columns] if top]
    numbers = [top for top in tops if NUMERIC.fullmatch(top)]
    if len(numbers) == len(tops):
        return len(tops) > 2 and tops == list(map(str, range(len(tops))))  # pandas' default names
    if any(_MISSING.fullmatch(top) for top in tops) and (numbers or len(tops) == 1):
        return False
    # Numbers among names are years or wavelengths: whole, or in order.
    plain = [top.replace(",", ".") for top in numbers if top.count(".") + top.count(",") < 2]
    values = np.array(plain, float)
    is_ordered = len(values) > 2 and abs(np.sum(np.sign(np.diff(values)))) == len(values) - 1
    return bool(is_ordered or (all(map(str.isdecimal, numbers)) and 2 * len(numbers) < len(tops)))
