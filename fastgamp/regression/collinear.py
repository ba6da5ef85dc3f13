"""A search for nearly collinear columns that explain together what a fit has missed.

The year and its square do so, and so do two alike columns with opposite effects. Their coefficients
are far larger than the others' and nearly cancel, so no prior that all columns share allows them.

Two things propose small sets of columns: random projections, which bring alike columns together
among any number, and least squares, which gives every dependent set large coefficients if the table
is tall. Each set is then pruned, and kept if it explains the residual far beyond chance.
"""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.gaussian import CholeskySystem, IterativeSystem, Request
from fastgamp.linalg import blas
from fastgamp.linalg.vectors import reciprocal
from fastgamp.matrices import Products, as_dense
from fastgamp.matrices.entries import ALL, MAX_SPARSE_BLOCKS, MIN_BLOCK_ENTRIES, slices
from fastgamp.regression.design import Design
from fastgamp.regression.families import Family

# Unit columns cancel if their combination has a squared norm below this, for unit coefficients.
CANCELLING = 0.15
# Beyond the cost of its members, a set must gain that of two more in chi-squared, or at most this.
# Then about one table in a hundred that has alike columns has such a set by chance.
SET_EVIDENCE = 8.0
# A set may only fit outliers, if its gain rests on fewer rows than this and than this share of all.
LEAST_ROWS = 8.0
LEAST_ROW_SHARE = 0.15
# Every row counts for at least this share of the mean curvature, which bounds its residual.
LEAST_CURVATURE = 0.1

# Columns are projected on so many random vectors, which tell a distance to about an eighth.
PROJECTIONS = 32
PROJECTIONS_AT_ONCE = 4
# A table of up to so many cells is written out, since one dense product then makes them all.
WRITTEN_ENTRIES = 500_000
# They are sorted so many times, each led by 16 signs of its own. Among 20,000, that pairs two
# with the correlation 0.95 nine times in ten, and two with 0.98 all but surely.
SORTS = 12
SIGNS = 16 * SORTS
# Unit columns are alike within this squared distance, at which their correlation is 0.8. Within the
# second they are copies, to the projections' single precision.
ALIKE_DISTANCE = 0.4
SAME_DISTANCE = 1e-13
# So many pairs are tried for their evidence, and as many for being within this squared distance.
TRIED_PAIRS = 4
CLOSE_DISTANCE = 0.03
# A pair is tried with at most so many columns that are alike.
MAX_ALIKE = 16

# Least squares has this ridge on unit columns. If it iterates, it cuts its residual by the second
# factor, which shows combinations that are about as small, or else takes so many steps.
SLIGHT_RIDGE = 1e-12
REDUCTION = 1e-7
MAX_STEPS = 50
# It proposes at most so many columns at a time.
MAX_PROPOSED = 128


class Missed(NamedTuple):
    """Some `columns`, and the nats that it cost to choose each, as one of a pair among others."""

    columns: np.ndarray
    member_cost: float


