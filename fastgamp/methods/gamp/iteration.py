"""The lines of `algorithm` fused into one sweep, with the damping given."""

from typing import NamedTuple

from fastgamp.common.records import Record
from fastgamp.kernels.update import Tally
from fastgamp.matrices import Sweep, SweepBuffers
from fastgamp.methods.base import Messages
from fastgamp.methods.gamp.side import Side, WholeSide
from fastgamp.methods.problem import Problem, State


class Thetas(NamedTuple):
    """The damping of one step. The paper leaves the two variances undamped."""

    s: float
    x: float
    nu_s: float = 1.0
    x_var: float = 1.0
    per_entry: bool = False  # whether entries whose denoiser amplifies are damped further


class Iteration:
    """The iterates of one problem, and the step that advances them."""

    measures: tuple[str, ...] = ()
    x_var_sum: float

    def __init__(self, problem: Problem) -> None:
        self.problem, steps, (rows, columns) = problem, problem.steps, problem.A.squares
        self.rows = Side(problem.likelihood, problem, rows > 0, steps.rows)
        is_fused = problem.prior.traits.separable
        side = Side if is_fused else WholeSide
        self.columns = side(problem.prior, problem, columns > 0, steps.columns)

        layout = problem.layout._replace(has_variance=steps.rows is None)
        vectors = self.columns.state, self.rows.inputs, self.rows.state, self.columns.inputs
        x, Ax, s, AHs = (planes[: len(layout.squared)] for planes in vectors)
        tasks = self.rows.task, self.columns.task if is_fused else None
        self._sweep = self._bind(SweepBuffers(layout, x, Ax, s, AHs, problem.threads, *tasks))

    def _bind(self, ports: SweepBuffers) -> Sweep:
        return self.problem.iterated(ports)

    def step(self, thetas: Thetas) -> tuple[Tally, Tally]:
        """Advance once, and return the tallies of the rows and of the columns."""
        steps, team = self.problem.steps, self.problem.A.team
        self.problem.meter.sweeps += 1
        self.rows.arm(thetas.s, thetas.nu_s, False, steps.factor(self.x_var_sum))
        self._sweep.rows()  # Algorithm 1, lines 6 to 9: nu_p, p, nu_s, s
        rows = self.rows.finish()
        if team.size > 1:
            rows = Tally._make(map(float, team.total(rows)))

        self.columns.arm(thetas.x, thetas.x_var, thetas.per_entry, steps.factor(rows.slope))
        self._sweep.columns()  # lines 10 to 13: tau_r, r, tau_x, x
        columns = self.columns.finish()
        if team.size > 1:
            columns, self.columns.state[:] = team.shared((columns, self.columns.state))
        self.x_var_sum = columns.slope
        if steps.relaxation:  # only from the second step is there a move to extrapolate
            self.rows.relax(steps.relaxation)
        return rows, columns

    def undo(self) -> None:
        """Return to the state before the last step. It needs fixed damping."""
        self.rows.undo()
        self.columns.undo()

    def go_to(self, state: State) -> None:
        """Start from `state`, which leaves nothing out."""
        self.rows.relax(0.0)
        self.problem.layout.fill(self.rows.state, state.s, 0)
        self.problem.layout.fill(self.columns.state, state.x, state.x_var)
        self.x_var_sum = self.problem.A.team.shared(self.columns.slope_sum())

    def iterates(self) -> State:
        """The damped iterates, which the next step may overwrite."""
        x, x_var = self.problem.layout.read(self.columns.state)
        return State(x=x, x_var=x_var, s=self.problem.layout.read(self.rows.state)[0])

    def messages(self) -> Messages:
        """What the likelihood's and the prior's denoisers were given in the last step."""
        return self.rows.message(), self.columns.message()

    def state(self) -> Record:
        """The very arrays that one step leaves to the next."""
        return {"rows": self.rows.arrays(), "columns": self.columns.arrays()}
