"""What the channels and stop criteria share."""

from collections.abc import Mapping, Sequence
from typing import Any

# magni's configuration: each key has its own type, and is checked where it is read.
Setting = Any
Settings = Mapping[str, Setting]


def supported(name: str, kind: type, known: Sequence[type]) -> type:
    """The one of `known` that `kind` is, or that stands for magni's own class `kind`."""
    is_magnis = kind.__module__.startswith("magni.")
    for ours in known:
        if kind is ours or (is_magnis and kind.__name__ == ours.__name__):
            return ours
    raise NotImplementedError(
        f"{name} {kind.__name__} is not supported: a custom class reads the local variables of"
        f" magni's loop, which is compiled here. Use {', '.join(ours.__name__ for ours in known)},"
        " or write the model as fastgamp.priors.Custom or fastgamp.likelihoods.Custom."
    )


def lookup(owner: object, parameters: Settings, *names: str) -> list[Setting]:
    """The values of `names`, all of which `owner` needs."""
    for name in names:
        if name not in parameters:
            raise KeyError(f"the parameters of {type(owner).__name__} lack {name!r}")
    return [parameters[name] for name in names]
