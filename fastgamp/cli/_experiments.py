"""``fastgamp experiments``: the six figures of the paper."""

import argparse
import functools
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastgamp.cli._common import Commands
from fastgamp.cli._files import written
from fastgamp.cli._trials import CLIP_DB, Point, global_trial, local_trial
from fastgamp.common import Axes, checks, load_pyplot
from fastgamp.files.writing import check_destination, replacing
from fastgamp.kernels.pool import default_threads


class Figure(NamedTuple):
    """One figure: how to run a realisation from a seed, and where the theorem's edge lies."""

    title: str
    trial: Callable[[int], list[Point]]
    realisations: int
    axis: str
    edge: float


def register(commands: Commands) -> None:
    summary = "reproduce the six figures of the paper"
    parser = commands.add_parser("experiments", help=summary, description=summary)
    parser.add_argument("-o", "--output", type=Path, default="experiments.png", help="the picture")
    parser.add_argument("--quick", action="store_true", help="few trials and a coarse sweep")
    parser.add_argument("--jobs", type=int, default=default_threads(), help="processes to use")
    parser.set_defaults(run=_run)


def _figures(quick: bool) -> list[Figure]:
    figures = []
    # The paper's sweep starts at 0.7, which for kappa = 10 is already past the threshold of 0.584.
    for kappa, lowest in [(4, 700), (10, 500)]:
        thetas = np.arange(lowest, 1001, 50 if quick else 5) / 1000
        trial = functools.partial(global_trial, kappa, thetas)
        title = f"Gaussian, kappa {kappa}"
        figures.append(Figure(title, trial, 2 if quick else 100, r"$\kappa_{\max}$", kappa))
    for binary, kappa in [(False, 4), (False, 10), (True, 4), (True, 10)]:
        thetas = np.arange(45, 96, 25 if quick else 5) / 100
        trial = functools.partial(local_trial, kappa, binary, 2 if quick else 20, thetas)
        title = f"Sparse, {'binary' if binary else 'Gaussian noise'}, kappa {kappa}"
        axis = r"$\theta_s \theta_x \|\tilde{A}\|_2^2$"
        figures.append(Figure(title, trial, 2 if quick else 50, axis, 1))
    return figures


def _run(arguments: argparse.Namespace) -> int:
    from tqdm.auto import tqdm

    # Whatever could fail at the end should fail now.
    pyplot, output = load_pyplot(), arguments.output
    canvas, panels = pyplot.subplots(3, 2, figsize=(10, 10), layout="constrained")
    checks.choice("the output's type", output.suffix[1:], canvas.canvas.get_supported_filetypes())
    check_destination(output)

    figures, jobs = _figures(arguments.quick), checks.count("--jobs", arguments.jobs)
    total = sum(figure.realisations for figure in figures)
    with _workers(jobs) as pool, tqdm(total=total, unit="trial") as bar:
        for figure, ax in zip(figures, panels.flat, strict=True):
            points = []
            for trial in [pool.submit(figure.trial, k) for k in range(figure.realisations)]:
                points += trial.result()
                bar.update()
            _draw(figure, points, ax)
            bar.write(_summary(figure, points))
    canvas.legend(
        handles=panels[0, 0].lines[:2], loc="outside upper center", ncols=2, markerscale=3
    )

    def save(path: Path) -> None:
        with replacing(path) as file:
            canvas.savefig(file, format=path.suffix[1:], dpi=90)

    failure = written(output, save)
    pyplot.close(canvas)
    if failure:
        raise OSError(failure)
    print(f"Saved {output}")
    return 0


def _draw(figure: Figure, points: list[Point], ax: Axes) -> None:
    for covered, label in [(True, "inside the bound"), (False, "outside it")]:
        dots = [(p.position, p.excess_db) for p in points if p.covered == covered]
        ax.plot(*np.reshape(dots, (-1, 2)).T, ".", markersize=3, label=label)
    ax.axvline(figure.edge, color="0.3", linestyle="--")
    ax.set(title=figure.title, xlabel=figure.axis, ylabel="excess MSE (dB)", ylim=(-5, CLIP_DB + 5))


def _summary(figure: Figure, points: list[Point]) -> str:
    found = [point for point in points if not np.isnan(point.excess_db)]
    parts = []
    for name, covered in [("inside", True), ("outside", False)]:
        excess = np.array([point.excess_db for point in found if point.covered == covered])
        worst = f", worst {excess.max():.2f} dB" if len(excess) else ""
        parts.append(f"{name} the bound {np.sum(excess > 1)} of {len(excess)} over 1 dB{worst}")
    return f"{figure.title}: {'; '.join(parts)}; no fixed point {len(points) - len(found)}"


@contextmanager
def _workers(count: int) -> Iterator[ProcessPoolExecutor]:
    """A pool whose trials are not waited for after Ctrl-C or an error."""
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
        try:
            yield pool
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise
