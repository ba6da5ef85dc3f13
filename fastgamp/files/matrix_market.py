"""Matrix Market files. SciPy reads them, once they are checked and in a form that it knows."""

import io
import re
from inspect import signature
from typing import NamedTuple

import numpy as np

from fastgamp.common import Sparse
from fastgamp.files.text import line_number

_BANNER = re.compile(r"\s*%+ ?MatrixMarket[ \t]+(\S+)[ \t]+(\S+)[ \t]+(\S+)[ \t]*(\S*).*", re.I)
_DATA_LINE = re.compile(r"^[ \t]*[^%\s].*", re.M)
_NUMBER = r"[-+]?+(?:(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][-+]?+\d++)?+|(?i:nan|inf(?:inity)?+))"
_VALUES_PER_ENTRY = {
    "pattern": 0,
    "real": 1,
    "double": 1,
    "integer": 1,
    "unsigned-integer": 1,
    "complex": 2,
}


class _Header(NamedTuple):
    """What the banner and the line of sizes declare.

    Attributes
    ----------
    n_indices, n_values : int
        The counts of each in an entry. A dense array has no indices, and a sparse vector has one.
    line, end : int
        The number of the line of sizes, and the position in the text at which it ends.
    """

    shape: tuple[int, int]
    symmetry: str
    n_entries: int
    n_indices: int
    n_values: int
    line: int
    end: int


def parse(text: str) -> np.ndarray | Sparse:
    """Return the dense or sparse matrix in a text. A ``vector`` object becomes one column."""
    import scipy.io

    header = _parse_header(text)
    body = _checked_body(text[header.end :], header)
    if not (header.n_entries or header.n_indices):
        return np.zeros(header.shape)
    if header.n_indices == 1:
        body = re.sub(r"^[ \t]*\d+", r"\g<0> 1", body, flags=re.M)
    source = io.BytesIO(f"{_header_for_scipy(header)}{body}\n".encode())
    # Older SciPy has no such option, and newer SciPy warns without it.
    if "spmatrix" in signature(scipy.io.mmread).parameters:
        return scipy.io.mmread(source, spmatrix=False)
    return scipy.io.mmread(source)


def _parse_header(text: str) -> _Header:
    banner = _BANNER.match(text)
    size_line = _DATA_LINE.search(text, banner.end()) if banner else None
    if banner is None or size_line is None:
        raise ValueError("its Matrix Market header is incomplete")
    kind, layout, field, symmetry = (word.lower() or "general" for word in banner.groups())
    is_known = kind in ("matrix", "vector") and layout in ("array", "coordinate")
    if not is_known or field not in _VALUES_PER_ENTRY:
        raise ValueError(f"line 1: {kind} {layout} {field} is not a kind of Matrix Market file")
    n_axes = 2 if kind == "matrix" else 1
    n_values = _VALUES_PER_ENTRY[field]
    is_sparse = layout == "coordinate"

    line = line_number(text, size_line.start())
    sizes = size_line.group().split()
    n_sizes = n_axes + 1 if is_sparse else n_axes
    if len(sizes) != n_sizes or not all(size.isascii() and size.isdigit() for size in sizes):
        raise ValueError(f"line {line}: expected {n_sizes} whole numbers for the size")
    m = int(sizes[0])
    n = int(sizes[1]) if n_axes == 2 else 1
    if m * n == 0 or (m != n and symmetry != "general") or not (is_sparse or n_values):
        raise ValueError(f"line {line}: a {symmetry} {layout} of {field}s cannot be {m} x {n}")

    if is_sparse:
        n_entries = int(sizes[-1])
    elif symmetry == "general":
        n_entries = m * n
    elif symmetry == "skew-symmetric":
        n_entries = n * (n - 1) // 2
    else:
        n_entries = n * (n + 1) // 2
    n_indices = n_axes if is_sparse else 0
    return _Header((m, n), symmetry, n_entries, n_indices, n_values, line, size_line.end())


def _header_for_scipy(header: _Header) -> str:
    # Integers are read as reals, so that they cannot overflow.
    field = ("pattern", "real", "complex")[header.n_values]
    layout = "coordinate" if header.n_indices else "array"
    # Empty comments keep the file's line numbers in SciPy's errors.
    padding = "%\n" * (header.line - 2)
    m, n = header.shape
    sizes = f"{m} {n} {header.n_entries}" if header.n_indices else f"{m} {n}"
    return f"%%MatrixMarket matrix {layout} {field} {header.symmetry}\n{padding}{sizes}"


def _checked_body(body: str, header: _Header) -> str:
    """Return the entries as SciPy can read them, unless they disagree with the header.

    SciPy's parser stops at the first odd character of a line, so it would read ``1,5`` as 1.
    """
    if "%" in body:
        body = re.sub(r"%.*", "", body)
    entry = r"[ \t]++".join([r"\d++"] * header.n_indices + [_NUMBER] * header.n_values)
    valid = re.compile(rf"(?:[ \t]*+(?:{entry}[ \t]*+)?+(?:\n|\Z))*+", re.A).match(body)
    if valid and valid.end() < len(body):
        bad_text = body[valid.end() :].partition("\n")[0].strip()[:40]
        line = header.line + line_number(body, valid.end()) - 1
        expected = f"{header.n_indices} indices and {header.n_values} values"
        raise ValueError(f"line {line}: expected {expected}, not {bad_text!r}")
    count = sum(1 for _ in _DATA_LINE.finditer(body))
    if count != header.n_entries:
        advice = "; it is truncated, or its header is wrong" if count < header.n_entries else ""
        raise ValueError(f"it declares {header.n_entries} entries but holds {count}{advice}")
    # SciPy reads neither Fortran's exponents, as in 1D5, nor a plus sign.
    return body.translate(str.maketrans("dD", "ee", "+"))
