"""However a matrix is stored, and whatever a sweep is asked for, the products are NumPy's."""

import ast
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import fastgamp as fg
from fastgamp.kernels import memory, task
from fastgamp.kernels.memory import Caches
from fastgamp.kernels.planes import Layout
from fastgamp.kernels.task import StaticType
from fastgamp.matrices import Products, SweepBuffers, dense, sparse, sparse_plan
from tests.support.problems import STORAGES, assert_close, normal, ridge, ridge_problem
from tests.support.processes import peak_bytes
from tests.support.sweeps import assert_sweeps

pytestmark = pytest.mark.usefixtures("small_chunks")

VALUES = {
    "ones": (lambda rng, size: np.ones(size), bool),
    "counts": (lambda rng, size: rng.integers(1, 256, size), np.uint8),
    "signed": (lambda rng, size: rng.integers(-128, 128, size), np.int8),
    "halves": (lambda rng, size: rng.integers(1, 999, size) / 2, np.float32),
    "reals": (normal, np.float64),
    "complex": (lambda rng, size: normal(rng, size, complex), np.float64),
}


def words(kind, per_row, m=1500, n=3000):
    """Rows whose columns follow Zipf's law."""
    rng, odds = np.random.default_rng(0), 1 / np.arange(3, n + 3)
    columns = rng.choice(rng.permutation(n), m * per_row, p=odds / odds.sum())
    places = np.repeat(np.arange(m), per_row), columns
    A = sp.coo_array((np.ones(len(columns)), places), (m, n)).tocsr()
    return sp.csr_array((VALUES[kind][0](rng, A.nnz), A.indices, A.indptr), A.shape)


