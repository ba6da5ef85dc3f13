"""``fastgamp fit``."""

import argparse
import functools
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import fastgamp as fg
from fastgamp.cli import _common, _models, _training
from fastgamp.cli._classes import Classes, label_texts
from fastgamp.cli._common import FILE_HELP, Commands
from fastgamp.cli._files import Files
from fastgamp.cli._model_file import StoredModel
from fastgamp.cli._samples import VECTOR_HELP, parameter
from fastgamp.cli._training import MOST_LISTED, Training
from fastgamp.common import Axes, checks
from fastgamp.files.messages import blamed_on
from fastgamp.regression import responses
from fastgamp.regression.bayes import Fit
from fastgamp.regression.settings import Settings
from fastgamp.regression.summary import summary

_DEFAULTS = Settings()
_SCORES = {"regression": "loo_r2", "classification": "loo_accuracy", "poisson": "loo_d2"}

Estimates = dict[str, np.ndarray]


def register(commands: Commands) -> None:
    about = "fit a Bayesian regression or classifier, with nothing to tune"
    add = _common.add_command(commands, "fit", about, _fit).add_argument
    add("data", metavar="DATA", help=FILE_HELP)
    add("-o", "--output", type=Path, required=True, metavar="MODEL", help="the model file (.npz)")
    add("--target", help=f"the response: {VECTOR_HELP}; by default its labels, or its array y or b")
    add("--task", choices=list(_SCORES), help="by default, by the response and --exposure")
    add("--categorical", action="append", default=[], metavar="COLUMN", help="though of numbers")
    add("--weights", help=f"how many times each row counts: {VECTOR_HELP}")
    add("--class-weight", metavar="WEIGHTS", help="balanced, or LABEL=WEIGHT,...")
    add("--exposure", help=f"of counts: {VECTOR_HELP}")
    add("--prior", help=f"{_models.SYNTAX}; by default a dense and a sparse one, mixed")
    add("--groups", metavar="FILE", help="a label for each column; each label learns a variance")
    add("--unpenalized", action="append", default=[], metavar="COLUMN", help="give it a flat prior")
    add("--intercept", action=argparse.BooleanOptionalAction, default=True)
    add("--max-iter", type=int, default=_DEFAULTS.max_iter)
    add("--tol", type=float, default=_DEFAULTS.tol)
    add("--coefficients", type=Path, metavar="FILE", help="write them as .csv or .npz")
    add("--level", type=float, default=0.95, help="the probability of their intervals")
    add("--plot", type=Path, metavar="FILE", help="draw the coefficients and the run's history")


def _fit(arguments: argparse.Namespace) -> int:
    from tqdm.auto import tqdm

    files = Files(arguments)
    files.will_write(arguments.output)
    files.will_write(arguments.coefficients, (".npz", ".csv"))
    files.will_plot(arguments.plot)
    level, settings = checks.fraction("--level", arguments.level), _settings(arguments, files)
    data = _training.read(arguments, settings, files)
    if data.names.dtype.kind == "U":  # a prior's values may be listed by the features' names
        settings = _settings(arguments, files, data.names.tolist())
    settings, groups = _training.with_columns(settings, data, arguments, files)

    task, start = data.task, time.perf_counter()
    bar = tqdm(desc="steps", disable=not _common.is_watched())
    caught = warnings.catch_warnings(record=True, action="always", category=fg.AccuracyWarning)
    with bar, blamed_on(data.source.path), caught as doubts:
        fit = _fitted(data, arguments.class_weight, settings._replace(on_step=bar.update))
        model = fit.stored

    estimates, stored = summary(model, level), StoredModel(model, data.classes, data.inputs)
    files.write(arguments.output, lambda path: stored.save(path, data.names))
    files.write(arguments.coefficients, functools.partial(_write_coefficients, estimates, data))
    files.write(arguments.plot, functools.partial(_write_plot, estimates, fit))
    shape = len(data.y), data.inputs.layout.width
    told = {"shape": shape, "task": task, "converged": fit.converged}
    told |= {"n_iter": max(len(fit.residuals), 1), _SCORES[task]: model.loo_score}
    told |= {"classes": data.classes.texts} if data.classes else {}
    told |= _learned(task, fit, estimates, groups) | {"seconds": time.perf_counter() - start}
    with files.closing():
        _common.report(told, arguments.json)
        for doubt in dict.fromkeys(str(own.message) for own in doubts or ()):
            print(f"fastgamp: {doubt}", file=sys.stderr)
        if not fit.converged:
            print("fastgamp: the fit missed --tol; the model is its best iterate", file=sys.stderr)
    return _common.CONVERGED if fit.converged else _common.NOT_CONVERGED


