"""A matrix with centred and scaled columns, which is never formed.

All follows from two identities for an entry a and its column's centre c::

    (a - c) x     = a x - c x
    |a - c|^2 v   = |a|^2 v - 2 Re(a conj(c) v) + |c|^2 v

So a product with the squared entries needs one more plain product, the *cross term*.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from fastgamp.common import Entries, Index, Pair, Reals
from fastgamp.kernels.compose import CentredPlanes, centre_rows
from fastgamp.kernels.task import Task
from fastgamp.matrices.base import Blocks, Matrix, checked_weights
from fastgamp.matrices.costs import Costs
from fastgamp.matrices.entries import as_dense, dense_slices, has_negatives, is_all, positions
from fastgamp.matrices.sweep import Sweep, SweepBuffers, from_planes, over_entries, to_planes
from fastgamp.matrices.views import View

# A centred square is a sum that cancels. Below this many eps of its first term it is rounding.
# A product with variances of both signs can have any value, and so has no floor.
ROUNDING_FLOOR = 4


class Standardised(View):
    """The view ``B = (A - 1 centres^T) diag(scales)``, perhaps with a last column of one constant.

    Products and Gram matrices keep a sparse A sparse. Columns and blocks are dense, unless all the
    centres are 0. Making one takes no pass over A.

    Parameters
    ----------
    A : Matrix
        It becomes `source`. If a column lies far from 0 beside its deviation, centring cancels
        digits; the shift of a `ColumnMajorMatrix` prevents that.
    centres, scales : ndarray
        One for each column of A, which must not be changed. The scales are real, and so are the
        centres of a real A.
    intercept : float, optional
        The value of the last column. By default there is none.
    """

    def __init__(
        self, A: Matrix, centres: np.ndarray, scales: np.ndarray, intercept: float | None = None
    ) -> None:
        m, n = A.shape
        if np.shape(centres) != (n,) or np.shape(scales) != (n,):
            raise ValueError(f"centres and scales must have one entry for each of {n} columns")
        super().__init__(A, (m, n if intercept is None else n + 1))
        self.centres = np.asarray(centres, A.layout.dtype)
        self.scales = np.asarray(scales, float)
        self.intercept = intercept

    def rescaled(self, scales: np.ndarray, intercept: float | None) -> "Standardised":
        """Return the view of the same centred matrix with other scales and another intercept."""
        return Standardised(self.source, self.centres, scales, intercept)

    def times(self, x: np.ndarray, squared: bool = False, threads: int | None = None) -> np.ndarray:
        A = self.source
        centres = self.centres
        if squared:
            # |B|^2 x = |A|^2 v - 2 Re(A (conj(c) v)) + |c|^2 . v,  with v = scales^2 x
            v = x[..., : len(centres)] * self.scales**2
            cross = A.times(v * centres.conj(), False, threads).real
            z = A.times(v, True, threads) - 2 * cross
            z += _dots(v, np.abs(centres) ** 2)[..., None]
            np.maximum(z, 0, out=z, where=~has_negatives(v)[..., None])
            if self.intercept:
                z += self.intercept**2 * x[..., -1:]
            return z
        # B x = A u - c . u,  with u = scales x
        u = x[..., : len(centres)] * self.scales
        z = A.times(u, False, threads)
        offset = _dots(u, centres)
        if self.intercept:
            offset = offset - self.intercept * x[..., -1]
        z -= offset[..., None]
        return z

    def adjoint_times(
        self, s: np.ndarray, squared: bool = False, threads: int | None = None
    ) -> np.ndarray:
        A = self.source
        total = self.team.total(s.sum(axis=-1, keepdims=True))
        image = A.adjoint_times(s, False, threads)
        if squared:
            raw = A.adjoint_times(s, True, threads)
            is_signed = self.team.total(has_negatives(s)[..., None]) > 0
            image = _centred_squares(raw, image, self.centres, total, 0.0, is_signed)
            image = image * self.scales**2
        else:
            # B^H s = scales (A^H s - conj(c) sum(s))
            image -= self.centres.conj() * total
            image *= self.scales
        if self.intercept is None:
            return image
        last = self.intercept**2 if squared else self.intercept
        return np.concatenate([image, last * total], axis=-1)

    def sweep(self, buffers: SweepBuffers) -> Sweep:
        if self.has_plain_products:
            return super().sweep(buffers)
        m, n = self.source.shape
        centred = CentredSweep(self.source, self.centres, np.ones(m), buffers, self.source.sweep)
        powers = np.where(buffers.layout.squared, 2, 1)
        scales = self.scales ** powers[:, None]
        intercepts = (self.intercept or 0.0) ** powers
        on_columns = over_entries(buffers.on_columns, self.shape[1], buffers.threads)

        @np.errstate(all="ignore")  # the solver judges what comes of an overflow
        def rows() -> None:
            if len(buffers.x):
                shifts = intercepts * buffers.x[:, -1] if self.intercept else intercepts
                centred.load(buffers.x[:, :n] * scales, shifts)
            centred.rows()

        @np.errstate(all="ignore")
        def columns() -> None:
            if not len(buffers.s):
                return
            images, totals = centred.columns()
            np.multiply(images, scales, out=buffers.AHs[:, :n])
            if self.intercept is not None:
                buffers.AHs[:, n] = intercepts * totals
            on_columns()

        return Sweep(rows, columns)

    def gram(self, weights: Reals, threads: int | None = None) -> np.ndarray:
        if not self._is_implicit:
            return super().gram(weights, threads)
        # (A - 1 c^T)^H W (A - 1 c^T) = A^H W A - h c^T - conj(c) h^H,
        # with h = A^H w - conj(c) sum(w) / 2
        m, n = self.source.shape
        weights = checked_weights(weights, m)
        total = weights.sum()
        sums = self.source.adjoint_times(weights, False, threads)
        gram = self.source.gram(weights, threads)
        if self.centres.any():
            cross = np.outer(sums - self.centres.conj() * total / 2, self.centres)
            gram -= cross + cross.conj().T
        gram *= np.outer(self.scales, self.scales)
        if self.intercept is None:
            return gram
        bordered = np.empty((n + 1, n + 1), gram.dtype)
        bordered[:n, :n] = gram
        bordered[:n, n] = self.intercept * self.scales * (sums - self.centres.conj() * total)
        bordered[n, :n] = bordered[:n, n].conj()
        bordered[n, n] = self.intercept**2 * total
        return bordered

    def row_gram(self, weights: Reals, threads: int | None = None) -> np.ndarray:
        if not self._is_implicit:
            return super().row_gram(weights, threads)
        # (A - 1 c^T) V (A - 1 c^T)^H = A V A^H - h 1^T - 1 h^H,
        # with v = scales^2 w and h = A (conj(c) v) - |c|^2 . v / 2
        weights = checked_weights(weights, self.shape[1])
        v = weights[: len(self.scales)] * self.scales**2
        constant = _dots(v, np.abs(self.centres) ** 2)
        if self.intercept:
            constant += self.intercept**2 * weights[-1]
        h = self.source.times(self.centres.conj() * v, False, threads) - constant / 2
        gram = self.source.row_gram(v, threads)
        gram -= h[:, None] + h.conj()
        return gram

    def submatrix(self, rows: Index, columns: Index) -> Entries:
        if is_all(columns):
            return self.standardise(self.source.submatrix(rows, columns))
        columns = positions(columns, self.shape[1])
        is_intercept = columns == len(self.centres)
        inner = columns[~is_intercept]
        entries: Any = self._standardise(
            self.source.submatrix(rows, inner),
            self.centres[inner],
            self.scales[inner],
            self.intercept if is_intercept.any() else None,
        )
        if not is_intercept[:-1].any():
            return entries
        return entries[:, np.where(is_intercept, len(inner), np.cumsum(~is_intercept) - 1)]

    def row_blocks(self) -> Blocks:
        for rows, block in self.source.row_blocks():
            if isinstance(block, np.ndarray) or self.costs.density is not None:
                entries = self.standardise(block)
                yield rows, entries if isinstance(entries, np.ndarray) else entries.tocsr()
                continue
            for part in dense_slices(*block.shape):  # a sparse block is too large to fill in
                shifted = slice(rows.start + part.start, rows.start + part.stop)
                yield shifted, self.standardise(block[part])

    def standardise(self, block: Entries) -> Entries:
        """Return some rows of A, or new rows of the same kind, as rows of this view."""
        return self._standardise(block, self.centres, self.scales, self.intercept)

    def _standardise(
        self, block: Entries, centres: np.ndarray, scales: np.ndarray, intercept: float | None
    ) -> Entries:
        m, n = block.shape
        if self._stays_sparse:
            from scipy.sparse import csc_array, hstack

            scaled = csc_array(block, dtype=centres.dtype, copy=True)
            scaled.data *= np.repeat(scales, np.diff(scaled.indptr))
            if intercept is None:
                return scaled
            return hstack([scaled, csc_array(np.full((m, 1), intercept))], format="csc")
        block = as_dense(block)
        is_by_rows = abs(block.strides[0]) > abs(block.strides[1])
        shape = (m, n if intercept is None else n + 1)
        entries = np.empty(shape, centres.dtype, order="C" if is_by_rows else "F")
        centred = np.subtract(block, centres, out=entries[:, :n])
        centred *= scales
        if intercept is not None:
            entries[:, n] = intercept
        return entries

    @functools.cached_property
    def costs(self) -> Costs:
        m, n = self.shape
        source = self.source.costs
        constants = 0 if self.intercept is None else m
        density = None
        if self._stays_sparse:
            density = (source.entries + constants) / max(m * n, 1)
        costs = Costs.of(
            self.shape,
            has_columns=self.has_columns,
            entries=source.entries,
            density=density,
            product=source.product,
            explicit_work=source.explicit_work,
            explicit_bytes=source.explicit_bytes,
        )
        if self._is_implicit:
            return costs._replace(gram=source.gram + n * n, row_gram=source.row_gram + m * m)
        return costs

    @property
    def entry_dtype(self) -> np.dtype:
        return self.layout.dtype

    @property
    def _is_implicit(self) -> bool:
        """Whether Gram matrices are corrected for the centres afterwards, to keep A sparse."""
        return self.is_sparse and self.has_columns

    @functools.cached_property
    def _stays_sparse(self) -> bool:
        return self.source.costs.density is not None and not self.centres.any()

    # A subset goes inside this view, where a sparse source is still sparse.

    def _row_subset(self, rows: np.ndarray) -> Matrix:
        return self._with_source(self.source[rows])

    def _column_subset(self, columns: np.ndarray) -> Matrix:
        is_intercept = columns == len(self.centres)
        if is_intercept[:-1].any():
            return super()._column_subset(columns)
        inner = columns[~is_intercept]
        intercept = self.intercept if is_intercept.any() else None
        return Standardised(
            self.source[:, inner], self.centres[inner], self.scales[inner], intercept
        )

    def _with_source(self, source: Matrix) -> Matrix:
        return Standardised(source, self.centres, self.scales, self.intercept)


class CentredSweep:
    """Products with ``A - 1 centres^T`` on the `occupied` rows, from one sweep of A.

    Of the `outer` buffers it serves the rows' side: `Ax`, `on_rows` and `s`. `bind` gives A's
    sweep, in which each variance has one more vector beside it for its cross term.
    """

    def __init__(
        self,
        A: Matrix,
        centres: np.ndarray,
        occupied: np.ndarray,
        outer: SweepBuffers,
        bind: Callable[[SweepBuffers], Sweep],
    ) -> None:
        self._team = A.team
        self._parts = parts = A.layout.parts
        self._centres = centres
        self._centre_squares = np.abs(centres) ** 2
        self._floor = ROUNDING_FLOOR * A.eps

        # To a real A, a complex vector is two real ones.
        layout = self._layout = outer.layout
        mean_count = layout.parts * layout.vectors
        vectors = mean_count // parts + (1 if layout.has_variance else 0)
        inner_layout = layout._replace(is_complex=A.layout.is_complex, vectors=vectors)
        by_problem = np.arange(inner_layout.plain).reshape(layout.problems, -1)
        means = by_problem[:, :mean_count].flatten()
        crosses = by_problem[:, mean_count:].flatten()
        variances = np.arange(inner_layout.plain, len(inner_layout.squared))
        self._outer_planes = np.append(means, variances)
        # One problem's planes are slices, which spare a copy.
        is_one = layout.problems == 1
        self._means = slice(mean_count) if is_one else means
        self._crosses = slice(mean_count, inner_layout.plain) if is_one else crosses
        self._variances = slice(inner_layout.plain, None)

        inner = SweepBuffers.zeros(A.shape, inner_layout, outer.threads)
        if not len(outer.x):
            inner = inner.backward_only()
        if not len(outer.s):
            inner = inner.forward_only()
        self._inner = inner
        self._images = np.zeros((len(outer.s), A.shape[1]))
        self._offsets = np.zeros(len(layout.squared))
        self._is_signed = np.zeros(len(variances), bool)
        planes = CentredPlanes(means, crosses[::parts].copy(), variances)
        task = Task(
            centre_rows,
            planes,
            inner.Ax,
            self._offsets,
            self._floor,
            self._is_signed,
            outer.Ax,
            outer.on_rows,
            outer.s,
            inner.s,
            occupied,
        )
        # Without a forward product a sweep need not run the task, which also passes s inward.
        self._before_rows = over_entries(None if len(outer.x) else task, A.shape[0], outer.threads)
        self._sweep = bind(inner._replace(on_rows=task if len(outer.x) else None))

    def load(self, x: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Take the planes of x, and a number to add to all rows of each plane's image.

        Return what is added to all rows in the end, the centres' part included.
        """
        plain = self._layout.plain
        self._inner.x[self._means] = x[:plain]
        overlaps = _dots(from_planes(x[:plain], self._parts), self._centres)
        self._offsets[:plain] = shifts[:plain] - to_planes(overlaps, self._parts)
        if self._layout.has_variance:
            self._inner.x[self._variances] = x[plain:]
            self._inner.x[self._crosses] = to_planes(self._centres.conj() * x[plain:], self._parts)
            self._offsets[plain:] = shifts[plain:] + _dots(x[plain:], self._centre_squares)
            self._is_signed[:] = has_negatives(x[plain:]) | (shifts[plain:] < 0)
        return self._offsets

    def rows(self) -> None:
        """Run the first stage of the sweep."""
        self._before_rows()
        self._sweep.rows()

    def columns(self) -> Pair:
        """Run the second stage. Return the planes of the adjoint product, and the sums of s's.

        The next call overwrites the first of these.
        """
        self._sweep.columns()
        plain = self._layout.plain
        AHs = self._inner.AHs
        images = self._images
        s = self._inner.s
        # One exchange between the processes serves the sums and the signs.
        sums = self._team.total(np.concatenate([s.sum(axis=1), has_negatives(s[self._variances])]))
        totals = sums[self._outer_planes]
        s_sums = from_planes(totals[:plain, None], self._parts)
        along_centres = to_planes(self._centres.conj() * s_sums, self._parts)
        np.subtract(AHs[self._means], along_centres, out=images[:plain])
        if self._layout.has_variance:
            raw = AHs[self._variances]
            cross = from_planes(AHs[self._crosses], self._parts)
            total = totals[plain:, None]
            is_signed = sums[len(s) :, None] > 0
            images[plain:] = _centred_squares(
                raw, cross, self._centres, total, self._floor, is_signed
            )
        return images, totals


