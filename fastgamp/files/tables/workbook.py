"""Excel workbooks, which openpyxl reads."""

import datetime
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from fastgamp.common import require
from fastgamp.files.content import Content, opened
from fastgamp.files.messages import damage, quoted
from fastgamp.files.tables import cells, grid
from fastgamp.files.tables.column import Origin
from fastgamp.files.tables.outline import Outline, Row, sample_of
from fastgamp.files.tables.table import Table

_MAX_ROWS = 1 << 20  # of the format


def sheets(
    content: Content, origin: Origin
) -> tuple[dict[str, Callable[[Origin], Table]], list[str]]:
    """A reader for each sheet, and the names of those that hold a table and not just notes."""
    with opened(content) as file:
        book = _book(file)
        heads = {own.title: sample_of(_rows(own)) for own in book.worksheets}
        shown = [own.title for own in book.worksheets if own.sheet_state == "visible"]
    filled = [name for name in shown if heads[name]]
    tables = [name for name in filled if sum(map(_has_number, heads[name])) > 1]
    if len(heads) > 1 and len(likely := tables or filled) == 1:
        others = (quoted(name) for name in heads if heads[name] and name not in likely)
        for name in others:
            origin.notes.add("sheets that hold no table, or are hidden, are skipped", name)
    readers = {name: functools.partial(_read, content, name, heads[name]) for name in heads}
    return readers, tables or filled or list(heads)  # type: ignore[return-value]


def _book(file: object) -> Any:  # noqa: ANN401
    openpyxl = require("openpyxl", "formats", "reading a workbook")
    with damage():
        return openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)


def _read(content: Content, name: str, head: list[Row], origin: Origin) -> Table:
    origin, width = replace(origin, unit="row"), max((row.extent for row in head), default=0)
    if origin.decimal == ",":
        raise ValueError("--decimal , is for text; in a workbook, store the cells as numbers")
    padded = [Row(row.line, (row.cells + [""] * width)[:width]) for row in head]
    outline = Outline(padded, origin, str.split)
    with opened(content) as file:
        rows = outline.body(_rows(_book(file)[name]))
        return grid.tidied(rows, outline, replace(origin, decimal="."), is_cut=False)


def _rows(sheet: Any) -> Iterator[Row]:  # noqa: ANN401
    sheet.reset_dimensions()  # which writers often get wrong, and rows would be lost
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    while True:
        with damage():
            batch = list(itertools.islice(rows, 256))
        if not batch:
            return
        if batch[0][0] > _MAX_ROWS:
            raise ValueError(f"the file is damaged: a sheet has at most {_MAX_ROWS:,} rows")
        yield from (Row(line, list(map(_text, values))) for line, values in batch if values)


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip()


def _has_number(row: Row) -> bool:
    return any(map(cells.is_numeric, row.cells))
