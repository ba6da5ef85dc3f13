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
from fastgamp.cli._samples import Samples, parameter, rows_with_response
from fastgamp.files import pairing
from fastgamp.files.containers import Stored
from fastgamp.files.limits import check_shape
from fastgamp.files.messages import blamed_on
from fastgamp.files.tables.column import Column
from fastgamp.priors import Prior

PRIOR, LIKELIHOOD = "bernoulli-gaussian", "gaussian"


class Problem(NamedTuple):
    """The `names` are of A's columns, and the `labels` of those of x."""

    A: fg.Matrix
    names: list[str] | None
    prior: Prior
    likelihood: fg.likelihoods.Likelihood
    labels: list[str] | None


def read(arguments: argparse.Namespace, files: Files) -> Problem:
    """Return the problem, in which a row without a measurement is masked."""
    samples, (source, name) = Samples(arguments.matrix, files), files.open(arguments.y)
    is_shared = source is samples.source and source.table is not None
    several = not (is_shared or _prior(arguments, files).traits.by_column)
    if source.rows:
        columns = samples.columns(source, name, is_response=True, several=several)
        observed = rows_with_response(columns)
    else:
        array = source.vector(name, several)
        places = samples.in_order(len(array), source)
        has_values = np.ma.count(array.reshape(len(array), -1), axis=1) > 0
        observed = np.flatnonzero(has_values[places] & (places >= 0))
    without = [name if is_shared else None, *arguments.ignore]
    A, names, rows = matrix(samples, without, observed, arguments.threads)
    is_observed = np.isin(rows, observed)
    stand_ins = np.where(is_observed, rows, observed[:1])  # a masked row needs valid values too

    def of_each_row(argument: str) -> np.ndarray:
        owner, name = files.open(argument)
        is_known = owner in (samples.source, source)
        if owner.rows and (is_known or pairing.by_ids(samples.rows, owner.rows, None)):
            return samples.columns(owner, name, is_response=False)[0].take(stand_ins).values()
        return parameter(files, argument)

    texts = arguments.likelihood or [LIKELIHOOD]
    noises, labels = _models.parse("--likelihood", texts, fg.likelihoods, of_each_row), None
    if noises[0].kind is fg.likelihoods.Multinomial and "classes" not in noises[0].parameters:
        column = columns[0] if source.rows else source.column(name).take(places)
        column = column.take(stand_ins)
        labels, y = Classes.of(column).names, column.whole_labels().codes
    elif source.rows:
        each = [column.take(stand_ins).values() for column in columns]
        y = each[0] if len(each) == 1 else np.column_stack(each)
    else:
        y = array[places[stand_ins]]
    with blamed_on(source.path):
        likelihood = _models.build(noises, fg.likelihoods, y)
    if not is_observed.all():
        likelihood = fg.likelihoods.Masked(likelihood, is_observed)
    return Problem(A, names, _prior(arguments, files, names), likelihood, labels)


def _prior(arguments: argparse.Namespace, files: Files, names: list[str] | None = None) -> Prior:
    """Return the prior. Values from a file that lists the columns' `names` are paired by them."""
    read = functools.partial(parameter, files, names=names)
    asked = _models.parse("--prior", arguments.prior or [PRIOR], fg.priors, read)
    return _models.build(asked, fg.priors)


def matrix(
    samples: Samples,
    without: Sequence[str | None],
    observed: Sequence[int] | np.ndarray = (),
    threads: int | None = None,
) -> tuple[fg.Matrix, list[str] | None, np.ndarray]:
    """Return the matrix, its columns' names, and which rows of the data it has.

    Of a table it leaves out the ids, and the blank rows unless they are `observed`.
    """
    rows = np.arange(len(samples.rows))
    with blamed_on(samples.source.path):
        if table := samples.table:
            is_spacing = table.is_blank & ~np.isin(rows, observed)
            for line in table.columns[0].lines[is_spacing]:
                table.origin.notes.add("skipped as blank", f"{table.origin.unit} {line}")
            rows = rows[~is_spacing]
            places = [k for k in samples.places(without) if not _is_id(table.columns[k], samples)]
            X: Stored = table.take(rows).numbers(places)
            names = table.names and [table.names[k] for k in places]
        else:
            X, names, _ = samples.features
        check_shape(X.shape)
        return fg.prepare(X, threads=threads), names, rows


def _is_id(column: Column, samples: Samples) -> bool:
    """Return whether to leave a column out. Any other text may be numbers gone wrong."""
    is_id = samples.is_id(column) and (column.has_id_name or column in samples.keys)
    if is_id:
        column.origin.notes.add("left out, as an id", column.title)
    return is_id
