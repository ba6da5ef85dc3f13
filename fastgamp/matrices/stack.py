"""Products with many vectors, several to a sweep."""

from typing import Literal

import numpy as np

from fastgamp.kernels.compose import weigh_rows
from fastgamp.kernels.planes import Layout
from fastgamp.kernels.task import Task
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.sweep import Sweep, SweepBuffers

PLANES = 4  # with more, the sums of a real sparse matrix leave the cache, and nothing is gained

Kind = Literal["forward", "backward", "normal"]


class Stack:
    """The vectors are the rows of an array. `width` of them share a sweep."""

    def __init__(self, A: Matrix, is_complex: bool, threads: int, weights: np.ndarray) -> None:
        self._A, self._threads, self._weights = A, threads, weights
        self._layout = Layout(is_complex, has_variance=False)
        self.width = PLANES // self._layout.parts if A.takes_several else 1
        self._bound: dict[int, dict[Kind, tuple[np.ndarray, Sweep, np.ndarray]]] = {}

    def times(self, x: np.ndarray) -> np.ndarray:
        """``A x``"""
        return self._product("forward", x)

    def adjoint_times(self, s: np.ndarray) -> np.ndarray:
        """``A^H s``"""
        return self._product("backward", s)

    def normal(self, x: np.ndarray) -> np.ndarray:
        """``A^H diag(weights) A x``"""
        return self._product("normal", x)

    def _product(self, kind: Kind, vectors: np.ndarray) -> np.ndarray:
        width, layout = self.width if len(vectors) > 1 else 1, self._layout
        if width not in self._bound:
            self._bound[width] = self._bind(width)
        source, sweep, image = self._bound[width][kind]
        found = np.empty((len(vectors), image.shape[1]), layout.dtype)
        for first in range(0, len(vectors), width):
            given, own = (_parts(each[first : first + width], layout) for each in (vectors, found))
            source.reshape(width, layout.parts, -1)[: len(given)] = given
            sweep()
            own[:] = image.reshape(width, layout.parts, -1)[: len(own)]
        return found

    def _bind(self, width: int) -> dict[Kind, tuple[np.ndarray, Sweep, np.ndarray]]:
        A = self._A
        ports = SweepBuffers.zeros(A.shape, self._layout._replace(problems=width), self._threads)
        ports = ports._replace(s=ports.Ax)
        weigh = Task(weigh_rows, ports.Ax, self._weights, ports.Ax[:0], np.zeros(1, bool))
        return {
            "forward": (ports.x, A.sweep(ports.forward_only()), ports.Ax),
            "backward": (ports.s, A.sweep(ports.backward_only()), ports.AHs),
            "normal": (ports.x, A.sweep(ports._replace(on_rows=weigh)), ports.AHs),
        }


def _parts(vectors: np.ndarray, layout: Layout) -> np.ndarray:
    """As (vector, part, entry): a view, if they are contiguous and of the layout's type."""
    reals = np.ascontiguousarray(vectors, layout.dtype).view(float)
    return reals.reshape(len(vectors), -1, layout.parts).swapaxes(1, 2)
