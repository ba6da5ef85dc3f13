"""The filling of gaps in columns of numbers with their expectations, given the rest of their rows.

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

# A column takes its parents from among this many that are most correlated with it.
_MAX_CANDIDATES = 100
# A regression needs this many rows for each of its parents.
_ROWS_PER_PARENT = 4
# This is the probability that a column which nothing predicts gets a parent.
_FALSE_ALARM_RATE = 1e-3
# Each round of stochastic EM multiplies the error by about the share of gaps, so a few suffice.
_EM_ROUNDS = 8
# A residual variance below this share of the column's variance is rounding.
_MIN_RESIDUAL_SHARE = 1e-9


class Law(NamedTuple):
    """The conditional law ``x = intercept + slopes . parents + N(0, var)`` of a feature.

    The `parents` are the indices of other features.
    """

    intercept: float
    var: float
    parents: Sequence[int] = ()
    slopes: Sequence[float] = ()


class Gaps:
    """The joint Gaussian law of all the missing cells of X, given its other cells.

    Each law has a standard normal residual in each row. If the gaps move from their guesses by d
    of their laws' deviations, the residuals become ``r + J d``. So d has the precision ``J^T J``,
    and its mean is the least-squares solution of ``J d = -r``.

    Parameters
    ----------
    X : array or CSR array
        The features, with any finite guess in each gap.
    masks : mapping
        For each feature with gaps, a mask of their rows.
    laws : mapping
        The laws of those features, and of any that they are parents of.
    """

    def __init__(self, X: Rows, masks: Mapping[int, np.ndarray], laws: Mapping[int, Law]) -> None:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        self._X = X
        gap_rows = [np.flatnonzero(mask) for mask in masks.values()]
        counts = [len(rows) for rows in gap_rows]
        self._rows = np.concatenate(gap_rows)
        self._features = np.repeat(list(masks), counts)
        self._stds = np.repeat(np.sqrt([laws[j].var for j in masks]), counts)

        # Row k of ``W x - offsets`` is the residual of the k-th of the laws that touch a gap.
        laws = {j: law for j, law in laws.items() if j in masks or masks.keys() & set(law.parents)}
        law_stds = np.sqrt([law.var or 1.0 for law in laws.values()])
        W_rows = np.repeat(np.arange(len(laws)), [1 + len(law.parents) for law in laws.values()])
        W_columns = np.concatenate([[j, *law.parents] for j, law in laws.items()])
        factors = np.concatenate([[1, *np.negative(law.slopes)] for law in laws.values()])
        W = csc_array((factors / law_stds[W_rows], (W_rows, W_columns)), (len(laws), X.shape[1]))
        offsets = np.array([law.intercept for law in laws.values()]) / law_stds

        # J has a row for each residual that a gap changes, which is a pair of a row and a law.
        effects = W[:, self._features].tocoo()
        pairs = self._rows[effects.col] * len(laws) + effects.row
        changed, J_rows = np.unique(pairs, return_inverse=True)
        entries = effects.data * np.where(self._stds > 0, self._stds, 1)[effects.col]
        self._J = csc_array((entries, (J_rows, effects.col)), (len(changed), len(self._rows)))
        self._residuals = (as_dense(X @ W.T) - offsets).ravel()[changed]
        self._solve = splu(csc_array(self._J.T @ self._J), permc_spec="NATURAL").solve

    def filled(self, rng: np.random.Generator | None = None) -> Rows:
        """Return X with the gaps' expectations or, given a generator, with a draw of them."""
        from scipy.sparse import csr_array

        noise = 0 if rng is None else rng.standard_normal(len(self._residuals))
        moves = self._stds * self._solve(self._J.T @ (noise - self._residuals))
        return self._X + csr_array((moves, (self._rows, self._features)), self._X.shape)

    def variance(self, coef: np.ndarray) -> np.ndarray:
        """Return the variance of ``x . coef`` in each row."""
        effects = coef[self._features] * self._stds
        return np.bincount(self._rows, effects * self._solve(effects), self._X.shape[0])


