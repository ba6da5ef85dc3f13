"""Finds the clusters of nearly dependent columns that bear on the posterior.

A column's *partners* are the few others that correlate best with it. They are found exactly for as
many columns as the work allows, those with the strongest evidence first. That leaves out columns
that are idle alone, though they may be strong together. But such columns are much alike, so random
projections put them side by side in a sorted list, however many there are.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from fastgamp.common import Entries, Pair
from fastgamp.common.records import Record
from fastgamp.kernels.column_major import ByColumn
from fastgamp.kernels.jit import borrowing, borrowing_sums, jit
from fastgamp.kernels.parallel import mapped, over_range
from fastgamp.kernels.special import squared_modulus
from fastgamp.kernels.task import Task, span
from fastgamp.linalg.vectors import column_squared_norms
from fastgamp.matrices import ColumnMajorMatrix, Matrix
from fastgamp.matrices.correlation import product_work
from fastgamp.matrices.entries import ALL, BLOCK_ENTRIES, adjoint_of, as_dense, slices
from fastgamp.posteriors.sampling.clusters import (
    CLUSTER_SIZE,
    Clusters,
    Workspace,
    eliminate,
    stored_entries,
)
from fastgamp.posteriors.sampling.gibbs import Columns, correlation
from fastgamp.posteriors.sampling.state import VISIT_WORK, Target

# A partner's correlation is above this, which is less than that of a sum of 15 with its terms.
LEAST_CORRELATION = 0.2
# It is also above what one unrelated column in so many reaches, unless that is above the last.
CHANCE_COLUMNS = 100
SURE_CORRELATION = 0.8
# A column is a hub if the squares of its partners' correlations add up to this.
HUB_CLOSENESS = 0.5
# An effect whose squared z-score is above this can trap a chain in its column.
TRAPPING_EVIDENCE = 4.0
# Columns are searched in the order of their evidence for their cost, but no more counts than this.
SURE_EVIDENCE = 100.0
# Idle members matter if their chi-squared is this much for each of them, and once more.
MEMBER_EVIDENCE = 4.0
# A column that keeps less than this share of its squared norm beside others depends on them.
DEPENDENT_SHARE = 1e-10
# The work of a multiply-add in a product of dense matrices, and of sparse ones.
DENSE_WORK = 0.07
SPARSE_WORK = 12.0
# A thread takes the sparse products of so many multiply-adds at a time.
TURN_ENTRIES = 1 << 18
# The screen holds the Gram matrices of this many clusters at a time.
SCREENED_AT_ONCE = 4096

# Each column is projected on so many random vectors, in groups of so many.
PROJECTIONS = 64
PROJECTIONS_AT_ONCE = 4
# The columns are sorted this many times, and each is then compared with so many that follow it.
SORTS = 12
NEIGHBOURS = 4
# The projections of unrelated columns reach this correlation once in a billion times.
ALIKE_CORRELATION = 0.7

# Unless told otherwise, a search takes the work of so many sweeps, and at least this much.
SEARCH_SWEEPS = 100
LEAST_SEARCH_WORK = 1e8


class _Partners(NamedTuple):
    """For each column, its partners and the moduli of their correlations, the greatest first.

    A row is filled up with the index -1 and the correlation 0.
    """

    indices: np.ndarray
    correlations: np.ndarray


class Search:
    """A search of A for clusters. Each call goes on from what the earlier ones have found.

    Attributes
    ----------
    has_missed_effects : bool
        Whether some cluster of the last call explained more of the residual than chance would.
    """

    def __init__(self, A: Matrix) -> None:
        m, n = A.shape
        self._A = A
        shape = n, CLUSTER_SIZE - 1
        self._partners = _Partners(np.full(shape, -1, np.int32), np.zeros(shape, np.float32))
        by_chance = math.sqrt(2 * math.log(CHANCE_COLUMNS * n) / m)
        self._least_correlation = min(max(by_chance, LEAST_CORRELATION), SURE_CORRELATION)
        self._is_searched = np.zeros(n, bool)
        self._is_promising = np.zeros(n, bool)
        self._has_sorted = np.zeros((), bool)  # an array, so that a checkpoint can be read into it
        self.has_missed_effects = False

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores, and is read into."""
        return {
            "partners": self._partners.indices,
            "correlations": self._partners.correlations,
            "is_searched": self._is_searched,
            "is_promising": self._is_promising,
            "has_sorted": self._has_sorted,
        }

    def clusters(
        self,
        B: Columns,
        noise_precision: float,
        x: np.ndarray,
        residual: np.ndarray,
        work: float,
        gram: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the members of the clusters that hold effects, or that would explain a residual.

        `x` has a row for each chain. The `gram` matrix of B, if given, spares the products.
        """
        effects = noise_precision * B.squared_norms * np.max(abs(x) ** 2, axis=0)
        hubs, surprises = self.screen(B, noise_precision, effects, residual, work, gram)
        self._is_promising[hubs[surprises > MEMBER_EVIDENCE]] = True
        self.has_missed_effects = bool(
            np.any(surprises > 2 * math.log(CHANCE_COLUMNS * x.shape[1]))
        )

        indices, correlations = self._partners
        has_effect = effects > TRAPPING_EVIDENCE
        shares = correlations**2 * has_effect[indices]
        closeness = shares.sum(axis=1) * (np.sum(shares > 0, axis=1) > 1)
        closest = np.argsort(-closeness)[: CLUSTER_SIZE + np.count_nonzero(has_effect)]
        is_wanted = (has_effect & self._is_hub()) | self._is_promising
        # A hub without an effect may replace several. Among linked columns nearly all could, and
        # would take the visits from those that hold the effects. So only the closest count.
        is_wanted[closest[closeness[closest] > HUB_CLOSENESS]] = True
        return self.members(np.flatnonzero(is_wanted))

    def screen(
        self,
        B: Columns,
        noise_precision: float,
        effects: np.ndarray,
        residual: np.ndarray,
        work: float,
        gram: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return some hubs, and how far each one's cluster explains a residual beyond chance.

        `effects` are the squared z-scores of the entries of x.
        """
        gradient = np.empty(len(effects), residual.dtype)
        column_work = len(B.entries.values) / len(gradient)
        correlate = Task(_correlate, B, residual, gradient)
        over_range(correlate, len(gradient), self._A.threads, column_work)()
        gradient *= math.sqrt(noise_precision)
        scales = np.where(B.squared_norms > 0, B.squared_norms, np.inf) ** -0.5
        evidence = abs(gradient * scales) ** 2
        promise = np.minimum(evidence + effects, SURE_EVIDENCE) ** 2
        lengths = np.diff(B.entries.starts)
        self._find_partners(B, scales, np.argsort(-promise / (1 + lengths)), work / 2, gram)

        unexplained = 1 - np.minimum(self._partners.correlations[:, 0] ** 2, 0.999)
        ranked = np.argsort(-evidence / unexplained)
        hubs = ranked[self._is_hub()[ranked]]
        members = self.members(hubs)
        sizes = np.count_nonzero(members >= 0, axis=1)
        costs = (2 if B.is_gram else 2 + sizes / 2) * stored_entries(B, members) + sizes**3 / 2
        hubs = hubs[np.cumsum(costs) - costs <= work / 2]
        surprises = np.empty(len(hubs))
        space = Workspace.empty(gradient.dtype)
        for some in slices(len(hubs), SCREENED_AT_ONCE):
            clusters = Clusters.of(B, members[some], gradient.dtype)
            task = Task(_measure_surprises, clusters, gradient, space, surprises[some])
            task(0, 0, len(clusters.sizes))
        return hubs, surprises

    def members(self, hubs: np.ndarray) -> np.ndarray:
        """Return a row for each hub, of it and its partners."""
        return np.column_stack([hubs.astype(np.int32), self._partners.indices[hubs]])

    def _is_hub(self) -> np.ndarray:
        return np.sum(self._partners.correlations**2, axis=1) > HUB_CLOSENESS

    def _find_partners(
        self,
        B: Columns,
        scales: np.ndarray,
        ranked: np.ndarray,
        work: float,
        gram: np.ndarray | None,
    ) -> None:
        """Find the partners of the first `ranked` columns, and the pairs that are much alike."""
        leads = ranked[~self._is_searched[ranked]]
        if not len(leads):
            return
        if gram is not None:
            for block in slices(len(leads), 1 + BLOCK_ENTRIES // len(scales)):
                self._offer_products(leads[block], gram[leads[block]], scales)
            self._is_searched[:] = True
            return

        search = self._search_dense if self._A.costs.density is None else self._search_sparse
        self._is_searched[search(leads, B.weights, scales, work)] = True
        if not (self._has_sorted or self._is_searched.all()):
            self._offer_alike_pairs(_projections(self._A, B.weights))
            self._has_sorted[()] = True

    def _search_dense(
        self, leads: np.ndarray, weights: np.ndarray, scales: np.ndarray, work: float
    ) -> np.ndarray:
        """Find the partners of as many `leads` as the work allows, and return those.

        A is read in blocks, since a copy in double precision may be many times its size.
        """
        A = self._A
        leads = leads[: 1 + int(work / DENSE_WORK / A.costs.entries)]
        for part in slices(len(leads), 1 + BLOCK_ENTRIES // max(A.shape)):
            weighted = adjoint_of(A.take_columns(leads[part])) * weights
            products = np.hstack([weighted @ block for _, block in A.column_blocks()])
            self._offer_products(leads[part], products, scales)
        return leads

    def _search_sparse(
        self, leads: np.ndarray, weights: np.ndarray, scales: np.ndarray, work: float
    ) -> np.ndarray:
        """Do the same for a matrix whose columns come as a sparse array."""
        by_columns, by_rows, each = self._sparse_forms
        multiply_adds = work / SPARSE_WORK
        leads = leads[np.cumsum(each[leads]) - each[leads] <= multiply_adds]
        turns = 1 + int(min(len(leads) * len(scales), multiply_adds) / TURN_ENTRIES)
        leads_by_turn = [leads[turn::turns].copy() for turn in range(turns)]

        def products_of(some: np.ndarray) -> Entries:
            return (adjoint_of(by_columns[:, some]) * weights) @ by_rows

        products = mapped(products_of, leads_by_turn, self._A.threads, SPARSE_WORK * TURN_ENTRIES)
        for some, some_products in zip(leads_by_turn, products, strict=True):
            self._offer_products(some, some_products, scales)
        return leads

    @functools.cached_property
    def _sparse_forms(self) -> tuple[Any, Any, np.ndarray]:
        """A by columns and by rows, and the work of each column's products with all the others."""
        from fastgamp.matrices.csr import in_format

        threads = self._A.threads
        by_columns = in_format(self._A.submatrix(ALL, ALL), "csc", threads)
        return by_columns, in_format(by_columns, "csr", threads), product_work(by_columns, ALL)

    def _offer_products(self, leads: np.ndarray, products: Entries, scales: np.ndarray) -> None:
        """Offer as partners all columns, given their products with the `leads` as rows."""
        if isinstance(products, np.ndarray):
            starts = np.arange(len(leads) + 1) * len(scales)
            by_lead = ByColumn(starts, np.zeros(0, np.int64), abs(products).ravel())
        else:
            products = products.tocsr()
            indices = products.indices.astype(np.int64)
            by_lead = ByColumn(products.indptr.astype(np.int64), indices, abs(products.data))
        task = Task(_offer_all, self._partners, leads, by_lead, scales, self._least_correlation)
        task(0, 0, len(leads))

    def _offer_alike_pairs(self, projections: np.ndarray) -> None:
        """Sort the columns by the signs of some projections, and offer neighbours that are alike.

        This is locality-sensitive hashing by random hyperplanes.
        """
        n = len(projections)
        rng = np.random.default_rng(0)
        bits = min(n.bit_length(), PROJECTIONS - 1)
        least = max(self._least_correlation, ALIKE_CORRELATION)
        choices = [rng.permutation(PROJECTIONS)[: 1 + bits] for _ in range(SORTS)]

        def compare_neighbours(choice: np.ndarray) -> Pair:
            keys = np.empty(n, np.int64)
            Task(_hash_signs, projections, choice, keys)(0, 0, n)
            order = np.argsort(keys)
            moduli = np.zeros((n, NEIGHBOURS))
            Task(_compare_neighbours, order, projections, moduli)(0, 0, n)
            return order, moduli

        for order, moduli in mapped(compare_neighbours, choices, self._A.threads, projections.size):
            Task(_offer_neighbours, self._partners, order, moduli, least)(0, 0, n)


def by_column(A: Matrix) -> tuple[Matrix, ByColumn]:
    """Return A in a form whose columns are quick to read, and its entries for compiled loops.

    Those of a real A keep their narrow type.
    """
    if not A.layout.is_complex:
        copy = A if isinstance(A, ColumnMajorMatrix) else ColumnMajorMatrix(A, threads=A.threads)
        return copy, copy.arrays
    m, n = A.shape
    entries: Any = A.take_columns(ALL)
    if isinstance(entries, np.ndarray):
        return A, ByColumn(np.arange(n + 1) * m, np.zeros(0, np.uint32), entries.T.ravel())
    entries = entries.sorted_indices()
    rows = entries.indices.astype(np.uint32)
    return A, ByColumn(entries.indptr.astype(np.int64), rows, entries.data)


def with_joint_effects(
    A: Matrix,
    target: Target,
    x: np.ndarray,
    work: float | None = None,
    search: Search | None = None,
) -> np.ndarray:
    """Return x plus the least-squares steps of the clusters that explain much more than x does.

    Each member of a step must gain ``2 log n`` in chi-squared, as the best of n idle columns does
    by chance, and a step must gain that twice more. If there is no such step, return x itself.

    Parameters
    ----------
    A : Matrix
        Its entries must be readable.
    target : Target
        Only its sites are read.
    x : ndarray
    work : float, optional
        About how many multiply-adds the search may take.
    search : Search, optional
        One of A to go on with.
    """
    n = A.shape[1]
    if work is None:
        work = max(SEARCH_SWEEPS * (A.costs.entries + VISIT_WORK * n), LEAST_SEARCH_WORK)
    A, entries = by_column(A)
    weights = target.weights
    B = Columns.uncentred(entries, np.ones(n), weights, target.data_precision(A))
    residual = target.residuals(A, x[None])[0]
    search = search or Search(A)
    hubs, surprises = search.screen(B, 1.0, B.squared_norms * abs(x) ** 2, residual, work)

    penalty = max(2 * math.log(n), MEMBER_EVIDENCE)
    ranked = np.argsort(-surprises)[: np.count_nonzero(surprises > 2 * penalty)]
    moved = x
    for members in search.members(hubs[ranked]):
        members = members[members >= 0]
        columns = A.take_columns(members)
        gram = as_dense((adjoint_of(columns) * weights) @ columns)
        step = _sparse_step(gram, adjoint_of(columns) @ residual, penalty)
        if step.any():
            moved = x.copy() if moved is x else moved
            moved[members] += step
            residual -= weights * (columns @ step)
    return moved


def _sparse_step(gram: np.ndarray, gradient: np.ndarray, penalty: float) -> np.ndarray:
    """Return the step of backward elimination, or zeros unless it has two members and pays."""
    step = np.zeros_like(gradient)
    kept = np.arange(len(gradient))
    gram = gram + DEPENDENT_SHARE * np.diag(gram.diagonal())
    while len(kept) > 1:
        covariance = np.linalg.inv(gram[np.ix_(kept, kept)])
        values = covariance @ gradient[kept]
        evidence = abs(values) ** 2 / covariance.diagonal().real
        if evidence.min() > penalty:
            if np.vdot(gradient[kept], values).real > penalty * (len(kept) + 2):
                step[kept] = values
            break
        kept = np.delete(kept, np.argmin(evidence))
    return step


def _projections(A: Matrix, weights: np.ndarray) -> np.ndarray:
    """Return a unit row for each column, whose inner products are about their correlations."""
    roots = np.sqrt(weights)

    def project(group: int) -> np.ndarray:
        directions = np.random.default_rng([0, group]).standard_normal(
            (PROJECTIONS_AT_ONCE, len(roots))
        )
        directions *= roots
        return A.adjoint_times(directions, threads=1)

    groups = mapped(project, range(PROJECTIONS // PROJECTIONS_AT_ONCE), A.threads, A.costs.entries)
    projections = np.empty((A.shape[1], PROJECTIONS), A.layout.dtype)
    for some, group in zip(slices(PROJECTIONS, PROJECTIONS_AT_ONCE), groups, strict=True):
        projections[:, some] = group.T
    norms = np.sqrt(column_squared_norms(projections.T))
    projections /= np.where(norms > 0, norms, 1)[:, None]
    return projections


@jit
def _correlate(
    chunk: int, start: int, stop: int, B: Columns, residual: np.ndarray, out: np.ndarray
) -> None:
    for j in range(start, stop):
        out[j] = correlation(B, j, residual)


@borrowing
def _offer(partners: _Partners, j: int, k: int, modulus: float) -> None:
    """Put column k among j's partners, if it is not there yet and beats the last of them."""
    indices = partners.indices[j]
    correlations = partners.correlations[j]
    place = len(indices) - 1
    if modulus <= correlations[place]:
        return
    for partner in indices:
        if partner == k:
            return
    while place > 0 and correlations[place - 1] < modulus:
        indices[place] = indices[place - 1]
        correlations[place] = correlations[place - 1]
        place -= 1
    indices[place] = k
    correlations[place] = modulus


@jit
def _offer_all(
    chunk: int,
    start: int,
    stop: int,
    partners: _Partners,
    leads: np.ndarray,
    products: ByColumn,
    scales: np.ndarray,
    least: float,
) -> None:
    """Offer each lead and each other column to one another. Dense `products` have no `rows`."""
    for place in range(start, stop):
        j = leads[place]
        first = products.starts[place]
        for stored in range(first, products.starts[place + 1]):
            k = products.rows[stored] if len(products.rows) else stored - first
            modulus = products.values[stored] * scales[j] * scales[k]
            if modulus > least and j != k:
                _offer(partners, j, k, modulus)
                _offer(partners, k, j, modulus)


@jit
def _hash_signs(
    chunk: int, start: int, stop: int, projections: np.ndarray, choice: np.ndarray, keys: np.ndarray
) -> None:
    """Make each column's key of the signs of some projections, relative to the first of them.

    Those are the same for a column of any sign or phase.
    """
    for j in range(start, stop):
        reference = projections[j, choice[0]].conjugate()
        key = 0
        for chosen in choice[1:]:
            key = 2 * key + ((projections[j, chosen] * reference).real > 0)
        keys[j] = key


@jit
def _compare_neighbours(
    chunk: int,
    start: int,
    stop: int,
    order: np.ndarray,
    projections: np.ndarray,
    moduli: np.ndarray,
) -> None:
    """Estimate the correlation of the column at each place with those at the next places."""
    for place in range(start, stop):
        for step, k in enumerate(order[place + 1 : place + 1 + NEIGHBOURS]):
            moduli[place, step] = _overlap(projections[order[place]], projections[k])


@jit
def _offer_neighbours(
    chunk: int,
    start: int,
    stop: int,
    partners: _Partners,
    order: np.ndarray,
    moduli: np.ndarray,
    least: float,
) -> None:
    for place in range(start, stop):
        for step in range(NEIGHBOURS):
            if moduli[place, step] > least:
                j, k = order[place], order[place + 1 + step]
                _offer(partners, j, k, moduli[place, step])
                _offer(partners, k, j, moduli[place, step])


@borrowing_sums
def _overlap(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in span(0, len(first)):
        total += first[i].conjugate() * second[i]
    return abs(total)


@jit
def _measure_surprises(
    chunk: int,
    start: int,
    stop: int,
    clusters: Clusters,
    gradient: np.ndarray,
    space: Workspace,
    surprises: np.ndarray,
) -> None:
    """Find the most by which the chi-squared of a cluster's first few members beats their cost."""
    for number in range(start, stop):
        size = clusters.sizes[number]
        gram = clusters.grams[clusters.starts[number] :]
        for a in range(size):
            space.h[a] = gradient[clusters.members[number, a]]
            for b in range(a, size):
                space.precision[a, b] = gram[a * size + b]
        total = 0.0
        surprises[number] = -math.inf
        for a in range(size):
            precision = space.precision[a, a].real
            if precision > DEPENDENT_SHARE * gram[a * size + a].real:
                total += squared_modulus(space.h[a]) / precision - MEMBER_EVIDENCE
                eliminate(space, a, size, space.h[a] / precision, 1 / precision)
                if a > 0:
                    surprises[number] = max(surprises[number], total)
