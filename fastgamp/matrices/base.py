"""The contract of a matrix, and all that follows from it."""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import EPS, Entries, Index, Pair, Reals, checks
from fastgamp.common.floating import entry_point
from fastgamp.kernels.planes import Layout
from fastgamp.matrices.costs import Costs, dense_costs, hidden_costs
from fastgamp.matrices.entries import (
    ALL,
    adjoint_of,
    checked_index,
    dense_slices,
    in_double,
    is_all,
    positions,
    sparse_slices,
)
from fastgamp.matrices.gram import gram, gram_of_blocks
from fastgamp.matrices.products import Products
from fastgamp.matrices.sweep import Sweep, SweepBuffers, from_planes, to_planes, unfused
from fastgamp.matrices.team import Team, collective_property

Selection = slice | Sequence[int] | np.ndarray  # a slice, a mask, or indices in any order
Blocks = Iterator[tuple[slice, Any]]  # each a NumPy array or, if `costs.density` says so, sparse
Image = TypeVar("Image")


class Squares(NamedTuple):
    """The squared norms of a matrix's rows and columns."""

    rows: np.ndarray
    columns: np.ndarray


class Survey(NamedTuple):
    """What one sweep tells of a matrix."""

    squares: Squares
    means: np.ndarray
    fingerprint: Pair


