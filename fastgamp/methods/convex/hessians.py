"""``A^H diag(weights) A + diag(ridge)`` on some columns, in each form that has its use."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fastgamp.common import Map
from fastgamp.gaussian import cost
from fastgamp.gaussian.conjugate import ConjugateGradients
from fastgamp.kernels import descent
from fastgamp.linalg.cholesky import CholeskyFactor
from fastgamp.linalg.krylov import dot
from fastgamp.methods.convex.kinks import Bend, Kinks

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# Of the imbalance on one model; more would mostly fit the model's own error.
NEWTON_GAIN = 0.1
# Where the model has no error, or its Hessian is dear to make and cheap to use.
EXACT_GAIN = 0.01
# Passes of descent before a face is solved; most models need few.
ROUNDS = (20, 40, 80, 160, 320, 640)
# Each has a factorisation, which leaves only the kinks to be found.
GRAM_ROUNDS = 30
# A gradient step that was too long is wasted, so it grows slowly.
NORM_RISE = 1.5
NORM_FALL = 0.98


class Hessian(ABC):
    """`effort` counts its products and its passes of descent, unless it is written out."""

    gain = NEWTON_GAIN  # by which it is worth cutting the imbalance, before the next model
    rounds: Sequence[int] = ROUNDS  # the most passes of each descent, and of each solve

    def __init__(self, diagonal: np.ndarray, ridge: np.ndarray) -> None:
        self.diagonal, self.ridge, self.effort = diagonal, ridge, 0
        self.damping = 0.0  # the share of the diagonal that `solve` adds
        self._norm = 1.0  # the most curvature lately met, over the diagonal's

    @abstractmethod
    def normal(self, x: np.ndarray) -> np.ndarray:
        """The product with the first term."""

    def descend(
        self, x: np.ndarray, gradient: np.ndarray, kinks: Kinks, goal: float, passes: int
    ) -> None:
        """Go downhill on the quadratic plus `kinks` by a first-order method, in place.

        It stops early at a `goal` for ``sum(imbalance^2 / diagonal)``. This one is FISTA, whose
        step fits the curvature met, and whose momentum is dropped on turning uphill.
        """
        ahead, slope, run = x.copy(), gradient.copy(), 0
        for _ in range(passes):
            step = 1 / (self._norm * self.diagonal)
            found = kinks.nearest(ahead - step * slope, step)
            move, weighted = found - ahead, self.diagonal * (found - ahead)
            if not (size := dot(move, weighted)):
                break
            response = self.times(move)
            if (norm := dot(move, response) / size) > self._norm:
                self._norm = NORM_RISE * norm
                continue
            run = 0 if dot(weighted, found - x) < 0 else run + 1
            momentum, slope = max(run - 1, 0) / (run + 2), slope + response
            ahead, next_slope = (
                found + momentum * (found - x),
                slope + momentum * (slope - gradient),
            )
            x[:], gradient[:], slope = found, slope, next_slope
            if size * self._norm**2 <= goal:
                break
            self._norm *= NORM_FALL

    def times(self, x: np.ndarray) -> np.ndarray:
        return self.normal(x) + self.ridge * x

    def solve(
        self, b: np.ndarray, face: np.ndarray, bend: Bend | None, goal: float, passes: int
    ) -> np.ndarray:
        """Solve with the part at `face` plus its `bend`, as far as `goal` and `passes` allow."""

        def on_face(x: np.ndarray) -> np.ndarray:
            whole[face] = x
            return self.normal(whole)[face] - bend.tied(x) if bend else self.normal(whole)[face]

        whole, diagonal = np.zeros(len(self.diagonal), b.dtype), self.diagonal[face]
        ridge = self.ridge[face] + self.damping * diagonal
        if bend:
            ridge, diagonal = ridge + bend.ridge, diagonal + bend.diagonal
        return ConjugateGradients(on_face, ridge, 1 / diagonal, b).run([goal], passes).x


class Implicit(Hessian):
    """Known by the products of its first term, `normal`."""

    def __init__(self, diagonal: np.ndarray, ridge: np.ndarray, normal: Map) -> None:
        super().__init__(diagonal, ridge)
        self._normal = normal

    def normal(self, x: np.ndarray) -> np.ndarray:
        self.effort += 1
        return self._normal(x)


class Sparse(Hessian):
    """From `B`, a copy of the columns times the weights' square roots."""

    def __init__(self, diagonal: np.ndarray, ridge: np.ndarray, B: "csc_array") -> None:
        super().__init__(diagonal, ridge)
        self._B, self._BT = B, B.T.conj(copy=False)

    def normal(self, x: np.ndarray) -> np.ndarray:
        self.effort += 1
        return self._BT @ (self._B @ x)

    def descend(
        self, x: np.ndarray, gradient: np.ndarray, kinks: Kinks, goal: float, passes: int
    ) -> None:
        if kinks.groups:
            super().descend(x, gradient, kinks, goal, passes)
            return
        B, image = self._B, np.zeros(self._B.shape[0])
        own = descent.Coordinates(x, gradient, self.diagonal, kinks.l1, kinks.low, kinks.high)
        arguments = own, (B.indptr, B.indices, B.data), self.ridge, image
        self.effort += descent.descend(descent.on_columns, arguments, goal, passes, 2 * B.size)
        gradient += self._BT @ image


class Gram(Hessian):
    """Written out, in the place of its first term `gram`. So it has no separate ridge."""

    gain = EXACT_GAIN

    def __init__(
        self, diagonal: np.ndarray, ridge: np.ndarray, gram: np.ndarray, precision: float
    ) -> None:
        np.fill_diagonal(gram, gram.diagonal() + ridge)
        own = gram.diagonal().real
        super().__init__(np.where(own > 0, own, diagonal), 0 * ridge)
        self._H, self._precision = gram, precision
        # As much descent as one factorisation costs.
        self.rounds = [ROUNDS[0] + int(len(gram) * cost.CHOLESKY_WORK)] * GRAM_ROUNDS

    def normal(self, x: np.ndarray) -> np.ndarray:
        return np.einsum("ij,j", self._H, x)

    def descend(
        self, x: np.ndarray, gradient: np.ndarray, kinks: Kinks, goal: float, passes: int
    ) -> None:
        if kinks.groups:
            super().descend(x, gradient, kinks, goal, passes)
            return
        own = descent.Coordinates(x, gradient, self.diagonal, kinks.l1, kinks.low, kinks.high)
        descent.descend(descent.on_gram, (own, self._H), goal, passes, self._H.size)

    def solve(
        self, b: np.ndarray, face: np.ndarray, bend: Bend | None, goal: float, passes: int
    ) -> np.ndarray:
        if bend and np.iscomplexobj(b):  # no complex matrix acts on the modulus alone
            return super().solve(b, face, bend, goal, passes)
        own = self._H.take(face, 0).take(face, 1)
        if bend:
            are_tied = bend.groups.labels == bend.groups.labels[:, None]
            own += np.diag(bend.ridge) - np.outer(bend.ties, bend.ties) * are_tied
        np.fill_diagonal(own, own.diagonal() + self.damping * self.diagonal[face])
        return CholeskyFactor(own, self._precision).solve(b)
