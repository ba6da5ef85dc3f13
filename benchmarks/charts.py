"""The charts of the manual's performance page, from the figures that `report` has measured."""

import math
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastgamp.common import Axes, load_pyplot

from .study import Figures

Cases = dict[str, Figures]
Record = dict[str, Any]  # the cases of each study, and the "machine"

WIN, LOSS, PLAIN = "#2a6fb0", "#d1495b", "#8d99ae"
SERIES = [("o", WIN), ("x", "#e07b00"), ("+", "0.25"), ("s", "#3a9d5d")]
TIMES = "\N{MULTIPLICATION SIGN}"
WIDTH, ROW, MARGIN = 8.5, 0.235, 0.85  # inches
NAMES = {
    "agaricus.txt.train": "mushrooms", "rcv1_small.train.svm": "RCV1", "mice_bmi": "mice",
    "sms_spam": "SMS", "tomo_100": "tomography", "imdb": "IMDB", "ldpc": "LDPC",
    ", float64": "", ":cut": ", two classes", ":40": ", 40 rows", ":100": ", 100 rows",
    ":200": ", 200 rows", "csr": "CSR", "A^H ": "Aᴴ ", "kappa": "κ =",
}  # fmt: skip


def _label(case: str) -> str:
    for name, shown in NAMES.items():
        case = case.replace(name, shown)
    return case


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def _duration(seconds: float) -> str:
    return f"{_number(seconds)} s" if seconds >= 0.995 else f"{_number(1e3 * seconds)} ms"


def _stacked(*counts: int) -> Sequence[Axes]:
    """Panels one above another, with so many rows each."""
    size = WIDTH, ROW * sum(counts) + MARGIN * len(counts)
    options = {"height_ratios": counts, "layout": "constrained", "squeeze": False}
    return load_pyplot().subplots(len(counts), figsize=size, **options)[1].ravel()


def _abreast(count: int, rows: int) -> Sequence[Axes]:
    size = WIDTH, ROW * rows + 1.3 * MARGIN
    return load_pyplot().subplots(1, count, figsize=size, sharey=True, layout="constrained")[1]


def _rows(ax: Axes, labels: Collection[str]) -> None:
    ax.set_yticks(range(len(labels)), list(map(_label, labels)))
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def _ratio_axis(ax: Axes, ticks: Sequence[float], label: str) -> None:
    ax.set(xscale="log", xlim=(ticks[0], ticks[-1]), xlabel=label)
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.minorticks_off()
    ax.axvline(1, color="0.2", linewidth=0.8)


def _speed_ups(ax: Axes, cases: Cases, title: str) -> None:
    """A bar from 1 to the fastest peer's time over ours. Every peer's is written beside it."""
    least = [min(filter(None, own["speed-up"].values()), default=1) for own in cases.values()]
    colours = [WIN if ratio >= 1 else LOSS for ratio in least]
    ax.barh(range(len(cases)), np.subtract(least, 1), 0.7, left=1, color=colours)
    for row, own in enumerate(cases.values()):
        ranked = sorted(own["speed-up"].items(), key=lambda item: item[1] or math.inf)
        texts = (f"{_number(k)}{TIMES} {peer}" if k else f"{peer} timed out" for peer, k in ranked)
        colour, place = LOSS if least[row] < 1 else "0.15", ax.get_yaxis_transform()
        ax.text(1.03, row, ", ".join(texts), transform=place, va="center", color=colour, size=9)
    _rows(ax, [f"{case} ({_duration(own['seconds'])})" for case, own in cases.items()])
    ticks = [0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300]
    first, last = np.searchsorted(ticks, [min(*least, 0.9), max(least)])
    _ratio_axis(ax, ticks[max(first - 1, 0) : last + 1], "times as fast as the fastest peer")
    ax.set_title(title)


