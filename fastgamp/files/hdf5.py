"""HDF5 files, which h5py reads: plain ones, netCDF-4, and MATLAB's v7.3."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

import numpy as np

from fastgamp.common import Sparse, require
from fastgamp.files import limits
from fastgamp.files.containers import ArrayReaders, StoredArray
from fastgamp.files.content import Content, open_content, size_of
from fastgamp.files.isolation import isolated
from fastgamp.files.messages import Notes, errors_as_damage

Node: TypeAlias = Any  # h5py's group or dataset

_MATLAB_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")
_ANNDATA_SPARSE_TYPES = ("csr_matrix", "csc_matrix")


def open_hdf5(content: Content, notes: Notes) -> ArrayReaders:
    """Return the arrays by their paths, but a MATLAB struct's as ``Problem.A``."""
    require("h5py", "formats", "reading HDF5 or MATLAB v7.3")
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  # Importing it registers further filters.

    def read(path: str) -> StoredArray:
        array, array_notes = isolated(lambda: _read_array(content, path), size_of(content))
        for note in array_notes:
            notes.add(note, repr(path))
        return array

    paths = isolated(lambda: _list_arrays(content), size_of(content))
    return {name: functools.partial(read, path) for name, path in paths.items()}


@contextmanager
def _open_file(content: Content) -> Iterator[Node]:
    import h5py

    # Given a stream and no path, the library can open no other file.
    with open_content(content) as stream:
        with errors_as_damage():
            file = h5py.File(stream, "r")
        with file:
            yield file


def _list_arrays(content: Content) -> dict[str, str]:
    """Return the path of each array in the file, under the name by which a user asks for it."""
    with _open_file(content) as file, errors_as_damage():
        nodes = dict(_walk(file))
        attributes = {name for node in nodes.values() for name in node.attrs}
        paths = [path for path, node in nodes.items() if _is_array(node)]
    if "pandas_type" in attributes:
        raise ValueError("it is a pandas store, which needs pickles; save it as Parquet")
    if "OCTAVE_NEW_FORMAT" in attributes:
        raise ValueError("it is Octave's own form of HDF5; save it again with save -v7")
    separator = "." if "MATLAB_class" in attributes else "/"
    return {path.replace("/", separator): path for path in paths}


def _walk(
    group: Node, prefix: str = "", ancestors: tuple[Node, ...] = ()
) -> Iterator[tuple[str, Node]]:
    """Yield each object under every path that links within the file give it."""
    import h5py

    for name in group:
        is_external = isinstance(group.get(name, getlink=True), h5py.ExternalLink)
        if is_external or name.startswith("#"):  # MATLAB keeps its internals under such names.
            continue
        node = group.get(name)
        if node is None or node.id.fileno != group.id.fileno or node in ancestors:
            continue
        yield prefix + name, node
        if isinstance(node, h5py.Group) and not _is_sparse(node):
            yield from _walk(node, f"{prefix}{name}/", (*ancestors, group))


