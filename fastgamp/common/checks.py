"""Checks of the caller's arguments.

Each takes an argument's name and its value. It raises an error that names the argument if the value
is unfit, and most otherwise return the value in a standard form.
"""

import numbers
from collections.abc import Callable, Collection
from types import UnionType
from typing import Annotated, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Numbers, Reals

Checked = TypeVar("Checked", bound=ArrayLike)
Rule = Callable[[str, ArrayLike], Reals]  # a check of real values, such as `positive`


def require(name: str, values: Checked, good: ArrayLike, rule: str) -> Checked:
    """Return `values`, or raise an error for the first of them at which `good` is false.

    The text `rule` completes the sentence "name must be ...".
    """
    if np.asarray(good).all():
        return values
    array, is_good = np.broadcast_arrays(values, good)
    index = np.unravel_index(np.argmin(is_good), is_good.shape)
    place = ", ".join(map(str, index))
    subject = f"{name}[{place}]" if index else "it"
    if index and "[:, " in name:  # one column of an array
        subject = name.replace("[:, ", f"[{place}, ")
    raise ValueError(f"{name} must be {rule}, but {subject} is {array[index]}")


# Single values


def instance(name: str, value: object, kind: type | UnionType, called: str) -> object:
    """Return `value`, which must be an instance of `kind`. The error says what that is `called`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {called}; got {value!r}")
    return value


def flag(name: str, value: object) -> bool:
    """Return a boolean, which may be given as Python's or as NumPy's."""
    return bool(instance(name, value, bool | np.bool, "True or False"))


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Return `value`, which must be one of the `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be {' or '.join(map(repr, options))}; got {value!r}")
    return value


def count(name: str, value: object, least: int = 1) -> int:
    """Return an integer that is at least `least`. A boolean is refused."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    integer = int(value)
    return require(name, integer, integer >= least, f"at least {least}")


def number(name: str, value: object, rule: Callable[[str, float], Reals] | None = None) -> float:
    """Return one finite real number, which must also pass the check `rule` if that is given."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number; got {value!r}")
    check = rule or reals
    return float(check(name, float(value)))


def fraction(name: str, value: float) -> float:
    """Return one number strictly between 0 and 1."""
    is_inside = 0 < number(name, value) < 1
    return float(require(name, value, is_inside, "between 0 and 1"))


# Arrays and data frames


def unmasked(name: str, value: object) -> None:
    """Raise an error if `value` is a masked array in which some entry is masked."""
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or drop them first")


def is_categorical(dtype: np.dtype) -> bool:
    """Return True if the type of a frame's column is pandas' category or Arrow's dictionary."""
    return dtype.name.startswith(("category", "dictionary"))


def without_categories(name: str, value: object) -> None:
    """Raise an error if `value` is a frame with a categorical column, whose codes mean nothing."""
    column_types: Any = getattr(value, "dtypes", None)
    if not hasattr(column_types, "items"):
        return
    for column, dtype in column_types.items():
        if is_categorical(dtype):
            raise TypeError(f"{name} has categories in column {column!r}; use pandas.get_dummies")


def numeric_array(name: str, value: object) -> np.ndarray:
    """Return `value` as an array of numbers, without a copy if it already is one."""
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
    description = f"entries of type {array.dtype}" if array.ndim else type(value).__name__
    raise TypeError(f"{name} must hold numbers only; got {description}")


def length(name: str, value: ArrayLike, size: int, owner: str) -> None:
    """Raise an error unless `value` is a scalar or has `size` entries.

    The text `owner` says where that size comes from, as in "A has 5 rows".
    """
    if np.ndim(value) and np.size(value) != size:
        raise ValueError(f"{name} has {np.size(value)} entries, but {owner}")


# Vectors


def vector(name: str, value: ArrayLike, *, real: bool = False) -> np.ndarray:
    """Return a read-only copy of a finite vector, in double precision.

    A scalar, a single column or a single row counts as a vector.
    """
    array = numeric_array(name, value)
    if array.ndim > 2 or (array.ndim == 2 and 1 not in array.shape):
        raise ValueError(f"{name} must be a vector; got shape {array.shape}")
    is_complex = array.dtype.kind == "c"
    if real and is_complex:
        raise TypeError(f"{name} must be real; got {array.dtype}")
    array = array.astype(complex if is_complex else float, order="C").ravel()
    as_given = array if np.ndim(value) else array[0]  # The error gives no index for a scalar.
    require(name, as_given, np.isfinite(as_given), "finite")
    array.flags.writeable = False
    return array


