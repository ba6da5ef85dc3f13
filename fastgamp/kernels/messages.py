"""Relaxed belief propagation with Gaussian noise, on a batch of columns at a time.

An entry a of A, in row i and column j, holds a message: the mean u and variance v that x_j has
without row i. A row holds ``miss = y - sum a u`` and ``doubt = noise + sum |a|^2 v``. Then::

    gather:  w = 1 / (doubt - |a|^2 v)      field = conj(a) w (miss + a u)    precision = |a|^2 w
    reply:   (u, v) <- prior(the column's other fields, its other precisions)

A chunk owns some rows, and all their entries. So chunks share only the columns' sums.
"""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.calls import call
from fastgamp.kernels.entrywise import read, write
from fastgamp.kernels.jit import inline, jit, summing
from fastgamp.kernels.special import squared_modulus
from fastgamp.kernels.task import Static, span

# A sliver of a term stays when it is taken out of a sum, to outweigh the rounding errors. A flat
# prior's only message is as wide as the column's sliver is thin, so the row's must be far thinner.
OUT_OF_COLUMN, OUT_OF_ROW = 1 - 1e-9, 1 - 1e-15

# Columns of the schedule, which has a row for each batch.
FIRST, LAST, PART, IS_LONG = range(4)


class Graph(NamedTuple):
    """A's entries by chunks, in each by columns, and the messages. A column has a *place*."""

    starts: np.ndarray  # for each chunk, of each place
    rows: np.ndarray
    values: np.ndarray
    columns: np.ndarray  # at each place
    messages: np.ndarray  # planes


class Batch(NamedTuple):
    """Room for one batch. Each chunk has an equal share of the first two."""

    inputs: np.ndarray  # planes for the denoisers
    owners: np.ndarray
    outputs: np.ndarray
    sums: np.ndarray  # planes for each chunk: the even stages', then the odd ones'
    places: np.ndarray  # of each column, in its own part of the prior


@jit
def sweep(
    chunk: int,
    start: int,
    stop: int,
    A: Graph,
    rows: np.ndarray,
    columns: np.ndarray,
    parts: Static,
    room: Batch,
    schedule: np.ndarray,
    priors: np.ndarray,
    theta: np.ndarray,
) -> None:
    """A stage replies to one batch and gathers the next. All chunks must have ended the last.

    `rows` has the planes of miss and doubt, and `columns` gets those of the prior's input. For each
    part of the prior, `priors` has its denoiser's address.
    """
    for stage in range(start, stop):
        if stage > 0:
            batch, sums = schedule[stage - 1], room.sums[(stage - 1) % 2]
            _reply(chunk, batch, A, columns, parts, room, sums, priors[batch[PART]])
            _send(chunk, batch, A, rows, parts, room, theta[0])
        if stage < len(schedule):
            _gather(chunk, schedule[stage], A, rows, parts, room, room.sums[stage % 2, chunk])


@inline
def _entry(A: Graph, k: int) -> complex:
    return 1.0 * A.values[k]  # in double precision, however it is stored


@inline
def _shift(chunk: int, batch: np.ndarray, A: Graph, room: Batch) -> int:
    """From the index of an entry to that of its input."""
    return chunk * room.outputs.shape[2] - A.starts[chunk, batch[FIRST]]


@summing
def _gather(
    chunk: int,
    batch: np.ndarray,
    A: Graph,
    rows: np.ndarray,
    parts: Static,
    room: Batch,
    sums: np.ndarray,
) -> None:
    starts, shift = A.starts[chunk], np.uint64(_shift(chunk, batch, A, room))
    for place in range(batch[FIRST], batch[LAST]):
        field, precision = read(sums, np.uint64(sums.shape[1] - 1), parts)  # which stays 0
        for k in span(starts[place], starts[place + 1]):
            a, (u, v) = _entry(A, k), read(A.messages, k, parts)
            miss, doubt = read(rows, np.uint64(A.rows[k]), parts)
            gain = a.conjugate() / abs(doubt - OUT_OF_ROW * squared_modulus(a) * v)
            own = gain * (miss + a * u), (gain * a).real
            write(room.inputs, k + shift, own)
            field, precision = field + own[0], precision + own[1]
        write(sums, np.uint64(place - batch[FIRST]), (field, precision))


