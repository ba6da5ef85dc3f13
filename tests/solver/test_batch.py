"""Each problem of a batch runs as it does alone, and none affects another."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse

import fastgamp as fg
from fastgamp import likelihoods, priors
from fastgamp.solver.batch import loop, posing
from fastgamp.solver.batch.result import BatchResult
from tests.support.batches import (
    QAM,
    assert_rows,
    both_ways,
    channels,
    solve_quietly,
    sparse_batch,
    times,
)
from tests.support.problems import assert_close, normal

A, X, Z = sparse_batch()
B, M, N = A.shape
RNG = np.random.default_rng(1)
Y = Z + 0.1 * RNG.standard_normal(Z.shape)
RATES = np.linspace(0.1, 0.3, B)[:, None]
SPIKE = priors.BernoulliGaussian(rate=0.2, var=1)
NOISE = likelihoods.Gaussian(Y, var=0.01)
FIXED = {"damping": (0.7, 0.8), "tol": 0, "max_iter": 12}

SEEN = RNG.random(Y.shape) < 0.8
WEIGHTS = RNG.integers(0, 3, Y.shape) * 1.0
COUNTS = RNG.poisson(np.exp(Z))
PER_SYMBOL = RNG.random((B, N, 3))


def of(values, k):
    """Returns problem k's part of a column, as the number that a user would give."""
    return values[k] if isinstance(k, slice) else values[k, 0]


def shrink(r, r_var, var):
    return r * var / (var + r_var), r_var * var / (var + r_var)


def spike(k):
    return priors.BernoulliGaussian(rate=of(RATES, k), var=np.linspace(0.5, 2, N))


def noise(k):
    return likelihoods.Gaussian(Y[k], var=of(RATES, k) / 10)


KNOWN = {
    "spike and slab": lambda k: (spike(k), noise(k)),
    "exact": lambda k: (SPIKE, likelihoods.Exact(Z[k])),
    "laplace, probit": lambda k: (priors.Laplace(rate=3), likelihoods.Probit(Y[k] > 0, var=0.1)),
    "symbols": lambda k: (priors.Discrete([-1, 0, 1], weights=PER_SYMBOL[k]), noise(k)),
    "mixture": lambda k: (
        priors.GaussianMixture(weights=[4, 1], means=0, vars=[0.01, 1]),
        noise(k),
    ),
    "masked": lambda k: (SPIKE, likelihoods.Masked(noise(k), SEEN[k])),
    "weighted": lambda k: (
        SPIKE,
        likelihoods.Logistic(Y[k] > 0, weights=WEIGHTS[k], offset=of(RATES, k)),
    ),
    "counts": lambda k: (priors.Gaussian(var=of(RATES, k)), likelihoods.Poisson(COUNTS[k])),
    "custom": lambda k: (priors.Custom(shrink, parameters=(of(RATES, k),)), noise(k)),
    "blocks": lambda k: (
        priors.Blocks(
            [(N - 1, priors.BernoulliGaussian(rate=of(RATES, k), var=1)), (1, priors.Uniform())]
        ),
        likelihoods.Blocks(
            [
                (30, likelihoods.Gaussian(Y[k, :30], var=0.01)),
                (M - 30, likelihoods.Probit(Y[k, 30:] > 0, var=0.01)),
            ]
        ),
    ),
}
LEARNED = {
    "spike and noise": lambda k: (priors.BernoulliGaussian(), likelihoods.Gaussian(Y[k])),
    "mean": lambda k: (priors.Gaussian(mean=fg.Learn(), var=fg.Learn(2.0)), noise(k)),
    "signs": lambda k: (priors.BernoulliGaussian(), likelihoods.Probit(Y[k] > 0)),
    "outliers": lambda k: (priors.Laplace(), likelihoods.Outliers(Y[k])),
    "masked noise": lambda k: (spike(k), likelihoods.Masked(likelihoods.Gaussian(Y[k]), SEEN[k])),
    "learned blocks": lambda k: (
        priors.Blocks([(20, priors.BernoulliGaussian()), (N - 20, priors.Gaussian())]),
        likelihoods.Blocks(
            [(20, likelihoods.Gaussian(Y[k, :20])), (M - 20, likelihoods.Outliers(Y[k, 20:]))]
        ),
    ),
}
MODELS = KNOWN | LEARNED


