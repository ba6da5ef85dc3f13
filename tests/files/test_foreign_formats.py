"""Workbooks, Parquet, Feather, HDF5, MATLAB's forms and archives."""

import decimal
import re
import subprocess
import sys
import uuid
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyarrow.feather
import pyarrow.parquet
import pytest
import scipy.io
import scipy.sparse

from fastgamp.files.opening import open_source
from fastgamp.files.tables.column import Origin
from tests.support.readers import dense, saved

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
    assert source.table.column(name).numbers().tolist() == [9, -3, 0, 0]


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


def test_merged_cells_have_the_value_of_their_range():
    book = openpyxl.Workbook()
    rows = [["Survey"], ["a", "sizes"], [None, "b", "c"], [1, 2, 3], [None, 4], [None, 5, 6]]
    for row in [*rows, [7, 8, 9], ["Source: our own"]]:
        book.active.append(row)
    for cells in ("A1:C1", "A2:A3", "B2:C2", "A4:A6", "B5:C5", "A8:C8"):
        book.active.merge_cells(cells)
    book.save("t.xlsx")
    assert matrix("t.xlsx").tolist() == [[1, 2, 3], [1, 4, 4], [1, 5, 6], [7, 8, 9]]
    assert open_source(Origin("t.xlsx")).part(None)[0].table.names == ["a", "b", "c"]


def test_strict_open_xml_is_named():
    pd.DataFrame(X).to_excel("usual.xlsx")
    with zipfile.ZipFile("usual.xlsx") as usual, zipfile.ZipFile("t.xlsx", "w") as strict:
        for name in usual.namelist():
            namespace = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006"
            strict.writestr(name, re.sub(namespace, rb"purl.oclc.org/ooxml/\1", usual.read(name)))
    with pytest.raises(ValueError, match=r"Strict Open XML.*usual \.xlsx"):
        matrix("t.xlsx")


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_periods_uuids_and_decimals_are_read_by_their_values(fit, frame, kind):
    if not hasattr(pyarrow, "decimal32"):
        pytest.skip("this pyarrow has no such types")
    plain = frame[["x", "y"]].reset_index(drop=True)
    right = fit(plain.assign(month=pd.date_range("2020-01", periods=40, freq="MS")))
    months = pd.period_range("2020-01", periods=40, freq="M")
    table = pyarrow.table(plain[["y"]].assign(month=months))
    amounts = pyarrow.array([decimal.Decimal(str(x)) for x in plain.x], pyarrow.decimal32(6, 3))
    keys = pyarrow.array([uuid.UUID(int=k).bytes for k in range(40)], pyarrow.uuid())
    table = table.add_column(0, "x", amounts).append_column("key", keys)
    write = pyarrow.parquet.write_table if kind == "parquet" else pyarrow.feather.write_feather
    write(table, "t.data")
    pd.testing.assert_frame_equal(fit("t.data"), right)
    # A new process has not yet been taught pandas' types.
    words = sys.executable, "-m", "fastgamp", "fit", "t.data", "--target", "y", "-o", "m.npz"
    assert "dates are read as days" in subprocess.run(words, capture_output=True, text=True).stderr


def test_a_column_of_lists_is_named(run):
    pd.DataFrame({"x": [1, 2], "tags": [[1], [2, 3]]}).to_parquet("t.parquet")
    assert "t.parquet: column 'tags' holds list" in run("diagnose", "t.parquet", codes=[2])
    assert run("diagnose", "t.parquet", "--ignore", "tags")["shape"] == [2, 1]


def test_an_arrow_stream():
    table = pyarrow.table(dict(zip("abc", X.T, strict=True)))
    with pyarrow.ipc.new_stream("t.arrows", table.schema) as stream:
        stream.write_table(table, max_chunksize=3)
    np.testing.assert_array_equal(matrix("t.arrows"), X)


def test_an_arrow_stream_is_held_to_the_limits():
    table = pyarrow.table({"x": np.zeros(1 << 20)})
    options = pyarrow.ipc.IpcWriteOptions(compression="zstd")
    with pyarrow.ipc.new_stream("t.arrows", table.schema, options=options) as stream:
        for _ in range(40):
            stream.write_table(table)
    with pytest.raises(ValueError, match="1000 times its size"):
        matrix("t.arrows")


def test_big_endian_labels_are_read(run, one_fold):
    rows = np.tile(X, (5, 1))
    np.savez("t.npz", X=rows, y=(rows[:, 0] > 0).astype(">i4"))
    assert run("fit", "t.npz", "-o", "m.npz")["classes"] == ["0", "1"]


def test_each_member_of_a_zip_has_its_own_reader():
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.writestr("A.npy", saved(np.save, X))
        archive.writestr("y.csv", "y\n1\n2\n")
    for name in (None, "A", "A.npy"):
        np.testing.assert_array_equal(matrix("t.zip", name), X)
    assert matrix("t.zip", "y.csv").tolist() == [[1], [2]]


