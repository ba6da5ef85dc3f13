"""Where the stepsizes come from."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fastgamp.common import checks
from fastgamp.matrices import Matrix
from fastgamp.methods import Profiles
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
    rows, columns = (squares > 0 if skip_empty else squares >= 0 for squares in A.squares)
    count, energy = A.team.total((np.count_nonzero(rows), A.squares.rows.sum()))
    area = max(1, int(count) * int(np.count_nonzero(columns)))
    of_rows, of_columns = (1.0 if used.all() else used.view(np.uint8) for used in (rows, columns))
    return Profiles(of_rows, of_columns, float(energy) / area)
