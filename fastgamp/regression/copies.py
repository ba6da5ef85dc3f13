"""Rows that are copies of one another, as in a bootstrap sample, or that have weights.

A model with many columns can fit all rows. Copies would then seem to prove that there is no noise,
and each would predict another that is left out. So there they count as one row, of more weight.
"""

import numpy as np

from fastgamp.regression.design import Design
from fastgamp.regression.families import Family

# Two standardised rows are copies if their projections differ by less than this for each column.
SAME_ROW = 1e-10
# Copies are merged if each distinct row has at least so many columns, and at most so many copies.
LEAST_COLUMNS_PER_ROW = 0.5
MAX_COPIES_PER_ROW = 5.0
# At least this share of those rows must also differ in their features, and not only in y.
LEAST_UNREPLICATED_SHARE = 0.9


def distinct_rows(design: Design) -> np.ndarray:
    """Return a number from 0 for each row of a standardised design, which copies share.

    Copies are found by their common projection on a random line.
    """
    m, n = design.shape
    projections = design.times(np.random.default_rng(0).standard_normal(n))
    order = np.argsort(projections)
    numbers = np.zeros(m)
    numbers[order[1:]] = np.cumsum(np.diff(projections[order]) > SAME_ROW * np.sqrt(n))
    return numbers


def merged_weights(design: Design, family: Family) -> np.ndarray | None:
    """Return the weights that make copies one row, with the mean 1, or None if they should stay.

    Many copies, or rows that differ only in their response, are taken for true replicates.
    """
    m, n = design.shape
    most_rows = n / LEAST_COLUMNS_PER_ROW
    least_rows = family.total_weight / MAX_COPIES_PER_ROW
    if least_rows > most_rows:
        return None
    numbers = distinct_rows(design.scaled_by_column())
    keys = np.column_stack([numbers, *family.observed])
    _, firsts, places = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    is_replicated = numbers.max() + 1 < LEAST_UNREPLICATED_SHARE * len(firsts)
    if is_replicated or not least_rows <= len(firsts) <= most_rows:
        return None
    totals = np.bincount(firsts[places.ravel()], family.weights, m)
    return totals * len(firsts) / family.total_weight
