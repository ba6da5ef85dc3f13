"""Intrinsics that read one run of a tiled sparse matrix; see `fastgamp.kernels.tiling`.

The length of a run and the type of the values are known at compile time, so each form of matrix
compiles only the code that it needs.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastgamp.kernels import emit
from fastgamp.kernels.emit import INT64
from fastgamp.kernels.simd import Tile
from fastgamp.kernels.task import Static


class Lanes(NamedTuple):
    """The length of a run, and how the channels of one row or column fill a vector's lanes."""

    run: Static  # the entries in a run
    size: Static  # the lanes in a vector, which are a power of two
    squared: Static  # whether each lane goes through S

    @classmethod
    @functools.cache
    def of(cls, squared: tuple[bool, ...], run: int) -> "Lanes":
        """Return the lanes for channels that go through S where `squared` says so."""
        size = 1 << (len(squared) - 1).bit_length()
        padding = squared[-1:] * (size - len(squared))
        return cls(run=Static(run), size=Static(size), squared=Static(squared + padding))


@intrinsic
def run_indices(typing_context: Any, keys: Any, columns: Any, bits: Any, k: Any, run: Any) -> Any:
    """Return two tuples: the row of run `k` in its panel, and its entries' places in the tile."""
    length = run.value
    result_type = types.Tuple([types.UniTuple(types.int64, 1), types.UniTuple(types.int64, length)])

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        key_array, column_array, column_bits, index, _ = args

        def load_index(array_type: Any, array: Any, position: Any) -> Any:
            value = emit.load_element(context, builder, array_type, array, position)
            return builder.zext(value, INT64)

        key = load_index(keys, key_array, index)
        if length == 1:
            mask = builder.sub(builder.shl(INT64(1), column_bits), INT64(1))
            row = builder.lshr(key, column_bits)
            places = [builder.and_(key, mask)]
        else:
            row = key
            first = builder.mul(index, INT64(length))
            places = [
                load_index(columns, column_array, builder.add(first, INT64(i)))
                for i in range(length)
            ]
        members = [cgutils.pack_array(builder, [row]), cgutils.pack_array(builder, places)]
        return context.make_tuple(builder, result_type, members)

    return result_type(keys, columns, types.int64, types.uint64, run), codegen


@intrinsic
def run_values(typing_context: Any, values: Any, k: Any, lanes: Any) -> Any:
    """Return a tile with the row ``np.where(lanes.squared, a * a, a)`` for each entry a of run `k`.

    An array of booleans stands for values that are all 1, and is not read.
    """
    length, size, squared = (static.value for static in lanes)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if values.dtype == types.boolean:
            ones = ir.VectorType(ir.DoubleType(), size)([1.0] * size)
            return cgutils.pack_array(builder, [ones] * length)
        array, index, _ = args
        first = builder.mul(index, INT64(length))
        (pointer,) = emit.vector_pointers(context, builder, values, array, [first], (length,))
        stored = emit.load_vector(context, builder, pointer, values.dtype, length, align=1)
        entries = emit.to_floats(builder, stored, values.dtype, ir.DoubleType())
        squares = builder.fmul(entries, entries)
        offsets = np.where(squared, length, 0)  # The squares come after the entries.
        rows = [emit.shuffle(builder, i + offsets, entries, squares) for i in range(length)]
        return cgutils.pack_array(builder, rows)

    return Tile(types.float64, (length, size))(values, types.uint64, lanes), codegen
