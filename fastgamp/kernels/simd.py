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
def vector_bytes() -> int:
    """The width to write loops for: one register of AVX-512 or AVX2, or two of SSE or NEON."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = llvmlite.binding.get_host_cpu_features().flatten()
    return 64 if "+avx512f" in features else 32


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


def _pick(builder: Any, lanes: np.ndarray, first: Any, second: Any = None) -> Any:
    """``concatenate([first, second])[lanes]``"""
    mask = ir.Constant(ir.VectorType(_INT, len(lanes)), lanes.tolist())
    return builder.shuffle_vector(first, second or first, mask)


def _vectors(builder: Any, value: Any, tile: Tile, shape: Shape) -> list[Any]:
    """The vectors of a tile, once broadcast to `shape`."""
    lanes = np.broadcast_to(np.arange(tile.shape[-1]), shape[-1])
    own = [_pick(builder, lanes, vector) for vector in cgutils.unpack_tuple(builder, value)]
    order = np.broadcast_to(np.arange(len(own)).reshape(tile.shape[:-1]), shape[:-1])
    return [own[i] for i in order.flat]


def _pointers(context: Any, builder: Any, signature: Any, args: Any, shape: Shape) -> list[Any]:
    """Pointers to the vectors of the tile of array ``args[0]`` at index ``args[1]``."""
    kind, index_kinds = signature.args[:2]
    array = context.make_array(kind)(context, builder, args[0])
    index = zip(cgutils.unpack_tuple(builder, args[1]), index_kinds, strict=True)
    corner = [context.cast(builder, i, i_kind, types.int64) for i, i_kind in index]
    vector = ir.VectorType(context.get_value_type(kind.dtype), shape[-1]).as_pointer()
    check = bool(numba.config.BOUNDSCHECK)

    def pointer(*offset: int) -> Any:
        at = [builder.add(i, _WORD(step)) for i, step in zip(corner, offset, strict=True)]
        return cgutils.get_item_pointer(context, builder, kind, array, at, boundscheck=check)

    if check:
        pointer(*(length - 1 for length in shape))
    return [builder.bitcast(pointer(*offset, 0), vector) for offset in np.ndindex(shape[:-1])]


@intrinsic
def zeros(typing_context: Any, like: Any, shape: Any) -> Any:
    """``np.zeros(shape, like.dtype)``"""
    tile = Tile(like.dtype, shape.value)
    return tile(like, shape), lambda context, *_: context.get_value_type(tile)(None)


@intrinsic
def load(typing_context: Any, array: Any, index: Any, shape: Any) -> Any:
    """``array[i : i + shape[0], j : j + shape[1], ...]``, whose last axis must be contiguous."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _pointers(context, builder, signature, args, shape.value)
        return cgutils.pack_array(builder, [builder.load(p, align=1) for p in pointers])

    return Tile(array.dtype, shape.value)(array, index, shape), codegen


@intrinsic
def store(typing_context: Any, array: Any, index: Any, tile: Any) -> Any:
    """The inverse of `load`."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointers = _pointers(context, builder, signature, args, tile.shape)
        for vector, pointer in zip(cgutils.unpack_tuple(builder, args[2]), pointers, strict=True):
            builder.store(vector, pointer, align=1)

    return types.void(array, index, tile), codegen


@intrinsic
def widen(typing_context: Any, tile: Any, like: Any) -> Any:
    """``tile.astype(like.dtype)``, from integers or floats to a floating type at least as wide."""
    result = Tile(like.dtype, tile.shape)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(result).element
        vectors = cgutils.unpack_tuple(builder, args[0])
        from_integer = builder.sitofp if getattr(tile.dtype, "signed", False) else builder.uitofp
        convert = builder.fpext if isinstance(tile.dtype, types.Float) else from_integer
        return cgutils.pack_array(builder, [convert(vector, kind) for vector in vectors])

    return result(tile, like), codegen


@intrinsic
def squared_where(typing_context: Any, tile: Any, mask: Any) -> Any:
    """``np.where(mask, tile * tile, tile)``"""
    shape = np.broadcast_shapes(tile.shape, np.shape(mask.value))
    width = shape[-1]
    choices = np.arange(width) + width * np.broadcast_to(mask.value, shape).reshape(-1, width)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(choices, _vectors(builder, args[0], tile, shape), strict=True)
        picked = [_pick(builder, lanes, a, builder.fmul(a, a)) for lanes, a in pairs]
        return cgutils.pack_array(builder, picked)

    return Tile(tile.dtype, shape)(tile, mask), codegen


@intrinsic
def sum_rows(typing_context: Any, tile: Any, initial: Any) -> Any:
    """``initial + tile.sum(axis=-2, keepdims=True)``, in an order that fuses with a product."""
    rows = tile.shape[-2]

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors, starts = (cgutils.unpack_tuple(builder, value) for value in args)
        add = functools.partial(builder.fadd, flags=_FUSE)
        groups = (vectors[i : i + rows] for i in range(0, len(vectors), rows))
        sums = [functools.reduce(add, *pair) for pair in zip(groups, starts, strict=True)]
        return cgutils.pack_array(builder, sums)

    return initial(tile, initial), codegen


@intrinsic
def sum_lanes(typing_context: Any, tile: Any) -> Any:
    """``tile.sum(axis=-1, keepdims=True)``, where that axis has a power of two for its length."""

    def fold(builder: Any, vector: Any) -> Any:
        while vector.type.count > 1:
            low, high = np.split(np.arange(vector.type.count), 2)
            vector = builder.fadd(_pick(builder, low, vector), _pick(builder, high, vector))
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
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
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
