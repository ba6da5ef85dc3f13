"""The loop that runs a scalar denoiser over vectors, which are stored as real planes.

A complex vector takes two planes, (Re, Im), so everything outside the scalar function is real.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastgamp.kernels.calls import call
from fastgamp.kernels.emit import element_pointer, load_element
from fastgamp.kernels.jit import jit
from fastgamp.kernels.task import Static, constant, span


@jit
def denoise(
    chunk: int,
    start: int,
    stop: int,
    denoiser: Callable[..., Any],
    parameters: tuple[Any, ...],
    inputs: np.ndarray,
    parts: Static,
    outputs_by_chunk: np.ndarray,
    has_cavity: Static,
    parameter_indices: np.ndarray | None,
) -> None:
    """Evaluate ``denoiser(denoiser_input, cavity, *parameters)`` on entries `start` to `stop`.

    `inputs` holds the denoiser's input in `parts` planes, and then the cavity, which is a variance
    for a likelihood and a precision for a prior. The results go to the start of
    ``outputs_by_chunk[chunk]``, which has a plane for each real number that `denoiser` returns.

    If `has_cavity` is false the cavity is 0, which lets the compiler drop a denoiser's inner
    iteration and vectorise the rest. If `parameter_indices` is an array, input j takes entry
    ``parameter_indices[j]`` of the parameters in place of entry j.
    """
    outputs = outputs_by_chunk[chunk]
    for j in span(start, stop):
        denoiser_input, stored_cavity = read(inputs, j, parts)
        cavity = stored_cavity if constant(has_cavity) else 0.0
        arguments = entries(parameters, _mapped_index(parameter_indices, j))
        write(outputs, j - np.uint64(start), denoiser(denoiser_input, cavity, *arguments))


@jit
def in_blocks(
    chunk: int, start: int, stop: int, denoiser: int, blocks: np.ndarray, outputs: np.ndarray
) -> None:
    """Fill a range of `outputs` by a `denoiser` that writes to ``blocks[chunk]``."""
    for first in range(start, stop, blocks.shape[2]):
        last = min(first + blocks.shape[2], stop)
        call(denoiser, chunk, first, last)
        for plane in span(0, len(outputs)):
            for j in span(first, last):
                outputs[plane, j] = blocks[chunk, plane, j - np.uint64(first)]


@intrinsic(prefer_literal=True)
def unrolled(typing_context: Any, count: Any, step: Any, state: Any, constants: Any) -> Any:
    """Repeat ``state = step(state, constants)`` a constant `count` of times, and return the state.

    LLVM vectorises only innermost loops, and unrolls only short ones. So a denoiser with a long
    loop of its own would keep `denoise` from being vectorised. This emits no loop.
    """
    step_signature = typing_context.resolve_function_type(step, (state, constants), {})

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emit_step = context.get_function(step, step_signature)
        value = args[2]
        for _ in range(count.literal_value):
            value = emit_step(builder, (value, args[3]))
        return value

    return state(count, step, state, constants), codegen


@intrinsic
def _mapped_index(typing_context: Any, indices: Any, index: Any) -> Any:
    """Return ``indices[index]`` if `indices` is an array, and otherwise `index`."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if isinstance(indices, types.Array):
            return load_element(context, builder, indices, *args)
        return args[1]

    return types.uint64(indices, types.uint64), codegen


@intrinsic
def entries(typing_context: Any, values: Any, index: Any) -> Any:
    """Return the tuple `values` with each array replaced by its entry at `index`."""
    result_type = types.Tuple(
        [member.dtype if isinstance(member, types.Array) else member for member in values]
    )

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        members = cgutils.unpack_tuple(builder, args[0])
        for k, member_type in enumerate(values):
            if isinstance(member_type, types.Array):
                members[k] = load_element(context, builder, member_type, members[k], args[1])
        return context.make_tuple(builder, result_type, members)

    return result_type(values, types.uint64), codegen


@intrinsic
def read(typing_context: Any, planes: Any, index: Any, parts: Any) -> Any:
    """Return the two numbers in column `index` of `planes`.

    The first takes `parts` planes, and is complex if they are two. The second is real.
    """
    is_complex = parts.value == 2
    result_type = types.Tuple([types.complex128 if is_complex else types.float64, types.float64])

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, column = args[:2]
        *reals, second = (
            load_element(context, builder, planes, array, column.type(plane), column)
            for plane in range(parts.value + 1)
        )
        first = cgutils.make_anonymous_struct(builder, reals) if is_complex else reals[0]
        return context.make_tuple(builder, result_type, [first, second])

    return result_type(planes, types.uint64, parts), codegen


@intrinsic
def write(typing_context: Any, planes: Any, index: Any, numbers: Any) -> Any:
    """Store a tuple of real and complex numbers down column `index` of `planes`."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array, column, values = args
        reals: list[Any] = []
        for number_type, number in zip(numbers, cgutils.unpack_tuple(builder, values), strict=True):
            if isinstance(number_type, types.Complex):
                reals.extend(cgutils.unpack_tuple(builder, number, 2))
            else:
                reals.append(number)
        for plane, real in enumerate(reals):
            pointer = element_pointer(context, builder, planes, array, column.type(plane), column)
            builder.store(real, pointer)

    return types.void(planes, types.uint64, numbers), codegen
