"""``fastgamp fit``."""

import argparse
import functools
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import fastgamp as fg
from fastgamp.cli import _common, _models, _samples
from fastgamp.cli._common import FILE_HELP, Commands, Files
from fastgamp.cli._model_file import StoredModel
from fastgamp.cli._samples import VECTOR_HELP, label_texts
from fastgamp.common import Axes, Rows, checks
from fastgamp.files.safety import blamed_on
from fastgamp.linear import responses
from fastgamp.linear.bayes import Fit
from fastgamp.linear.columns import column_mask, group_codes
from fastgamp.linear.settings import Settings
from fastgamp.linear.summary import summary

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
    add("--weights", help=f"how many times each row counts: {VECTOR_HELP}")
    add("--class-weight", metavar="WEIGHTS", help="balanced, or LABEL=WEIGHT,...")
    add("--exposure", help=f"of counts: {VECTOR_HELP}")
    add("--prior", help=f"{_models.SYNTAX}; by default a dense and a sparse one, mixed")
    add("--groups", metavar="FILE", help="a label for each feature; each label learns a variance")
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
    source, name = files.open(arguments.data)
    y = _samples.response(source, arguments.target, files)
    if y.values is None:
        raise ValueError(f"{source.path}: name its response with --target COLUMN or --target FILE")
    weights = _samples.vector(source, arguments.weights, files)
    exposure = _samples.vector(source, arguments.exposure, files)
    features = source.matrix(name, [y.column, weights.column, exposure.column, *arguments.ignore])
    X = _samples.checked(source, features, y.values)
    base = features.layout.base if features.layout else 1
    names = features.names or np.arange(X.shape[1]) + base
    groups = None
    if arguments.groups:
        groups, codes = group_codes("--groups", files.vector(arguments.groups), X.shape[1])
        settings = settings._replace(groups=codes)
    if arguments.unpenalized:
        free = column_mask("--unpenalized", arguments.unpenalized, X.shape[1], map(str, names))
        settings = settings._replace(free=free)

    task, start = _task(arguments, y.values), time.perf_counter()
    bar = tqdm(desc="steps", disable=not _common.is_watched())
    caught = warnings.catch_warnings(record=True, action="always", category=fg.AccuracyWarning)
    with bar, blamed_on(source.path), caught as doubts:
        settings = settings._replace(on_step=bar.update)
        rows = y.values, weights.values, exposure.values
        fit = _fitted(task, X, *rows, arguments.class_weight, settings)
        estimates, score = summary(fit, level), fit.loo_score
        predictor = fit.with_covariance if task == "regression" else fit.predictor

    classes = np.unique(y.values) if task == "classification" else None
    exposed = exposure.column or (None if exposure.values is None else "")
    stored = StoredModel(predictor, classes, features.names, y.column, exposed, base)
    stored.save(arguments.output, coef_var=fit.coef_var, inclusion_prob=fit.inclusion_prob)
    if arguments.coefficients:
        _common.write_columns(arguments.coefficients, _table(estimates, names, classes))
    if arguments.plot:
        coefficients = functools.partial(_draw_coefficients, estimates)
        _common.write_plot(arguments.plot, coefficients, functools.partial(_draw_history, fit))
    told = {"shape": X.shape, "task": task, "converged": fit.converged}
    told |= {"n_iter": max(len(fit.residuals), 1), _SCORES[task]: score}
    told |= _learned(task, fit, estimates, groups) | {"seconds": time.perf_counter() - start}
    _common.report(told, arguments.json)
    for doubt in dict.fromkeys(str(own.message) for own in doubts or ()):
        print(f"fastgamp: {doubt}", file=sys.stderr)
    if not fit.converged:
        print("fastgamp: the fit missed --tol; the model is its best iterate", file=sys.stderr)
    return _common.CONVERGED if fit.converged else _common.NOT_CONVERGED


def _settings(arguments: argparse.Namespace, files: Files) -> Settings:
    asked = _models.parse("--prior", [arguments.prior] * bool(arguments.prior), fg.priors, files)
    prior = _models.build(asked, fg.priors) if asked else None
    tol = checks.number("--tol", arguments.tol, checks.non_negative)
    return Settings(prior, arguments.intercept, tol, checks.count("--max-iter", arguments.max_iter))


def _task(arguments: argparse.Namespace, y: np.ndarray) -> str:
    has_classes = arguments.class_weight or y.dtype.kind in "Ub" or len(np.unique(y)) == 2
    evident = "poisson" if arguments.exposure else "classification" if has_classes else "regression"
    task = arguments.task or evident
    if arguments.exposure and task != "poisson":
        raise ValueError(f"--exposure is for --task poisson, and this is {task}")
    if arguments.class_weight and task != "classification":
        raise ValueError(f"--class-weight is for --task classification, and this is {task}")
    return task


def _fitted(
    task: str,
    X: Rows,
    y: np.ndarray,
    weights: np.ndarray | None,
    exposure: np.ndarray | None,
    class_weight: str | None,
    settings: Settings,
) -> Fit:
    weights = responses.row_weights("--weights", weights, len(y))
    if task == "regression":
        return responses.fit_regression(X, checks.real_vector("the response", y), weights, settings)
    if task == "poisson":
        exposure = responses.exposures("--exposure", exposure, len(y))
        return responses.fit_counts(X, checks.sizes("the response", y), exposure, weights, settings)
    classes, codes = np.unique(y, return_inverse=True)
    if not 2 <= len(classes) <= max(2, len(y) / 2):
        raise ValueError(f"the response has {len(classes)} values in {len(y)} rows, so no classes")
    if class_weight == "balanced":
        weights *= responses.balancing(codes, weights)[codes]
    elif class_weight:
        weights *= _class_factors(class_weight, label_texts(classes))[codes]
    return responses.fit_classification(X, codes, weights, settings)


def _class_factors(text: str, labels: list[str]) -> np.ndarray:
    factors = np.ones(len(labels))
    for label, _, value in (pair.rpartition("=") for pair in text.split(",")):
        try:
            factors[labels.index(label)] = float(value)
        except ValueError:
            wanted = f"balanced, or LABEL=WEIGHT with labels among {', '.join(labels)}"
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


def _table(
    estimates: Estimates, names: ArrayLike, classes: np.ndarray | None
) -> dict[str, ArrayLike]:
    columns, is_single = {"name": names}, classes is None or len(classes) == 2
    suffixes = [""] if classes is None or is_single else [f"_{own}" for own in label_texts(classes)]
    for key in ("mean", "std", "inclusion_prob", "low", "high"):
        for suffix, row in zip(suffixes, estimates[key], strict=True):
            columns[key.replace("mean", "coef") + suffix] = row[:-1]
    return columns


def _draw_coefficients(estimates: Estimates, ax: Axes) -> None:
    coef, low, high = (estimates[key][0, :-1] for key in ("mean", "low", "high"))
    ax.vlines(np.arange(len(coef)), low, high, color="0.8")
    ax.plot(coef, ".")
    ax.set(xlabel="feature", ylabel="coefficient, with its interval")


def _draw_history(fit: Fit, ax: Axes) -> None:
    ax.plot(np.arange(len(fit.residuals)) + 1, fit.residuals, ".-")
    ax.set(xlabel="iteration", ylabel="residual", yscale="log" if any(fit.residuals) else "linear")
