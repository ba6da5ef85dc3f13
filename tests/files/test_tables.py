"""Tables as people and programs save them: the right cells, and a note of all that is skipped."""

import csv
import io
import random

import numpy as np
import pytest

from fastgamp.files.messages import Notes
from fastgamp.files.tables import cells, delimited, grid
from fastgamp.files.tables.column import Origin
from fastgamp.files.text import as_utf8

ROWS = "1.5,2\n3,4.5\n5,6\n"
NUMBERS = [[1.5, 2], [3, 4.5], [5, 6]]


@pytest.fixture(autouse=True, params=["pyarrow", "pandas"])
def _parser(request, monkeypatch):
    if request.param == "pandas":
        monkeypatch.setattr(grid, "find_spec", lambda _: None)


def read(text, **options):
    return delimited.read(as_utf8(text.encode(), Notes()), Origin("data", **options))


def numbers(table):
    return np.array([column.numbers(may_miss=True) for column in table.columns]).T


def texts(column):
    return [column.texts.levels[code] for code in column.texts.codes]


def told(table):
    return "\n".join(table.origin.notes)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("a,b\n" + ROWS, ""),
        ("a,b,\n" + ROWS.replace("\n", ",\n"), ""),
        ("a,b\n" + ROWS.replace("\n", "\t\n") + ",\n,\n\n", ""),
        ("a\tb\n1.5 2\n3 \t4.5\n  5 6\n", ""),
        ("# a,b\n" + ROWS, "a comment is taken as the header: line 1"),
        ("Trial 7\n\na,b\n" + ROWS, "skipped above the data: line 1 ('Trial 7')"),
        ("Date,2020\nBy,us\n\na,b\n" + ROWS, "line 2 ('By us')"),
        ("```\na,b\n" + ROWS + "```\n", "skipped below the data: line 6"),
        ("a,b\nkg,cm\n" + ROWS, "skipped above the data: line 2 ('kg cm')"),
        ("a,b\n-,\n" + ROWS, "skipped above the data: line 2"),
        ("sizes,\na,b\n" + ROWS, "skipped above the data: line 1"),
        ("a,b\n" + ROWS + "Total,12.5\n", "skipped as a total or a mean of other rows: line 5"),
        ("a,b\n" + ROWS + "Source: our survey,\n", "skipped below the data: line 5"),
        ("a,b\n1.5,2\n#9,9\n3,4.5\n5,6\n", "skipped as comments: line 3"),
        ('a,b\n1.5,2\n# say, "no, never\n3,4.5\n5,6\n', "skipped as comments: line 3"),
        ('"a" "b"\n"1" 1.5 2\n"2" 3 4.5\n"3" 5 6\n', "the rows' names"),
        ('"";"a";"b"\n"p";1,5;2\n"q";3;4,5\n"r";5;6\n', "the rows' names"),
        (",a,b\n#1,1.5,2\n#2,3,4.5\n#3,5,6\n", "the rows' names"),
    ],
)
def test_what_surrounds_a_table(text, note):
    table = read(text)
    assert (table.names, numbers(table).tolist()) == (["a", "b"], NUMBERS)
    assert note in told(table) if note else not told(table)


SPECTRA = "".join(f"{k / 7:.2f},{k / 9:.2f},{k / 11:.2f}\n" for k in range(10))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("0,1,2\n" + SPECTRA, ["0", "1", "2"]),
        ("900,902.5,905\n" + SPECTRA, ["900", "902.5", "905"]),
        ("0,1,y\n" + SPECTRA, ["0", "1", "y"]),
        (",900,902\np,1,2\nq,3,4\n", ["900", "902"]),
        ("1,2,3,y\n" + "5,6,7,ripe\n8,9,1,raw\n" * 6, ["1", "2", "3", "y"]),
        ("1,2,3,raw\n" + "5,6,7,ripe\n8,9,1,raw\n" * 6, None),
        ("0.1,0.2,0.3\n" + SPECTRA, None),
        ("NA,0.2,0.3\n" + SPECTRA, None),
        (",0.2,0.3\n" + SPECTRA, None),
        ("0,1\n1,0\n1,1\n", None),
        (",,,s,p\n" + "1,2,3,s,p\n" * 3, None),
        ("yes\nno\nyes\n", None),
        ("y\nclass 1\nclass 2\nclass 1\nclass 1\nclass 2\nclass 1\nclass 1\n", ["y"]),
    ],
)
def test_whether_the_first_row_is_a_header(text, names):
    table = read(text)
    assert (table.names, len(table)) == (names, text.count("\n") - bool(names))


