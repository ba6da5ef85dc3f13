"""The readers: every ordinary form gives the right numbers, and anything else a clear refusal."""

import bz2
import gzip
import io
import lzma
import os
import pickle
import threading
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from fastgamp.files import libsvm, matrix_market, text
from fastgamp.files.tables import delimited
from fastgamp.files.tables.column import Origin
from tests.support import peers
from tests.support.readers import dense, opened, saved

NUMBERS = [[1.5, -2000.25], [0.04, 3.0]]
CSV = "a,b\n1.5,-2000.25\n0.04,3\n"
SVM = "1 1:1.5 2:-2000.25\n0 1:0.04 2:3\n"
MTX = "%%MatrixMarket matrix array real general\n2 2\n1.5\n0.04\n-2000.25\n3\n"
COORDINATE = "%%MatrixMarket matrix coordinate real general\n"


def sparse_rows(text, layout=None):
    return libsvm.parse(text, Origin("data"), layout)


def label(content):
    """A test's name. Archives hold the time, and the test processes must agree on names."""
    return content[:24] if isinstance(content, str) else "binary"


def zipped(content, name="A.npy"):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def matrix(content, name=None):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return dense(opened(path).matrix(name).X)

    return matrix


WRAPPINGS = {
    "plain": str.encode,
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "no last newline": lambda text: text.strip().encode(),
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "bare UTF-16": lambda text: text.encode("utf-16-be"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bz2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zip": lambda text: zipped(text, "folder/table"),
    "gzip in zip": lambda text: zipped(gzip.compress(text.encode()), "table.gz"),
}


@pytest.mark.parametrize("wrap", WRAPPINGS)
@pytest.mark.parametrize("text", [CSV, SVM, MTX], ids=["csv", "svm", "mtx"])
def test_encodings_line_ends_and_compression(read, text, wrap):
    np.testing.assert_array_equal(read(WRAPPINGS[wrap](text)), NUMBERS)


@pytest.mark.parametrize(
    "content",
    [
        "a;b\n1,5;-2000,25\n0,04;3\n",
        "a;b\n1,5;-2.000,25\n0,04;3\n",
        "a;b\n1,5;-2 000,25\n0,04;3\n",
        'a,b\n"1,5","-2000,25"\n"0,04",3\n',
        'a,b\n1.5,"-2,000.25"\n0.04,3\n',
        "BZh1,b\n1.5,-2000.25\n0.04,3\n",
        "sep=|\na|b\n1.5|\N{MINUS SIGN}2000.25\n4e-2|3\n",
        "Results of 2020,\n,\na,b\n\n1.5,-2000.25\n,\n0.04,3\n\n",
        "Title\n\n\t1.5\t-2000.25\t\n\t0.04\t3\t\n",
        "# written by savetxt\n 1.5  -2000.25\n 0.04  3\n",
        ",a,b\n0,1.5,-2000.25\n1,0.04,3\n",
        "gr\xf6\xdfe,b\n1.5,-2000.25\n0.04,3\n".encode("cp1252"),
        "# comment\n1 1:-2000.25 0:1.5 # unsorted\n\n0 qid:3 0:4e-2 1:3\n",
        "1:1.5 2:-2000.25\n1:.04 2:3\n",
        "1 1:1.5 2:-2000.25#checked\n0 1:.04 2:3#checked\n",
        gzip.compress(saved(np.save, NUMBERS)),
        COORDINATE + "2 2 5\n1 1 1.5\n% note\n2 1 4D-2\n1 2 -2000.25\n2 2 +1\n2 2 2\n",
        saved(np.save, NUMBERS),
        saved(np.savez_compressed, X=NUMBERS, y=[1, 2]),
        saved(scipy.sparse.save_npz, scipy.sparse.coo_array(NUMBERS)),
        saved(scipy.io.savemat, {"Problem": {"b": [1, 2], "title": "t", "A": NUMBERS}}),
    ],
    ids=label,
)
def test_ordinary_forms(read, content):
    np.testing.assert_array_equal(read(content), NUMBERS)


@pytest.mark.parametrize("module", [lzma, bz2, gzip])
def test_every_stream_is_read_and_a_damaged_one_is_refused(read, module):
    first, second = (module.compress(part.encode()) for part in (CSV[:17], CSV[17:]))
    np.testing.assert_array_equal(read(first + bytes(4) + second + bytes(8)), NUMBERS)
    for place in (0, 13):
        changed = second[:place] + bytes([second[place] ^ 1]) + second[place + 1 :]
        with pytest.raises(ValueError, match="truncated or damaged"):
            read(first + changed)


def test_short_texts_of_any_symbols_are_decoded():
    rng = np.random.default_rng(0)
    words = ["größe", "€5", "é", "µm", "°C", "#N/A", "?", "<NA>", "1.5", "|", "±", "x_1", "上海"]
    for _ in range(200):
        rows = rng.choice(rng.choice(words, 3), (rng.choice([2, 5, 60]), rng.integers(1, 4)))
        content = "".join(";".join(row) + "\n" for row in rows)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"):
            if encoding != "cp1252" or "上" not in content:
                assert text.decode(content.encode(encoding))[0] == content


def test_wavelengths_in_a_header(read):
    np.testing.assert_array_equal(read("y,900.5,901,902\n1,2,3,4\n"), [[1, 2, 3, 4]])


def test_one_column_with_decimal_commas_and_names_in_nested_structs(read):
    np.testing.assert_array_equal(read("y\n1,5\n-2,25\n"), [[1.5], [-2.25]])
    nested = saved(scipy.io.savemat, {"a": {"b": {"M": scipy.sparse.csc_array(NUMBERS)}}, "M": 0})
    np.testing.assert_array_equal(read(nested, "a.b.M"), NUMBERS)


HUGE = saved(
    np.lib.format.write_array_header_1_0,
    {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**9)},
)
PICKLED = saved(np.save, np.array([{}]))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a;b\n1.234;5\n", "line 2: '1.234' may hold a decimal or a thousands mark"),
        ("a,b\n1,2\n3,\n4,5\n", "line 3, column 'b': the value is missing"),
        ("a,b\n#DIV/0!,2\n3,4\n", "line 2, column 'a': '#DIV/0!' is not a number"),
        ("a;b\n1,5;2.5\n", "line 2, column 'b': '2.5' is not a number"),
        ("1.5,oops\n3,4\n", "line 1, column 2: 'oops' is not a number"),
        ("a,b\n", "no rows"),
        ("", "empty"),
        ("1 1:2\n0 1:2 3\n", "line 2 is not"),
        ("1 1:2 1:3\n", "line 1 has a repeated"),
        ("1 1:2\n0 1:1_0\n", "line 2 is not"),
        (COORDINATE + "2 2 99999999999999\n1 1 1\n", "truncated"),
        (COORDINATE + "2 2 1\n1 1 1,5\n", "line 3: expected 2 indices and 1 values"),
        (COORDINATE + "% note\n2 2 1\n3 1 1\n", "Line 4: Row index out of bounds"),
        (MTX.replace("2 2", "9999999 9999999"), "truncated"),
        (gzip.compress(MTX.encode())[:-12], "truncated"),
        (HUGE, "truncated"),
        (zipped(HUGE), "truncated"),
        (PICKLED, "pickled"),
        (zipped(PICKLED), "pickled"),
        (pickle.dumps(NUMBERS), "pickle"),
        (saved(np.savez, A=NUMBERS)[:-30], "truncated"),
        (saved(np.savez, first=NUMBERS, second=NUMBERS), "say which array"),
        (saved(scipy.io.savemat, {"A": NUMBERS})[:-9], "truncated"),
        (b"MATLAB 7.3 MAT-file" + bytes(600), "truncated or damaged"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"1")))), "more than 3 times"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "an .xls workbook"),
        (zipped("", "content.xml"), "an .ods or .xlsb workbook"),
        (b"CDF\1" + bytes(600), "classic netCDF; convert it with nccopy"),
        ('[{"a": 1}]', "it is JSON"),
        ("a,b\n1,2\n3,\0\n", "line 3 has a zero byte"),
        ('a,b\n"x,2\ny,3\n"z",4\n', "line 2: a quote is not closed"),
        ("a,b\n1,2\n3,4\n5,6,7\n8,9\n", "line 4 has 3 cells, but the table has 2 columns"),
        ("a,b\n1,2\n3,4\n5", "line 4 has 1 cells, but the table has 2 columns"),
        ("a,b\n1,2\n3,-inf\n", "line 3, column 'b': '-inf' is not a finite number"),
        ("a,b\n1,5%\n3,4\n", "line 3, column 'b': '4' is in another unit than '5%'"),
        ("a,b\n1,$5\n3,€4\n", "line 2, column 'b': '$5' is in another unit than '€4'"),
    ],
    ids=label,
)
def test_refusals_name_the_file_and_the_cause(read, content, cause):
    with pytest.raises(ValueError, match=r"data: [^\n]*$") as refusal:
        read(content)
    assert cause in str(refusal.value)


