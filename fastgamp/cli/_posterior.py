"""``fastgamp solve --posterior``."""

import argparse
import time
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import fastgamp as fg
from fastgamp.cli._output import Drawing
from fastgamp.common import checks
from fastgamp.posteriors.sampling.pieces import can_be_zero


class PosteriorOutput(NamedTuple):
    """What the posterior adds to the summary, to the output file and to the picture."""

    summary: dict[str, object]
    columns: dict[str, ArrayLike]
    drawings: list[Drawing]


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--posterior", action="store_true", help="find uncertainty that holds on any matrix")
    add("--level", type=float, default=0.95, help="of its intervals and credible sets")
    add("--effort", type=float, default=1.0, help="a factor on its probes or sweeps")
    add("--seed", type=int, default=0, help="of those")


def check_flags(arguments: argparse.Namespace) -> None:
    """Raise for a bad flag, before any work is done."""
    checks.fraction("--level", arguments.level)
    checks.positive("--effort", arguments.effort)
    checks.count("--seed", arguments.seed, least=0)


def compute(
    A: fg.Matrix, result: fg.Result, names: Sequence[str] | None, arguments: argparse.Namespace
) -> PosteriorOutput:
    """Compute the posterior around a result. The `names` are those of the columns of A."""
    start = time.perf_counter()
    n = A.shape[1]
    level = arguments.level
    names = names or None
    posterior = fg.posterior(
        A, result, arguments.seed, effort=arguments.effort, threads=arguments.threads
    )
    low, high = posterior.interval(level)
    output = PosteriorOutput(
        summary={"posterior": posterior.method},
        columns={"mean": posterior.mean, "var": posterior.var, "low": low, "high": high},
        drawings=[partial(fg.plot.intervals, posterior, level=level, names=names)],
    )
    if result.prior.has_pieces(np.iscomplexobj(result.x)) and can_be_zero(result.prior, n).any():
        credible_sets = posterior.credible_sets(level)
        set_numbers = np.zeros(n, int)
        for number, members in enumerate(credible_sets, 1):
            set_numbers[members] = number
        output.summary["credible_sets"] = len(credible_sets)
        output.columns["inclusion_prob"] = posterior.inclusion_prob()
        output.columns["credible_set"] = set_numbers
        output.drawings.append(partial(fg.plot.inclusion, posterior, level=level, names=names))
    output.summary["posterior_seconds"] = time.perf_counter() - start
    return output
