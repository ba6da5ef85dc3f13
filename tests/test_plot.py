import io
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import fastgamp as fg
from tests.support.problems import sparse_recovery
from tests.support.references import SPARSE, sampled, with_twins


def test_history_draws_the_residual():
    result = sparse_recovery().solve()
    ax = fg.plot.history(result, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.history.residual)


def test_estimate_draws_its_intervals():
    result = sparse_recovery().solve()
    ax = fg.plot.estimate(result, truth=np.zeros(131), ax=Figure().subplots())
    ends = np.array(ax.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(ends.T, result.credible_interval())


def test_a_posterior_is_drawn_with_its_sets_and_names_stay_text():
    A, y = with_twins(0)
    posterior = sampled(A, SPARSE, fg.likelihoods.Gaussian(y, var=0.25))
    names, axes = [rf"$\no{j}$" for j in range(8)], Figure().subplots(2)
    fg.plot.intervals(posterior, level=0.8, names=names, ax=axes[0])
    ends = np.array(axes[0].collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(ends.T, posterior.interval(0.8))
    fg.plot.inclusion(posterior, truth=np.arange(8) == 6, names=names, ax=axes[1])
    dots, *rings, marks = axes[1].lines
    np.testing.assert_array_equal(dots.get_ydata(), posterior.inclusion_prob())
    assert [list(ring.get_xdata()) for ring in rings] == list(map(list, posterior.credible_sets()))
    assert list(marks.get_xdata()) == [6]
    axes[0].figure.savefig(io.BytesIO())  # as mathematics, the names would raise
    with pytest.raises(ValueError, match="names has 7"):
        fg.plot.inclusion(posterior, names=names[1:])


@pytest.mark.parametrize("shape", [(60, 30), (30, 60)])
def test_stable_region_agrees_with_theorem_2(shape):
    A = fg.theory.geometric_matrix(*shape, 9, rng=0)
    region = fg.plot.stable_region(A, ax=Figure().subplots()).collections[0].get_paths()[0]
    for thetas in np.random.default_rng(0).uniform(0.05, 1, (200, 2)):
        assert region.contains_point(thetas) == (fg.theory.kappa_max(*shape, *thetas) > 9)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install 'fastgamp\[plot\]'"):
        fg.plot.stable_region(np.eye(2))
