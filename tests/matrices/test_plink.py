"""PLINK files, written and read back by the bed-reader package."""

import json
import re

import numpy as np
import pandas
import pytest
from bed_reader import open_bed, to_bed

import fastgamp as fg
from fastgamp.cli import main
from fastgamp.kernels.planes import Layout
from fastgamp.matrices import Products
from tests.support.problems import assert_close, normal, ridge, ridge_problem
from tests.support.processes import peak_bytes
from tests.support.sweeps import assert_sweeps


def written(folder, m=42, n=57, missing=0.1, **properties):
    rng = np.random.default_rng(0)
    calls = np.where(rng.random((m, n)) < missing, np.nan, rng.binomial(2, rng.random(n), (m, n)))
    calls[:, n // 2] = np.nan if missing else 0
    to_bed(path := folder / "study.v1.bed", calls, properties)
    calls = np.ma.masked_invalid(open_bed(path).read(dtype=float))
    return path, np.where(calls.mask, calls.mean(axis=0).filled(0), calls.data)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize(
    "shape", [(1, 2), (4, 33), (42, 57), (131, 5), (257, 70), (8501, 9), (6, 8501)]
)
def test_entries_and_products(shape, missing, tmp_path):
    path, G = written(tmp_path, *shape, missing)
    A = fg.read_plink(path.with_suffix(""))
    np.testing.assert_allclose(A.take_columns(slice(None)), G, 1e-15)
    for threads in (1, 3):
        assert_sweeps(A, G, Layout(False), threads)
    assert_close(Products(A).normal()(G[0]), G.T @ (G @ G[0]), 1e-13)


@pytest.mark.parametrize("shape", [(42,), (42, 2)])
def test_it_gives_ridge_regression(shape, tmp_path):
    (path, G), y = written(tmp_path), normal(np.random.default_rng(1), shape)
    assert_close(ridge_problem(fg.read_plink(path), y, 5).solve(tol=1e-10).x, ridge(G, y, 5), 1e-7)


def test_it_is_never_expanded(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "study.bed"
    to_bed(path, rng.choice(np.int8([0, 1, 2, -127]), (4000, 5000)))  # the last is a missing call
    problem = ridge_problem(None, normal(rng, 4000), 1)
    _, peak = peak_bytes(lambda: problem.solve(fg.read_plink(path), max_iter=3, tol=0, threads=2))
    assert peak < path.stat().st_size


@pytest.mark.parametrize("end", [b"\r", b"\r\n", b" \n\n"])
def test_any_line_ends_will_do(end, tmp_path):
    path, G = written(tmp_path)
    for text in map(path.with_suffix, (".bim", ".fam")):
        text.write_bytes(end.join(text.read_bytes().splitlines()))
    np.testing.assert_allclose(fg.read_plink(path).take_columns(slice(None)), G, 1e-15)


def without_last_line(content):
    return b"".join(content.splitlines(keepends=True)[:-1])


@pytest.mark.parametrize(
    ("suffix", "change", "cause"),
    [
        (".bed", lambda bed: bed[:-1], ".bed: it has 629 bytes, but the 42 people"),
        (".bed", lambda bed: bed + b"\0", "the files do not belong together"),
        (".bed", lambda bed: b"", ".bed: it does not start as a PLINK 1 .bed does"),
        (".bed", lambda bed: bed[:2] + b"\0" + bed[3:], "it is stored by person"),
        (".bim", without_last_line, "the 56 variants in study.v1.bim need 619"),
        (".fam", without_last_line, "it has calls for more people than the 41"),
        (".fam", lambda fam: b"FID IID F M S P\n" + fam, "fewer people than the 43"),
        (".fam", lambda fam: fam + b"a b 0 0 1 -9\n" * 2, "fewer people than the 44"),
        (".fam", lambda fam: fam + b"a b c\n", ".fam: line 43 has 3 fields"),
        (".fam", lambda fam: b"\n", ".fam: it is empty"),
        (".bim", None, ".bim: No such file"),
    ],
)
def test_damage_is_named(suffix, change, cause, tmp_path, capsys):
    path, G = written(tmp_path)
    if change:
        path.with_suffix(suffix).write_bytes(change(path.with_suffix(suffix).read_bytes()))
    else:
        path.with_suffix(suffix).unlink()
    with pytest.raises(ValueError, match=re.escape(cause)):
        fg.read_plink(path)
    np.save(tmp_path / "y.npy", G[:, 0])
    assert main(["solve", str(path), str(tmp_path / "y.npy")]) == 2
    assert cause in capsys.readouterr().err


def test_the_command_line_names_the_variants(tmp_path, capsys):
    y, names = np.arange(42) / 8, [f"rs{j}" for j in range(57)]
    path, G = written(tmp_path, pheno=y, sid=names)
    prefix, output = str(path.with_suffix("")), tmp_path / "x.csv"
    words = f"--prior gaussian:var=1 --likelihood gaussian:var=5 --tol 1e-10 --json -o {output}"
    assert main(["solve", prefix, f"{prefix}:phenotype", *words.split()]) == 0
    assert json.loads(capsys.readouterr().out)["shape"] == [42, 57]
    table = pandas.read_csv(output)
    assert table["name"].tolist() == names
    assert_close(table["x"].to_numpy(), ridge(G, y, 5), 1e-7)
    assert main(["solve", prefix, prefix, "--checkpoint", f"{prefix}.fam"]) == 2
    assert "an output would replace it" in capsys.readouterr().err
