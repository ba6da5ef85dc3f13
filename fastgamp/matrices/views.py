"""Matrices that are made of others without a copy: transposes, subsets, and blocks side by side.

Each view has plain products, through those of its source, and a sweep, through its source's sweep.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastgamp.common import Entries, Index, Reals
from fastgamp.kernels.compose import add_to_rows, select_rows
from fastgamp.kernels.task import Task
from fastgamp.matrices.base import Blocks, Matrix
from fastgamp.matrices.costs import Costs
from fastgamp.matrices.entries import ALL, adjoint_of, as_dense, is_all, positions
from fastgamp.matrices.sparse_copy import SparseCopy
from fastgamp.matrices.sweep import Stage, Sweep, SweepBuffers, idle, in_turn, over_entries, unfused

# Beside sparse blocks, dense ones up to this share of the columns are read as sparse too.
MAX_DENSE_SHARE = 0.1


class View(Matrix):
    """A matrix that reads the entries of a `source`, and has its traits."""

    def __init__(self, source: Matrix, shape: tuple[int, int]) -> None:
        self.source = source
        self.shape = shape
        self.dtype = source.dtype
        self.eps = source.eps
        self.threads = source.threads
        self.team = source.team
        self.has_columns = source.has_columns
        self.has_exact_squares = source.has_exact_squares
        self.is_sparse = source.is_sparse
        self.is_light = source.is_light
        self.takes_several = source.takes_several
        self.product_sweeps = source.product_sweeps
        self.variance_sweeps = source.variance_sweeps

    @property
    def entry_dtype(self) -> np.dtype:
        return self.source.entry_dtype

    @property
    def has_plain_products(self) -> bool:
        return self.source.has_plain_products

    def explicit(self) -> Matrix:
        source = self.source.explicit()
        return self if source is self.source else self._with_source(source)

    def _widened(self) -> Matrix:
        source = self.source.widened()
        return self if source is self.source else self._with_source(source)

    def _with_source(self, source: Matrix) -> Matrix:
        """Return the same view of another source."""
        raise NotImplementedError


class Transposed(View):
    """The transpose of its source, or its adjoint if `conjugate`, as it always is for a real one.

    No row is whole before the source's sweep has ended, so a sweep reads the source twice.
    """

    def __init__(self, source: Matrix, conjugate: bool) -> None:
        super().__init__(source, source.shape[::-1])
        self.product_sweeps = Matrix.product_sweeps
        self._conjugate = conjugate

    def sweep(self, buffers: SweepBuffers) -> Sweep:
        forward = self._product(buffers, buffers.x, buffers.Ax, is_adjoint=True)
        backward = self._product(buffers, buffers.s, buffers.AHs, is_adjoint=False)
        return unfused(buffers, forward, backward)

    def _product(
        self, buffers: SweepBuffers, operand: np.ndarray, image: np.ndarray, is_adjoint: bool
    ) -> Stage:
        """Bind one of the source's products, which fills `image` from `operand`."""
        if not len(operand):
            return idle
        layout = buffers.layout
        inner = operand if self._conjugate else np.empty_like(operand)
        if is_adjoint:
            swapped = SweepBuffers(layout, image[:0], inner[:0], inner, image, buffers.threads)
        else:
            swapped = SweepBuffers(layout, inner, image, image[:0], inner[:0], buffers.threads)
        sweep = self.source.sweep(swapped)
        if self._conjugate:
            return sweep.__call__
        imaginary = slice(1, layout.plain, 2)

        def conjugated() -> None:  # A^T x = conj(A^H conj(x))
            inner[:] = operand
            inner[imaginary] *= -1
            sweep()
            image[imaginary] *= -1

        return conjugated

    def times(self, x: np.ndarray, squared: bool = False, threads: int | None = None) -> np.ndarray:
        if self._conjugate:
            return self.source.adjoint_times(x, squared, threads)
        return self.source.adjoint_times(x.conj(), squared, threads).conj()

    def adjoint_times(
        self, s: np.ndarray, squared: bool = False, threads: int | None = None
    ) -> np.ndarray:
        if self._conjugate:
            return self.source.times(s, squared, threads)
        return self.source.times(s.conj(), squared, threads).conj()

    def submatrix(self, rows: Index, columns: Index) -> Entries:
        return self._turned(self.source.submatrix(columns, rows))

    def gram(self, weights: Reals, threads: int | None = None) -> np.ndarray:
        gram = self.source.row_gram(weights, threads)
        return gram if self._conjugate else gram.conj()

    def row_gram(self, weights: Reals, threads: int | None = None) -> np.ndarray:
        gram = self.source.gram(weights, threads)
        return gram if self._conjugate else gram.conj()

    def row_blocks(self) -> Blocks:
        return ((rows, self._turned(block)) for rows, block in self.source.column_blocks())

    def column_blocks(self) -> Blocks:
        return ((columns, self._turned(block)) for columns, block in self.source.row_blocks())

    @functools.cached_property
    def costs(self) -> Costs:
        costs = self.source.costs
        return costs._replace(gram=costs.row_gram, row_gram=costs.gram)

    def _turned(self, entries: Entries) -> Entries:
        return adjoint_of(entries) if self._conjugate else entries.T

    def _transposed(self, conjugate: bool) -> Matrix:
        return self.source if conjugate == self._conjugate else Transposed(self, conjugate)

    def _with_source(self, source: Matrix) -> Matrix:
        return Transposed(source, self._conjugate)