def learn(
    X: Rows, masks: Mapping[int, np.ndarray], marginals: Mapping[int, Law], weights: np.ndarray
) -> dict[int, Law]:
    """Return the features' laws, in which those with gaps have the parents that predict them.

    X has each gap at its column's mean, and the `marginals` are laws without parents. Where a
    parent has gaps too, the regressions are repeated on draws of those.
    """
    order = sorted(masks, key=lambda j: masks[j].sum())
    candidates = _candidate_parents(X, order, weights)
    laws = dict(marginals)
    rng = np.random.default_rng(0)
    filled = X
    for em_round in range(_EM_ROUNDS):
        columns = filled if isinstance(filled, np.ndarray) else filled.tocsc()
        for j in order:
            rows = np.flatnonzero(~masks[j] & (weights > 0))
            block = as_dense(columns[:, [*candidates[j], j]])[rows]
            law = _forward_regression(block, weights[rows], candidates[j], X.shape[1])
            laws[j] = law or marginals[j]
            # The first round sees means and not draws, so the second chooses the parents afresh.
            if em_round > 0 or not laws[j].parents:
                candidates[j] = list(laws[j].parents)
        has_parent_with_gaps = any(masks.keys() & set(law.parents) for law in laws.values())
        if not has_parent_with_gaps:
            break
        filled = Gaps(X, masks, laws).filled(rng)
    return laws


def _candidate_parents(X: Rows, order: list[int], weights: np.ndarray) -> dict[int, list[int]]:
    """Return, for each feature in `order`, the features from which it may take its parents.

    They are the whole features and those before it or, if these are many, the most correlated.
    """
    m, n = X.shape
    ranks = np.full(n, -1)
    ranks[order] = np.arange(len(order))
    if n <= _MAX_CANDIDATES:
        return {j: np.flatnonzero(ranks < ranks[j]).tolist() for j in order}

    shares = weights / weights.sum()
    means = shares @ X
    variances = shares @ (X - means) ** 2 if isinstance(X, np.ndarray) else shares @ X**2 - means**2
    stds = np.sqrt(np.where(variances > 0, variances, np.inf))
    candidates = {}
    for block in blocks(len(order), m, least=256 * m):
        features = order[block]
        centred = (as_dense(X[:, features]) - means[features]) * shares[:, None]
        strengths = abs(X.T @ centred).T / stds
        for j, strength in zip(features, strengths, strict=True):
            allowed = np.flatnonzero(ranks < ranks[j])
            candidates[j] = allowed[np.argsort(-strength[allowed])[:_MAX_CANDIDATES]].tolist()
    return candidates


def _forward_regression(
    block: np.ndarray, weights: np.ndarray, candidates: list[int], n_features: int
) -> Law | None:
    """Regress the last column on the others by forward selection, or return None if none helps.

    The first parent must pass Bonferroni's test among all the features. Then it is known that the
    column can be predicted, and further ones need only a t-ratio of ``sqrt(2 log n_features)``.
    """
    from scipy.special import stdtrit

    if not candidates:
        return None
    m = len(block)
    shares = weights / weights.sum()
    means = block[0] + shares @ (block - block[0])
    scaled = (block - means) * np.sqrt(shares)[:, None]
    covariance = scaled.T @ scaled
    floors = _MIN_RESIDUAL_SHARE * covariance.diagonal()

    chosen: list[int] = []
    conditional = covariance.copy()  # It is the covariance given the chosen columns.
    while len(chosen) < m // _ROWS_PER_PARENT and conditional[-1, -1] > floors[-1]:
        variances = conditional.diagonal()[:-1]
        gains = conditional[-1, :-1] ** 2 / np.where(variances > floors[:-1], variances, np.inf)
        best = int(gains.argmax())
        dof = m - len(chosen) - 2
        if chosen:
            min_t_squared = 2 * math.log(n_features)
        else:
            min_t_squared = float(stdtrit(dof, _FALSE_ALARM_RATE / 2 / n_features)) ** 2
        if gains[best] * dof <= min_t_squared * max(conditional[-1, -1] - gains[best], 0):
            break
        chosen.append(best)
        conditional -= np.outer(conditional[best], conditional[best] / conditional[best, best])
    if not chosen:
        return None

    slopes = np.linalg.solve(covariance[np.ix_(chosen, chosen)], covariance[chosen, -1])
    return Law(
        intercept=float(means[-1] - slopes @ means[chosen]),
        var=float(max(conditional[-1, -1], floors[-1]) * m / (m - len(chosen) - 1)),
        parents=[candidates[k] for k in chosen],
        slopes=slopes.tolist(),
    )
