"""Matrices on disk are solved where they lie."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import fastgamp as fg
from fastgamp.cli import main
from fastgamp.matrices.products import Products
from tests.support import scenarios
from tests.support.problems import assert_close, normal, ridge_problem, sparse_recovery
from tests.support.processes import peak_bytes

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize(
    ("dtype", "order"), [(np.int8, "C"), (np.int8, "F"), (np.uint8, "C"), (np.float32, "C")]
)
def test_a_mapped_dense_matrix_is_not_copied(dtype, order, tmp_path):
    rng = np.random.default_rng(0)
    entries = (100 * rng.integers(0, 3, (3001, 4003))).astype(dtype)  # 200 is negative in int8
    np.save(tmp_path / "A.npy", np.asarray(entries, order=order))
    A, options = np.load(tmp_path / "A.npy", mmap_mode="r"), {"max_iter": 6, "tol": 0, "threads": 2}
    problem = ridge_problem(entries.astype(float), normal(rng, 3001), 1e7)
    result, peak = peak_bytes(lambda: problem.solve(A, **options))
    assert peak < A.nbytes / 4
    assert_close(result.x, problem.solve(**options).x, 1e-3 if dtype == np.float32 else 1e-10)


def test_a_saved_sparse_matrix_is_not_copied(tmp_path):
    rng = np.random.default_rng(0)
    A = scipy.sparse.csr_array(normal(rng, (2000, 3000)) * (rng.random((2000, 3000)) < 0.2))
    fg.save_prepared(path := tmp_path / "A.npz", A)
    problem = ridge_problem(A, normal(rng, 2000), 100)
    result, peak = peak_bytes(lambda: problem.solve(fg.open_prepared(path), max_iter=6, tol=0))
    assert peak < path.stat().st_size / 4
    np.testing.assert_array_equal(result.x, problem.solve(max_iter=6, tol=0).x)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("density", [0, 0.7])
def test_saving_keeps_the_matrix(dtype, density, tmp_path):
    A = sparse_recovery(dtype=dtype, density=density).A
    fg.save_prepared(tmp_path / "A", scipy.sparse.coo_array(A))
    opened = fg.open_prepared(tmp_path / "A")
    assert opened.dtype == dtype
    np.testing.assert_array_equal(opened.take_columns(slice(None)).toarray(), A)


def test_a_version_1_matrix_still_opens(tmp_path):
    A, x = np.triu(scenarios.normal(1, 12, 20)), scenarios.normal(2, 20)
    np.testing.assert_array_equal(
        Products(fg.open_prepared(STORED / "matrix_v1.npz")).times(x), A @ x
    )
    np.save(tmp_path / "y.npy", A @ x)
    words = ["--prior", "gaussian:var=1", "--likelihood", "gaussian:var=1"]
    assert main(["solve", str(STORED / "matrix_v1.npz"), str(tmp_path / "y.npy"), *words]) == 0


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("keys", lambda keys: keys + np.uint32(1 << 20)),
        ("offsets", lambda offsets: offsets + 1),
        ("offsets", lambda offsets: offsets[:, ::-1]),
        ("tops", lambda tops: tops * 2),
        ("shape", lambda shape: shape - [0, 1]),
        ("shape", lambda shape: shape * 10**13),
        ("bits", lambda bits: bits + 40),
        ("values", lambda values: values[1:]),
        ("values", lambda values: values * np.nan),
        ("values", lambda values: values.astype(object)),
        ("version", lambda version: version + 2),
    ],
)
def test_a_wrong_layout_never_reaches_a_kernel(name, change, tmp_path):
    arrays = dict(np.load(STORED / "matrix_v1.npz"))
    np.savez(path := tmp_path / "A.npz", **arrays)
    assert fg.open_prepared(path).shape == (12, 20)
    np.savez(path := tmp_path / "B.npz", **arrays | {name: change(arrays[name])})
    with pytest.raises(ValueError, match=r"B\.npz: "):
        fg.open_prepared(path)


def test_a_version_2_matrix_still_opens():
    A = fg.open_prepared(STORED / "matrix_v2.npz")
    assert (A.tiles.run, A.tiles.values.dtype) == (4, np.uint8)
    counts, x = np.arange(240).reshape(12, 20) ** 2 % 7, np.arange(20.0)
    np.testing.assert_array_equal(Products(A).times(x), counts @ x)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("run", lambda run: run * 2),
        ("run", lambda run: run - 1),
        ("keys", lambda keys: keys + np.uint32(12)),
        ("columns", lambda columns: columns + np.uint16(16)),
        ("columns", lambda columns: columns[:-1]),
        ("places", lambda places: places // np.uint32(2) * np.uint32(2)),
        ("places", lambda places: places - np.uint32(1)),
        ("places", lambda places: places + np.uint32(1 << 10)),
        ("values", lambda values: values.astype(np.int16)),
    ],
)
def test_wrong_runs_never_reach_a_kernel(name, change, tmp_path):
    arrays = dict(np.load(STORED / "matrix_v2.npz"))
    np.savez(path := tmp_path / "A.npz", **arrays | {name: change(arrays[name])})
    with pytest.raises(ValueError, match=r"A\.npz: the file is damaged"):
        fg.open_prepared(path)


def test_a_flipped_bit_is_found(tmp_path):
    whole = bytearray((STORED / "matrix_v1.npz").read_bytes())
    whole[whole.index(np.load(STORED / "matrix_v1.npz")["values"].tobytes()) + 9] ^= 1
    (tmp_path / "A.npz").write_bytes(whole)
    with pytest.raises(ValueError, match="'values' fails its checksum"):
        fg.open_prepared(tmp_path / "A.npz")
