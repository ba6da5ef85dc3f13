"""Files that hold several arrays by name: ``.npz`` and MATLAB's ``.mat`` up to v7."""

import functools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastgamp.common import Sparse
from fastgamp.files import limits, prepared
from fastgamp.files.archive import Archive
from fastgamp.files.content import Content, opened, size_of
from fastgamp.files.isolation import isolated
from fastgamp.files.messages import damage
from fastgamp.kernels.pool import default_threads
from fastgamp.matrices import Matrix

Stored = np.ndarray | Sparse | Matrix
Contents = dict[str, Callable[[], Stored]]  # each array is read when it is called for


def held(**arrays: Stored) -> Contents:
    """Arrays that have been read."""
    return {name: functools.partial(arrays.__getitem__, name) for name in arrays}


def open_npz(content: Content) -> Contents:
    """The arrays of ``np.savez``, or the matrix of ``save_npz`` or `save_prepared`."""
    archive = Archive(content)
    if archive.kind == prepared.KIND:
        return {"A": functools.partial(prepared.read, content, default_threads())}
    if {"format", "shape", "data"} <= set(archive):
        return {"A": functools.partial(_sparse, archive)}
    return {name: functools.partial(archive.__getitem__, name) for name in archive}


def _sparse(archive: Archive) -> Sparse:
    import scipy.sparse

    for name in archive:  # SciPy would allocate whatever a header asks for
        archive[name]
    with opened(archive.content) as file, damage():
        return scipy.sparse.load_npz(file)


def open_mat(content: Content) -> Contents:
    """The numeric arrays, with those inside structs named as ``Problem.A``."""
    from scipy.io import loadmat, whosmat

    def read() -> dict[str, Stored]:
        file: Any  # SciPy's stubs know only paths
        with opened(content) as file:
            with damage():
                shapes = [shape for _, shape, kind in whosmat(file) if kind == "double"]
            limits.check_expansion(8 * sum(map(math.prod, shapes)), size_of(content))
            with damage():
                return dict(_numeric(loadmat(file, struct_as_record=False), ""))

    return held(**isolated(read, size_of(content)))


def check_octave_text(text: bytes) -> None:
    """Octave's default format is a plain table if it holds one dense matrix, and else is not."""
    if text.startswith((b"# Created by Octave", b"# name: ")):
        kinds = re.findall(rb"^# type: (.*)", text, re.M)
        if kinds not in ([b"matrix"], [b"scalar"], [b"bool matrix"]) or b"\n# ndims: " in text:
            raise ValueError("it is in Octave's text format; save it again with save -v7")


def _numeric(fields: dict[str, Any], prefix: str) -> Iterator[tuple[str, Stored]]:
    for name, value in fields.items():
        is_array = isinstance(value, np.ndarray)
        if name.startswith("__"):  # SciPy's own, as the bytes of function handles
            continue
        if hasattr(value, "nnz") or (is_array and value.dtype.kind in "biufc"):
            yield prefix + name, value
        elif type(value) is np.ndarray and value.size == 1 and hasattr(value.item(), "_fieldnames"):
            yield from _numeric(vars(value.item()), f"{prefix}{name}.")
