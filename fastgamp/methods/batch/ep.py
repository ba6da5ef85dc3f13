"""Expectation propagation on a batch, with each problem's Gaussian system in one core's cache.

The step is that of `fastgamp.methods.ep`, with its sites, its damping and its holding of settled
precisions. But in Gaussian noise of a known variance the rows' cavities steer nothing, so here they
are left as they are until the problem is put aside.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fastgamp.common import EPS
from fastgamp.gaussian.system import cavity as cavity_of
from fastgamp.kernels import elimination
from fastgamp.kernels.calls import call
from fastgamp.kernels.elimination import Reduced
from fastgamp.kernels.entrywise import read, write
from fastgamp.kernels.jit import borrowing, borrowing_sums
from fastgamp.kernels.memory import aligned_zeros, round_up
from fastgamp.kernels.small import PADDED_ENTRIES, Tiles, combine, lines
from fastgamp.kernels.special import squared_modulus
from fastgamp.kernels.structs import Structs, struct
from fastgamp.kernels.task import Static, Strided, Task, constant, span
from fastgamp.linalg.cholesky import LEAST_PIVOT, lifts
from fastgamp.methods import ep, sites
from fastgamp.methods.adaptive_damping import EP_THETA, AdaptiveDamping
from fastgamp.methods.batch.base import (
    BatchMethod,
    Iterates,
    Report,
    advance,
    go_to,
    message_of,
)
from fastgamp.methods.batch.problem import BatchProblem, BatchStart
from fastgamp.methods.progress import BLOW_UP, Precision, relative
from fastgamp.methods.propagation import (
    MAX_TRIAL_LEVERAGE,
    TRIAL_NOISE_OFFSET,
    TRIAL_STEPS,
    in_trial,
)
from fastgamp.model.base import Model, Slot
from fastgamp.model.batch import EVERY

# A site of at least this share of its cavity is far from its margin, and loses few digits to it.
_CLEAR_OF_MARGIN = 1e-4
# Of a problem's noise variances, none counts as less than this share of the largest.
_LEAST_NOISE_SHARE = 1e-10
_LIFTS = tuple(lifts(EPS))
_LEAST_PIVOT = LEAST_PIVOT * EPS


@struct
@dataclass
class _Control:
    """What steers one problem."""

    damping: AdaptiveDamping = field(default_factory=lambda: AdaptiveDamping(EP_THETA, EP_THETA))
    max_squared_norm: float = 0.0  # an x beyond this has blown up
    first_variance: float = 0.0  # the sum of x_var at the start
    last_length: float = 0.0  # the norm of the last move of x
    is_in_trial: bool = False
    has_begun: bool = False
    has_gram: bool = False  # whether the thread's system has the longer side's present sites
    has_factors: bool = False  # and whether it has been factorised with both sides'
    are_rows_final: bool = False  # whether the rows' sites are the likelihood itself
    has_old_row_cavities: bool = False


class _Side(NamedTuple):
    """The rows or the columns, as the kernels take them."""

    size: int  # of one problem
    sign: float  # of the product in the denoiser's input
    is_exact: bool  # these two are as in `Sites`
    margin: float
    denoiser: Any  # a task
    parts: Static
    tiles: Tiles

    # These hold all the problems.
    state: np.ndarray
    inputs: np.ndarray
    sites: np.ndarray
    occupied: np.ndarray
    start: Any
    first_cavities: np.ndarray  # none, unless an earlier run gives them

    # These have a first axis for the chunks.
    matrix: np.ndarray  # the lines whose weighted sum is this side's product
    denoised: np.ndarray
    vector: np.ndarray  # a line: the system's input, and then the new mean
    product: np.ndarray  # a line, whose last plane is the new cavity


class _Options(NamedTuple):
    """What is the same for all problems."""

    learns: bool
    has_row_sites: bool  # whether they are given
    held_mismatch: float  # 0 if the sites' precisions are never held
    squared_error: float


class BatchEp(BatchMethod):
    """EP with exact cavities. It works on `iterates` that another method may share."""

    name = "ep"

    def __init__(
        self, problem: BatchProblem, start: BatchStart, iterates: Iterates | None = None
    ) -> None:
        A = problem.A
        count, m, n = A.shape
        self._problem = problem
        self._start = start
        self.iterates = iterates or Iterates.empty(problem)
        self.reports = Structs(Report(), count)
        self._controls = _first_controls(problem, start)

        packed = A.packer(problem.layout, problem.threads)
        first_columns = start.columns if start.is_warm else _widened(problem, start)
        row_cavities, column_cavities = start.cavities or (np.zeros(0), np.zeros(0))
        self._slots: list[Slot] = []
        self._rows = rows = self._side(
            start.likelihood.model, self.iterates[:2], start.rows, row_cavities, packed.lines.plain
        )
        self._columns = columns = self._side(
            start.prior.model,
            self.iterates[2:],
            first_columns,
            column_cavities,
            packed.lines.adjoint,
        )

        system = Reduced.empty(packed.lines, (m, n))
        may_be_long = problem.tol > 0 and not problem.prior.traits.convex
        is_gaussian = rows.is_exact and columns.is_exact
        options = _Options(
            problem.learns,
            has_row_sites=is_gaussian and not problem.learns,
            held_mismatch=ep.held_mismatch(problem.tol) if may_be_long else 0.0,
            squared_error=Precision.of(A.eps, A.dtype).squared_error,
        )
        if options.has_row_sites:
            rows.sites[:] = _noise_variances(problem)
        short, long = (columns, rows) if m >= n else (rows, columns)
        factorise = Task(_factorise, self._controls, short, long, system)
        solve = Task(_solve, short, long, system)
        row_cavity_task, column_cavity_task = (
            Task(_cavities, side, side is short, system) for side in (rows, columns)
        )
        forward = packed.product(columns.state, rows.inputs, is_adjoint=False)
        backward = packed.product(rows.state, columns.inputs, is_adjoint=True)
        tasks = _Tasks(
            begin=Task(_begin, rows, columns, forward, backward),
            factorise=factorise,
            solve=solve,
            row_cavities=row_cavity_task,
            column_cavities=column_cavity_task,
        )
        last_moves = np.empty((problem.layout.parts, count * n))
        self.load = Task(_load, self._controls, rows, columns, packed.load)
        self.step = Task(
            _step, self._controls, self.reports, rows, columns, tasks, last_moves, options
        )
        self.settle = Task(_settle, self._controls, rows, row_cavity_task)

    def learn(self, problems: np.ndarray) -> None:
        problem = self._problem
        start = self._start
        controls = self._controls.array
        is_due = controls["damping"]["steps"][problems] == TRIAL_STEPS
        self._end_trials(problems[is_due & controls["is_in_trial"][problems]])

        has_begun = controls["has_begun"][problems]
        is_in_trial = controls["is_in_trial"][problems]
        thetas = controls["damping"]["theta"][problems]
        with start.prior.only(problems[~has_begun]) as theirs:
            theirs.reset()
        with start.likelihood.only(problems[~has_begun]) as noise:
            noise.reset(TRIAL_NOISE_OFFSET * is_in_trial[~has_begun])
        advance(problem, start.prior, self._columns.inputs, problems[has_begun], thetas[has_begun])
        is_free = has_begun & ~is_in_trial
        advance(problem, start.likelihood, self._rows.inputs, problems[is_free], thetas[is_free])

        sides = self._rows, self._columns
        learnings: Any = start.likelihood, start.prior
        for learning, side, slot in zip(learnings, sides, self._slots, strict=True):
            if learning.has_unknowns:
                model = learning.model.in_batch((len(problem.A), side.size), EVERY)
                side.denoiser.rebind(model.bind(slot))

    def _end_trials(self, problems: np.ndarray) -> None:
        """Let the noise be learned: from here if the fit is lean, and else from the start."""
        if not len(problems):
            return
        problem = self._problem
        rows = message_of(problem, self._start.likelihood.model, self._rows.inputs, problems)
        _, nu_s = rows.outputs()[0]
        used = (problem.A.squares.rows[problems].ravel() > 0) * rows.model.noise().observed
        excess = used * (nu_s * rows.cavity - MAX_TRIAL_LEVERAGE)
        has_failed = excess.reshape(len(problems), -1).sum(axis=1) > 0
        self._controls.array["is_in_trial"][problems] = False
        self._controls.array["has_begun"][problems[has_failed]] = False

    def _side(
        self,
        model: Model,
        planes: tuple[np.ndarray, ...],
        start: np.ndarray,
        first_cavities: np.ndarray,
        matrix: np.ndarray,
    ) -> _Side:
        problem = self._problem
        layout = problem.layout
        chunks = problem.threads
        is_prior = model.kind == "prior"
        squares = problem.A.squares.columns if is_prior else problem.A.squares.rows
        count, size = squares.shape
        state, inputs = planes
        denoised = aligned_zeros(
            (chunks, model.n_outputs * len(inputs), round_up(size, PADDED_ENTRIES))
        )
        slot = Slot(problem.mode, layout, inputs, denoised, problem.A.eps)
        self._slots.append(slot)
        return _Side(
            size=size,
            sign=-1.0 if is_prior else 1.0,
            is_exact=model.traits.gaussian,
            margin=sites.margin_for(model),
            denoiser=model.in_batch((count, size), EVERY).bind(slot),
            parts=Static(layout.parts),
            tiles=Tiles.of(layout.parts),
            state=state,
            inputs=inputs,
            sites=np.empty(count * size),
            occupied=(squares.ravel() > 0).view(np.uint8),
            start=Strided(start),
            first_cavities=np.ascontiguousarray(first_cavities),
            matrix=matrix,
            denoised=denoised,
            vector=lines(chunks, 1, len(inputs), size),
            product=lines(chunks, 1, len(inputs), size),
        )


class _Tasks(NamedTuple):
    """The parts of a step that are compiled apart."""

    begin: Any
    factorise: Any
    solve: Any
    row_cavities: Any
    column_cavities: Any


def _first_controls(problem: BatchProblem, start: BatchStart) -> Structs[_Control]:
    count, m, _ = problem.A.shape
    column_squares = problem.A.squares.columns
    weakest = column_squares.min(axis=1, initial=np.inf, where=column_squares > 0)
    *x, x_var = start.columns
    first_variance = x_var.sum(axis=1)
    controls = Structs(_Control(), count)
    with np.errstate(over="ignore"):
        at_start = first_variance + sum(np.einsum("kj,kj->k", part, part) for part in x)
        plausible = m * start.z_power / weakest + at_start
        controls.array["max_squared_norm"] = BLOW_UP**2 * plausible
    controls.array["first_variance"] = first_variance
    controls.array["is_in_trial"] = start.noise_may_hide_signal & (not start.is_warm)
    return controls


def _noise_variances(problem: BatchProblem) -> np.ndarray:
    """Return the rows' sites in Gaussian noise.

    Matching them would keep each above a share of its cavity. That does no harm to the means, but
    the variances under a Gaussian prior are to be exact however little noise there is.
    """
    no_inputs = problem.layout.zeros(math.prod(problem.z_shape))
    message = message_of(problem, problem.likelihood, no_inputs, EVERY)
    variances = sites.matching_sites(message).reshape(problem.z_shape)
    counts = (variances < sites.MAX_SITE) & (problem.A.squares.rows > 0)
    largest = variances.max(axis=1, where=counts, initial=0, keepdims=True)
    return np.maximum(variances, _LEAST_NOISE_SHARE * largest).ravel()


def _widened(problem: BatchProblem, start: BatchStart) -> np.ndarray:
    """Return the start's planes of x and x_var, with the variances of `Ep.widened`."""
    _, m, n = problem.A.shape
    prior = start.prior.model.in_batch(problem.x_shape, EVERY)
    if np.isfinite(prior.known_moments()[1]).all():
        return start.columns
    planes = start.columns.copy()
    total_power = np.repeat(m * start.z_power, n)
    squares = problem.A.squares.columns.ravel()
    planes[-1].flat = ep.widened_if_improper(prior, planes[-1].ravel(), total_power, squares)
    return planes


