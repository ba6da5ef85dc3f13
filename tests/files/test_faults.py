"""Damaged files, sizes past the limits, and outputs that cannot be written."""

import bz2
import csv
import errno
import gzip
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse

import fastgamp as fg
from fastgamp.cli import main
from fastgamp.files.isolation import isolated
from fastgamp.files.writing import replacing, write_table
from tests.support.problems import assert_close, ridge

ROOT = Path(__file__).parents[2]
TABLE = "a,b,y\n" + "".join(f"{k},{k * k % 7},{2 * k + k % 3}\n" for k in range(12))
FIT = "fit", "t.csv", "--target", "y", "-o", "m.npz"

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limits")


@on_linux
@pytest.mark.parametrize(
    "kinds",
    [
        "model,old_model,matrix,checkpoint,compressed,npz",
        "libsvm,matrix_market,plink,table,semicolons,spaces",
        "parquet,feather,workbook,hdf5,npy,mat",
    ],
)
def test_fuzzing(kinds):
    words = sys.executable, "-m", "tests.support.fuzzing", kinds, "120"
    done = subprocess.run(words, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    refused = dict(map(str.split, done.stdout.splitlines()))
    assert list(refused) == kinds.split(",")
    assert all(int(count) > 20 for count in refused.values())


# It prints each file's exit code, and then its own peak memory.
CAPPED = """
import re, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
from fastgamp.cli import main
print(*(main(["diagnose", name]) for name in sys.argv[1:]))
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


@on_linux
def test_what_is_past_a_limit_is_refused_in_little_memory(tmp_path):
    rows, banner = b"1,2\n" * 20_000, b"%%MatrixMarket matrix coordinate real general\n"
    files = {
        "long_row": (b"x,y\n" + rows + b"1," * 20_000, "line 20002 has 20,000 cells"),
        "long_header": (b"x," * 20_000 + b"y\n" + rows, "the table has 20,001 columns"),
        "wide": (b"1," * 3_000_000, "over 1,000,000 columns"),
        "tall.mtx": (banner + b"100000000 3 1\n1 1 1\n", "more than memory can hold"),
        "wide.svm": (b"1 99999999999999:2\n", "more than memory can hold"),
        "zeros.gz": (gzip.compress(bytes(1 << 24)) * 512, "zero byte"),
        "rows.gz": (gzip.compress(b"1.5,2.5,3.5,4.5\n" * (1 << 20)) * 512, "more than memory"),
        "rows.bz2": (bz2.compress(b"1" * (1 << 24)) * 64, "over 1000 times its size"),
    }
    for name, (content, _) in files.items():
        (tmp_path / name).write_bytes(content)
    with h5py.File(tmp_path / "unwritten.h5", "w") as file:
        file.create_dataset("X", (10**7, 3), "f8", chunks=True)
    causes = {name: cause for name, (_, cause) in files.items()} | {"unwritten.h5": "1000 times"}
    words = sys.executable, "-c", CAPPED, *(tmp_path / name for name in causes)
    done = subprocess.run(words, cwd=ROOT, capture_output=True, text=True, check=True)
    *codes, peak_kb = map(int, done.stdout.split())
    assert codes == [2] * len(causes)
    assert peak_kb < 700_000
    for line, (name, cause) in zip(done.stderr.splitlines(), causes.items(), strict=True):
        assert f"{name}: " in line
        assert cause in line


def test_a_csv_takes_no_more_memory_than_its_check_assumes(run, one_fold):
    values = np.random.default_rng(0).standard_normal((5000, 30))
    np.savetxt("t.csv", values[:100], "%.4f", ",")
    np.savetxt("new.csv", values, "%.4f", ",")
    run("fit", "t.csv", "--target", 30, "-o", "m.npz")
    tracemalloc.start()
    try:
        assert run("predict", "m.npz", "new.csv")["rows"] == 5000
        assert tracemalloc.get_traced_memory()[1] < 8 * Path("new.csv").stat().st_size
    finally:
        tracemalloc.stop()


@on_linux
def test_a_reader_that_crashes_or_hangs_is_a_refusal(monkeypatch):
    def spin():
        while True:
            pass

    monkeypatch.setattr("fastgamp.files.isolation._BASE_SECONDS", 1)

    def spin_deafly():
        signal.signal(signal.SIGXCPU, signal.SIG_IGN)
        spin()

    with pytest.raises(ValueError, match="crashed"):
        isolated(spin_deafly, 100)
    causes = {os.abort: "crashed", spin: "1 s, the limit", lambda: bytes(1 << 32): "the limit"}
    for read, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            isolated(read, 100)


@pytest.mark.parametrize("index", [10**9, -1])
def test_a_bad_index_in_a_sparse_response(run, index):
    np.save("A.npy", np.ones((3, 2)))
    arrays = {"format": "csr", "shape": [3, 1], "data": np.ones(3), "indptr": np.arange(4)}
    np.savez("y.npz", **arrays, indices=[0, 0, index])
    assert "y.npz: A has an index outside its shape" in run("solve", "A.npy", "y.npz", codes=[2])


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_no_damage_to_a_directory_hides_an_array(run, version):
    whole = (ROOT / "tests" / "stored" / f"model_v{version}.npz").read_bytes()
    Path("new.csv").write_text("c,a,b\n0,0,0\n3,1,5\n")
    name = whole.rindex(b"names.npy")
    comment_before = whole.rindex(b"PK\1\2", 0, name - 46) + 33  # its length's high byte
    for place in (name, comment_before):
        Path("m.npz").write_bytes(whole[:place] + bytes([whole[place] ^ 64]) + whole[place + 1 :])
        assert "m.npz: the file is truncated or damaged" in run(
            "predict", "m.npz", "new.csv", codes=[2]
        )


@pytest.mark.parametrize("change", [{"target": None}, {"checksum": None}, {"level": np.ones(1)}])
def test_a_sound_archive_of_other_arrays_fails_the_checksum(run, change):
    Path("t.csv").write_text(TABLE)
    run(*FIT)
    arrays = dict(np.load("m.npz")) | change
    np.savez("m.npz", **{name: array for name, array in arrays.items() if array is not None})
    assert zipfile.ZipFile("m.npz").testzip() is None
    assert "fails its checksum" in run("predict", "m.npz", "t.csv", codes=[2])


def test_written_text_cannot_become_a_formula(tmp_path):
    texts = ["=1+1", " @a", "-b", "-1+1", "\tc", "+1", "-1.5e3", "-", "c"]
    write_table(tmp_path / "out.csv", {"=name": texts})
    found = [cell for (cell,) in csv.reader((tmp_path / "out.csv").read_text().splitlines())]
    assert found == [f"'{text}" for text in ["=name", *texts[:5]]] + texts[5:]


def test_a_failed_write_names_the_file_and_leaves_the_old_one(tmp_path):
    def fail():
        with replacing(path) as file:
            file.write(b"new")
            raise OSError(errno.ENOSPC, "disk full")

    (path := tmp_path / "out").write_text("old")
    with pytest.raises(OSError, match=r"disk full: .*out'"):
        fail()
    assert [(found.name, found.read_text()) for found in tmp_path.iterdir()] == [("out", "old")]


@on_linux
@pytest.mark.parametrize("may_join", [True, False])
def test_a_replaced_file_is_opened_to_no_other_group(tmp_path, monkeypatch, may_join):
    def refuse(*_):
        raise PermissionError

    groups = {4321} if os.geteuid() == 0 else set(os.getgroups()) - {os.getegid()}
    if not groups:
        pytest.skip("it needs a second group")
    (path := tmp_path / "out.csv").touch()
    os.chown(path, -1, min(groups))
    path.chmod(0o640)
    if not may_join:
        monkeypatch.setattr(os, "chown", refuse)
    write_table(path, {"x": [1]})
    found = path.stat().st_gid, path.stat().st_mode & 0o777
    assert found == ((min(groups), 0o640) if may_join else (os.getegid(), 0o600))


def test_a_read_only_file_is_left_alone(run, monkeypatch):
    Path("t.csv").write_text(TABLE)
    Path("m.npz").write_text("kept")
    Path("m.npz").chmod(0o444)
    if os.access("m.npz", os.W_OK):  # root may write anything, so answer as for an ordinary owner
        monkeypatch.setattr(os, "access", lambda path, _: bool(os.stat(path).st_mode & 0o200))
    assert "m.npz: it is read-only" in run(*FIT, codes=[2])
    with pytest.raises(ValueError, match="it is read-only"):
        fg.save_prepared("m.npz", scipy.sparse.eye_array(2))
    assert Path("m.npz").read_text() == "kept"


def test_a_finished_fit_is_kept_elsewhere_if_its_disk_is_full(run, tmp_path, monkeypatch, capsys):
    def rename(source, target):
        if target == tmp_path / "m.npz":
            raise OSError(errno.ENOSPC, "No space left")
        os.replace(source, target)

    Path("t.csv").write_text(TABLE)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(Path, "replace", rename)
    assert main([*FIT, "--coefficients", "c.csv"]) == 2
    summary, message = capsys.readouterr()
    cause, _, elsewhere = message.strip().partition(", so the result is in ")
    assert (cause, "loo r2" in summary) == ("fastgamp: m.npz: No space left", True)
    assert Path("c.csv").exists()
    assert run("predict", elsewhere, "t.csv")["r2"] > 0.9


def test_a_run_outlives_the_folder_of_its_checkpoint(tmp_path):
    A = np.random.default_rng(0).standard_normal((60, 20))
    (folder := tmp_path / "runs").mkdir()
    problem = A, fg.priors.Gaussian(var=1), fg.likelihoods.Gaussian(A[:, 0], var=1)
    solver = fg.Solver(*problem, checkpoint=folder / "run.npz", checkpoint_every=1, tol=1e-10)
    shutil.rmtree(folder)
    with pytest.warns(RuntimeWarning, match=r"checkpoint was not saved.*run\.npz"):
        solver.step()
    while solver.status is None:  # with no second warning
        solver.step()
    assert_close(solver.result().x, ridge(A, A[:, 0], 1), 1e-8)