class Matrix:
    """A checked matrix, laid out for the kernels. `prepare` makes one.

    It is never modified, so that several threads may solve and multiply with it at once.

    - ``A @ x`` and ``x @ A`` take a vector or a 2-d array, real or complex, and give NumPy's shapes
      in the precision of `dtype`. SciPy's iterative solvers take A as an operator.
    - ``A.forward(x, x_var)`` and ``A.backward(s, nu)`` are the two halves of a GAMP iteration's
      pass: ``(A x, S x_var)`` and ``(A^H s, S^T nu)``, where ``S = |A|^2`` entry by entry.
    - ``A.T``, ``A.H``, ``A[rows]``, ``A[:, columns]``, ``A[rows, columns]`` and `hstack` give
      views, which are matrices too and copy no entries. Rows and columns are chosen by a slice, a
      mask or indices. Unlike in NumPy, two arrays of indices select a submatrix.
    - ``A.gram(w)`` and ``A.row_gram(w)`` are ``A^H diag(w) A`` and ``A diag(w) A^H``, and
      ``A.take_columns(indices)`` copies columns out. All three are in double precision.

    Attributes
    ----------
    shape : tuple of int
    dtype : numpy.dtype
        The type of results: float32, float64, complex64 or complex128.
    has_columns : bool
        Whether entries can be read from this process's memory, rather than found by products.
    threads : int
        The count that the layout was planned for, and the default for its products.
    team : Team
        The processes that hold the other rows, if any do.

    Notes
    -----
    A storage sets `shape` and `dtype`. It defines either `sweep`, or else `times` and
    `adjoint_times`, and this class derives the other. If it has columns it defines `submatrix`.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    has_columns = False
    threads = 1
    team = Team()
    is_sparse = False  # whether it is, or would be but for its columns' means
    is_split = False  # whether its rows are the two parts of a complex operator's, for a real x
    is_light = False  # whether a result may keep it: it is small, and nobody can change it
    takes_several = False  # whether `sweep` serves a layout of several problems
    has_exact_squares = True  # whether S is |A|^2 entry by entry, and not one mean value
    set_up_sweeps = 1.0  # the passes that `prepare` takes
    product_sweeps = 0.5  # those of one product: a whole pass, if that could have served both
    variance_sweeps = 1.0  # those of a sweep whose means are all 0

    ndim = 2
    __array_ufunc__ = None  # makes NumPy leave ``x @ A`` to this class
    __iter__ = None  # or Python would iterate by `__getitem__`

    def __repr__(self) -> str:
        return f"<{type(self).__name__}, {self.shape[0]} x {self.shape[1]}, {self.dtype}>"

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_idle", "memo")}

    # What a storage defines

    def sweep(self, buffers: SweepBuffers, /) -> Sweep:
        """Bind ``A x``, ``A^H s`` and, for the variances, ``S = |A|^2`` and ``S^T`` to `buffers`.

        The two stages fill ``buffers.Ax`` from ``buffers.x`` and ``buffers.AHs`` from
        ``buffers.s``, and run the buffers' tasks. A plane goes through S where
        ``buffers.layout.squared`` says so. A product whose buffers have no planes is not wanted.
        """
        plain = buffers.layout.plain
        parts = self.layout.parts  # to a real matrix, a complex vector is two real ones

        @np.errstate(all="ignore")  # the solver judges what comes of an overflow
        def multiply(
            product: Callable[..., np.ndarray], source: np.ndarray, image: np.ndarray
        ) -> None:
            vectors = from_planes(source[:plain], parts)
            image[:plain] = to_planes(product(vectors, threads=buffers.threads), parts)
            if buffers.layout.has_variance:
                image[plain:] = product(source[plain:], squared=True, threads=buffers.threads)

        forward = functools.partial(multiply, self.times, buffers.x, buffers.Ax)
        backward = functools.partial(multiply, self.adjoint_times, buffers.s, buffers.AHs)
        return unfused(buffers, forward, backward)

    def times(self, x: np.ndarray, squared: bool = False, threads: int | None = None) -> np.ndarray:
        """Return ``A x``, or ``|A|^2 x`` if `squared`, as a new array in double precision.

        `x` is not checked. It is a vector, or a 2-d array whose rows are vectors.
        """
        return self._swept(x, squared, threads, is_adjoint=False)

    def adjoint_times(
        self, s: np.ndarray, squared: bool = False, threads: int | None = None
    ) -> np.ndarray:
        """Return ``A^H s``, or ``(|A|^2)^T s`` if `squared`, in the manner of `times`."""
        return self._swept(s, squared, threads, is_adjoint=True)

    def submatrix(self, rows: Index, columns: Index) -> Entries:
        """Return the entries at some rows and columns, in any type that holds them exactly.

        The indices are not checked, and may come in any order. The result must not be changed.
        Without `has_columns` it takes a product for each row or for each column.
        """
        self._require_whole("reading its entries")
        m, n = self.shape
        rows = positions(rows, m)
        columns = positions(columns, n)
        if len(columns) <= len(rows):
            return _unit_images(self.times, columns, rows, (n, m), self.layout.dtype).T
        return _unit_images(self.adjoint_times, rows, columns, (m, n), self.layout.dtype).conj()

    @functools.cached_property
    def costs(self) -> Costs:
        """Estimates of the work and the memory that its operations take."""
        if self.has_columns:
            return dense_costs(self.shape)
        return hidden_costs(self.shape, self.layout.dtype.itemsize)

    @property
    def entry_dtype(self) -> np.dtype:
        """The narrowest type that is known to hold its entries exactly."""
        return self.layout.dtype

    @property
    def is_stored(self) -> bool:
        """Whether its entries can be had without writing it out by products."""
        return self.has_columns or self.is_sparse

    @property
    def has_plain_products(self) -> bool:
        """Whether its sweep is made of `times` and `adjoint_times`, rather than the reverse."""
        return type(self).sweep is Matrix.sweep

    @property
    def single(self) -> "Matrix":
        """The matrix that one column of x meets."""
        return self

    # Products for users

    @entry_point
    def __matmul__(self, x: ArrayLike) -> np.ndarray:
        x = self._operand(x, axis=0, size=self.shape[1])
        return self._in_own_precision(self.times(x.T).T)

    @entry_point
    def __rmatmul__(self, x: ArrayLike) -> np.ndarray:
        x = self._operand(x, axis=-1, size=self.shape[0])
        return self._in_own_precision(self.adjoint_times(x.conj()).conj())

    def matvec(self, x: ArrayLike, /) -> np.ndarray:
        """Return ``A @ x``, under the name that SciPy's operators have."""
        return self @ x

    @entry_point
    def rmatvec(self, s: ArrayLike, /) -> np.ndarray:
        """Return ``A.H @ s``, under the name that SciPy's operators have."""
        s = self._operand(s, axis=0, size=self.shape[0])
        return self._in_own_precision(self.adjoint_times(s.T).T)

    matmat = matvec
    rmatmat = rmatvec

    @entry_point
    def forward(self, x: ArrayLike, x_var: ArrayLike) -> Pair:
        """Return ``A x`` and ``S x_var`` from one pass over A, where ``S_ij = |A_ij|^2``.

        These are the mean and the variance of ``z = A x``, if the entries of x are independent.

        Parameters
        ----------
        x : array_like of shape (n,) or (n, k)
            Real or complex, whichever A is. Up to four columns share a pass.
        x_var : array_like
            Real, and of either sign. It is one number, a vector of length n, which serves every
            column, or a 2-d array that broadcasts to the shape of a 2-d `x`.

        Returns
        -------
        z, z_var : ndarray of shape (m,) or (m, k)
            New arrays, in the precision of `dtype`. `z_var` is real.

        Raises
        ------
        ValueError, TypeError
            If an argument has another shape or does not hold numbers, or `x_var` is complex.

        Notes
        -----
        S is never stored. For an operator it is the `squared` that `prepare` was given. Without
        that, every entry of S is the mean square ``||A||_F^2 / (m n)``, as for scalar stepsizes.

        An operator from a real x to a complex z has two real rows for each measurement, as it has
        for ``@``: the real part, and then the imaginary one. Each gets half of its variance.

        A distributed matrix gives this process's rows. Like an operator, it takes a pass for each
        column.

        The first call sets up buffers that the matrix keeps, so make a view once, outside a loop.
        """
        x = self._operand(x, axis=0, size=self.shape[1], name="x")
        x_var = _checked_variance("x_var", x_var, "x", x.shape)
        return self._with_variance(Products.forward, x, x_var)

    @entry_point
    def backward(self, s: ArrayLike, nu: ArrayLike) -> Pair:
        """Return ``A^H s`` and ``S^T nu`` from one pass over A, where ``S_ij = |A_ij|^2``.

        In GAMP the second is the precision ``1 / tau_r``, and ``r = x - tau_r A^H s``.

        Parameters
        ----------
        s : array_like of shape (m,) or (m, k)
            Real or complex, whichever A is. Up to four columns share a pass.
        nu : array_like
            Real, and of either sign. It is one number, a vector of length m, which serves every
            column, or a 2-d array that broadcasts to the shape of a 2-d `s`.

        Returns
        -------
        AHs, precision : ndarray of shape (n,) or (n, k)
            New arrays, in the precision of `dtype`. The second is real.

        Raises
        ------
        ValueError, TypeError
            If an argument has another shape or does not hold numbers, or `nu` is complex.

        Notes
        -----
        `forward` says what S is for an operator. A distributed matrix takes this process's rows of
        `s` and `nu`, and sums over all rows. So all processes must call this together, with
        arguments of the same form.
        """
        s = self._operand(s, axis=0, size=self.shape[0], name="s")
        nu = _checked_variance("nu", nu, "s", s.shape)
        return self._with_variance(Products.backward, s, nu)

    # Views. Their classes derive from this one, and so are imported late.

    @property
    def T(self) -> "Matrix":
        """The transpose, as a view."""
        return self._transposed(conjugate=not self.layout.is_complex)

    @property
    def H(self) -> "Matrix":
        """The conjugate transpose, as a view."""
        return self._transposed(conjugate=True)

    @entry_point
    def __getitem__(self, key: Selection | tuple[Selection, Selection]) -> "Matrix":
        if not isinstance(key, tuple):
            key = (key, ALL)
        if len(key) != 2:
            raise IndexError(f"A has rows and columns, but {len(key)} indices were given")
        m, n = self.shape
        rows = checked_index(key[0], m, "row")
        columns = checked_index(key[1], n, "column")
        if is_all(rows):
            return self if is_all(columns) else self._column_subset(positions(columns, n))
        self._require_whole("choosing rows")
        return self._row_subset(positions(rows, m))[:, columns]

    def _transposed(self, conjugate: bool) -> "Matrix":
        from fastgamp.matrices.views import Transposed

        self._require_whole("transposing it")
        return Transposed(self, conjugate)

    def _row_subset(self, rows: np.ndarray) -> "Matrix":
        from fastgamp.matrices.views import RowSubset

        return RowSubset(self, rows)

    def _column_subset(self, columns: np.ndarray) -> "Matrix":
        from fastgamp.matrices.views import ColumnSubset

        return ColumnSubset(self, columns)

    # Entries and Gram matrices, in double precision

    @entry_point
    def gram(self, weights: Reals, threads: int | None = None) -> np.ndarray:
        """Return ``A^H diag(weights) A`` as a dense array, for real weights of either sign."""
        m, n = self.shape
        weights = checked_weights(weights, m)
        if not self.has_columns:
            return self._gram_from_products(weights, threads)
        if self.costs.density is None:
            return gram_of_blocks(self.row_blocks(), weights, n, self.layout.dtype)
        return gram(in_double(self._as_sparse("csr")), weights, threads or self.threads)

    @entry_point
    def row_gram(self, weights: Reals, threads: int | None = None) -> np.ndarray:
        """Return ``A diag(weights) A^H`` as a dense array, for real weights of either sign."""
        m, n = self.shape
        weights = checked_weights(weights, n)
        if not self.has_columns:
            return self.H._gram_from_products(weights, threads)  # noqa: SLF001
        if self.costs.density is None:
            blocks = ((columns, adjoint_of(block)) for columns, block in self.column_blocks())
            return gram_of_blocks(blocks, weights, m, self.layout.dtype)
        adjoint = adjoint_of(in_double(self._as_sparse("csc")))
        return gram(adjoint, weights, threads or self.threads)

    @entry_point
    def take_columns(self, indices: Selection) -> Entries:
        """Return some columns, as a CSC array if `costs` has a density, or else as a NumPy array.

        Indices and masks give a copy. A slice may give a view, which must not be changed.
        """
        entries = self.submatrix(ALL, checked_index(indices, self.shape[1], "column"))
        return in_double(entries if isinstance(entries, np.ndarray) else entries.tocsc())

    def row_blocks(self) -> Blocks:
        """Yield slices of the rows and their entries, dense or CSR, which must not be changed."""
        m, n = self.shape
        if self.costs.density is None:
            source = self.explicit()
            for rows in dense_slices(m, n):
                yield rows, in_double(source.submatrix(rows, ALL))
        else:
            entries = self._as_sparse("csr")
            for rows in sparse_slices(m, entries.nnz):
                yield rows, in_double(entries[rows])

    def column_blocks(self) -> Blocks:
        """Yield slices of the columns and their entries, as `take_columns` gives them."""
        m, n = self.shape
        is_dense = self.costs.density is None
        for columns in dense_slices(n, m) if is_dense else sparse_slices(n, self.costs.entries):
            yield columns, self.take_columns(columns)

    def explicit(self) -> "Matrix":
        """Return a matrix of the same entries, whose blocks and Gram matrices are cheap to repeat.

        That is this matrix, unless it is an operator or in sparse tiles. Those are copied, which
        takes ``costs.explicit_bytes``.
        """
        if self.has_columns:
            return self
        from fastgamp.matrices.dense import DenseMatrix

        entries: Any = self.submatrix(ALL, ALL)
        stored = DenseMatrix(np.ascontiguousarray(entries), self.threads)
        stored.is_split = self.is_split
        return stored

    def widened(self) -> "Matrix":
        """Return a matrix of the same entries, with products in double precision, and no copy.

        That is this matrix if its products are so already, or if it is an operator that has only
        single precision. All processes of a `team` must call this together.
        """
        if self.eps <= EPS:
            return self
        widened = self._widened()
        if "_survey" in vars(self):  # the norms need no more digits, and would take a pass
            vars(widened)["_survey"] = self._survey
        return widened

    def _widened(self) -> "Matrix":
        """Return what `widened` does, for a matrix in single precision."""
        return self

    def _with_double_dtype(self) -> Self:
        """Return a shallow copy of a storage whose sweep computes in the precision of `dtype`."""
        widened = copy.copy(self)
        widened.dtype = self.layout.dtype
        widened.eps = EPS
        return widened

    def _as_sparse(self, form: Literal["csr", "csc"]) -> Any:  # noqa: ANN401
        """Return all the entries of a matrix that has a density. They must not be changed."""
        from fastgamp.matrices.csr import in_format

        return in_format(self.submatrix(ALL, ALL), form, self.threads)

    def _gram_from_products(self, weights: np.ndarray, threads: int | None) -> np.ndarray:
        n = self.shape[1]
        normal = Products(self, threads=threads).normal(weights)
        every = np.arange(n)
        transposed = _unit_images(normal, every, every, (n, n), self.layout.dtype)
        return np.add(transposed.T, transposed.conj(), order="C") / 2

    # Summaries

    @property
    def squares(self) -> Squares:
        """The squared norms of the rows and of the columns."""
        return self._survey.squares

    @property
    def means(self) -> np.ndarray:
        """The columns' means over the rows that are not empty, or 0 where S forbids centring."""
        means = self._survey.means
        return means if self.has_exact_squares else 0 * means

    @property
    def fingerprint(self) -> Pair:
        """A fixed x, and its image when the `squares` were taken, by which a later change shows."""
        return self._survey.fingerprint

    @functools.cached_property
    def eps(self) -> float:
        """The relative error of a product."""
        return float(np.finfo(self.dtype).eps)

    @property
    def layout(self) -> Layout:
        """The layout of one vector of A's own kind, real or complex, and its variance."""
        return _COMPLEX if self.dtype.kind == "c" else _REAL

    @collective_property
    def _survey(self) -> Survey:
        buffers = SweepBuffers.zeros(self.shape, self.layout, self.threads)
        n = self.shape[1]
        # An operator pays for every product but that of zeros.
        x = np.random.default_rng(0).random(n) + 0.5 if self.has_columns else np.zeros(n)
        self.layout.fill(buffers.x, x, 1.0)
        buffers.s[0] = buffers.s[-1] = 1
        self.sweep(buffers)()
        with np.errstate(invalid="ignore"):  # A has yet to be checked, from these very norms
            image, rows = self.layout.read(buffers.Ax.copy())
            sums, columns = self.layout.read(buffers.AHs)
            count = max(1, self.team.total(np.count_nonzero(rows)))
            return Survey(Squares(rows, columns.copy()), sums.conj() / count, (x, image))

    @collective_property
    def memo(self) -> dict[object, Any]:
        """What the last solve worked out that the next may need, such as its working set's columns.

        There is one record of each kind, which is replaced and never changed, so threads may share
        it. A record spares work, and changes no bit of any result.
        """
        return {}

    # Helpers

    @collective_property
    def _idle(self) -> dict[object, Any]:
        """Bound products that no call is using. A call takes one out, and then puts it back.

        So no two threads share buffers, and no lock is needed.
        """
        return {}

    def _swept(
        self, vectors: np.ndarray, squared: bool, threads: int | None, is_adjoint: bool
    ) -> np.ndarray:
        if self.has_plain_products:
            name = type(self).__name__
            raise NotImplementedError(f"{name} must define sweep, or times and adjoint_times")
        if squared:
            with_variance = Products.backward if is_adjoint else Products.forward
            zeros = np.broadcast_to(0.0, vectors.shape)
            return self._borrowing(vectors.dtype, threads, with_variance, zeros, vectors)[1]
        product = Products.adjoint_times if is_adjoint else Products.times
        return self._borrowing(vectors.dtype, threads, product, vectors)

    def _with_variance(
        self, product: Callable[..., Pair], mean: np.ndarray, variance: np.ndarray
    ) -> Pair:
        """Return a user's two images. A user's block has vectors as columns, and not as rows."""
        image, variance_image = self._borrowing(mean.dtype, None, product, mean.T, variance.T)
        image = self._in_own_precision(image.T)
        return image, variance_image.T.astype(image.real.dtype, copy=False)

    def _borrowing(
        self,
        dtype: np.dtype,
        threads: int | None,
        product: Callable[..., Image],
        *operands: np.ndarray,
    ) -> Image:
        """Call a method of idle `Products` for vectors of this type, or of new ones."""
        key = (dtype.kind == "c", threads)
        # Products refer to their matrix. They get a shallow copy, since a cycle through this one
        # would keep the entries until garbage is collected.
        products = self._idle.pop(key, None) or Products(copy.copy(self), *key)
        image = product(products, *operands)
        self._idle[key] = products
        return image

    def _operand(
        self, x: ArrayLike, axis: int, size: int, name: str = "the factor of a product with A"
    ) -> np.ndarray:
        """Return a user's vector or block in double precision, once its shape is checked."""
        array = checks.numeric_array(name, x)
        if array.ndim not in (1, 2) or array.shape[axis] != size:
            block = f"{size} rows" if axis == 0 else f"{size} columns"
            raise ValueError(
                f"A has shape {self.shape}, so {name} must be a vector of length {size}"
                f" or a 2-d array with {block}; got shape {array.shape}"
            )
        return in_double(array)

    def _in_own_precision(self, image: np.ndarray) -> np.ndarray:
        dtype = np.result_type(self.dtype, np.complex64) if image.dtype.kind == "c" else self.dtype
        return image.astype(dtype, copy=False)

    def _require_whole(self, purpose: str) -> None:
        if self.team.size > 1:
            raise TypeError(f"A is distributed, and {purpose} needs all of it in one process")


