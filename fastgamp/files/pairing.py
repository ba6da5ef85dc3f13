"""Which rows of two inputs belong together.

A key is some columns of one table and as many of the other. It is *declared* if their names or
their text show that they are ids, and is otherwise known only by values that both share. The first
key that matches rows one to one pairs them. If keys exist but none does, the inputs are refused.
"""

import itertools
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastgamp.files.messages import Refusal, quoted
from fastgamp.files.tables import cells
from fastgamp.files.tables.column import Column
from fastgamp.files.tables.table import Table

_PROBED = 8  # columns at either end, among which plain numbers may be ids
_FEW_ROWS = 30  # in so few, two measurements may be distinct and overlap by chance

Id = tuple[Hashable, ...] | None  # which is None where a cell is blank


class Key(NamedTuple):
    """Columns of the data and of the other input, and the share of ids that makes them a key."""

    data: Sequence[Column]
    other: Sequence[Column]
    evidence: float = 0.0  # none is needed if it is declared


class Pairing(NamedTuple):
    """For each row of the data, its row in the other input or -1; and the key, if there was one."""

    rows: np.ndarray
    key: Key = Key((), ())


def pair(data: Table, other: Table, wanted: Column | None = None) -> Pairing:
    """Pair rows by their ids or, if they have none, in order. The `wanted` column is no id."""
    return by_ids(data, other, wanted) or Pairing(_in_order(data, other))


def by_ids(data: Table, other: Table, wanted: Column | None) -> Pairing | None:
    """Pair rows by their ids, unless there are none or they leave it to the order."""
    faults: list[str] = []
    for key in sorted(_keys(data, other, wanted), key=_is_order):
        ours, theirs = _ids(key)
        given = [set(ids) - {None} for ids in (ours, theirs)]
        share = len(given[0] & given[1]) / max(min(map(len, given)), 1)
        if share < key.evidence or not all(given):
            continue
        fault = _repeat(key.other, theirs) or _repeat(key.data, ours)
        if share < 0.5:
            row = next(k for k, own in enumerate(ours) if own and own not in given[1])
            fault = (
                f"{other.origin.path}: most ids in its {_title(key.other)} match none in the"
                f" {_title(key.data)} of {data.origin.path}, such as {_shown(key.data, row)}"
            )
        if not (fault or (faults and _is_order(key))):
            return _matched(key, ours, theirs)
        if fault and ours != theirs:
            faults.append(fault)
    if faults:
        raise Refusal(faults[0])
    return None


def ids_in(key: Key, data: Table, other: Table) -> list[Column]:
    """Return the data's columns in a key that are ids, and not measurements that both repeat."""
    if len(key.data) != 1:
        return [] if data.names else list(key.data)  # with names, FID and IID are known anyway
    (column,) = key.data
    if column.is_numeric and np.any(column.quantities % 1 > 0):  # an id has a fixed width
        texts = list(filter(None, column.texts.levels))
        has_small = any(text.startswith(("-", "0.", "0,")) for text in texts)
        if has_small or len(set(map(len, texts))) > 1:
            return []
    is_only = len(_namesakes(data, other.columns)) <= 1 or column is data.columns[0]
    return [column] if is_only and not column.is_date else []


