"""``fastgamp solve`` and ``fastgamp diagnose``."""

import argparse
import dataclasses
import functools
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from numpy.typing import ArrayLike

import fastgamp as fg
from fastgamp.cli import _common, _models, _posterior, _problem
from fastgamp.cli._common import FILE_HELP, Commands
from fastgamp.cli._files import Files
from fastgamp.cli._samples import Samples
from fastgamp.files.messages import blamed_on
from fastgamp.solver.driver import METHODS
from fastgamp.solver.result import doubt_of, has_messages
from fastgamp.solver.solver import CHECKPOINT_EVERY, MAX_ITER

_OPTIONS = "mode method stepsize damping max_iter tol threads rotate checkpoint checkpoint_every"
_REPORTED = "status", "converged", "method", "n_iter", "n_sweeps", "misfit"


def register(commands: Commands) -> None:
    parser = _common.add_command(commands, "solve", "estimate x from y ~ p(y | A x)", _solve)
    add = parser.add_argument
    add("matrix", metavar="MATRIX", help=f"a .bed, or {FILE_HELP}")
    add("y", metavar="Y", help="the measurements, likewise; it may be the same file")
    add("-o", "--output", type=Path, help="write x and x_var as .csv, or z too as .npz")
    add("--plot", type=Path, metavar="FILE", help="draw the estimate and the run's history")
    for flag, module, default in [
        ("--prior", fg.priors, _problem.PRIOR),
        ("--likelihood", fg.likelihoods, _problem.LIKELIHOOD),
    ]:
        names = ", ".join(_models.catalogue(module))
        usage = f"One of {names}; by default {default}. For blocks, repeat it with where=VALUE"
        add(flag, action="append", help=f"{_models.SYNTAX}. {usage}")
    add("--mode", choices=["mmse", "map"], default="mmse")
    add("--method", choices=["auto", *METHODS], default="auto")
    add("--stepsize", choices=["vector", "scalar"], default="vector")
    add("--damping", type=damping, default="auto", help="auto, THETA or THETA_S,THETA_X")
    add("--max-iter", type=int, default=MAX_ITER)
    add("--tol", type=float)
    add("--threads", type=int)
    add("--rotate", action=argparse.BooleanOptionalAction, help="force or forbid a dense copy")
    add("--checkpoint", type=Path, metavar="FILE", help="save the run here, and resume from it")
    add("--checkpoint-every", type=int, default=CHECKPOINT_EVERY, metavar="N")
    _posterior.register(parser)

    summary = "report how much damping a matrix needs, and why"
    parser = _common.add_command(commands, "diagnose", summary, _diagnose)
    parser.add_argument("matrix", metavar="MATRIX", help=f"a .bed, or {FILE_HELP}")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the stable dampings")


def damping(text: str) -> str | float | tuple[float, ...]:
    """The value of ``--damping``."""
    if "," in text:
        return tuple(map(float, text.split(",")))
    return text if text == "auto" else float(text)


def _solve(arguments: argparse.Namespace) -> int:
    files = Files(arguments)
    _posterior.check(arguments)
    files.will_write(arguments.output, (".npz", ".csv"))
    files.will_write(arguments.checkpoint)
    files.will_plot(arguments.plot)
    A, names, prior, likelihood, labels = _problem.read(arguments, files)
    if arguments.posterior and likelihood.n_problems > 1:
        raise ValueError("--posterior needs an x of one column")

    start, options = time.perf_counter(), {name: vars(arguments)[name] for name in _OPTIONS.split()}
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = fg.solve(A, prior, likelihood, progress=_common.is_watched(), **options)
    summary = {
        "shape": A.shape,
        **{name: getattr(result, name) for name in _REPORTED},
        "residual": result.history.residual[-1] if result.n_iter else None,
        "measures": result.measures,
        "prior": _models.describe(result.prior),
        "likelihood": _models.describe(result.likelihood),
        **({"classes": labels} if labels else {}),
        "seconds": time.perf_counter() - start,
    }
    columns: dict[str, ArrayLike] = {"name": names} if names else {}
    columns |= {"x": result.x, "x_var": result.x_var}
    drawings: list[Callable[..., object]] = [functools.partial(fg.plot.estimate, result)]

    def write() -> None:
        write_to = functools.partial(_common.write_columns, columns=columns, classes=labels)
        files.write(arguments.output, functools.partial(write_to, z=result.z, z_var=result.z_var))

    write()  # now, so that an interruption of what follows does not lose it
    with warnings.catch_warnings(record=True, action="always") as later:
        if arguments.posterior:
            found = _posterior.find(A, result, names, arguments)
            summary |= found.summary
            columns |= found.columns
            drawings = found.drawings
            write()
        elif doubt := has_messages(result) and result.converged and doubt_of(result, A):
            remedy = " Add --posterior." * (result.x.ndim == 1)
            warnings.warn(f"x_var may be far off, since {doubt}.{remedy}", stacklevel=1)
    drawings.append(functools.partial(fg.plot.history, result))
    with warnings.catch_warnings(action="ignore", category=fg.AccuracyWarning):
        files.write(arguments.plot, lambda path: _common.write_plot(path, *drawings))
    with files.closing():
        _common.report(summary, arguments.json)
        for warning in (*(caught or ()), *(later or ())):
            print(f"fastgamp: {warning.message}", file=sys.stderr)
    return _common.CONVERGED if result.converged else _common.NOT_CONVERGED


def _diagnose(arguments: argparse.Namespace) -> int:
    files = Files(arguments)
    files.will_plot(arguments.plot)
    samples = Samples(arguments.matrix, files)
    A, _, _ = _problem.matrix(samples, arguments.ignore)
    with blamed_on(samples.source.path):
        diagnosis = fg.theory.diagnose(A)
    draw = functools.partial(fg.plot.stable_region, A)
    files.write(arguments.plot, lambda path: _common.write_plot(path, draw))
    with files.closing():
        if arguments.json:
            _common.report(dataclasses.asdict(diagnosis), as_json=True)
        else:
            print(diagnosis)
    return 0
