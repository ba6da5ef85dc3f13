"""Parquet and Feather files and Arrow streams, which pyarrow reads."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from fastgamp.common import require
from fastgamp.files import limits
from fastgamp.files.content import Content, opened, size_of
from fastgamp.files.messages import damage
from fastgamp.files.tables.column import Column, Origin
from fastgamp.files.tables.frames import column_of
from fastgamp.files.tables.table import Table

_UNNAMED_LEVEL = re.compile(r"__index_level_\d+__")  # of a pandas index


def read(content: Content, kind: str, origin: Origin) -> Table:
    """Return the table in a "parquet" or a "feather" file, or an "arrow" stream."""
    import pandas

    pyarrow = require("pyarrow", "formats", f"reading {kind.title()}")
    pandas.io.parquet.get_engine("pyarrow")  # which teaches pyarrow pandas' periods
    limits.check_room(size_of(content), f"{size_of(content):,} bytes")
    with opened(content) as file:
        buffer = pyarrow.BufferReader(file.read())
    found, schema = {"parquet": _parquet, "feather": _feather, "arrow": _stream}[kind](buffer)
    origin = replace(origin, unit="row")
    with damage():
        found.validate(full=True)
        about = schema.pandas_metadata or {}
        # Parquet restores categories only if they are text, but pandas has listed them all.
        listed = about.get("columns", ())
        declared = {own["field_name"] for own in listed if own["pandas_type"] == "categorical"}
        declared |= {field.name for field in schema if pyarrow.types.is_dictionary(field.type)}
        named = zip(found.column_names, found.columns, strict=True)
        columns = [_column(name, values, name in declared, origin) for name, values in named]
        for index in about.get("index_columns", ()):
            # A range is not stored but described. Another program may have dropped rows since.
            rows = isinstance(index, dict) and range(index["start"], index["stop"], index["step"])
            if rows and len(rows) == found.num_rows:
                name = index["name"] or "__index_level_0__"
                columns.insert(0, column_of(str(name), pandas.Series(rows), origin))
    levels = [own for own in columns if _UNNAMED_LEVEL.fullmatch(str(own.name))]
    others = [own for own in columns if own not in levels]
    return Table.of(others, origin, has_header=True, row_names=levels)


def _parquet(buffer: Any) -> tuple[Any, Any]:  # noqa: ANN401
    """Return the table, and the schema that its writer declared."""
    from pyarrow import parquet

    with damage():
        about = parquet.read_metadata(buffer)
        size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        texts = [own.path for own in about.schema if own.logical_type.type == "STRING"]
    _check(about.num_rows, about.num_columns, size, buffer.size())
    with damage():  # a text that repeats is held once
        file = parquet.ParquetFile(buffer, read_dictionary=texts, page_checksum_verification=True)
        return file.read(use_threads=False), parquet.read_schema(buffer)


def _feather(buffer: Any) -> tuple[Any, Any]:  # noqa: ANN401
    from pyarrow import dataset, feather

    if buffer.read(4) != b"FEA1":  # the first version, which is never compressed
        with damage():
            about = dataset.IpcFileFormat().make_fragment(buffer)
            height, width = about.count_rows(), len(about.physical_schema)
        _check(height, width, 0, buffer.size())
    with damage():
        table = feather.read_table(buffer, use_threads=False)
    return table, table.schema


def _stream(buffer: Any) -> tuple[Any, Any]:  # noqa: ANN401
    """Read a batch at a time, since a stream does not declare its size."""
    import pyarrow

    with damage():
        reader = pyarrow.ipc.open_stream(buffer)
    batches: list[Any] = []
    height = size = 0
    while True:
        with damage():
            batch = next(iter(reader), None)
        if batch is None:
            return pyarrow.Table.from_batches(batches, reader.schema), reader.schema
        batches.append(batch)
        height += batch.num_rows
        size += batch.get_total_buffer_size()
        _check(height, batch.num_columns, size, buffer.size())


def _check(height: int, width: int, size: int, packed: int) -> None:
    limits.check_table(height, width)
    limits.check_expansion(max(size, height * width), packed)
    limits.check_room(size, f"{size:,} bytes of data")


def _column(name: str, values: Any, is_categorical: bool, origin: Origin) -> Column:  # noqa: ANN401
    import pyarrow

    name, kind = name.strip(), values.type
    if pyarrow.types.is_nested(getattr(kind, "storage_type", kind)):
        defect = f"column {name!r} holds {kind}; leave it out with --ignore"
        lines = np.arange(len(values)) + 1
        return Column(name, np.full(len(lines), np.nan), None, lines, origin, defect)
    series = values.to_pandas(use_threads=False)
    return replace(column_of(name, series, origin), is_categorical=is_categorical)
