"""Programs written against a release, and files that it stored, go on working."""

import functools
import importlib
import inspect
import json
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
import scipy.sparse

import fastgamp as fg
from fastgamp import likelihoods, priors
from fastgamp.cli import main
from tests.support.problems import assert_close, ridge, ridge_problem

RELEASE = Path(__file__).parents[1] / "stored" / "a5d01c4"
SECOND_RELEASE = RELEASE.with_name("5246813")
DATA = dict(np.load(RELEASE / "problems.npz"))


@pytest.mark.parametrize("release", [RELEASE, SECOND_RELEASE], ids=lambda path: path.name)
def test_every_name_takes_its_arguments(release, monkeypatch):
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)  # which fastgamp.mpi replaces
    for name, released in json.loads((release / "interface.json").read_text()).items():
        module, path = name.split(":")
        found = functools.reduce(getattr, path.split("."), importlib.import_module(module))
        if released is None:
            continue
        parameters = inspect.signature(found).parameters
        for place, (argument, kind) in enumerate(released):
            assert parameters[argument].kind.name == kind, name
            assert kind != "POSITIONAL_OR_KEYWORD" or list(parameters)[place] == argument, name
        for new in parameters.keys() - {argument for argument, _ in released}:
            assert parameters[new].default is not inspect.Parameter.empty, name


def _checkpointed():
    def known(matrix):
        return likelihoods.Gaussian(DATA[f"y_{matrix}"], var=0.002)

    iid, correlated, y = DATA["iid"], DATA["correlated"], DATA["y_iid"]
    spike, slab = priors.BernoulliGaussian(rate=0.1, var=1), priors.Gaussian(var=1)
    labels = likelihoods.Probit(y > 0, var=1)
    return {
        "plain": (iid, spike, known("iid"), {}),
        "fixed_damping": (iid, spike, known("iid"), {"damping": 0.7, "stepsize": "scalar"}),
        "learning": (iid, priors.BernoulliGaussian(), likelihoods.Gaussian(y), {}),
        "probit": (iid, slab, labels, {}),
        "centred": (scipy.sparse.csr_array(DATA["binary"]), spike, known("binary"), {}),
        "damped": (correlated, slab, labels, {"rotate": False}),
        "rotated": (correlated, spike, known("correlated"), {"rotate": True}),
        "newton": (correlated, priors.Laplace(rate=50), known("correlated"), {"mode": "map"}),
    }


CHECKPOINTED = _checkpointed()


@pytest.mark.parametrize("name", CHECKPOINTED)
def test_a_checkpoint_resumes_at_its_iteration_and_reaches_its_answer(name, tmp_path):
    (*problem, options), answers = CHECKPOINTED[name], np.load(RELEASE / "answers.npz")
    path = shutil.copy(RELEASE / f"checkpoint_{name}.npz", tmp_path)
    solver = fg.Solver(*problem, checkpoint=path, checkpoint_every=1, **options)
    assert solver.n_iter == answers[f"{name}_saved_at"]
    solver.step()
    assert np.load(path)["version"] == 5
    result = fg.solve(*problem, checkpoint=path, **options)
    assert result.method == {"rotated": "vamp", "newton": "convex"}.get(name, "gamp")
    # VAMP's fixed point is near that of the unitary AMP which wrote the rotated one.
    assert_close(result.x, answers[name], 1e-3 if name == "rotated" else 1e-8)


def test_a_checkpoint_that_auto_wrote_is_not_resumed_by_a_forced_method(tmp_path):
    *problem, options = CHECKPOINTED["newton"]
    path = shutil.copy(RELEASE / "checkpoint_newton.npz", tmp_path)
    with pytest.raises(ValueError, match="the method differs"):
        fg.solve(*problem, checkpoint=path, method="gamp", **options)


def test_the_matrix_opens():
    A, y = fg.open_prepared(RELEASE / "matrix.npz"), np.ones(len(DATA["sparse"]))
    assert_close(ridge_problem(A, y, 1).solve(tol=1e-10).x, ridge(DATA["sparse"], y, 1), 1e-8)


def test_the_second_releases_matrix_has_its_entries():
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 4, (700, 400)) * (rng.random((700, 400)) < 0.3)
    A = fg.open_prepared(SECOND_RELEASE / "matrix.npz")
    np.testing.assert_array_equal(A @ np.eye(400), counts)


