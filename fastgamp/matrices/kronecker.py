"""A applied to each column of x, as one matrix, for models that tie the columns together.

That is the Kronecker product of A and I. Its sweep is one of A with several problems, so every
method shares its passes. Above 16 planes it takes several.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastgamp.common import Entries, Index, Reals
from fastgamp.kernels.compose import interleave
from fastgamp.kernels.task import Task
from fastgamp.matrices.base import Blocks, Matrix, Squares, checked_weights
from fastgamp.matrices.costs import PASS_WORK, Costs
from fastgamp.matrices.entries import ALL, is_all, positions
from fastgamp.matrices.products import Meter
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

    def submatrix(self, rows: Index, columns: Index) -> Entries:
        from scipy.sparse import csc_array

        k = self._k
        inner, problems = np.divmod(positions(columns, self.shape[1]), k)
        distinct, places = np.unique(inner, return_inverse=True)
        B = csc_array(self._A.submatrix(ALL, distinct))[:, places]
        indices = B.indices.astype(np.int64) * k + np.repeat(problems, np.diff(B.indptr))
        entries: Any = csc_array((B.data, indices, B.indptr), (self.shape[0], len(inner)))
        return entries if is_all(rows) else entries[rows]

    def gram(self, weights: Reals, threads: int | None = None) -> np.ndarray:
        weights = checked_weights(weights, self.shape[0])
        return self._interleaved(self._A.gram, weights, self.shape[1], threads)

    def row_gram(self, weights: Reals, threads: int | None = None) -> np.ndarray:
        weights = checked_weights(weights, self.shape[1])
        return self._interleaved(self._A.row_gram, weights, self.shape[0], threads)

    def _interleaved(
        self,
        gram_of: Callable[..., np.ndarray],
        weights: np.ndarray,
        size: int,
        threads: int | None,
    ) -> np.ndarray:
        """Return the matrix that has one of A's Gram matrices for each column of x."""
        k = self._k
        gram = np.zeros((size, size), self.layout.dtype)
        for column in range(k):
            gram[column::k, column::k] = gram_of(weights[column::k], threads)
        return gram

    def row_blocks(self) -> Blocks:
        return self._expanded(self._A.row_blocks(), "csr")

    def column_blocks(self) -> Blocks:
        return self._expanded(self._A.column_blocks(), "csc")

    def _expanded(self, blocks: Blocks, form: Any) -> Blocks:  # noqa: ANN401
        from scipy.sparse import coo_array, eye_array, kron

        k = self._k
        for part, block in blocks:
            yield slice(part.start * k, part.stop * k), kron(coo_array(block), eye_array(k), form)

    def explicit(self) -> Matrix:
        A = self._A.explicit()
        return self if A is self._A else Kronecker(A, self._k, self._meter)

    @functools.cached_property
    def costs(self) -> Costs:
        m, n = self.shape
        k = self._k
        single = self._A.costs
        return Costs(
            entries=k * single.entries,
            density=(single.density or 1.0) / k,
            product=k * (single.product - PASS_WORK) + PASS_WORK,
            gram=k * single.gram + n * n,
            row_gram=k * single.row_gram + m * m,
            full_product=k * single.entries,
            explicit_work=single.explicit_work,
            explicit_bytes=single.explicit_bytes,
        )
