"""HDF5 files, which h5py reads: plain ones, netCDF-4, and MATLAB's v7.3."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

import numpy as np

from fastgamp.common import require
from fastgamp.files import limits
from fastgamp.files.containers import Contents, Stored
from fastgamp.files.content import Content, opened, size_of
from fastgamp.files.isolation import isolated
from fastgamp.files.messages import Notes, damage

Node: TypeAlias = Any  # h5py's group or dataset

_MATLAB_NUMBERS = "double", "single", "logical", "int", "uint"
_SPARSE_LAYOUTS = "csr_matrix", "csc_matrix"  # as AnnData names them


def open_hdf5(content: Content, notes: Notes) -> Contents:
    """Return the arrays by their paths, but a MATLAB struct's as ``Problem.A``."""
    require("h5py", "formats", "reading HDF5 or MATLAB v7.3")
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  # which registers further filters

    def names() -> dict[str, str]:
        with _file(content) as file:
            with damage():
                nodes = dict(_walk(file, "", ()))
                attributes = {name for node in nodes.values() for name in node.attrs}
                arrays = {path: node for path, node in nodes.items() if _is_array(node)}
            if "pandas_type" in attributes:
                raise ValueError("it is a pandas store, which needs pickles; save it as Parquet")
            if "OCTAVE_NEW_FORMAT" in attributes:
                raise ValueError("it is Octave's own form of HDF5; save it again with save -v7")
            separator = "." if "MATLAB_class" in attributes else "/"
        return {path.replace("/", separator): path for path in arrays}

    def read(path: str) -> Stored:
        found, remarks = isolated(lambda: _read(content, path), size_of(content))
        for remark in remarks:
            notes.add(remark, repr(path))
        return found

    paths = isolated(names, size_of(content))
    return {name: functools.partial(read, path) for name, path in paths.items()}


@contextmanager
def _file(content: Content) -> Iterator[Node]:
    import h5py

    with opened(content) as stream:  # through a stream, the library can open no other file
        with damage():
            file = h5py.File(stream, "r")
        with file:
            yield file


def _walk(group: Node, prefix: str, ancestors: tuple[Node, ...]) -> Iterator[tuple[str, Node]]:
    """Yield each object under every name that links within the file give it."""
    import h5py

    for name in group:
        is_outside = isinstance(group.get(name, getlink=True), h5py.ExternalLink)
        node = None if is_outside or name.startswith("#") else group.get(name)
        if node is None or node.id.fileno != group.id.fileno or node in ancestors:
            continue
        yield prefix + name, node
        if isinstance(node, h5py.Group) and not _is_sparse(node):
            yield from _walk(node, f"{prefix}{name}/", (*ancestors, group))


def _attribute(node: Node, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode() if isinstance(value, bytes) else str(value)


def _is_sparse(node: Node) -> bool:
    return "MATLAB_sparse" in node.attrs or _attribute(node, "encoding-type") in _SPARSE_LAYOUTS


def _is_array(node: Node) -> bool:
    import h5py

    if not isinstance(node, h5py.Dataset):
        return _is_sparse(node)
    if kind := _attribute(node, "MATLAB_class"):
        return kind.startswith(_MATLAB_NUMBERS) and "MATLAB_empty" not in node.attrs
    if "not a netCDF variable" in _attribute(node, "NAME"):  # but only a dimension
        return False
    return node.dtype.kind in "biufc" or h5py.check_string_dtype(node.dtype) is not None


def _read(content: Content, path: str) -> tuple[Stored, list[str]]:
    """Return an array, and what the user should be told of it."""
    import scipy.sparse

    with _file(content) as file:
        with damage():
            node = file[path]
            is_matlab, layout = "MATLAB_class" in node.attrs, _attribute(node, "encoding-type")
            parts = dict(_walk(node, "", ())) if _is_sparse(node) else None
        if parts is None:
            found = _array(node, size_of(content))
            with damage():
                return (found.T, []) if is_matlab else _unpacked(found, node)
        arrays = {name: _array(own, size_of(content)).ravel() for name, own in parts.items()}
        with damage():
            if not is_matlab:
                compressed = arrays["data"], arrays["indices"], arrays["indptr"]
                return getattr(scipy.sparse, layout)(compressed, tuple(node.attrs["shape"])), []
            starts, rows = arrays["jc"].astype(np.int64), arrays.get("ir", np.zeros(0))
            compressed = arrays.get("data", np.zeros(0)), rows.astype(np.int64), starts
            shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
            return scipy.sparse.csc_array(compressed, shape), []


def _array(node: Node, packed: int) -> np.ndarray:
    with damage():
        size, obstacle = node.nbytes, _obstacle(node)
    if obstacle:
        raise ValueError(f"the data of {node.name!r} {obstacle}")
    limits.check_room(size, f"an array of {size:,} bytes")
    limits.check_expansion(size, packed)
    with damage():
        found = np.asarray(node[()], bytes if node.dtype.kind == "O" else None)
    return found["real"] + 1j * found["imag"] if found.dtype.names == ("real", "imag") else found


def _obstacle(node: Node) -> str:
    """Return why a sound dataset cannot be read, or nothing if it can."""
    import h5py

    sources = node.virtual_sources() if node.is_virtual else []
    if node.external or any(source.file_name != "." for source in sources):
        return "lie in other files, which are not followed"
    properties = node.id.get_create_plist()
    for k in range(properties.get_nfilters()):
        code, _, _, name = properties.get_filter(k)
        if not h5py.h5z.filter_avail(code):
            return f"need the filter {name.decode() or code}: pip install hdf5plugin"
    return next(filter(None, (_obstacle(node.file[source.dset_name]) for source in sources)), "")


def _unpacked(stored: np.ndarray, node: Node) -> tuple[np.ndarray, list[str]]:
    """Return ``stored * scale_factor + add_offset``, masked where a value stands for none."""
    if stored.dtype.kind not in "iuf":
        return stored, []
    attributes, remarks = node.attrs, []
    marks = [np.ravel(attributes.get(name, ())) for name in ("_FillValue", "missing_value")]
    is_missing = np.isin(stored, np.concatenate(marks).astype(stored.dtype))
    if fill := node.fillvalue:  # which stands wherever nothing was written
        is_fill = np.isnan(stored) if np.isnan(fill) else stored == fill
        others = stored[~(is_fill | is_missing)]
        if not (others.size and others.min() <= fill <= float(others.max()) + 1):
            is_missing |= is_fill
        elif np.any(is_fill & ~is_missing):
            remarks.append(f"the fill value {fill} is like the other values, and is read as one")
    values = stored
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale = np.ravel(attributes.get("scale_factor", 1))[0]
        values = stored.astype(float) * scale + np.ravel(attributes.get("add_offset", 0))[0]
    if not is_missing.any():
        return values, remarks
    remarks.append(f"{is_missing.sum():,} fill values are read as missing")
    return np.ma.array(values, mask=is_missing), remarks