@pytest.mark.parametrize(
    "path",
    sorted(RELEASE.parent.glob("*/model_*.npz")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_a_model_gives_its_predictions(path, tmp_path):
    files = path, path.with_name("table.csv"), "-o", tmp_path / "found.csv"
    assert main(["predict", *map(str, files)]) == 0
    expected = pandas.read_csv(path.with_name(path.stem.replace("model", "predictions") + ".csv"))
    pandas.testing.assert_frame_equal(pandas.read_csv(files[-1]), expected, rtol=1e-10)


def test_pickled_estimators_predict_as_they_did_and_can_be_fitted_again():
    old = pickle.loads((RELEASE / "estimators.pickle").read_bytes())
    X, regressor = old["X"], old["regressor"]
    assert_close(np.array(regressor.predict(X, True)), np.array(old["with_std"]), 1e-12)
    assert_close(regressor.summary()["std"].to_numpy()[:-1], old["coef_std"], 1e-12)
    assert regressor.loo_score_ == old["loo_score"]
    assert_close(old["classifier"].predict_proba(X), old["proba"], 1e-12)
    assert_close(old["lasso"].predict(X), old["lasso_predictions"], 1e-12)
    assert_close(old["lasso"].fit(X, old["y"]).predict(X), old["lasso_predictions"], 1e-3)
    assert regressor.fit(X, -old["y"]).score(X, -old["y"]) > 0.8


def test_the_first_estimators_can_be_pickled_again():
    old = pickle.loads(pickle.dumps(pickle.loads((RELEASE / "estimators.pickle").read_bytes())))
    assert_close(old["classifier"].predict_proba(old["X"]), old["proba"], 1e-12)
    assert_close(old["regressor"].predict(old["X"], True)[1], old["with_std"][1], 1e-12)


def test_estimators_that_held_their_data_predict_as_they_did():
    old = pickle.loads((SECOND_RELEASE / "estimators.pickle").read_bytes())
    models = pickle.loads(old["estimators"])
    for model, (predicted, std) in zip(models, old["predictions_and_deviations"], strict=True):
        predict = getattr(model, "predict_proba", model.predict)
        assert_close(predict(old["rows"]), predicted, 1e-12)
        if std is not None:
            assert_close(model.coef_std_, std, 1e-6)
        assert_close(predict(old["rows"]), predicted, 1e-12)


@pytest.mark.parametrize(
    "name", ["wide", "weighted", "groups", "prior", "flat", "exposure", "read"]
)
def test_they_have_their_deviations_and_lose_their_data_when_pickled_again(name):
    old = pickle.loads((SECOND_RELEASE / "more_estimators.pickle").read_bytes())[name]
    model = pickle.loads(old["pickle"])
    predicted = model.predict(old["rows"], 2.0 if name == "exposure" else True)
    if name == "exposure":
        assert_close(predicted, old["predicted"], 1e-12)
    else:
        assert_close(predicted[0], old["predicted"][0], 1e-12)
        assert_close(predicted[1], old["predicted"][1], 1e-6)
    again = pickle.dumps(model)
    assert len(again) < len(old["pickle"]) / 2
    for own in (model, pickle.loads(again)):
        assert_close(own.summary().to_numpy(), old["summary"], 1e-6)
        assert own.loo_score_ == pytest.approx(old["loo_score"], abs=1e-3)


def _masked_problem():
    A, y = DATA["correlated"][:30, :12], DATA["y_iid"][:30]
    noise = likelihoods.Masked(likelihoods.Gaussian(y, var=1), np.arange(30) % 5 > 0)
    return A, priors.Gaussian(var=1), noise


@pytest.mark.parametrize("name", ["masked", "pdhg"])
def test_a_checkpoint_resumes_though_its_run_now_has_another_form_or_name(name, tmp_path):
    A, prior, noise = _masked_problem()
    path, seen = shutil.copy(RELEASE.parent / f"checkpoint_v1_{name}.npz", tmp_path), []
    # The steps are given, since computed ones would differ by rounding between machines.
    pdhg = functools.partial(fg.pdhg, nu_p=1, tau_r=0.01)
    solve = pdhg if name == "pdhg" else functools.partial(fg.solve, rotate=True)
    result = solve(A, prior, noise, tol=1e-10, checkpoint=path, callback=seen.append)
    assert seen[0].n_iter == 4
    rows = noise.observed > 0
    assert_close(result.x, ridge(A[rows], noise.likelihood.y[rows], 1), 1e-8)
