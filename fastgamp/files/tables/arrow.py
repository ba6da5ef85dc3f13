"""Parquet and Feather files, which pyarrow reads."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from fastgamp.common import require
from fastgamp.files import limits
from fastgamp.files.content import Content, opened, size_of
from fastgamp.files.messages import damage
from fastgamp.files.tables.column import Column, Origin, Texts
from fastgamp.files.tables.table import Table

_PANDAS_INDEX = "__index_level_0__"


def read(content: Content, kind: str, origin: Origin) -> Table:
    """The table in a "parquet" or a "feather" file."""
    pyarrow = require("pyarrow", "formats", f"reading {kind.title()}")
    limits.check_room(size_of(content), f"{size_of(content):,} bytes")
    with opened(content) as file:
        buffer = pyarrow.BufferReader(file.read())
    found = _parquet(buffer) if kind == "parquet" else _feather(buffer)
    with damage():
        found.validate(full=True)
        names = [name.strip() for name in found.column_names]
    origin, lines = replace(origin, unit="row"), np.arange(found.num_rows) + 1
    columns = [_column(*own, lines, origin) for own in zip(names, found.columns, strict=True)]
    if _PANDAS_INDEX in names:
        columns.insert(0, replace(columns.pop(names.index(_PANDAS_INDEX)), name=""))
    return Table.of(columns, origin, has_header=True)


def _parquet(buffer: Any) -> Any:  # noqa: ANN401
    from pyarrow import parquet

    with damage():
        about = parquet.read_metadata(buffer)
        size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        texts = [own.path for own in about.schema if own.physical_type == "BYTE_ARRAY"]
    _check(about.num_rows, about.num_columns, size, buffer.size())
    with damage():  # a text that repeats is held once
        file = parquet.ParquetFile(buffer, read_dictionary=texts, page_checksum_verification=True)
        return file.read(use_threads=False)


def _feather(buffer: Any) -> Any:  # noqa: ANN401
    from pyarrow import dataset, feather

    if buffer.read(4) != b"FEA1":  # the first version, which is never compressed
        with damage():
            about = dataset.IpcFileFormat().make_fragment(buffer)
            height, width = about.count_rows(), len(about.physical_schema)
        _check(height, width, 0, buffer.size())
    with damage():
        return feather.read_table(buffer, use_threads=False)


def _check(height: int, width: int, size: int, packed: int) -> None:
    limits.check_table(height, width)
    limits.check_expansion(max(size, height * width), packed)
    limits.check_room(size, f"{size:,} bytes of data")


def _column(name: str, values: Any, lines: np.ndarray, origin: Origin) -> Column:  # noqa: ANN401
    from pyarrow import types

    kind, parsed = values.type, None
    if types.is_nested(kind):
        defect = f"column {name!r} holds lists or records; leave it out with --ignore"
        return Column(name, np.full(len(lines), np.nan), None, lines, origin, defect)
    if types.is_integer(kind) or types.is_floating(kind):
        parsed = values.to_numpy()
    return Column(name, parsed, functools.partial(_texts, values), lines, origin)


def _texts(values: Any) -> Texts:  # noqa: ANN401
    with damage():
        encoded = values.combine_chunks().dictionary_encode()
        levels = [str(level).strip() for level in encoded.dictionary.to_pylist()]
        codes = encoded.indices.cast("int64").fill_null(len(levels)).to_numpy()
    return Texts([*levels, ""], codes).take(np.arange(len(codes)))
