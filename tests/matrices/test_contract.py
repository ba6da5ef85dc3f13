"""Every storage and view against the same entries as a dense NumPy array."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

import fastgamp as fg
from fastgamp import likelihoods, priors
from fastgamp.kernels.compose import weigh_rows
from fastgamp.kernels.planes import Layout
from fastgamp.kernels.task import Task
from fastgamp.matrices import (
    ColumnMajorMatrix,
    Kronecker,
    Meter,
    Products,
    Standardised,
    SweepBuffers,
    Team,
    as_dense,
    column_major,
    entries,
)
from fastgamp.matrices.distributed import DistributedMatrix
from fastgamp.matrices.genotypes import GenotypeMatrix
from tests.support.problems import assert_close

M, N = 46, 23


def draw(seed, *shape, is_complex=False):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return real + 1j * imaginary if is_complex else real


def thinned(is_complex=False):
    return draw(1, M, N, is_complex=is_complex) * (draw(2, M, N) > 0.5)


def dense(is_complex=False):
    A = draw(0, M, N, is_complex=is_complex)
    return fg.prepare(A, threads=2), A


def sparse(is_complex=False):
    A = thinned(is_complex)
    return fg.prepare(sp.csr_array(A), threads=2), A


def operator(is_complex=False):
    A = draw(3, M, N, is_complex=is_complex)
    return fg.prepare(aslinearoperator(A), squared=abs(A) ** 2), A


def sparse_without_columns():
    """As `open_prepared` leaves a large file."""
    matrix, A = sparse()
    matrix.has_columns = False
    return matrix, A


def genotypes(codes=(0, 1, 2, 3)):
    calls = np.random.default_rng(4).choice(codes, (N, M))
    padded = np.pad(calls, ((0, 0), (0, -M % 4))).reshape(N, -1, 4)
    bed = (padded << np.arange(0, 8, 2)).sum(axis=2).astype(np.uint8)
    counts = np.array([2, np.nan, 1, 0])[calls.T]
    return GenotypeMatrix(bed, M, 2), np.where(np.isnan(counts), np.nanmean(counts, 0), counts)


def by_columns(storage):
    A = thinned()
    return ColumnMajorMatrix(storage(A), threads=2), A


def standardised(pair, intercept=0.7, centred=True):
    matrix, A = pair
    n = A.shape[1]
    centres = draw(5, n, is_complex=np.iscomplexobj(A)) / 10 if centred else np.zeros(n)
    scales = 0.5 + np.random.default_rng(6).random(n)
    B = (A - centres) * scales
    if intercept is not None:
        B = np.column_stack([B, np.full(len(A), intercept)])
    return Standardised(matrix, centres, scales, intercept), B


def subset(pair, rows=slice(None), columns=slice(None)):
    matrix, A = pair
    return matrix[rows, columns], A[rows][:, columns]


def adjoint(pair):
    return pair[0].H, pair[1].conj().T


def transpose(pair):
    return pair[0].T, pair[1].T


def stacked(*pairs):
    return fg.hstack([matrix for matrix, _ in pairs]), np.hstack([A for _, A in pairs])


def kronecker(pair, k=2):
    return Kronecker(pair[0], k, Meter()), np.kron(pair[1], np.eye(k))


MASK = np.arange(M) % 5 > 0
SHUFFLED = [7, -1, 3, 3, 0, 12, -9, 20, 5, 7]
SHUFFLED_ROWS = [*range(M - 1, 3, -1), 8, 8, -2]

REAL = {
    "dense": dense,
    "sparse": sparse,
    "sparse without columns": sparse_without_columns,
    "operator": operator,
    "genotypes": genotypes,
    "column-major": lambda: by_columns(np.asarray),
    "column-major sparse": lambda: by_columns(sp.csr_array),
    "explicit sparse": lambda: (sparse()[0].explicit(), thinned()),
    "adjoint of dense": lambda: adjoint(dense()),
    "adjoint of sparse": lambda: adjoint(sparse()),
    "adjoint of operator": lambda: adjoint(operator()),
    "masked rows": lambda: subset(dense(), MASK),
    "sorted rows with repeats": lambda: subset(sparse(), np.sort(np.arange(60) % 40)),
    "shuffled rows": lambda: subset(genotypes(), SHUFFLED_ROWS),
    "sliced columns": lambda: subset(dense(), columns=slice(20, 2, -2)),
    "shuffled columns": lambda: subset(sparse(), columns=SHUFFLED),
    "submatrix of column-major": lambda: subset(by_columns(sp.csr_array), SHUFFLED_ROWS, SHUFFLED),
    "submatrix of operator": lambda: subset(operator(), MASK, slice(3, None)),
    "stack of dense kinds": lambda: stacked(sparse(), dense(), genotypes()),
    "stack, mostly sparse": lambda: stacked(subset(dense(), columns=[4]), sparse()),
    "stack with operator": lambda: stacked(operator(), sparse()),
    "columns of stack": lambda: subset(stacked(dense(), sparse()), columns=SHUFFLED),
    "standardised dense": lambda: standardised(dense()),
    "standardised sparse": lambda: standardised(sparse()),
    "scaled sparse": lambda: standardised(sparse(), centred=False),
    "standardised genotypes": lambda: standardised(genotypes(), intercept=None),
    "standardised operator": lambda: standardised(operator()),
    "standardised column-major": lambda: standardised(by_columns(np.asarray)),
    "standardised sparse column-major": lambda: standardised(by_columns(sp.csr_array)),
    "submatrix of standardised": lambda: subset(standardised(sparse()), MASK, [3, 1, 9, N]),
    "intercept first": lambda: subset(standardised(sparse()), columns=[N, 2, N, 1]),
    "kronecker": lambda: kronecker(dense()),
}
COMPLEX = {
    "complex dense": lambda: dense(True),
    "complex sparse": lambda: sparse(True),
    "complex operator": lambda: operator(True),
    "complex adjoint": lambda: adjoint(sparse(True)),
    "complex transpose": lambda: transpose(dense(True)),
    "complex conjugate": lambda: adjoint(transpose(dense(True))),
    "complex submatrix": lambda: subset(dense(True), MASK, SHUFFLED),
    "complex stack": lambda: stacked(dense(), sparse(True)),
    "complex standardised dense": lambda: standardised(dense(True)),
    "complex standardised sparse": lambda: standardised(sparse(True)),
    "complex kronecker": lambda: kronecker(sparse(True)),
}
CASES = REAL | COMPLEX


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    """Let these small matrices come in several blocks, and stay in their own storage."""
    monkeypatch.setattr(entries, "MIN_BLOCK_ENTRIES", 200)
    monkeypatch.setattr(entries, "BLOCK_ENTRIES", 200)
    monkeypatch.setattr(column_major, "MAX_WIDENED", 0)


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]()


@pytest.mark.parametrize("is_complex", [False, True])
def test_public_products(case, is_complex):
    matrix, A = case
    m, n = A.shape
    X = draw(7, n, 5, is_complex=is_complex)
    S = draw(8, 5, m, is_complex=is_complex)
    assert matrix.shape == A.shape
    for x in (X, X[:, 0], X[:, :1]):
        assert (matrix @ x).shape == (A @ x).shape
        assert (matrix @ x).dtype == (A @ x).dtype
        assert_close(matrix @ x, A @ x, 1e-13)
    for s in (S, S[0]):
        assert_close(s @ matrix, s @ A, 1e-13)
        assert_close(matrix.T @ s.T, A.T @ s.T, 1e-13)
        assert_close(matrix.H @ s.T, A.conj().T @ s.T, 1e-13)
        assert_close(matrix.rmatvec(s.T), A.conj().T @ s.T, 1e-13)


def both_directions(matrix, A):
    """Each of the two products of a GAMP loop, and the dense matrix by which it multiplies."""
    return (matrix.forward, A), (matrix.backward, A.conj().T)


def assert_pair(pair, B, mean, variance, tolerance=1e-13):
    assert_close(pair[0], B @ mean, tolerance)
    assert_close(pair[1], abs(B) ** 2 @ variance, tolerance)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_vector_and_its_variance(case, is_complex):
    for product, B in both_directions(*case):
        means = draw(21, 5, B.shape[1], is_complex=is_complex)
        signed = draw(22, B.shape[1])
        variances = signed**2, signed, -(signed**2), 0.5, -2
        means.flags.writeable = signed.flags.writeable = False
        # All are computed before any is checked, so that none may overwrite another.
        pairs = list(map(product, means, variances))
        for pair, mean, variance in zip(pairs, means, variances, strict=True):
            assert_pair(pair, B, mean, variance * np.ones(len(mean)))
            assert [image.dtype for image in pair] == [np.result_type(B, mean), float]


@pytest.mark.parametrize("is_complex", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_block_and_its_variances(case, is_complex):
    for product, B in both_directions(*case):
        means = draw(23, B.shape[1], 5, is_complex=is_complex)
        variances = draw(24, *means.shape)
        variances[:, 1] **= 2
        assert_pair(product(means, variances), B, means, variances)
        assert_pair(product(means, variances[:, 0]), B, means, variances[:, [0] * 5])


@pytest.mark.parametrize("name", ["dense", "operator", "column-major"])
@pytest.mark.parametrize("k", [0, 1, 2, 3, 6, N])
def test_a_variance_broadcasts_against_a_block(name, k):
    """A vector runs down the columns, even of a square block."""
    matrix, A = CASES[name]()
    X = draw(25, N, k)
    for shape in ((), (N,), (N, 1), (1, k), (1, 1), (N, k)):
        x_var = draw(26, *shape)
        full = np.broadcast_to(x_var[:, None] if shape == (N,) else x_var, X.shape)
        z, z_var = matrix.forward(X, x_var)
        assert_pair((z, z_var), A, X, full)
        assert z_var.flags.writeable


@pytest.mark.parametrize("name", ["dense", "sparse"])
def test_columns_share_a_pass_but_not_their_values(name):
    matrix, A = CASES[name]()
    products = Products(matrix)
    X = draw(27, 7, N)
    X[3] = np.nan  # it stays in a plane that the second pass does not fill
    z, z_var = products.forward(X, X)
    assert products.meter.sweeps == 2
    others = np.arange(7) != 3
    assert_pair((z[others].T, z_var[others].T), A, X[others].T, X[others].T)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint8, np.int64, np.float32, np.complex64])
@pytest.mark.parametrize("storage", [np.asarray, np.asfortranarray, sp.csr_array])
def test_both_products_have_the_precision_of_the_matrix(storage, dtype):
    A = np.random.default_rng(28).integers(4, size=(M, N)).astype(dtype)
    matrix = fg.prepare(storage(A))
    for product, B in both_directions(matrix, entries.in_double(A)):
        counts = np.arange(B.shape[1])
        pair = product(counts.tolist(), counts)
        assert_pair(pair, B, counts, counts, 1e-6)
        assert [image.dtype for image in pair] == [matrix.dtype, np.finfo(matrix.dtype).dtype]


@pytest.mark.parametrize("form", ["C", "F", "sparse"])
def test_a_mapped_matrix_has_both_products(form, tmp_path):
    A = np.random.default_rng(28).integers(-2, 3, (M, N), np.int8)
    path = tmp_path / "A.npy"
    if form == "sparse":
        fg.save_prepared(path, sp.csr_array(A))
        matrix = fg.open_prepared(path)
    else:
        np.save(path, np.asarray(A, order=form))
        matrix = fg.prepare(np.load(path, mmap_mode="r"))
    for product, B in both_directions(matrix, A):
        mean, variance = draw(29, 2, B.shape[1])
        assert_pair(product(mean, variance), B, mean, variance)


def test_an_operator_without_squares_has_their_mean():
    A = draw(3, M, N, is_complex=True)
    matrix = fg.prepare(aslinearoperator(A), frobenius_norm=np.linalg.norm(A))
    for product, B in both_directions(matrix, A):
        means, variances = draw(29, 2, B.shape[1], 2)
        image, variance_image = product(means, variances)
        assert_close(image, B @ means, 1e-13)
        assert_close(variance_image, np.full(B.shape, np.mean(abs(A) ** 2)) @ variances, 1e-13)


def test_a_split_operator_has_two_rows_for_each_measurement():
    C = draw(3, M, N, is_complex=True)
    operator = LinearOperator(C.shape, C.dot, lambda s: (s @ C.conj()).real, dtype=float)
    parts = np.stack([C.real, C.imag], axis=1).reshape(2 * M, N)
    S = np.repeat(abs(C) ** 2 / 2, 2, axis=0)
    products = both_directions(fg.prepare(operator, squared=abs(C) ** 2), parts)
    for (product, B), squares in zip(products, (S, S.T), strict=True):
        mean, variance = draw(30, 2, B.shape[1])
        image, variance_image = product(mean, variance)
        assert_close(image, B @ mean, 1e-13)
        assert_close(variance_image, squares @ variance, 1e-13)


@pytest.mark.parametrize("storage", [fg.prepare, ColumnMajorMatrix])
def test_rounding_leaves_no_centred_variance_negative(storage):
    """Even in a column beside one that has both signs, and so no floor."""
    centres = 1e3 + draw(31, N)
    A = centres + 1e-9 * draw(32, M, N)
    for product, B in both_directions(Standardised(storage(A), centres, np.ones(N)), A):
        variances = draw(33, B.shape[1], 4) ** [1, 2, 2, 2]
        assert product(variances, variances)[1][:, 1:].min() >= 0


def test_products_with_squares_and_weights(case):
    matrix, A = case
    m, n = A.shape
    S = abs(A) ** 2
    is_complex = np.iscomplexobj(A)
    X = draw(7, 5, n, is_complex=is_complex)
    y = draw(8, m, is_complex=is_complex)
    x_var = draw(9, 2, n) ** 2
    weights = draw(10, m) ** 2
    assert_close(matrix.times(x_var, squared=True), x_var @ S.T, 1e-13)
    assert_close(matrix.adjoint_times(weights, squared=True), weights @ S, 1e-13)
    assert_close(matrix.squares.rows, S.sum(axis=1), 1e-13)
    assert_close(matrix.squares.columns, S.sum(axis=0), 1e-13)
    x, image = matrix.fingerprint
    assert_close(image, A @ x, 1e-13)

    products = Products(matrix)
    assert products.matrix is matrix
    assert_close(products.times(X), X @ A.T, 1e-13)
    assert_close(products.adjoint_times(X @ A.T), X @ A.T @ A.conj(), 1e-13)
    assert_close(products.forward(X[0], x_var[0])[0], A @ X[0], 1e-13)
    assert_close(products.forward(0, x_var[0])[1], S @ x_var[0], 1e-13)
    assert_close(products.backward(y, 1.0)[1], S.sum(axis=0), 1e-13)
    normal = products.normal(weights)
    assert_close(normal(X), (X @ A.T * weights) @ A.conj(), 1e-13)
    z, gradient = normal.residual(X[0], y)
    assert_close(z, A @ X[0], 1e-13)
    assert_close(gradient, A.conj().T @ (weights * (A @ X[0] - y)), 1e-13)
    assert_close(normal(X[1]), A.conj().T @ (weights * (A @ X[1])), 1e-13)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize(
    ("is_complex", "problems"),
    [
        (False, 1),
        pytest.param(True, 1, marks=pytest.mark.slow),
        pytest.param(False, 2, marks=pytest.mark.slow),
    ],
)
def test_sweep_runs_its_tasks_between_the_products(case, is_complex, problems):
    matrix, A = case
    m, n = A.shape
    problems = problems if matrix.takes_several else 1
    layout = Layout(is_complex or np.iscomplexobj(A), problems=problems)
    buffers = SweepBuffers.zeros(A.shape, layout, threads=2)
    buffers = buffers._replace(s=buffers.Ax)
    row_weights = 1.0 + np.arange(m)
    column_weights = 1.0 + np.arange(n)
    unused = buffers.x[:0], np.zeros(1, bool)
    on_rows = Task(weigh_rows, buffers.Ax, row_weights, *unused)
    on_columns = Task(weigh_rows, buffers.AHs, column_weights, *unused)
    sweep = matrix.sweep(buffers._replace(on_rows=on_rows, on_columns=on_columns))

    def means(planes):
        plain = planes[: layout.plain]
        return plain[::2] + 1j * plain[1::2] if layout.is_complex else plain

    for seed in (11, 12):  # the second finds the buffers used
        buffers.x[:] = draw(seed, *buffers.x.shape) ** 2
        sweep()
        s = means(buffers.x) @ A.T * row_weights
        nu = buffers.x[layout.plain :] @ (abs(A) ** 2).T * row_weights
        assert_close(means(buffers.s), s, 1e-13)
        assert_close(buffers.s[layout.plain :], nu, 1e-13)
        assert_close(means(buffers.AHs), s @ A.conj() * column_weights, 1e-13)
        assert_close(buffers.AHs[layout.plain :], nu @ abs(A) ** 2 * column_weights, 1e-13)


@pytest.mark.parametrize("is_explicit", [False, True])
@pytest.mark.parametrize("max_general_work", [0, np.inf])
def test_grams_columns_and_blocks(case, is_explicit, max_general_work, monkeypatch):
    monkeypatch.setattr("fastgamp.matrices.gram.MAX_GENERAL_WORK", max_general_work)
    matrix, A = case
    m, n = A.shape
    if is_explicit:
        matrix = matrix.explicit()
        assert matrix.has_columns
        assert matrix.explicit() is matrix
        assert matrix.costs.explicit_bytes == 0
    for gram, B in ((matrix.gram, A), (matrix.row_gram, A.conj().T)):
        for weights in (draw(13, len(B)), draw(13, len(B)) ** 2, 2.0):
            computed = gram(weights)
            assert_close(computed, B.conj().T * weights @ B, 1e-13)
            assert_close(computed, computed.conj().T, 1e-15)

    is_sparse = matrix.costs.density is not None
    for indices in ([0, 2], [-1, 1, 1, 0], [], slice(None), slice(1, 3), np.arange(n) % 2 > 0):
        columns = matrix.take_columns(indices)
        assert columns.format == "csc" if is_sparse else isinstance(columns, np.ndarray)
        assert columns.dtype == A.dtype
        np.testing.assert_allclose(as_dense(columns), A[:, indices], atol=1e-14)
    for blocks, axis in ((matrix.row_blocks(), 0), (matrix.column_blocks(), 1)):
        parts, pieces = zip(*blocks, strict=True)
        covered = np.concatenate([np.arange(A.shape[axis])[part] for part in parts])
        np.testing.assert_array_equal(covered, np.arange((m, n)[axis]))
        assert all(sp.issparse(piece) == is_sparse and piece.dtype == A.dtype for piece in pieces)
        assert_close(np.concatenate([as_dense(piece) for piece in pieces], axis), A, 1e-14)


def test_costs_tell_whether_a_copy_is_made(case):
    matrix, _ = case
    costs = matrix.costs
    assert matrix.costs is costs
    assert min(costs.entries, costs.product, costs.gram, costs.row_gram) > 0
    assert (costs.explicit_bytes == 0) == (matrix.explicit() is matrix)
    assert (matrix.H.costs.gram, matrix.H.costs.row_gram) == (costs.row_gram, costs.gram)


def test_a_used_matrix_pickles(case):
    matrix, A = case
    x = draw(14, A.shape[1])
    image = matrix @ x
    matrix.gram(1.0)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(matrix)) @ x, image)


@pytest.mark.parametrize("name", REAL)
@pytest.mark.parametrize("rows", [None, np.array([9, 2, 2, 5, 17, 11])])
def test_a_column_major_copy_has_the_same_values_from_any_source(name, rows):
    matrix, A = REAL[name]()
    copy = ColumnMajorMatrix(matrix, shift=True, rows=rows)
    chosen = A if rows is None else A[rows]
    assert_close(as_dense(copy.entries) + copy.shifts, chosen, 1e-14)
    assert_close(copy.lows, chosen.min(axis=0), 1e-14)
    assert_close(copy.highs, chosen.max(axis=0), 1e-14)
    assert_close(copy.shifts + 1, ColumnMajorMatrix(chosen, shift=True).shifts + 1, 1e-14)


def test_a_column_major_copy_keeps_bytes():
    matrix, counts = genotypes(codes=(0, 2, 3))
    sources = matrix, matrix[:, 2:], counts.astype(np.int8), fg.prepare(sp.csr_array(counts))
    for source in (*sources, fg.prepare(counts.astype(np.uint8, order="C"))):
        assert ColumnMajorMatrix(source).entries.dtype.itemsize == 1
    assert ColumnMajorMatrix(genotypes()[0]).entries.dtype == float


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_the_shift_lets_a_far_column_be_centred(storage):
    X = thinned()
    X[:, 3] += 1e12
    X[:, 5] = 7
    weights = draw(15, M) ** 2
    table = ColumnMajorMatrix(storage(X), shift=True, keep=lambda lows, highs: lows < highs)
    np.testing.assert_array_equal(table.kept, np.delete(np.arange(N), 5))
    near = (X - X[0])[:, table.kept]
    near -= np.average(near, axis=0, weights=weights)
    centres = table.adjoint_times(weights / weights.sum())
    absolute, squared = table.deviations(weights, centres)
    assert_close(absolute, np.average(abs(near), axis=0, weights=weights), 1e-13)
    assert_close(squared, np.average(near**2, axis=0, weights=weights), 1e-13)
    view = Standardised(table, centres, np.ones(N - 1))
    assert_close(view.gram(weights), near.T * weights @ near, 1e-13)


@pytest.mark.parametrize("name", ["dense", "standardised genotypes", "stack, mostly sparse"])
@pytest.mark.parametrize("k", [3, pytest.param(11, marks=pytest.mark.slow)])
def test_a_kronecker_sweep_packs_any_number_of_columns(name, k):
    matrix, A = kronecker(CASES[name](), k)
    x = draw(19, A.shape[1])
    z, z_var = Products(matrix).forward(x, x**2)
    assert_close(z, A @ x, 1e-13)
    assert_close(z_var, A**2 @ x**2, 1e-13)
    assert_close(matrix.adjoint_times(z_var, squared=True), z_var @ A**2, 1e-13)


@pytest.mark.parametrize("name", ["dense", "standardised sparse", "complex submatrix"])
def test_the_squared_norm_of_a_centred_and_scaled_matrix(name):
    for matrix, A in (CASES[name](), adjoint(CASES[name]())):
        m, n = A.shape
        rows = 1.0 + np.arange(m)
        columns = 2.0 + np.arange(n)
        means = A.mean(axis=0)
        expected = np.linalg.norm(rows[:, None] * (A - means) * columns, 2) ** 2
        centred = Standardised(matrix, means, np.ones(n))
        assert Products(centred).squared_norm(rows, columns) == pytest.approx(expected)


class Twins(Team):
    """Two processes that hold the same rows."""

    size = 2

    def total(self, sums):
        return 2 * sums


def test_a_distributed_matrix_has_column_subsets_but_no_other_views():
    local, A = dense()
    matrix = DistributedMatrix(local, N, local.dtype, Twins(), threads=1)
    weights = draw(20, M)
    for view, B in (subset((matrix, A), columns=SHUFFLED), standardised((matrix, A))):
        assert_close(view @ np.ones(B.shape[1]), B.sum(axis=1), 1e-13)
        assert_close(weights @ view, 2 * weights @ B, 1e-13)
        x = draw(21, B.shape[1])
        assert_pair(view.forward(x, x), B, x, x)
        assert_pair(view.backward(weights, weights), B.T, 2 * weights, 2 * weights)
        assert_close(view.gram(weights), 2 * B.T * weights @ B, 1e-13)
        assert_close(view.squares.columns, 2 * (B**2).sum(axis=0), 1e-13)
    refused = (
        lambda: matrix.T,
        lambda: matrix[MASK],
        lambda: matrix.row_gram(1.0),
        lambda: matrix.take_columns([0]),
        lambda: matrix.explicit(),
        lambda: fg.hstack([matrix, A]),
    )
    for call in refused:
        with pytest.raises(TypeError, match="distributed"):
            call()


def test_single_precision_stays_single_but_its_gram_matrix_is_double():
    A = draw(0, M, N).astype(np.float32)
    matrix = fg.prepare(A)
    assert (matrix @ np.ones(N)).dtype == np.float32
    assert (np.ones(M, complex) @ matrix).dtype == np.complex64
    assert_close(matrix.gram(1.0), A.T.astype(float) @ A, 1e-14)


def test_scipy_takes_a_matrix_as_an_operator():
    matrix, A = sparse()
    y = draw(16, M)
    x = lsqr(matrix, y, damp=1, atol=1e-13, btol=1e-13)[0]
    assert_close(x, np.linalg.solve(A.T @ A + np.eye(N), A.T @ y), 1e-9)
    assert fg.prepare(matrix) is matrix
    assert matrix.H.H is matrix
    assert matrix.T.T is matrix


@pytest.mark.parametrize("name", ["dense", "sparse", "standardised column-major"])
def test_threads_multiply_at_once(name):
    matrix, A = CASES[name]()
    vectors = draw(17, 400, A.shape[1])
    with ThreadPoolExecutor(4) as pool:
        assert_close(np.array(list(pool.map(matrix.matvec, vectors))), vectors @ A.T, 1e-13)
        pairs = np.array(list(pool.map(matrix.forward, vectors, vectors[::-1])))
    assert_pair((pairs[:, 0].T, pairs[:, 1].T), A, vectors.T, vectors[::-1].T)


@pytest.mark.parametrize("name", ["dense", "operator", "shuffled columns", "standardised sparse"])
def test_a_loop_binds_each_product_once_and_leaves_no_cycle(name, monkeypatch):
    matrix, _ = CASES[name]()
    m, n = matrix.shape
    bound = []
    sweep = type(matrix).sweep
    monkeypatch.setattr(type(matrix), "sweep", lambda *given: bound.append(1) or sweep(*given))
    for _ in range(3):
        matrix.forward(np.ones(n), 1)
        matrix.backward(np.ones(m), 1)
    assert len(bound) == 2
    reference = weakref.ref(matrix)
    gc.disable()
    try:
        del matrix
        assert reference() is None
    finally:
        gc.enable()


def test_repeated_products_bind_once_and_leave_no_cycle(monkeypatch):
    matrix, _ = dense()
    bound = []
    sweep = type(matrix).sweep
    monkeypatch.setattr(type(matrix), "sweep", lambda *given: bound.append(1) or sweep(*given))
    for _ in range(3):
        matrix.T @ (matrix[:, 1:] @ np.ones(N - 1))
    assert len(bound) == 2
    reference = weakref.ref(matrix)
    gc.disable()
    try:
        del matrix
        assert reference() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda A: A @ np.ones(M), ValueError, "vector of length 23"),
        (lambda A: np.ones((M, 2)) @ A, ValueError, "46 columns"),
        (lambda A: A @ 2.0, ValueError, "got shape"),
        (lambda A: A @ A.T, TypeError, "numbers only"),
        (lambda A: A.forward(np.ones(M), 1), ValueError, "x must be a vector of length 23"),
        (lambda A: A.forward(0, np.ones(N)), ValueError, r"x must be .* got shape \(\)"),
        (lambda A: A.forward(np.ones(N), np.ones(M)), ValueError, "x_var must be .* length 23"),
        (lambda A: A.forward(np.ones(N), np.ones((N, 1))), ValueError, r"got shape \(23, 1\)"),
        (lambda A: A.forward(np.ones((N, 2)), [1, 2]), ValueError, r"x has shape \(23, 2\)"),
        (lambda A: A.forward(np.ones(N), 1j), TypeError, "x_var must be real"),
        (lambda A: A.forward(np.ones(N), None), TypeError, "x_var must hold numbers"),
        (lambda A: A.backward(np.ones((M, 1, 1)), 1), ValueError, "s must be .* with 46 rows"),
        (lambda A: A.backward(np.ones((M, 2)), np.ones((M, 3))), ValueError, "nu must be .* 46"),
        (lambda A: A[3], TypeError, r"write \[i\]"),
        (lambda A: A[[0.5]], TypeError, "integers"),
        (lambda A: A[:, [N]], IndexError, "column 23 is outside"),
        (lambda A: A[:, MASK], IndexError, "mask has 46 entries"),
        (lambda A: A[:, :, :], IndexError, "3 indices"),
        (lambda A: list(A), TypeError, "not iterable"),
        (lambda A: A.gram(np.ones(N)), ValueError, "46 of them"),
        (lambda A: fg.prepare(A[:, []]), ValueError, "rows and columns"),
        (lambda A: fg.hstack([]), ValueError, "at least one"),
        (lambda A: fg.hstack(A), TypeError, "list of matrices"),
        (lambda A: fg.hstack([A, A.T]), ValueError, r"\[46, 23\]"),
    ],
)
def test_misuse_is_explained(call, error, message):
    with pytest.raises(error, match=message):
        call(dense()[0])


@pytest.mark.parametrize(
    "method",
    [
        "auto",
        *(pytest.param(m, marks=pytest.mark.slow) for m in ("gamp", "vamp", "ep", "bp", "convex")),
    ],
)
@pytest.mark.parametrize("name", [name for name in CASES if "kronecker" not in name])
def test_every_method_solves_a_ridge_problem(name, method):
    """The solver makes a Kronecker matrix itself, for the models that tie columns together."""
    matrix, A = CASES[name]()
    m, n = A.shape
    y = draw(18, m, is_complex=np.iscomplexobj(A))
    model = priors.Gaussian(var=0.02), likelihoods.Gaussian(y, var=1.0)
    options = {"method": method, "mode": "map" if method == "convex" else "mmse", "tol": 1e-10}
    result = fg.solve(matrix, *model, **options, max_iter=3000)
    assert_close(result.x, np.linalg.solve(A.conj().T @ A + 50 * np.eye(n), A.conj().T @ y), 1e-6)
