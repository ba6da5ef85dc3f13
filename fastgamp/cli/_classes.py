"""The classes of a response."""

from typing import NamedTuple

import numpy as np

from fastgamp.files.tables import cells
from fastgamp.files.tables.column import LEADING_ZERO, Column


class Classes(NamedTuple):
    """Labels as they were written, and as numbers too if that is plainly what they are."""

    texts: list[str]
    values: np.ndarray

    @classmethod
    def of(cls, column: Column) -> "Classes":
        texts, codes = column.labels
        if column.read_texts is None and column.parsed is not None:
            return cls(texts, np.unique(column.parsed[codes >= 0]))
        found = (cells.number(text, column.origin.decimal or ".") for text in texts)
        numbers = [own.value for own in found if own and not own.unit]
        is_plain = len(set(numbers)) == len(texts) and not any(map(LEADING_ZERO.match, texts))
        return cls(texts, np.array(numbers if is_plain else texts))

    @property
    def names(self) -> list[str]:
        """For flags and headers."""
        return label_texts(self.values)


def label_texts(labels: np.ndarray) -> list[str]:
    suffix = ".0" if labels.dtype.kind == "f" else ""
    return [str(label).removesuffix(suffix) for label in labels.tolist()]