def real_vector(name: str, value: ArrayLike) -> np.ndarray:
    """Return a `vector` of real numbers."""
    return vector(name, value, real=True)


def sizes(name: str, value: ArrayLike) -> np.ndarray:
    """Return a real `vector` with no negative entry."""
    return np.asarray(non_negative(name, vector(name, value)))


def weights(name: str, value: ArrayLike) -> np.ndarray:
    """Return a `vector` of non-negative numbers, scaled to add up to 1."""
    checked = sizes(name, value)
    total = checked.sum()
    require(f"the sum of {name}", total, total > 0, "positive")
    if abs(total - 1) < 1e-14:  # Checking them again must not change their bits.
        return checked
    return vector(name, checked / total)


def signs(name: str, value: ArrayLike) -> np.ndarray:
    """Return binary labels (0/1, -1/+1 or booleans) as a `vector` of -1 and +1."""
    return signs_of_parts(name, real_vector(name, value))


def signs_of_parts(name: str, value: ArrayLike) -> np.ndarray:
    """Return `signs`, or complex numbers with such a label in each part, all in the same coding."""
    labels = vector(name, value)
    is_complex = np.iscomplexobj(labels)
    parts = labels.view(float).reshape(len(labels), 2 if is_complex else 1)
    is_positive = parts == 1
    others = parts[~is_positive]
    negative_label = -1 if others.size and others[0] == -1 else 0
    is_label = is_positive | (parts == negative_label)
    rule = "two classes in each part" if is_complex else "two classes"
    require(name, labels, is_label.all(axis=1), f"{rule}, 0/1 or -1/+1")
    return vector(name, np.where(is_positive, 1.0, -1.0).view(labels.dtype))


# Values that are either one number for all entries or a vector


def scalar_or_vector(name: str, value: ArrayLike, *, real: bool = False) -> Numbers:
    """Return a finite Python number if `value` is a scalar, and otherwise a `vector`."""
    array = vector(name, value, real=real)
    return array if np.ndim(value) else array.item()


def reals(name: str, value: ArrayLike) -> Reals:
    """Return a finite real scalar or vector."""
    return scalar_or_vector(name, value, real=True).real


def non_negative(name: str, value: ArrayLike) -> Reals:
    """Return a finite scalar or vector with no negative entry."""
    checked = reals(name, value)
    return require(name, checked, checked >= 0, "at least 0")


def positive(name: str, value: ArrayLike) -> Reals:
    """Return a finite scalar or vector whose entries are all positive."""
    checked = reals(name, value)
    return require(name, checked, checked > 0, "positive")


def probability(name: str, value: ArrayLike) -> Reals:
    """Return a scalar or vector whose entries are between 0 and 1, ends included."""
    checked = reals(name, value)
    return require(name, checked, (checked >= 0) & (checked <= 1), "between 0 and 1")


def bound(name: str, value: ArrayLike) -> Reals:
    """Return a real scalar or vector that may hold infinities, but no NaN."""
    array = numeric_array(name, value)
    is_infinite = np.isinf(array)
    finite_part = reals(name, np.where(is_infinite, 0, array))
    if not np.ndim(finite_part):
        return float(array)
    checked = np.where(is_infinite.ravel(), array.ravel(), finite_part).astype(float)
    checked.flags.writeable = False
    return checked


def bounds_of_parts(name: str, value: ArrayLike) -> Numbers:
    """Return a `bound`, or complex numbers with such a bound in each part."""
    array = numeric_array(name, value)
    if not np.iscomplexobj(array):
        return bound(name, array)
    is_spoilt = np.isnan(array.real) & np.isinf(array.imag)
    rule = (
        "free of NaN (a + 1j * inf has a NaN real part, so write complex(a, inf), or assign to the"
        " .real and .imag of a complex array)"
    )
    require(name, array, ~is_spoilt, rule)
    parts = bound(f"{name}.real", array.real), bound(f"{name}.imag", array.imag)
    checked = np.stack(parts, axis=-1).view(complex)[..., 0]
    checked.flags.writeable = False
    return checked if checked.ndim else checked.item()


# These are the types of models' fields, each with the check that it must pass. A field is given as
# an array-like or `Learn`, and is then a number or an array. Only `Any` covers both.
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
