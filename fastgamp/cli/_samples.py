"""The features and the other columns that ``fit`` and ``predict`` read."""

from typing import NamedTuple

import numpy as np

import fastgamp as fg
from fastgamp.cli._common import Files
from fastgamp.common import Rows, checks
from fastgamp.files.safety import blamed_on
from fastgamp.files.source import Features, Source, split_name
from fastgamp.matrices.prepare import real_rows

VECTOR_HELP = "a column or array of DATA, or another file"


class Vector(NamedTuple):
    """A value for each row if there are any, and their column's name if it is part of the table."""

    values: np.ndarray | None = None
    column: str | None = None


def vector(source: Source, argument: str | None, files: Files) -> Vector:
    if argument is None:
        return Vector()
    is_column = source.table is not None and argument in (source.table.names or ())
    is_file = not is_column and split_name(argument)[0].is_file()
    owner, name = files.open(argument) if is_file else (source, argument)
    return Vector(owner.vector(name), name if owner is source and source.table else None)


def response(source: Source, target: str | None, files: Files) -> Vector:
    if target is None and source.has_vector:
        return Vector(source.vector())
    return vector(source, target, files)


def checked(source: Source, features: Features, y: np.ndarray | None) -> Rows:
    """The features as a finite array or canonical CSR array, of their own type."""
    with blamed_on(source.path):
        if isinstance(features.X, fg.Matrix) or features.X.dtype.kind == "c":
            raise ValueError("features must be a real array or table; use fastgamp solve")
        X = real_rows(features.X)
        if y is not None and len(y) != X.shape[0]:
            raise ValueError(f"it has {X.shape[0]} rows, but the response has {len(y)} values")
        if y is not None and y.dtype.kind != "U":
            checks.real_vector("the response", y)
        return X


def label_texts(labels: np.ndarray) -> list[str]:
    suffix = ".0" if labels.dtype.kind == "f" else ""
    return [str(label).removesuffix(suffix) for label in labels.tolist()]
