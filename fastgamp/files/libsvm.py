"""LIBSVM files. scikit-learn's reader refuses unsorted lines, and keeps the base to itself."""

import re
from array import array
from typing import NamedTuple

import numpy as np

from fastgamp.common import Sparse
from fastgamp.files.safety import check_shape

FIRST_ENTRY = re.compile(r"^[ \t]*(?:[-+.\w]+[ \t]+)?(?:qid:\d+[ \t]+)?\d+:[-+.\w]+(?:\s|$)", re.M)


class Layout(NamedTuple):
    """Which indices of a file are the columns of a matrix."""

    base: int
    width: int


def parse(text: str, layout: Layout | None = None) -> tuple[Sparse, np.ndarray | None, Layout]:
    """The matrix, the labels unless no line has one, and the layout.

    By default the base is 1 unless an index is 0. Entries outside a given `layout` are dropped.
    """
    import scipy.sparse

    labels, ends, indices, values = array("d"), array("q", [0]), array("q"), array("d")
    for number, line in enumerate(text.split("\n"), 1):
        words = line.partition("#")[0].split()
        if not words:
            continue
        try:
            if ":" not in words[0]:
                labels.append(float(words.pop(0)))
            pairs = [word.split(":") for word in words if not word.startswith("qid:")]
            row = {int(index): float(value) for index, value in pairs}
            indices.extend(row)
        except (ValueError, OverflowError):
            problem = f"line {number} is not 'label index:value ...': {line[:40]!r}"
            raise ValueError(problem) from None
        if len(row) < len(pairs) or min(row, default=0) < 0:
            raise ValueError(f"line {number} has a repeated or negative index")
        values.extend(row.values())
        ends.append(len(indices))
        if len(labels) not in (0, len(ends) - 1):
            raise ValueError(f"line {number}: some lines have a label and some do not")

    columns, rows = np.array(indices, np.int64), np.repeat(np.arange(len(ends) - 1), np.diff(ends))
    if layout is None:
        base = int(columns.min(initial=1))
        layout = Layout(base, int(columns.max(initial=base)) - base + 1)
    shape = len(ends) - 1, layout.width
    check_shape(shape)
    columns -= layout.base
    known = (columns >= 0) & (columns < layout.width)
    X = scipy.sparse.csr_array((np.array(values)[known], (rows[known], columns[known])), shape)
    return X, np.array(labels) if labels else None, layout