# The tasks


@borrowing
def _load(
    chunk: int,
    problem: int,
    _: int,
    controls: Structs[_Control],
    rows: _Side,
    columns: _Side,
    pack: int,
) -> None:
    call(pack, chunk, problem, problem + 1)
    control = controls[problem]
    control.has_gram = control.has_factors = False
    if control.has_begun:
        _denoise(rows, chunk, problem)
        _denoise(columns, chunk, problem)


@borrowing
def _step(
    chunk: int,
    problem: int,
    _: int,
    controls: Structs[_Control],
    reports: Structs[Report],
    rows: _Side,
    columns: _Side,
    tasks: _Tasks,
    last_moves: np.ndarray,
    options: _Options,
) -> None:
    """Try a step of one problem, as `Propagation.step` and `Ep.advance` do together."""
    control = controls[problem]
    damping = control.damping
    learning_residual = 1.0 if options.learns else 0.0
    if not control.has_begun:
        control.has_begun = True
        control.has_gram = False
        control.are_rows_final = options.has_row_sites
        control.last_length = 0.0
        damping.start_over(damping.max_theta)
        call(tasks.begin, chunk, problem, problem + 1)
    elif options.learns:  # exact sites had matched the denoisers, until their models moved
        in_s = _relative_change(rows, chunk, problem, options)[0] if rows.is_exact else 0.0
        in_x = _relative_change(columns, chunk, problem, options)[0] if columns.is_exact else 0.0
        both_are_exact = rows.is_exact and columns.is_exact
        learning_residual = max(in_s, in_x) if both_are_exact else (in_s + in_x) ** 2
    theta = damping.theta if damping.steps else 1.0

    # The sites and the system
    is_held = (
        damping.steps >= ep.STEPS_BEFORE_HOLDING
        and _mismatch(columns, chunk, problem) < options.held_mismatch
        and (control.are_rows_final or _mismatch(rows, chunk, problem) < options.held_mismatch)
    )
    if not is_held:
        control.has_gram &= control.are_rows_final and rows.size >= columns.size
        control.has_factors = False
        _match(columns, chunk, problem, theta * damping.precision_damping)
        if not control.are_rows_final:
            _match(rows, chunk, problem, theta * damping.precision_damping)
            control.are_rows_final = (
                rows.is_exact and not options.learns and _is_clear(rows, problem)
            )
    call(tasks.factorise, chunk, problem, problem + 1)
    _pose_input(rows, chunk, problem, theta)
    _pose_input(columns, chunk, problem, theta)
    call(tasks.solve, chunk, problem, problem + 1)

    # The new messages
    if (rows.is_exact and is_held) or (control.are_rows_final and _is_clear(rows, problem)):
        control.has_old_row_cavities = True
        _keep_cavities(rows, chunk, problem)
    else:
        control.has_old_row_cavities = False
        call(tasks.row_cavities, chunk, problem, problem + 1)
    if is_held:
        _keep_cavities(columns, chunk, problem)
    else:
        call(tasks.column_cavities, chunk, problem, problem + 1)
    _multiply(rows, columns, chunk)
    _multiply(columns, rows, chunk)
    inflated_share = 0.0 if rows.is_exact else _inflate(rows, chunk, problem)
    _accept(rows, chunk, problem)
    _accept(columns, chunk, problem)
    _denoise(rows, chunk, problem)
    _denoise(columns, chunk, problem)

    # The report
    in_s, s_size = _relative_change(rows, chunk, problem, options)
    in_x, x_size = _relative_change(columns, chunk, problem, options)
    variance, length, overlap = _record_move(columns, chunk, problem, last_moves)
    report = reports[problem]
    is_finite = math.isfinite(in_s + in_x + variance + learning_residual)
    report.has_failed = not (is_finite and x_size <= control.max_squared_norm)
    if report.has_failed:
        control.has_begun = control.is_in_trial = control.has_old_row_cavities = False
        damping.start_over(damping.max_theta / 2)
        return
    residual = max(in_s, in_x, min(inflated_share, 1.0), learning_residual)
    if not (residual or s_size or x_size) and control.first_variance:
        # With y = 0 the means never move, and only the variances have anywhere to go.
        residual = abs(variance - damping.variance) / control.first_variance
    overlap = overlap if control.last_length else 0.0
    step = damping.observe(residual, variance, overlap, length * control.last_length)
    control.last_length = length
    report.step = in_trial(step) if control.is_in_trial else step


