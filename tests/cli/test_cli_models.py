"""Groups, blocks, counts and classes from the command line, each run resumed from a checkpoint."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fastgamp as fg
from fastgamp import likelihoods, priors
from fastgamp.cli import main
from tests.support.problems import normal

RNG = np.random.default_rng(0)
A, X = normal(RNG, (110, 30)), normal(RNG, (30, 3)) * (np.arange(30) % 10 < 3)[:, None]
Y = A @ X + normal(RNG, (110, 3))
ARRAYS = {
    "A": A,
    "B": abs(A),
    "Y": Y,
    "y": (y := Y[:, 0]),
    "wave": y + 1j * Y[:, 1],
    "groups": (groups := np.arange(30) % 10),
    "fine": (fine := np.arange(110) % 3 == 0),
    "coarse": np.flatnonzero(~fine),
    "mixed": np.where(fine, y, np.sign(y)),
    "counts": (counts := RNG.poisson(abs(A) @ abs(X[:, 0]) + 2)),
    "classes": (classes := Y.argmax(axis=1)),
    "w": (w := np.arange(110) % 4),
}
MAP = {"mode": "map"}
RUNS = {
    "A y --prior group-sparse:groups=@groups": (
        priors.GroupSparse(groups=groups), likelihoods.Gaussian(y), {}
    ),
    "A Y --prior group-sparse": (priors.GroupSparse(), likelihoods.Gaussian(Y), {}),
    "A Y --prior group-lasso:rate=30 --likelihood gaussian:var=1": (
        priors.GroupLasso(rate=30), likelihoods.Gaussian(Y, var=1), MAP
    ),
    "A wave --prior laplace:rate=30 --likelihood gaussian:var=1,weights=@w,offset=1": (
        priors.Laplace(rate=30),
        likelihoods.Gaussian(ARRAYS["wave"], var=1, weights=w, offset=1),
        MAP,
    ),
    "A mixed --prior uniform:where=2 --prior gaussian:where=28"
    " --likelihood gaussian:where=@fine,weights=@w --likelihood probit:var=1,where=@coarse": (
        priors.Blocks([(2, priors.Uniform()), (28, priors.Gaussian())]),
        likelihoods.Blocks(
            [
                (fine, likelihoods.Gaussian(y[fine], weights=w[fine])),
                (~fine, likelihoods.Probit(y[~fine] > 0, var=1)),
            ]
        ),
        {},
    ),
    "B counts --prior uniform:low=0 --likelihood poisson:link=identity,background=2": (
        priors.Uniform(low=0), likelihoods.Poisson(counts, link="identity", background=2), MAP
    ),
    "A classes --prior gaussian:var=1 --likelihood multinomial:weights=@w": (
        priors.Gaussian(var=1), likelihoods.Multinomial(classes, weights=w), MAP
    ),
}  # fmt: skip


@pytest.mark.parametrize("text", RUNS)
def test_a_resumed_command_gives_the_bits_of_one_call(run, text):
    np.savez("d.npz", **ARRAYS)
    (matrix, data, *flags), (*models, options) = text.replace("@", "@d.npz:").split(), RUNS[text]
    words = "solve", f"d.npz:{matrix}", f"d.npz:{data}", *flags, "--checkpoint", "run"
    words = *words, "--mode", options.get("mode", "mmse"), "-o", "x.npz"
    expected = fg.solve(ARRAYS[matrix], *models, **options)
    for stop in (1, expected.n_iter // 2, expected.n_iter - 1):
        assert run(*words, "--max-iter", stop, codes=(1,))["n_iter"] == stop
    assert run(*words)["n_iter"] == expected.n_iter
    with np.load("x.npz") as found:
        for name in ("x", "x_var", "z", "z_var"):
            np.testing.assert_array_equal(found[name], getattr(expected, name))


def test_variances_are_computed_only_to_be_written(run, monkeypatch):
    def interrupt(result):
        raise KeyboardInterrupt

    np.savez("d.npz", **ARRAYS)
    words = "solve", "d.npz:A", "d.npz:y", "--prior", "gaussian:var=1"
    monkeypatch.setattr(fg.Result, "z_var", property(interrupt), raising=False)
    run(*words, "-o", "x.csv")
    monkeypatch.setattr(fg.Result, "x_var", property(interrupt), raising=False)
    run(*words)
    assert main([*words, "-o", "x.npz"]) == 130
    assert set(np.load("x.npz")) == {"x", "z"}


def test_classes_keep_their_names(run):
    names = np.array(["=ash", "birch", "cedar"])
    pd.DataFrame({"u": A[:, 0], "v": A[:, 1], "tree": names[classes]}).to_csv("t.csv", index=False)
    words = "solve t.csv t.csv:tree --prior gaussian:var=1 --likelihood multinomial --mode map"
    assert run(*words.split(), "-o", "x.csv", "--plot", "x.png")["classes"] == list(names)
    models = priors.Gaussian(var=1), likelihoods.Multinomial(classes)
    found = pd.read_csv("x.csv")[[f"x_{name}" for name in names]]
    np.testing.assert_allclose(found, fg.solve(A[:, :2], *models, mode="map").x, 1e-6)
    assert Path("x.png").stat().st_size


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--likelihood gaussian:where=100 --likelihood gaussian", "each needs it"),
        ("--likelihood gaussian:where=100 --likelihood gaussian:where=11", "below 110"),
        ("--likelihood gaussian:where=100 --likelihood gaussian:where=9", "have 109 entries"),
        ("--likelihood gaussian:weights=-1", "weights must be at least 0"),
        ("--likelihood multinomial --mode map --posterior", "one column"),
    ],
)
def test_errors(run, flags, message):
    np.savez("d.npz", **ARRAYS)
    assert message in run("solve", "d.npz:A", "d.npz:y", *flags.split(), codes=(2,))