class Centring:
    """A `CentredSweep` of ``[A - 1 means^T, 1]`` for one vector and its variance."""

    def __init__(
        self,
        A: Matrix,
        occupied: np.ndarray,
        outer: SweepBuffers,
        bind: Callable[[SweepBuffers], Sweep],
    ) -> None:
        self._layout = outer.layout
        self._shifts = outer.layout.zeros(1)[:, 0]
        self._sweep = CentredSweep(A, A.means, occupied, outer, bind)

    def forward(self, planes: np.ndarray, last: complex, last_var: float) -> tuple[Any, Any]:
        """Sweep with x and the value on the ones. Return the mean and variance that rows share."""
        offsets = self._sweep.load(planes, self._layout.fill(self._shifts, last, last_var))
        self._sweep.rows()
        return self._layout.read(offsets)

    def backward(self) -> tuple[np.ndarray, np.ndarray, Any, Any]:
        """Return the centred columns' products with s and with nu_s, then the sums of those two."""
        images, totals = self._sweep.columns()
        return *self._layout.read(images), *self._layout.read(totals)


def _centred_squares(
    raw: np.ndarray,
    cross: np.ndarray,
    centres: np.ndarray,
    total: np.ndarray,
    floor: float,
    is_signed: np.ndarray,
) -> np.ndarray:
    """Return ``|A - 1 c^T|^2^T w`` from ``raw = |A|^2^T w``, ``cross = A^H w`` and the sum of w.

    It is at least `floor` times `raw`, unless `is_signed` says that w has negative entries.
    """
    # It is raw - 2 Re(c cross) + |c|^2 sum(w), computed in place since the arrays may be long.
    terms = centres.conj() * (total / 2)
    terms -= cross
    terms *= centres
    centred = terms.real
    centred *= 2
    centred += raw
    return np.maximum(centred, floor * raw, out=centred, where=~is_signed)


def _dots(vectors: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return ``vectors @ other`` without BLAS, whose threads would compete with the kernels'."""
    return np.einsum("...j,j", vectors, other)