@borrowing
def _settle(
    chunk: int, problem: int, _: int, controls: Structs[_Control], rows: _Side, row_cavities: int
) -> None:
    """Give the rows their true cavities, at which exact sites give the same s."""
    control = controls[problem]
    if not control.has_old_row_cavities:
        return
    control.has_old_row_cavities = False
    call(row_cavities, chunk, problem, problem + 1)
    cavities = rows.product[chunk, 0, -1]
    first = np.uint64(problem * rows.size)
    for i in span(0, rows.size):
        s, _nu_s = read(rows.state, first + i, rows.parts)
        p, p_var = read(rows.inputs, first + i, rows.parts)
        write(rows.inputs, first + i, (p + (cavities[i] - p_var) * s, cavities[i]))
        rows.state[-1, first + i] = 1 / (cavities[i] + rows.sites[first + i])
    _denoise(rows, chunk, problem)


@borrowing
def _begin(
    chunk: int, problem: int, _: int, rows: _Side, columns: _Side, forward: int, backward: int
) -> None:
    """Set both sides for a first step, as `Ep.begin` does."""
    go_to(rows.start, rows.state, problem)
    go_to(columns.start, columns.state, problem)
    call(forward, chunk, problem, problem + 1)
    call(backward, chunk, problem, problem + 1)
    _begin_side(rows, chunk, problem)
    _begin_side(columns, chunk, problem)
    if len(columns.first_cavities):
        return
    first = np.uint64(problem * columns.size)
    for plane in span(0, len(columns.state)):  # the start is the columns' first site
        for j in span(0, columns.size):
            columns.denoised[chunk, plane, j] = columns.state[plane, first + j]