# The iterates


@pytest.mark.parametrize("stepsize", ["vector", "scalar"])
@pytest.mark.parametrize("name", MODELS)
def test_numeric_damping_gives_each_problem_its_own_iterates(name, stepsize):
    together, apart = both_ways(A, MODELS[name], stepsize=stepsize, **FIXED)
    assert isinstance(together, BatchResult)
    assert_rows(together, apart, 1e-8 if name in LEARNED else 1e-11)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("shape", [(1, 9, 7), (3, 1, 5), (4, 5, 1), (3, 300, 17), (9, 16, 33)])
@pytest.mark.parametrize("dtypes", [(float, float), (complex, complex), (float, complex)])
@pytest.mark.parametrize("options", [FIXED, {"method": "ep", "tol": 0, "max_iter": 6}])
def test_any_shape_real_or_complex(shape, dtypes, options):
    rng = np.random.default_rng(2)
    A, y = normal(rng, shape, dtypes[0]), normal(rng, shape[:2], dtypes[1])
    together, apart = both_ways(
        A, lambda k: (SPIKE, likelihoods.Gaussian(y[k], var=0.5)), threads=2, **options
    )
    names = ("x", "x_var") if "method" in options else ("x", "x_var", "z", "z_var")
    assert_rows(together, apart, names=names)


@pytest.mark.parametrize("options", [FIXED, {"method": "ep", "tol": 0, "max_iter": 12}])
@pytest.mark.parametrize("var", [0.1, fg.Learn()])
def test_receivers_of_few_bits(var, options):
    H, _, y, _ = channels(4, 40, 6, 15)
    low = np.floor(y.real) + 1j * np.floor(y.imag)

    def models(k):
        return priors.Laplace(rate=2), likelihoods.Interval(low[k], low[k] + 1 + 1j, var=var)

    assert_rows(*both_ways(H, models, **options), 1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.int8])
def test_narrow_types(dtype):
    narrow = (np.sign(A) if dtype == np.int8 else A).astype(dtype)
    together, apart = both_ways(narrow, lambda k: (SPIKE, noise(k)), **FIXED)
    assert together.x.dtype == apart[0].x.dtype
    assert together.x_var.dtype == apart[0].x_var.dtype
    assert_rows(together, apart, 1e-4)


@pytest.mark.parametrize("stepsize", ["vector", "scalar"])
@pytest.mark.parametrize("damping", ["auto", 0.8])
def test_empty_rows_columns_and_problems(stepsize, damping):
    holed, y = A.copy(), Y.copy()
    holed[0, 3] = holed[1, :, 4] = holed[2] = y[3] = 0
    options = {"method": "gamp", "stepsize": stepsize, "damping": damping, "max_iter": 15}
    assert_rows(
        *both_ways(holed, lambda k: (SPIKE, likelihoods.Gaussian(y[k], var=0.01)), **options)
    )


def test_the_mode_too():
    def lasso(k):
        return priors.Laplace(rate=10 * of(RATES, k)), noise(k)

    together, apart = both_ways(A, lasso, mode="map", **FIXED)
    assert_rows(together, apart)
    with pytest.warns(fg.AccuracyWarning):
        assert_close(
            together.debiased()[1], np.array([alone.debiased()[1] for alone in apart]), 1e-9
        )


