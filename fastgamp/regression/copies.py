"""Rows that are copies of one another, as in a bootstrap sample, or that have weights.

A model with many columns can fit all rows. Copies would then seem to prove that there is no noise,
and each would predict another that is left out. So there they count as one row, of more weight.
"""

import numpy as np

from fastgamp.regression.design import Design
from fastgamp.regression.families import Family

# A precision below this share of its column's diagonal may be rounding error.
RESOLVED = 1e-10
# Columns and copies for each distinct row, at which those are merged.
WIDE = 0.5
FEW_COPIES = 5.0
# The least share of those rows that then differ in their features.
UNREPLICATED = 0.9


def distinct_rows(design: Design) -> np.ndarray:
    """Number the rows of a standardised design from 0, so that copies share a number.

    They are found by their common projection on a random line.
    """
    m, n = design.shape
    marks = design.times(np.random.default_rng(0).standard_normal(n))
    order, numbers = np.argsort(marks), np.zeros(m)
    numbers[order[1:]] = np.cumsum(np.diff(marks[order]) > RESOLVED * np.sqrt(n))
    return numbers


def merged(design: Design, family: Family) -> np.ndarray | None:
    """The weights of a standardised design's rows, if copies are to be one. Their mean is then 1.

    Many copies, or rows that differ only in their response, are taken for true replicates.
    """
    m, n = design.shape
    if family.total > FEW_COPIES * n / WIDE:
        return None
    features = distinct_rows(design)
    keys = np.column_stack([features, *family.observed])
    _, firsts, places = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    is_replicated = features.max() + 1 < UNREPLICATED * len(firsts)
    if is_replicated or not family.total / FEW_COPIES <= len(firsts) <= n / WIDE:
        return None
    return np.bincount(firsts[places.ravel()], family.weights, m) * len(firsts) / family.total