def _keys(data: Table, other: Table, wanted: Column | None) -> Iterator[Key]:
    """Yield whatever may be a key, the most trusted first."""
    columns = [own for own in other.columns if own is not wanted and len(other.columns) > 1]
    if _people(data) and _people(other) and (data.names or other.names):
        yield Key(_people(data), _people(other), 0.0 if data.names and other.names else 0.5)
    namesakes = _namesakes(data, columns)
    for ours, theirs in namesakes:
        if ours.has_id_name or (_is_like_id(ours) and _is_like_id(theirs)):
            yield Key([ours], [theirs])

    others = _may_be_ids(other, columns)
    for theirs, ours in itertools.product(others, others and _may_be_ids(data, data.columns)):
        if _may_overlap(ours, theirs):
            is_weak = ours.is_numeric and min(len(data), len(other)) < _FEW_ROWS
            yield Key([ours], [theirs], evidence=0.9 if is_weak else 0.5)

    named = _evident(data), [own for own in _evident(other) if own in others]
    indices = data.row_names, other.row_names
    if len(indices[0]) == len(indices[1]) > 0:
        # The index that pandas gives by default is an id only of a copy that was shuffled or cut.
        defaults = sum(index[0].is_row_number for index in indices)
        if defaults < 2:
            yield Key(*indices, evidence=float(defaults))
    elif all(named) and not any(own.is_row_number for (own,) in named):
        yield Key(*named)
    if namesakes:
        ours_together, theirs_together = zip(*namesakes[:_PROBED], strict=True)
        yield Key(ours_together, theirs_together, evidence=0.5)


def _people(table: Table) -> list[Column]:
    """Return PLINK's FID and IID, which a file without a header has first."""
    if table.has("FID") and table.has("IID"):
        return [table.column(name) for name in ("FID", "IID")]
    return table.columns[:2] if table.names is None and len(table.columns) > 2 else []


def _namesakes(data: Table, columns: list[Column]) -> list[tuple[Column, Column]]:
    named = (own for own in columns if isinstance(own.name, str) and data.has(own.name))
    return [(data.column(str(own.name)), own) for own in named]


def _is_like_id(column: Column) -> bool:
    """Return whether it is an id, or many whole numbers that differ as measurements rarely do."""
    if column.is_identifier or not column.is_numeric:
        return column.is_identifier
    return len(column) >= _FEW_ROWS and not np.any(column.quantities % 1 > 0) and column.is_distinct


def _may_be_ids(table: Table, columns: list[Column]) -> list[Column]:
    """Return the columns whose values are distinct, those that look like ids first."""
    declared = [own for own in columns if own.is_identifier]
    index = [own for own in table.row_names if not own.is_row_number]
    plain = columns[:_PROBED] + columns[_PROBED:][-_PROBED:]
    return [own for own in dict.fromkeys(declared + index + plain) if own.is_distinct]


