"""Rows of two inputs meet by their ids, against the fit to one table or a closed form."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.support.problems import assert_close, ridge

ROWS = 48
RIDGE = "--prior", "gaussian:var=1", "--likelihood", "gaussian:var=5", "--tol", 1e-10
K = np.arange(ROWS)

# The ids' columns in the features' file, and their names in the response's.
IDS = {
    "text": ({"sample": [f"s{k}" for k in K]}, ["sample"]),
    "text under two names": ({"sample": [f"s{k}" for k in K]}, ["subject"]),
    "numbers": ({"id": 7 * K}, ["id"]),
    "numbers under no telling name": ({"eid": 1000 + 3 * K}, ["participant"]),
    "a count": ({"sample": K + 1}, ["sample"]),
    "long numbers": ({"barcode": 2**62 + K}, ["barcode"]),
    "dots": ({"sample": [f"20417.{10 * k:06d}" for k in K]}, ["sample"]),
    "versions": ({"id": [f"1.{k + 1}" for k in K]}, ["id"]),
    "numeric people": ({"FID": 100 + K // 3, "IID": K % 3}, ["#FID", "IID"]),
    "people without families": ({"FID": K // 3, "IID": 500 + K}, [None, "IID"]),
}


@pytest.fixture
def clean():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((ROWS, 3)), columns=list("abc"))
    return frame.assign(y=frame @ [1, 2, -1] + 0.3 * rng.standard_normal(ROWS)).round(3)


def split(frame, kind):
    ids, names = IDS[kind]
    others = {name: own for name, own in zip(names, ids.values(), strict=True) if name}
    return frame.drop(columns="y").assign(**ids), frame[["y"]].assign(**others)


def save(X, y, seed=0, **options):
    X.to_csv("X.csv", **{"index": False} | options)
    y.sample(frac=1, random_state=seed).to_csv("y.csv", **{"index": False} | options)


def same(found, right):
    pd.testing.assert_frame_equal(found, right, atol=1e-8)


@pytest.mark.parametrize("kind", IDS)
def test_ids_pair_the_rows_and_are_no_feature(clean, fit, run, kind):
    save(*split(clean, kind))
    same(fit("X.csv", target="y.csv:y"), fit(clean))
    run("solve", "X.csv", "y.csv", *RIDGE, "-o", "x.npz")
    assert_close(np.load("x.npz")["x"], ridge(clean.to_numpy()[:, :3], clean.y.to_numpy(), 5), 1e-7)


def check_shuffles(fit, predict, examples):
    @settings(max_examples=examples)
    @given(st.sampled_from(list(IDS)), st.integers(0, 1000), st.booleans())
    @example("versions", 0, False)
    def check(kind, seed, has_classes):
        rng = np.random.default_rng(seed)
        values = rng.standard_normal((ROWS, 1)) + 0.4 * rng.standard_normal((ROWS, 4))
        frame = pd.DataFrame(values, columns=list("abcy")).mask(rng.random(values.shape) < 0.1)
        frame = frame.assign(site=rng.choice(list("pqr"), ROWS))
        X, y = split(frame.assign(y=np.sign(frame.y)) if has_classes else frame, kind)
        found = []
        for order in (K, rng.permutation(ROWS)):
            save(X.iloc[order], y.iloc[3:], seed=order[0])
            coefficients = fit("X.csv", target="y.csv:y")
            found.append((coefficients, predict(X.iloc[order]).set_axis(order).sort_index()))
        for first, second in zip(*found, strict=True):
            pd.testing.assert_frame_equal(first, second, rtol=1e-10)

    check()


def test_shuffling_either_input_changes_no_coefficient_and_no_prediction(fit, predict):
    check_shuffles(fit, predict, 12)


@pytest.mark.slow
def test_many_more_shuffles(fit, predict):
    check_shuffles(fit, predict, 200)


def test_ids_that_a_spreadsheet_has_respelled_still_match(clean, fit):
    X, y = clean.drop(columns="y"), clean[["y"]]
    save(X.assign(id=[f"{k:04}" for k in 3 * K]), y.assign(id=3.0 * K))
    same(fit("X.csv", target="y.csv"), fit(clean))


def test_a_true_id_outranks_the_numbers_of_the_rows(clean, fit):
    X, y = split(clean, "text")
    X.assign(id=K).to_csv("X.csv")
    y.sample(frac=1, random_state=0, ignore_index=True).assign(id=K).to_csv("y.csv")
    same(fit("X.csv", target="y.csv:y"), fit(clean))


@pytest.mark.parametrize(
    "shared",
    [
        {"day": pd.date_range("2024-01-01", periods=ROWS)},
        {"depth": np.sin(K).round(5)},
        {"animal": [f"m{k // 4}" for k in K], "visit": K % 4},
    ],
    ids=lambda shared: next(iter(shared)),
)
def test_dates_measurements_and_joint_keys_pair_rows_but_stay_features(clean, fit, shared):
    whole = clean.assign(**shared)
    save(whole.drop(columns="y"), whole[[*shared, "y"]])
    same(fit("X.csv", target="y.csv:y"), fit(whole))


@pytest.mark.parametrize("kind", ["csv", "parquet", "feather"])
@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(ROWS),
        pd.RangeIndex(5, 5 + 2 * ROWS, 2, name="sample"),
        pd.Index([f"s{k}" for k in K]),
        pd.MultiIndex.from_arrays([K // 6, K % 6]),
    ],
    ids=["default", "range", "text", "levels"],
)
def test_an_index_pairs_the_rows(clean, fit, kind, index):
    frame = clean.set_axis(index)
    getattr(frame.drop(columns="y"), f"to_{kind}")(f"X.{kind}")
    getattr(frame[["y"]][:40].sample(frac=1, random_state=0), f"to_{kind}")(f"y.{kind}")
    same(fit(f"X.{kind}", target=f"y.{kind}:y"), fit(clean[:40]))


def test_a_default_index_is_no_id_of_rows_that_were_filtered(clean, fit):
    clean.drop(columns="y").set_axis(K + K // 8).to_csv("X.csv")
    clean[["y"]].to_csv("y.csv")
    same(fit("X.csv", target="y.csv"), fit(clean))


def test_rows_that_either_input_lacks_are_left_out_and_counted(clean, fit, run):
    X, y = split(clean, "text")
    save(X[:44], y[6:])
    right = fit(clean[6:44])
    same(fit("X.csv", target="y.csv"), right)
    assert "6 of 44 rows left out" in fit.told
    assert "4 of 42 rows left out" in fit.told
    assert run("predict", "m.npz", "X.csv", "--target", "y.csv")["rows"] == 44


@pytest.mark.parametrize("kind", ["text", "text under two names", "numbers", "a count"])
def test_an_id_that_repeats_is_refused_by_name(clean, run, kind):
    X, y = split(clean, kind)
    y.iloc[5, 1] = y.iloc[4, 1]
    save(X, y)
    message = run("fit", "X.csv", "--target", "y.csv:y", "-o", "m.npz", codes=[2])
    assert f"y.csv: '{y.iloc[4, 1]}' stands 2 times in its column {y.columns[1]!r}" in message


@pytest.mark.parametrize("kind", ["text", "numbers", "a count", "numeric people"])
def test_ids_that_mostly_do_not_match_are_refused_by_name(clean, run, kind):
    X, y = split(clean, kind)
    y.iloc[10:, 1] += "x" if kind == "text" else 9000
    save(X, y)
    message = run("fit", "X.csv", "--target", "y.csv:y", "-o", "m.npz", codes=[2])
    assert "y.csv: most ids in its column" in message
    assert repr(y.columns[1]) in message


def test_a_shared_column_that_repeats_allows_only_the_same_order(clean, fit, run):
    whole = clean.assign(site=K % 5)
    save(whole.drop(columns="y"), whole[["site", "y"]])
    assert "'site'" in run("fit", "X.csv", "--target", "y.csv:y", "-o", "m.npz", codes=[2])
    whole[["site", "y"]].to_csv("y.csv", index=False)
    same(fit("X.csv", target="y.csv:y"), fit(whole))


def test_a_blank_row_keeps_two_files_without_ids_in_step(clean, fit):
    X, y = clean.drop(columns="y"), clean.y.to_csv(index=False).splitlines()
    X.to_csv("X.csv", index=False)
    Path("y.csv").write_text("\n".join([*y[:8], "", *y[9:]]))
    same(fit("X.csv", target="y.csv"), fit(clean.drop(index=7)))
    Path("y.csv").write_text("\n".join([*y[:8], "", *y[8:]]))
    same(fit("X.csv", target="y.csv"), fit(clean))


def test_the_values_of_flags_are_paired_too(clean, fit, run):
    X, y = split(clean, "text")
    save(X, y)
    weights, variances = 1 + K % 3, np.array([0.1, 1, 10])
    X[["sample"]].assign(w=weights)[::-1].to_csv("w.csv", index=False)
    Path("var.csv").write_text("name,var\nc,10\na,0.1\nb,1\n")
    models = "--prior", "gaussian:var=@var.csv", "--likelihood", "gaussian:var=1,weights=@w.csv"
    run("solve", "X.csv", "y.csv", *models, "--tol", 1e-10, "-o", "x.npz")
    A = clean.to_numpy()[:, :3]
    right = np.linalg.solve(A.T * weights @ A + np.diag(1 / variances), A.T * weights @ clean.y)
    assert_close(np.load("x.npz")["x"], right, 1e-7)
    Path("named.csv").write_text("name,group\nc,q\na,p\nb,p\n")
    Path("plain.csv").write_text("group\np\np\nq\n")
    same(fit(clean, "--groups", "named.csv"), fit(clean, "--groups", "plain.csv"))


@pytest.fixture
def study(run):
    rng = np.random.default_rng(0)
    G, y = rng.binomial(2, 0.4, (ROWS, 9)).astype(float), rng.standard_normal(ROWS).round(3)
    people = pd.DataFrame({"FID": 100 + K // 3, "IID": 1 + K % 3, "trait": y})

    def solved(source, trait=y):
        ids = {"fid": people.FID, "iid": people.IID, "pheno": trait}
        to_bed("study.bed", G, ids)
        run("solve", "study.bed", source, *RIDGE, "-o", "x.npz")
        return np.load("x.npz")

    return G, people, solved


@pytest.mark.parametrize("header", [True, False, ["#FID", "IID", "trait"]])
@pytest.mark.parametrize("mark", [-9, "-9.000", "NA", None])
def test_a_phenotype_file_is_paired_with_the_people_who_have_a_trait(study, header, mark):
    (G, people, solved), known = study, K % 7 > 0
    traits = people.assign(trait=people.trait.astype(object).where(known, mark))
    traits = traits[known] if mark is None else traits
    traits.sample(frac=1, random_state=0).to_csv("traits.txt", sep=" ", index=False, header=header)
    found = solved("traits.txt")
    assert_close(found["x"], ridge(G[known], people.trait.to_numpy()[known], 5), 1e-7)
    assert_close(found["z"], G @ found["x"], 1e-6)


@pytest.mark.parametrize(
    ("values", "missing"), [("0.5 -9 0", "-9"), ("2 0 1", "0"), ("1 NA 2", "NA"), ("0 1 -9", "-9")]
)
def test_a_fam_marks_a_missing_trait_as_plink_does(study, values, missing):
    (G, _, solved), trait = study, np.resize(values.split(), ROWS)
    known = trait != missing
    right = ridge(G[known], trait[known].astype(float), 5)
    assert_close(solved("study.bed", trait)["x"], right, 1e-7)


@pytest.mark.parametrize(
    "flags",
    [
        "--prior gaussian:var=1 --likelihood probit:var=1",
        "--prior gaussian:var=1 --likelihood multinomial --mode map",
        "--prior laplace:rate=2 --likelihood logistic:weights=@y.csv:w --mode map",
        "--prior gaussian --likelihood gaussian --posterior",
    ],
)
def test_leaving_rows_out_is_solving_without_them(clean, run, flags):
    X, y = split(clean.assign(y=1 + (clean.y > 0) + (clean.a > 1) * ("multi" in flags)), "text")
    y, found = y.assign(w=1 + K % 2)[K % 5 > 0], []
    for features in (X, X[K % 5 > 0]):
        save(features, y.assign(y=y.y - 1))
        run("solve", "X.csv", "y.csv:y", *flags.split(), "--tol", 1e-9, "-o", "x.npz")
        found.append(np.load("x.npz")["x"])
    assert_close(*found, 1e-3)


def test_a_file_of_several_traits_needs_a_name(clean, run):
    X, y = split(clean, "text")
    save(X, y.assign(other=K / 2))
    assert "name a column" in run("solve", "X.csv", "y.csv", codes=[2])


def test_two_counts_that_overlap_are_no_ids(clean, fit):
    whole = clean.assign(day=K + 5)
    whole.drop(columns="y").to_csv("X.csv", index=False)
    whole[["y"]].assign(id=K + 1).to_csv("y.csv", index=False)
    same(fit("X.csv", target="y.csv"), fit(whole))


def test_the_numbers_of_the_rows_do_not_excuse_an_id_that_repeats(clean, run):
    X, y = split(clean, "text")
    X.assign(row=K).to_csv("X.csv", index=False)
    y.replace("s4", "s5")[::-1].assign(row=K).to_csv("y.csv", index=False)
    assert "'s5'" in run("fit", "X.csv", "--target", "y.csv:y", "-o", "m.npz", codes=[2])


def test_an_ignored_id_still_pairs_the_rows(clean, run):
    save(*split(clean, "text"))
    run("solve", "X.csv", "y.csv", *RIDGE, "--ignore", "sample", "-o", "x.npz")
    assert_close(np.load("x.npz")["x"], ridge(clean.to_numpy()[:, :3], clean.y.to_numpy(), 5), 1e-7)


@pytest.mark.parametrize("mark", [0, -9])
def test_a_study_in_which_nobody_has_the_trait_is_refused(run, mark):
    to_bed("study.bed", np.eye(3), {"pheno": [mark] * 3})
    assert "missing in every row" in run("solve", "study.bed", "study.bed", codes=[2])
