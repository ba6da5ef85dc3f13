"""The estimators take any `Matrix`, and fit it as they fit an array of the same numbers."""

import types

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import fastgamp as fg
from fastgamp.estimators import GAMPClassifier, GAMPPoissonRegressor, GAMPRegressor, Lasso
from fastgamp.matrices import column_major
from tests.support.problems import assert_close, normal

_RNG = np.random.default_rng(0)
X = _RNG.binomial(2, _RNG.uniform(0.05, 0.4, 30), (120, 30)).astype(float)
X[:, 7] = 0
Y = X[:, :3] @ [1, -1, 0.5] + normal(_RNG, 120)


def mapped(A, folder):
    fg.save_prepared(folder / "X.npz", A)
    return fg.open_prepared(folder / "X.npz")


def plink(folder):
    codes = np.array([3, 2, 0], np.uint8)[X.T.astype(int)].reshape(30, -1, 4)
    packed = np.bitwise_or.reduce(codes << np.arange(0, 8, 2, dtype=np.uint8), axis=2)
    (folder / "g.bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    (folder / "g.bim").write_text("".join(f"1 v{j} 0 {j + 1} A C\n" for j in range(30)))
    (folder / "g.fam").write_text("".join(f"f p{i} 0 0 1 -9\n" for i in range(120)))
    return fg.read_plink(folder / "g")


MATRICES = {
    "dense": lambda _: fg.prepare(X),
    "sparse": lambda _: fg.prepare(scipy.sparse.csr_array(X)),
    "mapped": lambda folder: mapped(scipy.sparse.csr_array(X), folder),
    "plink": plink,
    "view": lambda _: fg.hstack([fg.prepare(np.r_[X, X])[:120, :10], X[:, 10:]]),
    "operator": lambda _: fg.prepare(aslinearoperator(X)),
}


@pytest.mark.parametrize("storage", MATRICES)
def test_every_storage_gives_the_fit_of_an_array(storage, tmp_path, monkeypatch):
    expected = GAMPRegressor().fit(X, Y), GAMPClassifier().fit(X, Y > 0), Lasso(0.02).fit(X, Y)
    monkeypatch.setattr(column_major, "MAX_WIDENED", 0)  # or a small table is made dense
    A = MATRICES[storage](tmp_path)
    fitted = GAMPRegressor().fit(A, Y), GAMPClassifier().fit(A, Y > 0), Lasso(0.02).fit(A, Y)
    for model, reference in zip(fitted, expected, strict=True):
        assert model.n_features_in_ == 30
        assert_close(model.coef_, reference.coef_, 1e-6)
        assert model.score(A, Y > 0) == pytest.approx(reference.score(X, Y > 0))
    assert_close(np.array(fitted[0].predict(A, True)), np.array(expected[0].predict(X, True)), 1e-6)
    assert_close(fitted[1].predict_proba(A), expected[1].predict_proba(X), 1e-6)


def test_a_column_of_a_matrix_may_hold_the_exposure():
    table = np.c_[1 + X[:, -1], X[:, :5]]
    counts = np.random.default_rng(0).poisson(table[:, 0] * np.exp(X[:, 0] / 2))
    model = GAMPPoissonRegressor(exposure_column=0)
    expected = model.fit(table, counts).predict(table)
    A = fg.prepare(table)
    assert_close(model.fit(A, counts).predict(A), expected, 1e-8)


@pytest.mark.parametrize("kind", [GAMPRegressor, Lasso])
def test_a_matrix_that_does_not_fit_is_refused(kind):
    A, distributed = fg.prepare(X), fg.prepare(X.copy())
    distributed.team = types.SimpleNamespace(size=2)
    with pytest.raises(ValueError, match="X must be real"):
        kind().fit(fg.prepare(X * 1j), Y)
    with pytest.raises(TypeError, match="X is distributed"):
        kind().fit(distributed, Y)
    with pytest.raises(ValueError, match="inconsistent numbers of samples"):
        kind().fit(A, Y[1:])
    with pytest.raises(ValueError, match="X has 29 features"):
        kind().fit(A, Y).predict(A[:, 1:])
