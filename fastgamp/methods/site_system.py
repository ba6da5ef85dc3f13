"""The Gaussian system that a run's last messages pose."""

import functools

import numpy as np

from fastgamp.common import Pair
from fastgamp.gaussian import (
    GaussianSystem,
    IterativeSystem,
    Request,
    choose_by_trial,
)
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import Products
from fastgamp.methods import sites
from fastgamp.methods.base import Messages
from fastgamp.model.base import Message

# A site is at least this share of its cavity. The longer side's are divided by, so there a flat
# prior or exact data needs the wider margin.
LONG_MARGIN = 1e-6
SHORT_MARGIN = 1e-15
# The relative error that a margin may leave in a variance.
HARMLESS_MARGIN = 1e-3
# Each factorisation shrinks the cavities, and so the margins, by up to six digits.
MARGIN_TRIALS = 3


class SiteSystem:
    """The Gaussian `system` whose sites match the models' denoisers at some messages."""

    def __init__(
        self, products: Products, messages: Messages, request: Request, rotate: bool | None = None
    ) -> None:
        rows, columns = messages
        prior_precision = sites.matching_sites(columns)
        ties = None
        if rows.model.traits.separable:
            row_variance = sites.matching_sites(rows)
            row_precision = 1 / np.maximum(row_variance, sites.CONVEX_MARGIN * rows.cavity)
        else:
            row_precision, ties = _tied_hessian(rows)
            request = request._replace(classes=rows.model.stride)
        kind: type[GaussianSystem] = IterativeSystem
        if rotate is not False:
            kind = choose_by_trial(products, request, row_precision, prior_precision)
        self.system = kind(products, request)
        self._is_harmless = True
        self._row_cavities = None if ties is None else rows.cavity
        if kind.is_exact and ties is None and request.marginals:
            self._factorise(row_variance, prior_precision, (rows.cavity, columns.cavity))
        elif self.system.keeps_columns:
            self.system.update(row_precision, prior_precision, ties)
        else:  # which divides by the prior's precision
            self.system.update(
                row_precision, np.maximum(prior_precision, LONG_MARGIN * columns.cavity)
            )

    def _factorise(
        self, row_variance: np.ndarray, prior_precision: np.ndarray, guess: Pair
    ) -> None:
        """Raise the sites by margins that shrink with the cavities, until those do no harm."""
        row_margin = LONG_MARGIN if self.system.keeps_columns else SHORT_MARGIN
        column_margin = SHORT_MARGIN if self.system.keeps_columns else LONG_MARGIN
        p_var, r_precision = guess
        for _ in range(MARGIN_TRIALS):
            raised = np.maximum(prior_precision, column_margin * r_precision)
            self.system.update(1 / np.maximum(row_variance, row_margin * p_var), raised)
            p_var = self.system.row_cavities()
            r_precision = self.system.column_cavities()
            allowed = HARMLESS_MARGIN * (r_precision + prior_precision)
            self._is_harmless = bool(np.all(raised - prior_precision <= allowed))
            if self._is_harmless:
                break
        self.cavities = p_var, r_precision

    @functools.cached_property
    def cavities(self) -> Pair:
        """Those of the rows and of the columns. Tied rows keep those of their message."""
        if self._row_cavities is not None:
            return self._row_cavities, self.system.column_cavities()
        return self.system.row_cavities(), self.system.column_cavities()

    def is_sound(self) -> bool:
        """Return False if some direction of x is too free for its variance to be found."""
        return self._is_harmless and self.system.is_resolved()


def _tied_hessian(rows: Message[Likelihood]) -> Pair:
    """Return the diagonal and the ties of the loss's Hessian, at the z of a message."""
    _, (z, _) = rows.outputs()
    s, curvature = rows.model.evaluate("map", z, 0.0, rows.eps)[0]
    return curvature, rows.model.ties(s)
