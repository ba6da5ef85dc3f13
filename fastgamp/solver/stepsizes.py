"""Where the stepsizes come from."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from fastgamp.common import checks
from fastgamp.matrices.base import Matrix
from fastgamp.model.base import Parameter
from fastgamp.solver.problem import Problem
from fastgamp.solver.side import indicator


@dataclass(frozen=True, eq=False, kw_only=True)
class FixedSteps:
    """Stepsizes that stay as given, in place of those that GAMP adapts.

    Parameters
    ----------
    nu_p : float or array_like
        The dual step in ``p = s + nu_p A x``: a positive scalar, or one value per row.
    tau_r : float or array_like
        The primal step in ``r = x - tau_r A^H s``: a positive scalar, or one value per column.
    relaxation : float
        From -1 to 1. The dual step multiplies ``x + relaxation (x - last x)``, as in `pdhg`.
    """

    nu_p: Parameter
    tau_r: Parameter
    relaxation: float = 0.0

    def __post_init__(self) -> None:
        for name in ("nu_p", "tau_r"):
            object.__setattr__(self, name, checks.positive(name, getattr(self, name)))
        relaxation = checks.number("relaxation", self.relaxation)
        checks.require("relaxation", relaxation, abs(relaxation) <= 1, "between -1 and 1")


Stepsize = Literal["vector", "scalar"] | FixedSteps


class Profiles(NamedTuple):
    """The spreads ``1 / nu_p`` and ``1 / tau_r`` up to a factor each. None means from S."""

    rows: Any = None
    columns: Any = None
    # With scalar steps, every entry of S counts as this, so a factor is this times a sum of slopes.
    mean_square: float | None = None
    relaxation: float = 0.0

    def factor(self, slopes: float) -> float:
        """One side's factor, given the sum of the other side's slopes."""
        return 1.0 if self.mean_square is None else self.mean_square * slopes


def profiles_for(stepsize: Stepsize, A: Matrix, skip_empty: bool) -> Profiles:
    """Check `stepsize`. With `skip_empty`, scalar steps average over occupied lines only."""
    m, n = A.shape
    if isinstance(stepsize, FixedSteps):
        checks.length("nu_p", stepsize.nu_p, m, f"A has {m} rows")
        checks.length("tau_r", stepsize.tau_r, n, f"A has {n} columns")
        return Profiles(1 / stepsize.nu_p, 1 / stepsize.tau_r, relaxation=stepsize.relaxation)
    if not isinstance(stepsize, str) or stepsize not in ("vector", "scalar"):
        raise ValueError(f"stepsize must be 'vector', 'scalar' or a FixedSteps; got {stepsize!r}")
    if stepsize == "vector":
        return Profiles()
    rows, columns = (squares > 0 if skip_empty else squares >= 0 for squares in A._squares)
    count, energy = A._total((np.count_nonzero(rows), A._squares.rows.sum()))
    area = max(1, int(count) * int(np.count_nonzero(columns)))
    return Profiles(indicator(rows), indicator(columns), float(energy) / area)


def natural_dual_step(problem: Problem, x_var: Any) -> float:
    """A scalar `nu_p` in the problem's own units: the likelihood's average curvature at 0."""
    A, likelihood = problem.A, problem.likelihood
    nu_s = likelihood._evaluate("map", np.zeros((2 + problem.is_complex, A.shape[0])))[0][1]
    exact = not np.all(getattr(likelihood._parts()[0].model, "var", 1))
    m, curvature, energy, any_exact = A._total(
        (len(nu_s), nu_s.sum(), A._squares.rows.sum(), exact)
    )
    # A constraint has no curvature, or an infinite one. Then take GAMP's own first step.
    p_var = float(energy / m * np.mean(x_var)) or 1.0
    return 1 / p_var if any_exact or not curvature else float(curvature / m)
