"""The lines of `algorithm` fused into one sweep, with the damping given."""

from typing import NamedTuple

from fastgamp.common.records import Record, Saved
from fastgamp.kernels.structs import struct
from fastgamp.kernels.update import Tally
from fastgamp.matrices import Sweep, SweepBuffers
from fastgamp.methods.base import Messages
from fastgamp.methods.gamp.side import NonSeparableSide, Side
from fastgamp.methods.problem import Problem, State


@struct
class Thetas(NamedTuple):
    """The damping of each iterate in one step. The paper leaves the two variances undamped."""

    s: float
    x: float
    nu_s: float = 1.0
    x_var: float = 1.0
    per_entry: bool = False  # whether entries of x whose denoiser amplifies are damped further

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        return {
            "s": self.s,
            "x": self.x,
            "nu_s": self.nu_s,
            "x_var": self.x_var,
            "per_entry": self.per_entry,
        }

    @classmethod
    def from_arrays(cls, saved: Saved) -> "Thetas":
        """Return the thetas that `to_arrays` stored."""
        return cls(
            s=saved.like("s", 0.0),
            x=saved.like("x", 0.0),
            nu_s=saved.like("nu_s", 0.0),
            x_var=saved.like("x_var", 0.0),
            per_entry=saved.like("per_entry", False),
        )


class Iteration:
    """The iterates of one problem, and the step that advances them. Call `go_to` before `step`."""

    measures: tuple[str, ...] = ()  # what this form of the iteration adds to `Result.measures`
    x_var_sum: float  # from which scalar stepsizes get the next nu_p

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        steps = problem.steps
        squares = problem.A.squares
        is_separable = problem.prior.traits.separable
        column_side = Side if is_separable else NonSeparableSide
        self.rows = Side(problem.likelihood, problem, squares.rows > 0, steps.rows)
        self.columns = column_side(problem.prior, problem, squares.columns > 0, steps.columns)

        # Where the cavities are prescribed, the sweep leaves out the planes of the variances.
        layout = problem.layout._replace(has_variance=steps.rows is None)
        swept = slice(len(layout.squared))
        buffers = SweepBuffers(
            layout=layout,
            x=self.columns.state[swept],
            Ax=self.rows.inputs[swept],
            s=self.rows.state[swept],
            AHs=self.columns.inputs[swept],
            threads=problem.threads,
            on_rows=self.rows.task,
            on_columns=self.columns.task if is_separable else None,
        )
        self._sweep = self._bind(buffers)

    def _bind(self, buffers: SweepBuffers) -> Sweep:
        """Return the sweep that a step takes."""
        return self.problem.step_sweep(buffers)

    def go_to(self, state: State) -> None:
        """Start from `state`, which leaves nothing out."""
        layout = self.problem.layout
        self.rows.relax(0.0)
        layout.fill(self.rows.state, state.s, 0)
        layout.fill(self.columns.state, state.x, state.x_var)
        self.x_var_sum = self.problem.A.team.shared(self.columns.derivative_sum())

    def step(self, thetas: Thetas) -> tuple[Tally, Tally]:
        """Advance once, and return the tallies of the rows and of the columns."""
        steps = self.problem.steps
        team = self.problem.A.team
        self.problem.meter.sweeps += 1

        self.rows.configure(thetas.s, thetas.nu_s, False, steps.cavity_scale(self.x_var_sum))
        self._sweep.rows()  # Algorithm 1, lines 6 to 9: nu_p, p, nu_s, s
        rows = self.rows.finish()
        if team.size > 1:
            rows = Tally._make(map(float, team.total(rows)))

        cavity_scale = steps.cavity_scale(rows.derivative_sum)
        self.columns.configure(thetas.x, thetas.x_var, thetas.per_entry, cavity_scale)
        self._sweep.columns()  # lines 10 to 13: tau_r, r, tau_x, x
        columns = self.columns.finish()
        if team.size > 1:
            columns, self.columns.state[:] = team.shared((columns, self.columns.state))

        self.x_var_sum = columns.derivative_sum
        if steps.relaxation:  # only from the second step is there a move to extrapolate
            self.rows.relax(steps.relaxation)
        return rows, columns

    def undo(self) -> None:
        """Return to the state before the last step. This needs fixed damping."""
        self.rows.undo()
        self.columns.undo()

    def iterates(self) -> State:
        """Return the damped iterates, which the next step may overwrite."""
        x, x_var = self.problem.layout.read(self.columns.state)
        s, _ = self.problem.layout.read(self.rows.state)
        return State(x=x, x_var=x_var, s=s)

    def messages(self) -> Messages:
        """Return what the likelihood's and the prior's denoisers were given in the last step."""
        return self.rows.message(), self.columns.message()

    def to_arrays(self) -> Record:
        """Return the planes that one step leaves to the next. They are not copies."""
        return {"rows": self.rows.to_arrays(), "columns": self.columns.to_arrays()}

    def restore(self, saved: Saved, x_var_sum: float) -> None:
        """Go on from what `to_arrays` stored after a step that left this `x_var_sum`."""
        saved.fill(self.to_arrays())  # in place, since the kernels hold the planes by address
        self.x_var_sum = x_var_sum
        self.rows.relax(self.problem.steps.relaxation)
