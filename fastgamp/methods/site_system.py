"""The Gaussian system that a run's last messages pose, and the exact variances that it gives."""

import functools

import numpy as np

from fastgamp.common import Pair
from fastgamp.gaussian import (
    QUICK_WORK,
    GaussianSystem,
    IterativeSystem,
    Request,
    can_factorise,
    choose_by_trial,
)
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import Matrix, Products
from fastgamp.methods import sites
from fastgamp.methods.base import Messages
from fastgamp.methods.problem import Problem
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
        if kind.is_exact and ties is None:
            self._factorise(row_variance, prior_precision, (rows.cavity, columns.cavity))
        else:
            self.system.update(row_precision, prior_precision, ties)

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
        """Those of the rows and of the columns."""
        return self.system.row_cavities(), self.system.column_cavities()

    def is_sound(self) -> bool:
        """Return False if some direction of x is too free for its variance to be found."""
        return self._is_harmless and self.system.is_resolved()


def _tied_hessian(rows: Message[Likelihood]) -> Pair:
    """Return the diagonal and the ties of the loss's Hessian, at the z of a message."""
    _, (z, _) = rows.outputs()
    s, curvature = rows.model.evaluate("map", z, 0.0, rows.eps)[0]
    return curvature, rows.model.ties(s)


def has_cheap_exact_variances(problem: Problem) -> bool:
    """Return True if exact variances exist and cost little, and the options allow them."""
    is_gaussian = problem.prior.traits.gaussian and problem.likelihood.traits.gaussian
    is_free = problem.damping is None and problem.steps.rows is None and problem.rotate is not False
    A = problem.A
    return is_gaussian and is_free and A.has_columns and can_factorise(A, QUICK_WORK)


@np.errstate(all="ignore")
def with_exact_variances(A: Matrix, messages: Messages) -> Messages | None:
    """Return messages with the same means and the exact variances, unless rounding hides those."""
    posed = SiteSystem(Products(A), messages, Request(marginals=True))
    p_var, r_precision = posed.cavities
    rows = sites.with_cavity(messages[0], p_var)
    columns = sites.with_cavity(messages[1], r_precision)
    is_finite = np.isfinite(rows.denoiser_input).all() and np.isfinite(columns.denoiser_input).all()
    return (rows, columns) if is_finite and posed.is_sound() else None