def _settings(
    arguments: argparse.Namespace, files: Files, names: list[str] | None = None
) -> Settings:
    texts = [arguments.prior] if arguments.prior else []
    read = functools.partial(parameter, files, names=names)
    asked = _models.parse("--prior", texts, fg.priors, read)
    prior = _models.build(asked, fg.priors) if asked else None
    tol = checks.number("--tol", arguments.tol, checks.non_negative)
    return Settings(prior, arguments.intercept, tol, checks.count("--max-iter", arguments.max_iter))


def _fitted(data: Training, class_weight: str | None, settings: Settings) -> Fit:
    X, y, weights = data.X, data.y, data.weights
    if data.classes is None:
        if data.task == "regression":
            return responses.fit_regression(X, y, weights, settings)
        exposure = responses.exposures("--exposure", data.exposure, len(y))
        return responses.fit_counts(X, checks.sizes("the response", y), exposure, weights, settings)
    if class_weight == "balanced":
        weights = weights * responses.balancing(y, weights)[y]
    elif class_weight:
        weights = weights * _class_factors(class_weight, data.classes)[y]
    return responses.fit_classification(X, y, weights, settings)


def _class_factors(text: str, classes: Classes) -> np.ndarray:
    factors, labels = np.ones(len(classes.texts)), classes.texts + classes.names
    for label, _, value in (pair.rpartition("=") for pair in text.split(",")):
        try:
            factors[labels.index(label) % len(factors)] = float(value)
        except ValueError:
            wanted = f"balanced, or LABEL=WEIGHT with labels among {', '.join(classes.texts)}"
            raise ValueError(f"--class-weight must be {wanted}; got {text!r}") from None
    return checks.sizes("--class-weight", factors)


def _learned(
    task: str, fit: Fit, estimates: Estimates, groups: np.ndarray | None
) -> dict[str, object]:
    found: dict[str, object] = {"expected_nonzeros": fit.inclusion_prob.sum(axis=1).mean()}
    found["intercept"] = estimates["mean"][:, -1].squeeze()
    found["intercept_std"] = estimates["std"][:, -1].squeeze()
    if task == "regression":
        found["noise_var"] = fit.noise_var
    if task == "poisson":
        found["dispersion"] = fit.family.dispersion
    if groups is not None:
        found["group_var"] = dict(zip(label_texts(groups), fit.group_var, strict=True))
    return found


def _write_coefficients(estimates: Estimates, data: Training, path: Path) -> None:
    classes, used, (base, width) = data.classes, data.inputs.used, data.inputs.layout
    suffixes = [f"_{own}" for own in classes.names] if classes and len(classes.texts) > 2 else [""]
    columns = {}
    for key in ("mean", "std", "inclusion_prob", "low", "high"):
        for suffix, row in zip(suffixes, estimates[key], strict=True):
            columns[key.replace("mean", "coef") + suffix] = row[:-1]
    names = data.names
    if used is not None and width <= MOST_LISTED:
        columns = {name: np.bincount(used, values, width) for name, values in columns.items()}
        names = np.arange(width) + base
    elif used is not None:
        data.source.origin.notes.add("its empty columns have coefficients of 0, and are not listed")
    _common.write_columns(path, {"name": names, **columns})


def _write_plot(estimates: Estimates, fit: Fit, path: Path) -> None:
    coefficients = functools.partial(_draw_coefficients, estimates)
    _common.write_plot(path, coefficients, functools.partial(_draw_history, fit))


def _draw_coefficients(estimates: Estimates, ax: Axes) -> None:
    coef, low, high = (estimates[key][0, :-1] for key in ("mean", "low", "high"))
    ax.vlines(np.arange(len(coef)), low, high, color="0.8")
    ax.plot(coef, ".")
    ax.set(xlabel="feature", ylabel="coefficient, with its interval")


def _draw_history(fit: Fit, ax: Axes) -> None:
    ax.plot(np.arange(len(fit.residuals)) + 1, fit.residuals, ".-")
    ax.set(xlabel="iteration", ylabel="residual", yscale="log" if any(fit.residuals) else "linear")