@borrowing
def _begin_side(side: _Side, chunk: int, problem: int) -> None:
    """Turn a side's first products into its message."""
    for j in span(problem * side.size, (problem + 1) * side.size):
        product, cavity = read(side.inputs, j, side.parts)
        mean, _ = read(side.state, j, side.parts)
        cavity = side.first_cavities[j] if len(side.first_cavities) else cavity
        write(side.inputs, j, (cavity * mean + side.sign * product, cavity))
    _denoise(side, chunk, problem)


@borrowing
def _factorise(
    chunk: int,
    problem: int,
    _: int,
    controls: Structs[_Control],
    short: _Side,
    long: _Side,
    system: Reduced,
) -> None:
    """Give the system the present sites. If it is singular, lift it as `CholeskyFactor` does."""
    control = controls[problem]
    if not control.has_gram:
        elimination.form_gram(system, chunk, long.sites[_own(long, problem)])
    if not (control.has_gram and control.has_factors):
        short_sites = short.sites[_own(short, problem)]
        for lift in _LIFTS:
            least = 0.0 if lift else _LEAST_PIVOT
            if elimination.factorise(system, chunk, short_sites, lift, least):
                break
    control.has_gram = control.has_factors = True


@borrowing
def _solve(chunk: int, problem: int, _: int, short: _Side, long: _Side, system: Reduced) -> None:
    """Replace each side's input by its new mean; see `GaussianSystem.solve_jointly`."""
    parts = constant(short.parts)
    short_vector = short.vector[chunk, 0]
    long_vector = long.vector[chunk, 0]
    long_sites = long.sites[_own(long, problem)]
    for part in range(parts):
        for i in span(0, long.size):
            long_vector[part, i] /= long_sites[i]
    _multiply(short, long, chunk)
    for part in range(parts):
        for j in span(0, short.size):
            short_vector[part, j] += short.sign * short.product[chunk, 0, part, j]
    elimination.solve(system, chunk, short.vector[chunk])
    _multiply(long, short, chunk)

    first_long = np.uint64(problem * long.size)
    first_short = np.uint64(problem * short.size)
    for part in range(parts):
        for i in span(0, long.size):
            from_short = long.sign * long.product[chunk, 0, part, i] / long_sites[i]
            long_vector[part, i] += from_short + long.state[part, first_long + i]
        for j in span(0, short.size):
            short_vector[part, j] += short.state[part, first_short + j]


