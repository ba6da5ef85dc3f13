"""Complex signs and intervals, against integration and against the stacked real problem."""

import dataclasses
import pickle

import numpy as np
import pytest
import scipy.sparse
from scipy import special
from scipy.sparse.linalg import aslinearoperator

import fastgamp as fg
from fastgamp import likelihoods, priors
from fastgamp.kernels import cache, task
from tests.support.catalogue import plane_posterior, shrink
from tests.support.problems import assert_close, normal

PRIOR, REAL_PRIOR = priors.Gaussian(var=1), priors.Gaussian(var=0.5)
KINDS = ["signs", "bins"]
M, N = 240, 30


def parts(values):
    """Return each entry's real and imaginary part in turn."""
    return np.array(values, complex).view(float)


def stacked(A):
    return np.kron(A.real, np.eye(2)) + np.kron(A.imag, [[0, -1], [1, 0]])


def measured(kind, z, var, **options):
    """Return the complex likelihood of a noisy z, and the real one of its parts."""
    half = var if isinstance(var, fg.Learn) else var / 2
    real_options = {
        name: parts(value) if name == "offset" else np.repeat(value, 2)
        for name, value in options.items()
    }
    if kind == "signs":
        model, measurements = likelihoods.Probit, [1.0 * (parts(z) > 0)]
    else:
        edges = np.array([-np.inf, -1, -0.5, 0, 0.5, 1, np.inf])
        bins = np.digitize(parts(z), edges)
        model, measurements = likelihoods.Interval, [edges[bins - 1], edges[bins]]
    return (
        model(*(values.view(complex) for values in measurements), var=var, **options),
        model(*measurements, var=half, **real_options),
    )


def planted(var=0.2):
    rng = np.random.default_rng(0)
    A = normal(rng, (M, N), complex) / N**0.5
    return A, A @ normal(rng, N, complex) + var**0.5 * normal(rng, M, complex)


def log_signs(z):
    return special.log_ndtr(z.real / 0.5) + special.log_ndtr(-z.imag / 0.5)


def log_bins(z):
    near = (abs(z.real - 0.5) - 0.5) / 0.5
    in_bin = special.ndtr(-near) - special.ndtr(-near - 2)
    return np.log(in_bin) + special.log_ndtr((0.3 - z.imag) / 0.5)


DENSITIES = {
    "signs": (likelihoods.Probit([1 - 1j], var=0.5), log_signs),
    "bins": (likelihoods.Interval([complex(0, -np.inf)], [1 + 0.3j], var=0.5), log_bins),
}


