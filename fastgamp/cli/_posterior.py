"""``fastgamp solve --posterior``."""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import fastgamp as fg
from fastgamp.common import checks
from fastgamp.posteriors.sampling.table import can_be_zero


class Found(NamedTuple):
    """What the posterior adds to the summary, to the output and to the picture."""

    summary: dict[str, object]
    columns: dict[str, ArrayLike]
    drawings: list[Callable[..., object]]


def register(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--posterior", action="store_true", help="find uncertainty that holds on any matrix")
    add("--level", type=float, default=0.95, help="of its intervals and credible sets")
    add("--effort", type=float, default=1.0, help="a factor on its probes or sweeps")
    add("--seed", type=int, default=0, help="of those")


def check(arguments: argparse.Namespace) -> None:
    """Raise for a bad flag, before any work is done."""
    checks.fraction("--level", arguments.level)
    checks.positive("--effort", arguments.effort)
    checks.count("--seed", arguments.seed, least=0)


def find(
    A: fg.Matrix, result: fg.Result, names: Sequence[str] | None, arguments: argparse.Namespace
) -> Found:
    start, level, names, n = time.perf_counter(), arguments.level, names or None, A.shape[1]
    options = {"effort": arguments.effort, "threads": arguments.threads}
    posterior = fg.posterior(A, result, arguments.seed, **options)
    low, high = posterior.interval(level)
    found = Found(
        {"posterior": posterior.method},
        {"mean": posterior.mean, "var": posterior.var, "low": low, "high": high},
        [partial(fg.plot.intervals, posterior, level=level, names=names)],
    )
    if result.prior.has_pieces(np.iscomplexobj(result.x)) and can_be_zero(result.prior, n).any():
        sets, numbers = posterior.credible_sets(level), np.zeros(n, int)
        for number, members in enumerate(sets, 1):
            numbers[members] = number
        found.summary["credible_sets"] = len(sets)
        found.columns.update(inclusion_prob=posterior.inclusion_prob(), credible_set=numbers)
        found.drawings.append(partial(fg.plot.inclusion, posterior, level=level, names=names))
    found.summary["posterior_seconds"] = time.perf_counter() - start
    return found
