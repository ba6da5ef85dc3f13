"""``fastgamp fit``."""

import argparse
import functools
import time
import warnings
from pathlib import Path
from typing import get_args

import numpy as np

import fastgamp as fg
from fastgamp.cli import _models, _training
from fastgamp.cli._classes import Classes, label_texts
from fastgamp.cli._commands import (
    FILE_HELP,
    NOT_CONVERGED,
    SUCCESS,
    VECTOR_HELP,
    Commands,
    add_command,
)
from fastgamp.cli._files import Files
from fastgamp.cli._model_file import StoredModel
from fastgamp.cli._output import (
    TABLE_SUFFIXES,
    print_summary,
    print_warning,
    write_columns,
    write_plot,
)
from fastgamp.cli._samples import read_parameter
from fastgamp.cli._training import MAX_LISTED_COLUMNS, TrainingData
from fastgamp.common import Axes, checks
from fastgamp.common.progress import progress_bar
from fastgamp.files.messages import blamed_on
from fastgamp.regression import responses
from fastgamp.regression.bayes import BayesianFit
from fastgamp.regression.model import summary
from fastgamp.regression.settings import Settings, Weighting

_DEFAULTS = Settings()
_SCORE_NAMES = {"regression": "loo_r2", "classification": "loo_accuracy", "poisson": "loo_d2"}

# Each statistic has a row for each output, with the coefficients and then the intercept.
Estimates = dict[str, np.ndarray]


def register(commands: Commands) -> None:
    about = "fit a Bayesian regression or classifier, with nothing to tune"
    add = add_command(commands, "fit", about, _run).add_argument
    add("data", metavar="DATA", help=FILE_HELP)
    add("-o", "--output", type=Path, required=True, metavar="MODEL", help="the model file (.npz)")
    add("--target", help=f"the response: {VECTOR_HELP}; by default its labels, or its array y or b")
    add("--task", choices=list(_SCORE_NAMES), help="by default, by the response and --exposure")
    add("--categorical", action="append", default=[], metavar="COLUMN", help="though of numbers")
    add("--weights", help=f"of the rows: {VECTOR_HELP}")
    meaning = "relative: only their ratios matter; frequency: a row counts that many times"
    add("--weighting", choices=get_args(Weighting), default=_DEFAULTS.weighting, help=meaning)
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


def _run(arguments: argparse.Namespace) -> int:
    files = Files(arguments)
    files.will_write(arguments.output)
    files.will_write(arguments.coefficients, TABLE_SUFFIXES)
    files.will_plot(arguments.plot)
    level = checks.fraction("--level", arguments.level)
    data, settings, group_labels = _read_problem(arguments, files)

    start = time.perf_counter()
    with (
        progress_bar("steps") as bar,
        blamed_on(data.source.path),
        warnings.catch_warnings(
            record=True, action="always", category=fg.AccuracyWarning
        ) as caught,
    ):
        fit = _fit(data, arguments.class_weight, settings._replace(on_step=bar.advance))
        model = fit.stored

    estimates = summary(model, level)
    stored = StoredModel(model, data.classes, data.schema)
    files.write(arguments.output, lambda path: stored.save(path, data.feature_names))
    files.write(arguments.coefficients, lambda path: _write_coefficients(path, estimates, data))
    files.write(arguments.plot, lambda path: _write_plot(path, estimates, fit))
    report = _describe_fit(data, fit, model.loo_score, estimates, group_labels)
    report["seconds"] = time.perf_counter() - start
    with files.closing():
        print_summary(report, arguments.json)
        for message in dict.fromkeys(str(warning.message) for warning in caught or ()):
            print_warning(message)
        if not fit.converged:
            print_warning("the fit missed --tol; the model is its best iterate")
    return SUCCESS if fit.converged else NOT_CONVERGED


def _read_problem(
    arguments: argparse.Namespace, files: Files
) -> tuple[TrainingData, Settings, np.ndarray | None]:
    """Return the data, the settings of the fit, and the labels of the groups if there are any."""
    settings = _read_settings(arguments, files)
    data = _training.read(arguments, settings, files)
    names = data.feature_names
    if names.dtype.kind == "U":
        # A file may list a prior's values by the features' names, which are known only now.
        settings = _read_settings(arguments, files, names.tolist())
    if arguments.unpenalized:
        mask = _training.unpenalized_mask(data, arguments.unpenalized)
        settings = settings._replace(is_unpenalized=mask)
    if not arguments.groups:
        return data, settings, None
    group_labels, group_codes = _training.read_groups(data, arguments.groups, files)
    return data, settings._replace(groups=group_codes), group_labels


