"""Several problems in one sweep: independent runs, the columns of a tied x, or a block's rows."""

import numpy as np

from fastgamp.common import Pair
from fastgamp.kernels.compose import hand_over
from fastgamp.kernels.planes import Layout
from fastgamp.kernels.task import Task
from fastgamp.kernels.vectors import copy_into
from fastgamp.matrices.entries import slices
from fastgamp.matrices.sweep import Sweep, SweepBuffers, from_planes, to_planes

# More planes in one sweep would push its vectors out of the cache.
MAX_PLANES = 16


def most_problems(layout: Layout) -> int:
    """Return the greatest power of two of problems with this layout that one sweep should hold."""
    return 1 << ((MAX_PLANES // len(layout.squared)).bit_length() - 1)


class Packing:
    """The `buffers` of a sweep for `count` problems, and the moves into and out of them.

    Each problem has the planes of `layout`. If `padded`, idle problems bring their number to a
    power of two, so that few kernels are compiled.
    """

    def __init__(
        self, shape: tuple[int, int], layout: Layout, count: int, threads: int, padded: bool = False
    ) -> None:
        problems = 1 << (count - 1).bit_length() if padded else count
        self.count = count
        self.buffers = SweepBuffers.zeros(shape, layout._replace(problems=problems), threads)

    def hand_over(
        self,
        problems: range,
        *,
        unpack: Pair | None = None,
        run: Task | None = None,
        pack: Pair | None = None,
        then: Task | None = None,
        stride: int = 1,
        offset: int = 0,
    ) -> Task:
        """Return a task that lets some of the `problems` work on planes of their own.

        Parameters
        ----------
        problems : range
        unpack : pair of ndarray, optional
            One of the buffers, and the problems' planes to which it is copied first.
        run : Task, optional
            It runs next, on the indices of the problems' planes.
        pack : pair of ndarray, optional
            The problems' planes, and the buffer to which they are copied after that.
        then : Task, optional
            It runs last, on the indices of the sweep.
        stride, offset : int
            The problems' planes interleave `stride` problems, of which these start at `offset`.
        """
        nothing = (self.buffers.x[:0], self.buffers.x[:0])
        planes = np.array([self._planes_of(problem) for problem in problems], np.int64)
        return Task(
            hand_over, planes, stride, offset, *(unpack or nothing), run, *(pack or nothing), then
        )

    def map_rows(
        self, vectors: np.ndarray, source: np.ndarray, sweep: Sweep, image: np.ndarray
    ) -> np.ndarray:
        """Return the image of each row of `vectors`, by a `sweep` from one buffer to another.

        If one sweep serves them all, the result may be a view of the buffer.
        """
        layout = self.buffers.layout

        def swept(some: np.ndarray) -> np.ndarray:
            planes = to_planes(some, layout.parts)
            copy_into(source[: len(planes)], planes, self.buffers.threads)
            sweep()
            return from_planes(image[: len(planes)], layout.parts)

        if 0 < len(vectors) <= self.count:
            return swept(vectors)
        images = np.empty((len(vectors), image.shape[1]), layout.dtype)
        for batch in slices(len(vectors), self.count):
            images[batch] = swept(vectors[batch])
        return images

    def _planes_of(self, problem: int) -> list[int]:
        layout = self.buffers.layout
        each = layout.parts * layout.vectors
        planes = list(range(problem * each, (problem + 1) * each))
        if layout.has_variance:
            planes.append(layout.plain + problem)
        return planes
