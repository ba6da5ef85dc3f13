"""Tiles, which are tiny arrays of fixed shape that live in vector registers.

Numba's auto-vectoriser gives up on gathers and on loops that prefetch, so the sweeps spell out
their vectors. Each operation here does what its NumPy namesake does, broadcasting included, and
tiles have ``+``, ``-``, ``*`` and ``/``. A tile's last axis is a portable LLVM vector, and its
other axes are unrolled. An argument that gives a shape, a size or a mask must be `Static`.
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

from fastgamp.kernels import emit
from fastgamp.kernels.emit import INT32, INT64

Shape = tuple[int, ...]

# These flags let LLVM fuse a multiplication and an addition into one instruction.
_FUSED = ["contract"]


@functools.cache
def registers() -> tuple[int, int]:
    """Return the vector width to write loops for, in bytes, and how many such vectors a CPU has."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = llvmlite.binding.get_host_cpu_features().flatten()
    if "+avx512f" in features:
        return 64, 32
    return 32, 16  # These are AVX2's. NEON's 32 registers make 16 pairs of this width.


class Tile(types.Type):
    """The Numba type of a tile."""

    def __init__(self, dtype: Any, shape: Shape) -> None:
        self.dtype = dtype
        self.shape = shape
        super().__init__(f"Tile({dtype}, {shape})")


@register_model(Tile)
class _TileModel(models.PrimitiveModel):
    """The LLVM form of a tile, which is a flat array of vectors."""

    def __init__(self, manager: Any, tile: Tile) -> None:
        vector = ir.VectorType(manager.lookup(tile.dtype).get_value_type(), tile.shape[-1])
        super().__init__(manager, tile, ir.ArrayType(vector, math.prod(tile.shape[:-1])))


def _broadcast_vectors(builder: Any, tile_type: Tile, tile: Any, shape: Shape) -> list[Any]:
    """Emit the vectors that a tile has once it is broadcast to `shape`."""
    lanes = np.broadcast_to(np.arange(tile_type.shape[-1]), shape[-1])
    vectors = [emit.shuffle(builder, lanes, v) for v in cgutils.unpack_tuple(builder, tile)]
    positions = np.arange(len(vectors)).reshape(tile_type.shape[:-1])
    return [vectors[i] for i in np.broadcast_to(positions, shape[:-1]).flat]


def _slice_pointers(context: Any, builder: Any, signature: Any, args: Any, shape: Shape) -> Any:
    """Emit pointers to the vectors of the tile at index ``args[1]`` of the array ``args[0]``."""
    array_type, index_types = signature.args[:2]
    index = cgutils.unpack_tuple(builder, args[1])
    corner = [
        context.cast(builder, i, index_type, types.int64)
        for i, index_type in zip(index, index_types, strict=True)
    ]
    return emit.vector_pointers(context, builder, array_type, args[0], corner, shape)


def _row_pointers(context: Any, builder: Any, signature: Any, args: Any, size: int) -> list[Any]:
    """Emit pointers to the rows ``args[1]`` of the flat array ``args[0]``, each `size` long."""
    pointers = []
    for row in cgutils.unpack_tuple(builder, args[1]):
        start = builder.mul(row, INT64(size))
        pointers += emit.vector_pointers(
            context, builder, signature.args[0], args[0], [start], (size,)
        )
    return pointers


def _load_tile(context: Any, builder: Any, tile_type: Tile, pointers: Any, align: int) -> Any:
    """Emit the read of a tile, given a pointer to each of its vectors."""
    vectors = [
        emit.load_vector(context, builder, pointer, tile_type.dtype, tile_type.shape[-1], align)
        for pointer in pointers
    ]
    return cgutils.pack_array(builder, vectors)


def _store_tile(builder: Any, tile: Any, pointers: Any, align: int) -> None:
    """Emit the write of a tile, given a pointer for each of its vectors."""
    for vector, pointer in zip(cgutils.unpack_tuple(builder, tile), pointers, strict=True):
        builder.store(vector, pointer, align=align)


