"""However the caller holds the numbers, the answer is the same and the numbers are untouched."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import fastgamp as fg
from tests.support.problems import STORAGES, assert_close, ridge, ridge_problem, sparse_recovery

RNG = np.random.default_rng(0)
A = RNG.integers(-3, 4, (14, 10)) * (RNG.random((14, 10)) < 0.6) * 1.0
Y = RNG.standard_normal(14)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def misaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


def with_arrays(change, names=("data", "indices", "indptr")):
    def build(dense):
        csr = sp.csr_array(dense)
        for name in names:
            setattr(csr, name, change(getattr(csr, name)))
        return csr

    return build


def untidy(dense, dtype=float):
    """Unsorted, with explicit zeros, and each entry split into two that nearly cancel."""
    m, n = dense.shape
    data = np.hstack([dense + 100, np.full((m, n), -100)])[:, ::-1]
    indices = np.tile(np.arange(n)[::-1], 2 * m)
    return sp.csr_array((data.astype(dtype).ravel(), indices, 2 * n * np.arange(m + 1)), (m, n))


def falsely_canonical(dense):
    csr = untidy(dense)
    csr.has_canonical_format = True
    return csr


FORMS = {
    "read-only": read_only,
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a[::-1], 2, axis=1)[::-1, ::2],
    "misaligned": misaligned,
    "big-endian": lambda a: a.astype(">f8"),
    "int8": lambda a: a.astype(np.int8),
    "float16": lambda a: a.astype(np.float16),
    "longdouble": lambda a: a.astype(np.longdouble),
    "list": np.ndarray.tolist,
    "frame": pd.DataFrame,
    "nullable frame": lambda a: pd.DataFrame(a).astype({0: "Int64", 1: "int8"}),
    "np.matrix": lambda a: a.view(np.matrix),
    "int64 indices": with_arrays(lambda v: v.astype(np.int64), ("indices", "indptr")),
    "mixed indices": with_arrays(lambda v: v.astype(np.int64), ("indptr",)),
    "read-only csr": with_arrays(read_only),
    "strided csr": with_arrays(lambda v: np.repeat(v, 2)[::2]),
    "big-endian csr": with_arrays(lambda v: v.astype(v.dtype.newbyteorder(">"))),
    "untidy": untidy,
    "untidy int8": lambda a: untidy(a, np.int8),
    "untidy coo": lambda a: untidy(a).tocoo(),
    "untidy csc": lambda a: untidy(a.T).T,
    "falsely canonical": falsely_canonical,
    "bsr blocks": lambda a: sp.bsr_array(a, blocksize=(2, 5)),
} | {
    f"{name}_{kind}": getattr(sp, f"{name}_{kind}")
    for name in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
    for kind in ("array", "matrix")
}


def short_run(matrix, y=Y):
    """Few iterations, so that the result depends on S as well as on A."""
    return ridge_problem(matrix, y, 0.5).solve(damping=0.8, max_iter=4, tol=0)


def assert_same(result, expected, tolerance=1e-12):
    for name in ("x", "x_var", "z", "z_var"):
        assert_close(getattr(result, name), getattr(expected, name), tolerance)


def contents(matrix):
    return matrix.to_csv() if isinstance(matrix, pd.DataFrame) else pickle.dumps(matrix)


@pytest.mark.parametrize("form", FORMS)
def test_form_of_the_matrix(form):
    matrix = FORMS[form](A)
    before = contents(matrix)
    result = short_run(matrix)
    assert_same(result, short_run(A))
    assert result.x.dtype == np.float64
    assert contents(matrix) == before


@pytest.mark.parametrize("storage", STORAGES)
def test_bool_entries(storage):
    assert_same(short_run(STORAGES[storage](A > 0)), short_run(1.0 * (A > 0)))


def test_duplicates_do_not_overflow_their_type():
    twice = sp.coo_array((np.int8([100, 100]), ([0, 0], [0, 0])), (1, 1))
    assert_same(short_run(twice, [1]), short_run([[200]], [1]))


def test_memory_mapped(tmp_path):
    np.save(tmp_path / "A.npy", A)
    assert_same(short_run(np.load(tmp_path / "A.npy", mmap_mode="r")), short_run(A))


@pytest.mark.parametrize(
    "form",
    [list, pd.Series, pd.DataFrame, read_only, lambda y: y[:, None], lambda y: y.astype(">f8")],
)
def test_form_of_y(form):
    assert_same(short_run(A, form(Y)), short_run(A))


@pytest.mark.parametrize("storage", STORAGES)
def test_single_precision_matrix_with_double_precision_y(storage):
    problem = sparse_recovery()
    result = problem.solve(STORAGES[storage](problem.A.astype(np.float32)))
    assert result.x.dtype == np.float32
    assert_close(result.x, problem.solve().x, 1e-4)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(("complex_A", "complex_y"), [(True, True), (True, False), (False, True)])
def test_complex_problems(storage, complex_A, complex_y):
    matrix, y = A + 1j * A[::-1] if complex_A else A, Y + 1j * Y[::-1] if complex_y else Y
    result = ridge_problem(STORAGES[storage](matrix), y, 0.5).solve(tol=1e-10)
    assert_close(result.x, ridge(matrix, y, 0.5), 1e-8)


def test_a_shape_with_more_than_2_to_the_31_cells():
    n = 300_000
    rows = np.array([0, 150_000, n - 1])
    matrix = sp.csr_array(([1.0, 2.0, 3.0], (rows, rows[::-1])), (n, n))
    result = ridge_problem(matrix, np.ones(n), 1).solve(tol=1e-10)
    np.testing.assert_allclose(result.x[rows[::-1]], [1 / 2, 2 / 5, 3 / 10])
    assert np.count_nonzero(result.x) == 3


def test_more_than_2_to_the_31_entries():
    m, n = 2**15 + 5, 2**16
    try:
        matrix = np.zeros((m, n), np.float32)  # pages that are only read take no memory
    except MemoryError:
        pytest.skip("the system will not reserve 8 GiB")
    matrix[-1, -1] = 2
    result = ridge_problem(matrix, np.ones(m), 1).solve(damping=1, max_iter=1, tol=0)
    assert np.flatnonzero(result.x).tolist() == [n - 1]
    assert result.x[-1] == pytest.approx(2 / 9)  # x_var A^T y / 5, with 1 / x_var = 1 + 4 / 5


def test_a_dense_matrix_is_not_copied():
    problem = sparse_recovery(1500, 1000)
    problem.solve(max_iter=1, tol=0)
    tracemalloc.start()
    problem.solve(max_iter=3, tol=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < problem.A.nbytes / 10


def test_a_prepared_matrix_passes_through_and_can_be_pickled():
    prepared = fg.prepare(sp.csr_array(A))
    assert fg.prepare(prepared) is prepared
    assert (prepared.shape, prepared.dtype) == ((14, 10), np.float64)
    assert_same(short_run(pickle.loads(pickle.dumps(prepared))), short_run(A))
