"""The data of ``fit``, as features and a response."""

import argparse
from typing import NamedTuple

import numpy as np

from fastgamp.cli._classes import Classes
from fastgamp.cli._files import Files
from fastgamp.cli._model_file import InputSchema
from fastgamp.cli._samples import Samples, read_parameter, rows_with_response, select_columns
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

# Of a wider sparse matrix, only the columns that have entries are listed.
MAX_LISTED_COLUMNS = 1 << 20
# In so few rows, a column of 1, 2, 3, ... may well be doses and not the rows' numbers.
_FEW_ROWS = 20


class TrainingData(NamedTuple):
    """The rows that have a response. If there are `classes`, y holds indices into them."""

    source: Source
    task: str
    X: Rows
    y: np.ndarray
    weights: np.ndarray
    exposure: np.ndarray | None
    classes: Classes | None
    schema: InputSchema

    @property
    def feature_names(self) -> np.ndarray:
        """The name of each column of X, or its number if the file has no names."""
        rules = self.schema.rules
        if rules is None:
            base, width = self.schema.layout
            used = self.schema.used
            return (np.arange(width) if used is None else used) + base
        if all(rule.name is None and rule.width == 1 for rule in rules):
            return np.arange(len(rules)) + 1
        names = []
        for number, rule in enumerate(rules, 1):
            names += rule.feature_names(number)
        return np.array(names)


def read(arguments: argparse.Namespace, settings: Settings, files: Files) -> TrainingData:
    """Read the data that ``fit`` was given, and learn how to encode its columns."""
    samples = Samples(arguments.data, files)
    source = samples.source
    target = samples.vector(arguments.target, is_response=True)
    if target.column is None:
        raise ValueError(f"{source.path}: name its response with --target COLUMN or --target FILE")
    weight_vector = samples.vector(arguments.weights)
    exposure_vector = samples.vector(arguments.exposure)
    task = _choose_task(arguments, target.column)
    excluded = [target.name, weight_vector.name, exposure_vector.name, *arguments.ignore]
    feature_indices = samples.indices_except(excluded) if samples.table else []

    rows = _sorted_by_id(rows_with_response([target.column]), samples, target.column)
    y, classes = _read_response(target.column.take(rows), task)
    given_weights = _numbers_in_rows(weight_vector.column, rows)
    exposure = _numbers_in_rows(exposure_vector.column, rows)
    with blamed_on(source.path):
        weights = responses.row_weights("--weights", given_weights, len(rows))

    rules = None
    used = None
    if samples.table:
        X, rules = _encode_table(samples, feature_indices, rows, weights, arguments.categorical)
        layout = Layout(base=1, width=X.shape[1])
    elif arguments.categorical:
        raise Refusal(f"{source.path}: --categorical is for tables, and this is a matrix")
    else:
        X = samples.X if len(rows) == len(samples.rows) else samples.X[rows]
        layout = samples.features.layout or Layout(base=1, width=X.shape[1])
        used = _columns_to_fit(X, layout, arguments, settings)
        if used is not None:
            X = select_columns(X, used)
    with blamed_on(source.path):
        check_shape(X.shape)
    schema = InputSchema(
        layout=layout,
        used=used,
        rules=rules,
        target=target.name,
        exposure=None if exposure is None else exposure_vector.name or "",
        missing=files.missing,
    )
    return TrainingData(source, task, X, y, weights, exposure, classes, schema)


def _numbers_in_rows(column: Column | None, rows: np.ndarray) -> np.ndarray | None:
    return column.take(rows).numbers() if column else None


def _choose_task(arguments: argparse.Namespace, response: Column) -> str:
    if arguments.task:
        task = arguments.task
    elif arguments.exposure:
        task = "poisson"
    elif not response.is_numeric or arguments.class_weight or _has_two_values(response):
        task = "classification"
    else:
        task = "regression"
    if arguments.exposure and task != "poisson":
        raise ValueError(f"--exposure is for --task poisson, and this is {task}")
    if arguments.class_weight and task != "classification":
        raise ValueError(f"--class-weight is for --task classification, and this is {task}")
    return task


def _has_two_values(column: Column) -> bool:
    """Return True if a column has two numbers, or two labels for one number, as 1.1 and 1.10."""
    values = column.numbers(may_miss=True, advice="; see --missing and --task classification")
    count = len(np.unique(values[~np.isnan(values)]))
    return count == 2 or (count == 1 and len(column.labels.levels) == 2)


