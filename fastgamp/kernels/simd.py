"""Tiles: tiny arrays of fixed shape that live in vector registers.

Numba's auto-vectoriser gives up on gathers and on loops that prefetch, so the two sweeps spell
out their vectors. Each operation here is its NumPy namesake, broadcasting included. A tile's last
axis is a portable LLVM vector, and its other axes are unrolled.
"""

import functools
import math
import operator
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_INT = ir.IntType(32)
_WORD = ir.IntType(64)
_FUSE = ["contract"]

Shape = tuple[int, ...]


@functools.cache
def registers() -> tuple[int, int]:
    """The vector width to write loops for, in bytes, and how many such vectors the CPU holds."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = llvmlite.binding.get_host_cpu_features().flatten()
    return (64, 32) if "+avx512f" in features else (32, 16)  # NEON's 32 registers make 16 pairs


class Tile(types.Type):
    """The Numba type of a tile."""

    def __init__(self, dtype: Any, shape: Shape) -> None:
        self.dtype, self.shape = dtype, shape
        super().__init__(f"Tile({dtype}, {shape})")


@register_model(Tile)
class _TileModel(models.PrimitiveModel):
    def __init__(self, manager: Any, tile: Tile) -> None:
        vector = ir.VectorType(manager.lookup(tile.dtype).get_value_type(), tile.shape[-1])
        super().__init__(manager, tile, ir.ArrayType(vector, math.prod(tile.shape[:-1])))


def pick(builder: Any, lanes: np.ndarray, first: Any, second: Any = None) -> Any:
    """``concatenate([first, second])[lanes]``"""
    mask = ir.Constant(ir.VectorType(_INT, len(lanes)), lanes.tolist())
    return builder.shuffle_vector(first, second or first, mask)


def _vectors(builder: Any, value: Any, tile: Tile, shape: Shape) -> list[Any]:
    """The vectors of a tile, once broadcast to `shape`."""
    lanes = np.broadcast_to(np.arange(tile.shape[-1]), shape[-1])
    own = [pick(builder, lanes, vector) for vector in cgutils.unpack_tuple(builder, value)]
    order = np.broadcast_to(np.arange(len(own)).reshape(tile.shape[:-1]), shape[:-1])
    return [own[i] for i in order.flat]


def pointer(context: Any, builder: Any, kind: Any, value: Any, *index: Any) -> Any:
    """Emit ``&value[index]`` for an array of Numba type `kind`, checked if bounds are."""
    array, check = context.make_array(kind)(context, builder, value), bool(numba.config.BOUNDSCHECK)
    return cgutils.get_item_pointer(context, builder, kind, array, index, boundscheck=check)


def element(context: Any, builder: Any, kind: Any, value: Any, *index: Any) -> Any:
    """Emit ``value[index]``."""
    place = pointer(context, builder, kind, value, *index)
    return builder.load(place, typ=context.get_data_type(kind.dtype))


def vector_at(context: Any, builder: Any, place: Any, tile: Tile, align: int) -> Any:
    """Emit the read of one of a tile's vectors."""
    return builder.load(place, align=align, typ=context.get_value_type(tile).element)


def pointers(context: Any, builder: Any, kind: Any, value: Any, corner: Any, shape: Shape) -> Any:
    """Emit pointers to the vectors of an array's tile, given the index of its first entry."""
    vector = ir.PointerType(ir.VectorType(context.get_data_type(kind.dtype), shape[-1]))

    def at(*offset: int) -> Any:
        index = (builder.add(i, _WORD(step)) for i, step in zip(corner, offset, strict=True))
        return pointer(context, builder, kind, value, *index)

    if numba.config.BOUNDSCHECK:
        at(*(length - 1 for length in shape))
    return [builder.bitcast(at(*offset, 0), vector) for offset in np.ndindex(shape[:-1])]


def _indexed(context: Any, builder: Any, signature: Any, args: Any, shape: Shape) -> Any:
    """`pointers` for the array ``args[0]`` at the index ``args[1]``."""
    index = zip(cgutils.unpack_tuple(builder, args[1]), signature.args[1], strict=True)
    corner = [context.cast(builder, i, kind, types.int64) for i, kind in index]
    return pointers(context, builder, signature.args[0], args[0], corner, shape)


def _lines(context: Any, builder: Any, signature: Any, args: Any, size: int) -> list[Any]:
    """Pointers to the lines ``args[1]`` of the vector ``args[0]``, which are `size` long."""
    starts = (builder.mul(i, _WORD(size)) for i in cgutils.unpack_tuple(builder, args[1]))
    return [pointers(context, builder, signature.args[0], args[0], [i], (size,))[0] for i in starts]


def as_floats(builder: Any, vector: Any, dtype: Any, real: Any) -> Any:
    """Emit the conversion of a vector of Numba's `dtype` to one of the LLVM type `real`."""
    from_integer = builder.sitofp if getattr(dtype, "signed", False) else builder.uitofp
    convert = builder.fpext if isinstance(dtype, types.Float) else from_integer
    return convert(vector, ir.VectorType(real, vector.type.count))


@intrinsic
def zeros(typing_context: Any, like: Any, shape: Any) -> Any:
    """``np.zeros(shape, like.dtype)``"""
    tile = Tile(like.dtype, shape.value)
    return tile(like, shape), lambda context, *_: context.get_value_type(tile)(None)


@intrinsic
def load(typing_context: Any, array: Any, index: Any, shape: Any) -> Any:
    """``array[i : i + shape[0], j : j + shape[1], ...]``, whose last axis must be contiguous."""
    tile = Tile(array.dtype, shape.value)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _indexed(context, builder, signature, args, shape.value)
        return cgutils.pack_array(
            builder, [vector_at(context, builder, at, tile, 1) for at in places]
        )

    return tile(array, index, shape), codegen


