"""The data of ``predict``, as the model's features."""

import argparse
from collections import Counter
from typing import NamedTuple

import numpy as np

from fastgamp.cli._files import Files
from fastgamp.cli._model_file import InputSchema, StoredModel
from fastgamp.cli._samples import Samples, select_columns
from fastgamp.common import Rows
from fastgamp.files.messages import Refusal
from fastgamp.files.source import Source
from fastgamp.files.tables.column import Column
from fastgamp.files.tables.table import Table
from fastgamp.regression import encoding
from fastgamp.regression.encoding import Rule
from fastgamp.regression.predictor import Predictor


class NewRows(NamedTuple):
    """The features of new rows, a predictor that takes them, and any response and exposure."""

    predictor: Predictor
    X: Rows
    y: Column | None
    exposure: Column | None


def read(stored: StoredModel, arguments: argparse.Namespace, files: Files) -> NewRows:
    """Read the data that ``predict`` was given, in the way that the fit read its data."""
    schema = stored.schema
    samples = Samples(arguments.data, files, schema.layout)
    target_name = arguments.target
    exposure_name = arguments.exposure
    if target_name is None and _has_column(samples.table, schema.target, schema, arguments):
        target_name = schema.target
    if exposure_name is None and _has_column(samples.table, schema.exposure, schema, arguments):
        exposure_name = schema.exposure
    y = samples.vector(target_name, is_response=True)
    exposure = samples.vector(exposure_name)
    excluded = [y.name, exposure.name, *arguments.ignore]
    predictor, X = _features(stored, samples, excluded)
    return NewRows(predictor, X, y.column, exposure.column)


def _has_column(
    table: Table | None, name: str | None, schema: InputSchema, arguments: argparse.Namespace
) -> bool:
    """Return True if the table has the column that the fit took its response or exposure from.

    Where columns are matched by position, it has if it is wider than the features need.
    """
    if not (table and name):
        return False
    if table.has(name):
        return True
    rules = schema.rules or []
    n_needed = len(rules) or schema.layout.width
    has_spare_column = len(table.columns) - len(arguments.ignore) > n_needed
    is_by_position = not table.names or (name.isdecimal() and not _matches_by_name(table, rules))
    return has_spare_column and is_by_position


def _features(
    stored: StoredModel, samples: Samples, excluded: list[str | None]
) -> tuple[Predictor, Rows]:
    """Return a predictor, and the features that it takes."""
    predictor = stored.model.predictor
    rules = stored.schema.rules
    table = samples.table
    if table is None:
        return predictor, _matrix_features(samples.source, samples.X, stored.schema)
    if not rules:
        X = table.numbers(samples.indices_except(excluded))
        return predictor, _matrix_features(samples.source, X, stored.schema)
    if _matches_by_name(table, rules):
        indices = _indices_by_name(table, rules, excluded)
    else:
        candidates = samples.indices_except(excluded)
        positions = _indices_by_position(samples.source, len(candidates), rules)
        indices = [candidates[k] for k in positions]
    return encoding.for_prediction(predictor, rules, [table.columns[k] for k in indices])


def _matches_by_name(table: Table, rules: list[Rule]) -> bool:
    """Return True if both the training data and this table have a header."""
    if not (table.names and rules and rules[0].name is not None):
        return False
    return not table.header_is_comment or any(table.has(rule.name or "") for rule in rules)


def _indices_by_name(table: Table, rules: list[Rule], excluded: list[str | None]) -> list[int]:
    """Return the index of the column for each rule that is used.

    Names that repeat can be told apart only if all columns stand as they did in training.
    """
    names = table.names or []
    training_names = [rule.name or "" for rule in rules]
    candidates = [k for k, name in enumerate(names) if name not in excluded]
    if [names[k] for k in candidates] == training_names:
        return [k for k, rule in zip(candidates, rules, strict=True) if rule.width]

    needed = [rule.name or "" for rule in rules if rule.width]
    for name in needed:
        if not table.has(name):
            raise table.no_such_column(name)
    indices = [table.index(name) for name in needed]
    if len(set(indices)) < len(indices):
        ((repeated, _),) = Counter(indices).most_common(1)
        cause = f"the model has several columns like {names[repeated]!r}"
        raise Refusal(f"{table.origin.path}: {cause}")
    known = set(training_names)
    for k in sorted(set(candidates) - set(indices)):
        if names[k] not in known:
            table.origin.notes.add("not in the model, so not used", table.columns[k].title)
    return indices


def _indices_by_position(source: Source, width: int, rules: list[Rule]) -> list[int]:
    """Return which of `width` columns are used. They may include those that the fit left out."""
    used = [k for k, rule in enumerate(rules) if rule.width]
    if width == len(rules):
        return used
    if width == len(used):
        return list(range(width))
    raise Refusal(f"{source.path}: it has {width} columns, but the model has {len(rules)}")


def _matrix_features(source: Source, X: Rows, schema: InputSchema) -> Rows:
    """Return the columns of a matrix of numbers that the model uses."""
    width = X.shape[1]
    if schema.rules:
        if any(rule.kind == "category" for rule in schema.rules):
            raise Refusal(f"{source.path}: the model has categories, so it needs a table")
        indices = _indices_by_position(source, width, schema.rules)
        return X if len(indices) == width else select_columns(X, np.array(indices))
    if width != schema.layout.width:
        cause = f"it has {width} columns, but the model has {schema.layout.width}"
        raise Refusal(f"{source.path}: {cause}")
    if schema.used is None:
        return X
    features = select_columns(X, schema.used)
    n_dropped = len(X.nonzero()[0]) - len(features.nonzero()[0])
    if n_dropped:
        note = f"entries in columns that were empty in the fit count for nothing: {n_dropped:,}"
        source.origin.notes.add(note)
    return features
