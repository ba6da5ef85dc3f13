"""Turns the caller's values into clean ones, or raises an error that names the argument."""

import numbers
from collections.abc import Callable, Collection
from types import UnionType
from typing import Annotated, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Numbers, Reals

Checked = TypeVar("Checked", bound=ArrayLike)
Rule = Callable[[str, ArrayLike], Reals]


def unmasked(name: str, value: object) -> None:
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or drop them first")


def is_categorical(dtype: np.dtype) -> bool:
    """Return whether the type of a frame's column is pandas' category or Arrow's dictionary."""
    return dtype.name.startswith(("category", "dictionary"))


def without_categories(name: str, value: object) -> None:
    """Refuse a frame with a column of categories, whose codes are no quantity."""
    for column, dtype in getattr(getattr(value, "dtypes", None), "items", dict)():
        if is_categorical(dtype):
            raise TypeError(f"{name} has categories in column {column!r}; use pandas.get_dummies")


def numeric_array(name: str, value: object) -> np.ndarray:
    """`value` as an array of numbers, without a copy where it already is one."""
    unmasked(name, value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind in "biufc":
        return array
    # A DataFrame with columns of several types arrives as objects.
    if array.dtype.kind == "O" and all(isinstance(v, numbers.Number | np.bool) for v in array.flat):
        is_complex = any(isinstance(v, complex | np.complexfloating) for v in array.flat)
        return array.astype(complex if is_complex else float)
    found = f"entries of type {array.dtype}" if array.ndim else type(value).__name__
    raise TypeError(f"{name} must hold numbers only; got {found}")


def require(name: str, values: Checked, good: ArrayLike, rule: str) -> Checked:
    """`values`, or an error for the first of them where `good` is false."""
    if not np.asarray(good).all():
        array, flags = np.broadcast_arrays(values, good)
        first = np.unravel_index(np.argmin(flags), flags.shape)
        place = f"{name}[{', '.join(map(str, first))}]" if first else "it"
        raise ValueError(f"{name} must be {rule}, but {place} is {array[first]}")
    return values


def vector(name: str, value: ArrayLike, *, real: bool = False) -> np.ndarray:
    """A private, read-only, finite vector in double precision. A single column or row will do."""
    array = numeric_array(name, value)
    if array.ndim > 2 or (array.ndim == 2 and 1 not in array.shape):
        raise ValueError(f"{name} must be a vector; got shape {array.shape}")
    if real and array.dtype.kind == "c":
        raise TypeError(f"{name} must be real; got {array.dtype}")
    array = array.astype(complex if array.dtype.kind == "c" else float, order="C").ravel()
    require(name, given := array if np.ndim(value) else array[0], np.isfinite(given), "finite")
    array.flags.writeable = False
    return array


def real_vector(name: str, value: ArrayLike) -> np.ndarray:
    return vector(name, value, real=True)


def sizes(name: str, value: ArrayLike) -> np.ndarray:
    """A `vector` with no negative entry."""
    return np.asarray(non_negative(name, vector(name, value)))


def scalar_or_vector(name: str, value: ArrayLike, *, real: bool = False) -> Numbers:
    """A finite Python number, or else a `vector`."""
    array = vector(name, value, real=real)
    return array if np.ndim(value) else array.item()


def reals(name: str, value: ArrayLike) -> Reals:
    return scalar_or_vector(name, value, real=True).real


def non_negative(name: str, value: ArrayLike) -> Reals:
    return require(name, checked := reals(name, value), checked >= 0, "at least 0")


def positive(name: str, value: ArrayLike) -> Reals:
    return require(name, checked := reals(name, value), checked > 0, "positive")


def probability(name: str, value: ArrayLike) -> Reals:
    checked = reals(name, value)
    return require(name, checked, (checked >= 0) & (checked <= 1), "between 0 and 1")


def signs(name: str, value: ArrayLike) -> np.ndarray:
    """Binary labels (0/1, -1/+1 or bool) as a `vector` of -1 and +1."""
    labels = vector(name, value, real=True)
    others = labels[labels != 1]
    negative = -1 if others.size and others[0] == -1 else 0
    require(name, labels, (labels == 1) | (labels == negative), "two classes, 0/1 or -1/+1")
    return vector(name, np.where(labels == 1, 1.0, -1.0))


def length(name: str, value: ArrayLike, size: int, owner: str) -> None:
    """Raise unless `value` is a scalar or has `size` entries, as `owner` explains."""
    if np.ndim(value) and np.size(value) != size:
        raise ValueError(f"{name} has {np.size(value)} entries, but {owner}")


def count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    return require(name, int(value), int(value) >= least, f"at least {least}")


def number(name: str, value: object, rule: Callable[[str, float], Reals] = reals) -> float:
    """A single finite real number, which also passes the check `rule`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number; got {value!r}")
    return float(rule(name, float(value)))


def choice(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be {' or '.join(map(repr, options))}; got {value!r}")
    return value


def instance(name: str, value: object, kind: type | UnionType, called: str) -> object:
    """`value`, if it is of this `kind`, which the error names as it is `called`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {called}; got {value!r}")
    return value


def flag(name: str, value: object) -> bool:
    return bool(instance(name, value, bool | np.bool, "True or False"))


def bound(name: str, value: ArrayLike) -> Reals:
    """A real `scalar_or_vector` that may also hold infinities."""
    array = numeric_array(name, value)
    infinite = np.isinf(array)
    checked = reals(name, np.where(infinite, 0, array))
    if not np.ndim(checked):
        return float(array)
    checked = np.where(infinite.ravel(), array.ravel(), checked).astype(float)
    checked.flags.writeable = False
    return checked


def weights(name: str, value: ArrayLike) -> np.ndarray:
    """A `vector` of non-negative numbers, scaled to add up to 1."""
    checked = sizes(name, value)
    require(f"the sum of {name}", checked.sum(), checked.sum() > 0, "positive")
    return checked if abs(checked.sum() - 1) < 1e-14 else vector(name, checked / checked.sum())


def fraction(name: str, value: float) -> float:
    """A `number` strictly between 0 and 1."""
    return float(require(name, value, 0 < number(name, value) < 1, "between 0 and 1"))


# Types for the fields of models, each with the check that it must pass. A field is array-like or
# `Learn` as given, and then a number or an array: its one static type cannot say both.
Parameter = Any
Location = Annotated[Parameter, scalar_or_vector]
Positive = Annotated[Parameter, positive]
NonNegative = Annotated[Parameter, non_negative]
Probability = Annotated[Parameter, probability]
Bound = Annotated[Parameter, bound]
Vector = Annotated[Parameter, vector]
RealVector = Annotated[Parameter, real_vector]
Sizes = Annotated[Parameter, sizes]
Labels = Annotated[Parameter, signs]
Flag = Annotated[bool, flag]
