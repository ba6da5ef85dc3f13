"""Paths of penalties: tracked by asv, and beside adelie by ``python -m benchmarks.paths``.

adelie needs NumPy 1, so it runs in the interpreter that ADELIE_PYTHON names. It is given X by
columns. Ours is the manual's loop: `prepare`, and then each solve from the last.
"""

import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import fastgamp as fg

from . import datasets, study
from .problems import SMALL_ONLY
from .racing import TOLERANCES, loosest
from .timing import timed
from .tracking import THREADS, Tracked

PENALTIES = 20

# Every objective along a path must come within this share of its minimum.
EXCESS = 1e-5

ADELIE_TOLERANCES = np.logspace(-6, -12, 13)


class Recipe(NamedTuple):
    """A path on a data set, down to the share `depth` of the least rate that makes x zero."""

    data: str
    is_logistic: bool
    depth: float
    group_size: int = 1  # of neighbouring columns


RECIPES = {
    "lasso, SMS": Recipe("sms_spam", False, 0.01),
    "lasso, IMDB": Recipe("imdb", False, 0.01),
    "lasso, flights": Recipe("flights", False, 0.01),
    "logistic, SMS": Recipe("sms_spam", True, 0.01),
    "logistic, RCV1": Recipe("rcv1_small.train.svm", True, 0.02),
    "logistic, a9a": Recipe("a9a", True, 0.001),
    "logistic, IMDB": Recipe("imdb", True, 0.01),
    "groups of five, IMDB": Recipe("imdb", False, 0.02, group_size=5),
}


class PenaltyPath:
    """The problem that a recipe describes. Its labels are 0 and 1."""

    def __init__(self, recipe: Recipe) -> None:
        X, y = datasets.load(datasets.data_folder(), recipe.data)
        self.recipe = recipe
        self.X = X[:, : X.shape[1] - X.shape[1] % recipe.group_size]
        self.y = 1.0 * (y > 0) if recipe.is_logistic else y - y.mean()
        gradient = (self.y - 0.5 * recipe.is_logistic) @ self.X
        self.rates = self._norms(gradient).max() * np.geomspace(0.9, recipe.depth, PENALTIES)

    def solve(self, tol: float, threads: int | None = None) -> np.ndarray:
        """Return fastgamp's coefficients, with a row for each rate."""
        A = fg.prepare(self.X, threads=threads)
        likelihood: Any = fg.likelihoods.Gaussian(self.y, var=1)
        if self.recipe.is_logistic:
            likelihood = fg.likelihoods.Logistic(self.y)
        penalty: Any = fg.priors.Laplace
        if self.recipe.group_size > 1:
            groups = np.arange(A.shape[1]) // self.recipe.group_size
            penalty = partial(fg.priors.GroupLasso, groups=groups)
        result = None
        xs = []
        for rate in self.rates:
            options: dict[str, Any] = {"init": result, "tol": tol, "threads": threads}
            result = fg.solve(A, penalty(rate=rate), likelihood, mode="map", **options)
            xs.append(result.x)
        return np.array(xs)

    def solve_by_adelie(self, folder: Path, tol: float, rounds: int = 1) -> dict[str, np.ndarray]:
        """Return adelie's coefficients as "xs", and its "seconds"."""
        scipy.sparse.save_npz(folder / "X.npz", self.X, compressed=False)
        np.savez(folder / "path.npz", y=self.y, rates=self.rates, **self.recipe._asdict())
        script = Path(__file__).with_name("adelie_path.py")
        # Isolation keeps this folder's modules from hiding any of the same name.
        command = [os.environ["ADELIE_PYTHON"], "-I", script, folder, tol, rounds]
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        return dict(np.load(folder / "fit.npz"))

    def objectives(self, xs: np.ndarray) -> np.ndarray:
        z = xs @ self.X.T
        if self.recipe.is_logistic:
            losses = np.logaddexp(0, (1 - 2 * self.y) * z)
        else:
            losses = (self.y - z) ** 2 / 2
        return losses.sum(axis=1) + self.rates * self._norms(xs).sum(axis=1)

    def _norms(self, x: np.ndarray) -> np.ndarray:
        return np.linalg.norm(x.reshape(*x.shape[:-1], -1, self.recipe.group_size), axis=-1)


class Paths(Tracked):
    params = ([name for name in RECIPES if "SMS" in name or not SMALL_ONLY], THREADS)
    param_names = ["path", "threads"]

    def setup(self, name: str, threads: int) -> None:
        self.path = PenaltyPath(RECIPES[name])
        self.path.solve(1e-2, threads)

    def time_path(self, name: str, threads: int) -> None:
        self.path.solve(1e-2, threads)


def _measure(name: str, rounds: int) -> study.Figures:
    path = PenaltyPath(RECIPES[name])
    targets = (1 + EXCESS) * path.objectives(path.solve(1e-6))

    def is_good(xs: np.ndarray) -> bool:
        return len(xs) == PENALTIES and bool(np.all(path.objectives(xs) <= targets))

    tol = loosest(path.solve, is_good, TOLERANCES).tol
    ours = np.median([timed(path.solve, tol)[0] for _ in range(rounds)])
    with tempfile.TemporaryDirectory() as folder:
        by_adelie = partial(path.solve_by_adelie, Path(folder))
        tol = loosest(lambda tol: by_adelie(tol)["xs"], is_good, ADELIE_TOLERANCES, limit=20).tol
        speed_up = float(by_adelie(tol, rounds)["seconds"] / ours) if tol else None
    return {"seconds": ours, "speed-up": {"adelie": speed_up}}


if __name__ == "__main__":
    study.run(RECIPES, _measure, rounds=5)
