"""Fills the gaps in columns of numbers with their expectations, given the rest of their rows.

If ``E[y | x]`` is linear, it stays so with the same coefficients when a missing x is replaced by
its expectation. The column's mean would not do: its correlated neighbours would take up its effect.

The columns with gaps are put in an order. Each is a linear regression, with Gaussian noise, on its
*parents*: some of the whole columns, and of those before it. Together these define one Gaussian, so
a row with several gaps has one answer. A column that nothing predicts has no parents, and is
filled with its mean. The response is never used, so training and prediction are alike.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fastgamp.common import Rows
from fastgamp.matrices import as_dense
from fastgamp.regression.table import blocks

_SHORTLIST = 100  # of the columns that are most correlated with one, from which it takes parents
_ROWS_A_PARENT = 4
_FALSE_ALARM = 1e-3  # the chance that a column which nothing predicts gets a parent
_ROUNDS = 8  # of stochastic EM; each leaves of the last one's error about the share of gaps
_LEAST_SHARE = 1e-9  # of a variance, below which what is left is rounding


class Law(NamedTuple):
    """``x = intercept + slopes . parents + N(0, var)``, where the parents are features' places."""

    intercept: float
    var: float
    parents: Sequence[int] = ()
    slopes: Sequence[float] = ()


class Gaps:
    """The joint Gaussian of all missing cells, of which X holds any finite guesses.

    Parameters
    ----------
    masks : mapping
        For each feature with gaps, a mask of their rows.
    laws : mapping
        Of those features, and of any that they are parents of.
    """

    def __init__(self, X: Rows, masks: Mapping[int, np.ndarray], laws: Mapping[int, Law]) -> None:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        self._X, each = X, [np.flatnonzero(mask) for mask in masks.values()]
        self._rows = np.concatenate(each)
        self._features = np.repeat(list(masks), list(map(len, each)))
        self._units = np.sqrt([laws[j].var for j in masks]).repeat(list(map(len, each)))

        # Line k of W x - offsets is the standard normal noise of the k-th law.
        laws = {j: law for j, law in laws.items() if j in masks or masks.keys() & set(law.parents)}
        sizes = np.sqrt([law.var or 1.0 for law in laws.values()])
        lines = np.repeat(np.arange(len(laws)), [1 + len(law.parents) for law in laws.values()])
        features = np.concatenate([[j, *law.parents] for j, law in laws.items()])
        weights = np.concatenate([[1, *np.negative(law.slopes)] for law in laws.values()])
        W = csc_array((weights / sizes[lines], (lines, features)), (len(laws), X.shape[1]))
        offsets = np.array([law.intercept for law in laws.values()]) / sizes

        # J takes the gaps' moves, in their units, to the noises that these change in their rows.
        reach = W[:, self._features].tocoo()
        noises, places = np.unique(
            self._rows[reach.col] * len(laws) + reach.row, return_inverse=True
        )
        values = reach.data * np.where(self._units > 0, self._units, 1)[reach.col]
        self._J = csc_array((values, (places, reach.col)), (len(noises), len(self._rows)))
        self._noises = (as_dense(X @ W.T) - offsets).ravel()[noises]
        self._solve = splu(csc_array(self._J.T @ self._J), permc_spec="NATURAL").solve

    def filled(self, rng: np.random.Generator | None = None) -> Rows:
        """Return X with the gaps' expectations or, given a generator, with a draw of them."""
        from scipy.sparse import csr_array

        goals = 0 if rng is None else rng.standard_normal(len(self._noises))
        moves = self._units * self._solve(self._J.T @ (goals - self._noises))
        return self._X + csr_array((moves, (self._rows, self._features)), self._X.shape)

    def variance(self, coef: np.ndarray) -> np.ndarray:
        """Return the variance of ``x . coef`` in each row."""
        weights = coef[self._features] * self._units
        return np.bincount(self._rows, weights * self._solve(weights), self._X.shape[0])


