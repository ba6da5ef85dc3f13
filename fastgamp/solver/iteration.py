"""The GAMP iteration itself: Algorithms 1 and 2 of the paper, with the damping given."""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.update import Tally
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices.base import Matrix, Ports
from fastgamp.model import Mode
from fastgamp.planes import fill_planes, from_planes
from fastgamp.priors import Prior
from fastgamp.solver.result import State
from fastgamp.solver.side import Side
from fastgamp.solver.stepsizes import Profiles


class Thetas(NamedTuple):
    """The damping of one step. The paper leaves the two variances undamped."""

    s: float
    x: float
    nu_s: float = 1.0
    x_var: float = 1.0
    per_entry: bool = False  # whether entries whose denoiser amplifies are damped further


class Iteration:
    """The iterates of one problem, and the step that advances them."""

    def __init__(
        self,
        A: Matrix,
        prior: Prior,
        likelihood: Likelihood,
        mode: Mode,
        profiles: Profiles,
        start: State,
        parts: int,
        threads: int,
    ) -> None:
        (rows, columns), precision = A._squares, float(np.finfo(A.dtype).eps)
        self._profiles, self._start = profiles, start
        shared = profiles.mean_square is not None, precision, threads
        self.rows = Side(likelihood, mode, parts, rows > 0, profiles.rows, *shared)
        self.columns = Side(prior, mode, parts, columns > 0, profiles.columns, *shared)
        self.restart()

        squared = (False,) * parts + (True,) * (profiles.rows is None)
        vectors = self.columns.state, self.rows.inputs, self.rows.state, self.columns.inputs
        x, Ax, s, AHs = (planes[: len(squared)] for planes in vectors)
        ports = Ports(x, Ax, s, AHs, squared)
        self._sweep = A._sweep(ports, self.rows.task, self.columns.task, threads)

    def restart(self) -> None:
        """Go to the starting state."""
        self.rows.relax(0.0)
        fill_planes(self.rows.state, self._start.s, 0)
        fill_planes(self.columns.state, self._start.x, self._start.x_var)
        self.x_var_sum = self.columns.slope_sum()

    def step(self, thetas: Thetas) -> tuple[Tally, Tally]:
        """Advance once, and return the tallies of the rows and of the columns."""
        self.rows.arm(thetas.s, thetas.nu_s, False, self._profiles.factor(self.x_var_sum))
        self._sweep.rows()
        rows = self.rows.tally()

        self.columns.arm(
            thetas.x, thetas.x_var, thetas.per_entry, self._profiles.factor(rows.slope)
        )
        self._sweep.columns()
        columns = self.columns.tally()
        self.x_var_sum = columns.slope
        if self._profiles.relaxation:  # only from the second step is there a move to extrapolate
            self.rows.relax(self._profiles.relaxation)
        return rows, columns

    def state(self) -> State:
        """The damped iterates. They may be views, valid until the next step."""
        (x, x_var), (s, _) = from_planes(self.columns.state), from_planes(self.rows.state)
        return State(x=x, x_var=x_var, s=s)
