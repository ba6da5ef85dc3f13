"""The part of a regression's covariance that can be stored without giving a training row away.

The covariance is the inverse of ``X^T X / noise_var`` plus the prior's precision, so it tells
``X^T X``. That sum hides its terms only if many rows share every direction. With fewer rows than
columns it gives their span, and a few known cells of a row then give the rest. If one row alone has
a category, that category's line of the sum is the row itself.
"""

import numpy as np

from fastgamp.gaussian import Request
from fastgamp.gaussian.cost import choose_by_trial
from fastgamp.linalg.vectors import reciprocal
from fastgamp.matrices import Products
from fastgamp.regression.copies import distinct_rows
from fastgamp.regression.design import Design
from fastgamp.regression.predictor import Covariance

# With fewer rows for each column, the rows are the few short vectors that the sum allows.
LEAST_ROWS_PER_COLUMN = 2
# A row is hidden if it has less than this share of the sum, in the direction where it has most.
MAX_LEVERAGE = 0.9
# Leverages are those under this ridge on unit columns. Where they are probed, the roots of their
# odds have the second relative error.
SLIGHT_RIDGE = 1e-10
LEVERAGE_ERROR = 0.1
# Beyond so many times the median, one row's variance would decide the mean.
OUTLYING_VARIANCE = 10.0


def safe_covariance(whole: Covariance, design: Design, left_out_var: np.ndarray) -> Covariance:
    """Return the `whole` if it hides the design's rows, and else a diagonal that stands in for it.

    Correlated columns inflate their coefficients' variances. That cancels in a prediction, but
    would not under a diagonal. So the columns' terms in a prediction's variance are cut off at one
    height, at which a new row that is like the training rows gets the right variance on average.

    Parameters
    ----------
    left_out_var : ndarray
        The variance of each row's z under the fit without that row.
    """
    if _hides_rows(design):
        triangle = np.linalg.qr(whole.factor).R  # no group is wide, so every sign is 1
        return Covariance(whole.independent, triangle, np.ones(len(triangle)))
    kept = design.table.kept
    diagonal = whole.diagonal
    typical_var = np.minimum(left_out_var, OUTLYING_VARIANCE * np.median(left_out_var)).mean()
    terms = diagonal[kept] * design.column_var
    height = _cut_off_height(terms, max(typical_var - diagonal[-1], 0))
    is_cut = terms > height
    # A row's size in those columns says little of its variance, so all rows share half of theirs.
    diagonal[kept[is_cut]] = height / 2 / design.column_var[is_cut]
    diagonal[-1] += height / 2 * np.count_nonzero(is_cut)
    return Covariance(diagonal, np.zeros((0, len(diagonal))), np.zeros(0))


def _cut_off_height(terms: np.ndarray, total: float) -> float:
    """Return the h at which ``sum(min(terms, h))`` is the `total`, or no less than every term."""
    rising = np.sort(terms)
    below = np.cumsum(rising) - rising
    return float(np.max((total - below) / np.arange(len(terms), 0, -1), initial=0))


def _hides_rows(design: Design) -> bool:
    """Return True if the distinct rows are many, and none has a direction nearly to itself."""
    m, n = design.shape
    design = design.divided_by(np.sqrt(design.column_var))
    _, firsts = np.unique(distinct_rows(design), return_index=True)  # copies of a row hide nothing
    if len(firsts) < LEAST_ROWS_PER_COLUMN * n:
        return False
    is_first = 1.0 * np.bincount(firsts, minlength=m)
    if _largest_share_of_a_column(design, is_first) >= MAX_LEVERAGE:  # which spares a large system
        return False
    products = Products(design)
    request = Request(marginals=True, error=LEVERAGE_ERROR)
    precisions = is_first, np.full(n, SLIGHT_RIDGE * len(firsts))
    system = choose_by_trial(products, request, *precisions)(products, request)
    return bool(system.update(*precisions).leverages().max() < MAX_LEVERAGE)


def _largest_share_of_a_column(design: Design, weights: np.ndarray) -> float:
    """Return the most that an entry has of its column's squares. Its row's leverage is more."""
    table = design.table
    means = table.shifts + design.centres
    extremes = np.maximum(table.highs - means, means - table.lows) * design.scales
    sums = design.adjoint_times(weights, squared=True)[:-1]
    return float(np.max(extremes**2 * reciprocal(sums), initial=0))
