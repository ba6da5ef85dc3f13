"""Whether A is enough like a matrix of independent entries for a run's own variances to hold.

Scale the columns to norm 1. A column's *crowding* is then the sum of its squared correlations with
the others, less what independent entries would give. It is about the share by which its variance
is too small. Below 0 it shows orthogonal or short columns, whose variance GAMP takes too large.
"""

import contextlib
import math
import weakref
from typing import Any, NamedTuple

import numpy as np

from fastgamp.common import Entries
from fastgamp.gaussian import cost
from fastgamp.linalg.krylov import dot, squared_norm
from fastgamp.matrices import Matrix, Meter, Products, as_dense, prepare
from fastgamp.matrices.correlation import BLOCK_ENTRIES, affordable, alike
from fastgamp.model.base import Message

# A column whose variance is this share of its mean square serves as an intercept.
CONSTANT = 1e-4
# A deviation is then about a tenth too small, or too large.
MAX_CROWDING = 0.15
MAX_ECHO = 0.25
# .
CROWDING_DEVIATIONS = 5.0
# Over the root of a column's length; normal entries give 1.4 to 1.7.
UNEVEN_NORMS = 4.0
# Of all the probes of a closer look.
CROWDING_ENTRIES = 4000
MAX_CROWDING_PROBES = 16
# An entry's mean square, over what the data could resolve.
MATTERS = 0.1
# A correlation, and the count of rows that it must rest on.
TWINS = 0.6
TWIN_OVERLAP = 4.0
# So many rows give that correlation by chance once in 1e13.
TWIN_ROWS = 128
MAX_SUSPECTS = 50
# For each entry of A, which costs a few sweeps.
TWIN_DENSE_WORK = 16
TWIN_SPARSE_WORK = 1
# A smaller A gets the work of this many.
TWIN_LEAST_ENTRIES = 4e6

_SEED = 0x5EED_CAFE  # not one that A itself is likely to have been drawn with


class View(NamedTuple):
    """How the run saw A's columns."""

    is_centred: bool = False
    is_scaled: bool = True  # or else it took them all to have one norm


class Crowding(NamedTuple):
    """Estimates of the columns' mean crowding, and their standard error."""

    mean: float
    weighted: float  # by their squared norms, or a few heavy columns would go unseen
    error: float


@np.errstate(all="ignore")
def crowding(A: Matrix, view: View, probes: int, meter: Meter | None = None) -> Crowding:
    """From two products for each probe v of random signs, with N the scaled A::

        |N^H N v - v|^2 - sum_i |row i of N|^2 |(N v)_i|^2

    The second term has the first one's mean if the entries are independent, and most of its noise.
    """
    (rows, columns), total = A.squares, A.team.total
    m, used = total(np.count_nonzero(rows)), columns > 0
    means, n = A.means * view.is_centred, np.count_nonzero(used)
    squares = columns - m * abs(means) ** 2
    if not n:
        return Crowding(0.0, 0.0, 0.0)
    if A.team.shared(np.any(squares < CONSTANT * columns)):  # the others' means stand in
        return Crowding(math.inf, math.inf, 0.0)
    units = np.where(used, (squares if view.is_scaled else squares[used].mean()) ** -0.5, 0)

    products, rng = Products(A, meter=meter), np.random.default_rng(_SEED)

    def probe(sizes: np.ndarray) -> tuple[float, float]:
        v = (2.0 * rng.integers(2, size=len(used)) - 1) * sizes
        z, norms = products.forward(units * v, units**2)
        z, norms = (z - np.sum(means * units * v)) * (rows > 0), norms * (n / total(norms.sum()))
        excess = squared_norm(units * products.backward(z)[0] - v) - total(dot(norms * z, z))
        return excess / squared_norm(v), total(squared_norm(norms)) / n * math.sqrt(
            2 / n / probes
        ) + 1 / m

    mean, error = np.mean([probe(used) for _ in range(probes)], axis=0)
    if A.team.shared(_variation(squares) <= 1):
        return Crowding(mean, mean, error)
    sizes = np.sqrt(squares / squares.max())
    return Crowding(mean, sum(probe(sizes)[0] for _ in range(probes)) / probes, error)


def _variation(squares: np.ndarray) -> float:
    used = squares[squares > 0]
    return float(np.std(used / used.mean())) if len(used) else 0.0


def is_uneven(A: Matrix) -> bool:
    """Whether the columns' norms vary far more than those of a stored i.i.d. matrix would."""
    length = A.shape[0] * ((A.columns().density or 1.0) if A.has_columns else 1.0)
    return _variation(A.squares.columns) > UNEVEN_NORMS / math.sqrt(length)


def glance(A: Matrix, view: View, meter: Meter) -> Crowding:
    """`crowding` from one probe, or from more if that raises a suspicion which it cannot settle."""
    first = crowding(A, view, 1, meter)
    excess = max(first.mean, first.weighted) - MAX_CROWDING
    is_open = 0 < excess < CROWDING_DEVIATIONS * first.error and _probes(A) > 1
    return crowding(A, view, _probes(A), meter) if A.team.shared(is_open) else first


