"""Parquet and Feather files and Arrow streams, which pyarrow reads."""

import re
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from fastgamp.common import require
from fastgamp.files import limits
from fastgamp.files.content import Content, open_content, size_of
from fastgamp.files.messages import errors_as_damage
from fastgamp.files.tables.column import Column, Origin
from fastgamp.files.tables.frames import column_of
from fastgamp.files.tables.table import Table

# These stand for the types of pyarrow, which has no stubs.
ArrowBuffer: TypeAlias = Any
ArrowColumn: TypeAlias = Any
ArrowSchema: TypeAlias = Any
ArrowTable: TypeAlias = Any

# pandas stores each level of an index without a name under such a name.
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


def read(content: Content, kind: str, origin: Origin) -> Table:
    """Return the table in a "parquet" or a "feather" file, or an "arrow" stream."""
    import pandas

    pyarrow = require("pyarrow", "formats", f"reading {kind.title()}")
    pandas.io.parquet.get_engine("pyarrow")  # This registers pandas' periods with pyarrow.
    limits.check_memory(size_of(content), f"{size_of(content):,} bytes")
    with open_content(content) as file:
        buffer = pyarrow.BufferReader(file.read())
    readers = {"parquet": _read_parquet, "feather": _read_feather, "arrow": _read_stream}
    table, schema = readers[kind](buffer)
    origin = replace(origin, unit="row")
    with errors_as_damage():
        table.validate(full=True)
        categorical = _categorical_names(schema)
        columns = [
            _to_column(name, values, name in categorical, origin)
            for name, values in zip(table.column_names, table.columns, strict=True)
        ]
        for name, index in _range_indices(schema, table.num_rows):
            columns.insert(0, column_of(name, pandas.Series(index), origin))
    row_names = [column for column in columns if _UNNAMED_INDEX.fullmatch(str(column.name))]
    others = [column for column in columns if column not in row_names]
    return Table.from_columns(others, origin, has_header=True, row_names=row_names)


def _categorical_names(schema: ArrowSchema) -> set[str]:
    """Return the names of the columns that are declared to hold categories."""
    import pyarrow

    names = {field.name for field in schema if pyarrow.types.is_dictionary(field.type)}
    # Parquet restores categories only if they are text, but pandas has listed them all.
    for column in (schema.pandas_metadata or {}).get("columns", ()):
        if column["pandas_type"] == "categorical":
            names.add(column["field_name"])
    return names


def _range_indices(schema: ArrowSchema, height: int) -> list[tuple[str, range]]:
    """Return the name and the values of each pandas index that is described and not stored."""
    indices = []
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if not isinstance(index, dict):
            continue
        values = range(index["start"], index["stop"], index["step"])
        # Another program may have dropped rows since pandas described the range.
        if values and len(values) == height:
            indices.append((str(index["name"] or "__index_level_0__"), values))
    return indices


def _read_parquet(buffer: ArrowBuffer) -> tuple[ArrowTable, ArrowSchema]:
    """Return the table, and the schema that its writer declared."""
    from pyarrow import parquet

    with errors_as_damage():
        metadata = parquet.read_metadata(buffer)
        size = sum(metadata.row_group(k).total_byte_size for k in range(metadata.num_row_groups))
        texts = [column.path for column in metadata.schema if column.logical_type.type == "STRING"]
    _check_size(metadata.num_rows, metadata.num_columns, size, buffer.size())
    with errors_as_damage():
        # In a dictionary, a text that repeats is held only once.
        file = parquet.ParquetFile(buffer, read_dictionary=texts, page_checksum_verification=True)
        return file.read(use_threads=False), parquet.read_schema(buffer)


def _read_feather(buffer: ArrowBuffer) -> tuple[ArrowTable, ArrowSchema]:
    from pyarrow import dataset, feather

    # The format's first version is never compressed, and so needs no check.
    if buffer.read(4) != b"FEA1":
        with errors_as_damage():
            fragment = dataset.IpcFileFormat().make_fragment(buffer)
            height = fragment.count_rows()
            width = len(fragment.physical_schema)
        _check_size(height, width, 0, buffer.size())
    with errors_as_damage():
        table = feather.read_table(buffer, use_threads=False)
    return table, table.schema


def _read_stream(buffer: ArrowBuffer) -> tuple[ArrowTable, ArrowSchema]:
    """Read a stream one batch at a time, since it does not declare its size."""
    import pyarrow

    with errors_as_damage():
        reader = pyarrow.ipc.open_stream(buffer)
    batches: list[Any] = []
    height = 0
    size = 0
    while True:
        with errors_as_damage():
            batch = next(iter(reader), None)
        if batch is None:
            return pyarrow.Table.from_batches(batches, reader.schema), reader.schema
        batches.append(batch)
        height += batch.num_rows
        size += batch.get_total_buffer_size()
        _check_size(height, batch.num_columns, size, buffer.size())


def _check_size(height: int, width: int, size: int, packed_size: int) -> None:
    limits.check_table(height, width)
    limits.check_expansion(max(size, height * width), packed_size)
    limits.check_memory(size, f"{size:,} bytes of data")


def _to_column(name: str, values: ArrowColumn, is_categorical: bool, origin: Origin) -> Column:
    import pyarrow

    name = name.strip()
    if pyarrow.types.is_nested(getattr(values.type, "storage_type", values.type)):
        return Column(
            name=name,
            parsed=np.full(len(values), np.nan),
            read_texts=None,
            lines=np.arange(len(values)) + 1,
            origin=origin,
            defect=f"column {name!r} holds {values.type}; leave it out with --ignore",
        )
    series = values.to_pandas(use_threads=False)
    return replace(column_of(name, series, origin), is_categorical=is_categorical)
