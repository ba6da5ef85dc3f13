"""The pairing of the rows of two inputs: the data, and another file.

A key is some columns of one table and as many of the other. It is *declared* if their names or
their text show that they are ids, and is otherwise known only by values that both share. The first
key that matches rows one to one pairs them. If keys exist but none does, the inputs are refused.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastgamp.files.messages import Refusal, quoted
from fastgamp.files.tables import cells
from fastgamp.files.tables.column import Column
from fastgamp.files.tables.table import Table

# Plain numbers are tried as ids only in this many columns at either end of a table.
_EDGE_COLUMNS = 8
# In fewer rows than this, two measurements may be distinct and overlap by chance.
_FEW_ROWS = 30

Id = tuple[Hashable, ...] | None  # It is None for a row in which a cell of the key is blank.


class Key(NamedTuple):
    """Columns of the data and of the other input that may identify their rows.

    They are taken as a key only if at least `min_shared` of their values are common to both. For a
    declared key, that share is 0.
    """

    data: Sequence[Column]
    other: Sequence[Column]
    min_shared: float = 0.0


class Pairing(NamedTuple):
    """For each row of the data, its row in the other input or -1; and the key, if there was one."""

    rows: np.ndarray
    key: Key = Key((), ())


def pair(data: Table, other: Table, wanted: Column | None = None) -> Pairing:
    """Pair rows by their ids or, if they have none, in order. The `wanted` column is no id."""
    return by_ids(data, other, wanted) or Pairing(_pair_in_order(data, other))


def by_ids(data: Table, other: Table, wanted: Column | None) -> Pairing | None:
    """Pair rows by their ids. Return None if there are none, or if they leave it to the order."""
    faults: list[str] = []
    for key in sorted(_candidate_keys(data, other, wanted), key=_only_numbers_rows):
        data_ids, other_ids = _ids_of_both(key)
        data_set = set(data_ids) - {None}
        other_set = set(other_ids) - {None}
        if not (data_set and other_set):
            continue
        shared = len(data_set & other_set) / min(len(data_set), len(other_set))
        if shared < key.min_shared:
            continue
        if shared < 0.5:
            row = next(row for row, id_ in enumerate(data_ids) if id_ and id_ not in other_set)
            fault: str | None = (
                f"{other.origin.path}: most ids in its {_title(key.other)} match none in the"
                f" {_title(key.data)} of {data.origin.path}, such as {_quote_id(key.data, row)}"
            )
        else:
            fault = _repetition(key.other, other_ids) or _repetition(key.data, data_ids)
        if fault:
            # If both inputs list the same ids in the same order, a repeated one does no harm.
            if data_ids != other_ids:
                faults.append(fault)
        elif not (faults and _only_numbers_rows(key)):
            return _match(key, data_ids, other_ids)
    if faults:
        raise Refusal(faults[0])
    return None


def ids_in(key: Key, data: Table, other: Table) -> list[Column]:
    """Return the data's columns in a key that are ids, and not measurements that both repeat."""
    if len(key.data) != 1:
        # In a table with a header, FID and IID are known as ids by their names.
        return [] if data.names else list(key.data)
    (column,) = key.data
    if column.is_numeric and _has_fractions(column):
        # Such numbers are ids only if all have one width and none is below 1, as 20417.000312.
        texts = [text for text in column.texts.levels if text]
        has_small = any(text.startswith(("-", "0.", "0,")) for text in texts)
        if has_small or len(set(map(len, texts))) > 1:
            return []
    is_only_namesake = len(_namesakes(data, other.columns)) <= 1
    if (is_only_namesake or column is data.columns[0]) and not column.is_date:
        return [column]
    return []


def _candidate_keys(data: Table, other: Table, wanted: Column | None) -> Iterator[Key]:
    """Yield whatever may be a key, the most trusted first."""
    other_columns = []
    if len(other.columns) > 1:
        other_columns = [column for column in other.columns if column is not wanted]

    # PLINK's ids of families and people.
    if _plink_ids(data) and _plink_ids(other) and (data.names or other.names):
        min_shared = 0.0 if data.names and other.names else 0.5
        yield Key(_plink_ids(data), _plink_ids(other), min_shared)

    # Ids that have one name in both inputs.
    namesakes = _namesakes(data, other_columns)
    for ours, theirs in namesakes:
        if ours.has_id_name or (_looks_like_id(ours) and _looks_like_id(theirs)):
            yield Key([ours], [theirs])

    # Columns of distinct values, of any names.
    other_distinct = _distinct_columns(other, other_columns)
    data_distinct = _distinct_columns(data, data.columns) if other_distinct else []
    for theirs, ours in itertools.product(other_distinct, data_distinct):
        if _may_overlap(ours, theirs):
            is_weak = ours.is_numeric and min(len(data), len(other)) < _FEW_ROWS
            yield Key([ours], [theirs], min_shared=0.9 if is_weak else 0.5)

    row_names = _row_names_key(data, other, other_distinct)
    if row_names:
        yield row_names

    # All the columns that both inputs have, together.
    if namesakes:
        data_side, other_side = zip(*namesakes[:_EDGE_COLUMNS], strict=True)
        yield Key(data_side, other_side, min_shared=0.5)


