"""The columns of pandas' frames, with what their types declare."""

import functools
from typing import Any

import numpy as np

from fastgamp.common import checks
from fastgamp.files.tables.column import Column, Origin, Texts


def column_of(name: str, series: Any, origin: Origin) -> Column:  # noqa: ANN401
    """Return a Series as a column. Dates and periods become the text that CSV would hold."""
    is_categorical = checks.is_categorical(series.dtype)
    kind = getattr(series.dtype, "categories", series).dtype.kind
    parsed = None
    if kind == "m" and not is_categorical:
        parsed = (series / np.timedelta64(1, "D")).to_numpy(float)
    elif kind in "iuf":
        values = series.astype(float) if series.hasnans else series
        parsed = np.asarray(values)
    texts, lines = functools.partial(Texts.of, series), np.arange(len(series)) + 1
    return Column(name, parsed, texts, lines, origin, is_categorical=is_categorical)
