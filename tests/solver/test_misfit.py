"""A run that settles on a poor answer says so, and a good one stays quiet."""

import numpy as np
import pytest

import fastgamp as fg
from benchmarks import hard_matrices as hard
from fastgamp import likelihoods, priors

PROBLEM = hard.hard_problem("iid", 0, 400, 500)
Y, VAR = PROBLEM.likelihood.y, PROBLEM.likelihood.var


@pytest.mark.parametrize("method", ["gamp", "bp", "vamp", "ep"])
def test_it_is_the_residual_over_the_degrees_of_freedom(method):
    result = PROBLEM.solve(method=method, tol=1e-9)
    squares = np.sum((Y - PROBLEM.A @ result.x) ** 2) / VAR
    assert result.misfit == pytest.approx(squares / np.sum(1 - result.z_var / VAR), rel=1e-4)
    assert 0.8 < result.misfit < 1.2


def test_other_likelihoods():
    signs = hard.with_signs_only(PROBLEM)
    assert 0.7 < signs.solve(tol=1e-3).misfit < 1.3
    ridge = priors.Gaussian(var=1)
    assert fg.solve(PROBLEM.A, ridge, likelihoods.Hinge(Y > 0), tol=1e-2).misfit is None
    assert fg.solve(PROBLEM.A, ridge, PROBLEM.likelihood, mode="map").misfit is None


def test_a_poor_answer_is_warned_of_with_its_column():
    noise = likelihoods.Gaussian(np.c_[Y, Y], var=VAR * np.array([[1, 0.3]]))
    with pytest.warns(fg.AccuracyWarning, match="for y's column 1, but .* times what") as heard:
        result = fg.solve(PROBLEM.A, PROBLEM.prior, noise, method="gamp")
    assert heard[0].filename == __file__
    assert result.converged
    assert result.problems[0].misfit < 1.2 < 2 < result.problems[1].misfit == result.misfit


def test_an_exact_answer_to_unsuitable_models_has_a_misfit_but_no_warning():
    A = PROBLEM.A[:, :20]
    assert fg.solve(A, priors.Gaussian(var=1), PROBLEM.likelihood).misfit > 1000


def test_exact_data_and_empty_rows_are_no_misfit():
    A = np.pad(PROBLEM.A, ((0, 5), (0, 0)))
    result = fg.solve(A, PROBLEM.prior, likelihoods.Exact(A @ PROBLEM.x + (np.arange(405) >= 400)))
    assert result.misfit < 1.2


@pytest.mark.parametrize("options", [{"method": "gamp"}, {"method": "ep"}, {"damping": 0.5}])
def test_the_point_between_two_mirrored_answers_is_no_answer(options):
    problem = PROBLEM.A[:100, :60], PROBLEM.prior
    noise = likelihoods.Magnitude(abs(PROBLEM.A[:100, :60] @ PROBLEM.x[:60]), var=VAR)
    is_plain = "damping" in options
    with pytest.warns(fg.AccuracyWarning if is_plain else fg.ConvergenceWarning, match="mirror"):
        result = fg.solve(*problem, noise, init=fg.State(x=0), **options)
    assert not result.x.any()
    assert result.misfit == np.inf
    assert result.converged == is_plain

    restarted = fg.solve(*problem, noise, init=fg.State(x=0))
    assert restarted.converged
    np.testing.assert_allclose(abs(restarted.x), abs(PROBLEM.x[:60]), atol=0.05)
