"""The `stepsize` option: a stepsize for each entry, one for all, or fixed ones."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fastgamp.common import checks
from fastgamp.matrices import Matrix, Team
from fastgamp.matrices.base import Squares
from fastgamp.methods import StepsizeRule
from fastgamp.model.base import Parameter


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


def stepsize_rule(stepsize: Stepsize, A: Matrix, skip_empty: bool) -> StepsizeRule:
    """Check `stepsize`, and return it in the form that the methods take.

    With `skip_empty`, scalar steps average only over the rows and columns that are not empty.
    """
    m, n = A.shape
    if isinstance(stepsize, FixedSteps):
        checks.length("nu_p", stepsize.nu_p, m, f"A has {m} rows")
        checks.length("tau_r", stepsize.tau_r, n, f"A has {n} columns")
        return StepsizeRule(1 / stepsize.nu_p, 1 / stepsize.tau_r, relaxation=stepsize.relaxation)
    if not isinstance(stepsize, str) or stepsize not in ("vector", "scalar"):
        raise ValueError(f"stepsize must be 'vector', 'scalar' or a FixedSteps; got {stepsize!r}")
    return StepsizeRule() if stepsize == "vector" else scalar_steps(A.squares, A.team, skip_empty)


def scalar_steps(squares: Squares, team: Team, skip_empty: bool) -> StepsizeRule:
    """Return the steps for which every entry of ``|A|^2`` counts as their average.

    A batch's `squares` have a row for each problem, and each problem gets its own average.
    """
    used_rows, used_columns = ((norms > 0) | (not skip_empty) for norms in squares)
    n_rows, sum_of_squares = team.total((used_rows.sum(axis=-1), squares.rows.sum(axis=-1)))
    mean_square = sum_of_squares / np.maximum(n_rows * used_columns.sum(axis=-1), 1)
    return StepsizeRule(
        rows=1.0 if used_rows.all() else used_rows.ravel().view(np.uint8),
        columns=1.0 if used_columns.all() else used_columns.ravel().view(np.uint8),
        mean_square=mean_square if np.ndim(mean_square) else float(mean_square),
    )