@pytest.mark.parametrize("method", ["gamp", "ep"])
def test_each_problem_has_its_own_damping_and_stopping(method):
    H, _, y, var = channels(40, 32, 16, 13, seed=1)
    together, apart = both_ways(
        H, lambda k: (priors.Discrete(QAM), likelihoods.Gaussian(y[k], var=var)), method=method
    )
    assert len({alone.n_iter for alone in apart}) > 10
    assert len({alone.history.theta_x.min() for alone in apart}) > 1
    assert_rows(together, apart, 1e-6)
    assert [own.measures for own in together.problems] == [alone.measures for alone in apart]
    assert together.n_iter == len(together.history) == max(alone.n_iter for alone in apart)
    assert together.history.residual[0] == pytest.approx(max(a.history.residual[0] for a in apart))
    assert together.misfit == pytest.approx(max(alone.misfit for alone in apart))


@pytest.mark.parametrize("is_tall", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_ep_takes_the_steps_that_it_takes_alone(name, is_tall):
    if is_tall:  # by further rows, so that the models keep their sizes
        extra = np.random.default_rng(3).standard_normal((B, N, N)) / N**0.5
        matrices = np.concatenate([A, extra], axis=1)

        def models(k):
            prior, likelihood = MODELS[name](k)
            rest = likelihoods.Gaussian(times(extra, X)[k], var=1.0)
            return prior, likelihoods.Blocks([(M, likelihood), (N, rest)])
    else:
        matrices, models = A, MODELS[name]
    together, apart = both_ways(matrices, models, method="ep", tol=0, max_iter=18)
    for own, alone in zip(together.problems, apart, strict=True):
        assert_close(own.x, alone.x, 1e-5)
        assert_close(own.x_var, alone.x_var, 1e-4)
        assert_close(own.z, alone.z, 1e-5)


def test_what_is_learned_has_a_row_for_each_problem():
    together, apart = both_ways(A, LEARNED["spike and noise"], method="gamp")
    assert together.prior.rate.shape == together.likelihood.var.shape == (B, 1)
    for own, alone in zip(together.problems, apart, strict=True):
        assert own.status == alone.status
        assert own.prior.rate == pytest.approx(alone.prior.rate, 1e-3)
        assert own.likelihood.var == pytest.approx(alone.likelihood.var, 1e-3)
    again = solve_quietly(A, together.prior, together.likelihood, method="gamp")
    assert_close(again.x[0], together.x[0], 1e-3)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("method", ["auto", "ep"])
def test_no_bit_depends_on_the_threads_or_on_the_other_problems(method, monkeypatch):
    monkeypatch.setattr(loop, "_LOGGED_STEPS", 40)  # so that turns and calls are cut short
    H, _, y, var = channels(60, 16, 12, 16)

    def solved(some, threads):
        likelihood = likelihoods.Gaussian(y[some], var=var)
        return solve_quietly(
            H[some], priors.Discrete(QAM), likelihood, method=method, threads=threads
        )

    whole = solved(slice(None), 2)
    assert whole.n_iter > 40
    np.testing.assert_array_equal(solved(slice(None), 1).x, whole.x)
    np.testing.assert_array_equal(solved(slice(None, None, -3), 2).x, whole.x[::-3])


def test_nor_does_any_bit_of_what_is_learned():
    some = np.array([3, 1])
    whole = solve_quietly(A, *LEARNED["spike and noise"](slice(None)))
    part = solve_quietly(A[some], *LEARNED["spike and noise"](some))
    np.testing.assert_array_equal(part.x, whole.x[some])
    np.testing.assert_array_equal(part.likelihood.var, whole.likelihood.var[some])


# Failures


def test_one_that_diverges_harms_no_other_and_is_named():
    shifted = A.copy()
    shifted[3] += 3
    prior = priors.Gaussian(var=0.01)
    with pytest.warns(fg.ConvergenceWarning, match="diverged.*This is problem 3;"):
        result = fg.solve(shifted, prior, likelihoods.Gaussian(Y, var=0.5), damping=0.9)
    assert result.status == "diverged"
    assert np.flatnonzero(result.statuses == "diverged").tolist() == [3]
    assert all(np.isfinite(getattr(result, name)).all() for name in ("x", "x_var", "z", "z_var"))
    others = [0, 1, 2, 4]
    np.testing.assert_array_equal(
        result.x[others],
        fg.solve(A, prior, likelihoods.Gaussian(Y, var=0.5), damping=0.9).x[others],
    )


@pytest.mark.parametrize("dtype", [float, np.float32])
def test_a_step_that_is_not_finite_is_undone(dtype):
    shifted = A.astype(dtype)
    shifted[1] += 3
    options = {"damping": 1, "tol": 0, "max_iter": 400}
    together, apart = both_ways(shifted, lambda k: (priors.Gaussian(var=1), noise(k)), **options)
    own, alone = together.problems[1], apart[1]
    assert own.status == alone.status == "diverged"
    assert own.n_iter == alone.n_iter < 400
    np.testing.assert_allclose(own.x, alone.x, 1e-2)
    assert np.isfinite(together.z).all()


def test_a_run_that_does_not_converge_gives_its_best_iterate():
    H, _, y, var = channels(150, 12, 12, 22)
    together, apart = both_ways(
        H,
        lambda k: (priors.Discrete(QAM), likelihoods.Gaussian(y[k], var=var)),
        method="gamp",
        max_iter=40,
    )
    assert sum("earlier iterate" in alone.measures for alone in apart) > 1
    assert [own.measures for own in together.problems] == [alone.measures for alone in apart]
    assert_rows(together, apart, 1e-5)


def test_a_misfit_is_warned_of_by_its_problem():
    y = Y.copy()
    y[2] *= 30
    tall = A[..., :10]
    with pytest.warns(fg.AccuracyWarning, match="for problem 2, but its answer misses"):
        fg.solve(tall, SPIKE, likelihoods.Gaussian(y, var=1))


def test_exact_data_of_any_scale_side_by_side():
    scales = np.geomspace(1e-12, 1e12, B)[:, None]
    prior = priors.BernoulliGaussian(rate=0.2, var=scales**2)
    result = solve_quietly(A, prior, likelihoods.Exact(Z * scales))
    assert_close(result.x / scales, X, 1e-4)


# Starts, steps and results


@pytest.mark.parametrize("name", ["spike and slab", "spike and noise"])
def test_a_run_goes_on_from_a_result_as_each_would(name):
    first, firsts = both_ways(A, MODELS[name], **FIXED)
    together = solve_quietly(A, *MODELS[name](slice(None)), init=first, **FIXED)
    apart = [solve_quietly(A[k], *MODELS[name](k), init=firsts[k], **FIXED) for k in range(B)]
    assert_rows(together, apart, 1e-7)


def test_a_state_broadcasts():
    init = fg.State(x=X, x_var=RATES, s=np.linspace(0, 1, M))
    together = solve_quietly(A, SPIKE, NOISE, init=init, **FIXED)
    for k in range(B):
        own = fg.State(x=X[k], x_var=RATES[k, 0], s=init.s)
        likelihood = likelihoods.Gaussian(Y[k], var=0.01)
        assert_close(
            together.x[k], solve_quietly(A[k], SPIKE, likelihood, init=own, **FIXED).x, 1e-10
        )


def test_a_converged_result_needs_hardly_a_step_more():
    H, _, y, var = channels(60, 32, 16, 13)
    problem = H, priors.Discrete(QAM), likelihoods.Gaussian(y, var=var)
    first = solve_quietly(*problem)
    again = solve_quietly(*problem, init=first)
    is_done = first.statuses == "converged"
    assert {own.method for own in first.problems} == {"gamp", "ep"}
    assert np.median([own.n_iter for own in again.problems]) <= 2
    assert_close(again.x[is_done], first.x[is_done], 1e-3)


@pytest.mark.parametrize("name", ["spike and slab", "spike and noise"])
def test_a_solver_and_a_callback_see_every_step(name):
    models = MODELS[name](slice(None))
    seen = []
    result = solve_quietly(A, *models, callback=lambda now: seen.append((now.n_iter, now.x)))
    assert [n_iter for n_iter, _ in seen] == list(range(1, result.n_iter + 1))
    assert_close(result.x, solve_quietly(A, *models).x, 1e-5)
    solver = fg.Solver(A, *models)
    for _ in range(3):
        solver.step()
    assert solver.status is None
    assert solver.n_iter == 3
    np.testing.assert_array_equal(solver.result().x, seen[2][1])
    assert fg.solve(A, *models, callback=lambda now: True).status == "stopped"


def test_no_iterations_give_the_start():
    result = solve_quietly(A, spike(slice(None)), NOISE, max_iter=0)
    assert result.n_iter == len(result.history) == 0
    assert not result.x.any()
    assert_close(result.x_var, RATES * np.linspace(0.5, 2, N), 1e-12)


def test_every_figure_has_a_row_for_each_problem_and_survives_pickling():
    together, apart = both_ways(A, KNOWN["spike and slab"], damping=0.7, tol=1e-9)
    for result in (together, pickle.loads(pickle.dumps(together))):
        for name in ("inclusion_prob", "credible_interval", "debiased", "leave_one_out"):
            with warnings.catch_warnings(action="ignore", category=fg.AccuracyWarning):
                expected = np.stack([getattr(alone, name)() for alone in apart], axis=-2)
                assert_close(np.array(getattr(result, name)()), expected, 1e-6)
                own = pickle.loads(pickle.dumps(result.problems[-1]))
                assert_close(np.array(getattr(own, name)()), expected[..., -1, :], 1e-6)


def test_a_problem_of_a_batch_has_a_posterior():
    result = fg.solve(A, priors.Gaussian(var=1), NOISE)
    covariance = np.linalg.inv(A[2].T @ A[2] / 0.01 + np.eye(N))
    assert_close(
        fg.posterior(A[2], result.problems[2]).covariance([0, 1]), covariance[:2, :2], 1e-6
    )
    with pytest.raises(ValueError, match=r"take one of result\.problems"):
        fg.posterior(A[2], result)


@pytest.mark.parametrize("shape", [(3,), (N, 3), (1, N, 3), (B, 1, 3)])
def test_the_weights_of_symbols_broadcast(shape):
    weights = np.random.default_rng(0).random(shape)
    results = [
        solve_quietly(A, priors.Discrete([-1, 0, 1], weights=each), NOISE, **FIXED)
        for each in (weights, np.broadcast_to(weights, (B, N, 3)))
    ]
    assert_close(results[0].x, results[1].x, 1e-9)


def test_a_column_is_by_problem_even_if_there_are_as_many_entries():
    A, _, z = sparse_batch(8, 12, 8)
    likelihood = likelihoods.Gaussian(z, var=0.1)
    values = np.linspace(0.1, 0.9, 8)
    for rate in (values[:, None], values, values[None]):
        prior = pickle.loads(pickle.dumps(priors.BernoulliGaussian(rate=rate, var=1)))
        in_full = priors.BernoulliGaussian(rate=np.broadcast_to(rate, (8, 8)), var=1)
        results = [solve_quietly(A, each, likelihood, **FIXED).x for each in (prior, in_full)]
        np.testing.assert_array_equal(*results)


# What the compiled loop does not serve

IN_TURN = {
    "lasso": (lambda k: (priors.Laplace(rate=10 * of(RATES, k)), noise(k)), {"mode": "map"}),
    "vamp": (KNOWN["spike and slab"], {"method": "vamp"}),
    "groups": (lambda k: (priors.GroupSparse(groups=np.arange(N) // 2, var=1), noise(k)), FIXED),
    "learned mixture": (lambda k: (priors.GaussianMixture(), noise(k)), FIXED),
    "magnitudes": (lambda k: (SPIKE, likelihoods.Magnitude(abs(Y[k]), var=0.01)), FIXED),
    "large": (LEARNED["spike and noise"], FIXED),
}


@pytest.mark.parametrize("name", IN_TURN)
def test_any_other_batch_runs_one_problem_after_another(name, monkeypatch):
    if name == "large":
        monkeypatch.setattr(posing, "MAX_ENTRIES", 100)
    models, options = IN_TURN[name]
    together, apart = both_ways(A, models, **options)
    assert not isinstance(together, BatchResult)
    assert together.x.shape == (B, N)
    assert_rows(together, apart)
    again = solve_quietly(A, *models(slice(None)), init=together, **options)
    assert_close(again.x[1], solve_quietly(A[1], *models(1), init=apart[1], **options).x, 1e-9)


# Bad input


def with_entry(array, index, value):
    changed = array.copy()
    changed[index] = value
    return changed


def noisy(y, **parameters):
    return likelihoods.Gaussian(y, **{"var": 0.01} | parameters)


BAD = {
    r"A\[3\]\[1, 2\] is nan": lambda: fg.solve(with_entry(A, (3, 1, 2), np.nan), SPIKE, NOISE),
    r"A\[4\] has entries too large": lambda: fg.solve(with_entry(A, 4, 1e200), SPIKE, NOISE),
    r"A\[1\] has entries too small": lambda: fg.solve(with_entry(A, 1, 1e-200), SPIKE, NOISE),
    r"y\[2, 7\] is inf": lambda: noisy(with_entry(Y, (2, 7), np.inf)),
    r"rate\[3\] is 1.5": lambda: priors.BernoulliGaussian(rate=with_entry(RATES, 3, 1.5)),
    r"A\[2\] has shape \(36, 50\), but must have that of A\[0\], \(37, 50\)": lambda: fg.solve(
        [A[0], A[1], A[2, 1:]], SPIKE, NOISE
    ),
    r"A\[0\] is a csr": lambda: fg.solve([scipy.sparse.csr_array(a) for a in A], SPIKE, NOISE),
    r"y must have shape \(5, 37\); got \(37, 5\)": lambda: fg.solve(A, SPIKE, noisy(Y.T)),
    r"y must have shape \(5, 37\); got \(37,\)": lambda: fg.solve(A, SPIKE, noisy(Y[0])),
    r"y must have shape \(5, 37\); got \(4, 37\)": lambda: fg.solve(A, SPIKE, noisy(Y[1:])),
    r"rate of .* has shape \(5,\).*\(5, 1\) for one value in each problem": lambda: fg.solve(
        A, priors.BernoulliGaussian(rate=RATES[:, 0], var=1), NOISE
    ),
    r"var of .* has shape \(5,\).*must have the shape \(5, 37\)": lambda: fg.solve(
        A, SPIKE, noisy(Y, var=np.ones(B))
    ),
    r"weights.* \(4, 50\).*\(5, 50\)": lambda: fg.solve(
        A, priors.Discrete([0, 1, 2], weights=PER_SYMBOL[1:]), NOISE
    ),
    r"init\.x has shape \(50, 5\)": lambda: fg.solve(A, SPIKE, NOISE, init=fg.State(x=X.T)),
    r"init\.x_var\[1, 0\] is -1": lambda: fg.solve(
        A, SPIKE, NOISE, init=fg.State(x_var=with_entry(RATES, 1, -1))
    ),
    "init is the result of a batch": lambda: fg.solve(
        A[0], SPIKE, noisy(Y[0]), init=solve_quietly(A, SPIKE, NOISE, **FIXED)
    ),
    r"rate\[4\] is 0": lambda: fg.solve(A, priors.Laplace(rate=with_entry(RATES, 4, 0)), NOISE),
    r"var has shape \(4, 1\), but must broadcast to \(5, 37\)": lambda: noisy(Y, var=RATES[1:]),
    r"2-d for several problems; got shape \(5, 37, 1\)": lambda: noisy(Y[..., None]),
    "no checkpoint": lambda: fg.solve(A, SPIKE, NOISE, checkpoint="never.npz"),
    r"without a 0; got \(0, 37, 50\)": lambda: fg.solve(A[:0], SPIKE, NOISE),
    "damping='auto'": lambda: fg.solve(A, SPIKE, NOISE, method="ep", damping=0.5),
    "it is a batch": lambda: fg.hstack([A, A]),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()
