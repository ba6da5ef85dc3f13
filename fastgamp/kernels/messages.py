"""Relaxed belief propagation with Gaussian noise, on a batch of columns at a time.

An entry a of A, in row i and column j, holds a message: the mean u and the variance v that x_j has
without row i. A row holds its residual, and the variance of that::

    residual = y - sum a u                  residual_var = noise_var + sum |a|^2 v

A batch is updated in three steps::

    gather:  w = 1 / (residual_var - |a|^2 v)
             h = conj(a) w (residual + a u)      precision = |a|^2 w
    reply:   (u, v) <- prior(the sum of the column's other h, and of its other precisions)
    send:    damp the new (u, v) into the old, and update the row

A chunk owns some rows, and all their entries. So chunks share only the columns' sums.
"""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.bands import count_below
from fastgamp.kernels.calls import call
from fastgamp.kernels.entrywise import read, write
from fastgamp.kernels.jit import inline, jit, summing
from fastgamp.kernels.special import squared_modulus
from fastgamp.kernels.task import Static, span

# The share of a term that is taken out of its column's sum. What stays outweighs the rounding
# errors, so that the remaining precision is positive.
OUT_OF_COLUMN = 1 - 1e-9
# The same for a row's sum. Far less must stay here, because the variance of a flat prior's only
# message is the inverse of what stayed in the column.
OUT_OF_ROW = 1 - 1e-15

# The schedule has a row for each batch, with these columns: its first position and the one after
# its last, the part of the prior that it belongs to, and whether its columns are long.
START, STOP, PART, IS_LONG = range(4)


class Graph(NamedTuple):
    """A's entries and their messages, sorted by chunk and then by the *position* of the column."""

    starts: np.ndarray  # for each chunk and position, the index of the first entry
    rows: np.ndarray  # each entry's row
    values: np.ndarray  # each entry's value
    columns: np.ndarray  # the column of A at each position
    messages: np.ndarray  # the planes of each entry's u and v


class BatchBuffers(NamedTuple):
    """The working memory for one batch. Each chunk has an equal share of `inputs` and `owners`."""

    inputs: np.ndarray  # the planes of each entry's h and precision
    owners: np.ndarray  # for each input, which entry of the prior's parameters applies
    outputs: np.ndarray  # for each chunk, the planes that the denoiser returns
    sums: np.ndarray  # for even and for odd stages, each chunk's sums of inputs over a column
    index_in_part: np.ndarray  # for each column of A, its index in its part of the prior


@jit
def sweep(
    chunk: int,
    start: int,
    stop: int,
    graph: Graph,
    rows: np.ndarray,
    columns: np.ndarray,
    parts: Static,
    buffers: BatchBuffers,
    schedule: np.ndarray,
    denoisers: np.ndarray,
    theta: np.ndarray,
) -> None:
    """Run the stages from `start` to `stop`. Each finishes one batch, and gathers the next.

    No chunk may begin a stage before all have ended the last. `rows` has the planes of the
    residuals and their variances, and `columns` gets those of the prior's h and precision.
    `denoisers` has the address of a task for each part of the prior.
    """
    for stage in range(start, stop):
        if stage > 0:
            batch = schedule[stage - 1]
            sums = buffers.sums[(stage - 1) % 2]
            _reply(chunk, batch, graph, columns, parts, buffers, sums, denoisers[batch[PART]])
            _send(chunk, batch, graph, rows, parts, buffers, theta[0])
        if stage < len(schedule):
            chunk_sums = buffers.sums[stage % 2, chunk]
            _gather(chunk, schedule[stage], graph, rows, parts, buffers, chunk_sums)


@inline
def _value(graph: Graph, k: int) -> complex:
    """Return entry `k` in double precision, however it is stored."""
    return 1.0 * graph.values[k]


@inline
def _input_shift(chunk: int, batch: np.ndarray, graph: Graph, buffers: BatchBuffers) -> int:
    """Return what to add to the index of an entry to get that of its input in the buffers."""
    return chunk * buffers.outputs.shape[2] - graph.starts[chunk, batch[START]]


