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

from fastgamp.cli._commands import SUCCESS, Commands
from fastgamp.cli._files import write_or_rescue
from fastgamp.cli._trials import CLIP_DB, Point, global_trial, local_trial
from fastgamp.common import Axes, checks, load_pyplot
from fastgamp.common.progress import progress_bar
from fastgamp.files.writing import check_destination, replacing
from fastgamp.kernels.pool import default_threads


class Figure(NamedTuple):
    """One of the paper's figures.

    Attributes
    ----------
    trial : callable
        It runs one realisation from a seed.
    bound : float
        The position on the horizontal axis at which the theorem's promise ends.
    """

    title: str
    trial: Callable[[int], list[Point]]
    realisations: int
    x_label: str
    bound: float


def register(commands: Commands) -> None:
    about = "reproduce the six figures of the paper"
    parser = commands.add_parser("experiments", help=about, description=about)
    parser.add_argument("-o", "--output", type=Path, default="experiments.png", help="the picture")
    parser.add_argument("--quick", action="store_true", help="few trials and a coarse sweep")
    parser.add_argument("--jobs", type=int, default=default_threads(), help="processes to use")
    parser.set_defaults(run=_run)


def _figures(quick: bool) -> list[Figure]:
    figures = []
    # The paper's sweep starts at 0.7, which for kappa = 10 is already past the threshold of 0.584.
    for kappa, lowest in [(4, 700), (10, 500)]:
        thetas = np.arange(lowest, 1001, 50 if quick else 5) / 1000
        figure = Figure(
            title=f"Gaussian, kappa {kappa}",
            trial=functools.partial(global_trial, kappa, thetas),
            realisations=2 if quick else 100,
            x_label=r"$\kappa_{\max}$",
            bound=kappa,
        )
        figures.append(figure)
    thetas = np.arange(45, 96, 25 if quick else 5) / 100
    perturbations = 2 if quick else 20
    for binary, kappa in [(False, 4), (False, 10), (True, 4), (True, 10)]:
        figure = Figure(
            title=f"Sparse, {'binary' if binary else 'Gaussian noise'}, kappa {kappa}",
            trial=functools.partial(local_trial, kappa, binary, perturbations, thetas),
            realisations=2 if quick else 50,
            x_label=r"$\theta_s \theta_x \|\tilde{A}\|_2^2$",
            bound=1,
        )
        figures.append(figure)
    return figures


def _run(arguments: argparse.Namespace) -> int:
    # The run is long, so whatever could fail at its end is tried first.
    output = arguments.output
    pyplot = load_pyplot()
    picture, panels = pyplot.subplots(3, 2, figsize=(10, 10), layout="constrained")
    checks.choice("the output's type", output.suffix[1:], picture.canvas.get_supported_filetypes())
    check_destination(output)
    jobs = checks.count("--jobs", arguments.jobs)

    figures = _figures(arguments.quick)
    total = sum(figure.realisations for figure in figures)
    with _process_pool(jobs) as pool, progress_bar("trials", total, show=True) as bar:
        for figure, ax in zip(figures, panels.flat, strict=True):
            futures = [pool.submit(figure.trial, seed) for seed in range(figure.realisations)]
            points = []
            for future in futures:
                points += future.result()
                bar.advance()
            _draw(figure, points, ax)
            bar.print(_summary(figure, points))
    handles = panels[0, 0].lines[:2]
    picture.legend(handles=handles, loc="outside upper center", ncols=2, markerscale=3)

    def save(path: Path) -> None:
        with replacing(path) as file:
            picture.savefig(file, format=path.suffix[1:], dpi=90)

    failure = write_or_rescue(output, save)
    pyplot.close(picture)
    if failure:
        raise OSError(failure)
    print(f"Saved {output}")
    return SUCCESS


def _draw(figure: Figure, points: list[Point], ax: Axes) -> None:
    for covered, label in [(True, "inside the bound"), (False, "outside it")]:
        positions = [point.position for point in points if point.covered == covered]
        excesses = [point.excess_db for point in points if point.covered == covered]
        ax.plot(positions, excesses, ".", markersize=3, label=label)
    ax.axvline(figure.bound, color="0.3", linestyle="--")
    ax.set(title=figure.title, xlabel=figure.x_label, ylabel="excess MSE (dB)")
    ax.set_ylim(-5, CLIP_DB + 5)


def _summary(figure: Figure, points: list[Point]) -> str:
    """Return a line that counts the runs which went wrong, on each side of the bound."""
    tested = [point for point in points if not np.isnan(point.excess_db)]
    parts = []
    for side, covered in [("inside", True), ("outside", False)]:
        excess = np.array([point.excess_db for point in tested if point.covered == covered])
        part = f"{side} the bound {np.sum(excess > 1)} of {len(excess)} over 1 dB"
        if len(excess):
            part += f", worst {excess.max():.2f} dB"
        parts.append(part)
    return f"{figure.title}: {'; '.join(parts)}; no fixed point {len(points) - len(tested)}"


@contextmanager
def _process_pool(count: int) -> Iterator[ProcessPoolExecutor]:
    """Give a pool of processes, which after Ctrl-C or an error are ended and not waited for."""
    earlier_children = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
        try:
            yield pool
        except BaseException:
            for worker in set(multiprocessing.active_children()) - earlier_children:
                worker.terminate()
            raise
