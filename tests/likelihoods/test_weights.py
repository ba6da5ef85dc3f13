"""``p(y | z + offset)^weights``, against the density itself and against repeated rows."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy import integrate, special

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support.catalogue import CASES, COMPLEX, LIKELIHOODS, blend, plane_posterior
from tests.support.problems import assert_close, normal, ridge

WITH_DENSITY = [
    (name, mode)
    for name, mode in CASES
    if name in LIKELIHOODS and name not in ("Exact", "Custom likelihood")
]


def each_row(values):
    return np.array([values], float)


@pytest.mark.parametrize(("name", "mode"), WITH_DENSITY)
def test_denoiser_against_the_density_to_a_power(name, mode):
    entry = LIKELIHOODS[name]
    plain = entry.model(np.array([0.9]), np.random.default_rng(0))
    for weight, inputs, var in [(3.5, (-30, 0.4), 0.7), (0.2, (2.1,), 100), (40, (1.3,), 1e-3)]:
        model = dataclasses.replace(plain, weights=weight, offset=-0.6)

        def log_density(z, *_, weight=weight):
            return weight * entry.log_density(z - 0.6, plain)

        fg.check_denoiser(model, log_density, mode=mode, inputs=inputs, variances=[var])
        (s, nu_s), posterior = model.evaluate(mode, np.array(inputs[:1], float), var)
        np.testing.assert_allclose(
            [inputs[0] - var * s, var - var**2 * nu_s], posterior, 1e-6, 1e-7
        )


@pytest.mark.parametrize("name", ["outliers", "magnitude"])
def test_complex_denoisers(name):
    plain, log_density, _ = COMPLEX[name]
    for weight, centre, var in [(2.5, 0.3 + 0.2j, 1), (0.4, -2 + 4j, 0.2), (3, 1j, 2)]:
        model = dataclasses.replace(plain, weights=weight, offset=-1j)
        expected = plane_posterior(lambda z, w=weight: w * log_density(z - 1j), centre, var)
        np.testing.assert_allclose(np.ravel(model.denoise([centre], var)), expected, 1e-7, 1e-9)


@pytest.mark.parametrize("weight", [1e-6, 0.3, 7, 1e6])
def test_the_quadrature_at_extremes(weight):
    """These two stay in their families, so their own denoisers are the reference."""
    p, p_var = (v.ravel() for v in np.meshgrid([-1e6, -20, 0.5, 3, 300], np.logspace(-20, 20, 11)))
    y = np.full(len(p), 3.0)
    for model, same in [
        (likelihoods.Laplace(y, rate=2, weights=weight), likelihoods.Laplace(y, rate=2 * weight)),
        (likelihoods.Poisson(y, weights=weight), likelihoods.Poisson(y * weight, exposure=weight)),
    ]:
        (z, z_var), (expected, var) = model.denoise(p, p_var), same.denoise(p, p_var)
        assert np.all(abs(z - expected) <= 1e-4 * np.sqrt(var) + 1e-12 * abs(expected))
        np.testing.assert_allclose(z_var, var, 1e-4)


@pytest.mark.parametrize(
    ("count", "p", "p_var", "expected"),
    [
        (3, 0, 1e30, (4, 4)),  # a gamma distribution
        (0, 5, 1e30, (1, 1)),
        (1e9, 1e9, 1e30, (1e9 + 1, 1e9 + 1)),
        (3, -1e6, 1, (4e-6, 4e-12)),
        (0, -1e6, 1, (1e-6, 1e-12)),
        (0, 1e6, 1, (1e6 - 1, 1)),
        (3, 2, 1e-20, (2, 1e-20)),
        (3, 2, 0, (2, 0)),
    ],
)
def test_linear_counts_at_extremes(count, p, p_var, expected):
    model = likelihoods.Poisson([count], link="identity")
    np.testing.assert_allclose(np.ravel(model.denoise([p], p_var)), expected, 2e-5)
    (z,), _ = model.denoise([p], p_var, "map")
    if z and p_var > 1e-9:
        assert count / z == pytest.approx(1 + (z - p) / p_var, rel=1e-9, abs=1e-9)


def repeated_rows(name):
    rng = np.random.default_rng(0)
    A, counts, offset = normal(rng, (90, 12)) / 4, rng.integers(4, size=90), normal(rng, 90) / 3
    plain = LIKELIHOODS[name].model(A @ normal(rng, 12) + offset, rng)
    rows = np.repeat(np.arange(90), counts)
    again = dataclasses.replace(plain, **{k: v[rows] for k, v in plain.per_entry.items()})
    weighted = dataclasses.replace(plain, weights=counts, offset=offset)
    # An offset is a column whose entry of x is fixed at 1.
    return (A, weighted), (np.c_[A, offset][rows], again)


@pytest.mark.parametrize(
    "name",
    ["Gaussian noise", "Logistic", "Probit", "Hinge", "Poisson", "Poisson identity", "Interval"],
)
def test_whole_weights_are_repeated_rows(name):
    (A, weighted), (B, again) = repeated_rows(name)
    fixed = priors.Gaussian(mean=np.arange(13) == 12, var=np.arange(13) < 12)
    expected = fg.solve(B, fixed, again, mode="map", tol=1e-10).x[:12]
    result = fg.solve(A, priors.Gaussian(var=1), weighted, mode="map", tol=1e-10)
    assert_close(result.x, expected, 1e-7)
    assert_close(result.z, A @ result.x, 1e-7)


@pytest.mark.parametrize("method", ["auto", "gamp", "bp", "vamp", "ep"])
def test_every_method_takes_weights(method):
    (A, weighted), (B, again) = repeated_rows("Gaussian noise")
    expected = ridge(B[:, :12], again.y - B[:, 12], 0.01)
    assert_close(
        fg.solve(A, priors.Gaussian(var=1), weighted, method=method, tol=1e-10).x, expected, 1e-7
    )


def test_the_learned_noise_is_that_of_repeated_rows():
    (A, weighted), (B, again) = repeated_rows("Gaussian noise")
    options = {"prior": priors.Gaussian(var=1), "method": "ep", "tol": 1e-9}
    unknown = fg.Learn(0.01)
    found = fg.solve(A, likelihood=dataclasses.replace(weighted, var=unknown), **options)
    again = likelihoods.Gaussian(again.y - B[:, 12], var=unknown)
    expected = fg.solve(B[:, :12], likelihood=again, **options)
    assert found.likelihood.var == pytest.approx(expected.likelihood.var, 1e-6)
    assert 0.7 < found.misfit < 1.4  # and not the mean weight


def test_scores_are_the_slopes_of_the_evidence():
    def log_evidence(var):
        def density(z):
            return special.ndtr((z + 0.2) / var**0.5) ** 2.5 * np.exp(-((z + 0.3) ** 2) / 1.4)

        return np.log(integrate.quad(density, -12, 12, epsabs=0)[0])

    model = likelihoods.Probit([1], var=0.5, weights=2.5, offset=0.2)
    expected = (log_evidence(0.5 * np.exp(1e-4)) - log_evidence(0.5 * np.exp(-1e-4))) / 2e-4
    assert model.scores(each_row(-0.3), each_row(0.7))["var"] == pytest.approx([expected], 1e-5)


def test_wrappers_pass_on_their_weights():
    y, weights, p = np.arange(4.0), np.array([2, 0, 1, 0.5]), np.ones(4)
    inner = likelihoods.Gaussian(y, var=1, weights=3, offset=1)
    expected = likelihoods.Gaussian(y - 3, var=1, weights=3 * weights).denoise(p, 2)
    halves = [(rows, dataclasses.replace(inner, y=y[rows])) for rows in ([3, 0], [1, 2])]
    for model in (
        likelihoods.Masked(inner, np.ones(4, bool), weights=weights, offset=2),
        likelihoods.Blocks(halves, weights=weights, offset=2),
    ):
        np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).denoise(p, 2), expected)


def test_a_wrappers_weights_may_supply_the_columns():
    inner, weights = likelihoods.Gaussian([1, 2, 4], var=1, weights=[1, 2, 3]), np.eye(3)[:, :2]
    model = likelihoods.Masked(inner, [1, 1, 1], weights=weights)
    x = fg.solve(np.ones((3, 1)), priors.Gaussian(var=1), model).x
    np.testing.assert_allclose(x, [[1 / 2, 4 / 3]])


def test_a_checkpoint_tells_weights_from_an_offset(tmp_path):
    A, prior, path = np.eye(3), priors.Gaussian(var=1), tmp_path / "run"
    fg.solve(A, prior, likelihoods.Gaussian([1, 2, 3], var=1, weights=2), checkpoint=path)
    with pytest.raises(ValueError, match="the likelihood differs"):
        fg.solve(A, prior, likelihoods.Gaussian([1, 2, 3], var=1, offset=2), checkpoint=path)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: likelihoods.Logistic([0, 1], weights=[1, -2]), r"weights\[1\] is -2"),
        (lambda: likelihoods.Multinomial([0, 1], weights=[1, -2]), r"weights\[1\] is -2"),
        (lambda: likelihoods.Logistic([0, 1], weights=[1, 2, 3]), "weights .* has 3 entries"),
        (lambda: likelihoods.Logistic([0, 1], offset=[0, np.nan]), "offset must be finite"),
        (lambda: likelihoods.Logistic([0], offset=1j).denoise([0], 1), "real problems only"),
        (lambda: likelihoods.Custom(blend, [0], weights=2).denoise([0], 1), "has no density"),
        (lambda: likelihoods.Poisson([1], background=1), "needs link='identity'"),
        (lambda: likelihoods.Poisson([1], link="sqrt"), "link must be 'log' or 'identity'"),
    ],
)
def test_errors(make, message):
    with pytest.raises(ValueError, match=message):
        make()
