"""Models from flags, such as ``--prior bernoulli-gaussian:rate=0.1,var=1``."""

import dataclasses
import re
import typing
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from fastgamp.common import checks
from fastgamp.likelihoods import Masked
from fastgamp.model.base import Learn, Model, Parameter
from fastgamp.model.blocks import check_where, places_of

_NEED_PYTHON = ("Prior", "Likelihood", "Blocks", "Custom", "Masked", "PlugAndPlay")
_VALUE = "a number, a list like -1/1, @FILE, true, false or learn"
SYNTAX = f"NAME[:KEY=VALUE,...], where a value is {_VALUE}"

Reader = Callable[[str], np.ndarray]  # from the FILE of @FILE to its values


def catalogue(module: ModuleType) -> dict[str, type[Model]]:
    """The models of `module`, by their names on the command line."""
    names = (name for name in module.__all__ if name not in _NEED_PYTHON)
    return {re.sub("(?<=.)([A-Z])", r"-\1", name).lower(): getattr(module, name) for name in names}


class Asked(NamedTuple):
    """One flag's model, but for its data, and `where` it applies if it is one of some blocks."""

    kind: type[Model]
    parameters: dict[str, Parameter]
    where: Parameter


def parse(flag: str, texts: Sequence[str], module: ModuleType, read: Reader) -> list[Asked]:
    """The blocks that `texts` describe or, if none says where it applies, the last model."""
    asked = [_parse_one(flag, text, module, read) for text in texts]
    if all(each.where is None for each in asked):
        return asked[-1:]
    if any(each.where is None for each in asked):
        raise ValueError(f"if one {flag} has where=, then each needs it")
    return asked


def build(asked: list[Asked], module: ModuleType, *data: np.ndarray) -> Parameter:
    """The model, with `data` as its first arguments. Blocks take their own part of that."""
    if asked[0].where is None:
        return asked[0].kind(*data, **asked[0].parameters)
    wheres, models = [check_where(f"block {k}", each.where) for k, each in enumerate(asked)], []
    for (kind, parameters, _), place in zip(asked, places_of(wheres), strict=True):
        for y in data:
            last = place.stop - 1 if isinstance(place, slice) else place.max(initial=0)
            checks.require("the last row of a block", last, last < len(y), f"below {len(y)}")
            whole = (name for name, value in parameters.items() if np.shape(value) == (len(y),))
            parameters = parameters | {name: np.asarray(parameters[name])[place] for name in whole}
        models.append(kind(*(y[place] for y in data), **parameters))
    return module.Blocks(list(zip(wheres, models, strict=True)))


def describe(model: Model) -> dict[str, object]:
    """A model's name and its shared parameters."""
    if isinstance(model, Masked):
        return describe(model.likelihood)
    shared = {name: v for name, v in model.fields.items() if name not in model.per_entry}
    if "blocks" in shared:
        shared["blocks"] = [describe(part.model) for part in model.parts()]
    return {"model": type(model).__name__, **shared}


def _parse_one(flag: str, text: str, module: ModuleType, read: Reader) -> Asked:
    name, _, rest = text.partition(":")
    name = name.lower().replace("_", "-")
    checks.choice(flag, name, catalogue(module))
    kind, parameters = catalogue(module)[name], dict[str, Parameter]()
    fields = sorted(dataclasses.fields(kind), key=lambda field: field.name in kind.optional)
    keys = {field.name: field for field in fields[kind.kind == "likelihood" :]}  # all but y
    for pair in filter(None, rest.split(",")):
        key, _, value = map(str.strip, pair.partition("="))
        if key not in (*keys, "where"):
            raise ValueError(f"{flag} {name} has no {key!r}; it takes {', '.join(keys)}")
        is_word = key in keys and typing.get_args(keys[key].type)[0] is str
        parameters[key] = value if is_word else _value(f"{flag} {key}", value, read)
    for key, field in keys.items():
        if field.default is dataclasses.MISSING and key not in parameters:
            raise ValueError(f"{flag} {name} needs {key}, as {name}:{key}=VALUE")
    where = parameters.pop("where", None)
    if np.size(where) > 2 and np.isin(where, (0, 1)).all():  # which as indices would repeat
        where = np.asarray(where, bool)
    return Asked(kind, parameters, where)


def _value(name: str, text: str, read: Reader) -> object:
    words = {"true": True, "false": False, "learn": Learn()}
    if text.startswith("@"):
        return read(text[1:])
    if text.lower() in words:
        return words[text.lower()]
    for kind in (int, float, complex):
        try:
            numbers = list(map(kind, text.split("/")))
        except ValueError:
            continue
        return numbers if len(numbers) > 1 else numbers[0]
    raise ValueError(f"{name} must be a number, a list like -1/1, or @FILE; got {text!r}")
