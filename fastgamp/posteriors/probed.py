"""A Gaussian problem that is too large to factorise.

With the sites' spreads R and C, its precision is ``Q = A^H A / R + C``. A *probe* solves it for
random fields of variance R and C, which gives an error of x with the posterior's covariance.

Real matrices have a few heavy columns, which slow conjugate gradients most. Their rows of Q are
written out, so that a small factorisation can solve for them, given the rest.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from fastgamp.common import Csr, Pair
from fastgamp.gaussian import cost
from fastgamp.gaussian.conjugate import HEAVY
from fastgamp.kernels.conjugate import advance
from fastgamp.kernels.task import Task
from fastgamp.linalg import cholesky
from fastgamp.linalg.krylov import column_squared_norms
from fastgamp.matrices.sparse import SparseMatrix
from fastgamp.matrices.stack import Stack
from fastgamp.methods import Messages, sites
from fastgamp.methods.ep import gaussian
from fastgamp.methods.ep.direct import entry_count
from fastgamp.methods.sites import CONVEX_MARGIN
from fastgamp.posteriors.job import Job

# A standard deviation's error is at most 1 / sqrt(2 PROBES), or 7%.
PROBES = 96
# Columns; and the share of a dense A that their rows may take.
MAX_HEAVY = 500
DENSE_HEAVY = 0.05
# A solution's energy over its error's.
LEAST_ACCURACY = 10_000
MAX_PROBE_STEPS = 3000
# Of its diagonal, which a flat entry is taken to keep given the others.
LEAST_PRIOR_SHARE = 1e-5


class Heavy:
    """The heaviest `columns`, as many as have room for their rows of Q in about A's memory."""

    def __init__(self, job: Job, products: Stack, data: np.ndarray, C: np.ndarray) -> None:
        self.columns, rows = _written_out(job, products, data / C, data)
        self._inverse = block = rows[:, self.columns].toarray() + np.diag(C[self.columns])
        if len(block):
            self._inverse = cholesky.inverse(block, job.A.eps)(np.eye(len(block)))
            matrix = SparseMatrix.from_csr(rows, job.threads)
            self._rows = Stack(matrix, job.layout.is_complex, job.threads, np.ones(len(block)))
        self.var = self._inverse.diagonal().real  # given the rest

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Their entries for the field `b` on them, if the rest are 0."""
        return np.einsum("ij,kj->ki", self._inverse, b)  # BLAS's threads would fight the kernels'

    def follow(self, x: np.ndarray) -> None:
        """Set their entries of `x` to what the rest imply with no field."""
        if len(self.columns):
            x[:, self.columns] = 0
            x[:, self.columns] = -self.solve(self._rows.times(x))


def _written_out(
    job: Job, products: Stack, weights: np.ndarray, ties: np.ndarray
) -> tuple[np.ndarray, Csr]:
    from scipy.sparse import csr_array, vstack

    A, (m, n), width = job.A, job.A.shape, products.width
    count = min(int(np.count_nonzero(weights > HEAVY)), MAX_HEAVY)
    ranked, room = np.lexsort((-ties, -weights))[:count], float(cost.HIDDEN_ENTRIES * (m + n))
    if A.has_columns:
        room = entry_count(A) * (1 if A.is_sparse else DENSE_HEAVY)
    blocks = [csr_array((0, n), dtype=job.layout.dtype)]
    for first in range(0, count, width):
        units = np.arange(n) == ranked[first : first + width, None]
        blocks.append(csr_array(products.normal(units).conj()))
        if (room := room - blocks[-1].nnz) < 0:
            break
    rows = vstack(blocks, format="csr")
    return ranked[: rows.shape[0]], rows


class Probed:
    """It has the interface of `Direct`, and `count` probes."""

    def __init__(self, job: Job, messages: Messages) -> None:
        self._job, self.is_sound = job, True
        R, C = sites.own_spreads(messages[0]), sites.own_spreads(messages[1])
        self.own = R, C = np.maximum(R, CONVEX_MARGIN * messages[0].cavity), C
        self.products = Stack(job.A, job.layout.is_complex, job.threads, 1 / R)
        batches = math.ceil(max(PROBES * job.effort, 2) / self.products.width)
        self.count = batches * self.products.width
        self._data = job.products().backward(0, 1 / R)[1]
        self._heavy = Heavy(job, self.products, self._data, C)
        # Q is at least C, which so bounds the error that a residual leaves.
        least = np.maximum(C, LEAST_PRIOR_SHARE * self._data)
        self._scales, self._bounds = 1 / (self._data + C), 1 / least
        self._scales[self._heavy.columns] = self._bounds[self._heavy.columns] = 0

    def solve(self, on_rows: np.ndarray, on_columns: np.ndarray) -> Pair:
        """s and x for some fields, which are the rows of two arrays."""
        fields = on_rows, on_columns
        return gaussian.solve(self.products, True, self.covariance_times, self.own, fields)

    def covariance_times(self, b: np.ndarray) -> np.ndarray:
        """``Q^-1 b``, by conjugate gradients on all but the heavy columns."""
        heavy, C, (count, n) = self._heavy, self.own[1], b.shape
        vectors = np.zeros((count, 4, n), b.dtype)
        x, residual, ahead, image = vectors.swapaxes(0, 1)
        x[:, heavy.columns] = heavy.solve(b[:, heavy.columns])
        residual[:] = b - self.products.normal(x) - C * x
        ahead[:] = self._scales * residual
        each = [np.repeat(own, self._job.layout.parts) for own in (C, self._scales)]
        pairs = zip(vectors.view(float), _dots(residual, ahead)[:, None], strict=True)
        tasks = [Task(advance, own, *each, size) for own, size in pairs]

        # A probe's energy is about n, and any one direction's is 1. So its error must be below 1.
        tol = 1 / max(n, LEAST_ACCURACY)
        for _ in range(MAX_PROBE_STEPS):
            is_open = _dots(residual, self._bounds * residual) > tol * _dots(b, x)
            if not is_open.any():
                return x.copy()
            heavy.follow(ahead)
            image[:] = self.products.normal(ahead)
            for k in np.flatnonzero(is_open):
                tasks[k](0, 0, len(each[0]))
        self.is_sound = False
        return x.copy()

    def errors(self) -> Iterator[np.ndarray]:
        """The probes' errors of x, a few at a time. They are the same each time."""
        return (x for _, _, x in self._probes())

    @functools.cached_property
    def cavities(self) -> Pair:
        """The spreads that the other lines give each row and each column."""
        (R, C), data, heavy = self.own, self._data, self._heavy
        of_z, of_s = np.zeros((2, len(R)))
        of_pull, of_x, of_others, of_implied = np.zeros((4, len(C)))
        for on_rows, on_columns, x in self._probes():
            z = self.products.times(x)
            of_z += column_squared_norms(z)
            of_s += column_squared_norms(on_rows + z) / R / R
            of_pull += column_squared_norms(on_columns - C * x)
            of_x += column_squared_norms(x)
            others = self.products.adjoint_times(z / R) - data * x
            of_others += column_squared_norms(others) / self.count
            heavy.follow(x)
            of_implied += column_squared_norms(x) / self.count

        # The ratio of a line's two variances gives its cavity, with no cancellation.
        p_var, precision = _ratio(of_z, R * of_s), _ratio(of_pull, C * of_x)
        if self._job.A.has_columns:  # then the variance given the rest is known, and needs no probe
            precision = ((data + C) * data - C * of_others) / (data + C + of_others)
        precision[heavy.columns] = 1 / (heavy.var + of_implied[heavy.columns]) - C[heavy.columns]
        return p_var, np.maximum(precision, 0)

    def _probes(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        job, width, (R, C) = self._job, self.products.width, self.own
        rng, parts = np.random.default_rng([job.seed, 2]), job.layout.parts

        def signs(spreads: np.ndarray) -> np.ndarray:
            bits = rng.integers(2, size=(width, parts * len(spreads)), dtype=np.int8)
            return (bits - 0.5).view(job.layout.dtype) * np.sqrt(4 / parts * spreads)

        with job.showing("probes", self.count) as show:
            for _ in range(0, self.count, width):
                on_rows, on_columns = signs(R), signs(C)
                b = on_columns - self.products.adjoint_times(on_rows / R)
                yield on_rows, on_columns, self.covariance_times(b)
                show(width)


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", first.conj(), second).real.copy()


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)