def test_libsvm_files_narrower_and_wider_than_the_training_file():
    X, y, layout = sparse_rows("1 3:5\n-1\n")
    assert (dense(X).tolist(), layout) == ([[0, 0, 5], [0, 0, 0]], (1, 3))
    assert y.numbers().tolist() == [1, -1]
    assert dense(sparse_rows("1 1:2\n", layout)[0]).tolist() == [[2, 0, 0]]
    assert dense(sparse_rows("1 0:7 2:2 9:1\n", layout)[0]).tolist() == [[0, 2, 0]]
    assert dense(sparse_rows("1 1:2\n", libsvm.Layout(0, 2))[0]).tolist() == [[0, 2]]


def test_every_matrix_market_form(data):
    paths = sorted((data / "matrix_market_forms").rglob("*.mtx*"))
    found = {path.name: dense(opened(path).matrix().X) for path in paths}
    assert len(paths) > 60
    for path in paths:
        if not path.name.startswith(("vector", "windows_newlines")):
            np.testing.assert_array_equal(dense(opened(path).matrix().X), dense(peers.mmread(path)))
        if (general := path.name.replace(".mtx", "_general.mtx")) in found:
            np.testing.assert_array_equal(found[path.name], found[general])
    for name in ("vector_array", "vector_coordinate", "vector_coordinate_dupes"):
        assert found[f"{name}.mtx"].tolist() == [[101], [202], [0], [404]]
    assert found["vector_coordinate_complex_dupes.mtx"].tolist() == [[101], [202 + 1j], [0], [404]]


