"""The classes of a response."""

from typing import NamedTuple, Self

import numpy as np

from fastgamp.files.tables.column import LEADING_ZERO, Column


class Classes(NamedTuple):
    """The sorted labels of a classification.

    Attributes
    ----------
    texts : list of str
        The labels as they were written.
    values : ndarray
        The labels as numbers, if each is plainly a different number, and else as text.
    """

    texts: list[str]
    values: np.ndarray

    @classmethod
    def from_column(cls, column: Column) -> Self:
        texts, codes = column.labels
        if column.read_texts is None and column.parsed is not None:
            return cls(texts, np.unique(column.parsed[codes >= 0]))
        parsed = map(column.parse_number, texts)
        numbers = [number.value for number in parsed if number and not number.unit]
        are_distinct_numbers = len(set(numbers)) == len(texts)
        if are_distinct_numbers and not any(map(LEADING_ZERO.match, texts)):
            return cls(texts, np.array(numbers))
        return cls(texts, np.array(texts))

    @property
    def names(self) -> list[str]:
        """The labels as flags and headers spell them."""
        return label_texts(self.values)


def label_texts(labels: np.ndarray) -> list[str]:
    """Return labels as text, in which a whole number has no decimal point."""
    texts = [str(label) for label in labels.tolist()]
    if labels.dtype.kind == "f":
        return [text.removesuffix(".0") for text in texts]
    return texts
