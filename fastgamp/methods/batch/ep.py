"""Expectation propagation on a batch: its memory, its start and its learning.

`fastgamp.methods.batch.ep_step` has its compiled step.
"""

import math
from typing import Any

import numpy as np

from fastgamp.kernels.elimination import Reduced
from fastgamp.kernels.memory import aligned_zeros, round_up
from fastgamp.kernels.small import PADDED_ENTRIES, Tiles, lines
from fastgamp.kernels.structs import Structs
from fastgamp.kernels.task import Static, Strided, Task
from fastgamp.methods import ep, sites
from fastgamp.methods.batch import ep_step
from fastgamp.methods.batch.base import (
    BatchMethod,
    Iterates,
    Report,
    advance,
    message_of,
)
from fastgamp.methods.batch.ep_step import Control, EpSide, Options, Tasks
from fastgamp.methods.batch.problem import BatchProblem, BatchStart
from fastgamp.methods.progress import BLOW_UP, Precision
from fastgamp.methods.propagation import (
    MAX_TRIAL_LEVERAGE,
    TRIAL_NOISE_OFFSET,
    TRIAL_STEPS,
)
from fastgamp.model.base import Model, Slot
from fastgamp.model.batch import EVERY

# Of a problem's noise variances, none counts as less than this share of the largest.
_LEAST_NOISE_SHARE = 1e-10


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
        options = Options(
            problem.learns,
            has_row_sites=is_gaussian and not problem.learns,
            held_mismatch=ep.held_mismatch(problem.tol) if may_be_long else 0.0,
            squared_error=Precision.of(A.eps, A.dtype).squared_error,
        )
        if options.has_row_sites:
            rows.sites[:] = _noise_variances(problem)
        short, long = (columns, rows) if m >= n else (rows, columns)
        factorise = Task(ep_step.factorise, self._controls, short, long, system)
        solve = Task(ep_step.solve, short, long, system)
        row_cavity_task, column_cavity_task = (
            Task(ep_step.find_cavities, side, side is short, system) for side in (rows, columns)
        )
        forward = packed.product(columns.state, rows.inputs, is_adjoint=False)
        backward = packed.product(rows.state, columns.inputs, is_adjoint=True)
        tasks = Tasks(
            begin=Task(ep_step.begin, rows, columns, forward, backward),
            factorise=factorise,
            solve=solve,
            row_cavities=row_cavity_task,
            column_cavities=column_cavity_task,
        )
        last_moves = np.empty((problem.layout.parts, count * n))
        self.load = Task(ep_step.load, self._controls, rows, columns, packed.load)
        self.step = Task(
            ep_step.step, self._controls, self.reports, rows, columns, tasks, last_moves, options
        )
        self.settle = Task(ep_step.settle, self._controls, rows, row_cavity_task)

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
    ) -> EpSide:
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
        return EpSide(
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


def _first_controls(problem: BatchProblem, start: BatchStart) -> Structs[Control]:
    count, m, _ = problem.A.shape
    column_squares = problem.A.squares.columns
    weakest = column_squares.min(axis=1, initial=np.inf, where=column_squares > 0)
    *x, x_var = start.columns
    first_variance = x_var.sum(axis=1)
    controls = Structs(Control(), count)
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
