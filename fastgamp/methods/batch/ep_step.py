"""A step of expectation propagation for one problem of a batch, all in one core's cache.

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
from fastgamp.kernels.small import Tiles, combine
from fastgamp.kernels.special import squared_modulus
from fastgamp.kernels.structs import Structs, struct
from fastgamp.kernels.task import Static, constant, span
from fastgamp.linalg.cholesky import LEAST_PIVOT, lifts
from fastgamp.methods import ep, sites
from fastgamp.methods.adaptive_damping import EP_THETA, AdaptiveDamping
from fastgamp.methods.batch.base import (
    Report,
    go_to,
)
from fastgamp.methods.progress import relative
from fastgamp.methods.propagation import (
    in_trial,
)

# A site of at least this share of its cavity is far from its margin, and loses few digits to it.
_CLEAR_OF_MARGIN = 1e-4
_LIFTS = tuple(lifts(EPS))
_LEAST_PIVOT = LEAST_PIVOT * EPS


@struct
@dataclass
class Control:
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


class EpSide(NamedTuple):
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


class Options(NamedTuple):
    """What is the same for all problems."""

    learns: bool
    has_row_sites: bool  # whether they are given
    held_mismatch: float  # 0 if the sites' precisions are never held
    squared_error: float


class Tasks(NamedTuple):
    """The parts of a step that are compiled apart."""

    begin: Any
    factorise: Any
    solve: Any
    row_cavities: Any
    column_cavities: Any


# The tasks


@borrowing
def load(
    chunk: int,
    problem: int,
    _: int,
    controls: Structs[Control],
    rows: EpSide,
    columns: EpSide,
    pack: int,
) -> None:
    """Pack the problem's matrix, and denoise its messages under the models as they now are."""
    call(pack, chunk, problem, problem + 1)
    control = controls[problem]
    control.has_gram = control.has_factors = False
    if control.has_begun:
        _denoise(rows, chunk, problem)
        _denoise(columns, chunk, problem)


