"""``fastgamp solve`` and ``fastgamp diagnose``."""

import argparse
import dataclasses
import functools
import sys
import time
import warnings
from pathlib import Path

from numpy.typing import ArrayLike

import fastgamp as fg
from fastgamp.cli import _models, _posterior, _problem
from fastgamp.cli._commands import FILE_HELP, NOT_CONVERGED, SUCCESS, Commands, add_command
from fastgamp.cli._files import Files
from fastgamp.cli._output import (
    TABLE_SUFFIXES,
    Drawing,
    print_summary,
    print_warning,
    write_columns,
    write_plot,
)
from fastgamp.cli._problem import Problem
from fastgamp.cli._samples import Samples
from fastgamp.files.messages import blamed_on
from fastgamp.solver.driver import METHODS
from fastgamp.solver.result import doubt_of, has_messages
from fastgamp.solver.solver import CHECKPOINT_EVERY, MAX_ITER


def register(commands: Commands) -> None:
    parser = add_command(commands, "solve", "estimate x from y ~ p(y | A x)", _run_solve)
    add = parser.add_argument
    add("matrix", metavar="MATRIX", help=f"a .bed, or {FILE_HELP}")
    add("y", metavar="Y", help="the measurements, likewise; it may be the same file")
    add("-o", "--output", type=Path, help="write x and x_var as .csv, or z too as .npz")
    add("--plot", type=Path, metavar="FILE", help="draw the estimate and the run's history")
    for flag, module, default in [
        ("--prior", fg.priors, _problem.DEFAULT_PRIOR),
        ("--likelihood", fg.likelihoods, _problem.DEFAULT_LIKELIHOOD),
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
    _posterior.add_flags(parser)

    about = "report how much damping a matrix needs, and why"
    parser = add_command(commands, "diagnose", about, _run_diagnose)
    parser.add_argument("matrix", metavar="MATRIX", help=f"a .bed, or {FILE_HELP}")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the stable dampings")


def damping(text: str) -> str | float | tuple[float, ...]:
    """Parse the value of ``--damping``. This function's name appears in argparse's error."""
    if "," in text:
        return tuple(map(float, text.split(",")))
    return text if text == "auto" else float(text)


def _run_solve(arguments: argparse.Namespace) -> int:
    files = Files(arguments)
    _posterior.check_flags(arguments)
    files.will_write(arguments.output, TABLE_SUFFIXES)
    files.will_write(arguments.checkpoint)
    files.will_plot(arguments.plot)
    problem = _problem.read(arguments, files)
    if arguments.posterior and problem.likelihood.n_problems > 1:
        raise ValueError("--posterior needs an x of one column")

    start = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as solver_warnings:
        result = _solve(problem, arguments)
    summary = _describe_result(problem, result)
    summary["seconds"] = time.perf_counter() - start
    columns: dict[str, ArrayLike] = {"name": problem.names} if problem.names else {}
    columns["x"] = result.x
    by_row: dict[str, ArrayLike] = {"z": result.z}
    drawings: list[Drawing] = [functools.partial(fg.plot.estimate, result)]

    def write(path: Path) -> None:
        write_columns(path, columns, problem.class_names, **by_row)

    with warnings.catch_warnings(record=True, action="always") as later_warnings:
        # Variances may take longer than the answer, which an interruption must not lose.
        try:
            if arguments.output:
                columns["x_var"] = result.x_var
            if arguments.output and arguments.output.suffix.lower() == ".npz":
                by_row["z_var"] = result.z_var
        finally:
            files.write(arguments.output, write)
        if arguments.posterior:
            posterior = _posterior.compute(problem.A, result, problem.names, arguments)
            summary |= posterior.summary
            columns |= posterior.columns
            drawings = posterior.drawings
            files.write(arguments.output, write)
        elif arguments.output or arguments.plot:
            _warn_of_doubtful_variances(result)
    drawings.append(functools.partial(fg.plot.history, result))
    with warnings.catch_warnings(action="ignore", category=fg.AccuracyWarning):
        files.write(arguments.plot, lambda path: write_plot(path, *drawings))
    with files.closing():
        print_summary(summary, arguments.json)
        for warning in (*(solver_warnings or ()), *(later_warnings or ())):
            print_warning(warning.message)
    return SUCCESS if result.converged else NOT_CONVERGED


def _solve(problem: Problem, arguments: argparse.Namespace) -> fg.Result:
    return fg.solve(
        problem.A,
        problem.prior,
        problem.likelihood,
        mode=arguments.mode,
        method=arguments.method,
        stepsize=arguments.stepsize,
        damping=arguments.damping,
        max_iter=arguments.max_iter,
        tol=arguments.tol,
        threads=arguments.threads,
        rotate=arguments.rotate,
        checkpoint=arguments.checkpoint,
        checkpoint_every=arguments.checkpoint_every,
        progress=sys.stderr.isatty(),
    )


def _describe_result(problem: Problem, result: fg.Result) -> dict[str, object]:
    """Return the summary that ``solve`` prints."""
    summary: dict[str, object] = {
        "shape": problem.A.shape,
        "status": result.status,
        "converged": result.converged,
        "method": result.method,
        "n_iter": result.n_iter,
        "n_sweeps": result.n_sweeps,
        "misfit": result.misfit,
        "residual": result.history.residual[-1] if result.n_iter else None,
        "measures": result.measures,
        "prior": _models.describe(result.prior),
        "likelihood": _models.describe(result.likelihood),
    }
    if problem.class_names:
        summary["classes"] = problem.class_names
    return summary


def _warn_of_doubtful_variances(result: fg.Result) -> None:
    if not (has_messages(result) and result.converged):
        return
    doubt = doubt_of(result)
    if doubt:
        remedy = " Add --posterior." if result.x.ndim == 1 else ""
        warnings.warn(f"x_var may be far off, since {doubt}.{remedy}", stacklevel=1)


def _run_diagnose(arguments: argparse.Namespace) -> int:
    files = Files(arguments)
    files.will_plot(arguments.plot)
    samples = Samples(arguments.matrix, files)
    A, _, _ = _problem.read_matrix(samples, arguments.ignore)
    with blamed_on(samples.source.path):
        diagnosis = fg.theory.diagnose(A)
    draw = functools.partial(fg.plot.stable_region, A)
    files.write(arguments.plot, lambda path: write_plot(path, draw))
    with files.closing():
        if arguments.json:
            print_summary(dataclasses.asdict(diagnosis), as_json=True)
        else:
            print(diagnosis)
    return SUCCESS
