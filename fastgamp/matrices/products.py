"""Products with a matrix outside GAMP's iteration, and the norms that they give."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastgamp.common import Map, Numbers, Pair, Reals
from fastgamp.kernels.compose import weigh_rows, weigh_tied
from fastgamp.kernels.planes import Layout
from fastgamp.kernels.task import Task
from fastgamp.kernels.vectors import copy_into
from fastgamp.linalg.krylov import largest_eigenvalue
from fastgamp.matrices.entries import slices
from fastgamp.matrices.packing import Packing
from fastgamp.matrices.sweep import Sweep

if TYPE_CHECKING:
    from fastgamp.matrices.base import Matrix

# With more planes in a sweep, the sums of a real sparse matrix leave the cache, and nothing is won.
BLOCK_PLANES = 4
# So many vectors share a sweep if each has its variance. More gain little, and some matrices lose.
BLOCK_PAIRS = 4


@dataclass
class Meter:
    """A count of one run's passes over A, which other runs may share, and of its other work."""

    sweeps: float = 0.0
    other_work: float = 0.0  # in the unit of `costs`


class _BoundProduct(NamedTuple):
    """A sweep that fills the planes `image` from the planes `source`."""

    source: np.ndarray
    sweep: Sweep
    image: np.ndarray
    packing: Packing

    def of_vector(self, vector: Numbers) -> np.ndarray:
        """Return the image of one vector, which is a view of the planes if it is real."""
        buffers = self.packing.buffers
        copy_into(self.source[0], vector.real, buffers.threads)
        if buffers.layout.is_complex:
            self.source[1] = vector.imag
        self.sweep()
        return buffers.layout.read(self.image)[0]

    def of_rows(self, vectors: np.ndarray) -> np.ndarray:
        """Return the image of each row, as `Packing.map_rows` does."""
        return self.packing.map_rows(vectors, self.source, self.sweep, self.image)

    def of_pairs(self, means: Numbers, variances: Reals, images: Pair) -> None:
        """Fill the rows of the two `images`, of some means and of their variances, in one sweep."""
        layout = self.packing.buffers.layout
        mean_images, variance_images = images
        count = len(mean_images)
        real_planes = slice(0, count * layout.parts, layout.parts)
        imaginary_planes = slice(1, 2 * count, 2)
        variance_planes = slice(layout.plain, layout.plain + count)

        self.source[real_planes] = means.real
        if layout.is_complex:
            self.source[imaginary_planes] = means.imag
        self.source[variance_planes] = variances
        self.sweep()
        mean_images.real = self.image[real_planes]
        if layout.is_complex:
            mean_images.imag = self.image[imaginary_planes]
        variance_images[:] = self.image[variance_planes]


