"""The matrix and the models of ``solve``, from its files and flags."""

import argparse
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import fastgamp as fg
from fastgamp.cli import _models
from fastgamp.cli._classes import Classes
from fastgamp.cli._files import Files
from fastgamp.cli._samples import Samples, read_parameter, rows_with_response
from fastgamp.files import pairing
from fastgamp.files.containers import StoredArray
from fastgamp.files.limits import check_shape
from fastgamp.files.messages import blamed_on
from fastgamp.files.source import Source
from fastgamp.files.tables.column import Column
from fastgamp.priors import Prior

DEFAULT_PRIOR = "bernoulli-gaussian"
DEFAULT_LIKELIHOOD = "gaussian"


class Problem(NamedTuple):
    """What ``solve`` is to solve. The columns of A have `names`, and those of x `class_names`."""

    A: fg.Matrix
    names: list[str] | None
    prior: Prior
    likelihood: fg.likelihoods.Likelihood
    class_names: list[str] | None


class _TableMeasurements:
    """Measurements that are columns of a table, paired with the rows of the matrix.

    Attributes
    ----------
    observed : ndarray
        The rows of the matrix that have a measurement.
    """

    def __init__(self, samples: Samples, source: Source, name: str | None, several: bool) -> None:
        self._columns = samples.paired_columns(source, name, is_response=True, several=several)
        self.observed = rows_with_response(self._columns)

    def values(self, rows: np.ndarray) -> np.ndarray:
        vectors = [column.take(rows).values() for column in self._columns]
        return vectors[0] if len(vectors) == 1 else np.column_stack(vectors)

    def labels(self, rows: np.ndarray) -> Column:
        return self._columns[0].take(rows)


class _ArrayMeasurements:
    """The same as `_TableMeasurements`, for an array, whose entries may be complex."""

    def __init__(self, samples: Samples, source: Source, name: str | None, several: bool) -> None:
        self._source = source
        self._name = name
        self._array = source.vector(name, several)
        self._entry_of_row = samples.pair_in_order(len(self._array), source)
        has_value = np.ma.count(self._array.reshape(len(self._array), -1), axis=1) > 0
        self.observed = np.flatnonzero(has_value[self._entry_of_row] & (self._entry_of_row >= 0))

    def values(self, rows: np.ndarray) -> np.ndarray:
        return self._array[self._entry_of_row[rows]]

    def labels(self, rows: np.ndarray) -> Column:
        return self._source.column(self._name).take(self._entry_of_row).take(rows)


def read(arguments: argparse.Namespace, files: Files) -> Problem:
    """Return the problem, in which a row without a measurement is masked."""
    samples = Samples(arguments.matrix, files)
    y_source, y_name = files.open(arguments.y)
    is_y_in_table = y_source is samples.source and y_source.table is not None
    may_be_several = not (is_y_in_table or _read_prior(arguments, files).traits.by_column)
    reader = _TableMeasurements if y_source.rows else _ArrayMeasurements
    measurements = reader(samples, y_source, y_name, may_be_several)

    excluded = [y_name, *arguments.ignore] if is_y_in_table else arguments.ignore
    A, names, rows = read_matrix(samples, excluded, measurements.observed, arguments.threads)
    is_observed = np.isin(rows, measurements.observed)
    # A masked row needs valid values too, so it borrows those of the first observed row.
    value_rows = np.where(is_observed, rows, measurements.observed[:1])

    def read_row_values(argument: str) -> np.ndarray:
        source, name = files.open(argument)
        is_paired = source in (samples.source, y_source)
        if source.rows and (is_paired or pairing.by_ids(samples.rows, source.rows, None)):
            (column,) = samples.paired_columns(source, name, is_response=False)
            return column.take(value_rows).values()
        return read_parameter(files, argument)

    texts = arguments.likelihood or [DEFAULT_LIKELIHOOD]
    specs = _models.parse("--likelihood", texts, fg.likelihoods, read_row_values)
    is_multinomial = specs[0].model_class is fg.likelihoods.Multinomial
    class_names = None
    if is_multinomial and "classes" not in specs[0].parameters:
        labels = measurements.labels(value_rows)
        class_names = Classes.from_column(labels).names
        y = labels.whole_labels().codes
    else:
        y = measurements.values(value_rows)
    with blamed_on(y_source.path):
        likelihood = _models.build(specs, fg.likelihoods, y)
    if not is_observed.all():
        likelihood = fg.likelihoods.Masked(likelihood, is_observed)
    return Problem(A, names, _read_prior(arguments, files, names), likelihood, class_names)


def _read_prior(
    arguments: argparse.Namespace, files: Files, names: list[str] | None = None
) -> Prior:
    """Return the prior. Values from a file that lists the columns' `names` are paired by them."""
    read = functools.partial(read_parameter, files, names=names)
    specs = _models.parse("--prior", arguments.prior or [DEFAULT_PRIOR], fg.priors, read)
    return _models.build(specs, fg.priors)


def read_matrix(
    samples: Samples,
    excluded: Sequence[str | None],
    observed: Sequence[int] | np.ndarray = (),
    threads: int | None = None,
) -> tuple[fg.Matrix, list[str] | None, np.ndarray]:
    """Return the matrix, its columns' names, and which rows of the data it has.

    Of a table it leaves out the `excluded` columns, the ids, and the blank rows unless they are
    `observed`.
    """
    rows = np.arange(len(samples.rows))
    table = samples.table
    with blamed_on(samples.source.path):
        if table:
            is_spacing = table.is_blank & ~np.isin(rows, observed)
            for line in table.columns[0].lines[is_spacing]:
                table.origin.notes.add("skipped as blank", f"{table.origin.unit} {line}")
            rows = rows[~is_spacing]
            indices = _without_ids(samples, samples.indices_except(excluded))
            X: StoredArray = table.take(rows).numbers(indices)
            names = table.names and [table.names[k] for k in indices]
        else:
            X, names, _ = samples.features
        check_shape(X.shape)
        return fg.prepare(X, threads=threads), names, rows


def _without_ids(samples: Samples, indices: list[int]) -> list[int]:
    """Return the `indices` without those of the columns that are certainly ids.

    Any other column of text stays, to be refused, because it may be numbers that were misread.
    """
    kept = []
    for index in indices:
        column = samples.rows.columns[index]
        if samples.is_id(column) and (column.has_id_name or column in samples.keys):
            column.origin.notes.add("left out, as an id", column.title)
        else:
            kept.append(index)
    return kept