def _row_names_key(data: Table, other: Table, other_distinct: list[Column]) -> Key | None:
    """Return the key of the rows' names, or of the columns that a reader would take for them."""
    if len(data.row_names) == len(other.row_names) > 0:
        is_default = [table.row_names[0].is_row_number for table in (data, other)]
        if all(is_default):
            return None
        # The index that pandas gives by default is an id only of a copy that was shuffled or cut.
        return Key(data.row_names, other.row_names, min_shared=1.0 if any(is_default) else 0.0)
    ours = _naming_column(data)
    theirs = _naming_column(other)
    if ours is None or theirs is None or theirs not in other_distinct:
        return None
    if ours.is_row_number or theirs.is_row_number:
        return None
    return Key([ours], [theirs])


def _naming_column(table: Table) -> Column | None:
    """Return the column that a reader would take for the rows' names, if there is one."""
    for column in table.ids:
        if (column.has_id_name or column is table.columns[0]) and column.is_distinct:
            return column
    return None


def _plink_ids(table: Table) -> list[Column]:
    """Return PLINK's FID and IID, which a file without a header has first."""
    if table.has("FID") and table.has("IID"):
        return [table.column("FID"), table.column("IID")]
    if table.names is None and len(table.columns) > 2:
        return table.columns[:2]
    return []


def _namesakes(data: Table, columns: list[Column]) -> list[tuple[Column, Column]]:
    """Return each column of the data that has the name of one of `columns`, with that one."""
    return [
        (data.column(column.name), column)
        for column in columns
        if isinstance(column.name, str) and data.has(column.name)
    ]


def _has_fractions(column: Column) -> bool:
    return bool(np.any(np.floor(column.quantities) < column.quantities))


def _looks_like_id(column: Column) -> bool:
    """Return True for an id, or for many whole numbers that differ as measurements rarely do."""
    if column.is_identifier:
        return True
    is_long = len(column) >= _FEW_ROWS
    return column.is_numeric and is_long and not _has_fractions(column) and column.is_distinct


def _distinct_columns(table: Table, columns: list[Column]) -> list[Column]:
    """Return the columns whose values are distinct, those that look like ids first."""
    declared = [column for column in columns if column.is_identifier]
    row_names = [column for column in table.row_names if not column.is_row_number]
    at_edges = columns[:_EDGE_COLUMNS] + columns[_EDGE_COLUMNS:][-_EDGE_COLUMNS:]
    candidates = dict.fromkeys(declared + row_names + at_edges)
    return [column for column in candidates if column.is_distinct]


