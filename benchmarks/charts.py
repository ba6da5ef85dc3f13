"""The charts of the manual's performance page, from the figures that `report` has measured."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .study import Figures

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The figures of each case of one study.
Cases = dict[str, Figures]

# The cases of each study, and a description of the "machine".
Record = dict[str, Any]

WIN_COLOUR = "#2a6fb0"
LOSS_COLOUR = "#d1495b"
PLAIN_COLOUR = "#8d99ae"

# Each series of a chart takes the next marker and colour.
SERIES_STYLES = [("o", WIN_COLOUR), ("x", "#e07b00"), ("+", "0.25"), ("s", "#3a9d5d")]

# These sizes are in inches.
WIDTH = 8.5
ROW_HEIGHT = 0.235
MARGIN = 0.85

TIMES = "\N{MULTIPLICATION SIGN}"
SPEED_UP_TICKS = [0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300]
INTERVAL_SOURCES = ["posterior", "damped GAMP"]

# A label is a case's name with these replacements.
REPLACEMENTS = {
    "agaricus.txt.train": "mushrooms", "rcv1_small.train.svm": "RCV1", "mice_bmi": "mice",
    "sms_spam": "SMS", "tomo_100": "tomography", "imdb": "IMDB", "ldpc": "LDPC",
    ", float64": "", ":cut": ", two classes", ":40": ", 40 rows", ":100": ", 100 rows",
    ":200": ", 200 rows", "csr": "CSR", "A^H ": "Aᴴ ", "kappa": "κ =",
}  # fmt: skip


def _label(case: str) -> str:
    for name, shown in REPLACEMENTS.items():
        case = case.replace(name, shown)
    return case


def _number(value: float) -> str:
    """Format a number with two significant digits, or as a whole number from 10 on."""
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def _duration(seconds: float) -> str:
    return f"{_number(seconds)} s" if seconds >= 0.995 else f"{_number(1e3 * seconds)} ms"


def _select(cases: Cases, name: str) -> dict[str, Any]:
    """Return the figure with this name for each case that has it."""
    return {case: figures[name] for case, figures in cases.items() if name in figures}


def _flattened(cases: Cases) -> dict[str, float]:
    """Return every figure of every case, under both names."""
    return {
        f"{case}, {name}": value
        for case, figures in cases.items()
        for name, value in figures.items()
    }


def _panels(rows: int, columns: int, **options: Any) -> Sequence[Axes]:
    """Start a figure, and return its panels."""
    from matplotlib import pyplot

    _, axes = pyplot.subplots(rows, columns, layout="constrained", squeeze=False, **options)
    return list(axes.flat)


def _stacked_panels(row_counts: list[int]) -> Sequence[Axes]:
    """Start a figure of panels one above another, with room for these numbers of cases."""
    height = ROW_HEIGHT * sum(row_counts) + MARGIN * len(row_counts)
    return _panels(len(row_counts), 1, figsize=(WIDTH, height), height_ratios=row_counts)


def _side_by_side_panels(count: int, rows: int) -> Sequence[Axes]:
    """Start a figure of panels that share their rows."""
    height = ROW_HEIGHT * rows + 1.3 * MARGIN
    return _panels(1, count, figsize=(WIDTH, height), sharey=True)


def _label_rows(ax: Axes, cases: Collection[str]) -> None:
    ax.set_yticks(range(len(cases)), [_label(case) for case in cases])
    ax.set_ylim(len(cases) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def _set_ratio_axis(ax: Axes, ticks: Sequence[float], label: str) -> None:
    ax.set(xscale="log", xlim=(ticks[0], ticks[-1]), xlabel=label)
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.minorticks_off()
    ax.axvline(1, color="0.2", linewidth=0.8)


def _describe_peers(speed_ups: dict[str, float | None]) -> str:
    """List each peer's time over ours, from the fastest peer to those that timed out."""
    texts = []
    for peer in sorted(speed_ups, key=lambda peer: speed_ups[peer] or math.inf):
        ratio = speed_ups[peer]
        texts.append(f"{_number(ratio)}{TIMES} {peer}" if ratio else f"{peer} timed out")
    return ", ".join(texts)


