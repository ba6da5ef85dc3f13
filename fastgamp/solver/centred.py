"""GAMP with the columns' means moved out of the matrix, for the same model.

Write ``A = B + 1 mu^T``, and give the shared term ``mu^T x`` a variable of its own, the *pivot* u.
With ``c = |mu|`` and ``r = sqrt(m)``, which give the new entries the scale of the others::

    [ z ]   [ B        c 1 ] [ x ]
    [ 0 ] = [ r mu^T  -r c ] [ u ]

The pivot has a flat prior, and the new row is exact. So the posterior of x is unchanged, but the
matrix has lost the singular value that the means gave it. B is never formed.
"""

from dataclasses import dataclass

import numpy as np

from fastgamp.kernels.jit import inline
from fastgamp.kernels.planes import fill_planes, from_planes
from fastgamp.kernels.update import Tally
from fastgamp.matrices.base import Matrix, Sweep, over_entries
from fastgamp.matrices.centred import Centring
from fastgamp.model.base import MODES, Model
from fastgamp.solver.iteration import Iteration, Thetas
from fastgamp.solver.result import State
from fastgamp.solver.side import Side


def has_large_means(A: Matrix) -> bool:
    """Whether the means alone give unit columns a larger singular value than i.i.d. entries do."""
    squares = A._squares.columns
    m, n = A._total(np.count_nonzero(A._squares.rows)), np.count_nonzero(squares)
    along_ones = m * np.sum(np.abs(A._means) ** 2 / np.where(squares > 0, squares, np.inf))
    return bool(m > 1 and along_ones > (1 + np.sqrt(n / m)) ** 2)


@inline
def _invert(field: complex, spread: float) -> tuple[complex, float]:
    slope = 1 / spread if spread else 0.0
    return field * slope, slope


@dataclass(frozen=True, eq=False, repr=False)
class _Pivot(Model):
    """A flat prior and an exact measurement of 0, which have the same denoiser."""

    _kind = "likelihood"
    _outputs = 1
    _denoisers = dict.fromkeys(MODES, _invert)


class _FlatPivot(_Pivot):
    _kind = "prior"


class CentredIteration(Iteration):
    """The iteration on the enlarged matrix, with vector stepsizes."""

    _saved = (*Iteration._saved, "_pivot", "_pivot_row")

    def _bind(self) -> Sweep:
        problem = self.problem
        A, rows, occupied = problem.A, self.rows, 1.0 * (problem.A._squares.rows > 0)
        self._means, self._mean_squares = A._means, np.abs(A._means) ** 2
        self._c, self._r = np.sqrt(self._mean_squares.sum()), np.sqrt(A._total(occupied.sum()))
        self._pivot_row = Side(_Pivot(), problem, np.ones(1, bool))
        self._pivot = Side(_FlatPivot(), problem, np.ones(1, bool))
        self._centring = Centring(
            A, self._means, occupied, rows.inputs, rows.task, rows.state, problem.threads
        )
        self._update_columns = over_entries(self.columns.task, A.shape[1], problem.threads)
        return Sweep(self._forward, self._backward)

    def _forward(self) -> None:
        c, r, ((u,), (u_var,)) = self._c, self._r, from_planes(self._pivot.state)
        gap, spread = self._centring.forward(self.columns.state, c * u, c * c * u_var)
        fill_planes(self._pivot_row.inputs, -r * gap, r * r * spread)
        self._pivot_row.task(0, 0, 1)

    def _backward(self) -> None:
        c, r, ((s,), (nu,)) = self._c, self._r, from_planes(self._pivot_row.state)
        AHs, precision, s_sum, nu_sum = self._centring.backward(self.problem.A._total)
        AHs += self._means.conj() * (r * s)
        fill_planes(self.columns.inputs, AHs, precision + self._mean_squares * (r * r * nu))
        self._update_columns()
        fill_planes(self._pivot.inputs, c * (s_sum - r * s), c * c * (nu_sum + r * r * nu))
        self._pivot.task(0, 0, 1)

    def load(self, state: State) -> None:
        """Go to `state`, with the pivot and its row where they would be at a fixed point."""
        super().load(state)
        A = self.problem.A
        s_sum = A._total(np.sum(state.s * (A._squares.rows > 0)))
        fill_planes(self._pivot.state, np.sum(self._means * state.x) / self._c, 0)
        fill_planes(self._pivot_row.state, s_sum / self._r, 0)

    def step(self, thetas: Thetas) -> tuple[Tally, Tally]:
        """Advance once. The tallies count the pivot and its row."""
        self._pivot_row.arm(thetas.s, thetas.nu_s, False, 1.0)
        self._pivot.arm(thetas.x, thetas.x_var, False, 1.0)
        with np.errstate(all="ignore"):  # the caller judges the tallies
            rows, columns = super().step(thetas)
        return _joined(rows, self._pivot_row.finish()), _joined(columns, self._pivot.finish())


def _joined(main: Tally, pivot: Tally) -> Tally:
    # The pivot's size is left out, or a large shift of the columns would loosen the tolerance.
    return main._replace(
        change=main.change + pivot.change,
        rounding=main.rounding + pivot.rounding,
        step=main.step + pivot.step,
        response=main.response + pivot.response,
    )
