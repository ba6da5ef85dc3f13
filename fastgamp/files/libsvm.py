"""LIBSVM files. scikit-learn's reader refuses unsorted lines, and keeps the base to itself."""

import re
from array import array
from typing import NamedTuple

import numpy as np

from fastgamp.common import Csr
from fastgamp.files.messages import quoted
from fastgamp.files.tables.column import Column, Origin, Texts

_COMMENT = re.compile(r"#.*")
_LINE = re.compile(r"(?:[-+]?[.\w]+(?:[-+]\d+)?\s+)?(?:qid:\d+\s+)?(?:\d+:[-+.\w]+\s+)+")
_LABEL = re.compile(r"[-+]?[\d.]+(?:[eE][-+]?\d+)?\s+(?:qid:\d+\s+)?")


class Layout(NamedTuple):
    """Which indices of a file are the columns of a matrix."""

    base: int
    width: int


def is_libsvm(head: str) -> bool:
    """Whether the first line that is more than a label holds entries, and nothing else."""
    for line in _COMMENT.sub("", head).split("\n"):
        words = line.split(maxsplit=20)[:20]
        if words and not _LABEL.fullmatch(start := " ".join(words) + " "):
            return bool(_LINE.fullmatch(start))
    return False


def parse(text: str, origin: Origin, layout: Layout | None) -> tuple[Csr, Column | None, Layout]:
    """The matrix, the labels unless no line has one, and the layout.

    By default the base is 1 unless an index is 0. Entries outside a given `layout` are dropped.
    """
    import scipy.sparse

    labels, lines, ends = list[str](), array("q"), array("q", [0])
    y, indices, values = array("d"), array("q"), array("d")
    for number, line in enumerate(text.split("\n"), 1):
        words = (data := line.partition("#")[0]).split()
        if not words:
            continue
        try:
            if "_" in data:  # which Python would skip
                raise ValueError
            if ":" not in words[0]:
                labels.append(words.pop(0))
                y.append(float(labels[-1]))
            pairs = [word.split(":") for word in words if not word.startswith("qid:")]
            row = {int(index): float(value) for index, value in pairs}
            indices.extend(row)
        except (ValueError, OverflowError):
            problem = f"line {number} is not 'label index:value ...': {quoted(line.strip())}"
            raise ValueError(problem) from None
        if len(row) < len(pairs) or min(row, default=0) < 0:
            raise ValueError(f"line {number} has a repeated or negative index")
        values.extend(row.values())
        ends.append(len(indices))
        lines.append(number)
        if len(labels) not in (0, len(lines)):
            raise ValueError(f"line {number}: some lines have a label and some do not")

    columns, rows = np.array(indices, np.int64), np.repeat(np.arange(len(lines)), np.diff(ends))
    if layout is None:
        base = int(columns.min(initial=1))
        layout = Layout(base, int(columns.max(initial=base)) - base + 1)
    columns -= layout.base
    known = (columns >= 0) & (columns < layout.width)
    if not known.all():
        count = f"{np.count_nonzero(~known):,}"
        origin.notes.add("entries with an index outside the model's are left out", count)
    entries = np.array(values)[known], (rows[known], columns[known])
    X = scipy.sparse.csr_array(entries, (len(lines), layout.width))

    def texts() -> Texts:
        return Texts.of(np.array(labels, object))

    return X, Column("label", np.array(y), texts, np.array(lines), origin) if y else None, layout
