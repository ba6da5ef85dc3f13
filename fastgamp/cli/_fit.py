"""``fastgamp fit`` and ``fastgamp predict``."""

import argparse
import functools
import sys
import time
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import fastgamp as fg
from fastgamp.cli import _common, _models
from fastgamp.cli._common import FILE_HELP, Commands, Files
from fastgamp.cli._model_file import StoredModel
from fastgamp.common import Axes, Rows, checks
from fastgamp.files.safety import blamed_on
from fastgamp.files.source import Features, Source, split_name
from fastgamp.linear import bayes
from fastgamp.linear.model import class_probabilities
from fastgamp.matrices.prepare import real_rows

_DEFAULTS = bayes.Settings()
_TARGET_HELP = "the response: a column or array of DATA, or another file"


def register(commands: Commands) -> None:
    summary = "fit a Bayesian regression or classifier, with nothing to tune"
    add = _common.add_command(commands, "fit", summary, _fit).add_argument
    add("data", metavar="DATA", help=FILE_HELP)
    add("-o", "--output", type=Path, required=True, metavar="MODEL", help="the model file (.npz)")
    add("--target", help=f"{_TARGET_HELP}; by default its labels, or its array y or b")
    add("--task", choices=["regression", "classification"], help="by default, by the response")
    add("--prior", help=f"{_models.SYNTAX}; by default chosen by leave-one-out")
    add("--intercept", action=argparse.BooleanOptionalAction, default=True)
    add("--max-iter", type=int, default=_DEFAULTS.max_iter)
    add("--tol", type=float, default=_DEFAULTS.tol)
    add("--coefficients", type=Path, metavar="FILE", help="write them as .csv or .npz")
    add("--plot", type=Path, metavar="FILE", help="draw the coefficients and the run's history")

    add = _common.add_command(commands, "predict", "apply a fitted model", _predict).add_argument
    add("model", type=Path, metavar="MODEL", help="from fastgamp fit")
    add("data", metavar="DATA", help=FILE_HELP)
    add("-o", "--output", type=Path, help="write the predictions as .csv or .npz")
    add("--target", help=f"{_TARGET_HELP}, to score against; by default as in the fit")
    add("--plot", type=Path, metavar="FILE", help="draw the predictions")


def _fit(arguments: argparse.Namespace) -> int:
    from tqdm.auto import tqdm

    files = Files(arguments)
    files.will_write(arguments.output)
    files.will_write(arguments.coefficients, (".npz", ".csv"))
    files.will_plot(arguments.plot)
    asked = _models.parse("--prior", [arguments.prior] * bool(arguments.prior), fg.priors, files)
    prior = _models.build(asked, fg.priors) if asked else None
    source, name = files.open(arguments.data)
    y, column = _response(source, arguments.target, files)
    if y is None:
        raise ValueError(f"{source.path}: name its response with --target COLUMN or --target FILE")
    features = source.matrix(name, [column, *arguments.ignore])
    X = _checked(source, features, y)

    classes, codes = np.unique(y, return_inverse=True)
    evident = y.dtype.kind in "Ub" or len(classes) == 2
    classify = arguments.task == "classification" if arguments.task else evident
    start, max_iter = time.perf_counter(), checks.count("--max-iter", arguments.max_iter)
    with tqdm(desc="GAMP", disable=not _common.is_watched()) as bar, blamed_on(source.path):
        limits = arguments.tol, max_iter
        settings = bayes.Settings(prior, arguments.intercept, *limits, lambda _: bar.update())
        if not classify:
            fit = bayes.fit_regression(X, checks.real_vector("the response", y), settings)
        elif 2 <= len(classes) <= max(2, len(y) / 2):
            fit = bayes.fit_classification(X, codes, settings)
        else:
            found = f"{len(classes)} values in {len(y)} rows"
            raise ValueError(f"the response has {found}, so no classes")

    base = features.layout.base if features.layout else 1
    stored = StoredModel(fit.model, classes if classify else None, features.names, column, base)
    stored.save(arguments.output)
    if arguments.coefficients:
        _common.write_columns(arguments.coefficients, _coefficient_table(stored))
    if arguments.plot:
        history = functools.partial(fg.plot.history, fit.results[0])
        _common.write_plot(arguments.plot, functools.partial(_draw_coefficients, stored), history)
    summary = {
        "shape": X.shape,
        "task": "classification" if classify else "regression",
        "converged": fit.converged,
        "n_iter": max(result.n_iter for result in fit.results),
        "loo_accuracy" if classify else "loo_r2": fit.loo_score,
        "expected_nonzeros": fit.model.inclusion_prob.sum(axis=1).mean(),
        "seconds": time.perf_counter() - start,
    }
    _common.report(summary, arguments.json)
    if not fit.converged:
        print("fastgamp: the fit missed --tol; the model is its best iterate", file=sys.stderr)
    return _common.CONVERGED if fit.converged else _common.NOT_CONVERGED


