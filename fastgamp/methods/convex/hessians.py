"""``A^H diag(weights) A + diag(ridge)`` on some columns, in each form that has its use."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fastgamp.common import Map
from fastgamp.control import tuning
from fastgamp.kernels import descent
from fastgamp.kernels.task import Task
from fastgamp.linalg import cholesky
from fastgamp.linalg.krylov import dot
from fastgamp.methods.conjugate import conjugate_gradients
from fastgamp.methods.convex.kinks import Kinks

if TYPE_CHECKING:
    from scipy.sparse import csc_array


class Hessian(ABC):
    """`effort` counts its products and its passes of descent, unless it is written out."""

    gain = tuning.NEWTON_GAIN  # by which it is worth cutting the imbalance, before the next model
    rounds: Sequence[int] = tuning.ROUNDS  # the most passes of each descent, and of each solve

    def __init__(self, diagonal: np.ndarray, ridge: np.ndarray) -> None:
        self.diagonal, self.ridge, self.effort = diagonal, ridge, 0
        self.damping = 0.0  # the share of the diagonal that `solve` adds

    @abstractmethod
    def normal(self, x: np.ndarray) -> np.ndarray:
        """The product with the first term."""

    @abstractmethod
    def descend(
        self, x: np.ndarray, gradient: np.ndarray, kinks: Kinks, goal: float, passes: int
    ) -> None:
        """Go downhill on the quadratic plus `kinks` by a first-order method, in place.

        It stops early at a `goal` for ``sum(imbalance^2 / diagonal)``.
        """

    def times(self, x: np.ndarray) -> np.ndarray:
        return self.normal(x) + self.ridge * x

    def solve(self, b: np.ndarray, face: np.ndarray, goal: float, passes: int) -> np.ndarray:
        """Solve with the rows and columns at `face`, as far as `goal` and `passes` allow."""

        def on_face(x: np.ndarray) -> np.ndarray:
            whole[face] = x
            return self.normal(whole)[face]

        whole, scales = np.zeros(len(self.diagonal)), 1 / self.diagonal[face]
        ridge = self.ridge[face] + self.damping / scales
        return conjugate_gradients(on_face, ridge, scales, b, goal, passes).x


class Implicit(Hessian):
    """Known by the products of its first term, `normal`."""

    def __init__(self, diagonal: np.ndarray, ridge: np.ndarray, normal: Map) -> None:
        super().__init__(diagonal, ridge)
        self._normal, self._norm = normal, 1.0

    def normal(self, x: np.ndarray) -> np.ndarray:
        self.effort += 1
        return self._normal(x)

    def descend(
        self, x: np.ndarray, gradient: np.ndarray, kinks: Kinks, goal: float, passes: int
    ) -> None:
        """FISTA. Its step fits the curvature met, and its momentum is dropped on turning uphill."""
        ahead, slope, run = x.copy(), gradient.copy(), 0
        for _ in range(passes):
            step = 1 / (self._norm * self.diagonal)
            found = kinks.nearest(ahead - step * slope, step)
            move, weighted = found - ahead, self.diagonal * (found - ahead)
            if not (size := dot(move, weighted)):
                break
            response = self.times(move)
            if (norm := dot(move, response) / size) > self._norm:
                self._norm = tuning.NORM_RISE * norm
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
            self._norm *= tuning.NORM_FALL


class Sparse(Hessian):
    """From `B`, a copy of the columns times the weights' square roots."""

    def __init__(self, diagonal: np.ndarray, ridge: np.ndarray, B: "csc_array") -> None:
        super().__init__(diagonal, ridge)
        self._B, self._BT = B, B.T

    def normal(self, x: np.ndarray) -> np.ndarray:
        self.effort += 1
        return self._BT @ (self._B @ x)

    def descend(
        self, x: np.ndarray, gradient: np.ndarray, kinks: Kinks, goal: float, passes: int
    ) -> None:
        B, image, made = self._B, np.zeros(self._B.shape[0]), np.zeros(1, np.int64)
        own = descent.Coordinates(x, gradient, self.diagonal, *kinks), (B.indptr, B.indices, B.data)
        Task(descent.on_columns, *own, self.ridge, image, goal, made)(0, 0, passes)
        gradient += self._BT @ image
        self.effort += int(made[0])


class Gram(Hessian):
    """Written out, in the place of its first term `gram`. So it has no separate ridge."""

    gain = tuning.EXACT_GAIN

    def __init__(
        self, diagonal: np.ndarray, ridge: np.ndarray, gram: np.ndarray, precision: float
    ) -> None:
        np.fill_diagonal(gram, gram.diagonal() + ridge)
        super().__init__(np.where(gram.diagonal() > 0, gram.diagonal(), diagonal), 0 * ridge)
        self._H, self._precision = gram, precision
        # As much descent as one factorisation costs.
        self.rounds = [
            tuning.ROUNDS[0] + int(len(gram) * tuning.CHOLESKY_WORK)
        ] * tuning.GRAM_ROUNDS

    def normal(self, x: np.ndarray) -> np.ndarray:
        return np.einsum("ij,j", self._H, x)

    def descend(
        self, x: np.ndarray, gradient: np.ndarray, kinks: Kinks, goal: float, passes: int
    ) -> None:
        own = descent.Coordinates(x, gradient, self.diagonal, *kinks)
        Task(descent.on_gram, own, self._H, goal)(0, 0, passes)

    def solve(self, b: np.ndarray, face: np.ndarray, goal: float, passes: int) -> np.ndarray:
        own = self._H.take(face, 0).take(face, 1)
        np.fill_diagonal(own, own.diagonal() + self.damping * self.diagonal[face])
        return cholesky.inverse(own, self._precision)(b)
