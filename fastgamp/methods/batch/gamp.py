"""GAMP on a batch: the two `Side`s of all problems, which each step updates for one of them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fastgamp.kernels import update
from fastgamp.kernels.calls import call
from fastgamp.kernels.entrywise import entries
from fastgamp.kernels.jit import borrowing
from fastgamp.kernels.structs import Structs, struct
from fastgamp.kernels.task import Strided, Task, span
from fastgamp.kernels.update import Tally
from fastgamp.methods.batch.base import BatchMethod, Iterates, Report, advance, copy_problem, go_to
from fastgamp.methods.batch.problem import BatchProblem, BatchStart
from fastgamp.methods.gamp.damping import AutoDamping
from fastgamp.methods.gamp.iteration import Thetas
from fastgamp.methods.gamp.monitor import Monitor
from fastgamp.methods.gamp.side import Side
from fastgamp.methods.progress import Precision
from fastgamp.model.batch import EVERY


@struct
@dataclass
class _Control:
    """What steers one problem. If the damping is fixed, `damping` only holds its thetas."""

    damping: AutoDamping
    monitor: Monitor = field(default_factory=Monitor)


class _Half(NamedTuple):
    """One side, as the kernel takes it."""

    size: int  # of one problem
    product: Any  # the task that fills the side's inputs
    update: Any  # and the one that updates it
    controls: np.ndarray
    tallies: np.ndarray
    state: np.ndarray
    previous: np.ndarray
    start: Any


class BatchGamp(BatchMethod):
    """Damped GAMP, as `Gamp` runs it on a matrix that needs no centring."""

    name = "gamp"
    settle = None

    def __init__(self, problem: BatchProblem, start: BatchStart) -> None:
        A = problem.A
        count, m, n = A.shape
        steps = problem.steps
        threads = problem.threads
        self._problem = problem
        self._start = start
        likelihood = start.likelihood.model.in_batch(problem.z_shape, EVERY)
        prior = start.prior.model.in_batch(problem.x_shape, EVERY)
        rows = Side(likelihood, problem, A.squares.rows.ravel() > 0, steps.rows, threads)
        columns = Side(prior, problem, A.squares.columns.ravel() > 0, steps.columns, threads)
        self._rows = rows
        self._columns = columns
        self.iterates = Iterates(rows.state, rows.inputs, columns.state, columns.inputs)
        self.reports = Structs(Report(), count)
        self._controls = _first_controls(problem, start)

        # Where the cavities are prescribed, the products leave out the planes of the variances.
        swept = slice(problem.layout.parts + (steps.rows is None))
        packed = A.packer(problem.layout, threads)
        forward = packed.product(columns.state[swept], rows.inputs, is_adjoint=False)
        backward = packed.product(rows.state[swept], columns.inputs, is_adjoint=True)
        has_weights = isinstance(steps.columns, np.ndarray)
        self.load = packed.load
        self.step = Task(
            _step,
            self._controls,
            self.reports,
            _half(m, forward, rows, start.rows),
            _half(n, backward, columns, start.columns),
            np.ones(count) if steps.mean_square is None else steps.mean_square,
            (steps.columns if has_weights else 1.0,),
            problem.damping is None,
            Precision.of(A.eps, A.dtype),
        )

    def learn(self, problems: np.ndarray) -> None:
        problem = self._problem
        start = self._start
        controls = self._controls.array[problems]
        starts_over = controls["damping"]["starts_over"]
        goes_on = controls["monitor"]["is_finite"] & ~starts_over
        thetas = controls["damping"]["thetas"]["s"][goes_on]
        sides = (
            (start.prior, self._columns, problem.x_shape),
            (start.likelihood, self._rows, problem.z_shape),
        )
        learning: Any
        side: Any
        for learning, side, shape in sides:
            if learning.has_unknowns:
                with learning.only(problems[starts_over]) as theirs:
                    theirs.reset()
                advance(problem, learning, side.inputs, problems[goes_on], thetas)
                side.use(learning.model.in_batch(shape, EVERY))


def _first_controls(problem: BatchProblem, start: BatchStart) -> Structs[_Control]:
    """Return the controls of problems that are yet to go to their starts."""
    if problem.damping:
        fixed = AutoDamping(Thetas(*problem.damping), is_damped=False)
        return Structs(_Control(fixed), len(problem.A))
    controls = Structs(_Control(AutoDamping.starting_at(1.0)), len(problem.A))
    for k in np.flatnonzero(start.thetas < 1):
        controls[k] = _Control(AutoDamping.starting_at(start.thetas[k]))
    return controls


def _half(size: int, product: Task, side: Side, start: np.ndarray) -> _Half:
    arrays = side.controls, side.tallies, side.state, side.previous
    return _Half(size, product, side.task, *arrays, Strided(start))


@borrowing
def _step(
    chunk: int,
    problem: int,
    _: int,
    controls: Structs[_Control],
    reports: Structs[Report],
    rows: _Half,
    columns: _Half,
    mean_squares: np.ndarray,
    x_var_weights: tuple[Any],
    is_automatic: bool,
    precision: Precision,
) -> None:
    """Try a step of one problem, as `Gamp.step` and `Iteration.step` do together."""
    damping = controls[problem].damping
    monitor = controls[problem].monitor
    if damping.starts_over or not monitor.is_finite:
        go_to(rows.start, rows.state, problem)
        go_to(columns.start, columns.state, problem)
        x_var_sum = 0.0
        for j in span(problem * columns.size, (problem + 1) * columns.size):
            x_var_sum += columns.state[-1, j] * entries(x_var_weights, j)[0]
        monitor.start_over(x_var_sum)

    thetas = damping.thetas
    scale = mean_squares[problem] * monitor.last_var
    row_tally = _update(rows, chunk, problem, thetas.s, thetas.nu_s, False, scale)
    scale = mean_squares[problem] * row_tally.derivative_sum
    column_tally = _update(columns, chunk, problem, thetas.x, thetas.x_var, thetas.per_entry, scale)

    if is_automatic:
        step = monitor.automatic_step(row_tally, column_tally, damping, precision)
    else:
        step = monitor.fixed_step(row_tally, column_tally, thetas, precision)
    report = reports[problem]
    report.has_failed = step is None
    if step is not None:
        report.step = step
    else:
        copy_problem(rows.previous, rows.state, problem, rows.size)
        copy_problem(columns.previous, columns.state, problem, columns.size)


@borrowing
def _update(
    half: _Half,
    chunk: int,
    problem: int,
    theta: float,
    derivative_theta: float,
    per_entry: bool,
    cavity_scale: float,
) -> Tally:
    """Multiply and update one side of a problem. The last arguments are as for `Side.configure`."""
    controls = half.controls[chunk]
    controls[update.THETA] = theta
    controls[update.DERIVATIVE_THETA] = derivative_theta
    controls[update.PER_ENTRY] = per_entry
    controls[update.CAVITY_SCALE] = cavity_scale
    sums = half.tallies[chunk]
    for k in range(7):
        sums[k] = 0.0
    call(half.product, chunk, problem, problem + 1)
    call(half.update, chunk, problem * half.size, (problem + 1) * half.size)
    return Tally(sums[0], sums[1], sums[2], sums[3], sums[4], sums[5], sums[6])
