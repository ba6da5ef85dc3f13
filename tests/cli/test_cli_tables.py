"""``fit`` and ``predict`` on ordinary tables, against a clean file or the estimator on dummies."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fastgamp.estimators import GAMPRegressor

ROWS = 60
GAPS, NAMES = np.arange(ROWS) % 6 == 3, [f"s{k}" for k in range(ROWS)]


@pytest.fixture
def clean(run):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((ROWS, 3)), columns=list("abc"))
    return frame.assign(y=frame @ [1, 2, -1] + 0.1 * rng.standard_normal(ROWS)).round(3)


@pytest.fixture
def sites(clean):
    which = np.arange(ROWS) % 5 // 2
    return clean.assign(site=np.array(["east", "north", "west"])[which], y=clean.y + 4 * which**2)


def same(found, right):
    np.testing.assert_allclose(found, right, atol=1e-8)


def test_categories_are_dummies(sites, fit, predict):
    dummies = pd.get_dummies(sites.drop(columns="y"), prefix_sep="=", dtype=float)
    peer, found = GAMPRegressor().fit(dummies, sites.y), fit(sites)
    assert list(found.index) == list(dummies)
    assert "'site' ('east', 'north', 'west')" in fit.told
    same(found.coef, peer.coef_)
    west = sites.site == "west"
    same(predict(sites[west].assign(site="WEST ")).T, peer.predict(dummies[west], return_std=True))


def test_a_new_category_is_the_average_and_as_uncertain_as_the_known_ones_differ(
    sites, fit, predict
):
    fit(sites)
    each = np.array(
        [predict(sites.assign(site=own)).prediction for own in ("east", "north", "west")]
    )
    found, shares = predict(sites.assign(site="south")), [0.4, 0.4, 0.2]
    assert "60 in 'site' ('south')" in predict.told
    same(found.prediction, shares @ each)
    np.testing.assert_allclose(found["std"], np.sqrt(shares @ (each - shares @ each) ** 2), 0.05)


def test_many_categories_stay_sparse_and_predict_alike(clean, fit, predict):
    data = clean.assign(k=[f"k{row % 30}" for row in range(ROWS)])
    dummies = pd.get_dummies(data.drop(columns="y"), dtype=float)
    same(fit(data).coef, (peer := GAMPRegressor().fit(dummies, data.y)).coef_)
    found = predict(data.assign(k=data.k.mask(GAPS, "new")))
    stored = pickle.loads(pickle.dumps(peer))
    same(found[~GAPS].T, stored.predict(dummies[~GAPS], return_std=True))


def test_gaps_that_nothing_predicts_are_the_mean_and_widen_the_prediction(clean, fit, predict):
    data = clean.assign(b=clean.b.mask(GAPS) + 50)
    filled = data.fillna(data.mean())
    right, sure = fit(filled), predict(filled[GAPS])
    same(
        fit(data.assign(b=data.b.astype(object).fillna("-", limit=3).fillna("NA", limit=3))), right
    )
    assert "10 in 'b'" in fit.told
    found = predict(data[GAPS])
    same(found.prediction, sure.prediction)
    added = found["std"] ** 2 - sure["std"] ** 2
    np.testing.assert_allclose(added, right.coef.b**2 * data.b.var(ddof=0), 0.05)


def test_missing_text_is_a_category(sites, fit):
    right = fit(sites.replace("west", "z"))
    same(fit(sites.replace("west", "")), right)
    assert "a category of their own: 12 in 'site'" in fit.told


@pytest.mark.parametrize("words", ["FALSE TRUE", "no Yes", "N Y"])
def test_booleans_are_one_column(clean, fit, predict, words):
    numbers = clean.assign(a=1 * (clean.a > 0))
    right, predictions = fit(numbers), predict(numbers)
    data = clean.assign(a=np.array(words.split())[numbers.a])
    same(fit(data), right)
    same(predict(data[data.a == data.a[0]]), predictions[data.a == data.a[0]])


@pytest.mark.parametrize(
    "extra",
    [{"barcode": NAMES}, {"PassengerId": np.arange(ROWS) * 3}, {"index": range(ROWS)}, {"x": ""}],
    ids=lambda extra: next(iter(extra)),
)
def test_ids_and_empty_columns_are_left_out_and_named(clean, fit, predict, extra):
    right, predictions = fit(clean), predict(clean)
    same(fit(clean.assign(**extra)), right)
    assert f"{next(iter(extra))!r}" in fit.told
    same(predict(clean), predictions)


def test_a_table_without_a_header_is_repeated_by_place(sites, fit, run):
    sites.assign(id=NAMES).to_csv("bare.csv", index=False, header=False)
    same(fit(sites), fit("bare.csv", target="4"))
    assert run("predict", "m.npz", "bare.csv")["r2"] > 0.99


def test_a_stray_word_is_refused_until_the_user_says_what_it_is(clean, fit, predict, run):
    data = clean.assign(b=clean.b.round().mask(clean.index == 40))
    right = fit(data)
    (stray := data.assign(b=data.b.astype(object).fillna("spilt"))).to_csv("t.csv", index=False)
    message = run("fit", "t.csv", "--target", "y", "-o", "m.npz", codes=[2])
    assert "line 42, column 'b': 'spilt' is not a number; see --missing" in message
    same(fit(stray, "--missing", "spilt"), right)
    same(predict(stray), predict(data))
    assert "b=spilt" in fit(stray, "--categorical", "b").index


def test_flags_on_a_column_apply_to_all_its_categories(sites, fit):
    Path("groups.csv").write_text("group\np\np\nq\nr\n")
    dummies = pd.get_dummies(sites.drop(columns="y"), dtype=float)
    peer = GAMPRegressor(groups=list("ppqrrr"), unpenalized=[0, 4]).fit(dummies, sites.y)
    found = fit(
        sites, "--groups", "groups.csv", "--unpenalized", "a", "--unpenalized", "site=north"
    )
    same(found.coef, peer.coef_)
    peer = GAMPRegressor(unpenalized=[3, 4, 5]).fit(dummies, sites.y)
    same(fit(sites, "--unpenalized", "site").coef, peer.coef_)


@pytest.mark.parametrize("is_class", [False, True])
def test_rows_without_a_response_are_left_out_of_the_fit_and_the_score(
    clean, fit, predict, is_class
):
    data = clean.assign(y=np.where(clean.y > 0, "yes", "no")) if is_class else clean
    right, predictions = fit(data[~GAPS]), predict(data)
    predict(data[~GAPS])
    score, gappy = (
        predict.summary.split("\n")[1],
        data.assign(y=data.y.astype(str).mask(GAPS, "NA")),
    )
    same(fit(gappy), right)
    assert "10 of 60 rows left out, as 'y' is missing ('NA'): line 5, line 11" in fit.told
    pd.testing.assert_frame_equal(predict(gappy), predictions)
    assert score in predict.summary
    pd.testing.assert_frame_equal(predict(data.assign(y="")), predictions)


def test_money_and_percentages_are_numbers(clean, fit):
    data = clean.assign(y=1200 + 100 * clean.y.round())
    same(fit(data), fit(data.assign(y=data.y.map("${:,.0f}".format))))
    same(fit(data.assign(y=data.y / 100)), fit(data.assign(y=data.y.map("{:.0f}%".format))))
    assert "% is" in fit.told.replace("'", "")


@pytest.mark.parametrize(
    "labels",
    [
        "0 1",
        "-1 +1",
        "007 010",
        "1.1 1.10",
        "1.1 1.10 1.2",
        "1 2 3+",
        "ER+ ER\u2212",
        "$0_$1 $1_$2",
    ],
)
def test_labels_come_back_as_they_were_written(clean, fit, predict, labels):
    labels = labels.split()
    data = clean.assign(y=pd.qcut(clean.a, len(labels), labels))
    fit(data, *["--task", "classification"] * (len(labels) > 2))
    found = predict(data, "--plot", "p.png", dtype=str).prediction
    assert set(found) == set(labels)
    assert f"{np.mean(found == data.y.astype(str)):.6g}" in predict.summary


def test_plain_numbers_stay_numbers_outside_csv(clean, fit, run):
    fit(clean.assign(y=np.where(clean.y > 0, "+1", "-1")), "--class-weight", "1=2")
    assert set(run("predict", "m.npz", "t.csv", "-o", "p.npz")["first_predictions"]) <= {-1, 1}
    assert set(np.load("p.npz")) == {"prediction", "p_-1", "p_1"}


@pytest.mark.parametrize("width", [2, 3])
def test_the_headers_that_pandas_writes_are_not_data(clean, fit, width):
    data = clean.iloc[:, 3 - width :]
    pd.DataFrame(data.to_numpy()[:, :-1]).to_csv("X.csv", index=False)
    pd.Series(data.y.to_numpy()).to_csv("y.csv", index=False)
    same(fit("X.csv", target="y.csv"), fit(data))


def test_cells_with_a_colon_do_not_make_a_table_libsvm(clean, fit):
    clean.set_axis(["1:10"] * ROWS).to_csv("t.tsv", sep="\t", index_label="dilution")
    same(fit("t.tsv", "--ignore", "dilution"), fit(clean))


@pytest.mark.parametrize("last", [9, 1 << 40])
def test_empty_columns_cost_nothing_and_change_nothing(clean, fit, run, predict, last):
    right, predictions = fit(clean), predict(clean)
    lines = [f"{y} 1:{a} 5:{b} {last}:{c}" for a, b, c, y in clean.to_numpy()]
    Path("t.svm").write_text("\n".join(lines))
    found = fit("t.svm", target=None)
    same(found.loc[[1, 5, last]], right)
    assert (len(found), np.count_nonzero(found)) == (9 if last == 9 else 3, 3)
    Path("t.svm").write_text(" 7:100\n".join(lines))
    run("predict", "m.npz", "t.svm", "-o", "p.csv")
    same(pd.read_csv("p.csv"), predictions)