def test_the_user_has_the_last_word():
    assert read("7,3\n" + ROWS, header=True).names == ["7", "3"]
    assert len(read("0,1,2\n" + SPECTRA, header=False)) == 11
    assert numbers(read("1,5\n2,25\n", decimal=",")).tolist() == [[1.5], [2.25]]
    assert numbers(read("a;b\n1.234;5\n", decimal=",")).tolist() == [[1234, 5]]
    assert np.isnan(numbers(read("a,b\n-999.0,lost\n1,2\n", missing=["-999", "lost"]))[0]).all()


def test_a_hash_starts_no_comment_where_it_is_an_id_a_gap_or_inside_quotes():
    table = read('id,x,note\n1000,1,"two\n# lines"\n#1001,2,\n1002,3,\n1003,4,\n')
    assert texts(table.columns[0]) == ["1000", "#1001", "1002", "1003"]
    assert (texts(table.columns[2])[0], table.columns[1].lines.tolist()) == (
        "two\n# lines",
        [2, 4, 5, 6],
    )
    np.testing.assert_array_equal(numbers(read("a,b\n#n/a,1\n2,3\n")), [[np.nan, 1], [2, 3]])


def test_a_last_row_is_no_total_if_its_word_is_a_category():
    assert len(read("grade,x\nGood,1\nAverage,2\n")) == 2
    assert len(read("kind,x\nTotal,1\nPartial,2\nTotal,3\n")) == 3
    assert len(read("id,x\n" + "".join(f"s{k},{k}\n" for k in range(11)) + "Average,5\n")) == 11


def test_a_code_is_no_hexadecimal_number_and_a_padded_quote_is_a_quote():
    table = read('k,name,x\n0x1F, "Smith", 1\n0x20, "Lee", 2\n')
    assert (table.columns[0].is_numeric, texts(table.columns[1])) == (False, ["Smith", "Lee"])


def test_a_short_row_spoils_only_the_columns_that_it_lacks():
    table = read("a,b,note\n1.5,2,new\n3,4.5\n5,6,old\n")
    assert table.numbers([0, 1]).tolist() == NUMBERS
    with pytest.raises(ValueError, match="line 3 has 2 cells, but the table has 3 columns"):
        table.columns[2].values()


def test_the_decimal_mark_may_show_late():
    rows = "a;b\n" + "1;2\n" * 500
    assert numbers(read(rows + "1.234;2,5\n"))[-1].tolist() == [1234, 2.5]
    with pytest.raises(ValueError, match=r"line 502: '1\.234' may hold a decimal"):
        read(rows + "1.234;2\n")


@pytest.mark.parametrize("remark", ["", "# which needs tidying\n"])
def test_a_column_may_change_its_kind_late(remark):
    rows = [
        f"{k if k < 70 else k + 0.5},{k % 2 if k < 50 else k % 2 > 0},{k:03}\n" for k in range(99)
    ]
    table = read("a,b,c\n" + "".join(rows) + remark + "NA,1,x\n")
    np.testing.assert_array_equal(
        table.columns[0].numbers(may_miss=True)[68:72], [68, 69, 70.5, 71.5]
    )
    assert table.columns[1].numbers().tolist() == [0, 1] * 50
    assert texts(table.columns[2]) == [f"{k:03}" for k in range(99)] + ["x"]
    rows[20], rows[80] = "1,2\n", "1,2,3,4\n"
    with pytest.raises(ValueError, match="line 82 has 4 cells"):
        read("a,b,c\n" + "".join(rows) + remark)


def test_the_blocks_of_a_long_file_are_joined_whatever_each_seems_to_hold():
    table = read("a,b\n" + "1,007\n" * 400_000 + "2.5,x\n")
    assert table.columns[0].numbers()[[0, -2, -1]].tolist() == [1, 1, 2.5]
    assert table.columns[1].texts.levels == ["007", "x"]


def test_every_digit_is_kept():
    values = np.random.default_rng(0).standard_normal(300) * np.logspace(-25, 25, 300)
    text = "x\n" + "\n".join(np.format_float_positional(value) for value in values)
    np.testing.assert_array_equal(numbers(read(text))[:, 0], values)


