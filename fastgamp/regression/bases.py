"""Other coordinates for a design's coefficients, in which its linear system is small or regular.

*Rotating* a group that has more columns than there are rows keeps only the rows' span. That changes
no prior, and makes a factorisation small. *Whitening* replaces some columns by orthogonal ones of
one size. That changes no flat prior either, but turns a Gaussian one into Zellner's, to which it
does not matter how the columns are mixed.
"""

from typing import NamedTuple

import numpy as np

from fastgamp.common import EPS, ROUNDING_ERRORS, Map, Pair
from fastgamp.gaussian import Request, SpectralSystem
from fastgamp.gaussian.spectral import diagonalised
from fastgamp.matrices import ColumnMajorMatrix, Matrix, Products, as_dense, hstack
from fastgamp.regression.design import FLAT_GROUP, Design, Regressors
from fastgamp.regression.predictor import Covariance

# Columns are collinear if their correlation matrix has an eigenvalue below this.
COLLINEAR = 1e-3
# Flat columns are whitened only for accuracy, which is worth a dense copy of up to this size. Among
# more, the search of `collinear` finds those that need it.
MAX_WHITENED_FLAT = 800
MAX_WHITENED_FLAT_ENTRIES = 25_000_000


class Replacement(NamedTuple):
    """Centred `entries` in `groups` that stand for some `columns` of a design.

    `expand` takes rows of their coefficients to those of the columns.
    """

    columns: np.ndarray
    entries: np.ndarray
    groups: np.ndarray
    expand: Map


class Basis:
    """The `regressors` whose coefficients `expand` to those of a design.

    Parameters
    ----------
    design : Design
    whitened : Replacement, optional
        Its columns come first.
    rotate : bool
        Whether to rotate the wide groups.
    """

    def __init__(self, design: Design, whitened: Replacement | None, rotate: bool) -> None:
        self._design = design
        self._rotated = wide_groups(design) if rotate else np.zeros(0, int)
        self._replacements = [whitened] if whitened else []
        self._replacements += [_rotated(design, group) for group in self._rotated]
        is_unchanged = np.ones(design.shape[1] - 1, bool)
        for each in self._replacements:
            is_unchanged[each.columns] = False
        self.unchanged = np.flatnonzero(is_unchanged)
        self.regressors: Regressors = (
            self._with(self._replacements) if self._replacements else design
        )

    def expand(self, x: np.ndarray) -> np.ndarray:
        """Return the design's coefficients, for each row of `x`."""
        if not self._replacements:
            return x
        expanded = np.empty((len(x), self._design.shape[1]))
        for each in self._replacements:
            coefficients, x = np.hsplit(x, [len(each.groups)])
            expanded[:, each.columns] = each.expand(coefficients)
        expanded[:, np.append(self.unchanged, -1)] = x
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

    def _with(self, replacements: list[Replacement]) -> Regressors:
        """Return the regressors that have the new columns first, and then the unchanged ones."""
        design = self._design
        unchanged = self.unchanged
        blocks = [each.entries for each in replacements]
        groups = [each.groups for each in replacements]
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


def collinear_flat_columns(design: Design) -> np.ndarray:
    """Return the flat columns if they are few, and some combination is nearly constant."""
    columns = design.columns_of(FLAT_GROUP)
    m = design.shape[0]
    if not 1 < len(columns) <= min(MAX_WHITENED_FLAT, MAX_WHITENED_FLAT_ENTRIES / m):
        return columns[:0]
    squared_norms = design.weights.sum() * (design.column_var * design.scales**2)[columns]
    request = Request(profiles=(design.weights, 1 / squared_norms))
    values = SpectralSystem(Products(design[:, columns]), request).spectrum.values
    return columns if len(columns) > m or values[0] < COLLINEAR else columns[:0]


def whitened(design: Design) -> Replacement | None:
    """Return orthogonal columns in place of the design's `collinear` ones, if it has any.

    The flat ones come first. The others lose their part along those, which a flat prior takes up.
    """
    columns = design.collinear[np.argsort(design.groups[design.collinear], kind="stable")]
    if not len(columns):
        return None
    shares = design.weights / design.weights.sum()
    errors = (design.table.entry_errors * design.scales)[columns] / 10  # a typical one
    entries = np.zeros((design.shape[0], 0))
    directions = np.zeros((0, len(columns)))  # the columns' coefficients in each new column
    groups = []
    for group in np.unique(design.groups[columns]):
        is_member = design.groups[columns] == group
        block = as_dense(design.take_columns(columns[is_member]))
        overlaps = (entries.T * shares) @ block
        block = block - entries @ overlaps
        rotation, is_real = _whitening(block * np.sqrt(shares)[:, None], errors[is_member])
        members = np.eye(len(columns))[is_member] - overlaps.T @ directions
        entries = np.hstack([entries, np.einsum("ij,kj", block, rotation) * is_real])
        directions = np.vstack([directions, rotation @ members])
        groups += [group] * len(rotation)
    return Replacement(columns, entries, np.array(groups), lambda x: x @ directions)


def _whitening(block: np.ndarray, errors: np.ndarray) -> Pair:
    """Return as rows the combinations that make columns orthonormal, and a mask of the real ones.

    The others are no more than the `errors`. They get empty columns, and so keep their prior. This
    takes a singular value decomposition, since a Gram matrix would lose half the digits.
    """
    from scipy.linalg import svd

    _, values, vectors = svd(block, full_matrices=False, overwrite_a=True)
    is_real = values > np.linalg.norm(vectors * errors, axis=1)
    return vectors / np.where(is_real, values, 1)[:, None], is_real


def _rotated(design: Design, group: int) -> Replacement:
    """With ``A A^T = U S^2 U^T``, the columns are U S, and their u stands for ``A^T U S^-1 u``."""
    is_member = design.groups == group
    (values, _), vectors = diagonalised(design.row_gram(1.0 * is_member))
    is_real = values > len(values) * ROUNDING_ERRORS * EPS * values[-1]
    singular_values = np.sqrt(values[is_real])
    vectors = vectors[:, is_real]

    def expand(x: np.ndarray) -> np.ndarray:
        return design.adjoint_times(np.einsum("ck,ik", x / singular_values, vectors))[:, is_member]

    groups = np.full(len(singular_values), group)
    return Replacement(design.columns_of(group), vectors * singular_values, groups, expand)