def _bars(ax: Axes, values: dict[str, float], label: str) -> None:
    bars = ax.barh(range(len(values)), list(values.values()), 0.7, color=PLAIN)
    ax.bar_label(
        bars, [_number(own) if own >= 0.01 else "< 0.01" for own in values.values()], padding=2
    )
    _rows(ax, values)
    ax.set(xlabel=label, xlim=(0, 1.25 * max(values.values())))


def _dots(ax: Axes, cases: Cases, label: str, has_legend: bool = True) -> None:
    """A marker for each value, or list of values, of each series that the cases have."""
    names = list(next(iter(cases.values())))
    for k, (name, (marker, colour)) in enumerate(zip(names, SERIES, strict=False)):
        values = np.array([np.ravel(own[name]) for own in cases.values()])
        rows = np.indices(values.shape)[0] + 0.18 * (k - (len(names) - 1) / 2)
        ax.plot(values.ravel(), rows.ravel(), marker, color=colour, markersize=5, label=name)
    for row in range(1, len(cases), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    _rows(ax, cases)
    ax.set_xlabel(label)
    if has_legend:
        ax.figure.legend(loc="outside upper center", ncols=len(names), frameon=False)


def _each(cases: Cases, name: str) -> dict[str, Any]:
    return {case: own[name] for case, own in cases.items() if name in own}


def _races(**titles: str) -> Callable[[Record], None]:
    def chart(record: Record) -> None:
        panels = _stacked(*(len(record[study]) for study in titles))
        for ax, (study, title) in zip(panels, titles.items(), strict=True):
            _speed_ups(ax, record[study], title)

    return chart


def _overheads(record: Record) -> None:
    cases = record["compare"]
    names = (
        "iteration over one read of A",
        "prepare over one iteration",
        "memory over the size of A",
    )
    for ax, name in zip(_abreast(3, len(cases)), names, strict=True):
        _bars(ax, _each(cases, name), name.replace(" over ", " over\n"))


def _scores(record: Record) -> None:
    cases = record["estimators"]
    left, right = _abreast(2, len(cases))
    _speed_ups(right, cases, "Time of a fit")
    for row, own in enumerate(cases.values()):
        colour = WIN if own["gain"] >= 0 else LOSS
        left.errorbar(own["gain"], row, xerr=own["standard error"], fmt="o", color=colour)
    seconds = _each(cases, "seconds")
    _rows(
        left, [f"{c} ({k:.3f}, {_duration(seconds[c])})" for c, k in _each(cases, "score").items()]
    )
    left.axvline(0, color="0.2", linewidth=0.8)
    left.grid(axis="y", color="0.92")
    left.set(title="Test R² or accuracy", xlabel="ours minus the best peer's")
    right.set_xlabel("times as fast as that peer")


def _recovery(record: Record) -> None:
    cases = record["recovery"]
    error, honesty, sweeps = _abreast(3, 2 * len(cases))
    _dots(error, _each(cases, "error"), "error of x (dB)")
    _dots(honesty, _each(cases, "variance over squared error"), "", False)
    _ratio_axis(honesty, [0.25, 0.5, 1, 2, 4], "variance over squared error")
    _dots(sweeps, _each(cases, "sweeps"), "sweeps", False)
    sweeps.set_xlim(left=0)


def _hard_matrices(record: Record) -> None:
    cases = record["hard_matrices"]
    clipped = {case: {k: np.minimum(own[k], 60) for k in own} for case, own in cases.items()}
    (ax,) = _stacked(int(1.4 * len(cases)))
    _dots(ax, clipped, "error over that of an estimator that knows the support (dB, cut at 60)")
    ax.set_xscale("symlog", linthresh=3, linscale=1)
    ax.set_xlim(-0.5, 70)
    ax.set_xticks([0, 1, 2, 3, 10, 30, 60], ["0", "1", "2", "3", "10", "30", "60"])
    ax.minorticks_off()
    ax.axvline(3, color="0.2", linewidth=0.8, linestyle="--")


def _coverage(record: Record) -> None:
    shares, likelihoods = (
        _each(record["calibration"], "coverage"),
        ["Gaussian", "probit", "Poisson"],
    )
    for ax, likelihood in zip(_abreast(3, 13), likelihoods, strict=True):
        cases = {
            f"{case.removeprefix(f'{likelihood}, ')} prior": {
                source: 100 * own[source][0] for source in ("posterior", "damped GAMP")
            }
            for case, own in shares.items()
            if case.startswith(likelihood)
        }
        _dots(ax, cases, "% inside the 95% interval", ax is ax.figure.axes[0])
        ax.axvline(95, color="0.2", linewidth=0.8)
        ax.set(title=f"{likelihood} likelihood", xlim=(50, 100))


def _inclusion(record: Record) -> None:
    found = record["calibration"]["fine-mapping"]
    ax = load_pyplot().subplots(figsize=(5, 4), layout="constrained")[1]
    for source, (marker, colour) in zip(("posterior", "damped GAMP"), SERIES, strict=False):
        said, true, counts = np.array(found["inclusion"][source])
        errors = 2 * np.sqrt(true * (1 - true) / counts)
        ax.errorbar(said, true, errors, fmt=marker, color=colour, label=source)
    ax.axline((0, 0), slope=1, color="0.7", zorder=0)
    ax.set(xlabel="inclusion probability", ylabel="share that is causal")
    sets = f"{found['right sets']} of {found['sets']} credible sets"
    ax.set_title(f"{sets} hold one of\nthe {found['causal']} causal variants")
    ax.legend(frameon=False)


def _costs(record: Record) -> None:
    def flat(cases: Cases) -> dict[str, float]:
        return {f"{case}, {name}": k for case, own in cases.items() for name, k in own.items()}

    posterior = {
        f"{case}, in {own['unit']}": own["cost"] for case, own in record["uncertainty"].items()
    }
    panels = {
        ("The first solve in a new process", "seconds"): flat(record["startup"]),
        ("The cost of fg.posterior", "solves, or GAMP iterations"): posterior,
        ("The memory of a solve on a mapped matrix", "MB"): flat(_each(record["mapped"], "MB")),
    }
    for ax, (title, unit) in zip(_stacked(*map(len, panels.values())), panels, strict=True):
        _bars(ax, panels[title, unit], unit)
        ax.set_title(title)


def _ranks(record: Record) -> None:
    cases = record["ranks"]
    left, *others = _abreast(5, len(cases))
    _bars(left, {case: own["speed-up"]["one rank"] for case, own in cases.items()}, "speed-up")
    ratios = {case: own["seconds"] / own["model"] for case, own in cases.items()}
    _bars(others.pop(0), ratios, "time over\nthe model's")
    for ax, name in zip(others, "abc", strict=True):
        _bars(ax, _each(_each(cases, "nanoseconds"), name), f"{name} (ns)")


def _reading(record: Record) -> None:
    cases = record["reading"]
    for ax, name in zip(_abreast(3, len(cases)), ("file MB", "seconds", "peak MB"), strict=True):
        _bars(ax, _each(cases, name), name)


CHARTS: dict[str, Callable[[Record], None]] = {
    "answers": _races(smooth="Ridge and logistic regression", structured="Groups and classes"),
    "lasso": _races(lasso="One lasso", lasso_cv="LassoCV"),
    "iteration": _races(compare="One iteration of GAMP", savings="Special paths"),
    "overheads": _overheads,
    "scores": _scores,
    "recovery": _recovery,
    "hard_matrices": _hard_matrices,
    "coverage": _coverage,
    "inclusion": _inclusion,
    "costs": _costs,
    "ranks": _ranks,
    "reading": _reading,
}


def draw(record: Record, folder: Path) -> None:
    """Save each chart in `folder`, under its name."""
    pyplot = load_pyplot()
    style = {"axes.spines.top": False, "axes.spines.right": False, "axes.titlesize": 11}
    for name, chart in CHARTS.items():
        with pyplot.rc_context(style):
            chart(record)
            pyplot.savefig(folder / f"{name}.png", dpi=110)
            pyplot.close()