def test_real_libsvm_data(data):
    source, (X, y) = (
        opened(data / "agaricus.txt.test"),
        load_svmlight_file(data / "agaricus.txt.test"),
    )
    np.testing.assert_array_equal(dense(source.matrix().X), dense(X))
    np.testing.assert_array_equal(source.vector(), y)


MATRICES = arrays(
    float, st.tuples(st.integers(1, 5), st.integers(2, 5)), elements=st.floats(-1e30, 1e30)
)


@given(MATRICES, st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", ".")]))
def test_fuzz_what_others_write(X, dialect):
    rows = [[f"c{k}" for k in range(X.shape[1])], *([f"{v:.17e}" for v in row] for row in X)]
    text = "\n".join(dialect[0].join(row) for row in rows).replace(".", dialect[1])
    table = delimited.read(text.encode(), Origin("data"))
    np.testing.assert_array_equal(table.numbers(range(X.shape[1])), X)
    text = saved(scipy.io.mmwrite, scipy.sparse.coo_array(X), precision=17).decode()
    np.testing.assert_array_equal(dense(matrix_market.parse(text)), X)
    text = saved(lambda file: dump_svmlight_file(X, X[:, 0], file)).decode()
    np.testing.assert_allclose(dense(sparse_rows(text, libsvm.Layout(0, X.shape[1]))[0]), X, 1e-14)


LONG = np.random.default_rng(0).standard_normal((2000, 3)).round(3)


@pytest.mark.parametrize(
    "content",
    [
        saved(lambda file: dump_svmlight_file(LONG, LONG[:, 0], file)),
        saved(scipy.io.mmwrite, LONG),
        gzip.compress(saved(np.savetxt, LONG)),
        saved(np.save, LONG),
        saved(np.savez, X=LONG),
        saved(scipy.io.savemat, {"X": LONG}),
    ],
    ids=label,
)
def test_a_pipe_is_read_whole(tmp_path, content):
    os.mkfifo(pipe := tmp_path / "pipe")
    (writer := threading.Thread(target=pipe.write_bytes, args=[content])).start()
    np.testing.assert_allclose(dense(opened(pipe).matrix().X), LONG, 1e-14)
    writer.join()
