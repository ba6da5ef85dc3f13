"""Whether a fit factorises or iterates changes its cost, and not its model."""

import numpy as np
import pytest
import scipy.sparse

import fastgamp as fg
from fastgamp.estimators import GAMPClassifier, GAMPPoissonRegressor, GAMPRegressor
from fastgamp.gaussian import cost, traces
from fastgamp.methods.convex import newton
from tests.support.problems import assert_close, normal

pytestmark = pytest.mark.usefixtures("one_fold")


def both_fits(monkeypatch, kind, X, y, **options):
    """Return a fit that factorises and one that iterates."""
    chosen = []

    def choose(*arguments):
        chosen.append(cost.choose(*arguments))
        return chosen[-1]

    monkeypatch.setattr(newton, "choose", choose)
    factorised = kind(**options).fit(X, y)
    assert np.all(factorised.coef_std_ >= 0)  # which is computed now, within the usual budget
    assert all(system.is_exact for system in chosen)
    chosen.clear()
    monkeypatch.setattr(cost, "MEMORY_BUDGET", 0)
    iterated = kind(**options).fit(X, y)
    assert not any(system.is_exact for system in chosen)
    if "groups" not in options:
        monkeypatch.undo()  # the spike-and-slab prior's posterior needs a copy of X
    return factorised, iterated


def response(name, z, rng):
    noise = normal(rng, len(z))
    return {
        "numbers": (GAMPRegressor, z[:, 0] + noise),
        "two classes": (GAMPClassifier, z[:, 0] + 2 * noise > 0),
        "three classes": (GAMPClassifier, np.argmax(z + rng.gumbel(size=z.shape) / 2, axis=1)),
        "counts": (GAMPPoissonRegressor, rng.poisson(np.exp(1 + z[:, 0] / 3))),
    }[name]


@pytest.mark.parametrize("name", ["numbers", "two classes", "three classes", "counts"])
@pytest.mark.parametrize(("m", "n"), [(600, 250), (300, 500)])
def test_the_gaussian_prior(name, m, n, monkeypatch):
    # The probes get the 10,000 entries that they have on a table which is large enough to iterate.
    monkeypatch.setattr(traces, "MAX_PROBES", 100)
    rng = np.random.default_rng(0)
    X = scipy.sparse.csr_array(normal(rng, (m + 2000, n)) * (rng.random((m + 2000, n)) < 0.2))
    kind, y = response(name, X @ normal(rng, (n, 3)) * (15 / n) ** 0.5, rng)
    factorised, iterated = both_fits(monkeypatch, kind, X[:m], y[:m], groups=np.zeros(n))
    # The degrees of freedom have a standard error of about 2%, and a probed deviation of up to 7%.
    assert_close(iterated.coef_, factorised.coef_, 0.07)
    assert_close(iterated.coef_std_, factorised.coef_std_, 0.1)
    assert_close(iterated.group_var_, factorised.group_var_, 0.2)
    assert iterated.score(X[m:], y[m:]) == pytest.approx(factorised.score(X[m:], y[m:]), abs=0.01)
    if name == "numbers" and m > 500:  # where the score has a closed form
        assert iterated.loo_score_ == pytest.approx(factorised.loo_score_, abs=0.01)
        assert iterated.noise_var_ == pytest.approx(factorised.noise_var_, rel=0.03)


def test_words_that_separate_the_classes(monkeypatch):
    rng = np.random.default_rng(0)
    X = scipy.sparse.csr_array(1.0 * (rng.random((2500, 1500)) < 3 / np.arange(5, 1505)))
    z = X @ normal(rng, 1500)
    y = z > np.median(z)
    fits = both_fits(monkeypatch, GAMPClassifier, X[:500], y[:500])
    factorised, iterated = (fit.predict_proba(X[500:]) for fit in fits)
    # The score hardly changes with the prior's variance here, so only the predictions are fixed.
    assert_close(iterated, factorised, 0.06)


@pytest.mark.parametrize("options", [{}, {"prior": fg.priors.Uniform()}, {"unpenalized": range(4)}])
def test_collinear_columns_are_whitened_by_both(options, monkeypatch):
    rng = np.random.default_rng(0)
    year = rng.uniform(1990, 2020, 200)
    y = np.polynomial.Chebyshev.basis(4)((year - 2005) / 15) + 0.1 * normal(rng, 200)
    X = np.c_[year[:, None] ** np.arange(1, 5), normal(rng, (200, 8))]
    factorised, iterated = both_fits(monkeypatch, GAMPRegressor, X, y, **options)
    assert factorised.score(X, y) > 0.97
    assert_close(iterated.coef_, factorised.coef_, 0.01)
    assert_close(iterated.predict(X), factorised.predict(X), 0.01)
    if not options:
        assert_close(iterated.coef_std_, factorised.coef_std_, 0.1)


@pytest.mark.parametrize("group_count", [1, 2])
def test_a_fit_that_can_interpolate_is_not_flattered(group_count, monkeypatch):
    rng = np.random.default_rng(0)
    X = scipy.sparse.random(520, 750, 0.05, "csr", random_state=0)
    y = X @ normal(rng, 750) + 0.03 * normal(rng, 520)
    fits = both_fits(monkeypatch, GAMPRegressor, X, y, groups=np.arange(750) % group_count)
    factorised, iterated = fits
    assert iterated.loo_score_ == pytest.approx(factorised.loo_score_, abs=0.06)
    assert_close(iterated.coef_, factorised.coef_, 0.1)