@borrowing
def _cavities(
    chunk: int, problem: int, _: int, side: _Side, is_short: bool, system: Reduced
) -> None:
    """Find one side's new cavities."""
    cavities = side.product[chunk, 0, -1]
    values = side.sites[_own(side, problem)]
    if is_short:
        elimination.short_cavities(system, chunk, values, cavities)
        return
    elimination.long_forms(system, chunk, cavities)
    for i in span(0, side.size):
        cavities[i] = cavity_of(values[i], cavities[i] / values[i], None)


# One side of one problem


@borrowing
def _own(side: _Side, problem: int) -> slice:
    """Return the place of one problem's entries."""
    return slice(problem * side.size, (problem + 1) * side.size)


@borrowing
def _denoise(side: _Side, chunk: int, problem: int) -> None:
    call(side.denoiser, chunk, problem * side.size, (problem + 1) * side.size)


@borrowing
def _multiply(side: _Side, other: _Side, chunk: int) -> None:
    """Set the side's product to that of the other side's vector."""
    matrix = side.matrix[chunk]
    vector = other.vector[chunk]
    combine(matrix, other.size, (0, side.size), vector, (0, 0), side.product[chunk], 0, side.tiles)


@borrowing
def _find_wanted(side: _Side, chunk: int, problem: int) -> None:
    """Set the last plane of the side's vector to the derivatives that its sites should give."""
    last = constant(side.parts)
    wanted = side.vector[chunk, 0, last]
    cavities = side.inputs[last, _own(side, problem)]
    sites.attain(0, 0, side.size, side.denoised[chunk, last], cavities, side.margin, wanted)