@intrinsic
def zeros(typing_context: Any, like: Any, shape: Any) -> Any:
    """Return ``np.zeros(shape, like.dtype)``."""
    result_type = Tile(like.dtype, shape.value)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_value_type(result_type)(None)

    return result_type(like, shape), codegen


@intrinsic
def of_number(typing_context: Any, number: Any) -> Any:
    """Return ``np.array([number])``."""
    result_type = Tile(number, (1,))

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        empty = ir.VectorType(args[0].type, 1)(None)
        return cgutils.pack_array(builder, [builder.insert_element(empty, args[0], INT32(0))])

    return result_type(number), codegen


@intrinsic
def load(typing_context: Any, array: Any, index: Any, shape: Any) -> Any:
    """Return ``array[i : i + shape[0], j : j + shape[1], ...]``, where `index` is (i, j, ...).

    The array's last axis must be contiguous.
    """
    result_type = Tile(array.dtype, shape.value)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _slice_pointers(context, builder, signature, args, shape.value)
        return _load_tile(context, builder, result_type, pointers, align=1)

    return result_type(array, index, shape), codegen


@intrinsic
def store(typing_context: Any, array: Any, index: Any, tile: Any) -> Any:
    """Write `tile` where `load` would read it."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointers = _slice_pointers(context, builder, signature, args, tile.shape)
        _store_tile(builder, args[2], pointers, align=1)

    return types.void(array, index, tile), codegen


@intrinsic
def take(typing_context: Any, array: Any, rows: Any, size: Any) -> Any:
    """Return ``array.reshape(-1, size)[list(rows)]``, for a flat float64 array and a tuple."""
    result_type = Tile(array.dtype, (len(rows), size.value))

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _row_pointers(context, builder, signature, args, size.value)
        return _load_tile(context, builder, result_type, pointers, align=8)

    return result_type(array, rows, size), codegen


@intrinsic
def put(typing_context: Any, array: Any, rows: Any, tile: Any) -> Any:
    """Write `tile` where `take` would read it."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointers = _row_pointers(context, builder, signature, args, tile.shape[-1])
        _store_tile(builder, args[2], pointers, align=8)

    return types.void(array, rows, tile), codegen


@intrinsic
def add_at(typing_context: Any, array: Any, rows: Any, tile: Any) -> Any:
    """Add `tile` to the rows that `take` would read. As in ``np.add.at``, a row may repeat."""
    size = tile.shape[-1]

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointers = _row_pointers(context, builder, signature, args, size)
        for term, pointer in zip(cgutils.unpack_tuple(builder, args[2]), pointers, strict=True):
            old = emit.load_vector(context, builder, pointer, tile.dtype, size, align=8)
            builder.store(builder.fadd(old, term, flags=_FUSED), pointer, align=8)

    return types.void(array, rows, tile), codegen


@intrinsic
def widen(typing_context: Any, tile: Any, like: Any) -> Any:
    """Return ``tile.astype(like.dtype)``, for a floating type that is no narrower than a tile's."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        llvm_float = context.get_value_type(like.dtype)
        vectors = cgutils.unpack_tuple(builder, args[0])
        floats = [emit.to_floats(builder, vector, tile.dtype, llvm_float) for vector in vectors]
        return cgutils.pack_array(builder, floats)

    return Tile(like.dtype, tile.shape)(tile, like), codegen


@intrinsic
def squared_where(typing_context: Any, tile: Any, mask: Any) -> Any:
    """Return ``np.where(mask, tile * tile, tile)``."""
    shape = np.broadcast_shapes(tile.shape, np.shape(mask.value))
    width = shape[-1]
    is_squared = np.broadcast_to(mask.value, shape).reshape(-1, width)
    lanes_by_vector = np.arange(width) + np.where(is_squared, width, 0)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = _broadcast_vectors(builder, tile, args[0], shape)
        results = [
            emit.shuffle(builder, lanes, vector, builder.fmul(vector, vector))
            for lanes, vector in zip(lanes_by_vector, vectors, strict=True)
        ]
        return cgutils.pack_array(builder, results)

    return Tile(tile.dtype, shape)(tile, mask), codegen


@intrinsic
def maximum(typing_context: Any, first: Any, second: Any) -> Any:
    """Return ``np.where(second > first, second, first)``, for two tiles of one shape."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(*(cgutils.unpack_tuple(builder, tile) for tile in args), strict=True)
        larger = [builder.select(builder.fcmp_ordered(">", b, a), b, a) for a, b in pairs]
        return cgutils.pack_array(builder, larger)

    return first(first, second), codegen