@pytest.mark.parametrize(
    ("cell", "decimal", "value"),
    [
        ("$1,200", ".", 1200),
        ("-$5.50", ".", -5.5),
        ("$-5", ".", -5),
        ("1.200,5 €", ",", 1200.5),
        ("12%", ".", 0.12),
        ("(1,000.5)", ".", -1000.5),
        ("7.5-", ".", -7.5),
        ("1'234.5", ".", 1234.5),
        ("1\u202f234,5", ",", 1234.5),
        ("12,34,567", ".", 1234567),
        ("\u22122e-1", ".", -0.2),
        ("\uff11\uff0e\uff15", ".", 1.5),
        *(
            (cell, ".", None)
            for cell in ["3+", "1,2", "0,100", "1_0", "10²", "1.2.3", "<5", "--1", "$"]
        ),
    ],
)
def test_spellings_of_numbers(cell, decimal, value):
    found = cells.number(cell, decimal)
    assert (found and found.value) == value


@pytest.mark.parametrize(
    ("given", "labels"),
    [
        ("TRUE True True false FALSE false", "false True"),
        ("North north North South", "North South"),
        ("north. north north south", "north south"),
        ("Zu\u0308rich Z\xfcrich Z\xfcrich Bern", "Bern Z\xfcrich"),
        ("1 1.0 1 +1 0", "0 1"),
        ("10 9 007 7", "007 7 9 10"),
        ("1.10 1.1 1.2", "1.1 1.10 1.2"),
        ("AA Aa aa", "AA Aa aa"),
        ("AaBbCc AABBCC aabbcc", "AABBCC AaBbCc aabbcc"),
        ("T F N", "F N T"),
        ("None Mild NA - +", "+ - Mild None"),
    ],
)
def test_which_spellings_are_one_label(given, labels):
    column = read("x,y\n" + "".join(f"1,{label}\n" for label in given.split())).columns[1]
    assert column.labels.levels == labels.split()


def _random_column(rng, height, decimal, gap):
    """The cells, and what they mean."""
    kind = rng.choice(["real", "real", "count", "amount", "word", "id", "date"])
    if kind in ("word", "id", "date"):
        words = ["New York", "Paris, TX", "a;b", 'said "hi"', "two\nlines", "Zürich 2"]
        dates = [f"2020-01-{day} 10:30" for day in range(10, 28)]
        found = [f"#{1000 + k}" for k in range(height)]
        found = found if kind == "id" else rng.choices(words if kind == "word" else dates, k=height)
        return found, found
    scale, style = {"real": (9, ".4f"), "count": (99, ".0f"), "amount": (1e6, ",.2f")}[kind]
    plain = [format(rng.uniform(-scale, scale), style) for _ in range(height)]
    gaps = [gap is not None and rng.random() < 0.1 for _ in plain]
    marks = str.maketrans(".,", ",." if decimal == "," else ".,")
    pairs = list(zip(plain, gaps, strict=True))
    written = [gap if is_gap else own.translate(marks) for own, is_gap in pairs]
    return written, [np.nan if is_gap else float(own.replace(",", "")) for own, is_gap in pairs]


def test_random_tables_in_random_dialects():
    for rng in map(random.Random, range(300)):
        delimiter, decimal = rng.choice([",.", ",,", ";,", ";.", "\t.", "\t,", "|.", " ."])
        height, gap = rng.choice([12, 40, 150]), rng.choice([None, None, "", "NA", "#N/A"])
        columns = [_random_column(rng, height, decimal, gap) for _ in range(rng.randint(2, 6))]
        columns.append(([str(k * k) for k in range(height)], [k * k for k in range(height)]))
        names = [rng.choice(["x{}", "size (cm) {}"]).format(k) for k in range(len(columns))]
        rows = [names, *map(list, zip(*(own for own, _ in columns), strict=True))]
        if rng.random() < 0.3:  # as pandas or R names the rows
            rows = [[""] * rng.randrange(2) + names, *([k, *row] for k, row in enumerate(rows[1:]))]
        if rng.random() < 0.3:
            rows = [["Survey of 2020"], [], *rows]
        quoting, end = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), rng.choice(["\n", "\r\n"])
        text = io.StringIO()
        text.write("# made on Monday, by hand\n" * rng.randrange(2))
        csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=end).writerows(rows)
        table = read(text.getvalue())
        assert table.names == names, text.getvalue()[:400]
        for column, (_, right) in zip(table.columns, columns, strict=True):
            found = texts(column) if isinstance(right[0], str) else column.numbers(may_miss=True)
            np.testing.assert_array_equal(found, right, text.getvalue()[:400])
