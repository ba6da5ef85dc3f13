"""The part of a regression's covariance that can be stored without giving a training row away.

The covariance is the inverse of ``X^T X / noise_var`` plus the prior's precision, so it tells
``X^T X``. That sum hides its terms only if many rows share every direction. With fewer rows than
columns it gives their span, and a few known cells of a row then give the rest. If one row alone has
a category, that category's line of the sum is the row itself.
"""

import numpy as np

from fastgamp.gaussian import cost
from fastgamp.regression.copies import distinct_rows
from fastgamp.regression.design import Design
from fastgamp.regression.predictor import Covariance

_ROWS_A_COLUMN = 2  # with fewer, the rows are the few short vectors that the sum allows
_MOST_LEVERAGE = 0.9  # a row's share of the sum, in the direction where that is largest
_OUTLYING = 10.0  # times the median, beyond which one row's variance would decide the mean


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
    if _hides_rows(design):  # and so no part is wide, and every sign is 1
        triangle = np.linalg.qr(whole.factor).R
        return Covariance(whole.independent, triangle, np.ones(len(triangle)))
    kept, diagonal = design.table.kept, whole.diagonal
    typical = np.minimum(left_out_var, _OUTLYING * np.median(left_out_var))
    terms = diagonal[kept] * design.spreads
    height = _height(terms, max(typical.mean() - diagonal[-1], 0))
    is_cut = terms > height
    diagonal[kept[is_cut]] = height / design.spreads[is_cut]
    return Covariance(diagonal, np.zeros((0, len(diagonal))), np.zeros(0))


def _height(terms: np.ndarray, total: float) -> float:
    """Return the h at which ``sum(min(terms, h))`` is the `total`, or no less than every term."""
    rising = np.sort(terms)
    below = np.cumsum(rising) - rising
    return float(np.max((total - below) / np.arange(len(terms), 0, -1), initial=0))


def _hides_rows(design: Design) -> bool:
    """Return whether the distinct rows are many, and none has a direction nearly to itself."""
    n = design.shape[1]
    if n > cost.MAX_FACTORED:  # which would be too dear to check
        return False
    sizes = np.sqrt(np.where(design.table.is_constant, np.inf, design.spreads))
    design = design.scaled(1 / sizes)
    is_first = np.zeros(design.shape[0], bool)  # since copies of a row hide nothing
    is_first[np.unique(distinct_rows(design), return_index=True)[1]] = True
    if is_first.sum() < _ROWS_A_COLUMN * n:
        return False
    values, vectors = np.linalg.eigh(design.gram(1.0 * is_first))
    is_real = values > 1e-12 * values[-1]
    whitening = vectors[:, is_real] / np.sqrt(values[is_real])
    leverages = (np.square(block @ whitening).sum(axis=1) for _, block in design.row_blocks())
    return all(own.max() < _MOST_LEVERAGE for own in leverages)
