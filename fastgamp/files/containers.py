"""Files that hold several arrays by name: ``.npz`` and MATLAB's ``.mat`` up to v7."""

import functools
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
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
Contents = Mapping[str, Callable[[], Stored]]  # each array is read when it is called for

_NUMERIC_CLASS = re.compile("double|single|logical|sparse|u?int")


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
    names = (name for name, member in archive.members.items() if member.filename.endswith(".npy"))
    return {name: functools.partial(archive.__getitem__, name) for name in names}


def _sparse(archive: Archive) -> Sparse:
    import scipy.sparse

    for name in archive:  # SciPy would allocate whatever a header asks for
        archive[name]
    with opened(archive.content) as file, damage():
        return scipy.sparse.load_npz(file)


class MatFile(Mapping[str, Callable[[], Stored]]):
    """The numeric arrays, with those inside structs named as ``Problem.A``.

    A saved workspace may hold much else, so a variable is read only when it is asked for.
    """

    def __init__(self, content: Content) -> None:
        from scipy.io import whosmat

        def variables() -> Sequence[tuple[str, tuple[int, ...], str]]:
            file: Any  # SciPy's stubs know only paths
            with opened(content) as file, damage():
                return whosmat(file)

        listing = isolated(variables, size_of(content))
        self._shapes = {name: shape for name, shape, kind in listing if kind == "double"}
        self._structs = [name for name, _, kind in listing if kind == "struct"]
        self._arrays = [name for name, _, kind in listing if _NUMERIC_CLASS.match(kind)]
        self._content = content
        self._variable = functools.cache(self._read)

    def __iter__(self) -> Iterator[str]:
        yield from (name for name in self._arrays if not name.startswith("__"))  # SciPy's own
        for name in self._structs:
            try:
                yield from self._variable(name)
            except ValueError:  # which whoever asks for this one is told
                yield name

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, name: str) -> Callable[[], Stored]:
        variable = name.partition(".")[0]
        if variable not in self._arrays + self._structs or name not in self._variable(variable):
            raise KeyError(name)
        return lambda: self._variable(variable)[name]

    def _read(self, variable: str) -> dict[str, Stored]:
        from scipy.io import loadmat

        def read() -> dict[str, Stored]:
            file: Any
            with opened(self._content) as file, damage():
                fields = loadmat(file, variable_names=[variable], struct_as_record=False)
                return dict(_numeric({variable: fields[variable]}, ""))

        size = size_of(self._content)
        limits.check_expansion(8 * math.prod(self._shapes.get(variable, ())), size)
        return isolated(read, size)


def check_octave_text(text: bytes) -> None:
    """Octave's default format is a plain table if it holds one dense matrix, and else is not."""
    if text.startswith((b"# Created by Octave", b"# name: ")):
        kinds = re.findall(rb"^# type: (.*)", text, re.M)
        if kinds not in ([b"matrix"], [b"scalar"], [b"bool matrix"]) or b"\n# ndims: " in text:
            raise ValueError("it is in Octave's text format; save it again with save -v7")


def _numeric(fields: dict[str, Any], prefix: str) -> Iterator[tuple[str, Stored]]:
    for name, value in fields.items():
        is_array = isinstance(value, np.ndarray)
        if hasattr(value, "nnz") or (is_array and value.dtype.kind in "biufc"):
            yield prefix + name, value
        elif type(value) is np.ndarray and value.size == 1 and hasattr(value.item(), "_fieldnames"):
            yield from _numeric(vars(value.item()), f"{prefix}{name}.")
