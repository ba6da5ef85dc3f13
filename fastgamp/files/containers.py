"""Files that hold several arrays by name: ``.npz`` and MATLAB's ``.mat``."""

import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastgamp.common import Sparse
from fastgamp.files import prepared
from fastgamp.files.archive import Archive
from fastgamp.files.safety import check_shape
from fastgamp.kernels.parallel import default_threads
from fastgamp.matrices import Matrix

Stored = np.ndarray | Sparse | Matrix
Contents = dict[str, Callable[[], Stored]]  # each array is read when it is called for


def open_npz(path: Path) -> Contents:
    """The arrays of ``np.savez``, or the matrix of ``save_npz`` or `save_prepared`."""
    archive = Archive(path)
    if archive.kind == prepared.KIND:
        return {"A": functools.partial(prepared.read, path, default_threads())}
    if {"format", "shape", "data"} <= set(archive):
        return {"A": functools.partial(_sparse, archive)}
    return {name: functools.partial(archive.__getitem__, name) for name in archive}


def _sparse(archive: Archive) -> Sparse:
    import scipy.sparse

    for name in archive:  # SciPy would allocate whatever a header asks for
        archive[name]
    check_shape(tuple(archive["shape"].ravel()))
    try:
        return scipy.sparse.load_npz(archive.path)
    except (KeyError, NotImplementedError, AttributeError) as error:
        raise ValueError(f"it is not a whole SciPy sparse matrix: {error}") from None


def open_mat(path: Path, head: bytes) -> Contents:
    """The numeric arrays, with those inside structs named as ``Problem.A``."""
    import scipy.io

    if head.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError("MATLAB's v7.3 (HDF5) is not read; save it again with save(name, '-v7')")
    try:
        with warnings.catch_warnings(action="ignore"):
            variables = scipy.io.loadmat(path, struct_as_record=False, appendmat=False)
    except MemoryError:
        raise
    except Exception as error:  # SciPy's reader has no one error for a damaged file
        raise ValueError(f"the file is truncated or damaged ({error})") from None
    return {name: lambda found=value: found for name, value in _numeric(variables, "")}  # type: ignore[misc]


def _numeric(fields: dict[str, Any], prefix: str) -> Iterator[tuple[str, Stored]]:
    for name, value in fields.items():
        is_array = isinstance(value, np.ndarray)
        if hasattr(value, "nnz"):
            check_shape(value.shape)
            yield prefix + name, value
        elif is_array and value.dtype.kind in "biufc":
            yield prefix + name, value
        elif is_array and value.size == 1 and hasattr(value.item(), "_fieldnames"):
            yield from _numeric(vars(value.item()), f"{prefix}{name}.")
