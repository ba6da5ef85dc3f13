"""GAMP with the columns' means moved out of the matrix, for the same model.

Write ``A = B + 1 mu^T``, and give the shared term ``mu^T x`` a variable of its own, the *pivot* u.
With ``c = |mu|`` and ``r = sqrt(m)``, which give the new entries the scale of the others::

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
    """Whether the means alone give unit columns a larger singular value than i.i.d. entries do."""
    squares = A.squares.columns
    m, n = A.team.total(np.count_nonzero(A.squares.rows)), np.count_nonzero(squares)
    along_ones = m * np.sum(np.abs(A.means) ** 2 / np.where(squares > 0, squares, np.inf))
    return A.team.shared(bool(m > 1 and along_ones > (1 + np.sqrt(n / m)) ** 2))


def is_centred(problem: Problem) -> bool:
    """Whether the options allow centring, and A's means call for it."""
    return problem.damping is None and problem.steps.rows is None and has_large_means(problem.A)


def centred_if_needed(problem: Problem) -> Iteration:
    return CentredIteration(problem) if is_centred(problem) else Iteration(problem)


@inline
def _invert(field: complex, spread: float) -> tuple[complex, float]:
    slope = 1 / spread if spread else 0.0
    return field * slope, slope


class _Pivot(Model):
    """A flat prior and an exact measurement of 0, which have the same denoiser."""

    kind = "likelihood"
    n_outputs = 1
    denoisers = dict.fromkeys(MODES, _invert)


class _FlatPivot(_Pivot):
    kind = "prior"


class CentredIteration(Iteration):
    """The iteration on the enlarged matrix, with vector stepsizes."""

    measures = ("centring",)

    def _bind(self, ports: SweepBuffers) -> Sweep:
        problem, A, occupied = self.problem, self.problem.A, 1.0 * (self.problem.A.squares.rows > 0)
        self._means, self._mean_squares = A.means, np.abs(A.means) ** 2
        self._c, self._r = np.sqrt(self._mean_squares.sum()), np.sqrt(A.team.total(occupied.sum()))
        self._pivot_row = Side(_Pivot(), problem, np.ones(1, bool))
        self._pivot = Side(_FlatPivot(), problem, np.ones(1, bool))
        self._centring = Centring(A, occupied, ports, problem.iterated)
        self._layout = ports.layout
        self._update_columns = over_entries(ports.on_columns, A.shape[1], ports.threads)
        return Sweep(self._forward, self._backward)

    def state(self) -> Record:
        own = {"pivot": self._pivot.arrays(), "pivot_row": self._pivot_row.arrays()}
        return {**super().state(), **own}

    def _forward(self) -> None:
        c, r, ((u,), (u_var,)) = self._c, self._r, self._layout.read(self._pivot.state)
        gap, spread = self._centring.forward(self.columns.state, c * u, c * c * u_var)
        self._layout.fill(self._pivot_row.inputs, -r * gap, r * r * spread)
        self._pivot_row.task(0, 0, 1)

    def _backward(self) -> None:
        c, r, ((s,), (nu,)) = self._c, self._r, self._layout.read(self._pivot_row.state)
        AHs, precision, s_sum, nu_sum = self._centring.backward()
        AHs += self._means.conj() * (r * s)
        precision += self._mean_squares * (r * r * nu)
        self._layout.fill(self.columns.inputs, AHs, precision)
        self._update_columns()
        self._layout.fill(self._pivot.inputs, c * (s_sum - r * s), c * c * (nu_sum + r * r * nu))
        self._pivot.task(0, 0, 1)

    def go_to(self, state: State) -> None:
        """Go to `state`, with the pivot and its row where they would be at a fixed point."""
        super().go_to(state)
        A = self.problem.A
        s_sum = A.team.total(np.sum(state.s * (A.squares.rows > 0)))
        self._layout.fill(self._pivot.state, np.sum(self._means * state.x) / self._c, 0)
        self._layout.fill(self._pivot_row.state, s_sum / self._r, 0)

    def step(self, thetas: Thetas) -> tuple[Tally, Tally]:
        """Advance once. The tallies count the pivot and its row."""
        self._pivot_row.arm(thetas.s, thetas.nu_s, False, 1.0)
        self._pivot.arm(thetas.x, thetas.x_var, False, 1.0)
        with np.errstate(all="ignore"):  # the caller judges the tallies
            rows, columns = super().step(thetas)
        pivot, row = self._pivot, self._pivot_row
        own = _joined(rows, row.finish()), _joined(columns, pivot.finish()), pivot.state, row.state
        rows, columns, pivot.state[:], row.state[:] = self.problem.A.team.shared(own)
        return rows, columns


def _joined(main: Tally, pivot: Tally) -> Tally:
    # The pivot's size is left out, or a large shift of the columns would loosen the tolerance.
    names = "change", "rounding", "step", "response"
    return main._replace(**{name: getattr(main, name) + getattr(pivot, name) for name in names})