@pytest.mark.parametrize("name", ["t.csv", "A.npy"])
def test_deflate64_is_named(name):
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.writestr(name, "1,2\n")
        archive.infolist()[0].compress_type = 9
    with pytest.raises(ValueError, match=f"{name} is compressed by Deflate64; unpack it"):
        matrix("t.zip")


def test_only_the_variable_that_is_named_is_read():
    zeros = np.zeros((5000, 5000))
    workspace = {"zeros": zeros, "A": X, "P": {"B": 2 * X}}
    scipy.io.savemat("t.mat", workspace, do_compression=True)
    for name, right in {"A": X, "P.B": 2 * X}.items():
        np.testing.assert_array_equal(matrix("t.mat", name), right)
    with pytest.raises(ValueError, match="1000 times its size, which is the limit"):
        matrix("t.mat", "zeros")


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_netcdf_values_are_unpacked_and_fill_values_are_missing(fit, run):
    import netCDF4

    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 3))
    y, known = (A @ [1, 2, 3] + rng.standard_normal(60)).round(2), np.arange(60) % 6 > 0
    gappy = np.ma.array(A, mask=rng.random(A.shape) < 0.05)
    with netCDF4.Dataset("t.nc", "w") as file:
        file.createDimension("row", 60), file.createDimension("column", 3)
        file.createVariable("X", "f8", ("row", "column"))[:] = gappy
        file.createVariable("whole", "f8", ("row", "column"))[:] = A
        packed = file.createVariable("y", "i2", "row", fill_value=-999)
        packed.scale_factor, packed.add_offset = 0.01, 20.0
        packed[:] = np.ma.array(y, mask=~known)
    right = fit(pd.DataFrame(gappy).add_prefix("x").assign(y=y)[known])
    np.testing.assert_allclose(fit("t.nc", target=None), right, 1e-8)
    assert run("predict", "m.npz", "t.nc")["rows"] == 60
    flat = "--prior", "uniform", "--likelihood", "gaussian:var=1", "--tol", 1e-10
    run("solve", "t.nc:whole", "t.nc", *flat, "-o", "x.npz")
    np.testing.assert_allclose(np.load("x.npz")["x"], np.linalg.lstsq(A[known], y[known])[0], 1e-6)


def test_unwritten_cells_are_missing_unless_their_value_is_like_the_rest():
    with h5py.File("t.h5", "w") as file:
        file.create_dataset("y", (4,), "f8", fillvalue=-999)[:3] = [1, 2, 3]
        file.create_dataset("ones", (3,), "i1", fillvalue=1)[0] = 0
    source = open_source(Origin("t.h5"))
    assert source.vector("y").tolist() == [1, 2, 3, None]
    assert source.vector("ones").tolist() == [0, 1, 1]
    assert "the fill value 1" in list(source.origin.notes)[-1]


def test_a_filter_that_is_missing_is_named():
    unknown = {"compression": 300, "allow_unknown_filter": True}
    with h5py.File("t.h5", "w") as file:
        file.create_dataset("X", (4,), "f8", **unknown).id.write_direct_chunk((0,), bytes(9))
    with pytest.raises(ValueError, match="need the filter 300: pip install hdf5plugin"):
        matrix("t.h5")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_byte_strings_are_decoded_as_text_files_are(encoding):
    labels = np.char.encode(["café", "thé"], encoding)
    np.savez("t.npz", y=labels)
    with h5py.File("t.h5", "w") as file:
        file["y"] = labels
    for name in ("t.npz", "t.h5"):
        assert open_source(Origin(Path(name))).vector().tolist() == ["café", "thé"]


def test_links_and_views_are_followed_within_the_file_alone():
    with h5py.File("other.h5", "w") as file:
        file["data"] = X + 1
    with h5py.File("t.h5", "w", userblock_size=4096) as file:
        file["data"], file["loop/up"] = X, h5py.SoftLink("/")
        file["soft"], file["hard"] = h5py.SoftLink("/data"), file["data"]
        file["away"], file["via"] = h5py.ExternalLink("other.h5", "/data"), h5py.SoftLink("/away")
        for name, path in {"view": ".", "far": "other.h5"}.items():
            layout = h5py.VirtualLayout(X.shape, X.dtype)
            layout[:] = h5py.VirtualSource(path, "data", X.shape)
            file.create_virtual_dataset(name, layout)
    for name in ("soft", "hard", "view"):
        np.testing.assert_array_equal(matrix("t.h5", name), X)
    for name, cause in {"away": "no array", "via": "no array", "far": "in other files"}.items():
        with pytest.raises(ValueError, match=cause):
            matrix("t.h5", name)
