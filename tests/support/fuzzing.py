"""Random damage to small files, which are then read under a cap on memory and time.

``python -m tests.support.fuzzing KIND COUNT [SEED]`` runs it for as long as one likes. A damaged
file must either be refused by its name, or pass a check that is independent of the reader.

Each kind has a function that writes its files. It returns their names, each with whether the file
is text, and the check.
"""

import gzip
import io
import lzma
import random
import re
import resource
import signal
import sys
import tempfile
import warnings
import zipfile
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse

import fastgamp as fg
from fastgamp.cli import main
from fastgamp.matrices import Products
from tests.support.readers import dense, opened

MEMORY = 4 << 30
SECONDS_PER_FILE = 20
STORED = Path(__file__).parents[1] / "stored"
X = np.random.default_rng(0).standard_normal((12, 3)).round(3)
FRAME = pd.DataFrame(X, columns=list("abc"))
PIECES = [*(bytes([k]) for k in b'019.,;:-+e%#"_ \t\n\r\0\xb2\xff'), b"99999999999", b"NA", b""]


def damaged(content, rng, is_text):
    """Return the bytes with a few cuts, insertions, extreme integers or flipped bits."""
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randrange(len(content) or 1)
        draw = rng.random()
        if draw < 0.05:
            del content[at:]
        elif is_text or draw < 0.15:
            content[at : at + rng.choice([0, 1, 1, 5])] = rng.choice(PIECES)
        elif draw < 0.3:
            content[at : at + 4] = rng.choice([b"\xff\xff\xff\x7f", b"\xff" * 4, bytes(4)])
        elif content:
            content[at] ^= 1 << rng.randrange(8)
    return bytes(content)


