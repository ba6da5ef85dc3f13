"""Blocks that are named by their indices, on either side."""

import numpy as np
import pytest
from scipy import optimize, sparse, special

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support.problems import assert_close, normal, sparse_recovery


def scattered(size, rng):
    """A shuffled block, a sorted one, and an empty one."""
    first, second = np.split(rng.permutation(size), [size // 3])
    return first, np.sort(second), first[:0]


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.filterwarnings("ignore:.*(has not converged|far off)")
@pytest.mark.parametrize("method", ["gamp", "bp"])
def test_scattered_blocks_are_one_model_with_arrays(method):
    rng = np.random.default_rng(0)
    A, _, noise = sparse_recovery(400, 600, density=0.05)
    y, rate, var = noise.y, rng.uniform(0.1, 0.2, 600), rng.uniform(0.03, 0.1, 400)
    models = priors.BernoulliGaussian(rate=rate, var=1), likelihoods.Gaussian(y, var=var)
    columns = [(j, priors.BernoulliGaussian(rate=rate[j], var=1)) for j in scattered(600, rng)]
    rows = [(i, likelihoods.Gaussian(y[i], var=var[i])) for i in scattered(400, rng)]
    whole, found = (
        fg.solve(sparse.csr_array(A), *own, method=method, tol=1e-9, threads=2)
        for own in (models, (priors.Blocks(columns), likelihoods.Blocks(rows)))
    )
    assert_close(found.x, whole.x, 1e-6)
    assert_close(found.z_var, whole.z_var, 1e-6)
    assert_close(found.inclusion_prob(), whole.inclusion_prob(), 1e-6)
    assert_close(np.array(found.credible_interval()), whole.credible_interval(), 1e-5)
    assert found.misfit == pytest.approx(whole.misfit, 1e-5)


def test_the_sampler_sees_scattered_spikes():
    rng, spike = np.random.default_rng(0), priors.BernoulliGaussian(rate=0.3, var=1)
    A, y = normal(rng, (30, 4)), likelihoods.Gaussian(normal(rng, 30), var=1)
    found, expected = (
        fg.posterior(B, fg.solve(B, priors.Blocks(blocks), y)).inclusion_prob()
        for B, blocks in [
            (A, [([3, 0, 2], spike), ([1], priors.Uniform())]),
            (A[:, [0, 2, 3, 1]], [(3, spike), (1, priors.Uniform())]),
        ]
    )
    np.testing.assert_allclose(found[[0, 2, 3, 1]], expected, atol=0.02)


@pytest.mark.parametrize("method", ["auto", "convex", "ep"])
def test_fine_and_one_bit_rows(method):
    rng = np.random.default_rng(0)
    A, is_fine = normal(rng, (60, 20)), rng.random(60) < 0.4
    y = A @ normal(rng, 20) + normal(rng, 60)
    signs = np.sign(y[~is_fine])

    def objective(x):
        z = A @ x
        return (x @ x + np.sum((y - z)[is_fine] ** 2)) / 2 - special.log_ndtr(
            signs * z[~is_fine]
        ).sum()

    parts = likelihoods.Gaussian(y[is_fine], var=1), likelihoods.Probit(signs, var=1)
    mixed = likelihoods.Blocks([(is_fine, parts[0]), (~is_fine, parts[1])])
    found = fg.solve(A, priors.Gaussian(var=1), mixed, mode="map", method=method, tol=1e-9)
    assert_close(
        found.x, optimize.minimize(objective, np.zeros(20), jac="3-point", tol=1e-9).x, 1e-6
    )


def test_each_block_learns_its_own_noise():
    rng = np.random.default_rng(0)
    A, is_loud = normal(rng, (3000, 50)), rng.random(3000) < 0.5
    y = A @ normal(rng, 50) + normal(rng, 3000) * np.where(is_loud, 3, 0.1)
    blocks = likelihoods.Blocks(
        [(own, likelihoods.Gaussian(y[own])) for own in (is_loud, ~is_loud)]
    )
    result = fg.solve(A, priors.Gaussian(var=1), likelihoods.Masked(blocks, np.arange(3000) > 9))
    assert [part.var for _, part in result.likelihood.likelihood.blocks] == pytest.approx(
        [9, 0.01], 0.1
    )


def test_total_variation_against_its_dual():
    y = np.repeat([0.0, 2, 1], 10) + normal(np.random.default_rng(0), 30) / 3
    D = np.diff(np.eye(30), axis=0)
    dual = optimize.lsq_linear(D.T, y, (-0.7, 0.7), "bvls", tol=1e-14).x
    parts = likelihoods.Gaussian(y, var=1), likelihoods.Laplace(np.zeros(29), rate=0.7)
    stacked = (
        np.r_[np.eye(30), D],
        priors.Uniform(),
        likelihoods.Blocks([(30, parts[0]), (29, parts[1])]),
    )
    assert_close(fg.solve(*stacked, mode="map", tol=1e-9).x, y - D.T @ dual, 1e-7)


def test_nested_blocks_and_several_columns():
    rng = np.random.default_rng(0)
    A, y, var = normal(rng, (6, 4)), normal(rng, (6, 2)), np.arange(1.0, 7)

    def part(rows):
        return likelihoods.Gaussian(y[rows], var=var[rows, None] + np.zeros(2))

    inner = likelihoods.Blocks([(2, part([5, 0])), ([3, 2], part([1, 3]))])
    nested = likelihoods.Blocks([([5, 0, 3, 1], inner), ([2, 4], part([2, 4]))])
    found, expected = (
        fg.solve(A, priors.Gaussian(var=1), own).x for own in (nested, part(slice(None)))
    )
    assert_close(found, expected, 1e-6)


@pytest.mark.parametrize("module", [priors, likelihoods])
@pytest.mark.parametrize(
    ("wheres", "message"),
    [
        (([0, 1], [1, 2]), r"overlap: index 1 is in blocks\[0\] and in blocks\[1\]"),
        ((2, [0, 3]), "overlap: index 0"),
        (([0, 0], [1, 2]), "overlap: index 0"),
        (([0, 1], [3, 4]), "incomplete: index 2 is in none"),
        (([0, 1], [2, 3]), "have 4 entries, but A has 5"),
        (([0, 1], [2, -1]), "must be at least 0"),
        (([0, 1], [2, 3.5]), "must be whole"),
        (([0, 1], [2, 3, 4]), r"has 2 entries, but blocks\[1\] has 3"),
    ],
)
def test_errors(module, wheres, message):
    prior, noise = priors.Gaussian(var=[1, 1]), likelihoods.Gaussian([1, 2], var=1)

    def solve():
        blocks = module.Blocks([(where, prior if module is priors else noise) for where in wheres])
        if module is priors:
            return fg.solve(np.eye(5), blocks, likelihoods.Exact(np.ones(5)))
        return fg.solve(np.eye(5), priors.Uniform(), blocks)

    with pytest.raises(ValueError, match=message):
        solve()
