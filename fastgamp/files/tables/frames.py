"""The columns of pandas' frames, with what their types declare."""

import functools
from typing import Any

import numpy as np

from fastgamp.common import checks
from fastgamp.files.tables.column import Column, Origin, Texts


def column_of(name: str, series: Any, origin: Origin) -> Column:  # noqa: ANN401
    """Return a Series as a column.

    Durations become days. Dates and periods become the text that CSV would hold.
    """
    is_categorical = checks.is_categorical(series.dtype)
    kind = getattr(series.dtype, "categories", series).dtype.kind
    parsed = None
    if kind == "m" and not is_categorical:
        parsed = (series / np.timedelta64(1, "D")).to_numpy(float)
    elif kind in "iuf":
        parsed = np.asarray(series.astype(float) if series.hasnans else series)
    return Column(
        name=name,
        parsed=parsed,
        read_texts=functools.partial(Texts.of, series),
        lines=np.arange(len(series)) + 1,
        origin=origin,
        is_categorical=is_categorical,
    )
