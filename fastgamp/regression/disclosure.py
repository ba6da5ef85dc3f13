"""The part of a regression's covariance that can be stored without giving a training row away.

The covariance is the inverse of ``X^T X / noise_var`` plus the prior's precision, so it tells
``X^T X``. That sum hides its terms only if many rows share every direction. With fewer rows than
columns it gives their span, and a few known cells of a row then give the rest. If one row alone has
a category, that category's line of the sum is the row itself.
"""

import numpy as np

from fastgamp.gaussian.spectral import diagonalised
from fastgamp.regression.copies import distinct_rows
from fastgamp.regression.design import Design
from fastgamp.regression.predictor import Covariance

# The factor of a whole covariance takes 5 MB at so many coefficients, which is enough for a file.
MAX_STORED_COEFFICIENTS = 800
# With fewer rows for each column, the rows are the few short vectors that the sum allows.
LEAST_ROWS_PER_COLUMN = 2
# A row is hidden if it has less than this share of the sum, in the direction where it has most.
MAX_LEVERAGE = 0.9
# An eigenvalue below this share of the largest is a zero with rounding errors.
LEAST_EIGENVALUE = 1e-12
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
    if design.shape[1] <= MAX_STORED_COEFFICIENTS and _hides_rows(design):
        triangle = np.linalg.qr(whole.factor).R  # no group is wide, so every sign is 1
        return Covariance(whole.independent, triangle, np.ones(len(triangle)))
    kept = design.table.kept
    diagonal = whole.diagonal
    typical_var = np.minimum(left_out_var, OUTLYING_VARIANCE * np.median(left_out_var)).mean()
    terms = diagonal[kept] * design.column_var
    height = _cut_off_height(terms, max(typical_var - diagonal[-1], 0))
    is_cut = terms > height
    diagonal[kept[is_cut]] = height / design.column_var[is_cut]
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
    (values, _), vectors = diagonalised(design.gram(np.bincount(firsts, minlength=m)))
    is_real = values > LEAST_EIGENVALUE * values[-1]
    whitening = vectors[:, is_real] / np.sqrt(values[is_real])
    for _, block in design.row_blocks():
        if np.square(block @ whitening).sum(axis=1).max() >= MAX_LEVERAGE:
            return False
    return True
