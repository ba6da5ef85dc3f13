"""Whether an answer fits the data as well as its variances say that it should."""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.common import ROUNDING_ERRORS
from fastgamp.common.records import Record, Saved
from fastgamp.kernels.jit import inline
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import Matrix, Team
from fastgamp.methods.sites import Values
from fastgamp.model.base import Message, Mode, Parameter
from fastgamp.priors import Prior

# The methods' approximations alone can raise the misfit of a good answer to this.
GOOD_MISFIT = 1.25
# Chance may add this many of the misfit's standard deviations.
MISFIT_DEVIATIONS = 5.0
# Convex models that merely suit the data poorly seldom pass the limit by this factor.
GROSS_MISFIT = 100.0
# A row whose likelihood curves upwards has a large score, unless a symmetry cancels it. So below
# this share of that curvature, the squared scores show a point between two mirrored answers.
SYMMETRIC_SCORES = 1e-3


class Misfit(NamedTuple):
    """A ratio that should be near 1, and the most that chance and the approximations explain.

    Both are NaN where the misfit is not defined. The ratio is infinite where the rows bear no
    information on x, as at 0 when only magnitudes are measured. A batch has a vector of each.
    """

    ratio: Parameter = math.nan
    limit: Parameter = math.nan

    @classmethod
    @np.errstate(all="ignore")
    def of_sums(cls, sums: np.ndarray, is_complex: bool) -> "Misfit":
        """Return the misfit, given the sums of the `row_terms` and of the last one's square."""
        scores, upward_curvature, expected, expected_squares = sums
        # The square of a real Gaussian has twice the relative variance of a complex one's.
        variance = expected_squares if is_complex else 2 * expected_squares
        expected = np.where(expected > 0, expected, math.nan)
        ratio = (scores + upward_curvature) / expected
        limit = GOOD_MISFIT + MISFIT_DEVIATIONS * np.sqrt(variance) / expected
        is_symmetric = scores < SYMMETRIC_SCORES * upward_curvature
        ratio = np.where(is_symmetric, math.inf, ratio)
        limit = np.where(is_symmetric, GOOD_MISFIT, limit)
        return cls(ratio, limit) if ratio.ndim else cls(float(ratio), float(limit))

    def is_poor(self, prior: Prior, likelihood: Likelihood) -> Parameter:
        """Return True if the misfit is so large that the answer is to blame, not only the models.

        Convex models have no wrong answer to settle on, and with Gaussian ones no method can err.
        """
        if prior.traits.gaussian and likelihood.traits.gaussian:
            return False
        if prior.traits.convex and likelihood.traits.convex:
            return self.ratio > GROSS_MISFIT * self.limit
        return self.ratio > self.limit

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        return {"ratio": self.ratio, "limit": self.limit}

    @classmethod
    def from_arrays(cls, saved: Saved) -> "Misfit":
        """Return the misfit that `to_arrays` stored."""
        return cls(ratio=saved.like("ratio", 0.0), limit=saved.like("limit", 0.0))


@inline
def row_terms(
    squared_s: Values, nu_s: Values, rounding: Values, cavity: Values, count: Values, weight: Values
) -> tuple[Values, Values, Values]:
    """Return a row's squared score, its upward curvature, and what is expected of their sum.

    The row has the `weight` w of `MisfitEstimator`, and its likelihood's weight is `count`.
    `rounding` is the squared rounding error of s.
    """
    # A count may mean repeats, which raise |s|^2, or a precision. Either reading must pass.
    leverage = np.minimum(np.maximum(cavity * nu_s, 0.0), 1.0)
    repeats = np.maximum(leverage + (1 - leverage) * count, 1.0)
    expected = np.maximum(nu_s, 0.0) + rounding
    return weight * squared_s / repeats, weight * np.maximum(-nu_s, 0.0), weight * expected


def has_misfit(likelihood: Likelihood, mode: Mode) -> bool:
    """Return True if the scores are those of a distribution's posterior mean."""
    return mode == "mmse" and likelihood.traits.normalised


class MisfitEstimator(NamedTuple):
    """Measures the misfit over A's rows, on all processes. It does not keep A alive."""

    occupied: np.ndarray  # whether each of this process's rows has any entry; 2-d for a batch
    team: Team

    @classmethod
    def of(cls, A: Matrix) -> "MisfitEstimator":
        return cls(A.squares.rows > 0, A.team)

    @np.errstate(all="ignore")
    def __call__(self, rows: Message[Likelihood], s: np.ndarray, nu_s: np.ndarray) -> Misfit:
        """Return the misfit of the scores `s` and `nu_s` that the `rows` have led to.

        With w the noise variance, if there is any, and else 1, the ratio is::

            1 + sum w (|s|^2 - nu_s) / sum w max(nu_s, 0)

        If z does follow its prediction ``N(p, p_var)``, then s is a score and nu_s its information,
        so they agree on average whatever the likelihood. With Gaussian noise the ratio is the
        residual sum of squares, in units of the noise, over the degrees of freedom that are left.
        """
        if not has_misfit(rows.model, rows.mode):
            return Misfit()
        shape = self.occupied.shape

        def by_row(values: Values) -> Values:
            return np.reshape(values, shape) if np.ndim(values) else values

        noise_var, counts = map(by_row, rows.model.noise()[1:])
        has_noise = self.team.total(np.any(np.atleast_1d(noise_var), axis=-1, keepdims=True))
        weights = self.occupied * np.where(has_noise, noise_var, 1.0)
        rounding = (ROUNDING_ERRORS * rows.eps * nu_s * abs(rows.denoiser_input)) ** 2
        squared_s, nu_s, rounding, cavity = map(by_row, (abs(s) ** 2, nu_s, rounding, rows.cavity))
        terms = row_terms(squared_s, nu_s, rounding, cavity, counts, weights)
        local_sums = np.array([term.sum(axis=-1) for term in (*terms, terms[-1] ** 2)])
        return Misfit.of_sums(self.team.total(local_sums), np.iscomplexobj(s))
