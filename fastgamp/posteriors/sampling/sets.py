"""Credible sets from draws."""

from typing import TYPE_CHECKING

import numpy as np

from fastgamp.common import Csr
from fastgamp.matrices import Matrix
from fastgamp.matrices.correlation import correlated_pairs

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# An entry may lead a set if its inclusion probability is at least this.
LEAST_LEAD_PROB = 0.01
# A member is close if its correlation with the lead is above this, which is susieR's purity.
CLOSE_CORRELATION = 0.5
# The close members' inclusion probabilities must add up to this share of the level.
LEAST_CLOSE_SHARE = 0.7
# A set has at most this many members that are not close.
MAX_DISTANT = 20
# Members are chosen among this many columns, those most correlated with the lead.
MAX_CANDIDATES = 1000
# A member's correlation must be this many standard deviations above that of unrelated columns.
LEAST_Z_SCORE = 3.0


def credible_sets(
    A: Matrix, draws: Csr, inclusion: np.ndarray, level: float, purity: float, is_averaged: bool
) -> list[np.ndarray]:
    """Return the sets of `Posterior.credible_sets`, given each entry's `inclusion` probability.

    An entry that reaches the level is a set by itself. The rest are grouped by their correlation.

    If the posterior `is_averaged` over the prior, draws may range from a few effects to so many
    that any large set holds one, which says nothing of where they are. So a set must also reach
    the level if each draw counts inversely to its number of effects.
    """
    is_nonzero = draws.astype(bool).tocsc()
    is_drawn = np.diff(is_nonzero.indptr) > 0
    ranked = np.flatnonzero((inclusion > 0) & is_drawn)
    ranked = ranked[np.argsort(-inclusion[ranked], kind="stable")]
    sure, rest = np.split(ranked, [np.count_nonzero(inclusion[ranked] >= level)])

    miss_costs = np.ones(draws.shape[0])
    if is_averaged:
        weights = 1 / np.maximum(is_nonzero[:, ranked].sum(axis=1), 1)
        miss_costs = np.maximum(weights / weights.mean(), 1)

    sets = [np.array([entry]) for entry in sure]
    groups = _correlated_sets(
        A, rest, is_nonzero[:, rest], miss_costs, inclusion[rest], level, purity
    )
    sets += [rest[places] for places in groups]
    return sorted(sets, key=lambda members: -inclusion[members[0]])


def _correlated_sets(
    A: Matrix,
    ranked: np.ndarray,
    is_nonzero: "csc_array",
    miss_costs: np.ndarray,
    inclusion: np.ndarray,
    level: float,
    purity: float,
) -> list[np.ndarray]:
    """Return sets of places in `ranked`, whose columns come most probable first.

    Each column that is not yet in a set tries to lead one of close columns. Those that fall short
    of the level then try again, with a few that are more distant.
    """
    leads = np.flatnonzero(inclusion >= LEAST_LEAD_PROB)
    close_correlation = max(purity, CLOSE_CORRELATION)
    least_correlation = min(max(purity, LEAST_Z_SCORE / A.shape[0] ** 0.5), close_correlation)
    pairs = correlated_pairs(A.take_columns(ranked), leads, least_correlation, MAX_CANDIDATES)

    allowed_cost = (1 - level) * len(miss_costs)
    sets = []
    is_available = np.ones(len(ranked), bool)
    for most_distant in (0, MAX_DISTANT):
        for lead in leads:
            if not is_available[lead]:
                continue
            partners = slice(*np.searchsorted(pairs.first, [lead, lead + 1]))
            candidates = np.append(lead, pairs.second[partners])
            is_close = np.append(True, pairs.correlation[partners] > close_correlation)
            is_eligible = is_available[candidates] & (is_close | (most_distant > 0))
            candidates = candidates[is_eligible]
            is_close = is_close[is_eligible]
            close_prob = inclusion[candidates[is_close]].sum()
            if close_prob < LEAST_CLOSE_SHARE * level or inclusion[candidates].sum() < level:
                continue
            is_drawn = is_nonzero[:, candidates]
            is_missed = np.bincount(is_drawn.indices, minlength=len(miss_costs)) == 0
            if miss_costs @ is_missed > allowed_cost:
                continue  # the probabilities add up only because the entries come together
            chosen = _cover(is_drawn.toarray(), miss_costs, allowed_cost, is_close, most_distant)
            if chosen:
                is_available[candidates[chosen]] = False
                sets.append(np.sort(candidates[chosen]))
    return sets


def _cover(
    is_nonzero: np.ndarray,
    miss_costs: np.ndarray,
    allowed_cost: float,
    is_close: np.ndarray,
    most_distant: int,
) -> list[int]:
    """Return a few columns such that the rows where all are false cost little, or else none.

    The first column is always among them. The others are added greedily.
    """
    chosen = [0]
    is_missed = ~is_nonzero[:, 0]
    gains = miss_costs[is_missed] @ is_nonzero[is_missed]
    while miss_costs @ is_missed > allowed_cost:
        may_be_distant = np.count_nonzero(~is_close[chosen]) < most_distant
        allowed_gains = gains if may_be_distant else np.where(is_close, gains, 0)
        best = int(np.argmax(allowed_gains))
        if allowed_gains[best] < 0.5:  # which is 0 but for rounding, since no cost is below 1
            return []
        chosen.append(best)
        is_caught = is_missed & is_nonzero[:, best]
        gains -= miss_costs[is_caught] @ is_nonzero[is_caught]
        is_missed &= ~is_caught

    # A member may have been made needless by those that came after it.
    counts = is_nonzero[:, chosen].sum(axis=1)
    for member in reversed(chosen[1:]):
        if miss_costs @ (counts == is_nonzero[:, member]) <= allowed_cost:
            counts -= is_nonzero[:, member]
            chosen.remove(member)
    return chosen
