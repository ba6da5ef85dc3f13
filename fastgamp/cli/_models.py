"""Models from flags, such as ``--prior bernoulli-gaussian:rate=0.1,var=1``."""

import dataclasses
import re
from types import ModuleType
from typing import Any

import numpy as np

from fastgamp.cli._common import Files
from fastgamp.common import checks
from fastgamp.model.base import Learn, Model

_NEED_PYTHON = ("Prior", "Likelihood", "Blocks", "Custom", "Masked", "PlugAndPlay")
_VALUE = "a number, a list like -1/1, @FILE, true, false or learn"
SYNTAX = f"NAME[:KEY=VALUE,...], where a value is {_VALUE}"


def catalogue(module: ModuleType) -> dict[str, type]:
    """The models of `module`, by their names on the command line."""
    names = (name for name in module.__all__ if name not in _NEED_PYTHON)
    return {re.sub("(?<=.)([A-Z])", r"-\1", name).lower(): getattr(module, name) for name in names}


def build(flag: str, text: str, module: ModuleType, files: Files, *data: np.ndarray) -> Any:  # noqa: ANN401
    """The model that `text` describes, of `module`'s kind, with `data` as its first arguments."""
    name, _, rest = text.partition(":")
    name = name.lower().replace("_", "-")
    checks.choice(flag, name, catalogue(module))
    kind, parameters = catalogue(module)[name], {}
    fields = dataclasses.fields(kind)[len(data) :]
    for pair in filter(None, rest.split(",")):
        key, _, value = map(str.strip, pair.partition("="))
        if key not in (keys := [field.name for field in fields]):
            known = ", ".join(keys) or "nothing"
            raise ValueError(f"{flag} {name} has no {key!r}; it takes {known}")
        parameters[key] = _value(f"{flag} {key}", value, files)
    for field in fields:
        if field.default is dataclasses.MISSING and field.name not in parameters:
            raise ValueError(f"{flag} {name} needs {field.name}, as {name}:{field.name}=VALUE")
    return kind(*data, **parameters)


def describe(model: Model) -> dict[str, object]:
    """A model's name and its shared parameters."""
    shared = {name: v for name, v in model.fields.items() if name not in model.per_entry}
    return {"model": type(model).__name__, **shared}


def _value(name: str, text: str, files: Files) -> object:
    words = {"true": True, "false": False, "learn": Learn()}
    if text.startswith("@"):
        return files.vector(text[1:])
    if text.lower() in words:
        return words[text.lower()]
    for kind in (int, float, complex):
        try:
            numbers = list(map(kind, text.split("/")))
        except ValueError:
            continue
        return numbers if len(numbers) > 1 else numbers[0]
    raise ValueError(f"{name} must be a number, a list like -1/1, or @FILE; got {text!r}")
