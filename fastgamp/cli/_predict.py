"""``fastgamp predict``."""

import argparse
import sys
from pathlib import Path

import numpy as np

from fastgamp.cli import _common, _new_rows
from fastgamp.cli._classes import Classes
from fastgamp.cli._common import FILE_HELP, Commands
from fastgamp.cli._files import Files
from fastgamp.cli._model_file import StoredModel
from fastgamp.cli._new_rows import NewRows
from fastgamp.cli._samples import VECTOR_HELP
from fastgamp.common import Axes, checks
from fastgamp.files.messages import Refusal, examples
from fastgamp.files.tables.column import Column
from fastgamp.regression.families import Counts

Columns = dict[str, np.ndarray]
Scores = dict[str, float | None]


def register(commands: Commands) -> None:
    add = _common.add_command(commands, "predict", "apply a fitted model", _predict).add_argument
    add("model", type=Path, metavar="MODEL", help="from fastgamp fit")
    add("data", metavar="DATA", help=FILE_HELP)
    add("-o", "--output", type=Path, help="write the predictions as .csv or .npz")
    add("--target", help=f"the response to score against: {VECTOR_HELP}; by default as in the fit")
    add("--exposure", help=f"of counts: {VECTOR_HELP}; by default as in the fit")
    add("--plot", type=Path, metavar="FILE", help="draw the predictions")


def _predict(arguments: argparse.Namespace) -> int:
    stored = StoredModel.load(arguments.model)
    files, classes = Files(arguments, stored.inputs.missing), stored.classes
    files.will_write(arguments.output, (".npz", ".csv"))
    files.will_plot(arguments.plot)
    files.keep(arguments.model)
    if arguments.exposure and stored.model.predictor.link != "log":
        raise ValueError(f"{arguments.model}: it is no model of counts, so it takes no --exposure")
    data = _new_rows.read(stored, arguments, files)
    y = _response(data.y, classes, is_asked=arguments.target is not None)
    if classes:
        columns, scores = _classes(data, classes, y)
    elif stored.model.predictor.link == "log":
        columns, scores = _counts(data, y, needs_exposure=stored.inputs.exposure is not None)
    else:
        columns, scores = _numbers(data, y)

    def write(path: Path) -> None:
        _common.write_columns(path, columns | _labelled(columns, classes, path.suffix.lower()))

    def draw(ax: Axes) -> None:
        shown = list(columns)[-1] if classes else "prediction"
        ax.hist(columns[shown], 30)
        ax.set_xlabel(shown, parse_math=False, usetex=False)

    files.write(arguments.output, write)
    files.write(arguments.plot, lambda path: _common.write_plot(path, draw))
    first = (columns | _labelled(columns, classes, ""))["prediction"][:5]
    with files.closing():
        _common.report(
            {"rows": data.X.shape[0], **scores, "first_predictions": first}, arguments.json
        )
    return 0


def _labelled(columns: Columns, classes: Classes | None, suffix: str) -> Columns:
    """The predicted classes in place of their numbers. In CSV they are as they were written."""
    if classes is None:
        return {}
    labels = np.array(classes.texts, object) if suffix == ".csv" else classes.values
    return {"prediction": labels[columns["prediction"]]}


def _response(column: Column | None, classes: Classes | None, is_asked: bool) -> np.ndarray | None:
    """The values or the classes' numbers, with NaN where there is nothing to score."""
    if column is None:
        return None
    notes = column.origin.notes
    try:
        y = column.places_among(classes.texts) if classes else column.numbers(may_miss=True)
    except Refusal as refusal:
        if is_asked:
            raise
        notes.add(f"there is no score, for {str(refusal).removeprefix(f'{column.origin.path}: ')}")
        return None
    if classes:
        if np.any(y == -2):
            new = examples(column.texts.take(y == -2).levels)
            notes.add(f"labels that the fit never saw are scored as wrong: {new}")
        y = np.where(y == -1, np.nan, y)
    if gaps := np.count_nonzero(np.isnan(y)):
        notes.add(f"{gaps:,} of {len(y):,} rows not scored, as {column.title} is missing")
    return y if gaps < len(y) else None


def _numbers(data: NewRows, y: np.ndarray | None) -> tuple[Columns, Scores]:
    mean = data.predictor.mean(data.X)[:, 0]
    columns = {"prediction": mean, "std": np.sqrt(data.predictor.variance(data.X)[:, 0])}
    if y is None:
        return columns, {}
    return columns, {"r2": 1 - np.nanmean((y - mean) ** 2) / var if (var := np.nanvar(y)) else None}


def _counts(data: NewRows, y: np.ndarray | None, needs_exposure: bool) -> tuple[Columns, Scores]:
    if data.exposure is None and needs_exposure:
        print("fastgamp: without --exposure, the predictions are rates", file=sys.stderr)
        y = None
    z = data.predictor.mean(data.X).T
    exposure = data.exposure.numbers(may_miss=True) if data.exposure else np.ones(z.shape[1])
    is_known = ~np.isnan(exposure)
    checks.positive("--exposure", np.where(is_known, exposure, 1))
    if data.exposure and not is_known.all():
        what = "rows without an exposure are predicted as nan"
        data.exposure.origin.notes.add(what, f"{np.count_nonzero(~is_known):,}")
    columns = {"prediction": exposure * np.exp(z[0])}
    if y is None or not (rows := is_known & ~np.isnan(y)).any():
        return columns, {}
    family = Counts(checks.sizes("the response", y[rows]), np.ones(rows.sum()), exposure[rows])
    return columns, {"d2": family.score(z[:, rows])}


def _classes(data: NewRows, classes: Classes, y: np.ndarray | None) -> tuple[Columns, Scores]:
    chances = np.exp(data.predictor.log_probabilities(data.X))
    best, each = chances.argmax(axis=1), zip(classes.names, chances.T, strict=True)
    columns = {"prediction": best} | {f"p_{name}": own for name, own in each}
    return columns, {} if y is None else {"accuracy": np.mean(best == y, where=~np.isnan(y))}
