"""Other coordinates for a design's coefficients, in which a factorisation is small and accurate."""

from functools import partial
from typing import NamedTuple

import numpy as np

from fastgamp.common import EPS, ROUNDING_ERRORS, Map
from fastgamp.gaussian import cost
from fastgamp.matrices import as_dense
from fastgamp.regression.design import FREE, Design
from fastgamp.regression.predictor import Covariance
from fastgamp.regression.spread import DRAW_ENTRIES
from fastgamp.regression.table import Table

# Columns; and the least eigenvalue of their correlations.
MAX_WHITENED = 100
COLLINEAR = 1e-3


class _Piece(NamedTuple):
    """Columns that stand for those of one label, and the way back from their coefficients."""

    columns: np.ndarray
    expand: Map


class _Way(NamedTuple):
    source: np.ndarray
    target: np.ndarray
    expand: Map


class Basis:
    """A `design` whose coefficients `expand` to those of the `original`.

    A label with more columns than there are rows is rotated into the rows' span, which changes no
    prior. A label among the `whitened` gets orthogonal columns of one size. For a Gaussian prior
    that is Zellner's, to which it does not matter how the columns are mixed.
    """

    def __init__(self, original: Design, whitened: frozenset[int] = frozenset()) -> None:
        self.original = self.design = original
        self._ways: list[_Way] = []
        self._wide = np.flatnonzero(_sizes(original) > original.shape[0])
        if not len(self._wide) and not whitened:
            return
        pieces, names = [], np.unique(original.labels[:-1])
        places = [np.flatnonzero(original.labels[:-1] == label) for label in names]
        for label, own in zip(names, places, strict=True):
            make = _whitened if label in whitened else _spanned if label in self._wide else _plain
            pieces.append(make(original, own))
        labels = np.repeat(names, [piece.columns.shape[1] for piece in pieces])
        table = Table(
            np.hstack([piece.columns for piece in pieces]), original.table.has_intercept, True
        )
        self.design = Design(table, original.weights, labels)
        self.design.left = original.left
        for label, own, piece in zip(names, places, pieces, strict=True):
            self._ways.append(_Way(np.flatnonzero(labels == label), own, piece.expand))

    @property
    def has_room(self) -> bool:
        """Whether a `covariance` is small enough to write out."""
        return self.design.shape[1] * self.original.shape[1] <= DRAW_ENTRIES

    def expand(self, x: np.ndarray) -> np.ndarray:
        """The original's coefficients, for each row of `x`."""
        if not self._ways:
            return x
        found = np.empty((len(x), self.original.shape[1]))
        found[:, -1] = x[:, -1]
        for source, target, expand in self._ways:
            found[:, target] = expand(x[:, source])
        return found

    def covariance(self, root: np.ndarray, variances: np.ndarray) -> Covariance:
        """The original's, if this one's is ``root^T root`` and the labels' priors have `variances`.

        Outside of the rows' span a wide label's prior is untouched.
        """
        priors = np.zeros(len(variances) + 1)
        priors[self._wide] = variances[self._wide]
        inside = np.sqrt(priors[self.design.labels])
        taken = np.diag(inside)[inside > 0]
        signs = np.repeat([1.0, -1.0], [len(root), len(taken)])
        factor = self.expand(np.vstack([root, taken]))
        return Covariance(priors[self.original.labels], factor, signs)


def reduced_size(design: Design) -> int:
    """The most columns that a `Basis` has."""
    return design.shape[1] - int(np.maximum(_sizes(design) - design.shape[0], 0).sum())


def is_collinear(design: Design, label: int) -> bool:
    """Whether a label has few columns, of which some combination is nearly constant.

    If they have a prior, one that is exactly so does not count: that is what factors are like.
    """
    own, weights = np.flatnonzero(design.labels[:-1] == label), design.weights
    most = cost.MAX_FACTORED if label == FREE else min(MAX_WHITENED, weights.sum() / 2)
    if not 1 < len(own) <= most or len(weights) * reduced_size(design) > cost.COPY_BUDGET:
        return False
    products = design[:, own].gram(weights)
    roots = np.sqrt(products.diagonal())
    values = np.linalg.eigvalsh(products / roots / roots[:, None])
    least = -np.inf if label == FREE else ROUNDING_ERRORS * len(own) * EPS * values[-1]
    return bool(np.any((least < values) & (values < COLLINEAR)))


def _sizes(design: Design) -> np.ndarray:
    return design.by_label(np.ones(design.shape[1]))


def _plain(design: Design, own: np.ndarray) -> _Piece:
    return _Piece(as_dense(design.take_columns(own)), np.asarray)


def _whitened(design: Design, own: np.ndarray) -> _Piece:
    """By a singular value decomposition, since a Gram matrix would lose half the digits."""
    from scipy.linalg import svd

    columns, table, roots = (
        as_dense(design.take_columns(own)),
        design.table,
        np.sqrt(design.weights)[:, None],
    )
    _, values, vectors = svd(columns * roots / np.linalg.norm(roots), full_matrices=False)
    errors = (table.entry_errors * design.scales)[own] / 10
    noise = np.linalg.norm(vectors * errors, axis=1)
    is_real = values > noise  # the other directions get an empty column, and so keep their prior
    back = vectors / np.where(is_real, values, 1)[:, None]
    return _Piece(np.einsum("ij,kj", columns, back) * is_real, partial(_times, back))


def _times(back: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.einsum("ck,kj", x, back)


def _spanned(design: Design, own: np.ndarray) -> _Piece:
    """With ``A A^T = U S^2 U^T``, the columns U S, whose u stands for ``A^T U S^-1 u``."""
    from scipy.linalg import eigh

    values, vectors = eigh(design[:, own].row_gram(1.0), overwrite_a=True, driver="evd")
    is_real = values > len(values) * ROUNDING_ERRORS * EPS * values[-1]
    roots, vectors = np.sqrt(values[is_real]), vectors[:, is_real]
    return _Piece(vectors * roots, partial(_lifted, design, own, (vectors / roots).T))


def _lifted(design: Design, own: np.ndarray, back: np.ndarray, x: np.ndarray) -> np.ndarray:
    return design.adjoint_times(_times(back, x))[:, own]
