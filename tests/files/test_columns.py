"""Dates, declared categories and gaps, against the same numbers written out or the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import fastgamp as fg
from fastgamp.estimators import GAMPClassifier, GAMPRegressor, Lasso, LassoCV, lasso_path
from fastgamp.files.tables import dates
from fastgamp.regression import imputation
from tests.support.problems import assert_close

ROWS = 80
EPOCH = pd.Timestamp("1970-01-01")


@pytest.fixture
def daily():
    rng = np.random.default_rng(0)
    day = pd.date_range("2023-11-20", periods=ROWS, freq="3D")
    frame = pd.DataFrame({"day": day, "x": rng.standard_normal(ROWS)})
    return frame.assign(y=0.1 * np.arange(ROWS) + frame.x + rng.standard_normal(ROWS))


def counted(frame):
    return frame.assign(day=(frame.day - EPOCH).dt.days)


def spelled(frame, form):
    return frame.assign(day=frame.day.dt.strftime(form))


@pytest.mark.parametrize(
    "form",
    [
        *["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y"],
        *["%m/%d/%y", "%d/%m/%y", "%y/%m/%d", "%d-%b-%y", "%d%b%Y", "%b %d, %Y", "%A, %d %B %Y"],
        *["%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%Y年%m月%d日"],
    ],
)
def test_dates_in_any_usual_spelling_are_days(daily, fit, predict, run, form):
    right, predictions = fit(counted(daily)), predict(counted(daily))
    flags = ["--dates", "ymd"] * (form == "%y/%m/%d")
    pd.testing.assert_frame_equal(fit(spelled(daily, form), *flags), right)
    pd.testing.assert_frame_equal(predict(daily), predictions)
    pd.testing.assert_frame_equal(predict(spelled(daily[4:5], form)), predict(daily[4:5]))


@pytest.mark.parametrize(
    ("text", "moment"),
    [
        ("2024-01-20T23:30:00+05:30", "2024-01-20 18:00"),
        ("20/01/2024 12:15:30.5 AM", "2024-01-20 00:15:30.5"),
        ("Sat, 20 Jan 2024 06:00:00 -0100", "2024-01-20 07:00"),
        ("Sept 3rd, 1999", "1999-09-03"),
        ("2024-03", "2024-03-01"),
        ("March 2024", "2024-03-01"),
        ("2024Q3", "2024-07-01"),
        *((text, None) for text in ["2023-02-30", "1.2.3", "10-20", "2024.5", "may"]),
    ],
)
def test_the_number_of_a_date(text, moment):
    right = (pd.Timestamp(moment) - EPOCH) / pd.Timedelta(days=1) if moment else np.nan
    np.testing.assert_allclose(dates.days(text, "dmy"), right, rtol=1e-13)


@pytest.mark.parametrize("form", ["%b-%y", "%d. Mär %Y", "%m/%d/55"])
def test_dates_whose_year_or_month_is_unclear_are_refused(daily, run, form):
    spelled(daily, form).to_csv("t.csv", index=False)
    assert "is not a clear date" in run("fit", "t.csv", "--target", "y", "-o", "m.npz", codes=[2])


def test_an_ambiguous_date_is_refused_until_its_order_is_given(daily, fit, run):
    early = daily[daily.day.dt.day <= 12]
    spelled(early, "%m/%d/%Y").to_csv("us.csv", index=False)
    message = run("fit", "us.csv", "--target", "y", "-o", "m.npz", codes=[2])
    assert "line 2, column 'day': '12/02/2023' may be a date in the order dmy or mdy" in message
    pd.testing.assert_frame_equal(fit("us.csv", "--dates", "mdy"), fit(early))
    assert "--dates" in run("predict", "m.npz", "us.csv", codes=[2])
    spelled(daily, "%y/%m/%d").to_csv("short.csv", index=False)
    assert "--dates" in run("fit", "short.csv", "--target", "y", "-o", "m.npz", codes=[2])


@pytest.mark.parametrize("cell", ["soon", "2024-02-30", "45311"])
def test_a_cell_that_is_no_date_is_refused(daily, fit, run, cell):
    fit(daily)
    data = spelled(daily, "%Y-%m-%d")
    data.assign(day=data.day.mask(data.index == 3, cell)).to_csv("t.csv", index=False)
    for words in ("fit t.csv --target y -o m.npz", "predict m.npz t.csv"):
        assert f"line 5, column 'day': '{cell}' is not a clear date" in run(
            *words.split(), codes=[2]
        )


@pytest.mark.parametrize("kind", [GAMPRegressor, GAMPClassifier, Lasso, LassoCV])
def test_a_frame_keeps_what_it_declares(daily, kind):
    frame = daily[["day", "x"]].assign(site=pd.Categorical(10 * (np.arange(ROWS) % 3)))
    y = daily.y + 6 * (frame.site == 10)
    y = y > y.median() if kind is GAMPClassifier else y
    plain = pd.get_dummies(counted(frame), dtype=float)
    model, peer = kind().fit(frame, y), kind().fit(plain, y)
    assert_close(model.coef_, peer.coef_, 1e-9)
    recoded = frame[::-1].assign(site=frame.site.astype(int))
    for own in (model, pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(own.predict(recoded), peer.predict(plain[::-1]), 1e-9)
    assert_close(model.fit(plain, y).coef_, peer.coef_, 1e-9)


def test_the_options_and_the_summary_of_a_frame_go_by_its_columns(daily):
    labels = np.resize(["NA", "na", "EU", None], ROWS)
    frame = pd.DataFrame({"land": pd.Categorical(labels), "x": daily.x})
    model = GAMPRegressor(groups=["p", "q"], unpenalized=["x"]).fit(frame, daily.y)
    assert list(model.summary().index) == [
        "land=EU",
        "land=NA",
        "land=na",
        "land=",
        "x",
        "intercept",
    ]
    plain = np.column_stack([*(labels == own for own in ("EU", "NA", "na", None)), daily.x])
    peer = GAMPRegressor(groups=list("ppppq"), unpenalized=[4]).fit(plain, daily.y)
    assert_close(model.coef_, peer.coef_, 1e-9)
    plain[:, :4] = 0.25
    assert_close(model.predict(frame.assign(land="new")), peer.predict(plain), 1e-9)
    with pytest.raises(ValueError, match="row 1, column 'x': the value is missing"):
        model.predict(frame.assign(x=np.nan))


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_a_file_keeps_its_categories(daily, fit, predict, run, kind):
    data = daily.assign(site=10 * (np.arange(ROWS) % 3))
    right, predictions = fit(data, "--categorical", "site"), predict(data)
    getattr(data.astype({"site": "category"}), f"to_{kind}")(name := f"t.{kind}")
    pd.testing.assert_frame_equal(fit(name), right)
    pd.testing.assert_frame_equal(predict(data), predictions)
    assert run("fit", name, "--target", "site", "-o", "m.npz")["classes"] == ["0", "10", "20"]
    assert "declared to hold categories" in run("diagnose", name, "--ignore", "day", codes=[2])


def test_codes_are_refused_where_categories_cannot_be_fitted():
    frame = pd.DataFrame({"site": pd.Categorical([10, 20, 30]), "x": [1.0, 2.0, 4.0]})
    for call in (fg.prepare, lambda X: lasso_path(X, frame.x)):
        with pytest.raises(TypeError, match="categories in column 'site'"):
            call(frame)


def gappy(kind, rng, m=1500):
    """Features, the true coefficients, and a mask of the gaps."""
    n = {"a sum": 30, "wide": 150}.get(kind, 6)
    X = 2 * rng.standard_normal((m, 1)) + rng.standard_normal((m, n))
    if kind == "a sum":
        X = rng.standard_normal((m, n))
        X[:, 0] = X[:, 1:].sum(axis=1) / 5 + 0.3 * X[:, 0]
    gaps = (rng.random((m, n)) < 0.3) & (np.arange(n) < (1 if kind == "a sum" else 6))
    if kind == "where another is high":
        gaps = np.outer(X[:, 1] > 1, np.arange(n) == 0)
    return X, np.append([2, 0, -1], np.zeros(n - 3)), gaps


@pytest.mark.parametrize("kind", ["every column", "where another is high", "a sum", "wide"])
def test_gaps_bias_no_coefficient_and_predictions_know_their_error(fit, predict, kind):
    rng = np.random.default_rng(0)
    X, coef, gaps = gappy(kind, rng, 3000)
    data = pd.DataFrame(X).add_prefix("x").mask(gaps).assign(y=X @ coef + rng.standard_normal(3000))
    fit(data[:1500])
    found = pd.read_csv("c.csv")
    assert np.max(abs(found.coef - coef) / np.maximum(found["std"], 0.01)) < 4
    new, rows = predict(data[1500:]), gaps[1500:, 0]
    errors = ((new.prediction - data.y[1500:].to_numpy()) / new["std"])[rows]
    assert 0.7 < np.sqrt(np.mean(errors**2)) < 1.1


def test_a_gap_is_filled_from_its_category(fit):
    rng = np.random.default_rng(0)
    site = rng.integers(40, size=2000)
    dose = 8 * (site == 3) + rng.standard_normal(2000)
    data = pd.DataFrame({"site": [f"s{k}" for k in site], "y": dose + rng.normal(0, 0.3, 2000)})
    found = fit(data.assign(dose=np.where(rng.random(2000) < 0.4, np.nan, dose))).coef
    assert found["dose"] == pytest.approx(1, abs=0.05)
    assert abs(found["site=s3"]) < 0.5


@pytest.mark.parametrize("storage", [np.array, scipy.sparse.csr_array])
def test_several_gaps_in_a_row_have_the_conditional_gaussian(storage):
    laws = {0: (1.0, 4.0), 1: (2.0, 0.5, [0], [0.7]), 2: (-1.0, 2.0, [0, 1], [1.0, -3.0])}
    mixing = np.linalg.inv([[1, 0, 0], [-0.7, 1, 0], [-1, 3, 1]])
    mean, covariance = mixing @ [1, 2, -1], mixing * [4, 0.5, 2] @ mixing.T
    masks = np.array([[k >> j & 1 for j in range(3)] for k in range(8)], bool)
    X, coef = np.random.default_rng(0).standard_normal((8, 3)), np.array([1, -2, 0.5])
    laws = {j: imputation.Law(*law) for j, law in laws.items()}
    gaps = imputation.Gaps(storage(X), dict(enumerate(masks.T)), laws)
    filled = scipy.sparse.csr_array(gaps.filled()).toarray()
    for x, gap, found, variance in zip(X, masks, filled, gaps.variance(coef), strict=True):
        gain = covariance[:, ~gap] @ np.linalg.inv(covariance[~gap][:, ~gap])
        assert_close(found, mean + gain @ (x - mean)[~gap], 1e-10)
        assert variance == pytest.approx(
            coef @ (covariance - gain @ covariance[~gap]) @ coef, abs=1e-9
        )
