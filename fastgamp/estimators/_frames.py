"""The encoding of DataFrames whose types declare categories or dates."""

from typing import Any

import numpy as np

from fastgamp.common import Rows, checks
from fastgamp.files.tables.column import Column, Origin
from fastgamp.files.tables.frames import column_of
from fastgamp.regression import encoding
from fastgamp.regression.encoding import Rule


def has_declared_columns(X: object) -> bool:
    """Return True if X is a pandas frame with a column of categories, dates or durations."""
    is_frame = hasattr(X, "iloc") and hasattr(X, "columns")
    return is_frame and any(map(_is_declared, X.dtypes))  # type: ignore[attr-defined]


def learn(frame: Any, weights: np.ndarray) -> tuple[Rows, list[Rule]]:  # noqa: ANN401
    """Return the features of a frame, and the rule for each of its columns."""
    columns = _columns(frame)
    rules = []
    for column, dtype in zip(columns, frame.dtypes, strict=True):
        name = str(column.name)
        if column.is_categorical:
            rules.append(encoding.category_rule(column, name, weights))
        elif _is_declared(dtype) and column.parsed is None:
            rules.append(Rule(name, "date"))
        else:
            rules.append(Rule(name, "number"))
    return encoding.learn_gaps(rules, columns, weights)


def columns_for(X: object) -> list[Column]:
    """Return the columns of new rows, which may be a frame or an array of objects."""
    import pandas

    frame = X if hasattr(X, "iloc") else pandas.DataFrame(X).infer_objects()
    return _columns(frame)


def _columns(frame: Any) -> list[Column]:  # noqa: ANN401
    origin = Origin("X", decimal=".", unit="row")
    return [column_of(str(name), series, origin) for name, series in frame.items()]


def _is_declared(dtype: Any) -> bool:  # noqa: ANN401
    """Return True if a pandas type is that of dates, durations, periods or categories."""
    return dtype.kind in "mM" or dtype.name.startswith("period") or checks.is_categorical(dtype)