def _text_attribute(node: Node, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode() if isinstance(value, bytes) else str(value)


def _is_sparse(node: Node) -> bool:
    if "MATLAB_sparse" in node.attrs:
        return True
    return _text_attribute(node, "encoding-type") in _ANNDATA_SPARSE_TYPES


def _is_array(node: Node) -> bool:
    import h5py

    if not isinstance(node, h5py.Dataset):
        return _is_sparse(node)
    matlab_class = _text_attribute(node, "MATLAB_class")
    if matlab_class:
        return matlab_class.startswith(_MATLAB_NUMERIC_CLASSES) and "MATLAB_empty" not in node.attrs
    if "not a netCDF variable" in _text_attribute(node, "NAME"):  # It is only a dimension.
        return False
    return node.dtype.kind in "biufc" or h5py.check_string_dtype(node.dtype) is not None


def _read_array(content: Content, path: str) -> tuple[StoredArray, list[str]]:
    """Return an array, and the notes on how it was read."""
    file_size = size_of(content)
    with _open_file(content) as file:
        with errors_as_damage():
            node = file[path]
            is_matlab = "MATLAB_class" in node.attrs
            datasets = dict(_walk(node)) if _is_sparse(node) else None
        if datasets is None:
            stored = _read_dataset(node, file_size)
            if is_matlab:
                return stored.T, []
            with errors_as_damage():
                return _unpack(stored, node)
        parts = {name: _read_dataset(part, file_size).ravel() for name, part in datasets.items()}
        with errors_as_damage():
            assemble = _matlab_sparse if is_matlab else _anndata_sparse
            return assemble(node, parts), []


def _anndata_sparse(group: Node, parts: dict[str, np.ndarray]) -> Sparse:
    import scipy.sparse

    sparse_type = getattr(scipy.sparse, _text_attribute(group, "encoding-type"))
    compressed = parts["data"], parts["indices"], parts["indptr"]
    return sparse_type(compressed, tuple(group.attrs["shape"]))


def _matlab_sparse(group: Node, parts: dict[str, np.ndarray]) -> Sparse:
    import scipy.sparse

    indptr = parts["jc"].astype(np.int64)
    # A matrix of zeros has neither of these two.
    indices = parts.get("ir", np.zeros(0)).astype(np.int64)
    entries = parts.get("data", np.zeros(0))
    shape = (int(group.attrs["MATLAB_sparse"]), len(indptr) - 1)
    return scipy.sparse.csc_array((entries, indices, indptr), shape)


def _read_dataset(dataset: Node, file_size: int) -> np.ndarray:
    with errors_as_damage():
        size = dataset.nbytes
        obstacle = _why_unreadable(dataset)
    if obstacle:
        raise ValueError(f"the data of {dataset.name!r} {obstacle}")
    limits.check_memory(size, f"an array of {size:,} bytes")
    limits.check_expansion(size, file_size)
    with errors_as_damage():
        array = np.asarray(dataset[()], bytes if dataset.dtype.kind == "O" else None)
    if array.dtype.names == ("real", "imag"):
        return array["real"] + 1j * array["imag"]
    return array


def _why_unreadable(dataset: Node) -> str | None:
    """Return why a dataset that is not damaged cannot be read, or None if it can."""
    import h5py

    sources = dataset.virtual_sources() if dataset.is_virtual else []
    if dataset.external or any(source.file_name != "." for source in sources):
        return "lie in other files, which are not followed"
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code, _, _, name = properties.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            return f"need the filter {name.decode() or code}: pip install hdf5plugin"
    for source in sources:
        if obstacle := _why_unreadable(dataset.file[source.dset_name]):
            return obstacle
    return None


def _unpack(stored: np.ndarray, dataset: Node) -> tuple[np.ndarray, list[str]]:
    """Return ``stored * scale_factor + add_offset`` with its missing values masked, and notes."""
    if stored.dtype.kind not in "iuf":
        return stored, []
    attributes = dataset.attrs
    notes = []
    marks = [np.ravel(attributes.get(name, ())) for name in ("_FillValue", "missing_value")]
    is_missing = np.isin(stored, np.concatenate(marks).astype(stored.dtype))
    fill = dataset.fillvalue  # It stands wherever nothing was written.
    if fill:
        is_fill = np.isnan(stored) if np.isnan(fill) else stored == fill
        others = stored[~(is_fill | is_missing)]
        is_like_others = others.size and others.min() <= fill <= float(others.max()) + 1
        if not is_like_others:
            is_missing |= is_fill
        elif np.any(is_fill & ~is_missing):
            notes.append(f"the fill value {fill} is like the other values, and is read as one")
    values = stored
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale = np.ravel(attributes.get("scale_factor", 1))[0]
        offset = np.ravel(attributes.get("add_offset", 0))[0]
        values = stored.astype(float) * scale + offset
    if not is_missing.any():
        return values, notes
    notes.append(f"{is_missing.sum():,} fill values are read as missing")
    return np.ma.array(values, mask=is_missing), notes
