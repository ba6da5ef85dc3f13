"""Conjugate gradients. Unlike SciPy's they take a block, can go on later, and call no BLAS."""

from collections.abc import Iterable
from typing import Self

import numpy as np

from fastgamp.common import Map
from fastgamp.kernels.conjugate import advance
from fastgamp.kernels.task import Task
from fastgamp.linalg.vectors import dot


class ConjugateGradients:
    """The iteration for ``normal(x) + ridge x = b``, from x = 0, with a diagonal preconditioner.

    Parameters
    ----------
    normal : callable
        It is given `direction` itself, and may project that in place before it multiplies.
    ridge, scales : ndarray
        The diagonal term, and the preconditioner, which stands for the inverse of the whole.
    b : ndarray
        A vector, or an array with a right-hand side in each row. These share their products.
    direction : ndarray, optional
        The last one of an earlier iteration, whose `residual` is this one's b.

    Attributes
    ----------
    x, residual, direction : ndarray
        Of b's shape. The steps change them in place.
    sizes : ndarray
        For each right-hand side, ``sum(scales |residual|^2)``.
    steps : int
    """

    def __init__(
        self,
        normal: Map,
        ridge: np.ndarray,
        scales: np.ndarray,
        b: np.ndarray,
        direction: np.ndarray | None = None,
    ) -> None:
        self._normal = normal
        self.steps = 0
        count = 1 if b.ndim == 1 else len(b)
        vectors = np.zeros((count, 4, b.shape[-1]), b.dtype)
        by_role = vectors[0] if b.ndim == 1 else vectors.swapaxes(0, 1)
        self.x, self.residual, self.direction, self._image = by_role
        self.residual[:] = b
        self.direction[:] = scales * b
        self.sizes = np.array([dot(each[1], each[2]) for each in vectors])
        if direction is not None and direction.any():
            self.direction[:] = direction

        if np.iscomplexobj(b):  # the kernel takes the two parts as separate entries
            ridge = np.repeat(ridge, 2)
            scales = np.repeat(scales, 2)
        diagonals = np.ascontiguousarray(ridge), np.ascontiguousarray(scales)
        self._length = len(ridge)
        self._tasks = [
            Task(advance, vectors[k].view(float), *diagonals, self.sizes[k : k + 1])
            for k in range(count)
        ]

    def step(self, unfinished: Iterable[int]) -> None:
        """Take a step for the right-hand sides with these indices."""
        self._image[:] = self._normal(self.direction)
        self.steps += 1
        for k in unfinished:
            self._tasks[k](0, 0, self._length)

    def run(self, goals: Iterable[float], max_steps: int) -> Self:
        """Step each right-hand side until its size is down to its goal, and return self."""
        numbered = list(enumerate(goals))
        while self.steps < max_steps:
            unfinished = [k for k, goal in numbered if self.sizes[k] > goal]
            if not unfinished:
                break
            self.step(unfinished)
        return self
