"""LIBSVM files. scikit-learn's reader refuses unsorted lines, and does not tell the first index."""

import re
from array import array
from typing import NamedTuple

import numpy as np

from fastgamp.common import Csr
from fastgamp.files.messages import quoted
from fastgamp.files.tables.column import Column, Origin, Texts

_COMMENT = re.compile(r"#.*")
_LINE_WITH_ENTRIES = re.compile(
    r"(?:[-+]?[.\w]+(?:[-+]\d+)?\s+)?(?:qid:\d+\s+)?(?:\d+:[-+.\w]+\s+)+"
)
_LABEL_ONLY = re.compile(r"[-+]?[\d.]+(?:[eE][-+]?\d+)?\s+(?:qid:\d+\s+)?")


class Layout(NamedTuple):
    """The indices of a file that are a matrix's columns: `width` of them, from `base` upwards."""

    base: int
    width: int


def is_libsvm(head: str) -> bool:
    """Return True if the first line that is more than a label holds entries, and nothing else."""
    for line in _COMMENT.sub("", head).split("\n"):
        words = line.split(maxsplit=20)[:20]
        start = " ".join(words) + " "
        if words and not _LABEL_ONLY.fullmatch(start):
            return bool(_LINE_WITH_ENTRIES.fullmatch(start))
    return False


def parse(text: str, origin: Origin, layout: Layout | None) -> tuple[Csr, Column | None, Layout]:
    """Return the matrix, the labels unless no line has one, and the layout.

    By default the base is 1 unless an index is 0. Entries outside a given `layout` are dropped.
    """
    import scipy.sparse

    label_texts: list[str] = []
    label_values = array("d")
    line_numbers = array("q")
    indptr = array("q", [0])
    indices = array("q")
    values = array("d")
    for number, line in enumerate(text.split("\n"), 1):
        data, _, _ = line.partition("#")
        words = data.split()
        if not words:
            continue
        try:
            if "_" in data:  # Python's int and float would skip it.
                raise ValueError
            if ":" not in words[0]:
                label = words.pop(0)
                label_texts.append(label)
                label_values.append(float(label))
            pairs = [word.split(":") for word in words if not word.startswith("qid:")]
            row = {int(index): float(value) for index, value in pairs}
            indices.extend(row)
        except (ValueError, OverflowError):
            cause = f"line {number} is not 'label index:value ...': {quoted(line.strip())}"
            raise ValueError(cause) from None
        if len(row) < len(pairs) or min(row, default=0) < 0:
            raise ValueError(f"line {number} has a repeated or negative index")
        values.extend(row.values())
        indptr.append(len(indices))
        line_numbers.append(number)
        if len(label_texts) not in (0, len(line_numbers)):
            raise ValueError(f"line {number}: some lines have a label and some do not")

    m = len(line_numbers)
    rows = np.repeat(np.arange(m), np.diff(indptr))
    columns = np.array(indices, np.int64)
    if layout is None:
        base = int(columns.min(initial=1))
        layout = Layout(base, width=int(columns.max(initial=base)) - base + 1)
    columns -= layout.base
    is_inside = (columns >= 0) & (columns < layout.width)
    if not is_inside.all():
        count = f"{np.count_nonzero(~is_inside):,}"
        origin.notes.add("entries with an index outside the model's are left out", count)
    entries = np.array(values)[is_inside]
    X = scipy.sparse.csr_array((entries, (rows[is_inside], columns[is_inside])), (m, layout.width))
    if not label_texts:
        return X, None, layout
    labels = Column(
        name="label",
        parsed=np.array(label_values),
        read_texts=lambda: Texts.of(np.array(label_texts, object)),
        lines=np.array(line_numbers),
        origin=origin,
    )
    return X, labels, layout