@jit
def _reply(
    chunk: int,
    batch: np.ndarray,
    A: Graph,
    columns: np.ndarray,
    parts: Static,
    room: Batch,
    sums: np.ndarray,
    prior: int,
) -> None:
    """Turn the batch's inputs into new messages: in place if it is long, or else in the outputs."""
    starts, shift, inputs = A.starts[chunk], _shift(chunk, batch, A, room), room.inputs
    spare = (chunk + 1) * room.outputs.shape[2] - 1
    for place in range(batch[FIRST], batch[LAST]):
        field, precision = read(sums[0], np.uint64(place - batch[FIRST]), parts)
        for other in range(1, len(sums)):
            own = read(sums[other], np.uint64(place - batch[FIRST]), parts)
            field, precision = field + own[0], precision + own[1]
        j, entries = A.columns[place], span(starts[place] + shift, starts[place + 1] + shift)
        if chunk == len(sums) * (place - batch[FIRST]) // (batch[LAST] - batch[FIRST]):
            write(columns, np.uint64(j), (field, precision))
        if batch[IS_LONG]:
            # One row moves x so little that the denoiser is linear. For a Gaussian that is exact.
            write(inputs, np.uint64(spare), (field, precision))
            room.owners[spare] = room.places[j]
            call(prior, chunk, spare, spare + 1)
            x, x_var = read(room.outputs[chunk], np.uint64(0), parts)
            for k in entries:
                own = read(inputs, k, parts)
                v = x_var / max(1 - x_var * own[1], 0.5)
                write(inputs, k, (x - v * (own[0] - own[1] * x), v))
        else:
            for k in entries:
                own = read(inputs, k, parts)
                rest = field - OUT_OF_COLUMN * own[0], precision - OUT_OF_COLUMN * own[1]
                write(inputs, k, rest)
                room.owners[k] = room.places[j]
    if not batch[IS_LONG]:
        call(prior, chunk, starts[batch[FIRST]] + shift, starts[batch[LAST]] + shift)


@jit
def _send(
    chunk: int,
    batch: np.ndarray,
    A: Graph,
    rows: np.ndarray,
    parts: Static,
    room: Batch,
    theta: float,
) -> None:
    """Damp the new messages into the old, and move the rows with them."""
    first, last = A.starts[chunk, batch[FIRST]], A.starts[chunk, batch[LAST]]
    new = room.inputs if batch[IS_LONG] else room.outputs[chunk]
    shift = np.uint64(_shift(chunk, batch, A, room) if batch[IS_LONG] else -first)
    for k in span(first, last):
        i, a, (u, v) = np.uint64(A.rows[k]), _entry(A, k), read(A.messages, k, parts)
        (miss, doubt), (new_u, new_v) = read(rows, i, parts), read(new, k + shift, parts)
        new_u, new_v = (1 - theta) * u + theta * new_u, (1 - theta) * v + theta * new_v
        write(A.messages, k, (new_u, new_v))
        write(rows, i, (miss - a * (new_u - u), doubt + squared_modulus(a) * (new_v - v)))


@jit
def spread(chunk: int, start: int, stop: int, A: Graph, columns: np.ndarray, parts: Static) -> None:
    """Give each of the chunk's entries its column's planes as its message."""
    for place, j in enumerate(A.columns):
        message = read(columns, np.uint64(j), parts)
        for k in span(A.starts[chunk, place], A.starts[chunk, place + 1]):
            write(A.messages, k, message)


@jit
def multiply(chunk: int, start: int, stop: int, A: Graph, x: np.ndarray, z: np.ndarray) -> None:
    """Add the chunk's rows of ``A x`` to `z`."""
    for place, j in enumerate(A.columns):
        for k in span(A.starts[chunk, place], A.starts[chunk, place + 1]):
            z[np.uint64(A.rows[k])] += A.values[k] * x[j]


@jit
def add_up(chunk: int, start: int, stop: int, A: Graph, rows: np.ndarray, parts: Static) -> None:
    """Add ``sum a u`` and ``sum |a|^2 v`` to the chunk's `rows`."""
    for k in span(A.starts[chunk, 0], A.starts[chunk, -1]):
        i, a = np.uint64(A.rows[k]), _entry(A, k)
        (u, v), (p, p_var) = read(A.messages, k, parts), read(rows, i, parts)
        write(rows, i, (p + a * u, p_var + squared_modulus(a) * v))


@jit
def arrange(
    chunk: int,
    start: int,
    stop: int,
    csc: tuple[np.ndarray, np.ndarray, np.ndarray],
    A: Graph,
    is_counting: bool,
) -> None:
    """Copy rows `start` to `stop` of a sorted CSC matrix into `A`, or count them in its starts."""
    indptr, rows, values = csc
    for place, j in enumerate(A.columns):
        own = rows[indptr[j] : indptr[j + 1]]
        first, last = _rank(own, start), _rank(own, stop)
        if is_counting:
            A.starts[chunk, place + 1] = last - first
            continue
        shift = np.uint64(A.starts[chunk, place] - indptr[j] - first)
        for k in span(indptr[j] + first, indptr[j] + last):
            A.rows[k + shift], A.values[k + shift] = rows[k], values[k]


@inline
def _rank(rising: np.ndarray, value: int) -> int:
    low, high = 0, len(rising)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rising[middle] < value else (low, middle)
    return low
