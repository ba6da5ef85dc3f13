"""HDF5 files, which h5py reads: plain ones, and MATLAB's v7.3."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

from fastgamp.common import require
from fastgamp.files import limits
from fastgamp.files.containers import Contents, Stored
from fastgamp.files.content import Content, opened, size_of
from fastgamp.files.isolation import isolated
from fastgamp.files.messages import damage

Node: TypeAlias = Any  # h5py's group or dataset

_MATLAB_NUMBERS = "double", "single", "logical", "int", "uint"
_SPARSE_LAYOUTS = "csr_matrix", "csc_matrix"  # as AnnData names them


def open_hdf5(content: Content) -> Contents:
    """The arrays by their paths, but a MATLAB struct's as ``Problem.A``."""
    require("h5py", "formats", "reading HDF5 or MATLAB v7.3")

    def read(path: str) -> Stored:
        return isolated(lambda: _read(content, path), size_of(content))

    paths = isolated(lambda: _paths(content), size_of(content))
    return {name: functools.partial(read, path) for name, path in paths.items()}


def _paths(content: Content) -> dict[str, str]:
    found: dict[str, str] = {}
    kinds: set[str] = set()

    def visit(path: str, node: Node) -> None:
        kinds.update(node.attrs)
        if not path.startswith("#") and not _is_sparse(node.parent) and _is_array(node):
            found[path.replace("/", ".") if "MATLAB_class" in node.attrs else path] = path

    with _file(content) as file, damage():
        file.visititems(visit)  # which follows no link to another file
    if "pandas_type" in kinds:
        raise ValueError("it is a pandas store, which needs pickles; save it as Parquet or CSV")
    if "OCTAVE_NEW_FORMAT" in kinds:
        raise ValueError("it is Octave's own form of HDF5; save it again with save -v7")
    return found


@contextmanager
def _file(content: Content) -> Iterator[Node]:
    import h5py

    with opened(content) as stream:
        with damage():
            file = h5py.File(stream, "r")
        with file:
            yield file


def _attribute(node: Node, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode() if isinstance(value, bytes) else str(value)


def _is_sparse(node: Node) -> bool:
    return "MATLAB_sparse" in node.attrs or _attribute(node, "encoding-type") in _SPARSE_LAYOUTS


def _is_array(node: Node) -> bool:
    if not hasattr(node, "dtype") or not hasattr(node, "shape"):
        return _is_sparse(node)
    if kind := _attribute(node, "MATLAB_class"):
        return kind.startswith(_MATLAB_NUMBERS) and "MATLAB_empty" not in node.attrs
    return node.dtype.kind in "biufc" or _is_text(node)


def _is_text(node: Node) -> bool:
    import h5py

    return h5py.check_string_dtype(node.dtype) is not None


def _read(content: Content, path: str) -> Stored:
    import scipy.sparse

    with _file(content) as file:
        with damage():
            node = file[path]
            is_matlab, layout = "MATLAB_class" in node.attrs, _attribute(node, "encoding-type")
            parts = {name: node[name] for name in node} if _is_sparse(node) else None
        if parts is None:
            found = _array(node, size_of(content))
            return found.T if is_matlab else found
        arrays = {name: _array(own, size_of(content)).ravel() for name, own in parts.items()}
        with damage():
            if not is_matlab:
                compressed = arrays["data"], arrays["indices"], arrays["indptr"]
                return getattr(scipy.sparse, layout)(compressed, tuple(node.attrs["shape"]))
            starts, rows = arrays["jc"].astype(np.int64), arrays.get("ir", np.zeros(0))
            compressed = arrays.get("data", np.zeros(0)), rows.astype(np.int64), starts
            shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
            return scipy.sparse.csc_array(compressed, shape)


def _array(node: Node, packed: int) -> np.ndarray:
    with damage():
        size, is_outside = node.nbytes, node.external or node.is_virtual
    if is_outside:
        raise ValueError(f"the data of {node.name!r} lie in other files, which are not followed")
    limits.check_room(size, f"an array of {size:,} bytes")
    limits.check_expansion(size, packed)
    with damage():
        found = np.asarray(node.asstr()[()], str) if _is_text(node) else np.asarray(node[()])
    return found["real"] + 1j * found["imag"] if found.dtype.names == ("real", "imag") else found
