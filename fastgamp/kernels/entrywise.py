"""Runs a scalar function over vectors that are stored as real planes.

A complex vector takes two planes, (Re, Im), so everything outside the scalar function is real.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastgamp.kernels.jit import jit
from fastgamp.kernels.simd import element, pointer
from fastgamp.kernels.task import Static, constant, span


@jit
def denoise(
    chunk: int,
    start: int,
    stop: int,
    function: Callable[..., Any],
    parameters: tuple[Any, ...],
    inputs: np.ndarray,
    parts: Static,
    all_outputs: np.ndarray,
    has_spread: Static,
    owners: Any,
) -> None:
    """Write ``function(field, spread, *parameters)`` for a range to the start of the outputs.

    `inputs` holds the field in `parts` planes, then the spread. `all_outputs` has one entry a
    chunk, with a plane for each real number that `function` returns. A spread that is known to be
    0 lets the compiler drop a denoiser's inner iteration, and vectorise the rest. If `owners` is
    an array, it says which entry of the parameters each input belongs to.
    """
    outputs = all_outputs[chunk]
    for j in span(start, stop):
        field, spread = read(inputs, j, parts)
        spread = spread if constant(has_spread) else 0.0
        own = entries(parameters, _owner(owners, j))
        write(outputs, j - np.uint64(start), function(field, spread, *own))


@intrinsic
def _owner(typing_context: Any, owners: Any, index: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_mapped = isinstance(owners, types.Array)
        return element(context, builder, owners, *args) if is_mapped else args[1]

    return types.uint64(owners, types.uint64), codegen


@intrinsic
def entries(typing_context: Any, values: Any, index: Any) -> Any:
    """Entry `index` of each array in a tuple. Any other member stands for every entry."""
    result = types.Tuple([k.dtype if isinstance(k, types.Array) else k for k in values])

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        members = cgutils.unpack_tuple(builder, args[0])
        for k, kind in enumerate(values):
            if isinstance(kind, types.Array):
                members[k] = element(context, builder, kind, members[k], args[1])
        return context.make_tuple(builder, result, members)

    return result(values, types.uint64), codegen


@intrinsic
def read(typing_context: Any, planes: Any, index: Any, parts: Any) -> Any:
    """A real or complex number and a real one, from a column of `planes`."""
    result = types.Tuple([types.complex128 if parts.value == 2 else types.float64, types.float64])

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        *field, spread = (
            element(context, builder, planes, args[0], args[1].type(plane), args[1])
            for plane in range(parts.value + 1)
        )
        number = cgutils.make_anonymous_struct(builder, field) if parts.value == 2 else field[0]
        return context.make_tuple(builder, result, [number, spread])

    return result(planes, types.uint64, parts), codegen


@intrinsic
def write(typing_context: Any, planes: Any, index: Any, numbers: Any) -> Any:
    """Store a tuple of real and complex numbers down a column of `planes`."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        reals: list[Any] = []
        for kind, number in zip(numbers, cgutils.unpack_tuple(builder, args[2]), strict=True):
            is_complex = isinstance(kind, types.Complex)
            reals += cgutils.unpack_tuple(builder, number, 2) if is_complex else [number]
        for plane, real in enumerate(reals):
            at = args[1].type(plane), args[1]
            builder.store(real, pointer(context, builder, planes, args[0], *at))

    return types.void(planes, types.uint64, numbers), codegen