@borrowing
def _match(side: _Side, chunk: int, problem: int, theta: float) -> None:
    """Do what `Sites.match` does."""
    _find_wanted(side, chunk, problem)
    wanted = side.vector[chunk, 0, -1]
    cavities = side.inputs[-1, _own(side, problem)]
    values = side.sites[_own(side, problem)]
    theta = 1.0 if side.is_exact else theta
    for j in span(0, side.size):
        values[j] = sites.moved(values[j], cavities[j], wanted[j], theta)


@borrowing
def _mismatch(side: _Side, chunk: int, problem: int) -> float:
    """Return what `Sites.mismatch` does."""
    _find_wanted(side, chunk, problem)
    wanted = side.vector[chunk, 0, -1]
    cavities = side.inputs[-1, _own(side, problem)]
    values = side.sites[_own(side, problem)]
    largest = total_change = total = 0.0
    for j in span(0, side.size):
        present = cavities[j] / (cavities[j] + values[j])
        change = cavities[j] * wanted[j] - present
        largest = max(largest, abs(change))
        total_change += change
        total += present
    return max(largest, abs(total_change) / total)


@borrowing
def _is_clear(side: _Side, problem: int) -> bool:
    """Return True if all the sites are clear of the margin."""
    cavities = side.inputs[-1, _own(side, problem)]
    values = side.sites[_own(side, problem)]
    is_near_margin = False
    for j in span(0, side.size):
        is_near_margin |= values[j] < _CLEAR_OF_MARGIN * cavities[j]
    return not is_near_margin


