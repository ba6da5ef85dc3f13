"""Whether an answer fits the data as well as its own variances say."""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.common import ROUNDING_ERRORS
from fastgamp.likelihoods import Likelihood
from fastgamp.linalg.krylov import dot, squared_norm
from fastgamp.matrices import Matrix, Team
from fastgamp.model.base import Message
from fastgamp.priors import Prior

# The approximations' own excess, and then chance's.
GOOD_MISFIT = 1.25
MISFIT_DEVIATIONS = 5.0
# More than convex models that merely suit the data poorly are apt to give.
GROSS_MISFIT = 100.0


class Misfit(NamedTuple):
    """A ratio that should be near 1, and the most that chance and the approximations explain."""

    ratio: float = math.nan
    limit: float = math.nan

    def is_poor(self, prior: Prior, likelihood: Likelihood) -> bool:
        """Whether the answer is to blame, and not only the models.

        Convex models have no wrong answer to settle on, and with Gaussian ones no method can err.
        """
        if prior.traits.gaussian and likelihood.traits.gaussian:
            return False
        is_convex = prior.traits.convex and likelihood.traits.convex
        return self.ratio > self.limit * (GROSS_MISFIT if is_convex else 1.0)


class Judge(NamedTuple):
    """Finds the misfit of the rows that are not empty, on all the processes that hold some."""

    occupied: np.ndarray
    team: Team

    @classmethod
    def of(cls, A: Matrix) -> "Judge":
        return cls(A.squares.rows > 0, A.team)

    @np.errstate(all="ignore")
    def __call__(self, rows: Message[Likelihood], s: np.ndarray, nu_s: np.ndarray) -> Misfit:
        """``1 + sum w (|s|^2 - nu_s) / sum w max(nu_s, 0)``, with w the noise variance, if any.

        If z does follow its prediction ``N(p, p_var)``, then s is a score and nu_s its information,
        so they agree on average whatever the likelihood. With Gaussian noise the ratio is the
        residual sum of squares, in units of the noise, over the degrees of freedom that are left.
        """
        if rows.mode != "mmse" or not rows.model.traits.normalised:
            return Misfit()
        _, var, counts = rows.model.noise()
        # A weight may mean repeats, which raise |s|^2, or a precision. Either reading must pass.
        if np.any(counts > 1):
            leverage = np.clip(rows.cavity * nu_s, 0, 1)
            s = s / np.sqrt(np.maximum(leverage + (1 - leverage) * counts, 1))
        weights = self.occupied * (var if self.team.total(np.any(var)) else 1.0)
        rounding = (ROUNDING_ERRORS * rows.eps * nu_s * abs(rows.denoiser_input)) ** 2
        expected = weights * (np.maximum(nu_s, 0) + rounding)
        found = squared_norm(np.sqrt(weights) * s) + dot(weights, np.maximum(-nu_s, 0))
        found, total, squares = np.array(
            self.team.total((found, expected.sum(), squared_norm(expected)))
        )
        chance = np.sqrt(2 * squares / (1 + np.iscomplexobj(s))) / total
        limit = GOOD_MISFIT + MISFIT_DEVIATIONS * chance
        return Misfit(float(found / total), float(limit)) if total > 0 else Misfit()
