"""Three forms of the Hessian ``A^H W A + diag(ridge)`` on the columns of a working set.

Each has a first-order method for its quadratic plus a nonsmooth penalty, and a linear solve on some
of its entries. Their `goal` is one for ``sum(|subgradient|^2 / diagonal)``.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from fastgamp.common import Index, Map
from fastgamp.gaussian.cholesky import CHOLESKY_WORK
from fastgamp.gaussian.conjugate import ConjugateGradients
from fastgamp.kernels import descent
from fastgamp.kernels.groups import Groups
from fastgamp.kernels.parallel import over_stages
from fastgamp.kernels.task import Task
from fastgamp.linalg import blas
from fastgamp.linalg.cholesky import CholeskyFactor
from fastgamp.linalg.vectors import dot
from fastgamp.methods.convex.columns import SparseColumns
from fastgamp.methods.convex.penalties import GroupNormHessian, NonsmoothPenalty

# The passes of descent in each round, before a face is solved. Most models need only the first.
ROUND_PASSES = (20, 40, 80, 160, 320, 640)
# A Hessian that is written out has more and shorter rounds: each solves its face exactly, which
# leaves only the kinks to be found.
GRAM_ROUNDS = 30
# FISTA's estimate of the Lipschitz constant jumps when a step proves too long. That step is wasted,
# so the estimate falls only slowly.
LIPSCHITZ_RISE = 1.5
LIPSCHITZ_FALL = 0.98


class Hessian(ABC):
    """The Hessian of a quadratic. By default it descends by FISTA, and solves by iteration.

    Attributes
    ----------
    diagonal, ridge : ndarray
        Its whole diagonal, and the part of that which `gram_times` leaves out.
    round_passes : sequence of int
        For each round of a minimisation, the most passes of its descent and of each solve.
    passes : int
        How many passes over A's entries it has made.
    damping : float
        The share of the diagonal that `solve` adds.
    """

    round_passes: Sequence[int] = ROUND_PASSES

    def __init__(self, diagonal: np.ndarray, ridge: np.ndarray) -> None:
        self.diagonal = diagonal
        self.ridge = ridge
        self.passes = 0
        self.damping = 0.0
        self._lipschitz = 1.0  # the most curvature lately met, in units of the diagonal

    @abstractmethod
    def gram_times(self, x: np.ndarray) -> np.ndarray:
        """Return the product with the Hessian without its `ridge`."""

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return the product with the Hessian."""
        return self.gram_times(x) + self.ridge * x

    def descend(
        self,
        x: np.ndarray,
        gradient: np.ndarray,
        penalty: NonsmoothPenalty,
        goal: float,
        max_passes: int,
    ) -> None:
        """Move x downhill, and keep the quadratic's `gradient` up to date, both in place.

        This is FISTA, whose step fits the curvature met, and which restarts on turning uphill.
        """
        lookahead = x.copy()
        lookahead_gradient = gradient.copy()
        since_restart = 0
        for _ in range(max_passes):
            step = 1 / (self._lipschitz * self.diagonal)
            new_x = penalty.prox(lookahead - step * lookahead_gradient, step)
            move = new_x - lookahead
            scaled_move = self.diagonal * move
            squared_move = dot(move, scaled_move)
            if not squared_move:
                break
            image = self.times(move)
            curvature = dot(move, image) / squared_move
            if curvature > self._lipschitz:
                self._lipschitz = LIPSCHITZ_RISE * curvature
                continue

            since_restart = 0 if dot(scaled_move, new_x - x) < 0 else since_restart + 1
            momentum = max(since_restart - 1, 0) / (since_restart + 2)
            new_gradient = lookahead_gradient + image
            lookahead = new_x + momentum * (new_x - x)
            lookahead_gradient = new_gradient + momentum * (new_gradient - gradient)
            x[:] = new_x
            gradient[:] = new_gradient
            if squared_move * self._lipschitz**2 <= goal:
                break
            self._lipschitz *= LIPSCHITZ_FALL

    def solve(
        self,
        b: np.ndarray,
        face: np.ndarray,
        penalty_hessian: GroupNormHessian | None,
        goal: float,
        max_passes: int,
    ) -> np.ndarray:
        """Solve with the rows and columns at `face`, plus the penalty's Hessian there."""
        padded = np.zeros(len(self.diagonal), b.dtype)

        def on_face(x: np.ndarray) -> np.ndarray:
            padded[face] = x
            image = self.gram_times(padded)[face]
            return image - penalty_hessian.radial_times(x) if penalty_hessian else image

        diagonal = self.diagonal[face]
        ridge = self.ridge[face] + self.damping * diagonal
        if penalty_hessian:
            ridge += penalty_hessian.ridge
            diagonal += penalty_hessian.diagonal
        return ConjugateGradients(on_face, ridge, 1 / diagonal, b).run([goal], max_passes).x

    def _coordinates(
        self, x: np.ndarray, gradient: np.ndarray, penalty: NonsmoothPenalty
    ) -> descent.Coordinates:
        """Return the arrays that coordinate descent works on."""
        return descent.Coordinates(
            x, gradient, self.diagonal, penalty.l1, penalty.low, penalty.high
        )


