"""Excel workbooks, which openpyxl reads."""

import datetime
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import IO, Any, TypeAlias

from fastgamp.common import require
from fastgamp.files import limits
from fastgamp.files.content import Content, open_content, size_of
from fastgamp.files.messages import Notes, errors_as_damage, quoted
from fastgamp.files.tables import cells, grid
from fastgamp.files.tables.column import Origin
from fastgamp.files.tables.outline import Outline
from fastgamp.files.tables.rows import Row, sample_of
from fastgamp.files.tables.table import Table

# These stand for the types of openpyxl, which has no stubs.
Workbook: TypeAlias = Any
Sheet: TypeAlias = Any

SheetValues = dict[int, list[object]]  # It has the cells of each row that is not blank, by number.

# The format allows no more rows than this.
_MAX_ROWS = 1 << 20
# Formulas without a saved value are sought in this many rows.
_FORMULA_ROWS = 100
_BATCH_ROWS = 256

_MERGED_RANGE = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")


def list_sheets(content: Content, notes: Notes) -> tuple[list[str], list[str]]:
    """Return the names of all the sheets, and of those that seem to hold a table."""
    with open_content(content) as file:
        sheets = _open_workbook(file).worksheets
        if not sheets:
            advice = "if it is Strict Open XML, save it as a usual .xlsx"
            raise ValueError(f"no sheet is found; {advice}")
        samples = {sheet.title: sample_of(_as_text(_read_rows(sheet), ".")) for sheet in sheets}
        visible = [sheet.title for sheet in sheets if sheet.sheet_state == "visible"]
    filled = [name for name in visible if samples[name]]
    tables = [name for name in filled if sum(map(_has_number, samples[name])) > 1]
    likely = tables or filled or list(samples)
    if len(likely) == 1:
        for name, sample in samples.items():
            if sample and name not in likely:
                notes.add("sheets that hold no table, or are hidden, are skipped", quoted(name))
    return list(samples), likely


def read(content: Content, name: str, origin: Origin) -> Table:
    """Return the table on a sheet. Of a formula, it takes the value that was saved."""
    with open_content(content) as file:
        sheet = _open_workbook(file)[name]
        values = _read_values(sheet, size_of(content))
        merged = _merged_ranges(sheet)
        if any(None in row for row in itertools.islice(values.values(), _FORMULA_ROWS)):
            formulas = _open_workbook(file, data_only=False)[name]
            _note_unsaved_formulas(formulas, values, origin.notes)
    decimal = origin.decimal or _decimal_mark_in_texts(values) or "."
    origin = replace(origin, unit="row", decimal=decimal)

    for lines, columns in merged:
        _fill_range(values, lines, columns[:1])
    sample = sample_of(_as_text(values.items(), decimal))
    width = max((row.extent for row in sample), default=0)
    padded = [Row(row.line, (row.cells + [""] * width)[:width]) for row in sample]
    outline = Outline(padded, origin, str.split)
    # Ranges are filled sideways only within the data, since a merged title or footnote is one cell.
    for lines, columns in merged:
        if outline.first_line <= lines.start and len(columns) < outline.width:
            _fill_range(values, lines, columns)
    rows = outline.data_rows(_as_text(values.items(), decimal), fill_absent_lines=True)
    return grid.read_rows(rows, outline, origin, is_from_text=False)


def _open_workbook(file: IO[bytes], data_only: bool = True) -> Workbook:
    openpyxl = require("openpyxl", "formats", "reading a workbook")
    with errors_as_damage():
        return openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)


def _read_rows(sheet: Sheet) -> Iterator[tuple[int, Sequence[object]]]:
    """Yield the number and the cells of each row that is not blank."""
    # Some programs declare too small a size, by which rows would be lost.
    sheet.reset_dimensions()
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    while True:
        with errors_as_damage():
            batch = list(itertools.islice(rows, _BATCH_ROWS))
        if not batch:
            return
        first_line, _ = batch[0]
        if first_line > _MAX_ROWS:
            raise ValueError(f"the file is damaged: a sheet has at most {_MAX_ROWS:,} rows")
        for line, row in batch:
            if row.count(None) < len(row):
                yield line, row


def _read_values(sheet: Sheet, file_size: int) -> SheetValues:
    """Return all of a sheet's values, unless they exceed the limits."""
    values: SheetValues = {}
    n_cells = 0
    for line, row in _read_rows(sheet):
        values[line] = list(row)
        n_cells += len(row)
        # The file stores no blank cell, but here each takes a pointer.
        limits.check_expansion(8 * n_cells, file_size)
        if len(values) % _BATCH_ROWS == 0:
            limits.check_table(len(values), n_cells // len(values))
    return values


def _decimal_mark_in_texts(values: SheetValues) -> str | None:
    """Return the decimal mark of the numbers that are stored as text, if they show one."""
    texts = (
        (line, [cell for cell in row if isinstance(cell, str)]) for line, row in values.items()
    )
    return cells.decimal_mark(texts, unit="row")


def _merged_ranges(sheet: Sheet) -> list[tuple[range, range]]:
    """Return the lines and the columns of each merged range.

    They are read from the XML, because openpyxl gives them only if it holds every cell in memory.
    """
    from openpyxl.utils import range_boundaries

    with errors_as_damage(), sheet._get_source() as source:  # noqa: SLF001
        references = _MERGED_RANGE.findall(source.read())
        bounds = [range_boundaries(reference.decode()) for reference in references]
    return [(range(top, bottom + 1), range(left - 1, right)) for left, top, right, bottom in bounds]


def _fill_range(values: SheetValues, lines: range, columns: range) -> None:
    """Give the value of a range's first cell to all of its cells, in the rows that have others."""
    first_row = values.get(lines.start, [])
    first_cell = first_row[columns.start : columns.start + 1]
    if not first_cell:
        return
    for line in lines[:_MAX_ROWS]:
        if line in values:
            row = values[line]
            row += [None] * (columns.stop - len(row))
            row[columns.start : columns.stop] = first_cell * len(columns)


def _note_unsaved_formulas(formulas: Sheet, values: SheetValues, notes: Notes) -> None:
    """Make a note of formulas whose values a program has left for a spreadsheet to compute."""
    for line, row in itertools.islice(_read_rows(formulas), _FORMULA_ROWS):
        pairs = itertools.zip_longest(row, values.get(line, ()))
        if any(formula and value is None for formula, value in pairs):
            note = "formulas with no saved value are blank; a spreadsheet saves their values"
            notes.add(note, f"row {line}")


def _as_text(rows: Iterable[tuple[int, Sequence[object]]], decimal: str) -> Iterator[Row]:
    """Yield each row with its values as the text that CSV would hold."""

    def text(value: object) -> str:
        if isinstance(value, float):
            return repr(value).replace(".", decimal)
        if isinstance(value, bool):
            return str(value).upper()
        if isinstance(value, datetime.datetime):
            return str(value).removesuffix(" 00:00:00")
        return "" if value is None else str(value).strip()

    for line, values in rows:
        yield Row(line, list(map(text, values)))


def _has_number(row: Row) -> bool:
    return any(map(cells.is_numeric, row.cells))