@borrowing
def _pose_input(side: _Side, chunk: int, problem: int, theta: float) -> None:
    """Set the side's vector to what `Sites.input_change` returns."""
    cavities = side.inputs[-1, _own(side, problem)]
    values = side.sites[_own(side, problem)]
    theta = 1.0 if side.is_exact else theta
    for part in range(constant(side.parts)):
        means = side.state[part, _own(side, problem)]
        denoised = side.denoised[chunk, part]
        vector = side.vector[chunk, 0, part]
        for j in span(0, side.size):
            vector[j] = sites.input_change(values[j], cavities[j], denoised[j] - means[j], theta)


@borrowing
def _keep_cavities(side: _Side, chunk: int, problem: int) -> None:
    cavities = side.inputs[-1, _own(side, problem)]
    new_cavities = side.product[chunk, 0, -1]
    for j in span(0, side.size):
        new_cavities[j] = cavities[j]


@borrowing
def _inflate(rows: _Side, chunk: int, problem: int) -> float:
    """Add EP's `inflation` to the new cavities, and return its share of their sum."""
    product = rows.product[chunk, 0]
    first = np.uint64(problem * rows.size)
    added = total = 0.0
    for i in span(0, rows.size):
        z, new_cavity = read(product, i, rows.parts)
        p, p_var = read(rows.inputs, first + i, rows.parts)
        last_s, _ = read(rows.state, first + i, rows.parts)
        denoised_s, _ = read(rows.denoised[chunk], i, rows.parts)
        inflation = ep.inflation(z, p, p_var, last_s, denoised_s) * rows.occupied[first + i]
        product[-1, i] = new_cavity + inflation
        added += inflation
        total += new_cavity
    return added / total if added else 0.0


@borrowing
def _accept(side: _Side, chunk: int, problem: int) -> None:
    """Make the side's vector its mean, and form the denoiser's input from that and the product."""
    last = constant(side.parts)
    new_cavities = side.product[chunk, 0, last]
    for part in range(last):
        vector = side.vector[chunk, 0, part]
        product = side.product[chunk, 0, part]
        means = side.state[part, _own(side, problem)]
        inputs = side.inputs[part, _own(side, problem)]
        for j in span(0, side.size):
            means[j] = vector[j]
            inputs[j] = new_cavities[j] * vector[j] + side.sign * product[j]
    cavities = side.inputs[last, _own(side, problem)]
    derivatives = side.state[last, _own(side, problem)]
    values = side.sites[_own(side, problem)]
    for j in span(0, side.size):
        cavities[j] = new_cavities[j]
        derivatives[j] = 1 / (new_cavities[j] + values[j])


@borrowing_sums
def _relative_change(
    side: _Side, chunk: int, problem: int, options: _Options
) -> tuple[float, float]:
    """Return how far the denoised mean is from the side's, and the former's squared norm."""
    first = np.uint64(problem * side.size)
    denoised = side.denoised[chunk]
    change = size = rounding = 0.0
    for j in span(0, side.size):
        old_mean, _ = read(side.state, first + j, side.parts)
        denoiser_input, _ = read(side.inputs, first + j, side.parts)
        mean, derivative = read(denoised, j, side.parts)
        counts = side.occupied[first + j]
        change += counts * squared_modulus(mean - old_mean)
        size += counts * squared_modulus(mean)
        rounding += counts * derivative * derivative * squared_modulus(denoiser_input)
    return relative(change, size, options.squared_error * rounding), size


@borrowing_sums
def _record_move(
    columns: _Side, chunk: int, problem: int, last_moves: np.ndarray
) -> tuple[float, float, float]:
    """Return the sum of x_var, and the norm of x's move and its inner product with the last."""
    last = constant(columns.parts)
    denoised = columns.denoised[chunk]
    variance = squared_length = overlap = 0.0
    for j in span(0, columns.size):
        variance += denoised[last, j]
    for part in range(last):
        means = columns.state[part, _own(columns, problem)]
        moves = last_moves[part, _own(columns, problem)]
        for j in span(0, columns.size):
            move = denoised[part, j] - means[j]
            squared_length += move * move
            overlap += move * moves[j]
            moves[j] = move
    return variance, math.sqrt(squared_length), overlap