def _draw_speed_ups(ax: Axes, cases: Cases, title: str) -> None:
    """Draw a bar from 1 to the fastest peer's time over ours, with every peer's beside it."""
    speed_ups = [figures["speed-up"] for figures in cases.values()]
    least = [min(filter(None, by_peer.values()), default=1) for by_peer in speed_ups]
    colours = [WIN_COLOUR if ratio >= 1 else LOSS_COLOUR for ratio in least]
    ax.barh(range(len(cases)), np.subtract(least, 1), height=0.7, left=1, color=colours)
    for row, by_peer in enumerate(speed_ups):
        colour = LOSS_COLOUR if least[row] < 1 else "0.15"
        text = _describe_peers(by_peer)
        transform = ax.get_yaxis_transform()
        ax.text(1.03, row, text, transform=transform, va="center", color=colour, size=9)
    times = _select(cases, "seconds")
    _label_rows(ax, [f"{case} ({_duration(seconds)})" for case, seconds in times.items()])
    first, last = np.searchsorted(SPEED_UP_TICKS, [min(*least, 0.9), max(least)])
    ticks = SPEED_UP_TICKS[max(first - 1, 0) : last + 1]
    _set_ratio_axis(ax, ticks, "times as fast as the fastest peer")
    ax.set_title(title)


def _draw_bars(ax: Axes, values: dict[str, float], label: str) -> None:
    bars = ax.barh(range(len(values)), list(values.values()), height=0.7, color=PLAIN_COLOUR)
    texts = [_number(value) if value >= 0.01 else "< 0.01" for value in values.values()]
    ax.bar_label(bars, texts, padding=2)
    _label_rows(ax, values)
    ax.set(xlabel=label, xlim=(0, 1.25 * max(values.values())))


