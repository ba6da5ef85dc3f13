"""The data of ``fit``, as features and a response."""

import argparse
from typing import NamedTuple

import numpy as np

from fastgamp.cli._classes import Classes
from fastgamp.cli._files import Files
from fastgamp.cli._model_file import Inputs
from fastgamp.cli._samples import Samples, only_columns, parameter, rows_with_response
from fastgamp.common import Rows
from fastgamp.files.libsvm import Layout
from fastgamp.files.limits import check_shape
from fastgamp.files.messages import Refusal, blamed_on, quoted
from fastgamp.files.source import Source
from fastgamp.files.tables.column import Column
from fastgamp.regression import encoding, responses
from fastgamp.regression.columns import column_mask, group_codes
from fastgamp.regression.encoding import Rule
from fastgamp.regression.settings import Settings

MOST_LISTED = 1 << 20  # of a wider sparse matrix, only the columns with entries are listed
_FEW_ROWS = 20  # in so few, 1, 2, 3, ... may well be doses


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
        if all(rule.name is None and rule.width == 1 for rule in rules):
            return np.arange(len(rules)) + 1
        return np.array([own for k, rule in enumerate(rules, 1) for own in rule.feature_names(k)])


def read(arguments: argparse.Namespace, settings: Settings, files: Files) -> Training:
    samples = Samples(arguments.data, files)
    source, target = samples.source, samples.vector(arguments.target, is_response=True)
    if target.column is None:
        raise ValueError(f"{source.path}: name its response with --target COLUMN or --target FILE")
    weighted, exposed = samples.vector(arguments.weights), samples.vector(arguments.exposure)
    task = _task(arguments, target.column)
    without = [target.name, weighted.name, exposed.name, *arguments.ignore]
    places = samples.places(without) if samples.table else []
    rows = _by_id(rows_with_response([target.column]), samples, target.column)
    y, classes = _response(target.column.take(rows), task)
    given, exposure = (own.take(rows).numbers() if own else None for own, _ in (weighted, exposed))
    with blamed_on(source.path):
        weights = responses.row_weights("--weights", given, len(rows))

    rules, used = None, None
    if samples.table:
        X, rules = _encoded(samples, places, rows, weights, arguments.categorical)
        layout = Layout(1, X.shape[1])
    elif arguments.categorical:
        raise Refusal(f"{source.path}: --categorical is for tables, and this is a matrix")
    else:
        X = samples.X if len(rows) == len(samples.rows) else samples.X[rows]
        layout = samples.features.layout or Layout(1, X.shape[1])
        if (used := _used(X, layout, arguments, settings)) is not None:
            X = only_columns(X, used)
    with blamed_on(source.path):
        check_shape(X.shape)
    exposure_name = exposed.name or (None if exposure is None else "")
    inputs = Inputs(layout, used, rules, target.name, exposure_name, files.missing)
    return Training(source, task, X, y, weights, exposure, classes, inputs)


def _by_id(rows: np.ndarray, samples: Samples, response: Column) -> np.ndarray:
    """Sort rows by their ids, so that their order in the file changes no random draw of the fit."""
    ids = [own for own in samples.keys or samples.rows.ids if own is not response]
    if not (ids and samples.table):
        return rows
    keys = [own.parsed for own in ids if own.parsed is not None]
    keys += [own.texts.spread(own.texts.levels, object) for own in ids]  # 1.10 is not 1.1
    return rows[np.lexsort([key[rows] for key in reversed(keys)])]


def _encoded(
    samples: Samples, places: list[int], rows: np.ndarray, weights: np.ndarray, forced: list[str]
) -> tuple[Rows, list[Rule]]:
    """Return the features of some columns, of which those that are `forced` are categories."""
    table, rules, columns = samples.rows, [], []
    categorical = set(map(table.index, forced))
    for k in places:
        column, name = table.columns[k].take(rows), table.names[k] if table.names else None
        if k in categorical:
            rule = encoding.category_rule(column, name, weights)
        elif samples.is_id(table.columns[k]):
            rule = encoding.unused(column, name, "an id, or other text that rarely repeats")
        else:
            rule = encoding.rule_for(column, name, weights)
        if rule.kind == "number" and (column.has_id_name or _counts_many(table.columns[k])):
            what = "taken as a number, though it may be an id (see --ignore and --categorical)"
            table.origin.notes.add(what, column.title)
        rules.append(rule)
        columns += [column] * bool(rule.width)
    if not columns:
        notes = "; ".join(table.origin.notes)
        raise Refusal(f"{table.origin.path}: no column is left to fit on; {notes}")
    return encoding.learn_gaps(rules, columns, weights)


def _counts_many(column: Column) -> bool:
    return len(column) > _FEW_ROWS and column.counts_rows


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
        named = [rule.name for rule in rules if rule.name and rule.width]
        if named and len(parameter(files, arguments.groups)) == width:
            named = data.names.tolist()
        labels = _for_each_feature(parameter(files, arguments.groups, named), rules)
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


def _response(column: Column, task: str) -> tuple[np.ndarray, Classes | None]:
    if task != "classification":
        return column.numbers(advice="; see --missing"), None
    classes = Classes.of(column)
    if not 2 <= len(classes.texts) <= max(2, len(column) / 2):
        found = (
            f"{len(classes.texts)} values in {len(column)} rows, such as {quoted(classes.texts[0])}"
        )
        raise Refusal(f"{column.origin.path}: the response has {found}, so no classes")
    return column.labels.codes, classes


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
