"""The reading of magni's settings, which the channels and `run` share."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

# Each of magni's settings has a type of its own, and is checked where it is read.
Setting = Any
Settings = Mapping[str, Setting]

Class = TypeVar("Class", bound=type)


def supported_class(name: str, given: type, supported: Sequence[Class]) -> Class:
    """Return the class in `supported` that the setting `name` asks for, or raise.

    The `given` class may be one of ours, or magni's class of the same name.
    """
    is_from_magni = given.__module__.startswith("magni.")
    for candidate in supported:
        if given is candidate or (is_from_magni and given.__name__ == candidate.__name__):
            return candidate
    names = ", ".join(candidate.__name__ for candidate in supported)
    raise NotImplementedError(
        f"{name} {given.__name__} is not supported: a custom class reads the local variables of"
        f" magni's loop, which is compiled here. Use {names}, or write the model as"
        " fastgamp.priors.Custom or fastgamp.likelihoods.Custom."
    )


def required(channel: object, parameters: Settings, *names: str) -> list[Setting]:
    """Return the parameters with these names, or raise a KeyError that names the channel."""
    for name in names:
        if name not in parameters:
            raise KeyError(f"the parameters of {type(channel).__name__} lack {name!r}")
    return [parameters[name] for name in names]