def _may_overlap(ours: Column, theirs: Column) -> bool:
    """Return False if a quick test shows that two columns share no ids."""
    if not (ours.is_numeric and theirs.is_numeric):
        return True
    shorter, longer = sorted((ours.quantities, theirs.quantities), key=len)
    if ours.name != theirs.name and np.all(np.diff(shorter) == 1) and np.all(np.diff(longer) == 1):
        # Any two counts overlap, so they must also start together, and at neither 0 nor 1.
        return shorter[0] == longer[0] and not ours.is_row_number
    sample = shorter[:: len(shorter) // _FEW_ROWS + 1]
    return bool(np.isin(sample, longer).any())


def _only_numbers_rows(key: Key) -> bool:
    """Return True if a key only numbers the rows of both inputs, so that any other says more."""
    return key.data[0].is_row_number and key.other[0].is_row_number


def _ids_of_both(key: Key) -> tuple[list[Id], list[Id]]:
    """Return both sides' ids by meaning, so that 007 is 7, unless that would join two of them."""
    data_ids = _ids(key.data, _meanings)
    other_ids = _ids(key.other, _meanings)
    n_data = len(set(data_ids))
    n_other = len(set(other_ids))
    if n_data < len(data_ids) or n_other < len(other_ids):
        data_spellings = _ids(key.data, _spellings)
        other_spellings = _ids(key.other, _spellings)
        if len(set(data_spellings)) > n_data or len(set(other_spellings)) > n_other:
            return data_spellings, other_spellings
    return data_ids, other_ids


def _ids(columns: Sequence[Column], read: Callable[[Column], list[Hashable]]) -> list[Id]:
    rows = zip(*map(read, columns), strict=True)
    return [None if None in row else row for row in rows]


def _spellings(column: Column) -> list[Hashable]:
    """Return each cell as it was written, or None if it is blank."""
    texts = column.texts.per_row(column.texts.levels, object)
    return np.ma.array(texts, mask=column.is_blank).tolist()


def _meanings(column: Column) -> list[Hashable]:
    """Return each cell as a number, a day or a normal form of its text, or None if it is blank."""

    def meaning(text: str) -> Hashable:
        if text.isdecimal():
            return int(text)  # It may be too long for a float.
        number = column.parse_number(text) if column.is_numeric else None
        return number.value if number else cells.normalise(text).casefold()

    if column.is_date and not column.has_id_name:
        values, _ = column.days()
    elif column.parsed is not None:
        values = column.parsed
    else:
        values = column.texts.per_row(map(meaning, column.texts.levels), object)
    return np.ma.array(values, mask=column.is_blank).tolist()


def _repetition(columns: Sequence[Column], ids: list[Id]) -> str | None:
    """Return a message that names an id which repeats, or None if none does."""
    ((commonest, count),) = Counter(filter(None, ids)).most_common(1)
    if count == 1:
        return None
    example = _quote_id(columns, ids.index(commonest))
    cause = f"{example} stands {count} times in its {_title(columns)}"
    return f"{columns[0].origin.path}: {cause}, so its rows cannot be paired"


def _match(key: Key, data_ids: list[Id], other_ids: list[Id]) -> Pairing:
    row_of_id: dict[Id, int] = {id_: row for row, id_ in enumerate(other_ids) if id_}
    rows = np.array([row_of_id.get(id_, -1) for id_ in data_ids])
    notes = key.other[0].origin.notes
    data_path = key.data[0].origin.path
    if data_ids != other_ids:
        notes.add(f"its rows are paired with those of {data_path} by {_title(key.other)}")
    n_unmatched = len(row_of_id) - np.count_nonzero(rows >= 0)
    if n_unmatched:
        notes.add(f"{n_unmatched:,} of {len(row_of_id):,} rows left out, as {data_path} lacks them")
    return Pairing(rows, key)


def _pair_in_order(data: Table, other: Table) -> np.ndarray:
    """Return the other input's row, or -1, for each row of data that has no ids."""
    notes = other.origin.notes
    data_path = data.origin.path
    if len(other) == len(data):
        if _may_start_with_pandas_header(other) and _may_start_with_pandas_header(data):
            notes.add(f"its first row is taken as data, like that of {data_path}; see --header")
        return np.arange(len(other))
    if len(other) == len(data) + 1 and _may_start_with_pandas_header(other):
        notes.add("its first row is taken as the header that pandas writes, for it is one too many")
        return np.arange(1, len(other))
    data_rows = np.flatnonzero(~_may_be_spacing(data))
    other_rows = np.flatnonzero(~_may_be_spacing(other))
    if len(data_rows) == len(other_rows):
        notes.add(f"its rows are paired with those of {data_path} in order, but for blank ones")
        rows = np.full(len(data), -1)
        rows[data_rows] = other_rows
        return rows
    cause = f"it has {len(other)} values, but {data_path} has {len(data)} rows"
    if abs(len(other) - len(data)) == 1:
        for table in (other, data):
            if table.hint:
                cause += f"; in {table.origin.path}, {table.hint}"
    raise Refusal(f"{other.origin.path}: {cause}")


def _may_be_spacing(table: Table) -> np.ndarray:
    """Return a mask of the rows that are empty. A row that says NA is data."""
    # Only text and sheets have spacing, and a table from those always has a hint.
    if not (table.is_blank.any() and table.hint):
        return np.zeros(len(table), bool)
    texts = table.columns[0].texts
    has_text = texts.per_row(texts.levels, bool)
    return table.is_blank & ~has_text


def _may_start_with_pandas_header(table: Table) -> bool:
    """Return True if the first row of a text was taken as data, but is 0, 1, 2, ..."""
    if table.names is not None or table.columns[0].read_texts is None:
        return False
    return all(
        column.parsed is not None and column.parsed[0] == index
        for index, column in enumerate(table.columns)
    )


def _title(columns: Sequence[Column]) -> str:
    if not columns[0].name:
        return "row names"
    noun = "columns" if len(columns) > 1 else "column"
    return f"{noun} {' and '.join(column.title for column in columns)}"


def _quote_id(columns: Sequence[Column], row: int) -> str:
    return quoted(" ".join(column.texts.at(row) for column in columns))