def learn(
    X: Rows, masks: Mapping[int, np.ndarray], laws: Mapping[int, Law], weights: np.ndarray
) -> dict[int, Law]:
    """Return the laws of the features with gaps, from `laws` without parents and X at their means.

    Where a parent has gaps too, the regressions are repeated on draws of those.
    """
    order = sorted(masks, key=lambda j: masks[j].sum())
    shortlists, found = _shortlists(X, order, weights), dict(laws)
    rng, drawn = np.random.default_rng(0), X
    for count in range(_ROUNDS):
        columns = drawn if isinstance(drawn, np.ndarray) else drawn.tocsc()
        for j in order:
            rows = np.flatnonzero(~masks[j] & (weights > 0))
            block = as_dense(columns[:, [*shortlists[j], j]])[rows]
            found[j] = _regression(block, weights[rows], shortlists[j], X.shape[1]) or laws[j]
            if count or not found[j].parents:  # the first round sees the means, not draws
                shortlists[j] = list(found[j].parents)
        if not any(masks.keys() & set(law.parents) for law in found.values()):
            break
        drawn = Gaps(X, masks, found).filled(rng)
    return found


def _shortlists(X: Rows, order: list[int], weights: np.ndarray) -> dict[int, list[int]]:
    """Return the features that each may have as parents, if they are few or most correlated."""
    (m, n), shares = X.shape, weights / weights.sum()
    ranks = np.full(n, -1)
    ranks[order] = np.arange(len(order))
    if n <= _SHORTLIST:
        return {j: np.flatnonzero(ranks < ranks[j]).tolist() for j in order}
    means = shares @ X
    spreads = shares @ (X - means) ** 2 if isinstance(X, np.ndarray) else shares @ X**2 - means**2
    sizes, found = np.sqrt(np.where(spreads > 0, spreads, np.inf)), {}
    for part in blocks(len(order), m, least=256 * m):
        centred = (as_dense(X[:, order[part]]) - means[order[part]]) * shares[:, None]
        for j, strengths in zip(order[part], abs(X.T @ centred).T / sizes, strict=True):
            allowed = np.flatnonzero(ranks < ranks[j])
            found[j] = allowed[np.argsort(-strengths[allowed])[:_SHORTLIST]].tolist()
    return found


def _regression(
    block: np.ndarray, weights: np.ndarray, features: list[int], width: int
) -> Law | None:
    """Regress the last column on the others by forward selection, unless none predicts it.

    The first parent must pass Bonferroni's test among all `width` features. Then it is known that
    the column can be predicted, and the further ones need only a t-ratio of ``sqrt(2 log width)``.
    """
    from scipy.special import stdtrit

    m, shares = len(block), weights / weights.sum()
    means = block[0] + shares @ (block - block[0])
    scaled = (block - means) * np.sqrt(shares)[:, None]
    covariance = scaled.T @ scaled
    left, floors = covariance.copy(), _LEAST_SHARE * covariance.diagonal()
    chosen: list[int] = []
    while features and len(chosen) < m // _ROWS_A_PARENT and left[-1, -1] > floors[-1]:
        is_new = left.diagonal()[:-1] > floors[:-1]
        gains = left[-1, :-1] ** 2 / np.where(is_new, left.diagonal()[:-1], np.inf)
        best, dof = int(gains.argmax()), m - len(chosen) - 2
        bar = 2 * math.log(width) if chosen else stdtrit(dof, _FALSE_ALARM / 2 / width) ** 2
        if gains[best] * dof <= bar * max(left[-1, -1] - gains[best], 0):
            break
        chosen.append(best)
        left -= np.outer(left[best], left[best] / left[best, best])
    if not chosen:
        return None
    slopes = np.linalg.solve(covariance[np.ix_(chosen, chosen)], covariance[chosen, -1])
    var = max(left[-1, -1], floors[-1]) * m / (m - len(chosen) - 1)
    parents = [features[k] for k in chosen]
    return Law(float(means[-1] - slopes @ means[chosen]), float(var), parents, slopes.tolist())
