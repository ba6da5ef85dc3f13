"""A applied to each column of x, as one matrix, for models that tie the columns together.

That is the Kronecker product of A and I. Its sweep is one of A with several problems, so every
method shares its passes. Above 16 planes it takes several.
"""

import functools
import math

import numpy as np

from fastgamp.common import Entries
from fastgamp.kernels.compose import interleave
from fastgamp.kernels.task import Task
from fastgamp.matrices.base import Columns, Matrix, Meter, Squares
from fastgamp.matrices.shared_sweep import MAX_PLANES, planes_of
from fastgamp.matrices.sweep import (
    COLUMN_WORK,
    COPY_WORK,
    Stage,
    Sweep,
    SweepBuffers,
    in_turn,
    over_entries,
)


class Kronecker(Matrix):
    """``kron(A, eye(k))``, whose vectors are arrays of k columns, row by row.

    A task on its rows is always given whole rows of such an array. If the k columns do not fit in
    one sweep of A, `meter` counts the further passes.
    """

    def __init__(self, A: Matrix, k: int, meter: Meter) -> None:
        self._A, self._k, self._meter = A, k, meter
        self.shape, self.dtype = (A.shape[0] * k, A.shape[1] * k), A.dtype
        self.has_columns, self.threads, self.team = A.has_columns, A.threads, A.team
        self.is_sparse, self.is_light, self.eps = A.is_sparse, A.is_light, A.eps
        self.product_sweeps, self.variance_sweeps = A.product_sweeps, A.variance_sweeps

    @property
    def single(self) -> Matrix:
        return self._A

    @functools.cached_property
    def _survey(self) -> tuple[Squares, np.ndarray]:
        # Each column of x has its own offset in z, which one mean could not take out.
        squares = Squares(*(np.repeat(own, self._k) for own in self._A.squares))
        return squares, np.zeros(self.shape[1], self._A.means.dtype)

    def sweep(self, ports: SweepBuffers) -> Sweep:
        A, k, none = self._A, self._k, ports.x[:0]
        most = 1 << (MAX_PLANES // len(ports.layout.squared)).bit_length() - 1
        width = math.ceil(k / math.ceil(k / most)) if A.takes_several else 1  # of even batches
        # Idle planes pad the variances to a power of two, so that few kernels are compiled.
        padded = 1 << (width - 1).bit_length() if ports.layout.has_variance else width
        own = SweepBuffers.zeros(A.shape, ports.layout._replace(problems=padded), ports.threads)
        planes = np.array([planes_of(c, own.layout) for c in range(width)])
        firsts = range(0, k, width)

        def task(first: int, *arguments: object) -> Task:
            return Task(interleave, k, first, planes[: k - first], *arguments)

        def load(first: int, whole: np.ndarray, inner: np.ndarray) -> Stage:
            copy = task(first, none, none, None, whole, inner)
            return over_entries(copy, inner.shape[1], ports.threads, k * COPY_WORK)

        def unload(first: int, inner: np.ndarray, whole: np.ndarray, then: Task | None) -> Stage:
            last = then if first == firsts[-1] else None
            copy = task(first, inner, whole, last, none, none)
            each = COLUMN_WORK if last else COPY_WORK
            return over_entries(copy, inner.shape[1], ports.threads, k * each)

        if width == k and len(ports.x) and len(ports.s):
            on_rows = task(0, own.Ax, ports.Ax, ports.on_rows, ports.s, own.s)
            sweep = A.sweep(own._replace(on_rows=on_rows))
            columns = in_turn(sweep.columns, unload(0, own.AHs, ports.AHs, ports.on_columns))
            return Sweep(in_turn(load(0, ports.x, own.x), sweep.rows), columns)

        ways = bool(len(ports.x)) + bool(len(ports.s))
        further = ways * len(firsts) * A.product_sweeps - (1 if ways == 2 else A.product_sweeps)

        def count() -> None:
            self._meter.sweeps += further

        rows: list[Stage] = [count]
        later: list[Stage] = []
        if len(ports.x):
            forward = A.sweep(own.forward_only())
            for c in firsts:
                finish = unload(c, own.Ax, ports.Ax, ports.on_rows)
                rows += load(c, ports.x, own.x), *forward, finish
        if len(ports.s):
            backward = A.sweep(own.backward_only())
            for c in firsts:
                finish = unload(c, own.AHs, ports.AHs, ports.on_columns)
                later += load(c, ports.s, own.s), *backward, finish
        return Sweep(in_turn(*rows), in_turn(*later))

    def columns(self) -> Columns:
        (take, density), k, (height, width) = self._A.columns(), self._k, self.shape

        def repeated(indices: np.ndarray | slice) -> Entries:
            from scipy.sparse import csc_array

            columns, problems = np.divmod(np.arange(width)[indices], k)
            distinct, places = np.unique(columns, return_inverse=True)
            B = csc_array(take(distinct))[:, places]
            rows = B.indices.astype(np.int64) * k + np.repeat(problems, np.diff(B.indptr))
            return csc_array((B.data, rows, B.indptr), (height, len(columns)))

        return Columns(repeated, (density or 1.0) / k)
