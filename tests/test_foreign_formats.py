"""Workbooks, Parquet, Feather, HDF5, MATLAB's forms and archives."""

import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from fastgamp.files.opening import open_source
from fastgamp.files.tables.column import Origin
from tests.test_files import dense

X = np.array([[1.5, 0, 2], [0, -3, 0], [4, 0, 0.25], [0, 0, 1]])
MATLAB_FILES = Path(scipy.io.matlab.__file__).parent / "tests" / "data"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def matrix(path, name=None):
    source, rest = open_source(Origin(path)).part(name)
    return dense(source.matrix(rest).X)


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    columns = {"x": rng.standard_normal(40).round(3), "ok": rng.random(40) < 0.5}
    columns |= {"site": pd.Categorical(rng.choice(["n", "s", None], 40))}
    columns |= {"count": pd.array([None, *rng.integers(9, size=39)], "Int64")}
    columns |= {"day": pd.date_range("2020-01-01", periods=40), "y": rng.integers(2, size=40)}
    return pd.DataFrame(columns, index=[f"s{k}" for k in range(40)])


WRITERS = {"xlsx": "to_excel", "parquet": "to_parquet", "feather": "to_feather"}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_table_fits_and_predicts_as_its_csv_does(run, one_fold, frame, kind):
    frame.to_csv("t.csv")
    getattr(frame, WRITERS[kind])(f"t.{kind}")
    for name in ("csv", kind):
        run("fit", f"t.{name}", "--target", "y", "-o", "m.npz", "--coefficients", f"c_{name}.csv")
        run("predict", "m.npz", "t.csv", "-o", f"p_{name}.csv")
    for part in "cp":
        pd.testing.assert_frame_equal(
            *(pd.read_csv(f"{part}_{name}.csv") for name in ("csv", kind))
        )
    assert set(pd.read_csv(f"p_{kind}.csv", dtype=str).prediction) <= {"0", "1"}


@pytest.mark.parametrize(
    ("kind", "package"),
    [("xlsx", "openpyxl"), ("parquet", "pyarrow"), ("feather", "pyarrow"), ("h5", "h5py")],
)
def test_a_missing_extra_is_named(run, frame, monkeypatch, kind, package):
    h5py.File("t.h5", "w").close() if kind == "h5" else getattr(frame, WRITERS[kind])(f"t.{kind}")
    monkeypatch.setitem(sys.modules, package, None)
    message = run("diagnose", f"t.{kind}", codes=[2])
    assert f"needs {package}: pip install 'fastgamp[formats]'" in message


def test_sheets():
    book = openpyxl.Workbook()
    book.active.append(["These are the notes"])
    data = book.create_sheet("data")
    for row in [["Title"], [], [None, "a", "b", "c"], *([None, *row] for row in X.tolist())]:
        data.append(row)
    data["B4"] = "1,5"  # as text, in a region of decimal commas
    book.save("one.xlsx")
    np.testing.assert_array_equal(matrix("one.xlsx"), X)
    book.copy_worksheet(data)["C4"] = 9
    book.save("two.xlsx")
    with pytest.raises(ValueError, match="say which part, as FILE:NAME; it has Sheet, data, data"):
        matrix("two.xlsx")
    source, name = open_source(Origin("two.xlsx")).part("data Copy:b")
    assert source.vector(name).tolist() == [9, -3, 0, 0]


def test_formulas_without_values_are_named():
    book = openpyxl.Workbook()
    for row in [["a", "twice"], [1, "=2*A2"], [2, "=2*A3"]]:
        book.active.append(row)
    book.save("t.xlsx")
    source, _ = open_source(Origin("t.xlsx")).part(None)
    assert "formulas with no saved value" in next(iter(source.origin.notes))


def test_the_members_of_a_zip_archive():
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.writestr("one.csv", "1,2\n3,4\n")
        archive.writestr("__MACOSX/._one.csv", b"\0")
    assert matrix("t.zip").tolist() == [[1, 2], [3, 4]]
    with zipfile.ZipFile("t.zip", "a") as archive:
        archive.writestr("two.csv", "5,6\n")
    with pytest.raises(ValueError, match=r"it has one\.csv, two\.csv"):
        matrix("t.zip")
    assert matrix("t.zip", "two.csv").tolist() == [[5, 6]]


def test_plain_hdf5():
    rows = scipy.sparse.csr_array(X)
    with h5py.File("t.h5", "w") as file:
        file["train/X"], file["train/y"] = X, list("abab")
        group = file.create_group("counts")
        group.attrs.update({"encoding-type": "csr_matrix", "shape": X.shape})
        group.update(data=rows.data, indices=rows.indices, indptr=rows.indptr)
        file.create_dataset("outside", (4,), "f8", external=[("other.bin", 0, 32)])
    np.testing.assert_array_equal(matrix("t.h5"), X)
    np.testing.assert_array_equal(matrix("t.h5", "counts"), X)
    assert open_source(Origin("t.h5")).vector().tolist() == list("abab")
    with pytest.raises(ValueError, match="lie in other files"):
        matrix("t.h5", "outside")


def test_matlab_stores_columns_first_and_has_structs_sparse_and_complex_arrays():
    columns, both = scipy.sparse.csc_array(X), np.rec.fromarrays([X.T, 2 * X.T], names="real,imag")
    with h5py.File("t.mat", "w", userblock_size=512) as file:
        file["X"], file["Z"], file["title"] = X.T, both, np.uint16([[104], [105]])
        group = file.create_group("Problem/S")
        group.update(data=columns.data, ir=np.uint64(columns.indices), jc=np.uint64(columns.indptr))
        group.attrs["MATLAB_sparse"] = np.uint64(4)
        for name in ("X", "Z", "Problem/S", "title"):
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if name == "title" else "double")
    for name, right in {None: X, "Problem.S": X, "Z": X + 2j * X}.items():
        np.testing.assert_array_equal(matrix("t.mat", name), right)
    with pytest.raises(ValueError, match="it has no array 'title'"):
        matrix("t.mat", "title")


@pytest.mark.skipif(not MATLAB_FILES.is_dir(), reason="SciPy is installed without its tests")
def test_files_that_matlab_wrote():
    found = matrix(MATLAB_FILES / "testhdf5_7.4_GLNX86.mat")
    np.testing.assert_allclose(found, [np.arange(9) * np.pi / 4])
    with pytest.raises(ValueError, match="it holds no array of numbers"):
        matrix(MATLAB_FILES / "parabola.mat")  # a function handle


def test_the_text_forms_of_a_mat_file():
    rows = "".join(" " + " ".join(map(str, row)) + "\n" for row in X)
    block = f"# name: X\n# type: matrix\n# rows: 4\n# columns: 3\n{rows}\n\n"
    for text in (rows, f"# Created by Octave 9\n{block}"):
        Path("t.mat").write_text(text)
        np.testing.assert_array_equal(matrix("t.mat"), X)
    Path("t.mat").write_text(f"# Created by Octave 9\n{block * 2}")
    with pytest.raises(ValueError, match="Octave's text format; save it again with save -v7"):
        matrix("t.mat")
    scipy.io.savemat("t.mat", {"X": X}, format="4")
    np.testing.assert_array_equal(matrix("t.mat"), X)