def command(*words):
    """Return what a command prints, or raise its refusal."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        if main([*words, "--json"]) == 2:
            raise ValueError(err.getvalue().removeprefix("fastgamp: "))
    return out.getvalue()


def read_matrix(path):
    return np.array(dense(opened(path).matrix().X))


def unchanged(path, read):
    """Return the check for a file with checksums: it reads exactly as it did when it was whole."""
    expected = read(path)
    return {path: False}, lambda: np.testing.assert_array_equal(read(path), expected)


def model():
    FRAME.assign(k=list("pqr") * 4, y=np.where(X[:, 0] > 0, "up", "down")).to_csv("t.csv")
    command("fit", "t.csv", "--target", "y", "-o", "data")
    return unchanged("data", lambda path: command("predict", path, "t.csv"))


def old_model():
    Path("data").write_bytes((STORED / "model_v1.npz").read_bytes())
    FRAME[["c", "a", "b"]].to_csv("t.csv", index=False)
    return unchanged("data", lambda path: command("predict", path, "t.csv"))


def matrix():
    fg.save_prepared("data", scipy.sparse.csr_array(X))
    return unchanged("data", lambda path: Products(fg.open_prepared(path)).times(np.arange(3.0)))


def checkpoint():
    problem = X, fg.priors.Gaussian(var=1), fg.likelihoods.Gaussian(X[:, 0], var=1)
    fg.Solver(*problem, checkpoint="data", checkpoint_every=1).step()

    def resumed(path):
        solver = fg.Solver(*problem, checkpoint=path, tol=0)
        return solver.n_iter, solver.step(), *solver.result().x

    return unchanged("data", resumed)


def compressed():
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("t.gz", gzip.compress(FRAME.to_csv(index=False).encode()))
    Path("data").write_bytes(lzma.compress(buffer.getvalue()))
    return unchanged("data", read_matrix)


def npz():
    np.savez_compressed("data.npz", X=X, y=X[:, 0])
    return unchanged("data.npz", read_matrix)


def libsvm():
    lines = [f"{k % 2} 1:{a} 4:{b} 70:{c}\n" for k, (a, b, c) in enumerate(X)]
    Path("data.svm").write_text("".join(lines))

    def check():
        A, _, (base, _) = opened("data.svm").matrix()
        text = re.sub("#.*", "", Path("data.svm").read_text("latin-1"))
        rows = [re.findall(r"(\S+):(\S+)", line) for line in text.split("\n") if line.strip()]
        expected = {(i, int(j)): float(v) for i, row in enumerate(rows) for j, v in row}
        entries = A.tocoo()
        assert A.shape[0] == len(rows)
        assert dict(zip(zip(entries.row, entries.col + base), entries.data)) == expected  # noqa: B905

    return {"data.svm": True}, check


def matrix_market():
    scipy.io.mmwrite("data.mtx", scipy.sparse.coo_array(X))

    def check():
        A = opened("data.mtx").matrix().X
        text = re.sub("%.*", "", Path("data.mtx").read_text("latin-1"))
        rows = [line.split() for line in text.split("\n") if line.strip()][1:]
        entries = zip(A.row + 1, A.col + 1, A.data, strict=True)
        assert sorted(entries) == sorted((int(i), int(j), float(v)) for i, j, v in rows)

    return {"data.mtx": True}, check


def plink():
    Path("data.bed").write_bytes(b"\x6c\x1b\x01" + bytes([0x8E, 0x0B, 0x3A, 0x02, 0xE0, 0x0F]))
    Path("data.bim").write_text("".join(f"1 rs{k} 0 {k} A C\n" for k in range(3)))
    Path("data.fam").write_text("".join(f"f p{k} 0 0 1 {k}.5\n" for k in range(6)))

    def check():
        A = fg.read_plink("data")
        source = opened("data.bed")
        m, n = len(source.rows), len(source.matrix().names)
        packed = np.frombuffer(Path("data.bed").read_bytes()[3:], np.uint8).reshape(n, -1, 1)
        codes = (packed >> np.arange(0, 8, 2) & 3).reshape(n, -1)[:, :m]
        calls = np.array([2, np.nan, 1, 0])[codes]
        is_called = ~np.isnan(calls)
        columns = np.array([Products(A).times(unit) for unit in np.eye(n)])
        np.testing.assert_allclose(columns[is_called], calls[is_called], atol=1e-12)

    return {"data.bed": False, "data.bim": True, "data.fam": True}, check


def table(**options):
    """Each row that the damage left whole comes back, unless the user is told something."""
    FRAME.to_csv("data", index=False, **options)
    lines = Path("data").read_bytes().splitlines()[1:]

    def check():
        source = opened("data")
        rows = source.matrix().X.tolist()
        lines_now = Path("data").read_bytes().splitlines()
        whole = [row for row, line in zip(X.tolist(), lines, strict=True) if line in lines_now]
        assert all(row in rows for row in whole) or list(source.origin.notes)

    return {"data": True}, check


def by_a_library(write):
    """Without checksums a number may change, but nothing may crash or hang."""
    write("data.tmp")
    return {"data.tmp": False}, lambda: command("diagnose", "data.tmp")


def hdf5(path):
    import h5py

    with h5py.File(path, "w") as file:
        file.create_dataset("group/X", data=X, compression="gzip")
        file["group/X"].attrs["encoding-type"] = "array"
        file["y"] = ["up", "down"] * 6


def npy(path):
    with open(path, "wb") as file:
        np.save(file, X)


def mat(path):
    scipy.io.savemat(path, {"P": {"A": scipy.sparse.csc_array(X), "b": X}})


def workbook(path):
    FRAME.to_excel(Path(path), engine="openpyxl")


KINDS = {
    "model": model,
    "old_model": old_model,
    "matrix": matrix,
    "checkpoint": checkpoint,
    "compressed": compressed,
    "npz": npz,
    "libsvm": libsvm,
    "matrix_market": matrix_market,
    "plink": plink,
    "table": table,
    "semicolons": lambda: table(sep=";", decimal=",", float_format="%.4f"),
    "spaces": lambda: table(sep=" ", quoting=2),
    "parquet": lambda: by_a_library(FRAME.to_parquet),
    "feather": lambda: by_a_library(FRAME.to_feather),
    "workbook": lambda: by_a_library(workbook),
    "hdf5": lambda: by_a_library(hdf5),
    "npy": lambda: by_a_library(npy),
    "mat": lambda: by_a_library(mat),
}


def fuzz(kind, count, first_seed):
    """Damage a kind of file `count` times, and return how often it was refused."""
    files, check = KINDS[kind]()
    check()
    originals = {name: Path(name).read_bytes() for name in files}
    refused = 0
    for seed in range(first_seed, first_seed + count):
        rng = random.Random(seed)
        name = rng.choice(list(files))
        Path(name).unlink()  # A memory map of the old file may still be alive.
        Path(name).write_bytes(damaged(originals[name], rng, is_text=files[name]))
        print(f"\r{kind}, seed {seed}", end="", file=sys.stderr)
        signal.alarm(SECONDS_PER_FILE)
        try:
            check()
        except ValueError as refusal:
            if not re.fullmatch(r"data\S*: .+\n?", str(refusal)):
                raise
            refused += 1
        signal.alarm(0)
        Path(name).unlink()
        Path(name).write_bytes(originals[name])
    return refused


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    warnings.simplefilter("error")
    first_seed = int(sys.argv[3]) if len(sys.argv) > 3 else 0
    for kind in sys.argv[1].split(","):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            print(kind, fuzz(kind, int(sys.argv[2]), first_seed))