class ImplicitHessian(Hessian):
    """A Hessian that is known only by `normal`, the product with ``A^H W A``."""

    def __init__(self, diagonal: np.ndarray, ridge: np.ndarray, normal: Map) -> None:
        super().__init__(diagonal, ridge)
        self._normal = normal

    def gram_times(self, x: np.ndarray) -> np.ndarray:
        self.passes += 1
        return self._normal(x)


class SparseHessian(Hessian):
    """A Hessian that works on its sparse columns, by coordinate descent."""

    def __init__(
        self, diagonal: np.ndarray, ridge: np.ndarray, columns: SparseColumns, weights: np.ndarray
    ) -> None:
        super().__init__(diagonal, ridge)
        self._columns = columns
        self._weights = np.ascontiguousarray(weights)
        self._left, self._right = columns.centring_terms(self._weights)
        self._normal: Map | None = None

    def gram_times(self, x: np.ndarray) -> np.ndarray:
        self.passes += 1
        self._normal = self._normal or self._columns.uncentred_normal(self._weights, x.dtype)
        image = self._normal(x)
        if self._left.size:
            image += self._left @ (x @ self._right)
        return image

    def descend(
        self,
        x: np.ndarray,
        gradient: np.ndarray,
        penalty: NonsmoothPenalty,
        goal: float,
        max_passes: int,
    ) -> None:
        if penalty.groups:
            super().descend(x, gradient, penalty, goal, max_passes)
            return
        columns = self._columns
        hessian = self._for_descent
        size, batch = hessian.blocks.shape
        state = descent.Descent.at(x, gradient, columns.shape[0], columns.chunks)
        task = Task(descent.on_columns, self._coordinates(x, gradient, penalty), hessian, state)
        make_pass = over_stages(task, 1 + -(-size // batch), columns.chunks, columns.threads)
        for _ in range(max_passes):
            state.squared_moves[:] = 0
            make_pass()
            self.passes += 1
            if state.squared_moves[0, 0] <= goal:
                break
        x[:] = state.x[0]
        gradient[:] = state.gradient[0] + columns.uncentred_sums(state.image)
        if self._left.size:
            gradient += self._left @ state.low_rank_image[0, :2]

    @functools.cached_property
    def _for_descent(self) -> descent.ColumnHessian:
        columns = self._columns
        blocks = np.zeros((columns.shape[1], 1))  # one thread takes a column at a time
        if columns.chunks > 1:
            blocks = columns.diagonal_blocks(self._weights)
        terms = self._weights, self._left, self._right, self.ridge
        return descent.ColumnHessian(columns.bands, columns.scales, *terms, blocks)


class GramHessian(Hessian):
    """A Hessian that is written out, for coordinate descent and Cholesky's factorisation.

    It adds the ridge to `gram` in place. `eps` is the relative error of the gradients.
    """

    def __init__(
        self, diagonal: np.ndarray, ridge: np.ndarray, gram: np.ndarray, eps: float
    ) -> None:
        np.fill_diagonal(gram, gram.diagonal() + ridge)
        exact_diagonal = gram.diagonal().real
        diagonal = np.where(exact_diagonal > 0, exact_diagonal, diagonal)
        super().__init__(diagonal, ridge=np.zeros(len(gram)))
        self._matrix = gram
        self._eps = eps
        # A round descends for as long as one factorisation takes.
        self.round_passes = [ROUND_PASSES[0] + int(len(gram) * CHOLESKY_WORK)] * GRAM_ROUNDS

    def gram_times(self, x: np.ndarray) -> np.ndarray:
        return np.einsum("ij,j", self._matrix, x)

    def descend(
        self,
        x: np.ndarray,
        gradient: np.ndarray,
        penalty: NonsmoothPenalty,
        goal: float,
        max_passes: int,
    ) -> None:
        matrix = self._matrix
        entries = self._coordinates(x, gradient, penalty)
        if np.iscomplexobj(x):
            super().descend(x, gradient, penalty, goal, max_passes)
        elif penalty.groups:
            entries = entries._replace(curvature=self._bound_on_blocks(penalty.groups))
            arguments = entries, matrix, penalty.groups, np.empty(len(x))
            descent.descend(descent.on_gram_by_groups, arguments, goal, max_passes, matrix.size)
        else:
            descent.descend(descent.on_gram, (entries, matrix), goal, max_passes, matrix.size)

    def _bound_on_blocks(self, groups: Groups) -> np.ndarray:
        """Return a diagonal that is no less than any group's block, by Gershgorin's theorem."""
        sizes = np.diff(groups.starts)[groups.labels]
        rows = np.repeat(np.arange(len(sizes)), sizes)
        first_places = groups.starts[groups.labels] - (np.cumsum(sizes) - sizes)
        columns = groups.members[np.repeat(first_places, sizes) + np.arange(len(rows))]
        roots = np.sqrt(self.diagonal)
        bound = roots * np.bincount(rows, abs(self._matrix[rows, columns]) / roots[columns])
        return np.maximum(bound, self.diagonal)

    def solve(
        self,
        b: np.ndarray,
        face: np.ndarray,
        penalty_hessian: GroupNormHessian | None,
        goal: float,
        max_passes: int,
    ) -> np.ndarray:
        block = self._matrix.take(face, 0).take(face, 1)
        shift = self.damping * self.diagonal[face]
        if not penalty_hessian:
            return self._solve_block(block, shift, b)
        if np.iscomplexobj(b):  # no complex matrix acts on a modulus alone
            block = np.kron(block.real, np.eye(2)) + np.kron(block.imag, [[0, -1], [1, 0]])
            shift = np.repeat(shift, 2)
        block += penalty_hessian.to_dense()
        return self._solve_block(block, shift, b.view(float)).view(b.dtype)

    def _solve_block(self, block: np.ndarray, shift: np.ndarray, b: np.ndarray) -> np.ndarray:
        with blas.repaid_by(len(block) ** 3 / 3):
            return CholeskyFactor(block, self._eps, shift).solve(b)


def restricted(normal: Map, columns: Index, n: int) -> Map:
    """Return the product with some rows and columns of the n x n matrix whose product is `normal`.

    It takes a vector, or vectors in rows.
    """
    if isinstance(columns, slice):
        return normal

    def on_columns(x: np.ndarray) -> np.ndarray:
        padded = np.zeros((*x.shape[:-1], n), x.dtype)
        padded[..., columns] = x
        return normal(padded).take(columns, axis=-1)

    return on_columns
