"""A checked problem, as the methods get it."""

from typing import NamedTuple

import numpy as np

from fastgamp.common.types import Reals
from fastgamp.kernels.planes import Layout
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices.metered import Metered
from fastgamp.matrices.products import Products
from fastgamp.model.base import Mode
from fastgamp.priors import Prior


class Profiles(NamedTuple):
    """The spreads ``1 / nu_p`` and ``1 / tau_r`` up to a factor each. None means from S."""

    rows: Reals | None = None
    columns: Reals | None = None
    # With scalar steps, every entry of S counts as this, so a factor is this times a sum of slopes.
    mean_square: float | None = None
    relaxation: float = 0.0

    @property
    def are_fixed(self) -> bool:
        return self.rows is not None and self.mean_square is None

    def factor(self, slopes: float) -> float:
        """One side's factor, given the sum of the other side's slopes."""
        return 1.0 if self.mean_square is None else self.mean_square * slopes


class Problem(NamedTuple):
    """A matrix and models that fit together, and the options that a method must honour."""

    A: Metered
    prior: Prior
    likelihood: Likelihood
    mode: Mode
    layout: Layout  # of x and its variance, and likewise of z
    threads: int
    steps: Profiles
    damping: tuple[float, float] | None  # None if it is left to the method
    rotate: bool | None

    @property
    def learns(self) -> bool:
        return self.prior.learns or self.likelihood.learns

    def products(self) -> Products:
        """New buffers for single products with A."""
        return Products(self.A, self.layout.is_complex, self.threads)

    def natural_dual_step(self, x_var: Reals) -> float:
        """A scalar `nu_p` in the problem's own units: the likelihood's average curvature at 0."""
        A, is_exact = self.A, not np.all(self.likelihood.noise().var)
        nu_s = self.likelihood.evaluate("map", np.zeros(A.shape[0], self.layout.dtype), 0.0)[0][1]
        sums = len(nu_s), nu_s.sum(), A.squares.rows.sum(), is_exact
        m, curvature, energy, any_exact = A.team.total(sums)
        # A constraint has no curvature, or an infinite one. Then take GAMP's own first step.
        p_var = float(energy / m * np.mean(x_var)) or 1.0
        return 1 / p_var if any_exact or not curvature else float(curvature / m)