def _read_settings(
    arguments: argparse.Namespace, files: Files, feature_names: list[str] | None = None
) -> Settings:
    prior = None
    if arguments.prior:
        read = functools.partial(read_parameter, files, names=feature_names)
        specs = _models.parse("--prior", [arguments.prior], fg.priors, read)
        prior = _models.build(specs, fg.priors)
    tol = checks.number("--tol", arguments.tol, checks.non_negative)
    max_iter = checks.count("--max-iter", arguments.max_iter)
    return Settings(prior, arguments.intercept, tol, max_iter, weighting=arguments.weighting)


def _fit(data: TrainingData, class_weight: str | None, settings: Settings) -> BayesianFit:
    X = data.X
    y = data.y
    weights = data.weights
    if data.classes is not None:
        if class_weight == "balanced":
            weights = weights * responses.balancing(y, weights)[y]
        elif class_weight:
            weights = weights * _parse_class_weights(class_weight, data.classes)[y]
        return responses.fit_classification(X, y, weights, settings)
    if data.task == "regression":
        return responses.fit_regression(X, y, weights, settings)
    exposure = responses.exposures("--exposure", data.exposure, len(y))
    counts = checks.sizes("the response", y)
    return responses.fit_counts(X, counts, exposure, weights, settings)


def _parse_class_weights(text: str, classes: Classes) -> np.ndarray:
    """Return the weight of each class, from ``LABEL=WEIGHT,...``. One that is not listed has 1."""
    n_classes = len(classes.texts)
    weights = np.ones(n_classes)
    spellings = classes.texts + classes.names
    for pair in text.split(","):
        label, _, value = pair.rpartition("=")
        try:
            weights[spellings.index(label) % n_classes] = float(value)
        except ValueError:
            wanted = f"balanced, or LABEL=WEIGHT with labels among {', '.join(classes.texts)}"
            raise ValueError(f"--class-weight must be {wanted}; got {text!r}") from None
    return checks.sizes("--class-weight", weights)


def _describe_fit(
    data: TrainingData,
    fit: BayesianFit,
    loo_score: float,
    estimates: Estimates,
    group_labels: np.ndarray | None,
) -> dict[str, object]:
    """Return the summary that the command prints."""
    report: dict[str, object] = {
        "shape": (len(data.y), data.schema.layout.width),
        "task": data.task,
        "converged": fit.converged,
        "n_iter": max(len(fit.residuals), 1),
        _SCORE_NAMES[data.task]: loo_score,
    }
    if data.classes:
        report["classes"] = data.classes.texts
    report["expected_nonzeros"] = fit.inclusion_prob.sum(axis=1).mean()
    report["intercept"] = estimates["mean"][:, -1].squeeze()
    report["intercept_std"] = estimates["std"][:, -1].squeeze()
    if data.task == "regression":
        report["noise_var"] = fit.noise_var
    if data.task == "poisson":
        report["dispersion"] = fit.family.dispersion
    if group_labels is not None:
        report["group_var"] = dict(zip(label_texts(group_labels), fit.group_var, strict=True))
    return report


def _write_coefficients(path: Path, estimates: Estimates, data: TrainingData) -> None:
    suffixes = [""]
    if data.classes and len(data.classes.texts) > 2:
        suffixes = [f"_{name}" for name in data.classes.names]
    columns = {}
    for statistic in ("mean", "std", "inclusion_prob", "low", "high"):
        heading = "coef" if statistic == "mean" else statistic
        for suffix, row in zip(suffixes, estimates[statistic], strict=True):
            columns[heading + suffix] = row[:-1]

    names = data.feature_names
    used = data.schema.used
    base, width = data.schema.layout
    if used is not None and width <= MAX_LISTED_COLUMNS:
        # The columns that were left out as empty are listed with zeros.
        columns = {name: np.bincount(used, values, width) for name, values in columns.items()}
        names = np.arange(width) + base
    elif used is not None:
        data.source.origin.notes.add("its empty columns have coefficients of 0, and are not listed")
    write_columns(path, {"name": names, **columns})


def _write_plot(path: Path, estimates: Estimates, fit: BayesianFit) -> None:
    def draw_coefficients(ax: Axes) -> None:
        coef, low, high = (estimates[statistic][0, :-1] for statistic in ("mean", "low", "high"))
        ax.vlines(np.arange(len(coef)), low, high, color="0.8")
        ax.plot(coef, ".")
        ax.set(xlabel="feature", ylabel="coefficient, with its interval")

    def draw_history(ax: Axes) -> None:
        scale = "log" if any(fit.residuals) else "linear"
        ax.plot(np.arange(len(fit.residuals)) + 1, fit.residuals, ".-")
        ax.set(xlabel="iteration", ylabel="residual", yscale=scale)

    write_plot(path, draw_coefficients, draw_history)
