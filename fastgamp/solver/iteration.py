"""The GAMP iteration itself: Algorithms 1 and 2 of the paper, with the damping given."""

from typing import NamedTuple

from fastgamp.kernels.planes import fill_planes, from_planes
from fastgamp.kernels.update import Tally
from fastgamp.matrices.base import Ports, Sweep
from fastgamp.model.base import Message, Model
from fastgamp.priors import PlugAndPlay
from fastgamp.solver.learning import Evidence
from fastgamp.solver.problem import Problem
from fastgamp.solver.result import State
from fastgamp.solver.side import Side, WholeSide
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

    _saved: tuple[str, ...] = ("rows", "columns", "x_var_sum")

    def __init__(self, problem: Problem, profiles: Profiles) -> None:
        self.problem, self._profiles = problem, profiles
        (rows, columns), averaged = problem.A._squares, profiles.mean_square is not None
        self.rows = Side(problem.likelihood, problem, rows > 0, profiles.rows, averaged)
        side = WholeSide if isinstance(problem.prior, PlugAndPlay) else Side
        self.columns = side(problem.prior, problem, columns > 0, profiles.columns, averaged)
        self._sweep = self._bind()

    def _bind(self) -> Sweep:
        problem = self.problem
        squared = (False,) * (1 + problem.is_complex) + (True,) * (self._profiles.rows is None)
        vectors = self.columns.state, self.rows.inputs, self.rows.state, self.columns.inputs
        x, Ax, s, AHs = (planes[: len(squared)] for planes in vectors)
        ports = Ports(x, Ax, s, AHs, squared)
        return problem.A._sweep(ports, self.rows.task, self.columns.task, problem.threads)

    def load(self, state: State) -> None:
        """Go to `state`, which leaves nothing out."""
        self.rows.relax(0.0)
        fill_planes(self.rows.state, state.s, 0)
        fill_planes(self.columns.state, state.x, state.x_var)
        self.x_var_sum = self.columns.slope_sum()

    def step(self, thetas: Thetas) -> tuple[Tally, Tally]:
        """Advance once, and return the tallies of the rows and of the columns."""
        self.rows.arm(thetas.s, thetas.nu_s, False, self._profiles.factor(self.x_var_sum))
        self._sweep.rows()
        rows = Tally._make(map(float, self.problem.A._total(self.rows.finish())))

        self.columns.arm(
            thetas.x, thetas.x_var, thetas.per_entry, self._profiles.factor(rows.slope)
        )
        self._sweep.columns()
        columns = self.columns.finish()
        self.x_var_sum = columns.slope
        if self._profiles.relaxation:  # only from the second step is there a move to extrapolate
            self.rows.relax(self._profiles.relaxation)
        return rows, columns

    def undo(self) -> None:
        """Return to the state before the last step."""
        self.rows.undo()
        self.columns.undo()

    def state(self) -> State:
        """A copy of the damped iterates."""
        x, x_var = from_planes(self.columns.state.copy())
        return State(x=x, x_var=x_var, s=from_planes(self.rows.state)[0].copy())

    def messages(self) -> tuple[Message, Message]:
        """What the likelihood's and the prior's denoisers were given in the last step."""
        return self.rows.message(), self.columns.message()

    def row_evidence(self) -> Evidence:
        """What the last step offers the likelihood to learn from."""
        return self.rows.evidence()._replace(total=self.problem.A._total)

    def use_likelihood(self, likelihood: Model) -> None:
        """Go on with other values of the likelihood's parameters."""
        self.rows.use(likelihood)
