"""The data of ``fit``, as features and a response."""

import argparse
from typing import NamedTuple

import numpy as np

from fastgamp.cli import _encoding
from fastgamp.cli._classes import Classes
from fastgamp.cli._encoding import Rule
from fastgamp.cli._files import Files
from fastgamp.cli._model_file import Inputs
from fastgamp.cli._samples import Samples, only_columns
from fastgamp.common import Rows
from fastgamp.files.libsvm import Layout
from fastgamp.files.limits import check_shape
from fastgamp.files.messages import Refusal, blamed_on, quoted
from fastgamp.files.source import Source
from fastgamp.files.tables.column import Column
from fastgamp.files.tables.table import Table
from fastgamp.linear import responses
from fastgamp.linear.columns import column_mask, group_codes
from fastgamp.linear.settings import Settings

MOST_LISTED = 1 << 20  # of a wider sparse matrix, only the columns with entries are listed


class Training(NamedTuple):
    """The rows that have a response. For `classes`, y is the place among them."""

    source: Source
    task: str
    X: Rows
    y: np.ndarray
    weights: np.ndarray
    exposure: np.ndarray | None
    classes: Classes | None
    inputs: Inputs

    @property
    def names(self) -> np.ndarray:
        """Of the features."""
        rules, used, (base, width) = self.inputs.rules, self.inputs.used, self.inputs.layout
        if rules is None:
            return (np.arange(width) if used is None else used) + base
        if all(rule.name is None and rule.kind == "number" for rule in rules):
            return np.arange(len(rules)) + 1
        return np.array([own for k, rule in enumerate(rules, 1) for own in rule.feature_names(k)])


def read(arguments: argparse.Namespace, settings: Settings, files: Files) -> Training:
    samples = Samples(arguments.data, files)
    source, target = samples.source, samples.response(arguments.target)
    if target.column is None:
        raise ValueError(f"{source.path}: name its response with --target COLUMN or --target FILE")
    weighted, exposed = samples.vector(arguments.weights), samples.vector(arguments.exposure)
    task = _task(arguments, target.column)
    rows, y, classes = _response(target.column, task)
    given, exposure = (own.take(rows).numbers() if own else None for own, _ in (weighted, exposed))
    with blamed_on(source.path):
        weights = responses.row_weights("--weights", given, len(rows))

    rules, used = None, None
    if samples.table:
        without = [target.name, weighted.name, exposed.name, *arguments.ignore]
        places = source.places(samples.name, without)
        X, rules = _encoded(samples.table, places, rows, weights, arguments.categorical)
        layout = Layout(1, X.shape[1])
    elif arguments.categorical:
        raise Refusal(f"{source.path}: --categorical is for tables, and this is a matrix")
    else:
        X = samples.X if len(rows) == samples.height else samples.X[rows]
        layout = samples.features.layout or Layout(1, X.shape[1])
        if (used := _used(X, layout, arguments, settings)) is not None:
            X = only_columns(X, used)
    with blamed_on(source.path):
        check_shape(X.shape)
    exposure_name = exposed.name or (None if exposure is None else "")
    inputs = Inputs(layout, used, rules, target.name, exposure_name, files.missing)
    return Training(source, task, X, y, weights, exposure, classes, inputs)


def _encoded(
    table: Table, places: list[int], rows: np.ndarray, weights: np.ndarray, categorical: list[str]
) -> tuple[Rows, list[Rule]]:
    columns, forced = (
        [table.columns[k].take(rows) for k in places],
        set(map(table.index, categorical)),
    )
    names = [table.names[k] if table.names else None for k in places]
    rules = _encoding.learn(columns, names, weights, [k in forced for k in places])
    kept = [k for k, rule in enumerate(rules) if rule.width]
    return _encoding.encode([rules[k] for k in kept], [columns[k] for k in kept])[0], rules


