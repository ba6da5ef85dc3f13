"""Which rows of two files belong together."""

import numpy as np

from fastgamp.files.messages import Refusal, quoted
from fastgamp.files.source import Source
from fastgamp.files.tables.column import Column
from fastgamp.files.tables.table import Table


def paired_rows(own: Source, count: int, data: Source, height: int) -> np.ndarray:
    """For each of the `height` rows of `data`, its place among the `count` of another file."""
    notes = own.origin.notes
    if own is not data and own.table and data.table:
        if (keys := _keys(own.table, data.table)) and (rows := _by_name(*keys)) is not None:
            return rows
        if _starts_as_pandas(own.table) and _starts_as_pandas(data.table):
            notes.add(f"its first row is taken as data, like that of {data.path}; see --header")
    if count == height + 1 and own.table and _starts_as_pandas(own.table):
        notes.add("its first row is taken as the header that pandas writes, for it is one too many")
        return np.arange(1, count)
    if count != height:
        tables = (each.table for each in (own, data) if each.table and abs(count - height) == 1)
        doubts = "".join(f"; in {each.origin.path}, {each.doubt}" for each in tables if each.doubt)
        raise Refusal(
            f"{own.path}: it has {count} values, but {data.path} has {height} rows{doubts}"
        )
    return np.arange(count)


def _starts_as_pandas(table: Table) -> bool:
    """Whether its first row was taken as data, but is 0, 1, ..."""
    firsts = enumerate(column.parsed for column in table.columns)
    return table.names is None and all(own is not None and own[0] == k for k, own in firsts)


def _keys(own: Table, data: Table) -> tuple[Column, Column] | None:
    shared = (each for each in own.columns if _is_shared_id(each, own, data))
    if (key := own.key or next(shared, None)) is None:
        return None
    if isinstance(key.name, str) and key.name and data.has(key.name):
        return key, data.columns[data.index(key.name)]
    is_unnamed = own.row_names or data.row_names or not (own.names or data.names)
    return (key, data.key) if data.key and is_unnamed else None


def _is_shared_id(column: Column, own: Table, data: Table) -> bool:
    is_shared = len(own.columns) > 1 and isinstance(column.name, str) and data.has(column.name)
    return is_shared and column.is_identifier


def _by_name(own: Column, data: Column) -> np.ndarray | None:
    """None if the names leave it to the order."""
    mine, wanted = (each.texts.spread(each.texts.levels, object).tolist() for each in (own, data))
    places = {name: row for row, name in enumerate(mine)}
    notes, other = own.origin.notes, data.origin.path
    if mine == wanted:
        return None
    if (lacking := next((name for name in wanted if name not in places), None)) is not None:
        if len(own) != len(data) or not (own.counts_rows or data.counts_rows):
            found = f"the row name {quoted(lacking)} of {other} is not among its own"
            raise Refusal(f"{own.origin.path}: {found}")
        notes.add(f"its row names are not those of {other}, so the rows are paired in order")
        return None
    if len(places) < len(mine):
        raise Refusal(f"{own.origin.path}: its row names repeat, in another order than in {other}")
    notes.add(f"its rows are paired with those of {other} by name, not in order")
    if spare := len(places.keys() - set(wanted)):
        notes.add(f"{spare:,} of {len(mine):,} rows left out, as {other} lacks them")
    return np.array([places[name] for name in wanted])
