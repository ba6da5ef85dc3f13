"""Helpers that emit LLVM instructions, for the intrinsics of this package.

Throughout, `context` is Numba's target context and `builder` is llvmlite's instruction builder. A
name that ends in ``_type`` is a Numba type, and an `array`, `vector` or `index` is an LLVM value.
Every load names its type, because llvmlite is to drop the typed pointers that would imply it.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

INT32 = ir.IntType(32)
INT64 = ir.IntType(64)


def load_word(builder: Any, address: Any, index: int) -> Any:
    """Emit the read of the 64-bit word `index` words after an integer `address`."""
    pointer = builder.inttoptr(builder.add(address, INT64(8 * index)), ir.PointerType(INT64))
    return builder.load(pointer, typ=INT64)


def element_pointer(context: Any, builder: Any, array_type: Any, array: Any, *index: Any) -> Any:
    """Emit ``&array[index]``, with a check of the bounds if Numba is set to check them."""
    fields = context.make_array(array_type)(context, builder, array)
    checks_bounds = bool(numba.config.BOUNDSCHECK)
    return cgutils.get_item_pointer(
        context, builder, array_type, fields, index, boundscheck=checks_bounds
    )


def load_element(context: Any, builder: Any, array_type: Any, array: Any, *index: Any) -> Any:
    """Emit ``array[index]``."""
    pointer = element_pointer(context, builder, array_type, array, *index)
    return builder.load(pointer, typ=context.get_data_type(array_type.dtype))


def vector_pointers(
    context: Any,
    builder: Any,
    array_type: Any,
    array: Any,
    corner: Sequence[Any],
    shape: tuple[int, ...],
) -> list[Any]:
    """Emit pointers to the vectors that make up the part of `array` with this `corner` and `shape`.

    Each vector lies along the last axis, and they come in C order.
    """
    vector = ir.VectorType(context.get_data_type(array_type.dtype), shape[-1])

    def pointer_at(*offset: int) -> Any:
        index = (builder.add(i, INT64(step)) for i, step in zip(corner, offset, strict=True))
        return element_pointer(context, builder, array_type, array, *index)

    if numba.config.BOUNDSCHECK:  # Check the far corner too, at which no vector starts.
        pointer_at(*(length - 1 for length in shape))
    return [
        builder.bitcast(pointer_at(*offset, 0), ir.PointerType(vector))
        for offset in np.ndindex(shape[:-1])
    ]


def load_vector(
    context: Any, builder: Any, pointer: Any, element_type: Any, length: int, align: int
) -> Any:
    """Emit the read of a vector of `length` elements, which is aligned to `align` bytes."""
    vector = ir.VectorType(context.get_value_type(element_type), length)
    return builder.load(pointer, align=align, typ=vector)


def shuffle(builder: Any, lanes: np.ndarray, first: Any, second: Any = None) -> Any:
    """Emit ``np.concatenate([first, second])[lanes]``, for one vector or two."""
    mask = ir.Constant(ir.VectorType(INT32, len(lanes)), lanes.tolist())
    return builder.shuffle_vector(first, second or first, mask)


def to_floats(builder: Any, vector: Any, element_type: Any, llvm_float: Any) -> Any:
    """Emit the conversion of a vector of integers or floats to a floating type at least as wide."""
    target = ir.VectorType(llvm_float, vector.type.count)
    if isinstance(element_type, types.Float):
        return builder.fpext(vector, target)
    if getattr(element_type, "signed", False):
        return builder.sitofp(vector, target)
    return builder.uitofp(vector, target)