@intrinsic
def sum_rows(typing_context: Any, tile: Any, initial: Any) -> Any:
    """Return ``tile.sum(axis=-2, keepdims=True)``, plus the tile `initial` unless that is None.

    The rows are added to `initial` one by one, so that each addition can fuse with a product.
    """
    rows = tile.shape[-2]

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = cgutils.unpack_tuple(builder, args[0])
        groups = [vectors[i : i + rows] for i in range(0, len(vectors), rows)]
        if isinstance(initial, Tile):
            starts = cgutils.unpack_tuple(builder, args[1])
            groups = [[start, *group] for start, group in zip(starts, groups, strict=True)]
        add = functools.partial(builder.fadd, flags=_FUSED)
        return cgutils.pack_array(builder, [functools.reduce(add, group) for group in groups])

    return Tile(tile.dtype, (*tile.shape[:-2], 1, tile.shape[-1]))(tile, initial), codegen


@intrinsic
def sum_lanes(typing_context: Any, tile: Any) -> Any:
    """Return ``tile.sum(axis=-1, keepdims=True)``. That axis's length must be a power of two."""

    def add_halves(builder: Any, vector: Any) -> Any:
        while vector.type.count > 1:
            low_lanes, high_lanes = np.split(np.arange(vector.type.count), 2)
            low = emit.shuffle(builder, low_lanes, vector)
            high = emit.shuffle(builder, high_lanes, vector)
            vector = builder.fadd(low, high)
        return vector

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = cgutils.unpack_tuple(builder, args[0])
        return cgutils.pack_array(builder, [add_halves(builder, vector) for vector in vectors])

    return Tile(tile.dtype, (*tile.shape[:-1], 1))(tile), codegen


@intrinsic
def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    """Start to fetch the element `offset` places after the array's first. It need not exist."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        pointer = builder.gep(data, [args[1]], source_etype=context.get_data_type(array.dtype))
        address = builder.bitcast(pointer, cgutils.voidptr_t)
        function_type = ir.FunctionType(ir.VoidType(), [address.type, INT32, INT32, INT32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        for_reading, into_l2, as_data = INT32(0), INT32(2), INT32(1)
        builder.call(function, [address, for_reading, into_l2, as_data])

    return types.void(array, types.int64), codegen


def _define_operator(function: Any, instruction: str) -> None:
    """Make the binary operator `function` work on two tiles, by an LLVM `instruction`."""

    @type_callable(function)
    def typer(typing_context: Any) -> Any:
        def result_type(a: Any, b: Any) -> Tile | None:
            if isinstance(a, Tile) and isinstance(b, Tile) and a.dtype == b.dtype:
                return Tile(a.dtype, np.broadcast_shapes(a.shape, b.shape))
            return None

        return result_type

    @lower_builtin(function, Tile, Tile)
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = signature.return_type.shape
        left = _broadcast_vectors(builder, signature.args[0], args[0], shape)
        right = _broadcast_vectors(builder, signature.args[1], args[1], shape)
        operate = getattr(builder, instruction)
        results = [operate(a, b, flags=_FUSED) for a, b in zip(left, right, strict=True)]
        return cgutils.pack_array(builder, results)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