def _draw_dots(ax: Axes, cases: Cases, label: str, has_legend: bool = True) -> None:
    """Draw a series for each of the cases' figures, which may be a number or a list of them."""
    names = list(next(iter(cases.values())))
    for k, name in enumerate(names):
        marker, colour = SERIES_STYLES[k]
        values = np.array([np.ravel(figures[name]) for figures in cases.values()])
        offset = 0.18 * (k - (len(names) - 1) / 2)
        rows = np.indices(values.shape)[0] + offset
        ax.plot(values.ravel(), rows.ravel(), marker, color=colour, markersize=5, label=name)
    for row in range(1, len(cases), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    _label_rows(ax, cases)
    ax.set_xlabel(label)
    if has_legend:
        ax.figure.legend(loc="outside upper center", ncols=len(names), frameon=False)


def _races(record: Record, **titles: str) -> None:
    """Draw the speed-ups of each study that is given a title."""
    panels = _stacked_panels([len(record[study]) for study in titles])
    for ax, (study, title) in zip(panels, titles.items(), strict=True):
        _draw_speed_ups(ax, record[study], title)


def _overheads(record: Record) -> None:
    cases = record["compare"]
    names = [
        "iteration over one read of A",
        "prepare over one iteration",
        "memory over the size of A",
    ]
    for ax, name in zip(_side_by_side_panels(3, len(cases)), names, strict=True):
        _draw_bars(ax, _select(cases, name), name.replace(" over ", " over\n"))


def _scaling(record: Record) -> None:
    cases = record["scaling"]
    cores = next(iter(cases.values()))["cores"]
    labels = {
        "gain": f"gain on\n{cores} cores",
        "serial %": "time outside\nthe threads (%)",
        "gain by the path": f"gain by the path\nof {cores} threads",
        "planned gain by the path": "gain by the path\nof 16 threads",
    }
    for ax, (name, label) in zip(_side_by_side_panels(4, len(cases)), labels.items(), strict=True):
        _draw_bars(ax, _select(cases, name), label)


def _scores(record: Record) -> None:
    cases = record["estimators"]
    score_ax, time_ax = _side_by_side_panels(2, len(cases))
    _draw_speed_ups(time_ax, cases, "Time of a fit")
    time_ax.set_xlabel("times as fast as that peer")
    labels = []
    for row, (case, figures) in enumerate(cases.items()):
        gain = figures["gain"]
        colour = WIN_COLOUR if gain >= 0 else LOSS_COLOUR
        score_ax.errorbar(gain, row, xerr=figures["standard error"], fmt="o", color=colour)
        labels.append(f"{case} ({figures['score']:.3f}, {_duration(figures['seconds'])})")
    _label_rows(score_ax, labels)
    score_ax.axvline(0, color="0.2", linewidth=0.8)
    score_ax.grid(axis="y", color="0.92")
    score_ax.set(title="Test R² or accuracy", xlabel="ours minus the best peer's")


def _recovery(record: Record) -> None:
    cases = record["recovery"]
    error_ax, variance_ax, sweeps_ax = _side_by_side_panels(3, 2 * len(cases))
    _draw_dots(error_ax, _select(cases, "error"), "error of x (dB)")
    _draw_dots(variance_ax, _select(cases, "variance over squared error"), "", has_legend=False)
    _set_ratio_axis(variance_ax, [0.25, 0.5, 1, 2, 4], "variance over squared error")
    _draw_dots(sweeps_ax, _select(cases, "sweeps"), "sweeps", has_legend=False)
    sweeps_ax.set_xlim(left=0)


def _hard_matrices(record: Record) -> None:
    cases = {}
    for family, excesses in record["hard_matrices"].items():
        cases[family] = {solver: np.minimum(excesses[solver], 60) for solver in excesses}
    (ax,) = _stacked_panels([int(1.4 * len(cases))])
    _draw_dots(ax, cases, "error over that of an estimator that knows the support (dB, cut at 60)")
    ax.set_xscale("symlog", linthresh=3, linscale=1)
    ax.set_xlim(-0.5, 70)
    ticks = [0, 1, 2, 3, 10, 30, 60]
    ax.set_xticks(ticks, [str(tick) for tick in ticks])
    ax.minorticks_off()
    ax.axvline(3, color="0.2", linewidth=0.8, linestyle="--")


def _coverage(record: Record) -> None:
    coverage = _select(record["calibration"], "coverage")
    panels = _side_by_side_panels(3, rows=13)
    for ax, likelihood in zip(panels, ["Gaussian", "probit", "Poisson"], strict=True):
        cases = {}
        for case, shares in coverage.items():
            case_likelihood, matrix, prior = case.split(", ")
            if case_likelihood == likelihood:
                percentages = {source: 100 * shares[source][0] for source in INTERVAL_SOURCES}
                cases[f"{matrix}, {prior} prior"] = percentages
        _draw_dots(ax, cases, "% inside the 95% interval", has_legend=ax is panels[0])
        ax.axvline(95, color="0.2", linewidth=0.8)
        ax.set(title=f"{likelihood} likelihood", xlim=(50, 100))


def _inclusion(record: Record) -> None:
    figures = record["calibration"]["fine-mapping"]
    (ax,) = _panels(1, 1, figsize=(5, 4))
    for source, (marker, colour) in zip(INTERVAL_SOURCES, SERIES_STYLES, strict=False):
        claimed, observed, counts = np.array(figures["inclusion"][source])
        standard_errors = np.sqrt(observed * (1 - observed) / counts)
        ax.errorbar(claimed, observed, 2 * standard_errors, fmt=marker, color=colour, label=source)
    ax.axline((0, 0), slope=1, color="0.7", zorder=0)
    ax.set(xlabel="inclusion probability", ylabel="share that is causal")
    sets = f"{figures['right sets']} of {figures['sets']} credible sets"
    ax.set_title(f"{sets} hold one of\nthe {figures['causal']} causal variants")
    ax.legend(frameon=False)


def _costs(record: Record) -> None:
    startup = _flattened(record["startup"])
    posterior = {
        f"{case}, in {figures['unit']}": figures["cost"]
        for case, figures in record["uncertainty"].items()
    }
    memory = _flattened(_select(record["mapped"], "MB"))
    startup_ax, posterior_ax, memory_ax = _stacked_panels(
        [len(startup), len(posterior), len(memory)]
    )
    _draw_bars(startup_ax, startup, "seconds")
    startup_ax.set_title("The first solve in a new process")
    _draw_bars(posterior_ax, posterior, "solves, or GAMP iterations")
    posterior_ax.set_title("The cost of fg.posterior")
    _draw_bars(memory_ax, memory, "MB")
    memory_ax.set_title("The memory of a solve on a mapped matrix")


def _ranks(record: Record) -> None:
    cases = record["ranks"]
    speed_up_ax, model_ax, *term_axes = _side_by_side_panels(5, len(cases))
    _draw_bars(speed_up_ax, _select(_select(cases, "speed-up"), "one rank"), "speed-up")
    ratios = {case: figures["seconds"] / figures["model"] for case, figures in cases.items()}
    _draw_bars(model_ax, ratios, "time over\nthe model's")
    nanoseconds = _select(cases, "nanoseconds")
    for ax, term in zip(term_axes, ["a", "b", "c"], strict=True):
        _draw_bars(ax, _select(nanoseconds, term), f"{term} (ns)")


def _reading(record: Record) -> None:
    cases = record["reading"]
    names = ["file MB", "seconds", "peak MB"]
    for ax, name in zip(_side_by_side_panels(3, len(cases)), names, strict=True):
        _draw_bars(ax, _select(cases, name), name)


def _regret(record: Record) -> None:
    (ax,) = _stacked_panels([14])
    for (marker, colour), prior in zip(SERIES_STYLES, ("given", "learned"), strict=False):
        cases = [own for case, own in record["regret"].items() if case.endswith(prior)]
        ratios = [own["time ratio"] for own in cases]
        excesses = [own["excess dB"] for own in cases]
        ax.plot(ratios, excesses, marker, color=colour, label=f"{prior} prior")
    _set_ratio_axis(ax, [0.1, 0.25, 0.5, 1, 2, 4, 10], "the default's time over the best method's")
    ax.set_yscale("symlog", linthresh=1)
    ax.set_yticks([-10, -3, -1, 0, 0.5, 1, 3, 10], ["-10", "-3", "-1", "0", "0.5", "1", "3", "10"])
    ax.set_ylabel("its error over the least (dB)")
    ax.axvline(4, color="0.2", linewidth=0.8, linestyle="--")
    ax.axhline(0.5, color="0.2", linewidth=0.8, linestyle="--")
    ax.legend(frameon=False)


def _growth(record: Record) -> None:
    time_ax, error_ax = _panels(1, 2, figsize=(WIDTH, 3.4))
    for (marker, colour), (case, own) in zip(SERIES_STYLES, record["growth"].items(), strict=False):
        style = {"color": colour, "markersize": 4, "label": case}
        time_ax.loglog(own["columns"], own["seconds"], marker, **style)
        error_ax.semilogx(own["columns"], own["errors"], marker, **style)
    time_ax.set(xlabel="columns", ylabel="seconds")
    error_ax.set(xlabel="columns", ylabel="error of x (dB)")
    time_ax.legend(frameon=False, loc="upper left")


CHARTS: dict[str, Callable[[Record], None]] = {
    "answers": partial(
        _races, smooth="Ridge and logistic regression", structured="Groups and classes"
    ),
    "lasso": partial(
        _races, lasso="One lasso", lasso_cv="LassoCV", paths="Paths of twenty penalties"
    ),
    "iteration": partial(_races, compare="One iteration of GAMP", savings="Special paths"),
    "overheads": _overheads,
    "scaling": _scaling,
    "scores": _scores,
    "recovery": _recovery,
    "hard_matrices": _hard_matrices,
    "regret": _regret,
    "growth": _growth,
    "coverage": _coverage,
    "inclusion": _inclusion,
    "costs": _costs,
    "ranks": _ranks,
    "reading": _reading,
}


def draw(record: Record, folder: Path) -> None:
    """Save each chart in `folder`, under its name."""
    from matplotlib import pyplot

    style: Any = {"axes.spines.top": False, "axes.spines.right": False, "axes.titlesize": 11}
    for name, chart in CHARTS.items():
        with pyplot.rc_context(style):
            chart(record)
            pyplot.savefig(folder / f"{name}.png", dpi=110)
            pyplot.close()