def _predict(arguments: argparse.Namespace) -> int:
    files = Files(arguments)
    files.will_write(arguments.output, (".npz", ".csv"))
    files.will_plot(arguments.plot)
    files.keep(arguments.model)
    stored = StoredModel.load(arguments.model)
    (source, name), n = files.open(arguments.data, stored.layout), stored.layout.width
    table, target = source.table, arguments.target
    if table and target is None:
        has_it = stored.target in table.names if table.names else table.width > n
        target = stored.target if has_it else None
    y, column = _response(source, target, files)
    if table and table.names and stored.names:
        with blamed_on(source.path):
            is_same = table.names == stored.names  # and so may repeat a name
            features = source.columns(list(range(n) if is_same else map(table.index, stored.names)))
    else:
        features = source.matrix(name, [column, *arguments.ignore])
    X = _checked(source, features, y)
    if X.shape[1] != n:
        raise ValueError(f"{source.path}: it has {X.shape[1]} columns, but the model has {n}")

    summary: dict[str, object] = {"rows": X.shape[0]}
    if stored.classes is None:
        mean, variance = (outputs[:, 0] for outputs in stored.model.predict(X))
        columns, shown = {"prediction": mean, "std": np.sqrt(variance)}, mean
        if y is not None:
            y = checks.real_vector("the response", y)
            summary["r2"] = 1 - np.mean((y - mean) ** 2) / y.var() if y.var() else None
    else:
        probabilities = class_probabilities(stored.model.margins(X))
        columns = {"prediction": stored.classes[probabilities.argmax(axis=1)]}
        shown = probabilities[:, -1]
        columns |= dict(zip(_class_names("p", stored.classes), probabilities.T, strict=True))
        if y is not None:
            summary["accuracy"] = np.mean(columns["prediction"].astype(object) == y.astype(object))
    if arguments.output:
        _common.write_columns(arguments.output, columns)
    if arguments.plot:
        label = "prediction" if stored.classes is None else list(columns)[-1]
        _common.write_plot(arguments.plot, lambda ax: (ax.hist(shown, 30), ax.set(xlabel=label)))
    summary["first_predictions"] = columns["prediction"][:5]
    _common.report(summary, arguments.json)
    return 0


def _response(
    source: Source, target: str | None, files: Files
) -> tuple[np.ndarray | None, str | None]:
    """The response if there is one, and its column's name if it is part of the table."""
    if target is None:
        return source.vector() if source.has_vector else None, None
    is_column = source.table is not None and target in (source.table.names or ())
    is_file = not is_column and split_name(target)[0].is_file()
    owner, name = files.open(target) if is_file else (source, target)
    return owner.vector(name), name if owner is source and source.table else None


def _checked(source: Source, features: Features, y: np.ndarray | None) -> Rows:
    """The features as a finite float64 array or canonical CSR array."""
    with blamed_on(source.path):
        if isinstance(features.X, fg.Matrix) or features.X.dtype.kind == "c":
            raise ValueError("features must be a real array or table; use fastgamp solve")
        X = real_rows(features.X)
        if y is not None and len(y) != X.shape[0]:
            raise ValueError(f"it has {X.shape[0]} rows, but the response has {len(y)} values")
        if y is not None and y.dtype.kind != "U":
            checks.real_vector("the response", y)
        return X


def _class_names(prefix: str, classes: np.ndarray) -> list[str]:
    suffix = ".0" if classes.dtype.kind == "f" else ""
    return [f"{prefix}_{str(label).removesuffix(suffix)}" for label in classes.tolist()]


def _coefficient_table(stored: StoredModel) -> dict[str, ArrayLike]:
    model, classes, numbers = stored.model, stored.classes, np.arange(len(stored.model.means))
    columns: dict[str, ArrayLike] = {"name": stored.names or numbers + stored.base}
    fields = model.coef, np.sqrt(model.coef_var), model.inclusion_prob
    for name, rows in zip(("coef", "std", "inclusion_prob"), fields, strict=True):
        names = [name] if classes is None or len(rows) == 1 else _class_names(name, classes)
        columns |= dict(zip(names, rows, strict=True))
    return columns


def _draw_coefficients(stored: StoredModel, ax: Axes) -> None:
    coef, reach = stored.model.coef[0], 2 * np.sqrt(stored.model.coef_var[0])
    ax.vlines(np.arange(len(coef)), coef - reach, coef + reach, color="0.8")
    ax.plot(coef, ".")
    ax.set(xlabel="feature", ylabel="coefficient, with two deviations")
