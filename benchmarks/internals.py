"""The two parts of fastgamp that are measured, but that have no public name on every commit."""

from pathlib import Path
from typing import Any


def products(A: Any) -> Any:
    """Return an object whose `times`, `adjoint_times` and `normal` multiply by a prepared A."""
    from fastgamp.matrices import Products

    return Products(A)


def read_matrix(path: Path) -> Any:
    """Read the matrix in a file of any format, as the command line does."""
    from fastgamp.files.opening import open_source
    from fastgamp.files.tables.column import Origin

    return open_source(Origin(path)).part(None)[0].matrix()
