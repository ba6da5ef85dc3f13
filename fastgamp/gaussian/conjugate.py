"""Conjugate gradients. Unlike SciPy's they take a block, can go on later, and call no BLAS."""

from collections.abc import Iterable
from typing import Self

import numpy as np

from fastgamp.common import Map
from fastgamp.kernels.conjugate import STAGES, advance
from fastgamp.kernels.memory import LINE_BYTES, address_of, aligned_zeros
from fastgamp.kernels.parallel import chunk_count, even_bounds, over_stages
from fastgamp.kernels.pool import Stage
from fastgamp.kernels.task import Task
from fastgamp.kernels.vectors import copy_into
from fastgamp.linalg.vectors import dot

# A step costs each entry of a vector about so many multiply-adds of a dense sweep.
ENTRY_WORK = 8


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
    threads : int
        For the work on the vectors.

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
        *,
        threads: int = 1,
    ) -> None:
        self._normal = normal
        self.steps = 0
        count = 1 if b.ndim == 1 else len(b)
        vectors = np.zeros((3, count, b.shape[-1]), b.dtype)
        self.x, self.residual, self.direction = vectors.reshape(3, *b.shape)
        self.residual[:] = b
        np.multiply(scales, b, out=self.direction)
        self.sizes = np.array(list(map(dot, vectors[1], vectors[2])))
        if direction is not None and direction.any():
            self.direction[:] = direction

        if np.iscomplexobj(b):  # the kernel takes the two parts as separate entries
            ridge = np.repeat(ridge, 2)
            scales = np.repeat(scales, 2)
        self._vectors = vectors.view(float)
        self._diagonals = np.ascontiguousarray(ridge), np.ascontiguousarray(scales)
        self._is_running = np.zeros(count, bool)
        self._threads = threads
        self._own_image = np.empty(b.shape, b.dtype)
        self._image_address = 0  # of the array that `_advance` is bound to, and keeps alive

    def step(self, unfinished: Iterable[int]) -> None:
        """Take a step for the right-hand sides with these indices."""
        image = np.ascontiguousarray(self._normal(self.direction), self.x.dtype)
        # A sweep returns a view of the same buffer each time, which the kernel reads in place.
        if image.base is None:
            copy_into(self._own_image, image, self._threads)
            image = self._own_image
        if address_of(image) != self._image_address:
            self._image_address = address_of(image)
            self._advance = self._bind(image)
        self._is_running.fill(False)
        for k in unfinished:
            self._is_running[k] = True
        self._advance()
        self.steps += 1

    def _bind(self, image: np.ndarray) -> Stage:
        _, count, length = self._vectors.shape
        images = image.view(float).reshape(count, length)
        chunks = chunk_count(ENTRY_WORK * count * length, self._threads)
        sums = aligned_zeros((chunks, count, 2 * LINE_BYTES // 8))
        arguments = self._vectors, images, self._diagonals, self._is_running, sums, self.sizes
        task = Task(advance, even_bounds(length, chunks), *arguments)
        return over_stages(task, STAGES, chunks, self._threads)

    def run(self, goals: Iterable[float], max_steps: int) -> Self:
        """Step each right-hand side until its size is down to its goal, and return self."""
        numbered = list(enumerate(goals))
        while self.steps < max_steps:
            unfinished = [k for k, goal in numbered if self.sizes[k] > goal]
            if not unfinished:
                break
            self.step(unfinished)
        return self
