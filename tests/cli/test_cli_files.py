"""The commands that work on files."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

import fastgamp as fg
from fastgamp.cli import main
from fastgamp.estimators import GAMPClassifier, GAMPPoissonRegressor, GAMPRegressor
from tests.support import peers
from tests.support.problems import assert_close, normal, ridge, sparse_recovery

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def table(run):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(normal(rng, (90, 3)), columns=["a", "=b", "c"])
    frame["y"] = 2 * frame.a - frame.c + 1 + 0.3 * normal(rng, 90)
    frame["kind"] = np.array(["-low", "mid", "top"])[np.digitize(frame.y, [0, 2])]
    frame.to_csv("table.csv", index=False)
    return frame


def test_solve_finds_the_posterior_or_says_that_it_is_needed(run, capsys):
    rng = np.random.default_rng(0)
    A = normal(rng, (40, 8))
    A[:, 1] = -A[:, 0]
    y = 2 * A[:, 0] - 0.7 * A[:, -2] + 0.5 * normal(rng, 40)
    prior = fg.priors.BernoulliGaussian(rate=0.2, var=1)
    pd.DataFrame(A, columns=list("abcdefgh")).assign(y=y).to_csv("t.csv", index=False)
    words = "solve t.csv t.csv:y --prior bernoulli-gaussian:rate=0.2,var=1 -o x.csv --likelihood"
    words = *words.split(), "gaussian:var=0.25"
    assert main([*words, "--method", "gamp"]) == 0
    assert "Add --posterior" in capsys.readouterr().err
    assert main(list(words)) == 0
    assert not capsys.readouterr().err
    # Either twin may have the effect of 2, so each has the variance 1.
    np.testing.assert_allclose(pd.read_csv("x.csv").x_var[:2], 1, rtol=0.25)
    found = run(*words, "--posterior", "--seed", 3, "--level", 0.9, "--plot", "x.png")
    expected = fg.posterior(A, fg.solve(A, prior, fg.likelihoods.Gaussian(y, var=0.25)), seed=3)
    frame, sets = pd.read_csv("x.csv"), expected.credible_sets(0.9)
    assert (found["posterior"], found["credible_sets"]) == ("sampled", len(sets))
    np.testing.assert_allclose(frame.inclusion_prob, expected.inclusion_prob(), atol=0.03)
    np.testing.assert_allclose(frame[["low", "high"]].T, expected.interval(0.9), atol=0.3)
    assert frame.credible_set[0] == frame.credible_set[1] > 0
    assert Path("x.png").stat().st_size
    assert "--level" in run(*words, "--posterior", "--level", 95, codes=(2,))


@pytest.mark.parametrize("dtype", [float, complex])
def test_solve_is_the_library(run, dtype):
    problem = sparse_recovery(200, 250, dtype)
    scipy.io.mmwrite("A.mtx", problem.A)
    np.save("y.npy", problem.likelihood.y)
    models = "--prior", "bernoulli-gaussian:rate=0.15,var=1", "--likelihood", "gaussian:var=0.05"
    expected = problem.solve(damping=(0.8, 0.5))
    for output in ("x.npz", "x.csv"):
        found = run(
            "solve",
            "A.mtx",
            "y.npy",
            *models,
            "--damping",
            "0.8,0.5",
            "-o",
            output,
            "--plot",
            "x.png",
        )
        assert (found["status"], found["n_iter"]) == ("converged", expected.n_iter)
    assert_close(np.load("x.npz")["x"], expected.x, 1e-12)
    assert_close(pd.read_csv("x.csv").iloc[:, 0].to_numpy(), expected.x.real, 1e-12)
    assert Path("x.png").read_bytes().startswith(b"\x89PNG")
    assert run("solve", "A.mtx", "y.npy", "--max-iter", 2, codes=[1])["status"] == "max_iter"
    assert run("diagnose", "A.mtx", "--plot", "x.svg")["kappa"] == pytest.approx(
        fg.theory.kappa(problem.A)
    )


def test_solve_on_one_table_with_a_parameter_from_a_file(run, table):
    np.savetxt("var.txt", [2, 2, 2])
    models = "--prior", "gaussian:var=@var.txt", "--likelihood", "gaussian:var=1", "--tol", 1e-9
    run("solve", "table.csv", "table.csv:y", "--ignore", "kind", *models, "-o", "x.csv")
    found = pd.read_csv("x.csv")
    assert list(found.name) == ["a", "'=b", "c"]
    assert_close(
        found.x.to_numpy(), ridge(table.iloc[:, :3].to_numpy(), table.y.to_numpy(), 0.5), 1e-7
    )


def test_regression_is_the_estimator_and_columns_go_by_name(run, one_fold, table):
    run(
        "fit",
        "table.csv",
        "--target",
        "y",
        "--ignore",
        "kind",
        "-o",
        "m.npz",
        "--coefficients",
        "c.csv",
        "--plot",
        "c.png",
    )
    table.iloc[:, ::-1].to_csv("new.csv", index=False, sep=";", decimal=",")
    found = run("predict", "m.npz", "new.csv", "-o", "p.csv", "--plot", "p.png")
    X = table.iloc[:, :3]
    peer = GAMPRegressor().fit(X, table.y)
    assert_close(
        pd.read_csv("p.csv").to_numpy().T, np.array(peer.predict(X, return_std=True)), 1e-9
    )
    assert_close(pd.read_csv("c.csv").coef.to_numpy(), peer.coef_, 1e-9)
    assert found["r2"] == pytest.approx(peer.score(X, table.y))


def test_classification_with_text_labels(run, one_fold, table):
    summary = run("fit", "table.csv", "--target", "kind", "--ignore", "y", "-o", "m.npz")
    assert (summary["converged"], summary["classes"]) == (True, ["-low", "mid", "top"])
    assert run("predict", "m.npz", "table.csv", "-o", "p.csv")["accuracy"] > 0.7
    found, X = pd.read_csv("p.csv"), table.iloc[:, :3]
    assert set(found.prediction) == {"'-low", "mid", "top"}
    assert_close(
        found.iloc[:, 1:].to_numpy(), GAMPClassifier().fit(X, table.kind).predict_proba(X), 1e-9
    )


@pytest.mark.parametrize("weighting", ["relative", "frequency"])
def test_weights_groups_and_unpenalized_columns(run, one_fold, table, weighting):
    table.assign(w=np.arange(90) % 3).to_csv("table.csv", index=False)
    Path("groups.csv").write_text("group\nq\np\nq\n")
    words = "fit table.csv --target y --ignore kind --weights w --groups groups.csv --unpenalized c"
    words += " --weighting frequency" * (weighting == "frequency")
    told = run(*words.split(), "-o", "m.npz", "--coefficients", "c.csv", "--level", 0.5)
    peer = GAMPRegressor(groups=list("qpq"), unpenalized=["c"], weighting=weighting)
    expected = peer.fit(table.iloc[:, :3], table.y, np.arange(90) % 3).summary(0.5)
    found = pd.read_csv("c.csv").rename(columns={"coef": "mean"})[expected.columns]
    assert_close(found.to_numpy(), expected.to_numpy()[:-1], 1e-9)
    assert told["group_var"] == pytest.approx(dict(zip("pq", peer.group_var_, strict=True)))
    assert told["intercept_std"] == pytest.approx(peer.intercept_std_)


def test_class_weights(run, one_fold, table):
    words = "fit table.csv --target kind --ignore y -o m.npz --class-weight mid=3,top=0.5"
    run(*words.split())
    run("predict", "m.npz", "table.csv", "-o", "p.csv")
    peer, X = GAMPClassifier(class_weight={"mid": 3, "top": 0.5}), table.iloc[:, :3]
    found = pd.read_csv("p.csv").iloc[:, 1:].to_numpy()
    assert_close(found, peer.fit(X, table.kind).predict_proba(X), 1e-9)


def test_counts_take_their_exposure_as_in_the_fit(run, table):
    X, hours = table.iloc[:, :3], np.arange(90) % 4 + 1
    y = np.random.default_rng(0).poisson(hours * np.exp(X.a))
    X.assign(y=y, hours=hours).to_csv("counts.csv", index=False)
    told = run("fit", "counts.csv", "--target", "y", "--exposure", "hours", "-o", "m.npz")
    peer = GAMPPoissonRegressor().fit(X, y, exposure=hours)
    assert (told["task"], told["loo_d2"]) == ("poisson", pytest.approx(peer.loo_score_))
    told = run("predict", "m.npz", "counts.csv", "-o", "p.npz")
    assert_close(np.load("p.npz")["prediction"], peer.predict(X, hours), 1e-9)
    assert told["d2"] == pytest.approx(peer.score(X, y, exposure=hours))


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_stored_model_still_opens(run, version):
    """It was fitted to y = 2 a - c + 1, with noise of deviation 0.01. From the third, s adds 5."""
    Path("new.csv").write_text("c,a,b,site\n0,0,0,n\n3,1,5,n\n")
    run("predict", STORED / f"model_v{version}.npz", "new.csv", "-o", "p.npz")
    np.testing.assert_allclose(np.load("p.npz")["prediction"], [1, 0], atol=0.02)
    Path("new.csv").write_text("c,a,b,site\n0,0,lost,s\n")
    found = run("predict", STORED / f"model_v{version}.npz", "new.csv", codes=[0, 2])
    assert "'lost'" in found if version < 3 else round(found["first_predictions"][0], 1) == 6


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve missing.mtx y.npy", "missing.mtx: No such file"),
        ("solve nan.npy y.npy", r"nan.npy: A must be finite, but A\[0, 1\] is nan"),
        ("solve A.npy table.csv:y", "table.csv: it has 90 values, but A.npy has 2 rows"),
        ("solve A.npy table.csv:kind", "table.csv: it has 90 values"),
        ("solve A.npy A.npy", "A.npy: expected a vector"),
        ("solve A.npy y.npy --likelihood probit", "y.npy: y must be two classes"),
        ("solve A.npy y.npy --prior cauchy", "--prior must be"),
        ("solve A.npy y.npy --prior laplace:scale=1", "has no 'scale'; it takes rate"),
        ("solve A.npy y.npy --prior elastic-net:l1=1", "needs l2"),
        ("solve A.npy y.npy --mode map", "has no mode='map'"),
        ("solve A.npy y.npy -o nowhere/x.csv", "nowhere/x.csv: its folder does not exist"),
        ("solve table.csv table.csv:y -o table.csv", "table.csv: an output would replace it"),
        ("fit table.csv -o old.npz", "table.csv: name its response"),
        ("fit table.csv --target z -o old.npz", "table.csv: it has no column 'z'"),
        ("solve table.csv table.csv:y", "table.csv: line 2, column 'kind'"),
        ("fit table.csv --target y --ignore kind --task classification -o old.npz", "no classes"),
        ("fit table.csv --target y --ignore kind --weights a -o old.npz", "--weights must be at"),
        ("fit table.csv --target y --ignore kind --unpenalized z -o old.npz", "--unpenalized has"),
        ("fit table.csv --target kind --class-weight low=2 -o old.npz", "among -low, mid, top"),
        ("predict model.npz table.csv --exposure a", "takes no --exposure"),
        ("predict old.npz A.npy", "old.npz: it is not a fastgamp model"),
        ("predict later.npz A.npy", "later.npz: its format version is 5"),
        ("predict model.npz A.npy", "A.npy: it has 2 columns, but the model has 3"),
        ("predict model.npz table.csv", "table.csv: it has no column 'b'"),
    ],
)
@pytest.mark.usefixtures("table")
def test_bad_input_gets_one_line_and_harms_nothing(run, command, message):
    for name, array in {"A": np.eye(2), "nan": [[1, np.nan], [0, 1]], "y": [2, 3]}.items():
        np.save(name, array)
    np.savez("old.npz", x=1)
    np.savez("later.npz", fastgamp="model", version=5)
    Path("model.npz").write_bytes((STORED / "model_v1.npz").read_bytes())
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert re.fullmatch(f"fastgamp: .*{message}.*\n", run(*command.split(), codes=[2]))
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("train", "test", "least"),
    [
        ("a9a", "a9a.t", 0.84),
        ("agaricus.txt.train", "agaricus.txt.test", 0.99),
        ("rcv1_small.train.svm", "rcv1_small.test.svm", 0.87),
    ],
)
def test_real_classification_files(run, one_fold, data, train, test, least):
    assert run("fit", data / train, "-o", "m.npz", "--max-iter", 30)["converged"]
    assert run("predict", "m.npz", data / test)["accuracy"] > least


@pytest.mark.parametrize(
    ("name", "target", "least"),
    [
        ("gasoline.csv", "octane", 0.95),
        ("riboflavin.npz", None, 0.5),
        ("sms_spam_X.npz", "sms_spam_y.npy", 0.97),
    ],
)
def test_other_real_files_fit(run, data, name, target, least):
    flags = ["--target", data / target if "." in target else target] if target else []
    found = run("fit", data / name, *flags, "-o", "m.npz")
    assert found["converged"]
    assert found.get("loo_r2", found.get("loo_accuracy")) > least


@pytest.mark.parametrize("name", ["well1850", "illc1850", "tomo_100"])
def test_real_least_squares_files(run, data, name):
    if name == "tomo_100":
        paths = [f"{data}/tomo_100.mat:Problem.{part}" for part in "Ab"]
        problem = scipy.io.loadmat(data / "tomo_100.mat", simplify_cells=True)["Problem"]
        A, y = problem["A"], problem["b"]
    else:
        paths = [data / f"{name}{part}.mtx.gz" for part in ("", "_rhs1")]
        A, y = map(peers.mmread, paths)
    models = "--prior", "gaussian:var=1e4", "--likelihood", "gaussian:var=1"
    run("solve", *paths, *models, "--tol", 1e-9, "-o", "x.npz")
    assert_close(np.load("x.npz")["x"], ridge(A, y.ravel(), 1e-4), 1e-5)

    # With the default models, a run that is cut short says so, and still writes its best iterate.
    summary = run("solve", *paths, "--max-iter", 5, "-o", "short.npz", codes=[1])
    assert (summary["status"], summary["n_iter"]) == ("max_iter", 5)
    defaults = fg.priors.BernoulliGaussian(), fg.likelihoods.Gaussian(y.ravel())
    with pytest.warns(fg.ConvergenceWarning):
        expected = fg.solve(A, *defaults, max_iter=5)
    assert_close(np.load("short.npz")["x"], expected.x, 1e-9)


def test_the_default_models_fit_noiseless_tomography(run, data):
    problem = scipy.io.loadmat(data / "tomo_100.mat", simplify_cells=True)["Problem"]
    summary = run("solve", *(f"{data}/tomo_100.mat:Problem.{part}" for part in "Ab"), "-o", "x.npz")
    assert summary["status"] == "converged"
    assert_close(problem["A"] @ np.load("x.npz")["x"], problem["b"], 1e-5)
