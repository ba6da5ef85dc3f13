"""A custom denoiser's exceptions reach the caller, and the values that it reads are never stale."""

import types

import numba
import numpy as np
import pytest
import scipy.sparse

import fastgamp as fg
from tests.support.problems import assert_close, ridge, sparse_recovery

A, _, NOISE = sparse_recovery()
VAR, TABLE, CONFIG = 1.0, np.ones(2), types.ModuleType("config")
CONFIG.var = 1.0


def bounded(r, r_var):
    if abs(r) > 1.5:
        raise ArithmeticError("too large", r)
    return r / (1 + r_var), r_var / (1 + r_var)


def picky(p, p_var, y):
    if y > 99:
        raise KeyError("no such y")
    return (p + p_var * y) / (1 + p_var), p_var / (1 + p_var)


def shrink(r, r_var):
    var = VAR * TABLE[1] * CONFIG.var
    return r * var / (var + r_var), r_var * var / (var + r_var)


@pytest.mark.parametrize("method", ["gamp", "bp", "vamp", "ep"])
def test_a_priors_exception_reaches_the_caller(method):
    with pytest.raises(ArithmeticError, match="too large") as caught:
        fg.solve(scipy.sparse.csr_array(A), fg.priors.Custom(bounded), NOISE, method=method)
    assert abs(caught.value.args[1]) > 1.5


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("row", [0, -1])
def test_an_exception_on_any_thread_does(row):
    y, prior = NOISE.y.copy(), fg.priors.Gaussian(var=1)
    y[row] = 100
    with pytest.raises(KeyError, match="no such y"):
        fg.solve(A, prior, fg.likelihoods.Custom(picky, y), threads=2, damping=1)
    found = fg.solve(A, prior, fg.likelihoods.Custom(picky, NOISE.y), threads=2, tol=1e-9)
    assert_close(found.x, ridge(A, NOISE.y, 1), 1e-6)


@pytest.mark.parametrize("changed", ["global", "array", "attribute"])
def test_a_model_follows_the_values_that_its_function_reads(changed, monkeypatch):
    monkeypatch.setitem(globals(), "TABLE", np.ones(2))
    prior = fg.priors.Blocks([(A.shape[1], fg.priors.Custom(shrink, mode="map", convex=True))])
    first = fg.solve(A, prior, NOISE, mode="map", tol=1e-9)
    if changed == "global":
        monkeypatch.setitem(globals(), "VAR", 0.01)
    elif changed == "array":
        TABLE[1] = 0.01
    else:
        monkeypatch.setattr(CONFIG, "var", 0.01)
    second = fg.solve(A, prior, NOISE, mode="map", tol=1e-9)
    assert_close(second.x, ridge(A, NOISE.y, NOISE.var / 0.01), 1e-6)
    assert_close(first.x, ridge(A, NOISE.y, NOISE.var), 1e-6)
    assert first.x_var.max() > 0.1 > 0.01 >= second.x_var.max()  # which are made when first read


def test_a_closure_and_a_compiled_helper():
    gain, shift = 1.0, 0.0
    moved = numba.njit(lambda r: r + shift)
    prior = fg.priors.Custom(lambda r, r_var: (gain * moved(r), 0.0))
    assert prior.denoise([3], 1)[0] == 3
    gain = 2.0
    assert prior.denoise([3], 1)[0] == 6
    shift = 1.0
    with pytest.raises(ValueError, match=r"shift has changed .* parameters="):
        prior.denoise([3], 1)


def test_a_change_during_a_run_or_before_it_resumes_is_told(tmp_path, monkeypatch):
    problem, path = (A, fg.priors.Custom(shrink), NOISE), tmp_path / "run.npz"
    solver = fg.Solver(*problem, checkpoint=path, checkpoint_every=1)
    solver.step()
    monkeypatch.setitem(globals(), "VAR", 0.01)
    with pytest.warns(RuntimeWarning, match="this run keeps the one it began with"):
        solver.step()
    with pytest.raises(ValueError, match="the data that a user's function reads differs"):
        fg.solve(*problem, checkpoint=path)
