"""The default's time and error as a problem grows in steps of 10%, which should show no cliff.

Each size is solved for as many seeds as give it thousands of columns in all, since the error of one
small problem is mostly chance. The figures are means over those, on one thread.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import study
from .regret import Recipe, Trial, blur, correlated, short_rows, uneven_transform

LEAST_COLUMNS = 300
GROWTH = 1.1


class Family(NamedTuple):
    """A matrix for each count of columns up to `most`, with its signal and its noise."""

    matrix: Callable[..., Any]
    rate: float
    snr_db: float
    most: int
    pooled_columns: int

    def trials(self, n: int, learns: bool) -> list[Callable[[], Trial]]:
        """Return a function that draws each trial, so that only one is in memory at a time."""
        recipe = Recipe(functools.partial(self.matrix, n=n), self.rate, self.snr_db)
        seeds = range(math.ceil(self.pooled_columns / n))
        return [functools.partial(Trial.draw, recipe, learns, seed) for seed in seeds]


FAMILIES = {
    "correlated": Family(functools.partial(correlated, columns_per_row=4), 0.02, 20, 21_000, 8000),
    "twenty a row": Family(functools.partial(short_rows, length=20), 0.1, 20, 42_000, 60_000),
    "transform": Family(uneven_transform, 0.05, 30, 42_000, 60_000),
    "blur": Family(blur, 0.02, 30, 10_000, 8000),
}


def _measure(case: str, learns: int) -> study.Figures:
    family = FAMILIES[case]
    count = 1 + int(math.log(family.most / LEAST_COLUMNS, GROWTH))
    sizes = [round(LEAST_COLUMNS * GROWTH**step) for step in range(count)]
    for n in (LEAST_COLUMNS, 2000):
        trial = family.trials(n, bool(learns))[0]()
        for method in ("gibbs", "auto"):
            trial.run(method, limit=5)  # This compiles.

    means = [
        np.mean([draw().run("auto") for draw in family.trials(n, bool(learns))], axis=0)
        for n in sizes
    ]
    seconds, errors = np.transpose(means)
    return {
        "greatest slowdown": float(np.max(seconds[1:] / seconds[:-1])),
        "greatest loss dB": float(np.max(np.diff(errors))),
        "columns": sizes,
        "seconds": seconds.tolist(),
        "errors": errors.tolist(),
    }


if __name__ == "__main__":
    study.run(FAMILIES, _measure, learns=1)