def missed_columns(design: Design, family: Family, z: np.ndarray, factorise: bool) -> Missed:
    """Return the columns of the sets that would clearly improve the left-out predictions `z`."""
    m, n = design.shape
    residual = _Residual(design, family, z)
    is_missed = np.zeros(n - 1, bool)
    if len(is_missed) < 2 or not residual.variance > 0:
        return Missed(np.flatnonzero(is_missed), 0.0)
    # Its products are small, and threads of BLAS that they woke would spin through the next fit.
    with blas.limited(1):
        sketch = _Sketch(residual)
        pairs, pair_count = sketch.promising_pairs()
    largest = residual.largest_terms(factorise) if m > n else np.zeros(0, int)
    choices = n if len(largest) == MAX_PROPOSED else min(max(pair_count, len(largest) / 2), n)
    member_cost = math.log1p(choices) / 2

    tried: set[frozenset[int]] = set()
    for seeds in [largest, *pairs]:
        if not len(seeds) or is_missed[seeds].any():  # the next fit will show if more are needed
            continue
        members = sketch.with_alike(seeds)[: min(m // 2, MAX_PROPOSED)]
        if len(members) > 1 and frozenset(members) not in tried:
            tried.add(frozenset(members))
            is_missed[residual.cancelling_subset(members, member_cost)] = True
    return Missed(np.flatnonzero(is_missed), member_cost)


def _largest(values: np.ndarray, floor: float, most: int = TRIED_PAIRS) -> np.ndarray:
    """Return the indices of the `most` largest values that are above a `floor`."""
    above = np.flatnonzero(values > floor)
    return above[np.argsort(-values[above])[:most]]


class _Residual:
    """The least-squares problem whose solution is Newton's step from z. Outputs share its weights.

    Attributes
    ----------
    roots : ndarray
        Those of the rows' weights.
    values : ndarray
        The residual times those, with a row for each contrast of the outputs.
    variance : float
        That of one of its entries.
    norms : ndarray
        Those of the weighted columns, with 1 in place of 0.
    gradients : ndarray
        The products of the values with the unit columns.
    chance : float
        About the chi-squared that the best of all columns would gain if they were idle.
    """

    def __init__(self, design: Design, family: Family, z: np.ndarray) -> None:
        self.design = design
        gradient, curvatures = family.slopes(z)
        curvature = curvatures.mean(axis=0)
        curvature += LEAST_CURVATURE * family.mean(curvature) + np.finfo(float).tiny
        self.roots = np.sqrt(family.weights * curvature)
        self.values = family.contrasts @ gradient * (-family.weights / self.roots)
        self._rows = family.total_weight
        self.variance = np.mean(np.sum(self.values**2, axis=1)) / self._rows
        squared_norms = design.adjoint_times(self.roots**2, squared=True)
        self.norms = np.sqrt(np.where(squared_norms > 0, squared_norms, 1))
        self.gradients = design.adjoint_times(self.roots * self.values) / self.norms
        self.chance = 2 * (len(self.values) + math.log(design.shape[1]))

    def largest_terms(self, factorise: bool) -> np.ndarray:
        """Return the columns whose terms in least squares are so large that they must cancel."""
        precisions = self.roots**2, SLIGHT_RIDGE * self.norms**2
        products = Products(self.design)
        b = self.gradients * self.norms
        if factorise:
            x = CholeskySystem(products, Request(solves=len(b))).update(*precisions).solve(b)
        else:
            iteration = IterativeSystem(products, Request()).update(*precisions).iterate(b)
            x = iteration.run(REDUCTION**2 * iteration.sizes, MAX_STEPS).x
        terms = np.sum((x * self.norms) ** 2, axis=0)[:-1] / self.variance
        return _largest(terms, self.chance / 2 / CANCELLING, MAX_PROPOSED)

    def cancelling_subset(self, members: np.ndarray, cost: float) -> np.ndarray:
        """Return the `members` that repay their `cost`, if they cancel and beat chance, or none."""
        columns, values = self._reduced(members)
        count = len(members)
        if not self._is_clear(np.sum(values[:count] ** 2), np.sum(values[count:] ** 2), 2, cost):
            return members[:0]
        places = self._needed(columns, values, cost)
        if len(places) < 2:
            return members[:0]
        left, singular_values, right = np.linalg.svd(columns[:, places], full_matrices=False)
        coordinates = left.T @ values
        cancels = singular_values**2 < CANCELLING
        gain = np.sum(coordinates[cancels] ** 2)
        rest = np.sum((values - left @ coordinates) ** 2)
        if not self._is_clear(gain, rest, len(places), cost):
            return members[:0]
        step = np.zeros_like(self.gradients)
        step[:, members[places]] = (
            coordinates[cancels].T / singular_values[cancels] @ right[cancels]
        )
        squares = np.sum(self.design.times(step / self.norms) ** 2, axis=0) * self.roots**2
        least_rows = min(LEAST_ROWS, LEAST_ROW_SHARE * len(squares))
        if squares.sum() ** 2 < least_rows * np.sum(squares**2):
            return members[:0]
        units = columns / np.linalg.norm(columns, axis=0)
        distances = 2 - 2 * abs(units.T @ units[:, places]).max(axis=1)
        return members[distances < SAME_DISTANCE]  # with their copies, which deserve no less

    def _is_clear(self, gain: float, rest: float, count: int, cost: float) -> bool:
        """Return True if `count` columns, which split a sum of squares so, pass the ratio test."""
        needed = min(4 * cost, SET_EVIDENCE) + count * self._member_evidence(cost)
        return gain > rest * np.expm1(needed / max(self._dof(count), 1))

    def _needed(self, columns: np.ndarray, values: np.ndarray, cost: float) -> np.ndarray:
        """Return the places of the columns that backward elimination leaves."""
        places = np.arange(columns.shape[1])
        while len(places) > 1:
            basis, triangle = np.linalg.qr(columns[:, places])
            coordinates = basis.T @ values
            rest = np.sum((values - basis @ coordinates) ** 2)
            inverse = np.linalg.inv(triangle)
            losses = np.sum((inverse @ coordinates) ** 2, axis=1) / np.sum(inverse**2, axis=1)
            if losses.min() * self._dof(len(places)) > self._member_evidence(cost) * rest:
                break
            places = np.delete(places, losses.argmin())
        return places

    def _member_evidence(self, cost: float) -> float:
        """Return the chi-squared that a member must gain: Akaike's, and twice the nats it cost."""
        return 2 * (len(self.values) + cost)

    def _dof(self, columns: int) -> float:
        """Return the degrees of freedom that so many columns and the intercept leave."""
        return len(self.values) * max(self._rows - columns - 1, 0)

    def _reduced(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return some unit columns and the values, given the intercept, in the fewest rows.

        That is their triangular factor, since a Gram matrix would lose half the digits. A ridge of
        the size of the entries' rounding errors leaves no combination singular.
        """
        design = self.design
        m, n = design.shape
        count = len(members)
        errors = design.table.entry_errors[members] * design.scales[members] / 10
        errors *= np.linalg.norm(self.roots) / self.norms[members]
        ridge = np.append(0.0 if design.intercept else 1.0, errors)
        width = 1 + count + len(self.values)
        triangle = np.eye(1 + count, width) * ridge[:, None]
        chosen = np.append(n - 1, members)
        for rows in slices(m, max(MIN_BLOCK_ENTRIES // width, m // MAX_SPARSE_BLOCKS)):
            block = as_dense(design.submatrix(rows, chosen)) / self.norms[chosen]
            block = np.hstack([block * self.roots[rows, None], self.values[:, rows].T])
            triangle = np.linalg.qr(np.vstack([triangle, block]), mode="r")
        return triangle[1:, 1 : 1 + count], triangle[1:, 1 + count :]


class _Sketch:
    """Random projections of the unit columns, between which the distances are about theirs."""

    def __init__(self, residual: _Residual) -> None:
        self._residual = residual
        self._rng = np.random.default_rng(0)
        design = residual.design
        m, n = design.shape
        written = as_dense(design.submatrix(ALL, ALL)) if m * n <= WRITTEN_ENTRIES else None
        at_once = PROJECTIONS_AT_ONCE if written is None else PROJECTIONS
        self._points = np.empty((n - 1, PROJECTIONS), np.float32)
        for some in slices(PROJECTIONS, at_once):
            vectors = (self._rng.random((at_once, m)) - 0.5) * residual.roots
            images = design.adjoint_times(vectors) if written is None else vectors @ written
            self._points[:, some] = (images / residual.norms).T[:-1]
        self._points *= math.sqrt(12 / PROJECTIONS)
        self._inverse_norms = reciprocal(np.einsum("jk,jk->j", self._points, self._points)) ** 0.5

    def with_alike(self, seeds: np.ndarray) -> np.ndarray:
        """Return the `seeds`, and the columns that are like the first or like what the second adds.

        A column times the year is like that column, and what it adds may be like the year.
        """
        first, second = self._points[seeds[0]], self._points[seeds[:2][-1]]
        added = second - np.sign(first @ second) * first
        directions = np.array([first, added])
        directions *= reciprocal(np.linalg.norm(directions, axis=1))[:, None]
        distances = 2 - 2 * np.maximum(*abs(directions @ self._points.T)) * self._inverse_norms
        distances[seeds] = np.inf
        alike = np.flatnonzero(distances < ALIKE_DISTANCE)
        return np.append(seeds, alike[np.argsort(distances[alike])[:MAX_ALIKE]])

    def promising_pairs(self) -> tuple[np.ndarray, int]:
        """Return as rows the alike pairs whose differences explain most, and the closest.

        The difference of two powers of the year says nothing of a curve that needs four. The count
        of the pairs that they were chosen from comes second.
        """
        first, second = self._alike_pairs()
        differences = self._points.take(first, axis=0)
        partners = self._points.take(second, axis=0)
        signs = np.sign(np.einsum("jk,jk->j", differences, partners))
        differences -= signs[:, None] * partners
        distances = np.einsum("jk,jk->j", differences, differences)
        distances[distances < SAME_DISTANCE] = np.inf
        gradients = self._residual.gradients
        squares = np.sum((gradients[:, first] - signs * gradients[:, second]) ** 2, axis=0)
        by_chance = 2 * (len(gradients) + math.log1p(len(squares)))
        telling = _largest(squares / distances / self._residual.variance, by_chance)
        best = np.append(telling, _largest(-distances, -CLOSE_DISTANCE))
        return np.column_stack([first[best], second[best]]), int(np.isfinite(distances).sum())

    def _alike_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs that are neighbours once sorted by some signs, and share most others.

        The signs are those of random projections: Charikar's locality-sensitive hashing (2002).
        """
        n = len(self._points)
        directions = self._rng.standard_normal((PROJECTIONS, SIGNS), np.float32)
        blocks = (self._points[some] for some in slices(n, MIN_BLOCK_ENTRIES // SIGNS))
        signs = np.vstack([np.packbits(block @ directions > 0, axis=1) for block in blocks])
        words = signs.view(np.uint16).T
        whole = np.ascontiguousarray(signs.view(np.uint64).T)
        most = SIGNS * math.acos(1 - CANCELLING) / math.pi
        codes = []
        for number in range(SORTS):
            keys = words[number].astype(np.uint32) << 16 | words[number - 1]
            order = np.argsort(np.minimum(keys, ~keys))  # which is the same for a negated column
            ordered = whole.take(order, axis=1)
            differences = np.bitwise_count(ordered[:, :-1] ^ ordered[:, 1:]).sum(axis=0, dtype=int)
            places = np.flatnonzero(np.minimum(differences, SIGNS - differences) < most)
            pairs = order[places], order[places + 1]
            codes.append(np.minimum(*pairs) * n + np.maximum(*pairs))
        ranked = np.sort(np.concatenate(codes))  # which takes a tenth of the time of `np.unique`
        return np.divmod(ranked[np.diff(ranked, prepend=-1) > 0], n)
