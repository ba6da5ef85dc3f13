"""Reads the runs of a sparse matrix; see `fastgamp.kernels.tiling`. Each form compiles alone."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastgamp.kernels.simd import Tile, as_floats, element, pick, pointers, vector_at
from fastgamp.kernels.task import Static

_WORD = ir.IntType(64)


class Lanes(NamedTuple):
    """The length of a run, and how the channels of one row or column fill a vector."""

    run: Static
    size: Static
    squared: Static

    @classmethod
    def of(cls, squared: tuple[bool, ...], run: int) -> "Lanes":
        """Lanes for channels that go through S where `squared` says, padded to a power of two."""
        size = 1 << (len(squared) - 1).bit_length()
        return cls(*map(Static, (run, size, squared + squared[-1:] * (size - len(squared)))))


@intrinsic
def indices(typing_context: Any, keys: Any, columns: Any, bits: Any, k: Any, run: Any) -> Any:
    """The row of run `k` in its panel, as a tuple of one, and its entries' places in the tile."""
    result = types.Tuple([types.UniTuple(types.int64, count) for count in (1, run.value)])

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def read(which: int, index: Any) -> Any:
            found = element(context, builder, signature.args[which], args[which], index)
            return builder.zext(found, _WORD)

        row, first = read(0, args[3]), builder.mul(args[3], _WORD(run.value))
        if run.value == 1:
            mask = builder.sub(builder.shl(_WORD(1), args[2]), _WORD(1))
            row, places = builder.lshr(row, args[2]), [builder.and_(row, mask)]
        else:
            places = [read(1, builder.add(first, _WORD(i))) for i in range(run.value)]
        members = [cgutils.pack_array(builder, values) for values in ([row], places)]
        return context.make_tuple(builder, result, members)

    return result(keys, columns, types.int64, types.uint64, run), codegen


@intrinsic
def powers(typing_context: Any, values: Any, k: Any, lanes: Any) -> Any:
    """A row for each entry a of run `k`: ``np.where(lanes.squared, a * a, a)``."""
    run, size, squared = (static.value for static in lanes)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if values.dtype == types.boolean:
            ones = ir.VectorType(ir.DoubleType(), size)([1.0] * size)
            return cgutils.pack_array(builder, [ones] * run)
        first = builder.mul(args[1], _WORD(run))
        (place,) = pointers(context, builder, values, args[0], [first], (run,))
        stored = vector_at(context, builder, place, Tile(values.dtype, (run,)), 1)
        a = as_floats(builder, stored, values.dtype, ir.DoubleType())
        square = builder.fmul(a, a)
        rows = [pick(builder, i + run * np.array(squared), a, square) for i in range(run)]
        return cgutils.pack_array(builder, rows)

    return Tile(types.float64, (run, size))(values, types.uint64, lanes), codegen