def _may_overlap(ours: Column, theirs: Column) -> bool:
    """Return False where a glance shows that two columns share no ids."""
    if not (ours.is_numeric and theirs.is_numeric):
        return True
    few, many = sorted((ours.quantities, theirs.quantities), key=len)
    if ours.name != theirs.name and all(np.all(np.diff(own) == 1) for own in (few, many)):
        return few[0] == many[0] and not ours.is_row_number  # since any two counts overlap
    return bool(np.isin(few[:: len(few) // _FEW_ROWS + 1], many).any())


def _evident(table: Table) -> list[Column]:
    """Return the column that a reader would take for the rows' names, if there is one."""
    ids = (own for own in table.ids if own.has_id_name or own is table.columns[0])
    return list(itertools.islice((own for own in ids if own.is_distinct), 1))


def _is_order(key: Key) -> bool:
    """Return whether it only numbers the rows of both inputs, so that any other key says more."""
    return key.data[0].is_row_number and key.other[0].is_row_number


def _ids(key: Key) -> tuple[list[Id], list[Id]]:
    """Return both sides' ids by meaning, so that 007 is 7, unless that would join two of them."""

    def joined(parts: Iterator[list[Hashable]]) -> list[Id]:
        return [None if None in own else own for own in zip(*parts, strict=True)]

    ours, theirs = (joined(map(_meanings, side)) for side in (key.data, key.other))
    if any(len(set(ids)) < len(ids) for ids in (ours, theirs)):
        exact = [joined(map(_spellings, side)) for side in (key.data, key.other)]
        if len(set(exact[0])) > len(set(ours)) or len(set(exact[1])) > len(set(theirs)):
            return exact[0], exact[1]
    return ours, theirs


def _spellings(column: Column) -> list[Hashable]:
    texts = column.texts.per_row(column.texts.levels, object)
    return np.ma.array(texts, mask=column.is_blank).tolist()


def _meanings(column: Column) -> list[Hashable]:
    def meaning(text: str) -> Hashable:
        if text.isdecimal():  # which may be too long for a float
            return int(text)
        number = column.is_numeric and cells.number(text, column.origin.decimal or ".")
        return number.value if number else cells.normal(text).casefold()

    if column.is_date and not column.has_id_name:
        values = column.days()[0]
    elif column.parsed is not None:
        values = column.parsed
    else:
        values = column.texts.per_row(map(meaning, column.texts.levels), object)
    return np.ma.array(values, mask=column.is_blank).tolist()


def _repeat(columns: Sequence[Column], ids: list[Id]) -> str:
    """Return a message that names an id which repeats, or nothing."""
    ((commonest, count),) = Counter(filter(None, ids)).most_common(1)
    if count == 1:
        return ""
    shown = _shown(columns, ids.index(commonest))
    found = f"{shown} stands {count} times in its {_title(columns)}"
    return f"{columns[0].origin.path}: {found}, so its rows cannot be paired"


def _matched(key: Key, ours: list[Id], theirs: list[Id]) -> Pairing:
    places: dict[Id, int] = {own: row for row, own in enumerate(theirs) if own}
    rows = np.array([places.get(own, -1) for own in ours])
    notes, path = key.other[0].origin.notes, key.data[0].origin.path
    if ours != theirs:
        notes.add(f"its rows are paired with those of {path} by {_title(key.other)}")
    if spare := len(places) - np.count_nonzero(rows >= 0):
        notes.add(f"{spare:,} of {len(places):,} rows left out, as {path} lacks them")
    return Pairing(rows, key)


def _in_order(data: Table, other: Table) -> np.ndarray:
    count, height, notes = len(other), len(data), other.origin.notes
    if count == height:
        if _starts_as_pandas(other) and _starts_as_pandas(data):
            notes.add(
                f"its first row is taken as data, like that of {data.origin.path}; see --header"
            )
        return np.arange(count)
    if count == height + 1 and _starts_as_pandas(other):
        notes.add("its first row is taken as the header that pandas writes, for it is one too many")
        return np.arange(1, count)
    ours, theirs = (~_is_empty(table) for table in (data, other))
    if ours.sum() == theirs.sum():
        notes.add(
            f"its rows are paired with those of {data.origin.path} in order, but for blank ones"
        )
        rows = np.full(height, -1)
        rows[ours] = np.flatnonzero(theirs)
        return rows
    doubtful = (table for table in (other, data) if table.doubt and abs(count - height) == 1)
    doubts = "".join(f"; in {table.origin.path}, {table.doubt}" for table in doubtful)
    found = f"it has {count} values, but {data.origin.path} has {height} rows"
    raise Refusal(f"{other.origin.path}: {found}{doubts}")


def _is_empty(table: Table) -> np.ndarray:
    """Return a mask of the rows that may only be spacing, as one that says NA cannot."""
    first = table.columns[0]
    if not (table.is_blank.any() and table.doubt):  # which only text and sheets leave
        return np.zeros(len(table), bool)
    return table.is_blank & ~first.texts.per_row(first.texts.levels, bool)


def _starts_as_pandas(table: Table) -> bool:
    """Return whether its first row was taken as data, but is 0, 1, ..."""
    firsts = enumerate(column.parsed for column in table.columns)
    is_range = all(own is not None and own[0] == k for k, own in firsts)
    return is_range and table.names is None and table.columns[0].read_texts is not None


def _title(columns: Sequence[Column]) -> str:
    if not columns[0].name:
        return "row names"
    return f"column{'s' * (len(columns) > 1)} {' and '.join(own.title for own in columns)}"


def _shown(columns: Sequence[Column], row: int) -> str:
    return quoted(" ".join(own.texts.levels[own.texts.codes[row]] for own in columns))
