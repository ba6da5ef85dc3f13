"""Credible sets from draws."""

import numpy as np

from fastgamp.common import Csr, Entries
from fastgamp.matrices.correlation import alike

# The inclusion probability of a set's first member.
LEAST_LEAD = 0.01
# A correlation with it, as susieR has; the share that such members must hold.
PURE = 0.5
CORE = 0.7
# Other members; and all the columns that are considered.
MAX_OUTSIDERS = 20
MAX_CANDIDATES = 1000
# Deviations of the correlation of unrelated columns.
BEYOND_CHANCE = 3.0


def credible_sets(
    A: Entries, draws: Csr, included: np.ndarray, level: float, purity: float
) -> list[np.ndarray]:
    """Each entry that is not yet in a set tries to lead one, the most probable first.

    It is joined by the columns most like it. Those that fall short of the `level` then try again,
    with a few that are less alike.
    """
    is_on = draws.astype(bool).tocsc()
    seen = np.flatnonzero((included > 0) & (np.diff(is_on.indptr) > 0))
    seen = seen[np.argsort(-included[seen], kind="stable")]
    sure = seen[included[seen] >= level]
    sets = [np.array([lead]) for lead in sure]

    # From here on, a column is known by its place among those that are left.
    seen = seen[len(sure) :]
    chances, is_on, is_free = included[seen], is_on[:, seen], np.ones(len(seen), bool)
    leads, pure = np.flatnonzero(chances >= LEAST_LEAD), max(purity, PURE)
    least = min(max(purity, BEYOND_CHANCE / A.shape[0] ** 0.5), pure)
    pairs = alike(A[:, seen], leads, least, MAX_CANDIDATES)
    for outsiders in (0, MAX_OUTSIDERS):
        for lead in leads:
            own = slice(*np.searchsorted(pairs.first, [lead, lead + 1]))
            members = np.append(lead, pairs.second[own])
            is_close = np.append(True, pairs.correlation[own] > pure)
            is_used = is_free[members] & (is_close | (outsiders > 0))
            members, is_close = members[is_used], is_close[is_used]
            has_core = is_free[lead] and chances[members[is_close]].sum() >= CORE * level
            if has_core and chances[members].sum() >= level:
                chosen = _covering(is_on[:, members].toarray(), level, ~is_close, outsiders)
                is_free[members[chosen]] = False
                sets += [seen[np.sort(members[chosen])]] * bool(chosen)
    return sorted(sets, key=lambda members: -included[members[0]])


def _covering(is_on: np.ndarray, level: float, is_far: np.ndarray, most_far: int) -> list[int]:
    """Few columns, with the first, of which one is on in a share `level` of the rows; or none."""
    chosen, allowed = [0], (1 - level) * len(is_on)
    missed = is_on[~is_on[:, 0]]
    gains = missed.sum(axis=0)
    while len(missed) > allowed:
        best = int(np.argmax(gains * (~is_far | (is_far[chosen].sum() < most_far))))
        if best == 0:
            return []
        chosen.append(best)
        gains -= missed[missed[:, best]].sum(axis=0)
        missed = missed[~missed[:, best]]
    counts = is_on[:, chosen].sum(axis=1)
    for member in chosen[:0:-1]:  # later ones may have made it needless
        if np.count_nonzero(counts == is_on[:, member]) <= allowed:
            counts -= is_on[:, member]
            chosen.remove(member)
    return chosen
