"""Matrix Market files. SciPy reads them, once they are checked and in a form that it knows."""

import io
import re
from inspect import signature

import numpy as np

from fastgamp.common import Sparse

BANNER = re.compile(r"\s*%+ ?MatrixMarket[ \t]+(\S+)[ \t]+(\S+)[ \t]+(\S+)[ \t]*(\S*).*", re.I)
_SIZES = re.compile(r"^[ \t]*[^%\s].*", re.M)
_NUMBER = r"[-+]?+(?:(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][-+]?+\d++)?+|(?i:nan|inf(?:inity)?+))"
_VALUES = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}


def parse(text: str) -> np.ndarray | Sparse:
    """A dense or sparse matrix; a ``vector`` object is one column."""
    import scipy.io

    banner = BANNER.match(text)
    sizes = _SIZES.search(text, banner.end()) if banner else None
    if banner is None or sizes is None:
        raise ValueError("its Matrix Market header is incomplete")
    kind, layout, field, symmetry = (word.lower() or "general" for word in banner.groups())
    is_known = kind in ("matrix", "vector") and layout in ("array", "coordinate")
    if not is_known or field not in _VALUES:
        raise ValueError(f"line 1: {kind} {layout} {field} is not a kind of Matrix Market file")
    axes, sparse = 1 + (kind == "matrix"), layout == "coordinate"
    line = _line_of(text, sizes.start())
    numbers = sizes.group().split()
    if len(numbers) != axes + sparse or not all(n.isascii() and n.isdigit() for n in numbers):
        raise ValueError(f"line {line}: expected {axes + sparse} whole numbers for the size")
    m, n = int(numbers[0]), int(numbers[1]) if axes == 2 else 1
    if not m * n or (m != n and symmetry != "general") or not (sparse or _VALUES[field]):
        raise ValueError(f"line {line}: a {symmetry} {layout} of {field}s cannot be {m} x {n}")

    triangle = n * (n - 1 if symmetry == "skew-symmetric" else n + 1) // 2
    declared = int(numbers[-1]) if sparse else m * n if symmetry == "general" else triangle
    body = _checked_body(text[sizes.end() :], line, axes * sparse, _VALUES[field], declared)
    if sparse and axes == 1:
        body = re.sub(r"^[ \t]*\d+", r"\g<0> 1", body, flags=re.M)
    # As reals, integers cannot overflow. The padding keeps the line numbers in SciPy's errors.
    field = "real" if _VALUES[field] == 1 else field
    header = f"%%MatrixMarket matrix {layout} {field} {symmetry}\n" + "%\n" * (line - 2)
    size = f"{m} {n} {declared}" if sparse else f"{m} {n}"
    if not (declared or sparse):
        return np.zeros((m, n))
    source = io.BytesIO(f"{header}{size}{body}\n".encode())
    # Older SciPy has no such option, and newer SciPy warns without it.
    if "spmatrix" in signature(scipy.io.mmread).parameters:
        return scipy.io.mmread(source, spmatrix=False)
    return scipy.io.mmread(source)


def _checked_body(body: str, line: int, indices: int, values: int, declared: int) -> str:
    """SciPy's parser stops at the first odd character of a line, so ``1,5`` would be read as 1."""
    body = re.sub(r"%.*", "", body) if "%" in body else body
    entry = r"[ \t]++".join([r"\d++"] * indices + [_NUMBER] * values)
    good = re.compile(rf"(?:[ \t]*+(?:{entry}[ \t]*+)?+(?:\n|\Z))*+", re.A).match(body)
    if good and good.end() < len(body):
        found = body[good.end() :].partition("\n")[0].strip()[:40]
        where = line + _line_of(body, good.end()) - 1
        expected = f"{indices} indices and {values} values"
        raise ValueError(f"line {where}: expected {expected}, not {found!r}")
    count = sum(1 for _ in _SIZES.finditer(body))
    if count != declared:
        cause = "; it is truncated, or its header is wrong" if count < declared else ""
        raise ValueError(f"it declares {declared} entries but holds {count}{cause}")
    return body.translate(str.maketrans("dD", "ee", "+"))


def _line_of(text: str, place: int) -> int:
    return text.count("\n", 0, place) + 1