class Products:
    """Products with one matrix, which come in double precision. One thread at a time may use it.

    Each kind of product binds a sweep when it is first used, unless the matrix has plain products.

    Attributes
    ----------
    matrix : Matrix
    dtype : numpy.dtype
        The type of all vectors, which is complex if A is or if `is_complex` was given.
    width : int
        How many vectors share a sweep, when they come as the rows of a 2-d array.
    meter : Meter
        It counts the passes.
    """

    def __init__(
        self,
        A: "Matrix",
        is_complex: bool = False,
        threads: int | None = None,
        meter: Meter | None = None,
    ) -> None:
        self.matrix = A
        self.shape = A.shape
        self.eps = A.eps
        self.meter = meter or Meter()
        self.threads = threads or A.threads
        self.layout = Layout(is_complex or A.layout.is_complex, has_variance=False)
        self.dtype = self.layout.dtype
        self.width = BLOCK_PLANES // self.layout.parts if A.takes_several else 1
        self._is_plain = A.has_plain_products
        self._bound: dict[tuple[bool, bool, int], _BoundProduct] = {}

    def times(self, x: Numbers) -> np.ndarray:
        """Return ``A x`` as a new array, for a vector or for each row of a 2-d array."""
        return self._product(x, is_adjoint=False)

    def adjoint_times(self, s: Numbers) -> np.ndarray:
        """Return ``A^H s`` as a new array, for a vector or for each row of a 2-d array."""
        return self._product(s, is_adjoint=True)

    def forward(self, x: Numbers, x_var: Reals = 0) -> Pair:
        """Return ``A x`` and ``S x_var`` as new arrays of one shape, where ``S = |A|^2``.

        One number stands for all entries of a vector. If `x` is a 2-d array, its rows are vectors,
        and `x_var` has a row for each or is one vector for all.
        """
        return self._with_variance(x, x_var, is_adjoint=False)

    def backward(self, s: Numbers, nu_s: Reals = 0) -> Pair:
        """Return ``A^H s`` and ``S^T nu_s``, in the manner of `forward`."""
        return self._with_variance(s, nu_s, is_adjoint=True)

    def normal(self, weights: Reals = 1.0, stride: int = 1) -> "Normal":
        """Return the map from x to ``A^H diag(weights) A x``."""
        normal = Normal(self, stride)
        normal.weights[:] = weights
        return normal

    def gram(self, rows: Reals = 1, columns: Reals = 1) -> tuple[Map, int]:
        """Return the map of ``B^H B`` or ``B B^H``, whichever is smaller, and its size.

        Here ``B = diag(rows) A diag(columns)``.
        """
        m, n = self.shape
        if n > m:

            def row_gram(s: np.ndarray) -> np.ndarray:
                x = columns * self.adjoint_times(rows * s)
                return rows * self.times(columns * x)

            return row_gram, m
        normal = self.normal(np.square(rows))
        return lambda x: columns * normal(columns * x), n

    def squared_norm(self, rows: Reals = 1.0, columns: Reals = 1.0) -> float:
        """Return the square of the largest singular value of the B that `gram` defines."""
        # Unit scales keep the vectors inside the range of a single-precision sweep.
        row_unit = np.max(rows) or 1.0
        column_unit = np.max(columns) or 1.0
        gram, size = self.gram(rows / row_unit, columns / column_unit)
        largest = largest_eigenvalue(gram, size, self.dtype, self.eps)
        return float(largest * (row_unit * column_unit) ** 2)

    def sweep_count(self, vectors: Numbers) -> int:
        """Return how many sweeps a vector, or the rows of a 2-d array, take."""
        if isinstance(vectors, np.ndarray) and vectors.ndim == 2:
            return -(-len(vectors) // self.width)
        return 1

    def _product(self, vectors: Numbers, is_adjoint: bool) -> np.ndarray:
        self.meter.sweeps += self.sweep_count(vectors) * self.matrix.product_sweeps
        if self._is_plain:
            return self._plain(vectors, self.dtype, squared=False, is_adjoint=is_adjoint)
        if isinstance(vectors, np.ndarray) and vectors.ndim == 2:
            width = self.width if len(vectors) > 1 else 1
            return self._owned(self._bind(is_adjoint, False, width).of_rows(vectors))
        return self._owned(self._bind(is_adjoint, False, 1).of_vector(vectors))

    def _owned(self, image: np.ndarray) -> np.ndarray:
        """Return an image in memory of its own, which the next sweep will not overwrite."""
        if image.base is None:
            return image
        copy = np.empty_like(image)
        copy_into(copy, image, self.threads)
        return copy

    def _with_variance(self, mean: Numbers, variance: Reals, is_adjoint: bool) -> Pair:
        if isinstance(mean, np.ndarray) and mean.ndim == 2:
            return self._rows_with_variances(mean, np.asarray(variance), is_adjoint)
        images = self._empty_images(1, is_adjoint)
        self._fill_images(images, mean, variance, is_adjoint)
        return images[0][0], images[1][0]

    def _rows_with_variances(
        self, means: np.ndarray, variances: np.ndarray, is_adjoint: bool
    ) -> Pair:
        mean_images, variance_images = self._empty_images(len(means), is_adjoint)
        is_shared = variances.ndim < 2
        for batch in slices(len(means), BLOCK_PAIRS if self.matrix.takes_several else 1):
            if is_shared and batch.start:  # the first batch has found the variance's image
                mean_images[batch] = self._product(means[batch], is_adjoint)
                variance_images[batch] = variance_images[0]
            else:
                images = mean_images[batch], variance_images[batch]
                own_variances = variances if is_shared else variances[batch]
                self._fill_images(images, means[batch], own_variances, is_adjoint)
        return mean_images, variance_images

    def _empty_images(self, count: int, is_adjoint: bool) -> Pair:
        shape = (count, self.shape[1] if is_adjoint else self.shape[0])
        return np.empty(shape, self.dtype), np.empty(shape)

    def _fill_images(
        self, images: Pair, means: Numbers, variances: Reals, is_adjoint: bool
    ) -> None:
        """Fill the rows of the two `images`, which are few enough to share a pass."""
        self.meter.sweeps += self.matrix.product_sweeps
        mean_images, variance_images = images
        if self._is_plain:
            mean_images[:] = self._plain(means, self.dtype, False, is_adjoint)
            variance_images[:] = self._plain(variances, np.dtype(float), True, is_adjoint)
            return
        # Widths are powers of two, so that few kernels are compiled.
        width = 1 << (len(mean_images) - 1).bit_length()
        self._bind(is_adjoint, True, width).of_pairs(means, variances, images)

    @np.errstate(all="ignore")  # as in a sweep, the caller judges what comes of an overflow
    def _plain(
        self, vectors: Numbers, dtype: np.dtype, squared: bool, is_adjoint: bool
    ) -> np.ndarray:
        vectors = np.asarray(vectors, dtype)
        if not vectors.ndim:  # one number stands for all entries
            source_size, image_size = self.shape if is_adjoint else self.shape[::-1]
            if not vectors:
                return np.zeros(image_size, dtype)
            vectors = np.full(source_size, vectors)
        product = self.matrix.adjoint_times if is_adjoint else self.matrix.times
        return product(vectors, squared, self.threads)

    def _bind(self, is_adjoint: bool, has_variance: bool, width: int) -> _BoundProduct:
        key = (is_adjoint, has_variance, width)
        if key not in self._bound:
            layout = self.layout._replace(has_variance=has_variance)
            packing = Packing(self.shape, layout, width, self.threads)
            buffers = packing.buffers
            if is_adjoint:
                sweep = self.matrix.sweep(buffers.backward_only())
                self._bound[key] = _BoundProduct(buffers.s, sweep, buffers.AHs, packing)
            else:
                sweep = self.matrix.sweep(buffers.forward_only())
                self._bound[key] = _BoundProduct(buffers.x, sweep, buffers.Ax, packing)
        return self._bound[key]


class Normal:
    """The map from x to ``A^H diag(weights) A x``, in one sweep. `Products.normal` makes one.

    `weights` and `ties` may be overwritten in place. With a `stride` above 1, the rows come in
    groups of that many, and the weight between two rows of a group is minus their ties' product.
    """

    def __init__(self, products: Products, stride: int) -> None:
        m = products.shape[0]
        self.weights = np.ones(m)
        self.ties = np.zeros(m if stride > 1 else 0)
        self._products = products
        self._layout = products.layout
        self._stride = stride
        self._is_plain = products.matrix.has_plain_products and stride == 1
        self._y = self._layout.zeros(m)
        self._uses_y = np.zeros(1, bool)

    def __call__(self, x: Numbers) -> np.ndarray:
        """Return the image of a vector, or of each row of a 2-d array.

        The next call may overwrite it.
        """
        products = self._products
        products.meter.sweeps += products.sweep_count(x)
        if self._is_plain:
            return self._plain_residual(x, None)[1]
        if isinstance(x, np.ndarray) and x.ndim == 2:
            bound = self._for_block if len(x) > 1 else self._for_vector
            return bound.of_rows(x)
        return self._for_vector.of_vector(x)

    def residual(self, x: np.ndarray, y: Numbers) -> Pair:
        """Return ``A x`` and ``A^H diag(weights) (A x - y)``, from one sweep."""
        if self._is_plain:
            self._products.meter.sweeps += 1
            return self._plain_residual(x, y)
        self._layout.fill(self._y, y)
        self._uses_y[0] = True
        try:
            gradient = self(x).copy()
        finally:
            self._uses_y[0] = False
        return self._layout.read(self._y.copy())[0], gradient

    @np.errstate(all="ignore")
    def _plain_residual(self, x: Numbers, y: Numbers | None) -> Pair:
        products = self._products
        z = products._plain(x, products.dtype, squared=False, is_adjoint=False)  # noqa: SLF001
        weighted = self.weights * (z if y is None else z - y)
        return z, products.matrix.adjoint_times(weighted, threads=products.threads)

    @functools.cached_property
    def _for_vector(self) -> _BoundProduct:
        return self._bind(1)

    @functools.cached_property
    def _for_block(self) -> _BoundProduct:
        width = self._products.width if self._stride == 1 else 1
        return self._bind(width) if width > 1 else self._for_vector

    def _bind(self, width: int) -> _BoundProduct:
        A = self._products.matrix
        packing = Packing(A.shape, self._layout, width, self._products.threads)
        buffers = packing.buffers
        if self._stride > 1:
            weigh = Task(weigh_tied, buffers.Ax[0], self.weights, self.ties, self._stride)
        else:
            weigh = Task(weigh_rows, buffers.Ax, self.weights, self._y, self._uses_y)
        sweep = A.sweep(buffers._replace(s=buffers.Ax, on_rows=weigh))
        return _BoundProduct(buffers.x, sweep, buffers.AHs, packing)
