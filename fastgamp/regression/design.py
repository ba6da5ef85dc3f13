"""A table as the matrix of a linear model: centred and scaled, but never written out."""

import copy
import functools
from collections.abc import Iterator

import numpy as np

from fastgamp.common import Entries, Index, Reals
from fastgamp.matrices import Matrix, Sweep, SweepBuffers, as_dense
from fastgamp.matrices.entries import ALL
from fastgamp.matrices.gram import gram
from fastgamp.matrices.sweep import unfused
from fastgamp.regression.table import Table

# The precision that stands for none, and ends a run on classes that are separated.
FLAT = 1e-10
# Of the signal over the noise, beyond which the noise is rounding.
MAX_LOG_SIGNAL = 30.0
# And about there its variance ends.
LEAST_NOISE_VAR = 1e-26

FREE = -1  # the label of a column with a flat prior


class Design(Matrix):
    """``[(table - centres) scales, one]``. Without an intercept the centres and `one` are 0.

    Several vectors are the rows of an array.

    Attributes
    ----------
    labels : ndarray
        For each column, the ones included, `FREE` or the number of its prior's variance.
    left : ndarray
        The weight that a row loses when it is left out: by default, that of one copy.
    spreads, sizes : ndarray
        Of the table's columns: the variance, and that over the mean absolute deviation. The size is
        1.25 standard deviations of a normal column, but 1/2 for any column of 0 and 1, so scaling
        by it does not inflate a rare word or level.
    """

    has_columns, dtype = True, np.dtype(float)

    def __init__(self, table: Table, weights: np.ndarray, labels: np.ndarray) -> None:
        self.table, self.weights, self.labels = table, weights, np.append(labels, FREE)
        self.shape, self.threads = (table.shape[0], table.shape[1] + 1), table.threads
        self.is_sparse, self.one = table.is_sparse, float(table.centre)
        self.centres = table.adjoint_times(weights / weights.sum()) * self.one
        absolute, self.spreads = table.deviations(weights, self.centres)
        self.sizes = self.spreads / np.where(absolute > 0, absolute, 1)
        self.scales, self.left = 1.0 * ~table.idle, np.minimum(weights, 1)

    def scaled(self, scales: np.ndarray, one: float = 1.0) -> "Design":
        """The same table with other scales."""
        other = copy.copy(self)
        other.scales, other.one = scales, one * self.table.centre
        vars(other).pop("_survey", None)
        return other

    @functools.cached_property
    def count(self) -> int:
        """How many labels there are, but for `FREE`."""
        return int(self.labels.max()) + 1

    @property
    def free_count(self) -> int:
        """How many coefficients have a flat prior, the intercept included."""
        return int(np.count_nonzero(self.scales[self.labels[:-1] == FREE])) + self.table.centre

    def by_label(self, values: np.ndarray) -> np.ndarray:
        """Sums over each label's columns, of values that may lack one for the ones."""
        return np.bincount(self.labels[: len(values)] + 1, values, self.count + 1)[1:]

    @property
    def means(self) -> np.ndarray:
        return np.zeros(self.shape[1])  # nothing is left for a solver to centre

    def times(self, x: np.ndarray, squared: bool = False, threads: int | None = None) -> np.ndarray:
        """``A x``"""
        if squared:
            return np.apply_along_axis(self.row_squares, -1, x)
        own = x[..., :-1] * self.scales
        z = self.table.times(own)
        z += (self.one * x[..., -1] - np.einsum("...j,j", own, self.centres))[..., None]
        return z

    def adjoint_times(
        self, s: np.ndarray, squared: bool = False, threads: int | None = None
    ) -> np.ndarray:
        """``A^T s``"""
        if squared:
            return np.apply_along_axis(self.column_squares, -1, s)
        total = s.sum(axis=-1, keepdims=True)
        own = (self.table.adjoint_times(s) - self.centres * total) * self.scales
        return np.concatenate([own, self.one * total], axis=-1)

    def row_squares(self, var: np.ndarray) -> np.ndarray:
        """``(A * A) var``"""
        own, table = var[:-1] * self.scales**2, self.table
        found = table.times(own, squared=True) - 2 * table.times(own * self.centres)
        return np.maximum(found + np.sum(own * self.centres**2), 0) + self.one**2 * var[-1]

    def column_squares(self, weights: np.ndarray) -> np.ndarray:
        """``(A * A)^T weights``"""
        table, total = self.table, weights.sum()
        rest = self.centres * (self.centres * total - 2 * table.adjoint_times(weights))
        own = np.maximum(table.adjoint_times(weights, squared=True) + rest, 0)
        return np.append(own * self.scales**2, self.one**2 * total)

    def rows(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Blocks of rows, written out."""
        return ((rows, self.standardised(block)) for rows, block in self.table.rows())

    def standardised(self, block: np.ndarray) -> np.ndarray:
        """Some rows of the table as rows of A."""
        found = np.full((len(block), self.shape[1]), self.one, order="F")
        np.multiply(block - self.centres, self.scales, out=found[:, :-1])
        return found

    def gram(self, weights: Reals, threads: int | None = None) -> np.ndarray:
        """``A^T diag(weights) A``, for weights of either sign."""
        from scipy.linalg.blas import dgemm

        weights = weights * np.ones(self.shape[0])
        found = np.zeros((self.shape[1],) * 2, order="F")
        if self.is_sparse:
            own, sums = found[:-1, :-1], self.table.adjoint_times(weights)
            own += gram(self.table.take(slice(None)), weights, self.threads)
            cross = np.outer(sums - self.centres * weights.sum() / 2, self.centres)
            own[:] = (own - cross - cross.T) * self.scales * self.scales[:, None]
            found[-1] = found[:, -1] = self.one * self.adjoint_times(weights)
            return found
        for rows, block in self.rows():
            weighted = block * weights[rows, None]
            found = dgemm(1.0, block, weighted, 1.0, found, trans_a=True, overwrite_c=True)
        return found

    def take(self, indices: Index) -> np.ndarray:
        """Some columns, written out."""
        chosen = np.arange(self.shape[1])[indices]
        own = chosen[chosen < self.table.shape[1]]  # in order, so the ones come last
        found = np.full((self.shape[0], len(chosen)), self.one)
        np.subtract(as_dense(self.table.take(own)), self.centres[own], out=found[:, : len(own)])
        found[:, : len(own)] *= self.scales[own]
        return found

    def written_out(self) -> tuple[Entries, np.ndarray]:
        """A float64 copy, and its columns' means over `one`, for a sparse one is not centred."""
        from scipy.sparse import csr_array, hstack

        if not self.is_sparse:
            return self.take(slice(None)), np.zeros_like(self.centres)
        ones = csr_array(np.full((self.shape[0], 1), self.one))
        parts = csr_array(self.table.take(slice(None)) * self.scales), ones
        return hstack(parts, format="csr"), self.centres * self.scales / (self.one or 1)

    def submatrix(self, rows: Index, columns: Index) -> Entries:
        if isinstance(columns, slice):
            if rows is not ALL and columns is ALL:
                return self.standardised(as_dense(self.table.entries[rows]))
            return self.take(columns)[rows]
        distinct, places = np.unique(columns, return_inverse=True)
        return self.take(distinct)[:, places][rows]

    def sweep(self, ports: SweepBuffers) -> Sweep:
        if ports.layout.is_complex:
            raise ValueError("a linear model's prior must be real")
        squared = ports.layout.squared

        @np.errstate(all="ignore")  # the solver judges what comes of it
        def forward() -> None:
            for plane, x in enumerate(ports.x):
                ports.Ax[plane] = self.row_squares(x) if squared[plane] else self.times(x)

        @np.errstate(all="ignore")
        def backward() -> None:
            for plane, s in enumerate(ports.s):
                product = self.column_squares if squared[plane] else self.adjoint_times
                ports.AHs[plane] = product(s)

        return unfused(ports, forward, backward)