@intrinsic
def store(typing_context: Any, array: Any, index: Any, tile: Any) -> Any:
    """The inverse of `load`."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        places = _indexed(context, builder, signature, args, tile.shape)
        for vector, place in zip(cgutils.unpack_tuple(builder, args[2]), places, strict=True):
            builder.store(vector, place, align=1)

    return types.void(array, index, tile), codegen


@intrinsic
def take(typing_context: Any, vector: Any, indices: Any, size: Any) -> Any:
    """``vector.reshape(-1, size)[indices]``, for a tuple of indices."""
    tile = Tile(vector.dtype, (len(indices), size.value))

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _lines(context, builder, signature, args, size.value)
        return cgutils.pack_array(
            builder, [vector_at(context, builder, at, tile, 8) for at in places]
        )

    return tile(vector, indices, size), codegen


@intrinsic
def put(typing_context: Any, vector: Any, indices: Any, tile: Any) -> Any:
    """The inverse of `take`."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        places = _lines(context, builder, signature, args, tile.shape[-1])
        for line, place in zip(cgutils.unpack_tuple(builder, args[2]), places, strict=True):
            builder.store(line, place, align=8)

    return types.void(vector, indices, tile), codegen


@intrinsic
def add_at(typing_context: Any, vector: Any, indices: Any, tile: Any) -> Any:
    """``np.add.at(vector.reshape(-1, tile.shape[-1]), indices, tile)``"""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        places = _lines(context, builder, signature, args, tile.shape[-1])
        for term, place in zip(cgutils.unpack_tuple(builder, args[2]), places, strict=True):
            total = builder.fadd(vector_at(context, builder, place, tile, 8), term, flags=_FUSE)
            builder.store(total, place, align=8)

    return types.void(vector, indices, tile), codegen


@intrinsic
def widen(typing_context: Any, tile: Any, like: Any) -> Any:
    """``tile.astype(like.dtype)``, from integers or floats to a floating type at least as wide."""
    result = Tile(like.dtype, tile.shape)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real, vectors = context.get_value_type(like.dtype), cgutils.unpack_tuple(builder, args[0])
        floats = [as_floats(builder, vector, tile.dtype, real) for vector in vectors]
        return cgutils.pack_array(builder, floats)

    return result(tile, like), codegen


@intrinsic
def squared_where(typing_context: Any, tile: Any, mask: Any) -> Any:
    """``np.where(mask, tile * tile, tile)``"""
    shape = np.broadcast_shapes(tile.shape, np.shape(mask.value))
    width = shape[-1]
    choices = np.arange(width) + width * np.broadcast_to(mask.value, shape).reshape(-1, width)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(choices, _vectors(builder, args[0], tile, shape), strict=True)
        picked = [pick(builder, lanes, a, builder.fmul(a, a)) for lanes, a in pairs]
        return cgutils.pack_array(builder, picked)

    return Tile(tile.dtype, shape)(tile, mask), codegen


@intrinsic
def sum_rows(typing_context: Any, tile: Any, initial: Any) -> Any:
    """``tile.sum(axis=-2, keepdims=True)``, onto `initial` unless that is None.

    The order of the sum lets it fuse with a product.
    """
    rows, has_initial = tile.shape[-2], isinstance(initial, Tile)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = cgutils.unpack_tuple(builder, args[0])
        groups = [vectors[i : i + rows] for i in range(0, len(vectors), rows)]
        if has_initial:
            starts = cgutils.unpack_tuple(builder, args[1])
            groups = [[start, *group] for start, group in zip(starts, groups, strict=True)]
        add = functools.partial(builder.fadd, flags=_FUSE)
        return cgutils.pack_array(builder, [functools.reduce(add, group) for group in groups])

    return Tile(tile.dtype, (*tile.shape[:-2], 1, tile.shape[-1]))(tile, initial), codegen


@intrinsic
def sum_lanes(typing_context: Any, tile: Any) -> Any:
    """``tile.sum(axis=-1, keepdims=True)``, where that axis has a power of two for its length."""

    def fold(builder: Any, vector: Any) -> Any:
        while vector.type.count > 1:
            low, high = np.split(np.arange(vector.type.count), 2)
            vector = builder.fadd(pick(builder, low, vector), pick(builder, high, vector))
        return vector

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = cgutils.unpack_tuple(builder, args[0])
        return cgutils.pack_array(builder, [fold(builder, vector) for vector in vectors])

    return Tile(tile.dtype, (*tile.shape[:-1], 1))(tile), codegen


@intrinsic
def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    """Start fetching the element `offset` places after the first. It need not exist."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        place = builder.gep(data, [args[1]], source_etype=context.get_data_type(array.dtype))
        address = builder.bitcast(place, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])  # to read, into L2, as data

    return types.void(array, types.int64), codegen


def _define(function: Any, instruction: str) -> None:
    """Give tiles an arithmetic operator."""

    @type_callable(function)
    def typer(typing_context: Any) -> Any:
        def result(a: Any, b: Any) -> Tile | None:
            if isinstance(a, Tile) and isinstance(b, Tile) and a.dtype == b.dtype:
                return Tile(a.dtype, np.broadcast_shapes(a.shape, b.shape))
            return None

        return result

    @lower_builtin(function, Tile, Tile)
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = signature.return_type.shape
        left, right = (_vectors(builder, args[i], signature.args[i], shape) for i in range(2))
        emit = functools.partial(getattr(builder, instruction), flags=_FUSE)
        return cgutils.pack_array(builder, list(map(emit, left, right)))


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