def _probes(A: Matrix) -> int:
    return min(CROWDING_ENTRIES // A.shape[1] + 1, MAX_CROWDING_PROBES)


def has_twins(A: Matrix, columns: Message) -> bool:
    """Whether a column that matters has another much like it, which no average would show."""
    x, x_var = columns.outputs()[0]
    weights = ((x_var + abs(x) ** 2) * columns.cavity).reshape(A.shape[1], -1).max(axis=1)
    (m, n), (take, density) = A.shape, A.columns()
    if density is None:  # a few rows show the suspects
        rows = np.random.default_rng(_SEED).permutation(m)[:TWIN_ROWS]
        width = 1 + BLOCK_ENTRIES // m
        blocks = [as_dense(take(slice(j, j + width)))[rows] for j in range(0, n, width)]
        screen: Entries = np.hstack(blocks, dtype=A.layout.dtype)
        work = TWIN_DENSE_WORK * max(m * n, TWIN_LEAST_ENTRIES)
    else:  # of a very large matrix, only the columns that matter most are copied
        copied = np.sort(np.argsort(-weights)[: 1 + int(cost.COPY_BUDGET / (m * density + 1))])
        screen, weights = take(copied).astype(A.layout.dtype, copy=False), weights[copied]
        work = TWIN_SPARSE_WORK * max(screen.size, TWIN_LEAST_ENTRIES / 4)
    ranked = np.argsort(-weights)[: np.count_nonzero(weights > MATTERS)]
    chosen = affordable(screen, ranked, work)
    suspects = alike(screen, chosen, TWINS, most=1)
    for pair in np.sort(suspects[:2], axis=0).T[:MAX_SUSPECTS]:
        both = as_dense(take(pair) if density is None else screen[:, pair]).astype(screen.dtype)
        a, b = (both - both.mean(axis=0)).T
        # Short columns that meet in a row or two are alike by chance.
        chance = TWIN_OVERLAP * squared_norm(a * b)
        if abs(np.vdot(a, b)) ** 2 > max(TWINS**2 * squared_norm(a) * squared_norm(b), chance):
            return True
    return False


class VarianceCheck:
    """What speaks against one run's variances.

    A result must not keep A alive, so a run that converges takes one `glance` at it. A closer look
    costs nothing until it is wanted, and is taken then if the caller still has the matrix `given`.
    """

    def __init__(
        self, given: "weakref.ref[Any] | None", A: Matrix, view: View, has_variances: bool
    ) -> None:
        self.has_variances, self.is_exact = has_variances, False
        self.glance: Crowding | None = None
        self.score_scale: float | None = None  # over all processes' rows, if there are several
        self._given, self._view, self._shape, self._size = given, view, A.shape, _size(A)
        self._has_looked = self._has_twins = False

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_given": None}

    def objection(
        self, columns: Message, is_exact_on_trees: bool, A: Matrix | None = None
    ) -> str | None:
        """Why the variances may be wrong, if they may. Short columns suit some methods."""
        if not self.has_variances:
            return "fixed stepsizes give no variances"
        if A is not None and not self._is_of(A):
            return "A is not the matrix that was solved"
        given = A or (self._given() if self._given else None)
        if given is not None and not self._has_looked:
            with contextlib.suppress(ValueError):  # the caller may have changed it since
                if self._is_of(A := prepare(given)):
                    self._look(A, columns, is_exact_on_trees)
        if self._has_twins:
            return "some columns of A are much alike"
        return self._crowded(columns, is_exact_on_trees)

    def _is_of(self, A: Matrix) -> bool:
        return A.shape == self._shape and math.isclose(_size(A), self._size, rel_tol=1e-4)

    def _look(self, A: Matrix, columns: Message, is_exact_on_trees: bool) -> None:
        if _probes(A) > 1 or not self.glance:
            self.glance = crowding(A, self._view, _probes(A))
        if A.has_columns and not self._crowded(columns, is_exact_on_trees):
            self._has_twins = has_twins(A, columns)
        self._has_looked = True

    def _crowded(self, columns: Message, is_exact_on_trees: bool) -> str | None:
        if self.glance is None:
            return "A is not at hand to be checked"
        mean, slack = self.glance.mean, CROWDING_DEVIATIONS * self.glance.error
        if not max(mean, self.glance.weighted) <= MAX_CROWDING + slack:
            return "the columns of A are correlated"
        # An entry feels its own echo only as far as the data, not the prior, decides it.
        slopes = np.minimum(columns.outputs()[0][1] * columns.cavity, 1)
        echo = -(mean + slack) * squared_norm(slopes)
        if not is_exact_on_trees and echo > MAX_ECHO * slopes.sum():
            return "the columns of A are too short or too nearly orthogonal for this method"
        return None


def _size(A: Matrix) -> float:
    return float(A.squares.columns.sum())
