"""The part of a regression's covariance that can be stored without giving a training row away.

The covariance is the inverse of ``X^T X / noise_var`` plus the prior's precision, so it tells
``X^T X``. That sum hides its terms only if many rows share every direction. With fewer rows than
columns it gives their span, and a few known cells of a row then give the rest. If one row alone has
a category, that category's line of the sum is the row itself.
"""

import numpy as np

from fastgamp.control import tuning
from fastgamp.regression.design import Design
from fastgamp.regression.predictor import Covariance

_ROWS_A_COLUMN = 2  # with fewer, the rows are the few short vectors that the sum allows
_MOST_LEVERAGE = 0.9  # a row's share of the sum, in the direction where that is largest
_OUTLYING = 10.0  # times the median, beyond which a row's ratio would decide the mean


def safe_covariance(
    whole: Covariance, design: Design, noise_var: float, left_out_var: np.ndarray
) -> Covariance:
    """Return the `whole` if it hides the design's rows, and else a diagonal that stands in for it.

    Parameters
    ----------
    left_out_var : ndarray
        The variance of each row's z under the fit without that row. The diagonal is scaled to give
        these on average, so that it suits new rows that are like the training rows.
    """
    if _hides_rows(design):
        return whole
    # A coefficient's variance is at most this if the others are known. Its marginal variance is
    # inflated by correlations, which cancel in a prediction but would not in a diagonal.
    kept, diagonal = design.table.kept, whole.diagonal
    squares = design.spreads * design.weights.sum()
    given_others = np.divide(noise_var, squares, out=np.full(len(kept), np.inf), where=squares > 0)
    diagonal[kept] = np.minimum(diagonal[kept], given_others)

    unscaled = design.scaled(np.ones(len(kept))).row_squares(np.append(diagonal[kept], 0))
    if (is_off_centre := unscaled > 0).any():
        ratios = np.maximum(left_out_var - diagonal[-1], 0)[is_off_centre] / unscaled[is_off_centre]
        diagonal[kept] *= np.minimum(ratios, _OUTLYING * np.median(ratios)).mean()
    return Covariance(diagonal, np.zeros((0, len(diagonal))), np.zeros(0))


def _hides_rows(design: Design) -> bool:
    """Return whether the distinct rows are many, and none has a direction nearly to itself."""
    n = design.shape[1]
    if n > tuning.MAX_FACTORED:  # which would be too dear to check
        return False
    sizes = np.sqrt(np.where(design.table.idle, np.inf, design.spreads))
    design = design.scaled(1 / sizes)
    # Copies of a row hide nothing. They are found by their common projection on a random line.
    marks = design.times(np.random.default_rng(0).standard_normal(n))
    order, is_first = np.argsort(marks), np.ones(len(marks), bool)
    is_first[order[1:]] = np.diff(marks[order]) > 1e-12 * np.abs(marks).max()
    if is_first.sum() < _ROWS_A_COLUMN * n:
        return False
    values, vectors = np.linalg.eigh(design.gram(1.0 * is_first))
    is_real = values > 1e-12 * values[-1]
    whitening = vectors[:, is_real] / np.sqrt(values[is_real])
    leverages = (np.square(block @ whitening).sum(axis=1) for _, block in design.rows())
    return all(own.max() < _MOST_LEVERAGE for own in leverages)