@pytest.mark.parametrize(("weight", "offset"), [(1, 0), (2.5, 0.4 - 1j), (0.3, 0.5)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_mean_against_the_density(kind, weight, offset):
    plain, log_density = DENSITIES[kind]
    model = plain if weight == 1 else dataclasses.replace(plain, weights=weight, offset=offset)
    p, p_var = -0.7 + 1.2j, 0.8
    z, z_var = plane_posterior(lambda z: weight * log_density(z + offset), p, p_var)
    expected = [(p - z) / p_var, (1 - z_var / p_var) / p_var, z, z_var]
    np.testing.assert_allclose(np.ravel(model.evaluate("mmse", np.array([p]), p_var)), expected)
    np.testing.assert_allclose(np.ravel(model.denoise([p], p_var)), expected[2:])


@pytest.mark.parametrize("kind", KINDS)
def test_the_loss_its_slopes_and_the_mode(kind):
    plain, log_density = DENSITIES[kind]
    model = dataclasses.replace(plain, weights=3, offset=0.2j)
    (z,), _ = model.denoise([-0.7 + 1.2j], 0.8, "map")
    step = 1e-4
    centre, right, left, up, down = -3 * log_density(
        z + 0.2j + step * np.array([0, 1, -1, 1j, -1j])
    )
    gradient = (right - left + 1j * (up - down)) / (4 * step)
    curvature = (right + left + up + down - 4 * centre) / (4 * step**2)
    np.testing.assert_allclose(model.loss([z]), centre)
    np.testing.assert_allclose(np.ravel(model.slopes([z])), [gradient, curvature], 1e-5)
    assert z + 0.8 * gradient == pytest.approx(-0.7 + 1.2j)


@pytest.mark.parametrize("weight", [1, 2.5])
def test_the_score_is_the_slope_of_the_evidence(weight):
    axis = np.linspace(-8, 8, 401)
    z, p = axis + 1j * axis[:, None], 0.3 + 0.6j

    def log_evidence(var):
        return special.logsumexp(weight * log_signs(z * (0.5 / var) ** 0.5) - abs(z - p) ** 2 / 0.7)

    expected = (log_evidence(0.5 * np.exp(1e-4)) - log_evidence(0.5 * np.exp(-1e-4))) / 2e-4
    model = likelihoods.Probit([1 - 1j], var=0.5, weights=weight)
    assert model.scores(np.array([p]), np.array([0.7]))["var"] == pytest.approx([expected], 1e-5)


@pytest.mark.parametrize("method", ["auto", "ep", "vamp", "bp"])
@pytest.mark.parametrize(("kind", "var"), [("signs", 0.2), ("signs", 0), ("bins", 0.2)])
def test_the_mean_is_that_of_the_stacked_problem(kind, var, method):
    A, z = planted(var)
    model, real_model = measured(kind, z, var)
    result = fg.solve(A, PRIOR, model, method=method, tol=1e-4)
    real = fg.solve(stacked(A), REAL_PRIOR, real_model, method=method, tol=1e-4)
    assert_close(parts(result.x), real.x, 0.01)
    # EP's sites are circular, and so miss some of the variance along x, which signs leave open.
    assert result.x_var.sum() == pytest.approx(real.x_var.sum(), 0.15)
    assert fg.posterior(A, result).var.sum() == pytest.approx(real.x_var.sum(), 0.15)


PENALTIES = {
    "ridge": (priors.Gaussian(mean=0.2j, var=1), priors.Gaussian(mean=[0, 0.2] * N, var=0.5)),
    "lasso": (priors.Laplace(rate=8), priors.GroupLasso(groups=np.arange(2 * N) // 2, rate=8)),
    "groups": (
        priors.GroupLasso(groups=np.arange(N) // 3, rate=8),
        priors.GroupLasso(groups=np.arange(2 * N) // 6, rate=8),
    ),
    "denoiser": (priors.Custom(shrink, parameters=(1.0,), mode="map", convex=True), REAL_PRIOR),
}


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(("kind", "var"), [("signs", 0.2), ("signs", 1e-4), ("bins", 0)])
def test_the_mode_is_that_of_the_stacked_problem(kind, var, penalty):
    A, z = planted(var)
    (prior, real_prior), (model, real_model) = PENALTIES[penalty], measured(kind, z, var)
    result = fg.solve(A, prior, model, mode="map", tol=1e-8)
    real = fg.solve(stacked(A), real_prior, real_model, mode="map", tol=1e-8)
    assert_close(parts(result.x), real.x, 1e-6)
    assert_close(result.z, A @ result.x, 1e-6)
    assert result.method == "gamp" or result.n_iter < 30


@pytest.mark.parametrize("penalty", ["ridge", "lasso"])
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("part", [np.asarray, np.real])
def test_newtons_method_on_every_storage(part, storage, penalty):
    A, z = planted()
    A = part(A).copy()
    A[3] = A[:, 5] = 0
    (prior, real_prior), (model, real_model) = PENALTIES[penalty], measured("signs", z, 0.2)
    options = {"mode": "map", "method": "convex", "tol": 1e-9}
    result = fg.solve(storage(A), prior, model, **options)
    assert_close(parts(result.x), fg.solve(stacked(A), real_prior, real_model, **options).x, 1e-7)


@pytest.mark.parametrize("stepsize", ["vector", "scalar"])
def test_newtons_method_gives_gamps_variances(stepsize):
    A, z = planted()
    options = {"mode": "map", "stepsize": stepsize, "tol": 1e-9}
    newton, gamp = (
        fg.solve(A, PRIOR, measured("signs", z, 0.2)[0], method=method, **options)
        for method in ("convex", "gamp")
    )
    for name in ("x", "x_var", "z", "z_var"):
        assert_close(getattr(newton, name), getattr(gamp, name), 1e-4)


def test_newtons_method_resumes_from_a_checkpoint(tmp_path):
    A, z = planted(0)
    problem = A, PRIOR, measured("bins", z, 0)[0]
    with pytest.warns(fg.ConvergenceWarning):
        fg.solve(*problem, mode="map", checkpoint=tmp_path / "run", max_iter=2)
    resumed = fg.solve(*problem, mode="map", checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.x, fg.solve(*problem, mode="map").x)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize(("mode", "tolerance"), [("mmse", 0.01), ("map", 1e-5)])
def test_weights_offsets_masks_and_blocks(mode, tolerance):
    (A, z), rng = planted(), np.random.default_rng(1)
    weights, offset = rng.integers(4, size=100) / 2, normal(rng, 100, complex) / 4
    signs = measured("signs", z[:100] + offset, 0.2, weights=weights, offset=offset)
    bins = measured("bins", z[100:200], 0.2)
    noise = likelihoods.Gaussian(z[200:], var=0.2), likelihoods.Gaussian(parts(z[200:]), var=0.1)
    observed = rng.random(M) < 0.8
    model, real_model = (
        likelihoods.Masked(
            likelihoods.Blocks([(100 * k, signs[k - 1]), (100 * k, bins[k - 1]), (40 * k, rest)]),
            np.repeat(observed, k),
        )
        for k, rest in enumerate(noise, 1)
    )
    result = fg.solve(A, PRIOR, pickle.loads(pickle.dumps(model)), mode=mode, threads=2)
    real = fg.solve(stacked(A), REAL_PRIOR, real_model, mode=mode)
    assert_close(parts(result.x), real.x, tolerance)
    assert_close(parts(result.z), real.z, tolerance)
    assert_close(model.loss(z), real_model.loss(parts(z)).reshape(M, 2).sum(axis=1), 1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_the_learned_noise_is_that_of_the_stacked_problem(kind):
    A, z = planted()
    model, real_model = measured(kind, z, fg.Learn())
    found = fg.solve(A, PRIOR, model, method="gamp").likelihood.var
    real = fg.solve(stacked(A), REAL_PRIOR, real_model, method="gamp").likelihood.var
    assert found == pytest.approx(2 * real, 0.01)
    assert found == pytest.approx(0.2, 0.4)


@pytest.mark.parametrize("kind", KINDS)
def test_each_column_is_a_problem(kind):
    A, z = planted()
    columns = [measured(kind, turned, 0.2)[0] for turned in (z, 1j * z)]
    fields = {
        name: np.column_stack([model.per_entry[name] for model in columns])
        for name in columns[0].per_entry
    }
    x = fg.solve(A, PRIOR, dataclasses.replace(columns[0], **fields)).x
    assert_close(x, fg.solve(A, PRIOR, columns[0]).x[:, None] * [1, 1j], 1e-5)


def test_state_evolution_is_that_of_the_stacked_problem():
    evolve = fg.theory.state_evolution
    errors = evolve(PRIOR, likelihoods.Probit([1j], var=4), (M, N), n_iter=4)
    real = evolve(
        REAL_PRIOR, likelihoods.Probit([1], var=2), (2 * M, 2 * N), entry_var=0.5, n_iter=4
    )
    np.testing.assert_allclose(errors, 2 * real, 0.02)


def test_draws_have_circular_noise():
    z = np.full(20_000, 0.5 - 1j)
    y = likelihoods.Probit([1j], var=2).draw(z, np.random.default_rng(0))
    assert y.mean() == pytest.approx(special.ndtr(0.5) + 1j * special.ndtr(-1), abs=0.015)
    np.testing.assert_array_equal(likelihoods.Probit(y, var=2).y, 2 * y - (1 + 1j))


def test_the_compiled_code_comes_from_the_disk(monkeypatch):
    model = likelihoods.Probit([1j], var=1, weights=2)
    monkeypatch.setattr(task, "_compile", task._compile.__wrapped__)
    codes, machine_code = [], cache.machine_code  # nothing else keeps uncached code alive
    monkeypatch.setattr(
        task, "machine_code", lambda *a, **k: codes.append(machine_code(*a, **k)) or codes[-1]
    )
    first = model.denoise([1j], 1)
    monkeypatch.setattr(cache.numba, "njit", pytest.fail)
    np.testing.assert_array_equal(model.denoise([1j], 1), first)


REAL_SIGNS = likelihoods.Probit([1], var=1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fg.solve([[1j]], PRIOR, REAL_SIGNS), "has real y, .* give complex y"),
        (lambda: likelihoods.Probit([1], var=1, offset=1j).loss([0]), "give complex y"),
        (lambda: likelihoods.Blocks([(1, REAL_SIGNS)]).loss([1j]), "give complex y"),
        (lambda: likelihoods.Interval([0], [1]).denoise([1j], 1), "give complex low and high"),
        (lambda: likelihoods.Probit([1j, 0.5j]), r"in each part, .* y\[1\] is 0.5j"),
        (lambda: likelihoods.Probit([1 + 0j, -1 + 0j]), r"in each part, .* y\[1\] is \(-1\+0j\)"),
        (lambda: likelihoods.Logistic([1j]), "y must be real"),
        (lambda: likelihoods.Interval([0], [1j]), "both real or both complex"),
        (lambda: likelihoods.Interval([1j], [1 + 0j]), "low.imag must be at most high.imag"),
        (lambda: likelihoods.Interval([0j], [1 + 1j * np.inf]), r"1j \* inf has a NaN real part"),
        (lambda: likelihoods.Interval([0j], [complex(1, np.nan)]), r"high.imag\[0\] is nan"),
    ],
)
def test_errors(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