def with_columns(
    settings: Settings, data: Training, arguments: argparse.Namespace, files: Files
) -> tuple[Settings, np.ndarray | None]:
    """The settings with ``--unpenalized`` and ``--groups``, and the groups' labels."""
    rules, width, groups = data.inputs.rules or [], data.X.shape[1], None
    if arguments.unpenalized:
        names = list(map(str, data.names))
        owners = (rule.name or str(k) for k, rule in enumerate(rules, 1) for _ in range(rule.width))
        whole = [own if own in arguments.unpenalized else None for own in owners]
        names = [own or name for own, name in zip(whole or names, names, strict=True)]
        settings = settings._replace(
            free=column_mask("--unpenalized", arguments.unpenalized, width, names)
        )
    if arguments.groups:
        labels = _for_each_feature(files.vector(arguments.groups), rules)
        groups, codes = group_codes("--groups", labels, width)
        settings = settings._replace(groups=codes)
    return settings, groups


def _for_each_feature(labels: np.ndarray, rules: list[Rule]) -> np.ndarray:
    """From a label for each column, or for each that is used."""
    widths = [rule.width for rule in rules]
    for counts in (widths, list(filter(None, widths))):
        if len(counts) == len(labels):
            return np.repeat(labels, counts)
    return labels


def _task(arguments: argparse.Namespace, y: Column) -> str:
    task = arguments.task or ("poisson" if arguments.exposure else None)
    if task is None:
        task = "classification"
        if y.is_numeric and not arguments.class_weight:
            values = y.numbers(may_miss=True, advice="; see --missing and --task classification")
            count = len(np.unique(values[~np.isnan(values)]))
            is_pair = count == 2 or (count == 1 and len(y.labels.levels) == 2)  # as 1.1 and 1.10
            task = task if is_pair else "regression"
    if arguments.exposure and task != "poisson":
        raise ValueError(f"--exposure is for --task poisson, and this is {task}")
    if arguments.class_weight and task != "classification":
        raise ValueError(f"--class-weight is for --task classification, and this is {task}")
    return task


def _response(column: Column, task: str) -> tuple[np.ndarray, np.ndarray, Classes | None]:
    """The rows that have one, and theirs."""
    origin, classes = column.origin, Classes.of(column) if task == "classification" else None
    y = column.labels.codes if classes else column.numbers(may_miss=True, advice="; see --missing")
    is_given = y >= 0 if classes else ~np.isnan(y)
    if not is_given.any():
        raise Refusal(f"{origin.path}: the response {column.title} is missing in every row")
    if not is_given.all():
        shown = [f"{origin.unit} {line}" for line in column.lines[~is_given]]
        words = ", ".join(map(quoted, column.texts.take(~is_given).levels[:4]))
        what = f"{len(shown):,} of {len(y):,} rows left out, as {column.title} is missing ({words})"
        origin.notes.add(what, *shown)
    y = y[is_given]
    if classes and not 2 <= len(classes.texts) <= max(2, len(y) / 2):
        found = f"{len(classes.texts)} values in {len(y)} rows, such as {quoted(classes.texts[0])}"
        raise Refusal(f"{origin.path}: the response has {found}, so no classes")
    if not classes and len(y) > 8 and y[-1] and np.isclose(y[-1], y[:-1].sum(), rtol=1e-3, atol=0):
        origin.notes.add("its last row is read as data, though it may be a total")
    return np.flatnonzero(is_given), y, classes


def _used(
    X: Rows, layout: Layout, arguments: argparse.Namespace, settings: Settings
) -> np.ndarray | None:
    """The columns to fit, if a sparse matrix has empty ones that nothing tells by place."""
    prior = settings.prior
    is_placed = settings.keeps_idle and (layout.width <= MOST_LISTED or (prior and prior.per_entry))
    if isinstance(X, np.ndarray) or arguments.groups or is_placed:
        return None
    named = (int(own) - layout.base for own in arguments.unpenalized if own.isdecimal())
    used = np.union1d(X.indices, np.array([k for k in named if 0 <= k < layout.width], np.int64))
    return used if 0 < len(used) < layout.width else None
