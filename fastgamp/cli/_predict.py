"""``fastgamp predict``."""

import argparse
from pathlib import Path

import numpy as np

from fastgamp.cli import _new_rows
from fastgamp.cli._classes import Classes
from fastgamp.cli._commands import FILE_HELP, SUCCESS, VECTOR_HELP, Commands, add_command
from fastgamp.cli._files import Files
from fastgamp.cli._model_file import StoredModel
from fastgamp.cli._new_rows import NewRows
from fastgamp.cli._output import (
    TABLE_SUFFIXES,
    print_summary,
    print_warning,
    write_columns,
    write_plot,
)
from fastgamp.common import Axes, checks
from fastgamp.files.messages import Refusal, examples
from fastgamp.files.tables.column import MISSING_CODE, UNSEEN_CODE, Column
from fastgamp.regression.families import Counts

Columns = dict[str, np.ndarray]
Scores = dict[str, float | None]


def register(commands: Commands) -> None:
    add = add_command(commands, "predict", "apply a fitted model", _run).add_argument
    add("model", type=Path, metavar="MODEL", help="from fastgamp fit")
    add("data", metavar="DATA", help=FILE_HELP)
    add("-o", "--output", type=Path, help="write the predictions as .csv or .npz")
    add("--target", help=f"the response to score against: {VECTOR_HELP}; by default as in the fit")
    add("--exposure", help=f"of counts: {VECTOR_HELP}; by default as in the fit")
    add("--plot", type=Path, metavar="FILE", help="draw the predictions")


def _run(arguments: argparse.Namespace) -> int:
    stored = StoredModel.load(arguments.model)
    classes = stored.classes
    is_of_counts = stored.model.predictor.link == "log"
    files = Files(arguments, stored.schema.missing)
    files.will_write(arguments.output, TABLE_SUFFIXES)
    files.will_plot(arguments.plot)
    files.check_not_output(arguments.model)
    if arguments.exposure and not is_of_counts:
        raise ValueError(f"{arguments.model}: it is no model of counts, so it takes no --exposure")

    data = _new_rows.read(stored, arguments, files)
    y = _response_to_score(data.y, classes, is_required=arguments.target is not None)
    if classes:
        columns, scores = _predict_classes(data, classes, y)
    elif is_of_counts:
        needs_exposure = stored.schema.exposure is not None
        columns, scores = _predict_counts(data, y, needs_exposure)
    else:
        columns, scores = _predict_numbers(data, y)

    def write(path: Path) -> None:
        is_csv = path.suffix.lower() == ".csv"
        write_columns(path, _with_labels(columns, classes, as_written=is_csv))

    def draw(ax: Axes) -> None:
        # For classes, the last column is the probability of the last class.
        name = list(columns)[-1] if classes else "prediction"
        ax.hist(columns[name], 30)
        ax.set_xlabel(name, parse_math=False, usetex=False)

    files.write(arguments.output, write)
    files.write(arguments.plot, lambda path: write_plot(path, draw))
    predictions = _with_labels(columns, classes, as_written=False)["prediction"]
    summary = {"rows": data.X.shape[0], **scores, "first_predictions": predictions[:5]}
    with files.closing():
        print_summary(summary, arguments.json)
    return SUCCESS


def _with_labels(columns: Columns, classes: Classes | None, as_written: bool) -> Columns:
    """Return the columns, with the label of each predicted class in place of its code."""
    if classes is None:
        return columns
    labels = np.array(classes.texts, object) if as_written else classes.values
    return columns | {"prediction": labels[columns["prediction"]]}


def _response_to_score(
    column: Column | None, classes: Classes | None, is_required: bool
) -> np.ndarray | None:
    """Return the response or its classes' codes, with NaN where it is missing.

    Return None if no row can be scored. A response that cannot be read is then an error only if
    it `is_required`.
    """
    if column is None:
        return None
    notes = column.origin.notes
    try:
        y = column.codes_among(classes.texts) if classes else column.numbers(may_miss=True)
    except Refusal as refusal:
        if is_required:
            raise
        cause = str(refusal).removeprefix(f"{column.origin.path}: ")
        notes.add(f"there is no score, for {cause}")
        return None
    if classes:
        is_unseen = y == UNSEEN_CODE
        if is_unseen.any():
            unseen = examples(column.texts.take(is_unseen).levels)
            notes.add(f"labels that the fit never saw are scored as wrong: {unseen}")
        y = np.where(y == MISSING_CODE, np.nan, y)
    n_missing = np.count_nonzero(np.isnan(y))
    if n_missing:
        notes.add(f"{n_missing:,} of {len(y):,} rows not scored, as {column.title} is missing")
    return y if n_missing < len(y) else None


def _predict_numbers(data: NewRows, y: np.ndarray | None) -> tuple[Columns, Scores]:
    mean = data.predictor.mean(data.X)[:, 0]
    std = np.sqrt(data.predictor.variance(data.X)[:, 0])
    columns = {"prediction": mean, "std": std}
    if y is None:
        return columns, {}
    y_var = np.nanvar(y)
    r2 = 1 - np.nanmean((y - mean) ** 2) / y_var if y_var else None
    return columns, {"r2": r2}


def _predict_counts(
    data: NewRows, y: np.ndarray | None, needs_exposure: bool
) -> tuple[Columns, Scores]:
    if data.exposure is None and needs_exposure:
        print_warning("without --exposure, the predictions are rates")
        y = None
    log_rates = data.predictor.mean(data.X).T
    exposure = np.ones(data.X.shape[0])
    if data.exposure:
        exposure = data.exposure.numbers(may_miss=True)
    has_exposure = ~np.isnan(exposure)
    checks.positive("--exposure", np.where(has_exposure, exposure, 1))
    if data.exposure and not has_exposure.all():
        note = "rows without an exposure are predicted as nan"
        data.exposure.origin.notes.add(note, f"{np.count_nonzero(~has_exposure):,}")
    columns = {"prediction": exposure * np.exp(log_rates[0])}
    if y is None:
        return columns, {}
    is_scored = has_exposure & ~np.isnan(y)
    if not is_scored.any():
        return columns, {}
    counts = checks.sizes("the response", y[is_scored])
    family = Counts(counts, np.ones(len(counts)), exposure[is_scored])
    return columns, {"d2": family.score(log_rates[:, is_scored])}


def _predict_classes(
    data: NewRows, classes: Classes, y: np.ndarray | None
) -> tuple[Columns, Scores]:
    probabilities = np.exp(data.predictor.log_probabilities(data.X))
    likeliest = probabilities.argmax(axis=1)
    columns = {"prediction": likeliest}
    for name, probability in zip(classes.names, probabilities.T, strict=True):
        columns[f"p_{name}"] = probability
    if y is None:
        return columns, {}
    return columns, {"accuracy": np.mean(likeliest == y, where=~np.isnan(y))}