class _Subset(View):
    """The rows or the columns of its source at some `indices`, in any order and with repeats."""

    def __init__(self, source: Matrix, indices: np.ndarray, axis: int) -> None:
        m, n = source.shape
        super().__init__(source, (m, len(indices)) if axis else (len(indices), n))
        self.indices = indices
        self._source_size = source.shape[axis]
        is_rising = np.all(indices[1:] > indices[:-1])
        self._has_repeats = not is_rising and len(np.unique(indices)) < len(indices)

    @functools.cached_property
    def costs(self) -> Costs:
        costs = self.source.costs
        return Costs.of(
            self.shape,
            has_columns=self.has_columns,
            entries=costs.entries * len(self.indices) / max(self._source_size, 1),
            density=costs.density,
            product=costs.product,  # a sweep still passes over all of the source
            explicit_work=costs.explicit_work,
            explicit_bytes=costs.explicit_bytes,
        )

    def _scatter(self, values: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """Put `values` at the indices of the last axis of `whole`, which is 0 elsewhere."""
        if self._has_repeats:
            whole.fill(0)
            np.add.at(whole, (..., self.indices), values)  # type: ignore[arg-type]
        else:
            # For a mean and its variance, NumPy takes four times as long to do both rows at once.
            for target, row in zip(*np.atleast_2d(whole, values), strict=True):
                target[self.indices] = row
        return whole

    def _padded(self, values: np.ndarray) -> np.ndarray:
        shape = (*values.shape[:-1], self._source_size)
        return self._scatter(values, np.zeros(shape, values.dtype))


class ColumnSubset(_Subset):
    """Some columns of its source. Its sweep is the source's, with 0 in the rest of x."""

    def __init__(self, source: Matrix, indices: np.ndarray) -> None:
        super().__init__(source, indices, axis=1)
        self.is_split = source.is_split

    def sweep(self, buffers: SweepBuffers) -> Sweep:
        x = np.zeros((len(buffers.x), self._source_size))
        AHs = np.zeros((len(buffers.AHs), self._source_size))
        sweep = self.source.sweep(buffers._replace(x=x, AHs=AHs, on_columns=None))
        on_columns = over_entries(buffers.on_columns, self.shape[1], buffers.threads)

        @np.errstate(all="ignore")  # the solver judges what comes of an overflow
        def rows() -> None:
            self._scatter(buffers.x, x)
            sweep.rows()

        def columns() -> None:
            sweep.columns()
            if len(AHs):
                np.take(AHs, self.indices, axis=1, out=buffers.AHs, mode="clip")
                on_columns()

        return Sweep(rows, columns)

    def times(self, x: np.ndarray, squared: bool = False, threads: int | None = None) -> np.ndarray:
        return self.source.times(self._padded(x), squared, threads)

    def adjoint_times(
        self, s: np.ndarray, squared: bool = False, threads: int | None = None
    ) -> np.ndarray:
        return self.source.adjoint_times(s, squared, threads).take(self.indices, axis=-1)

    def submatrix(self, rows: Index, columns: Index) -> Entries:
        return self.source.submatrix(rows, self.indices[columns])

    def explicit(self) -> Matrix:
        is_tiled = self.costs.density is not None and self.costs.explicit_bytes
        return SparseCopy.of(self) if is_tiled else super().explicit()

    def _column_subset(self, columns: np.ndarray) -> Matrix:
        return ColumnSubset(self.source, self.indices[columns])

    def _with_source(self, source: Matrix) -> Matrix:
        return ColumnSubset(source, self.indices)


class RowSubset(_Subset):
    """Some rows of its source. If they are in order, a sweep reads the source once."""

    def __init__(self, source: Matrix, indices: np.ndarray) -> None:
        super().__init__(source, indices, axis=0)
        self._is_in_order = bool(np.all(indices[1:] >= indices[:-1]))
        if not self._is_in_order:
            self.product_sweeps = Matrix.product_sweeps

    def sweep(self, buffers: SweepBuffers) -> Sweep:
        Ax = np.zeros((len(buffers.Ax), self._source_size))
        s = np.zeros((len(buffers.s), self._source_size))
        inner = buffers._replace(Ax=Ax, s=s, on_rows=None)
        if self._is_in_order and len(Ax):
            before = np.searchsorted(self.indices, np.arange(self._source_size + 1))
            task = Task(
                select_rows, self.indices, before, Ax, buffers.Ax, buffers.on_rows, buffers.s, s
            )
            return self.source.sweep(inner._replace(on_rows=task))

        inner = inner._replace(on_columns=None)
        forward_sweep = self.source.sweep(inner.forward_only()) if len(Ax) else idle
        backward_sweep = self.source.sweep(inner.backward_only()) if len(s) else idle

        def forward() -> None:
            forward_sweep()
            np.take(Ax, self.indices, axis=1, out=buffers.Ax, mode="clip")

        @np.errstate(all="ignore")  # the solver judges what comes of an overflow
        def backward() -> None:
            self._scatter(buffers.s, s)
            backward_sweep()

        return unfused(buffers, forward, backward)

    def times(self, x: np.ndarray, squared: bool = False, threads: int | None = None) -> np.ndarray:
        return self.source.times(x, squared, threads).take(self.indices, axis=-1)

    def adjoint_times(
        self, s: np.ndarray, squared: bool = False, threads: int | None = None
    ) -> np.ndarray:
        return self.source.adjoint_times(self._padded(s), squared, threads)

    def submatrix(self, rows: Index, columns: Index) -> Entries:
        return self.source.submatrix(self.indices[rows], columns)

    def _row_subset(self, rows: np.ndarray) -> Matrix:
        return RowSubset(self.source, self.indices[rows])

    def _with_source(self, source: Matrix) -> Matrix:
        return RowSubset(source, self.indices)


class SideBySide(Matrix):
    """The matrix ``[A, B, ...]``. A sweep reads the costliest block once, and the others twice."""

    def __init__(self, blocks: Sequence[Matrix]) -> None:
        self._blocks = list(blocks)
        edges = [0, *itertools.accumulate(block.shape[1] for block in blocks)]
        self._spans = [slice(*ends) for ends in itertools.pairwise(edges)]
        self._main = int(np.argmax([block.costs.product for block in blocks]))
        self.shape = (blocks[0].shape[0], edges[-1])
        self.dtype = np.result_type(*(block.dtype for block in blocks))
        self.eps = max(block.eps for block in blocks)
        self.threads = max(block.threads for block in blocks)
        self.has_columns = all(block.has_columns for block in blocks)
        self.has_exact_squares = all(block.has_exact_squares for block in blocks)
        self.is_light = all(block.is_light for block in blocks)
        self.is_split = all(block.is_split for block in blocks)
        self.takes_several = all(block.takes_several for block in blocks)
        self.is_sparse = self.costs.density is not None or all(block.is_sparse for block in blocks)
        self.product_sweeps = blocks[self._main].product_sweeps
        self.variance_sweeps = max(block.variance_sweeps for block in blocks)

    def sweep(self, buffers: SweepBuffers) -> Sweep:
        forward: list[Stage] = []
        backward: list[Stage] = []
        others = [k for k in range(len(self._blocks)) if k != self._main]
        other_images = np.zeros((len(others), *buffers.Ax.shape))
        inner = [
            buffers._replace(
                x=np.zeros((len(buffers.x), block.shape[1])),
                AHs=np.zeros((len(buffers.AHs), block.shape[1])),
                on_rows=None,
                on_columns=None,
            )
            for block in self._blocks
        ]
        for k, image in zip(others, other_images, strict=True):
            if len(buffers.x):
                forward += self._blocks[k].sweep(inner[k]._replace(Ax=image).forward_only())
            if len(buffers.s):
                backward += self._blocks[k].sweep(inner[k].backward_only())
        add_others = Task(add_to_rows, other_images, buffers.Ax, buffers.on_rows)
        main = self._blocks[self._main].sweep(inner[self._main]._replace(on_rows=add_others))

        def split_x() -> None:
            for span, part in zip(self._spans, inner, strict=True):
                part.x[:] = buffers.x[:, span]

        def join_AHs() -> None:
            np.concatenate([part.AHs for part in inner], axis=1, out=buffers.AHs)

        if len(buffers.s):
            backward += join_AHs, over_entries(buffers.on_columns, self.shape[1], buffers.threads)
        return Sweep(in_turn(split_x, *forward, main.rows), in_turn(main.columns, *backward))

    def times(self, x: np.ndarray, squared: bool = False, threads: int | None = None) -> np.ndarray:
        pairs = zip(self._blocks, self._spans, strict=True)
        images = (block.times(x[..., span], squared, threads) for block, span in pairs)
        return functools.reduce(np.add, images)

    def adjoint_times(
        self, s: np.ndarray, squared: bool = False, threads: int | None = None
    ) -> np.ndarray:
        images = [block.adjoint_times(s, squared, threads) for block in self._blocks]
        return np.concatenate(images, axis=-1)

    def submatrix(self, rows: Index, columns: Index) -> Entries:
        if is_all(columns):
            return self._joined([block.submatrix(rows, ALL) for block in self._blocks])
        columns = positions(columns, self.shape[1])
        pieces = []
        places = []
        for block, span in zip(self._blocks, self._spans, strict=True):
            inside = np.flatnonzero((span.start <= columns) & (columns < span.stop))
            pieces.append(block.submatrix(rows, columns[inside] - span.start))
            places.append(inside)
        return self._joined(pieces)[:, np.argsort(np.concatenate(places))]

    def _joined(self, pieces: list[Entries]) -> Any:  # noqa: ANN401
        if self.costs.density is None:
            return np.concatenate([as_dense(piece) for piece in pieces], axis=1)
        from scipy.sparse import csc_array, hstack

        return hstack([csc_array(piece) for piece in pieces], format="csc")

    def explicit(self) -> Matrix:
        blocks = [block.explicit() for block in self._blocks]
        return self if blocks == self._blocks else SideBySide(blocks)

    def _widened(self) -> Matrix:
        blocks = [block.widened() for block in self._blocks]
        return self if blocks == self._blocks else SideBySide(blocks)

    @functools.cached_property
    def costs(self) -> Costs:
        m, n = self.shape
        costs = [block.costs for block in self._blocks]
        dense_columns = 0
        non_zeros = 0.0
        for block in self._blocks:
            if block.costs.density is None:
                dense_columns += block.shape[1]
            else:
                non_zeros += block.costs.density * m * block.shape[1]
        is_sparse = dense_columns <= MAX_DENSE_SHARE * n
        return Costs.of(
            self.shape,
            has_columns=self.has_columns,
            entries=sum(cost.entries for cost in costs),
            density=(non_zeros + m * dense_columns) / max(m * n, 1) if is_sparse else None,
            product=sum(cost.product for cost in costs),
            explicit_work=sum(cost.explicit_work for cost in costs),
            explicit_bytes=sum(cost.explicit_bytes for cost in costs),
        )

    @property
    def entry_dtype(self) -> np.dtype:
        return np.result_type(*(block.entry_dtype for block in self._blocks))

    @property
    def has_plain_products(self) -> bool:
        return all(block.has_plain_products for block in self._blocks)