def use_caches(monkeypatch, l2):
    for module in (dense, sparse, sparse_plan):
        monkeypatch.setattr(module, "caches", lambda: Caches(l2 // 4, l2, 4 * l2))


@pytest.mark.parametrize("per_row", [2, 80])
@pytest.mark.parametrize("kind", VALUES)
def test_values_take_the_least_room_that_is_exact(kind, per_row, tmp_path):
    A = words(kind, per_row)
    fg.save_prepared(tmp_path / "A", A)
    matrix = fg.open_prepared(tmp_path / "A")
    assert matrix.tiles.values.dtype == VALUES[kind][1]
    assert (matrix.tiles.run > 1, matrix.dtype) == (per_row > 2, np.result_type(A.dtype, float))
    assert_sweeps(matrix, A, matrix.layout)
    assert (matrix.take_columns(slice(None)) != A).nnz == 0


@pytest.mark.parametrize("odd", [0.0, 2.0, -1.0, 256.0, 0.1, 1e-50])
def test_one_odd_value_among_ones_is_kept(odd):
    A = words("ones", 80)
    A.data[4321] = odd
    assert (fg.prepare(A).take_columns(slice(None)) != A).nnz == 0


@pytest.mark.parametrize("l2", [1 << 11, 1 << 15, 1 << 21])
@pytest.mark.parametrize(("per_row", "problems"), [(2, 1), (2, 8), (80, 1), (80, 8)])
def test_any_cache_gives_the_same_products(l2, per_row, problems, monkeypatch):
    use_caches(monkeypatch, l2)
    A = words("reals", per_row)
    for threads in (1, 3):
        assert_sweeps(fg.prepare(A, threads=threads), A, Layout(False, problems=problems), threads)


@pytest.mark.parametrize("threads", [2, 7, 64])
@pytest.mark.parametrize(("kind", "per_row"), [("counts", 80), ("complex", 80), ("ones", 2)])
def test_many_threads_share_out_the_columns(kind, per_row, threads, monkeypatch):
    use_caches(monkeypatch, 1 << 15)
    A = words(kind, per_row)
    matrix = fg.prepare(A, threads=threads)
    assert_sweeps(matrix, A, matrix.layout, threads)
    chosen = np.arange(3000)[::-7]
    assert (matrix.take_columns(chosen) != A[:, chosen]).nnz == 0


@pytest.mark.parametrize("threads", [2, 64])
def test_a_sweep_of_ones_leaves_nothing_in_the_holes_of_x(threads, monkeypatch):
    use_caches(monkeypatch, 1 << 15)
    A = words("ones", 80)
    matrix = fg.prepare(A, threads=threads)
    assert matrix.tiles.run > 1
    normal_product = Products(matrix).normal()
    for x in normal(np.random.default_rng(0), (3, 3000)):
        assert_close(normal_product(x), A.T @ (A @ x), 1e-13)


def test_the_sums_of_many_threads_take_little_more_room_than_those_of_one(monkeypatch):
    use_caches(monkeypatch, 1 << 15)
    matrix = fg.prepare(words("counts", 80, n=6000), threads=32)

    def bytes_on(threads):
        buffers = SweepBuffers.zeros(matrix.shape, matrix.layout, threads)
        matrix.sweep(buffers)
        return peak_bytes(lambda: matrix.sweep(buffers))[1]

    assert bytes_on(32) < 4 * bytes_on(1)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("place", [0, 1, 700, -1])
def test_one_index_out_of_place_is_found(place, threads):
    A = words("reals", 2)
    A.indices[place] = 3000
    with pytest.raises(ValueError, match="index outside its shape"):
        fg.prepare(A, threads=threads)

    A = words("reals", 80)
    first = A.indptr[:-1][place]
    A.indices[first] = A.indices[
        first + 1
    ]  # a duplicate, which must be summed before it is squared
    squares = fg.prepare(A, threads=threads).squares.rows
    assert_close(squares, np.sum(A.toarray() ** 2, axis=1), 1e-13)


@pytest.mark.parametrize("problems", [1, 8])
def test_the_tiles_of_wider_registers_give_the_same_products(problems, monkeypatch):
    monkeypatch.setattr(dense, "registers", lambda: (64, 32))
    A = normal(np.random.default_rng(0), (301, 203))
    assert_sweeps(fg.prepare(A), A, Layout(False, problems=problems))


def test_an_infinite_input_stays_in_its_own_rows():
    A, x = words("ones", 80), np.ones(3000)
    x[7] = np.inf
    np.testing.assert_array_equal(Products(fg.prepare(A)).times(x), A @ x)


def test_long_runs_give_ridge_regression():
    A, y = words("counts", 80, 1500, 400), normal(np.random.default_rng(0), 1500)
    assert_close(ridge_problem(A, y, 1e6).solve(tol=1e-10).x, ridge(A * 1.0, y, 1e6), 1e-7)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("storage", STORAGES)
def test_single_products_and_their_count(storage, dtype):
    rng = np.random.default_rng(0)
    A, x, s = (normal(rng, shape, dtype) for shape in ((53, 71), 71, 53))
    products, weights = Products(fg.prepare(STORAGES[storage](A), threads=2)), rng.random(53)
    assert_close(products.times(x), A @ x, 1e-14)
    assert_close(products.adjoint_times(s), A.conj().T @ s, 1e-14)
    assert_close(products.normal(weights)(x), A.conj().T @ (weights * (A @ x)), 1e-14)
    assert products.meter.sweeps == 3


def test_the_caches_are_read_from_the_system(tmp_path):
    listed = [(1, "Data", "48K"), (1, "Instruction", "32K"), (2, "Unified", "2048K"), (3, "", "?")]
    for k, values in enumerate(listed):
        (tmp_path / f"index{k}").mkdir()
        for name, value in zip(("level", "type", "size"), values, strict=True):
            (tmp_path / f"index{k}" / name).write_text(f"{value}\n")
    assert memory.caches(tmp_path) == Caches(48 << 10, 2 << 20)
    assert memory.caches(tmp_path / "none") == Caches()


@pytest.mark.parametrize(
    ("A", "kernels"),
    [
        (np.eye(3000, 30), ["dense.sweep"]),
        (words("ones", 80), ["sparse.sweep", "tiling.fill_tiles"]),
    ],
)
def test_a_solve_compiles_one_layout_alone(A, kernels, monkeypatch):
    asked, compile_kernel = set(), task._compile
    monkeypatch.setattr(task, "_compile", lambda *key: asked.add(key) or compile_kernel(*key))
    likelihood = fg.likelihoods.Gaussian(np.ones(A.shape[0]), var=1)
    fg.solve(A, fg.priors.Gaussian(var=1), likelihood, damping=0.1, tol=0, max_iter=2)
    names = sorted(f"{kernel.__module__.split('.')[-1]}.{kernel.__name__}" for kernel, _ in asked)
    shared = ("chan", "csr", "entry", "pool", "update")
    assert [name for name in names if not name.startswith(shared)] == kernels


def test_a_static_flag_is_not_taken_for_a_count():
    flag, count = StaticType(True), StaticType(1)
    assert (type(flag.value), type(count.value)) == (bool, int)


def test_the_kernels_rely_on_no_typed_pointer():
    """llvmlite is to drop them, and with them the type that a load or an offset would infer."""
    typed = {"builder.load": "typ", "builder.gep": "source_etype"}
    for path in Path(task.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            assert getattr(node, "attr", "") not in ("as_pointer", "pointee"), path
            if isinstance(node, ast.Call) and (needed := typed.get(ast.unparse(node.func))):
                assert needed in [own.arg for own in node.keywords], path