@summing
def _gather(
    chunk: int,
    batch: np.ndarray,
    graph: Graph,
    rows: np.ndarray,
    parts: Static,
    buffers: BatchBuffers,
    sums: np.ndarray,
) -> None:
    """Store each entry's h and precision, and this chunk's `sums` of them over each column."""
    starts = graph.starts[chunk]
    shift = np.uint64(_input_shift(chunk, batch, graph, buffers))
    for position in range(batch[START], batch[STOP]):
        # The last sum is never written, so this reads zeros of the right type, real or complex.
        h_sum, precision_sum = read(sums, np.uint64(sums.shape[1] - 1), parts)
        for k in span(starts[position], starts[position + 1]):
            a = _value(graph, k)
            u, v = read(graph.messages, k, parts)
            residual, residual_var = read(rows, np.uint64(graph.rows[k]), parts)
            gain = a.conjugate() / abs(residual_var - OUT_OF_ROW * squared_modulus(a) * v)
            h = gain * (residual + a * u)
            precision = (gain * a).real
            write(buffers.inputs, k + shift, (h, precision))
            h_sum = h_sum + h
            precision_sum = precision_sum + precision
        write(sums, np.uint64(position - batch[START]), (h_sum, precision_sum))


@jit
def _reply(
    chunk: int,
    batch: np.ndarray,
    graph: Graph,
    columns: np.ndarray,
    parts: Static,
    buffers: BatchBuffers,
    sums: np.ndarray,
    denoiser: int,
) -> None:
    """Turn the inputs into new messages: in place for long columns, and else in the outputs."""
    starts = graph.starts[chunk]
    shift = _input_shift(chunk, batch, graph, buffers)
    inputs = buffers.inputs
    spare = (chunk + 1) * buffers.outputs.shape[2] - 1  # an input that no entry has
    for position in range(batch[START], batch[STOP]):
        in_batch = position - batch[START]
        # Each chunk stores its share of the columns' sums, and needs those of its own entries.
        is_storer = chunk == len(sums) * in_batch // (batch[STOP] - batch[START])
        if not is_storer and starts[position] == starts[position + 1]:
            continue
        h_sum, precision_sum = read(sums[0], np.uint64(in_batch), parts)
        for other in range(1, len(sums)):
            h, precision = read(sums[other], np.uint64(in_batch), parts)
            h_sum = h_sum + h
            precision_sum = precision_sum + precision
        j = graph.columns[position]
        entries = span(starts[position] + shift, starts[position + 1] + shift)
        if is_storer:
            write(columns, np.uint64(j), (h_sum, precision_sum))
        if batch[IS_LONG]:
            # One row moves x so little that the denoiser is linear. For a Gaussian that is exact.
            write(inputs, np.uint64(spare), (h_sum, precision_sum))
            buffers.owners[spare] = buffers.index_in_part[j]
            call(denoiser, chunk, spare, spare + 1)
            x, x_var = read(buffers.outputs[chunk], np.uint64(0), parts)
            for k in entries:
                h, precision = read(inputs, k, parts)
                v = x_var / max(1 - x_var * precision, 0.5)
                u = x - v * (h - precision * x)
                write(inputs, k, (u, v))
        else:
            for k in entries:
                h, precision = read(inputs, k, parts)
                other_h = h_sum - OUT_OF_COLUMN * h
                other_precision = precision_sum - OUT_OF_COLUMN * precision
                write(inputs, k, (other_h, other_precision))
                buffers.owners[k] = buffers.index_in_part[j]
    if not batch[IS_LONG]:
        call(denoiser, chunk, starts[batch[START]] + shift, starts[batch[STOP]] + shift)


