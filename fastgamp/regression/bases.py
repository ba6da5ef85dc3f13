"""Other coordinates for a design's coefficients, in which its linear system is small or regular.

*Rotating* a group that has more columns than there are rows keeps only the rows' span. That changes
no prior, and makes a factorisation small. *Whitening* gives a group orthogonal columns of one size.
That changes no flat prior either, but turns a Gaussian one into Zellner's, to which it does not
matter how the columns are mixed.
"""

from typing import NamedTuple

import numpy as np

from fastgamp.common import EPS, ROUNDING_ERRORS, Map
from fastgamp.gaussian import Request, SpectralSystem
from fastgamp.gaussian.spectral import diagonalised
from fastgamp.matrices import ColumnMajorMatrix, Matrix, Products, as_dense, hstack
from fastgamp.regression.design import FLAT_GROUP, Design, Regressors
from fastgamp.regression.predictor import Covariance

# Columns are collinear if their correlation matrix has an eigenvalue below this.
COLLINEAR = 1e-3
# Zellner's prior is tried for a group of at most so many columns.
MAX_WHITENED = 100
# Flat columns are whitened only for accuracy, which is worth a dense copy of up to this size.
MAX_WHITENED_FLAT = 800
MAX_WHITENED_FLAT_ENTRIES = 25_000_000


class _Replacement(NamedTuple):
    """Centred columns that stand for a group's, and the map from their coefficients to its."""

    group: int
    entries: np.ndarray
    expand: Map


class Basis:
    """The `regressors` whose coefficients `expand` to those of a design.

    Parameters
    ----------
    design : Design
    whitened : set of int
        The groups to whiten.
    rotate : bool
        Whether to rotate the wide groups.
    """

    def __init__(self, design: Design, whitened: frozenset[int], rotate: bool) -> None:
        self._design = design
        self._rotated = wide_groups(design) if rotate else np.zeros(0, int)
        replacements = [_whitened(design, group) for group in sorted(whitened)]
        replacements += [_rotated(design, group) for group in self._rotated]
        self._expansions = {each.group: each.expand for each in replacements}
        self._unchanged = np.flatnonzero(~np.isin(design.groups[:-1], list(self._expansions)))
        self.regressors: Regressors = self._with(replacements) if replacements else design

    def expand(self, x: np.ndarray) -> np.ndarray:
        """Return the design's coefficients, for each row of `x`."""
        if not self._expansions:
            return x
        expanded = np.empty((len(x), self._design.shape[1]))
        expanded[:, np.append(self._unchanged, -1)] = x[:, -len(self._unchanged) - 1 :]
        for group, expand in self._expansions.items():
            coefficients = x[:, self.regressors.columns_of(group)]
            expanded[:, self._design.columns_of(group)] = expand(coefficients)
        return expanded

    def covariance(self, factor: np.ndarray, prior_var: np.ndarray) -> Covariance:
        """Return the design's covariance, if that of the regressors is ``factor^T factor``.

        Outside of the rows' span, a rotated group keeps its entry of `prior_var`. So that variance
        is put on the whole diagonal, and taken away again inside the span.
        """
        untouched_var = np.zeros(len(prior_var) + 1)
        untouched_var[self._rotated] = prior_var[self._rotated]
        deviations = np.sqrt(untouched_var[self.regressors.groups])
        inside_span = np.diag(deviations)[deviations > 0]
        signs = np.repeat([1.0, -1.0], [len(factor), len(inside_span)])
        expanded = self.expand(np.vstack([factor, inside_span]))
        return Covariance(untouched_var[self._design.groups], expanded, signs)

    def _with(self, replacements: list[_Replacement]) -> Regressors:
        """Return the regressors that have the new columns first, and then the unchanged ones."""
        design = self._design
        unchanged = self._unchanged
        blocks = [each.entries for each in replacements]
        groups = [np.full(each.entries.shape[1], each.group) for each in replacements]
        shares = design.weights / design.weights.sum()
        column_var = np.concatenate([np.einsum("i,ij,ij->j", shares, B, B) for B in blocks])
        if len(unchanged) <= len(column_var):  # a view's products would pass over the whole table
            blocks.append(as_dense(design.table.take_columns(unchanged)))
            source: Matrix = ColumnMajorMatrix(np.hstack(blocks))
        else:
            source = hstack([ColumnMajorMatrix(np.hstack(blocks)), design.table[:, unchanged]])
        return Regressors(
            source,
            centres=np.append(np.zeros(len(column_var)), design.centres[unchanged]),
            scales=np.append(np.where(column_var > 0, 1.0, 0.0), design.scales[unchanged]),
            intercept=design.intercept,
            groups=np.concatenate([*groups, design.groups[unchanged]]),
            column_var=np.append(column_var, design.column_var[unchanged]),
            weights=design.weights,
            loo_weights=design.loo_weights,
        )


def wide_groups(design: Design) -> np.ndarray:
    """Return the numbers of the groups that have more columns than there are rows."""
    return np.flatnonzero(design.group_sizes > design.shape[0])


def is_worth_whitening(design: Design, group: int) -> bool:
    """Return True if a group has few columns, of which some combination is nearly constant.

    If they have a prior, a combination that is exactly constant does not count. Every factor's
    indicators have one.
    """
    columns = design.columns_of(group)
    m = design.shape[0]
    if group == FLAT_GROUP:
        most = min(MAX_WHITENED_FLAT, MAX_WHITENED_FLAT_ENTRIES / m)
    else:
        most = min(MAX_WHITENED, design.weights.sum() / 2)
    if not 1 < len(columns) <= most:
        return False
    squared_norms = design.weights.sum() * (design.column_var * design.scales**2)[columns]
    request = Request(profiles=(design.weights, 1 / squared_norms))
    values = SpectralSystem(Products(design[:, columns]), request).spectrum.values
    if group == FLAT_GROUP:
        return len(columns) > m or values[0] < COLLINEAR
    rounding = ROUNDING_ERRORS * len(columns) * EPS * values[-1]
    return bool(np.any((rounding < values) & (values < COLLINEAR)))


def _whitened(design: Design, group: int) -> _Replacement:
    """Whiten by a singular value decomposition, since a Gram matrix would lose half the digits."""
    from scipy.linalg import svd

    columns = design.columns_of(group)
    entries = as_dense(design.take_columns(columns))
    roots = np.sqrt(design.weights / design.weights.sum())[:, None]
    _, values, vectors = svd(entries * roots, full_matrices=False, overwrite_a=True)
    # A typical error is a tenth of the largest. A direction that is no more than the errors gets an
    # empty column, and so keeps its prior.
    errors = (design.table.entry_errors * design.scales)[columns] / 10
    is_real = values > np.linalg.norm(vectors * errors, axis=1)
    directions = vectors / np.where(is_real, values, 1)[:, None]
    whitened = np.einsum("ij,kj", entries, directions) * is_real
    return _Replacement(group, whitened, lambda x: np.einsum("ck,kj", x, directions))


def _rotated(design: Design, group: int) -> _Replacement:
    """With ``A A^T = U S^2 U^T``, the columns are U S, and their u stands for ``A^T U S^-1 u``."""
    is_member = design.groups == group
    (values, _), vectors = diagonalised(design.row_gram(1.0 * is_member))
    is_real = values > len(values) * ROUNDING_ERRORS * EPS * values[-1]
    singular_values = np.sqrt(values[is_real])
    vectors = vectors[:, is_real]

    def expand(x: np.ndarray) -> np.ndarray:
        return design.adjoint_times(np.einsum("ck,ik", x / singular_values, vectors))[:, is_member]

    return _Replacement(group, vectors * singular_values, expand)
