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

# These are abstract, or take Python objects that no flag can spell.
_NEED_PYTHON = ("Prior", "Likelihood", "Blocks", "Custom", "Masked", "PlugAndPlay")
_VALUE_SYNTAX = "a number, a list like -1/1, @FILE, true, false or learn"
SYNTAX = f"NAME[:KEY=VALUE,...], where a value is {_VALUE_SYNTAX}"

Reader = Callable[[str], np.ndarray]  # It returns the values in the FILE of @FILE.


class ModelSpec(NamedTuple):
    """The model that one flag describes, and `where` it applies if it is one of some blocks."""

    model_class: type[Model]
    parameters: dict[str, Parameter]
    where: Parameter


def catalogue(module: ModuleType) -> dict[str, type[Model]]:
    """Return the models of `module`, by their names on the command line."""
    names = (name for name in module.__all__ if name not in _NEED_PYTHON)
    return {re.sub("(?<=.)([A-Z])", r"-\1", name).lower(): getattr(module, name) for name in names}


def parse(flag: str, texts: Sequence[str], module: ModuleType, read: Reader) -> list[ModelSpec]:
    """Return the blocks that `texts` describe or, if none says where it applies, the last model."""
    specs = [_parse_model(flag, text, module, read) for text in texts]
    if all(spec.where is None for spec in specs):
        return specs[-1:]
    if any(spec.where is None for spec in specs):
        raise ValueError(f"if one {flag} has where=, then each needs it")
    return specs


def build(specs: list[ModelSpec], module: ModuleType, y: np.ndarray | None = None) -> Parameter:
    """Return the prior that `specs` describe or, given the measurements `y`, the likelihood."""
    if specs[0].where is None:
        model_class, parameters, _ = specs[0]
        return model_class(**parameters) if y is None else _likelihood(specs[0], y)
    wheres = [check_where(f"block {k}", spec.where) for k, spec in enumerate(specs)]
    models = []
    for spec, rows in zip(specs, places_of(wheres), strict=True):
        if y is None:
            models.append(spec.model_class(**spec.parameters))
        else:
            models.append(_likelihood_of_block(spec, y, rows))
    return module.Blocks(list(zip(wheres, models, strict=True)))


def _likelihood(spec: ModelSpec, y: np.ndarray) -> Model:
    constructor: Callable[..., Model] = spec.model_class
    return constructor(y, **spec.parameters)


def _likelihood_of_block(spec: ModelSpec, y: np.ndarray, rows: slice | np.ndarray) -> Model:
    """Return the likelihood of some `rows` of y, and of any parameter that is as long as y."""
    last_row = rows.stop - 1 if isinstance(rows, slice) else rows.max(initial=0)
    checks.require("the last row of a block", last_row, last_row < len(y), f"below {len(y)}")
    parameters = {
        name: np.asarray(value)[rows] if np.shape(value) == (len(y),) else value
        for name, value in spec.parameters.items()
    }
    return _likelihood(spec._replace(parameters=parameters), y[rows])


def describe(model: Model) -> dict[str, object]:
    """Return a model's name, and those parameters that all of its entries share."""
    if isinstance(model, Masked):
        return describe(model.likelihood)
    shared = {name: value for name, value in model.fields.items() if name not in model.per_entry}
    if "blocks" in shared:
        shared["blocks"] = [describe(part.model) for part in model.parts()]
    return {"model": type(model).__name__, **shared}


def _parse_model(flag: str, text: str, module: ModuleType, read: Reader) -> ModelSpec:
    name, _, assignments = text.partition(":")
    name = name.lower().replace("_", "-")
    models = catalogue(module)
    checks.choice(flag, name, models)
    fields = _settable_fields(models[name])

    parameters: dict[str, Parameter] = {}
    for assignment in filter(None, assignments.split(",")):
        key, _, value = map(str.strip, assignment.partition("="))
        if key not in fields and key != "where":
            raise ValueError(f"{flag} {name} has no {key!r}; it takes {', '.join(fields)}")
        is_word = key in fields and typing.get_args(fields[key].type)[0] is str
        parameters[key] = value if is_word else _parse_value(f"{flag} {key}", value, read)
    for key, field in fields.items():
        if field.default is dataclasses.MISSING and key not in parameters:
            raise ValueError(f"{flag} {name} needs {key}, as {name}:{key}=VALUE")

    where = parameters.pop("where", None)
    if np.size(where) > 2 and np.isin(where, (0, 1)).all():
        # So many zeros and ones must be a mask, since as indices they would repeat.
        where = np.asarray(where, bool)
    return ModelSpec(models[name], parameters, where)


def _settable_fields(model_class: type[Model]) -> dict[str, dataclasses.Field]:
    """Return the fields that a flag may set, with the optional ones last."""
    fields = list(dataclasses.fields(model_class))
    fields.sort(key=lambda field: field.name in model_class.optional)
    if model_class.kind == "likelihood":
        del fields[0]  # This is y, which comes from its own file.
    return {field.name: field for field in fields}


def _parse_value(name: str, text: str, read: Reader) -> object:
    if text.startswith("@"):
        return read(text[1:])
    words = {"true": True, "false": False, "learn": Learn()}
    if text.lower() in words:
        return words[text.lower()]
    for number_type in (int, float, complex):
        try:
            numbers = [number_type(part) for part in text.split("/")]
        except ValueError:
            continue
        return numbers if len(numbers) > 1 else numbers[0]
    raise ValueError(f"{name} must be a number, a list like -1/1, or @FILE; got {text!r}")
