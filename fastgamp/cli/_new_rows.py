"""The data of ``predict``, as the model's features."""

import argparse
import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np

from fastgamp.cli._files import Files
from fastgamp.cli._model_file import Inputs, StoredModel
from fastgamp.cli._samples import Samples, only_columns
from fastgamp.common import Rows
from fastgamp.files.messages import Refusal
from fastgamp.files.source import Source
from fastgamp.files.tables.column import Column
from fastgamp.files.tables.table import Table
from fastgamp.regression import encoding
from fastgamp.regression.encoding import Rule
from fastgamp.regression.predictor import Predictor


class NewRows(NamedTuple):
    """The features, and a predictor that takes them."""

    predictor: Predictor
    X: Rows
    y: Column | None
    exposure: Column | None


def read(stored: StoredModel, arguments: argparse.Namespace, files: Files) -> NewRows:
    inputs, predictor = stored.inputs, stored.model.predictor
    samples = Samples(arguments.data, files, inputs.layout)
    source, table, rules = samples.source, samples.table, inputs.rules or []
    is_by_name = _is_by_name(table, rules)

    def as_in_the_fit(given: str | None, column: str | None) -> str | None:
        if given is not None or not (table and column):
            return given
        has_more = len(table.columns) - len(arguments.ignore) > (len(rules) or inputs.layout.width)
        is_by_place = not table.names or (column.isdecimal() and not is_by_name)
        return column if table.has(column) or (has_more and is_by_place) else None

    y = samples.vector(as_in_the_fit(arguments.target, inputs.target), is_response=True)
    exposure = samples.vector(as_in_the_fit(arguments.exposure, inputs.exposure))
    without = [y.name, exposure.name, *arguments.ignore]
    if table is None:
        return NewRows(predictor, _of_matrix(source, samples.X, inputs), y.column, exposure.column)
    if is_by_name:
        places = _by_name(table, rules, without)
    else:
        places = samples.places(without)
        if not rules:
            X = _of_matrix(source, table.numbers(places), inputs)
            return NewRows(predictor, X, y.column, exposure.column)
        places = [places[k] for k in _kept(source, len(places), rules)]
    columns = [table.columns[k] for k in places]
    return NewRows(*encoding.for_prediction(predictor, rules, columns), y.column, exposure.column)


def _is_by_name(table: Table | None, rules: list[Rule]) -> bool:
    if not (table and table.names and rules and rules[0].name is not None):
        return False
    return not table.is_remark or any(table.has(rule.name or "") for rule in rules)


def _by_name(table: Table, rules: list[Rule], without: list[str | None]) -> list[int]:
    """Names that repeat are told apart only if all stand as they did."""
    names, known = table.names or [], [rule.name or "" for rule in rules]
    skipped = {k for k, name in enumerate(names) if name in without}
    others = [k for k in range(len(names)) if k not in skipped]
    if [names[k] for k in others] == known:
        return [k for k, rule in zip(others, rules, strict=True) if rule.width]
    wanted = [name for name, rule in zip(known, rules, strict=True) if rule.width]
    for name in itertools.filterfalse(table.has, wanted):
        raise table.lack_of(name)
    places, expected = list(map(table.index, wanted)), set(known)
    if len(set(places)) < len(places):
        shared = names[Counter(places).most_common(1)[0][0]]
        raise Refusal(f"{table.origin.path}: the model has several columns like {shared!r}")
    for k in sorted(set(others) - set(places)):
        if names[k] not in expected:
            table.origin.notes.add("not in the model, so not used", table.columns[k].title)
    return places


def _kept(source: Source, width: int, rules: list[Rule]) -> list[int]:
    """Of so many columns, which may or may not include those that the fit left out."""
    kept = [k for k, rule in enumerate(rules) if rule.width]
    if width not in (len(rules), len(kept)):
        raise Refusal(f"{source.path}: it has {width} columns, but the model has {len(rules)}")
    return kept if width == len(rules) else list(range(width))


def _of_matrix(source: Source, X: Rows, inputs: Inputs) -> Rows:
    used, width = inputs.used, inputs.layout.width
    if inputs.rules:
        if any(rule.kind == "category" for rule in inputs.rules):
            raise Refusal(f"{source.path}: the model has categories, so it needs a table")
        kept = _kept(source, X.shape[1], inputs.rules)
        return X if len(kept) == X.shape[1] else only_columns(X, np.array(kept))
    if X.shape[1] != width:
        raise Refusal(f"{source.path}: it has {X.shape[1]} columns, but the model has {width}")
    if used is None:
        return X
    found = only_columns(X, used)
    if lost := len(X.nonzero()[0]) - len(found.nonzero()[0]):
        what = f"entries in columns that were empty in the fit count for nothing: {lost:,}"
        source.origin.notes.add(what)
    return found