_REAL = Layout(is_complex=False)
_COMPLEX = Layout(is_complex=True)


def checked_weights(weights: Reals, size: int) -> np.ndarray:
    """Return one number, or `size` of them, as a vector in double precision."""
    array = np.asarray(weights, float)
    if not array.ndim:
        return np.full(size, array)
    if array.shape != (size,):
        raise ValueError(f"weights must be a number or {size} of them; got shape {array.shape}")
    return array


def _checked_variance(
    name: str, variance: ArrayLike, mean_name: str, shape: tuple[int, ...]
) -> np.ndarray:
    """Return a user's variance as a number, a vector for all columns, or in its mean's `shape`."""
    array = checks.numeric_array(name, variance)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real; got {array.dtype}")
    if array.shape in (shape, shape[:1], ()):
        return array
    size = shape[0]
    forms = f"a number or a vector of length {size}"
    if len(shape) == 2:
        if array.shape in ((size, 1), (1, 1)):
            return np.broadcast_to(array[:, 0], size)
        if array.shape == (1, shape[1]):
            return np.broadcast_to(array, shape)
        forms += ", or a 2-d array that broadcasts to that shape"
    raise ValueError(
        f"{mean_name} has shape {shape}, so {name} must be {forms}; got shape {array.shape}"
    )


def _unit_images(
    product: Callable[[np.ndarray], np.ndarray],
    units: np.ndarray,
    kept: np.ndarray,
    sizes: tuple[int, int],
    dtype: np.dtype,
) -> np.ndarray:
    """Return as rows the `kept` entries of the images of some unit vectors.

    `sizes` has the length of a vector and that of its image.
    """
    images = np.empty((len(units), len(kept)), dtype)
    for part in dense_slices(len(units), max(sizes)):
        vectors = np.equal(units[part, None], np.arange(sizes[0])).astype(dtype)
        images[part] = product(vectors)[:, kept]
    return images