@borrowing
def step(
    chunk: int,
    problem: int,
    _: int,
    controls: Structs[Control],
    reports: Structs[Report],
    rows: EpSide,
    columns: EpSide,
    tasks: Tasks,
    last_moves: np.ndarray,
    options: Options,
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
    elif options.learns:
        learning_residual = _learning_residual(rows, columns, chunk, problem, options)

    theta = damping.theta if damping.steps else 1.0
    is_held = _renew_sites(control, rows, columns, chunk, problem, theta, options)
    call(tasks.factorise, chunk, problem, problem + 1)
    _pose_input(rows, chunk, problem, theta)
    _pose_input(columns, chunk, problem, theta)
    call(tasks.solve, chunk, problem, problem + 1)
    _renew_cavities(control, rows, columns, chunk, problem, tasks, is_held)
    _multiply(rows, columns, chunk)
    _multiply(columns, rows, chunk)
    inflated_share = 0.0 if rows.is_exact else _inflate(rows, chunk, problem)
    _accept(rows, chunk, problem)
    _accept(columns, chunk, problem)
    _denoise(rows, chunk, problem)
    _denoise(columns, chunk, problem)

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
    observed = damping.observe(residual, variance, overlap, length * control.last_length)
    control.last_length = length
    report.step = in_trial(observed) if control.is_in_trial else observed


@borrowing
def settle(
    chunk: int, problem: int, _: int, controls: Structs[Control], rows: EpSide, row_cavities: int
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
def begin(
    chunk: int, problem: int, _: int, rows: EpSide, columns: EpSide, forward: int, backward: int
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
def _begin_side(side: EpSide, chunk: int, problem: int) -> None:
    """Turn a side's first products into its message."""
    for j in span(problem * side.size, (problem + 1) * side.size):
        product, cavity = read(side.inputs, j, side.parts)
        mean, _ = read(side.state, j, side.parts)
        cavity = side.first_cavities[j] if len(side.first_cavities) else cavity
        write(side.inputs, j, (cavity * mean + side.sign * product, cavity))
    _denoise(side, chunk, problem)


@borrowing
def factorise(
    chunk: int,
    problem: int,
    _: int,
    controls: Structs[Control],
    short: EpSide,
    long: EpSide,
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
def solve(chunk: int, problem: int, _: int, short: EpSide, long: EpSide, system: Reduced) -> None:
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
def find_cavities(
    chunk: int, problem: int, _: int, side: EpSide, is_short: bool, system: Reduced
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


# Both sides of one problem


@borrowing
def _learning_residual(
    rows: EpSide, columns: EpSide, chunk: int, problem: int, options: Options
) -> float:
    """Return what `Propagation.learn` does. Exact sites matched the models until those moved."""
    in_s = _relative_change(rows, chunk, problem, options)[0] if rows.is_exact else 0.0
    in_x = _relative_change(columns, chunk, problem, options)[0] if columns.is_exact else 0.0
    return max(in_s, in_x) if rows.is_exact and columns.is_exact else (in_s + in_x) ** 2


@borrowing
def _renew_sites(
    control: Control,
    rows: EpSide,
    columns: EpSide,
    chunk: int,
    problem: int,
    theta: float,
    options: Options,
) -> bool:
    """Match the sites to the denoisers, or return True if they have settled and are held."""
    is_held = (
        control.damping.steps >= ep.STEPS_BEFORE_HOLDING
        and _mismatch(columns, chunk, problem) < options.held_mismatch
        and (control.are_rows_final or _mismatch(rows, chunk, problem) < options.held_mismatch)
    )
    if is_held:
        return True
    control.has_gram &= control.are_rows_final and rows.size >= columns.size
    control.has_factors = False
    value_theta = theta * control.damping.precision_damping
    _match(columns, chunk, problem, value_theta)
    if not control.are_rows_final:
        _match(rows, chunk, problem, value_theta)
        control.are_rows_final = rows.is_exact and not options.learns and _is_clear(rows, problem)
    return False


@borrowing
def _renew_cavities(
    control: Control,
    rows: EpSide,
    columns: EpSide,
    chunk: int,
    problem: int,
    tasks: Tasks,
    is_held: bool,
) -> None:
    """Find both sides' new cavities, or keep the old ones where those will do."""
    are_idle = control.are_rows_final and _is_clear(rows, problem)
    control.has_old_row_cavities = are_idle or (is_held and rows.is_exact)
    if control.has_old_row_cavities:
        _keep_cavities(rows, chunk, problem)
    else:
        call(tasks.row_cavities, chunk, problem, problem + 1)
    if is_held:
        _keep_cavities(columns, chunk, problem)
    else:
        call(tasks.column_cavities, chunk, problem, problem + 1)


# One side of one problem


@borrowing
def _own(side: EpSide, problem: int) -> slice:
    """Return the place of one problem's entries."""
    return slice(problem * side.size, (problem + 1) * side.size)


@borrowing
def _denoise(side: EpSide, chunk: int, problem: int) -> None:
    call(side.denoiser, chunk, problem * side.size, (problem + 1) * side.size)


@borrowing
def _multiply(side: EpSide, other: EpSide, chunk: int) -> None:
    """Set the side's product to that of the other side's vector."""
    matrix = side.matrix[chunk]
    vector = other.vector[chunk]
    combine(matrix, other.size, (0, side.size), vector, (0, 0), side.product[chunk], 0, side.tiles)


@borrowing
def _find_wanted(side: EpSide, chunk: int, problem: int) -> None:
    """Set the last plane of the side's vector to the derivatives that its sites should give."""
    last = constant(side.parts)
    wanted = side.vector[chunk, 0, last]
    cavities = side.inputs[last, _own(side, problem)]
    sites.attain(0, 0, side.size, side.denoised[chunk, last], cavities, side.margin, wanted)


@borrowing
def _match(side: EpSide, chunk: int, problem: int, theta: float) -> None:
    """Do what `Sites.match` does."""
    _find_wanted(side, chunk, problem)
    wanted = side.vector[chunk, 0, -1]
    cavities = side.inputs[-1, _own(side, problem)]
    values = side.sites[_own(side, problem)]
    theta = 1.0 if side.is_exact else theta
    for j in span(0, side.size):
        values[j] = sites.moved(values[j], cavities[j], wanted[j], theta)


@borrowing
def _mismatch(side: EpSide, chunk: int, problem: int) -> float:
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
def _is_clear(side: EpSide, problem: int) -> bool:
    """Return True if all the sites are clear of the margin."""
    cavities = side.inputs[-1, _own(side, problem)]
    values = side.sites[_own(side, problem)]
    is_near_margin = False
    for j in span(0, side.size):
        is_near_margin |= values[j] < _CLEAR_OF_MARGIN * cavities[j]
    return not is_near_margin


@borrowing
def _pose_input(side: EpSide, chunk: int, problem: int, theta: float) -> None:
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
def _keep_cavities(side: EpSide, chunk: int, problem: int) -> None:
    cavities = side.inputs[-1, _own(side, problem)]
    new_cavities = side.product[chunk, 0, -1]
    for j in span(0, side.size):
        new_cavities[j] = cavities[j]


@borrowing
def _inflate(rows: EpSide, chunk: int, problem: int) -> float:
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
def _accept(side: EpSide, chunk: int, problem: int) -> None:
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
    side: EpSide, chunk: int, problem: int, options: Options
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
    columns: EpSide, chunk: int, problem: int, last_moves: np.ndarray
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
