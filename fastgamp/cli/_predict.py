"""``fastgamp predict``."""

import argparse
import sys
from pathlib import Path

import numpy as np

from fastgamp.cli import _common, _samples
from fastgamp.cli._common import FILE_HELP, Commands, Files
from fastgamp.cli._model_file import StoredModel
from fastgamp.cli._samples import VECTOR_HELP
from fastgamp.common import Rows, checks
from fastgamp.files.safety import blamed_on
from fastgamp.linear.families import Counts
from fastgamp.linear.responses import exposures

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
    files = Files(arguments)
    files.will_write(arguments.output, (".npz", ".csv"))
    files.will_plot(arguments.plot)
    files.keep(arguments.model)
    stored = StoredModel.load(arguments.model)
    X, y, exposure = _read(stored, arguments, files)
    if stored.classes is not None:
        columns, scores = _classes(stored, stored.classes, X, y)
    elif stored.predictor.link == "log":
        columns, scores = _counts(stored, X, y, exposure)
    else:
        columns, scores = _numbers(stored, X, y)
    if arguments.output:
        _common.write_columns(arguments.output, columns)
    if arguments.plot:
        shown = "prediction" if stored.classes is None else list(columns)[-1]
        values = columns[shown]
        _common.write_plot(arguments.plot, lambda ax: (ax.hist(values, 30), ax.set(xlabel=shown)))
    summary = {"rows": X.shape[0], **scores, "first_predictions": columns["prediction"][:5]}
    _common.report(summary, arguments.json)
    return 0


def _read(
    stored: StoredModel, arguments: argparse.Namespace, files: Files
) -> tuple[Rows, np.ndarray | None, np.ndarray | None]:
    """The features, the response and the exposure."""
    (source, name), n = files.open(arguments.data, stored.layout), stored.layout.width
    table = source.table
    if arguments.exposure and stored.predictor.link != "log":
        raise ValueError(f"{arguments.model}: it is no model of counts, so it takes no --exposure")

    def as_in_the_fit(given: str | None, column: str | None) -> str | None:
        has_it = table and column and (column in table.names if table.names else table.width > n)
        return column if given is None and has_it else given

    y = _samples.response(source, as_in_the_fit(arguments.target, stored.target), files)
    exposure = _samples.vector(source, as_in_the_fit(arguments.exposure, stored.exposure), files)
    if table and table.names and stored.names:
        with blamed_on(source.path):
            is_same = table.names == stored.names  # and so may repeat a name
            features = source.columns(list(range(n) if is_same else map(table.index, stored.names)))
    else:
        features = source.matrix(name, [y.column, exposure.column, *arguments.ignore])
    X = _samples.checked(source, features, y.values)
    if X.shape[1] != n:
        raise ValueError(f"{source.path}: it has {X.shape[1]} columns, but the model has {n}")
    return X, y.values, exposure.values


def _numbers(stored: StoredModel, X: Rows, y: np.ndarray | None) -> tuple[Columns, Scores]:
    mean = stored.predictor.mean(X)[:, 0]
    columns = {"prediction": mean, "std": np.sqrt(stored.predictor.variance(X)[:, 0])}
    if y is None:
        return columns, {}
    y = checks.real_vector("the response", y)
    return columns, {"r2": 1 - np.mean((y - mean) ** 2) / y.var() if y.var() else None}


def _counts(
    stored: StoredModel, X: Rows, y: np.ndarray | None, exposure: np.ndarray | None
) -> tuple[Columns, Scores]:
    if exposure is None and stored.exposure is not None:
        print("fastgamp: without --exposure, the predictions are rates", file=sys.stderr)
        y = None
    z, exposure = stored.predictor.mean(X).T, exposures("--exposure", exposure, X.shape[0])
    columns = {"prediction": exposure * np.exp(z[0])}
    if y is None:
        return columns, {}
    family = Counts(checks.sizes("the response", y), np.ones(len(y)), exposure)
    return columns, {"d2": family.score(z)}


def _classes(
    stored: StoredModel, classes: np.ndarray, X: Rows, y: np.ndarray | None
) -> tuple[Columns, Scores]:
    chances = np.exp(stored.predictor.log_probabilities(X))
    best, names = classes[chances.argmax(axis=1)], _samples.label_texts(classes)
    columns = {"prediction": best} | {f"p_{a}": b for a, b in zip(names, chances.T, strict=True)}
    if y is None:
        return columns, {}
    return columns, {"accuracy": np.mean(best.astype(object) == y.astype(object))}
