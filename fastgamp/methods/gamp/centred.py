"""GAMP with the columns' means moved out of the matrix, for the same model.

Write ``A = B + 1 mu^T``, and give the shared term ``mu^T x`` a variable u, the *pivot*. With
``c = |mu|`` and ``r = sqrt(m)``, which give the new entries the scale of the others::

    [ z ]   [ B        c 1 ] [ x ]
    [ 0 ] = [ r mu^T  -r c ] [ u ]

The pivot has a flat prior, and the new row is exact. So the posterior of x is unchanged, but the
matrix has lost the singular value that the means gave it. B is never formed.

It is used if that singular value exceeds an i.i.d. matrix's largest.
"""

import numpy as np

from fastgamp.common.records import Record
from fastgamp.kernels.jit import inline
from fastgamp.kernels.update import Tally
from fastgamp.matrices import Matrix, Sweep, SweepBuffers, over_entries
from fastgamp.matrices.centred import Centring
from fastgamp.methods.gamp.iteration import Iteration, Thetas
from fastgamp.methods.gamp.side import Side
from fastgamp.methods.problem import Problem, State
from fastgamp.model.base import MODES, Model


def has_large_means(A: Matrix) -> bool:
    """Return True if A's means alone give it a larger singular value than an i.i.d. matrix has.

    The columns are scaled to unit norm, and empty rows and columns are left out.
    """
    column_squares = A.squares.columns
    m = A.team.total(np.count_nonzero(A.squares.rows))
    n = np.count_nonzero(column_squares)
    squared_means = np.abs(A.means) ** 2 / np.where(column_squares > 0, column_squares, np.inf)
    is_large = m > 1 and m * np.sum(squared_means) > (1 + np.sqrt(n / m)) ** 2
    return A.team.shared(bool(is_large))


def is_centred(problem: Problem) -> bool:
    """Return True if the options allow GAMP to centre A, and A's means call for it."""
    return problem.damping is None and problem.steps.rows is None and has_large_means(problem.A)


def centred_if_needed(problem: Problem) -> Iteration:
    """Return GAMP's iteration for `problem`: on the enlarged matrix if it `is_centred`."""
    return CentredIteration(problem) if is_centred(problem) else Iteration(problem)


@inline
def _divide_by_cavity(denoiser_input: complex, cavity: float) -> tuple[complex, float]:
    derivative = 1 / cavity if cavity else 0.0
    return denoiser_input * derivative, derivative


class _ExactZero(Model):
    """The likelihood of the new row: a measurement of 0 without noise."""

    kind = "likelihood"
    n_outputs = 1
    denoisers = dict.fromkeys(MODES, _divide_by_cavity)


class _Flat(Model):
    """The prior of the pivot."""

    kind = "prior"
    n_outputs = 1
    denoisers = dict.fromkeys(MODES, _divide_by_cavity)


class CentredIteration(Iteration):
    """The iteration on the enlarged matrix, with vector stepsizes."""

    measures = ("centring",)

    def _bind(self, buffers: SweepBuffers) -> Sweep:
        problem = self.problem
        A = problem.A
        occupied = (A.squares.rows > 0).astype(float)
        self._layout = buffers.layout
        self._means = A.means
        self._squared_means = np.abs(A.means) ** 2
        self._c = np.sqrt(self._squared_means.sum())
        self._r = np.sqrt(A.team.total(occupied.sum()))
        self._pivot_row = Side(_ExactZero(), problem, np.ones(1, bool))
        self._pivot = Side(_Flat(), problem, np.ones(1, bool))
        self._centring = Centring(A, occupied, buffers, problem.step_sweep)
        self._update_columns = over_entries(buffers.on_columns, A.shape[1], buffers.threads)
        return Sweep(self._forward, self._backward)

    def _forward(self) -> None:
        """Multiply (x, u) by the enlarged matrix, and update A's rows and the new one."""
        c = self._c
        r = self._r
        (u,), (u_var,) = self._layout.read(self._pivot.state)
        # Every row of A gets the term c u - mu^T x, and the new row is -r times that.
        common, common_var = self._centring.forward(self.columns.state, c * u, c * c * u_var)
        self._layout.fill(self._pivot_row.inputs, -r * common, r * r * common_var)
        self._pivot_row.task(0, 0, 1)

    def _backward(self) -> None:
        """Multiply by the adjoint of the enlarged matrix, and update A's columns and the pivot."""
        c = self._c
        r = self._r
        (s,), (nu_s,) = self._layout.read(self._pivot_row.state)
        AHs, precision, s_sum, nu_s_sum = self._centring.backward()
        AHs += self._means.conj() * (r * s)
        precision += self._squared_means * (r * r * nu_s)
        self._layout.fill(self.columns.inputs, AHs, precision)
        self._update_columns()
        pivot_precision = c * c * (nu_s_sum + r * r * nu_s)
        self._layout.fill(self._pivot.inputs, c * (s_sum - r * s), pivot_precision)
        self._pivot.task(0, 0, 1)

    def go_to(self, state: State) -> None:
        """Start from `state`, with the pivot and its row where they would be at a fixed point."""
        super().go_to(state)
        A = self.problem.A
        s_sum = A.team.total(np.sum(state.s * (A.squares.rows > 0)))
        self._layout.fill(self._pivot.state, np.sum(self._means * state.x) / self._c, 0)
        self._layout.fill(self._pivot_row.state, s_sum / self._r, 0)

    def step(self, thetas: Thetas) -> tuple[Tally, Tally]:
        """Advance once, and return tallies that count the pivot and its row."""
        pivot = self._pivot
        pivot_row = self._pivot_row
        pivot_row.configure(thetas.s, thetas.nu_s, per_entry=False, cavity_scale=1.0)
        pivot.configure(thetas.x, thetas.x_var, per_entry=False, cavity_scale=1.0)
        with np.errstate(all="ignore"):  # the caller judges the tallies
            rows, columns = super().step(thetas)
        rows = _with_pivot(rows, pivot_row.finish())
        columns = _with_pivot(columns, pivot.finish())
        shared = self.problem.A.team.shared((rows, columns, pivot.state, pivot_row.state))
        rows, columns, pivot.state[:], pivot_row.state[:] = shared
        return rows, columns

    def to_arrays(self) -> Record:
        return {
            **super().to_arrays(),
            "pivot": self._pivot.to_arrays(),
            "pivot_row": self._pivot_row.to_arrays(),
        }


def _with_pivot(tally: Tally, pivot: Tally) -> Tally:
    """Return a side's `tally` with the moves of the pivot, or of its row, added."""
    # The pivot's size is left out, or a large shift of the columns would loosen the tolerance.
    return tally._replace(
        change=tally.change + pivot.change,
        rounding=tally.rounding + pivot.rounding,
        step=tally.step + pivot.step,
        response=tally.response + pivot.response,
    )
