"""Every row of data gets its prediction, and only a row whose numbers say so is a total."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROWS = 90


@pytest.fixture
def clean():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"firm": np.repeat(["AB", "AG", "Total"], ROWS // 3)})
    frame[["a", "b"]] = rng.uniform(0, 10, (ROWS, 2))
    y = frame.a - frame.b + 5 * (frame.firm == "Total") + rng.standard_normal(ROWS)
    return frame.assign(y=y).round(2)


def predicted(run, name):
    run("predict", "m.npz", name, "-o", "p.csv")
    return pd.read_csv("p.csv")


WRITERS = {
    "t.csv": lambda frame: frame.to_csv("t.csv", index=False),
    "t.tsv": lambda frame: frame.to_csv("t.tsv", index=False, sep="\t"),
    "t.txt": lambda frame: frame.to_csv("t.txt", index=False, sep=" "),
    "t.xlsx": lambda frame: frame.to_excel("t.xlsx", index=False),
    "t.parquet": lambda frame: frame.to_parquet("t.parquet"),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("columns", [["a"], ["a", "b"]], ids=len)
def test_a_blank_row_keeps_its_place(clean, fit, run, name, columns):
    fit(clean[[*columns, "y"]])
    WRITERS[name](new := clean[columns])
    right, blank = predicted(run, name), [0, 7, 8] + [ROWS - 1] * (name != "t.xlsx")
    WRITERS[name](new.drop(index=blank).reindex(new.index))
    found = predicted(run, name)
    pd.testing.assert_frame_equal(found.drop(index=blank), right.drop(index=blank))
    np.testing.assert_allclose(found.prediction[blank], clean.y.mean())
    np.testing.assert_allclose(found["std"][blank], clean.y.std(), rtol=0.1)


@pytest.mark.parametrize("label", ["Total", "Average", "Sum", "All"])
@pytest.mark.parametrize("count", [1, 2, ROWS // 3])
def test_a_category_is_no_total(clean, fit, predict, label, count):
    data = clean[: 2 * ROWS // 3 + count]
    right = fit(data.replace("Total", "Z"))
    found = fit(data := data.replace("Total", label))
    np.testing.assert_allclose(found, right)
    assert "total" not in fit.told
    assert len(predict(data)) == len(data)


def below(frame, *rows):
    return pd.concat([frame, pd.DataFrame(list(rows))], ignore_index=True)


def sums(frame, **cells):
    return {**frame[["a", "b", "y"]].sum(), **cells}


TOTALS = {
    "unlabelled": lambda data: below(data, sums(data)),
    "like the last firm": lambda data: below(data, sums(data, firm="Total")),
    "in another language": lambda data: below(data, sums(data, firm="Yhteensä")),
    "set apart": lambda data: below(data, {}, sums(data, firm="Grand total")),
    "of one column": lambda data: below(data, {"firm": "Sum", "y": data.y.sum()}),
    "labelled among numbers": lambda data: below(data, sums(data, a="Total:")),
    "of numbers before rounding": lambda data: below(data, sums(data, b=data.b.sum() + 0.03)),
    "and a mean": lambda data: below(
        data, sums(data), {"firm": "Mean", **data[["a", "b", "y"]].mean().round(2)}
    ),
    "on top": lambda data: pd.concat([below(data[:0], sums(data, firm="All firms")), data]),
    "of each firm": lambda data: pd.concat(
        [below(own, sums(own, firm=f"{firm} subtotal")) for firm, own in data.groupby("firm")]
        + [below(data[:0], sums(data, firm="Grand total"))]
    ),
}


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
@pytest.mark.parametrize("kind", TOTALS)
def test_totals_are_no_data(clean, fit, run, kind, name):
    right = fit(clean)
    WRITERS[name](TOTALS[kind](clean))
    pd.testing.assert_frame_equal(fit(name), right)
    assert "skipped as a total" in fit.told
    assert len(predicted(run, name)) == ROWS


def test_no_row_of_random_tables_is_taken_for_a_total(run):
    rng = np.random.default_rng(0)
    for _ in range(150):
        m, n = rng.integers(4, 30), rng.integers(1, 4)
        values = rng.choice([1, 3, 100]) * rng.standard_normal((m, n)) + rng.choice([0, 5])
        values = values.round(rng.integers(3)) * (rng.random((m, n)) < rng.choice([0.3, 1]))
        frame = pd.DataFrame(values + np.eye(m, n)).add_prefix("x")
        frame.assign(k=rng.choice(["Total", "Mean", "BP"], m)).to_csv("t.csv", index=False)
        assert run("diagnose", "t.csv", "--ignore", "k")["shape"] == [m, n]


def test_the_centre_point_of_a_design_is_no_total(run):
    Path("t.csv").write_text("a,b\n" + "1,1\n1,-1\n-1,1\n-1,-1\n" * 2 + "0,0\n")
    assert run("diagnose", "t.csv")["shape"] == [9, 2]


def test_the_last_of_a_doubling_series_is_no_total(run):
    Path("t.csv").write_text("dose\n" + "".join(f"{2**k}\n" for k in range(16)))
    assert run("diagnose", "t.csv")["shape"] == [16, 1]


def test_a_row_without_an_exposure_keeps_its_place(clean, fit, predict):
    counts = clean.assign(y=clean.a.round(), b=1 + clean.b)
    fit(counts, "--exposure", "b")
    right, found = predict(counts), predict(counts.drop(index=4).reindex(counts.index))
    pd.testing.assert_frame_equal(found, right.drop(index=4).reindex(counts.index))