@jit
def _send(
    chunk: int,
    batch: np.ndarray,
    graph: Graph,
    rows: np.ndarray,
    parts: Static,
    buffers: BatchBuffers,
    theta: float,
) -> None:
    """Damp the new messages into the old, and update the rows' residuals to match."""
    start = graph.starts[chunk, batch[START]]
    stop = graph.starts[chunk, batch[STOP]]
    replies = buffers.inputs if batch[IS_LONG] else buffers.outputs[chunk]
    shift = np.uint64(_input_shift(chunk, batch, graph, buffers) if batch[IS_LONG] else -start)
    for k in span(start, stop):
        i = np.uint64(graph.rows[k])
        a = _value(graph, k)
        u, v = read(graph.messages, k, parts)
        residual, residual_var = read(rows, i, parts)
        reply_u, reply_v = read(replies, k + shift, parts)
        new_u = (1 - theta) * u + theta * reply_u
        new_v = (1 - theta) * v + theta * reply_v
        write(graph.messages, k, (new_u, new_v))
        new_residual = residual - a * (new_u - u)
        new_residual_var = residual_var + squared_modulus(a) * (new_v - v)
        write(rows, i, (new_residual, new_residual_var))


@jit
def initialise(
    chunk: int, start: int, stop: int, graph: Graph, columns: np.ndarray, parts: Static
) -> None:
    """Set each of the chunk's messages to the mean and the variance that its column has."""
    for position, j in enumerate(graph.columns):
        message = read(columns, np.uint64(j), parts)
        for k in span(graph.starts[chunk, position], graph.starts[chunk, position + 1]):
            write(graph.messages, k, message)


@jit
def multiply(chunk: int, start: int, stop: int, graph: Graph, x: np.ndarray, z: np.ndarray) -> None:
    """Add the chunk's rows of ``A x`` to `z`."""
    for position, j in enumerate(graph.columns):
        for k in span(graph.starts[chunk, position], graph.starts[chunk, position + 1]):
            z[np.uint64(graph.rows[k])] += graph.values[k] * x[j]


@jit
def predict(
    chunk: int, start: int, stop: int, graph: Graph, rows: np.ndarray, parts: Static
) -> None:
    """Add ``p = sum a u`` and ``p_var = sum |a|^2 v`` to the planes of the chunk's `rows`."""
    for k in span(graph.starts[chunk, 0], graph.starts[chunk, -1]):
        i = np.uint64(graph.rows[k])
        a = _value(graph, k)
        u, v = read(graph.messages, k, parts)
        p, p_var = read(rows, i, parts)
        write(rows, i, (p + a * u, p_var + squared_modulus(a) * v))


@jit
def predict_from_sums(
    chunk: int,
    start: int,
    stop: int,
    sites: np.ndarray,
    rows: np.ndarray,
    parts: Static,
    predictions: np.ndarray,
) -> None:
    """Fill the planes of p and p_var, by taking the `sites` out of the rows' running sums."""
    for i in span(start, stop):
        y, noise_var = read(sites, i, parts)
        residual, residual_var = read(rows, i, parts)
        p_var = residual_var - noise_var
        write(predictions, i, (y - residual, 0.0 if p_var < 0 else p_var))


@jit
def arrange(
    chunk: int,
    start: int,
    stop: int,
    csc: tuple[np.ndarray, np.ndarray, np.ndarray],
    graph: Graph,
    only_count: bool,
) -> None:
    """Copy the rows from `start` to `stop` of a sorted CSC matrix into `graph`.

    With `only_count`, store in ``graph.starts`` how many entries each column has in those rows.
    """
    indptr, rows, values = csc
    for position, j in enumerate(graph.columns):
        column = rows[indptr[j] : indptr[j + 1]]
        first = count_below(column, start)
        last = count_below(column, stop)
        if only_count:
            graph.starts[chunk, position + 1] = last - first
            continue
        shift = np.uint64(graph.starts[chunk, position] - indptr[j] - first)
        for k in span(indptr[j] + first, indptr[j] + last):
            graph.rows[k + shift] = rows[k]
            graph.values[k + shift] = values[k]
