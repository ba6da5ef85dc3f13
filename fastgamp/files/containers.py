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
from fastgamp.files.content import Content, open_content, size_of
from fastgamp.files.isolation import isolated
from fastgamp.files.messages import errors_as_damage
from fastgamp.kernels.pool import default_threads
from fastgamp.matrices import Matrix

StoredArray = np.ndarray | Sparse | Matrix
ArrayReaders = Mapping[str, Callable[[], StoredArray]]  # For each name, a function reads the array.

_NUMERIC_CLASS = re.compile("double|single|logical|sparse|u?int")


def already_read(name: str, array: StoredArray) -> ArrayReaders:
    """Return the reader of a single array that is in memory."""
    return {name: lambda: array}


def open_npz(content: Content) -> ArrayReaders:
    """Return the arrays of ``np.savez``, or the matrix of ``save_npz`` or `save_prepared`."""
    archive = Archive(content)
    if archive.kind == prepared.KIND:
        return {"A": functools.partial(prepared.read, content, default_threads())}
    if {"format", "shape", "data"} <= set(archive):
        return {"A": functools.partial(_read_sparse_npz, archive)}
    names = (name for name, member in archive.members.items() if member.filename.endswith(".npy"))
    return {name: functools.partial(archive.__getitem__, name) for name in names}


def _read_sparse_npz(archive: Archive) -> Sparse:
    import scipy.sparse

    # SciPy would allocate whatever a header asks for, so each array is first read with checks.
    for name in archive:
        archive[name]
    with open_content(archive.content) as file, errors_as_damage():
        return scipy.sparse.load_npz(file)


class MatFile(Mapping[str, Callable[[], StoredArray]]):
    """The numeric arrays of a ``.mat`` file. Those inside structs have names like ``Problem.A``.

    A saved workspace may hold much else, so a variable is read only when it is asked for.
    """

    def __init__(self, content: Content) -> None:
        from scipy.io import whosmat

        def list_variables() -> Sequence[tuple[str, tuple[int, ...], str]]:
            file: Any  # SciPy's stubs accept only paths.
            with open_content(content) as file, errors_as_damage():
                return whosmat(file)

        variables = isolated(list_variables, size_of(content))
        self._content = content
        self._double_shapes = {name: shape for name, shape, kind in variables if kind == "double"}
        self._structs = [name for name, _, kind in variables if kind == "struct"]
        self._arrays = [name for name, _, kind in variables if _NUMERIC_CLASS.match(kind)]
        self._arrays_in = functools.cache(self._read_variable)

    def __iter__(self) -> Iterator[str]:
        # Names that start with two underscores are added by SciPy.
        yield from (name for name in self._arrays if not name.startswith("__"))
        for name in self._structs:
            try:
                yield from self._arrays_in(name)
            except ValueError:
                yield name  # The error is raised again if this struct is asked for.

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, name: str) -> Callable[[], StoredArray]:
        variable, _, _ = name.partition(".")
        if variable not in self._arrays + self._structs or name not in self._arrays_in(variable):
            raise KeyError(name)
        return lambda: self._arrays_in(variable)[name]

    def _read_variable(self, variable: str) -> dict[str, StoredArray]:
        from scipy.io import loadmat

        def read() -> dict[str, StoredArray]:
            file: Any
            with open_content(self._content) as file, errors_as_damage():
                loaded = loadmat(file, variable_names=[variable], struct_as_record=False)
                return dict(_numeric_arrays({variable: loaded[variable]}, ""))

        size = size_of(self._content)
        limits.check_expansion(8 * math.prod(self._double_shapes.get(variable, ())), size)
        return isolated(read, size)


def _numeric_arrays(fields: dict[str, Any], prefix: str) -> Iterator[tuple[str, StoredArray]]:
    """Yield the name and the value of each numeric array among `fields`, or in their structs."""
    for name, value in fields.items():
        is_sparse = hasattr(value, "nnz")
        if is_sparse or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc"):
            yield prefix + name, value
        elif type(value) is np.ndarray and value.size == 1 and hasattr(value.item(), "_fieldnames"):
            yield from _numeric_arrays(vars(value.item()), f"{prefix}{name}.")


def check_octave_text(text: bytes) -> None:
    """Refuse Octave's text format, unless it holds one dense matrix and so is a plain table."""
    if text.startswith((b"# Created by Octave", b"# name: ")):
        kinds = re.findall(rb"^# type: (.*)", text, re.M)
        if kinds not in ([b"matrix"], [b"scalar"], [b"bool matrix"]) or b"\n# ndims: " in text:
            raise ValueError("it is in Octave's text format; save it again with save -v7")
