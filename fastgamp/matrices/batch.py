"""A batch: one dense matrix for each of many independent problems."""

import operator

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Pair, checks
from fastgamp.common.floating import entry_points
from fastgamp.kernels import small
from fastgamp.kernels.parallel import chunk_count, in_batches
from fastgamp.kernels.planes import Layout
from fastgamp.kernels.small import Packed, Tiles
from fastgamp.kernels.task import Task
from fastgamp.matrices.base import Matrix, Squares
from fastgamp.matrices.dense import DenseMatrix


@entry_points
class Batch:
    """A checked array of shape (b, m, n): the matrices of b problems. `prepare` makes one.

    It is never modified, so that several threads may use it at once. ``A[k]`` is the `Matrix` of
    problem k.

    Attributes
    ----------
    shape : tuple of int
    dtype : numpy.dtype
        The type of results: float32, float64, complex64 or complex128.
    threads : int
        The default count for its products.
    """

    ndim = 3

    def __init__(self, array: np.ndarray, threads: int) -> None:
        count, m, n = array.shape
        self.shape = count, m, n
        self.dtype = array.dtype
        self.threads = threads
        self.eps = float(np.finfo(self.dtype).eps)
        self.layout = Layout(is_complex=self.dtype.kind == "c")
        self._array = array
        self.squares, self._row_sums = self._survey()

    def __repr__(self) -> str:
        count, m, n = self.shape
        return f"<Batch of {count}, each {m} x {n}, {self.dtype}>"

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, problem: int) -> Matrix:
        return DenseMatrix(self._array[operator.index(problem)], self.threads)

    def forward(self, x: ArrayLike, x_var: ArrayLike) -> Pair:
        """Return ``A x`` and ``S x_var`` for each problem, where ``S = |A|^2`` entry by entry.

        Parameters
        ----------
        x : array_like
            Real or complex, of shape (b, n).
        x_var : array_like
            Real. It broadcasts against `x`.

        Returns
        -------
        z, z_var : ndarray
            Each has the shape (b, m), and the precision of `dtype`.
        """
        return self._product(("x", "x_var"), x, x_var, is_adjoint=False)

    def backward(self, s: ArrayLike, nu: ArrayLike) -> Pair:
        """Return ``A^H s`` and ``S^T nu`` for each problem, in the manner of `forward`."""
        return self._product(("s", "nu"), s, nu, is_adjoint=True)

    def is_unchanged(self) -> bool:
        """Return True if the array, which may be the caller's own, is as it was when prepared."""
        squares, row_sums = self._survey()
        pairs = zip((*squares, row_sums), (*self.squares, self._row_sums), strict=True)
        return all(np.array_equal(new, old) for new, old in pairs)

    def packer(self, layout: Layout, threads: int) -> "PackedBatch":
        """Return the room in which each thread multiplies vectors of this layout by one matrix."""
        return PackedBatch(self._array, layout, threads)

    def _survey(self) -> tuple[Squares, np.ndarray]:
        count, m, n = self.shape
        squares = Squares(np.empty((count, m)), np.zeros((count, n)))
        row_sums = np.empty((count, m))
        self._run_on_all(Task(small.survey, self._array, *squares, row_sums))
        return squares, row_sums

    def _product(
        self, names: tuple[str, str], mean: ArrayLike, variance: ArrayLike, is_adjoint: bool
    ) -> Pair:
        count, m, n = self.shape
        length, image_length = (m, n) if is_adjoint else (n, m)
        mean, variance = self._operands(names, mean, variance, (count, length))
        layout = Layout(self.layout.is_complex or np.iscomplexobj(mean))
        vectors = layout.fill(layout.zeros(count * length), mean.ravel(), variance.ravel())
        images = layout.zeros(count * image_length)
        packed = self.packer(layout, min(self.threads, count))
        product = packed.product(vectors, images, is_adjoint)
        self._run_on_all(Task(small.each_in_turn, packed.load, product))
        image, image_var = layout.read(images)
        dtype = np.result_type(self.dtype, np.complex64) if layout.is_complex else self.dtype
        with np.errstate(over="ignore"):
            return (
                image.reshape(count, -1).astype(dtype, copy=False),
                image_var.reshape(count, -1).astype(np.finfo(dtype).dtype, copy=False),
            )

    def _operands(
        self, names: tuple[str, str], mean: ArrayLike, variance: ArrayLike, shape: tuple[int, int]
    ) -> Pair:
        """Return a user's means and variances with this `shape`, once they are checked."""
        name, variance_name = names
        mean = checks.numeric_array(name, mean)
        variance = checks.numeric_array(variance_name, variance)
        if mean.shape != shape:
            raise ValueError(
                f"A has shape {self.shape}, so {name} must have shape {shape}; got {mean.shape}"
            )
        if np.iscomplexobj(variance):
            raise TypeError(f"{variance_name} must be real; got {variance.dtype}")
        try:
            return mean, np.broadcast_to(variance, shape)
        except ValueError:
            raise ValueError(
                f"{variance_name} must broadcast to {name}'s shape, {shape}; got {variance.shape}"
            ) from None

    def _run_on_all(self, task: Task) -> None:
        count, m, n = self.shape
        chunks = min(chunk_count(count * m * n, self.threads), count)
        in_batches(task, m * n * np.arange(count + 1), chunks, self.threads)


class PackedBatch:
    """Each chunk's copy of one matrix of a batch, and the tasks that work on it.

    Each task takes the range of one problem. Planes hold all the problems one after another.

    Attributes
    ----------
    load : Task
        It copies that problem's matrix, which the other tasks then use.
    lines : Packed
    """

    def __init__(self, array: np.ndarray, layout: Layout, chunks: int) -> None:
        _, m, n = array.shape
        self._shape = m, n
        self._parts = layout.parts
        self.lines = Packed.empty((m, n), layout.parts, chunks)
        self.load = Task(small.pack, array, self.lines)

    def product(self, vectors: np.ndarray, images: np.ndarray, is_adjoint: bool) -> Task:
        """Return a task that fills the planes `images` with A, or its adjoint, times `vectors`.

        If they have a plane for the variances, that goes through ``|A|^2``.
        """
        lines = self.lines
        matrices = lines.adjoint if is_adjoint else lines.plain
        shape = self._shape[::-1] if is_adjoint else self._shape
        tiles = Tiles.of(self._parts, has_variance=len(vectors) > self._parts)
        return Task(small.multiply, matrices, shape, vectors[None], images, lines.image, tiles)
