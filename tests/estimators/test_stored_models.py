"""A model file and a pickle hold the same arrays: the deviations, and no training row."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import fastgamp as fg
from fastgamp.estimators import GAMPClassifier, GAMPPoissonRegressor, GAMPRegressor
from tests.support.problems import assert_close, normal

pytestmark = pytest.mark.usefixtures("one_fold")


def arrays_of(model):
    return model.__getstate__()["model"]


def test_a_file_and_a_pickle_hold_the_same_arrays(fit):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": normal(rng, 60), "site": pd.Categorical(np.arange(60) % 3)})
    y = X.x + normal(rng, 60)
    X.assign(y=y).to_feather("t.feather")
    fit("t.feather")
    stored, pickled = np.load("m.npz"), arrays_of(GAMPRegressor().fit(X, y))
    assert set(stored) - set(pickled) == {
        "fastgamp",
        "checksum",
        "base",
        "width",
        "names",
        "target",
    }
    for name in pickled.keys() - {"table", "link"}:
        np.testing.assert_allclose(stored[name], pickled[name], 1e-7, 1e-12)


@pytest.mark.parametrize("kind", [GAMPRegressor, GAMPClassifier, GAMPPoissonRegressor])
def test_a_pickle_is_small_and_whole_and_names_no_private_class(kind):
    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            assert not module.startswith("fastgamp") or name == kind.__name__
            return super().find_class(module, name)

    rng = np.random.default_rng(0)
    X = normal(rng, (3000, 5))
    y = np.digitize(X[:, 0] + normal(rng, 3000), [-1, 1])
    model = kind().fit(X, y)
    content = pickle.dumps(model)
    assert len(content) < 8000
    assert not any(cell.tobytes() in content for cell in X[:200].flat)
    loaded = pickle.loads(pickle.dumps(Watching(io.BytesIO(content)).load()))
    pd.testing.assert_frame_equal(loaded.summary(), model.summary())
    assert (loaded.loo_score_, loaded.score(X, y)) == (model.loo_score_, model.score(X, y))
    if kind is GAMPRegressor:
        assert_close(np.array(loaded.predict(X, True)), np.array(model.predict(X, True)), 1e-12)


@pytest.mark.parametrize("kind", [GAMPRegressor, GAMPClassifier, GAMPPoissonRegressor])
def test_the_weights_of_an_earlier_pickle_stay_frequencies(kind):
    assert pickle.loads(pickle.dumps(kind())).weighting == "relative"
    state = kind().__getstate__()
    del state["weighting"]
    loaded = kind.__new__(kind)
    loaded.__setstate__(state)
    assert loaded.get_params()["weighting"] == "frequency"


def test_a_pickle_has_no_private_attribute():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": normal(rng, 60), "site": pd.Categorical(np.arange(60) % 3)})
    for exposure in (None, 2.0):
        state = GAMPPoissonRegressor().fit(X, rng.poisson(2, 60), exposure=exposure).__getstate__()
        assert not any(name.startswith("_") for name in state)
        assert ("exposure" in state["model"]) == bool(exposure)


@pytest.mark.parametrize(
    ("module", "function"), [("fastgamp.model", "_rebuild"), ("fastgamp.model.base", "rebuild")]
)
def test_an_estimators_prior_loads_from_the_paths_of_each_release(module, function):
    # This is function(Laplace, {"rate": Learn(2.0)}) in the text protocol.
    learn = f"c{module}\nLearn\n(F2.0\ntR"
    text = f"c{module}\n{function}\n(cfastgamp.priors._laplace\nLaplace\n(Vrate\n{learn}dtR."
    prior = pickle.loads(text.encode())
    assert type(prior) is fg.priors.Laplace
    assert prior.unknown["rate"].start == 2


def test_a_tall_table_keeps_its_covariance_at_any_width():
    rng = np.random.default_rng(0)
    X = normal(rng, (2000, 1)) + 0.1 * normal(rng, (2000, 810))
    model = GAMPRegressor(groups=np.zeros(810)).fit(X, X @ normal(rng, 810) + normal(rng, 2000))
    unlike, loaded = normal(rng, (20, 810)), pickle.loads(pickle.dumps(model))
    assert_close(loaded.predict(unlike, True)[1], model.predict(unlike, True)[1], 1e-9)


def table(kind, rng, m):
    """New rows have the law of the training rows, which are the first `m`."""
    n = {"wide": 300, "spectra": 200, "square": 70, "words": 400, "copies": 40}.get(kind, 4)
    X = normal(rng, (m + 300, n))
    if kind == "spectra":
        X = X.cumsum(axis=1) + 100
    if kind == "words":
        X = 1.0 * (rng.random(X.shape) < 1 / np.arange(2, n + 2))
    if kind == "copies":
        X[:m] = np.resize(X[:30], (m, n))
    if kind in ("a rare level", "a rare level that was dropped"):
        levels = np.append(0, 1 + np.arange(m + 299) % 3)
        X = np.c_[X, np.eye(4)[levels, kind.endswith("dropped") :]]
    return X, X[:, :4] @ [1, -1, 0.5, 2] + normal(rng, m + 300)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in ["wide", "spectra", "square", "words", "copies", "a rare level"]),
        ("a rare level", {"prior": fg.priors.Uniform()}),
        ("a rare level that was dropped", {}),
        ("wide", {"groups": np.arange(300) % 2}),
        ("wide", {"prior": fg.priors.Gaussian()}),
    ],
)
def test_a_covariance_that_would_tell_a_row_is_replaced_by_a_diagonal(kind, options):
    X, y = table(kind, np.random.default_rng(0), m := 100)
    X = scipy.sparse.csr_array(X) if kind == "words" else X
    model = GAMPRegressor(**options).fit(X[:m], y[:m])
    assert arrays_of(model)["covariance_factor"].size == 0
    loaded = pickle.loads(pickle.dumps(model))
    assert_close(loaded.coef_std_, model.coef_std_, 1e-12)
    assert_close(loaded.predict(X[m:], True)[1], model.predict(X[m:], True)[1], 0.08)
