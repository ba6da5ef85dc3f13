"""A applied to each column of x, as one matrix, for models that tie the columns together.

That is the Kronecker product of A and I. Its sweep is one of A with several problems, so every
method shares its passes. If the columns have too many planes for one sweep, it takes several.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastgamp.common import Entries, Index, Pair, Reals
from fastgamp.kernels.task import Task
from fastgamp.matrices.base import Blocks, Matrix, Squares, Survey, checked_weights
from fastgamp.matrices.costs import PASS_WORK, Costs
from fastgamp.matrices.entries import ALL, is_all, positions
from fastgamp.matrices.packing import Packing, most_problems
from fastgamp.matrices.products import Meter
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
        self.shape = (A.shape[0] * k, A.shape[1] * k)
        self.dtype = A.dtype
        self.eps = A.eps
        self.threads = A.threads
        self.team = A.team
        self.has_columns = A.has_columns
        self.is_sparse = A.is_sparse
        self.is_light = A.is_light
        self.product_sweeps = A.product_sweeps
        self.variance_sweeps = A.variance_sweeps
        self._A = A
        self._k = k
        self._meter = meter

    @property
    def single(self) -> Matrix:
        return self._A

    @functools.cached_property
    def _survey(self) -> Survey:
        # Each column of x has its own offset in z, which one mean could not take out.
        squares = Squares(*(np.repeat(norms, self._k) for norms in self._A.squares))
        means = np.zeros(self.shape[1], self._A.means.dtype)
        x, image = (np.repeat(vector, self._k) for vector in self._A.fingerprint)
        return Survey(squares, means, (x, image))

    def sweep(self, buffers: SweepBuffers) -> Sweep:
        k = self._k
        layout = buffers.layout
        batches = math.ceil(k / most_problems(layout)) if self._A.takes_several else k
        width = math.ceil(k / batches)
        packing = Packing(self._A.shape, layout, width, buffers.threads, padded=layout.has_variance)
        if width == k and len(buffers.x) and len(buffers.s):
            return self._fused_sweep(buffers, packing)
        return self._sweep_in_batches(buffers, packing)

    def _fused_sweep(self, buffers: SweepBuffers, packing: Packing) -> Sweep:
        """Return the sweep that does both products for all k columns in one sweep of A."""
        packed = packing.buffers
        on_rows = packing.hand_over(
            range(self._k),
            unpack=(packed.Ax, buffers.Ax),
            run=buffers.on_rows,
            pack=(buffers.s, packed.s),
            stride=self._k,
        )
        sweep = self._A.sweep(packed._replace(on_rows=on_rows))
        pack_x = self._move(packing, 0, pack=(buffers.x, packed.x))
        unpack_AHs = self._move(
            packing, 0, unpack=(packed.AHs, buffers.AHs), run=buffers.on_columns
        )
        return Sweep(in_turn(pack_x, sweep.rows), in_turn(sweep.columns, unpack_AHs))

    def _sweep_in_batches(self, buffers: SweepBuffers, packing: Packing) -> Sweep:
        """Return the sweep that takes a sweep of A for each product and each batch of columns."""
        A = self._A
        packed = packing.buffers
        firsts = range(0, self._k, packing.count)

        def stages(sweep: Sweep, pack: Pair, unpack: Pair, task: Task | None) -> list[Stage]:
            product: list[Stage] = []
            for first in firsts:
                run = task if first == firsts[-1] else None  # only then are the rows whole
                product.append(self._move(packing, first, pack=pack))
                product.extend(sweep)
                product.append(self._move(packing, first, unpack=unpack, run=run))
            return product

        rows: list[Stage] = []
        columns: list[Stage] = []
        if len(buffers.x):
            sweep = A.sweep(packed.forward_only())
            rows = stages(sweep, (buffers.x, packed.x), (packed.Ax, buffers.Ax), buffers.on_rows)
        if len(buffers.s):
            sweep = A.sweep(packed.backward_only())
            unpack = (packed.AHs, buffers.AHs)
            columns = stages(sweep, (buffers.s, packed.s), unpack, buffers.on_columns)

        # The caller counts one sweep for both products, or `product_sweeps` for one.
        if rows and columns:
            further_sweeps = 2 * len(firsts) * A.product_sweeps - 1
        else:
            further_sweeps = (len(firsts) - 1) * A.product_sweeps

        def count() -> None:
            self._meter.sweeps += further_sweeps

        return Sweep(in_turn(count, *rows), in_turn(*columns))

    def _move(
        self,
        packing: Packing,
        first: int,
        *,
        pack: Pair | None = None,
        unpack: Pair | None = None,
        run: Task | None = None,
    ) -> Stage:
        """Return a stage that packs or unpacks the batch of columns that starts at `first`."""
        k = self._k
        problems = range(min(packing.count, k - first))
        task = packing.hand_over(
            problems, unpack=unpack, run=run, pack=pack, stride=k, offset=first
        )
        size = max(planes.shape[1] for planes in pack or unpack or ()) // k
        each = COLUMN_WORK if run else COPY_WORK
        return over_entries(task, size, packing.buffers.threads, k * each)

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

    def _widened(self) -> Matrix:
        A = self._A.widened()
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