def _read_response(column: Column, task: str) -> tuple[np.ndarray, Classes | None]:
    if task != "classification":
        return column.numbers(advice="; see --missing"), None
    classes = Classes.from_column(column)
    count = len(classes.texts)
    if not 2 <= count <= max(2, len(column) / 2):
        values = f"{count} values in {len(column)} rows, such as {quoted(classes.texts[0])}"
        raise Refusal(f"{column.origin.path}: the response has {values}, so no classes")
    return column.labels.codes, classes


def _sorted_by_id(rows: np.ndarray, samples: Samples, response: Column) -> np.ndarray:
    """Sort rows by their ids, so that their order in the file changes no random draw of the fit."""
    ids = [column for column in samples.keys or samples.rows.ids if column is not response]
    if not (ids and samples.table):
        return rows
    keys = [column.parsed for column in ids if column.parsed is not None]
    # The texts break ties between ids such as 1.1 and 1.10.
    keys += [column.texts.per_row(column.texts.levels, object) for column in ids]
    return rows[np.lexsort([key[rows] for key in reversed(keys)])]


def _encode_table(
    samples: Samples,
    indices: list[int],
    rows: np.ndarray,
    weights: np.ndarray,
    categorical_names: list[str],
) -> tuple[Rows, list[Rule]]:
    """Return the features of some columns and rows of the table, and the rule for each column."""
    table = samples.rows
    categorical = {table.index(name) for name in categorical_names}
    rules = []
    used_columns = []
    for index in indices:
        whole_column = table.columns[index]
        column = whole_column.take(rows)
        name = table.names[index] if table.names else None
        if index in categorical:
            rule = encoding.category_rule(column, name, weights)
        elif samples.is_id(whole_column):
            rule = encoding.unused_rule(column, name, "an id, or other text that rarely repeats")
        else:
            rule = encoding.rule_for(column, name, weights)
        if rule.kind == "number" and _may_be_id(whole_column):
            note = "taken as a number, though it may be an id (see --ignore and --categorical)"
            table.origin.notes.add(note, column.title)
        rules.append(rule)
        if rule.width:
            used_columns.append(column)
    if not used_columns:
        notes = "; ".join(table.origin.notes)
        raise Refusal(f"{table.origin.path}: no column is left to fit on; {notes}")
    return encoding.learn_gaps(rules, used_columns, weights)


def _may_be_id(column: Column) -> bool:
    return column.has_id_name or (len(column) > _FEW_ROWS and column.is_row_number)


def _columns_to_fit(
    X: Rows, layout: Layout, arguments: argparse.Namespace, settings: Settings
) -> np.ndarray | None:
    """Return the columns of a sparse X that have entries or are unpenalised, or None to fit all.

    All are fitted if groups or a prior refer to the columns by their positions.
    """
    if isinstance(X, np.ndarray) or arguments.groups:
        return None
    prior = settings.prior
    if settings.keeps_constant_columns and (
        layout.width <= MAX_LISTED_COLUMNS or (prior and prior.per_entry)
    ):
        return None
    named = [int(name) - layout.base for name in arguments.unpenalized if name.isdecimal()]
    unpenalized = np.array([index for index in named if 0 <= index < layout.width], np.int64)
    used = np.union1d(X.indices, unpenalized)
    return used if 0 < len(used) < layout.width else None


def unpenalized_mask(data: TrainingData, unpenalized: list[str]) -> np.ndarray | None:
    """Return a mask of the named features. A column's name stands for all of its categories."""
    names = [str(name) for name in data.feature_names]
    start = 0
    for number, rule in enumerate(data.schema.rules or (), 1):
        column_name = rule.name or str(number)
        if column_name in unpenalized:
            names[start : start + rule.width] = [column_name] * rule.width
        start += rule.width
    return column_mask("--unpenalized", unpenalized, data.X.shape[1], names)


def read_groups(data: TrainingData, argument: str, files: Files) -> tuple[np.ndarray, np.ndarray]:
    """Return the groups' labels and each feature's group, from the file of ``--groups``."""
    rules = data.schema.rules or []
    n_features = data.X.shape[1]
    names = [rule.name for rule in rules if rule.name and rule.width]
    if names and len(read_parameter(files, argument)) == n_features:
        names = data.feature_names.tolist()
    labels = _label_for_each_feature(read_parameter(files, argument, names), rules)
    return group_codes("--groups", labels, n_features)


def _label_for_each_feature(labels: np.ndarray, rules: list[Rule]) -> np.ndarray:
    """Repeat `labels` for each feature, if there is one for each column or each used column."""
    all_widths = [rule.width for rule in rules]
    used_widths = [width for width in all_widths if width]
    for widths in (all_widths, used_widths):
        if len(widths) == len(labels):
            return np.repeat(labels, widths)
    return labels
