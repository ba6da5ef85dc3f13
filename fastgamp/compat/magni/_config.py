"""magni's global settings."""

import copy
import functools
from collections import UserDict
from collections.abc import Callable, Mapping

import numpy as np

from fastgamp.common import checks
from fastgamp.compat.magni import input_channel, output_channel, stop_criterion
from fastgamp.compat.magni._parts import Setting, Settings

_check_class = functools.partial(checks.instance, kind=type, called="a class")
_check_mapping = functools.partial(checks.instance, kind=Mapping, called="a dict")


def _check_damping(name: str, value: Setting) -> None:
    checks.require(name, value, 0 <= checks.number(name, value) < 1, "at least 0 and below 1")


def _check_precision(name: str, value: Setting) -> None:
    _check_class(name, value)
    checks.require(name, value, np.dtype(value).kind == "f", "a real floating type")


def _check_constant(name: str, value: Setting) -> None:
    _check_mapping(name, value)
    checks.choice(f"the key of {name}", " and ".join(value), ("rangan", "krzakala"))
    checks.number(name, next(iter(value.values())), checks.positive)


def _check_start(name: str, value: Setting) -> None:
    if value is not None and not (isinstance(value, tuple | list) and len(value) == 2):
        raise TypeError(f"{name} must be None or a pair of vectors, the means and the variances")


_SETTINGS: dict[str, tuple[object, Callable[[str, Setting], object]]] = {
    "damping": (0.0, _check_damping),
    "input_channel": (input_channel.IIDBG, _check_class),
    "input_channel_parameters": ({}, _check_mapping),
    "iterations": (300, checks.count),
    "output_channel": (output_channel.AWGN, _check_class),
    "output_channel_parameters": ({}, _check_mapping),
    "precision_float": (np.float64, _check_precision),
    "report_A_asq_setup": (False, checks.flag),
    "report_history": (False, checks.flag),
    "stop_criterion": (stop_criterion.MSEConvergence, _check_class),
    "sum_approximation_constant": ({"rangan": 1.0}, _check_constant),
    "tolerance": (1e-6, lambda name, value: checks.number(name, value, checks.non_negative)),
    "true_solution": (None, lambda name, value: value is None or checks.vector(name, value)),
    "warm_start": (None, _check_start),
}


class Config(UserDict[str, Setting]):
    """A dict with magni's keys and defaults, which checks what is put in it."""

    def __init__(self) -> None:
        super().__init__()
        self.reset()

    def __setitem__(self, name: str, value: Setting) -> None:
        if name not in _SETTINGS:
            raise KeyError(f"there is no setting {name!r}; the settings are {', '.join(_SETTINGS)}")
        _SETTINGS[name][1](name, value)
        super().__setitem__(name, value)

    def get(self, key: str | None = None, default: Setting = None) -> Setting:
        """One setting or, with no key, a dict of them all."""
        return dict(self) if key is None else super().get(key, default)

    def set(self, dictionary: Settings | None = None, **settings: Setting) -> None:
        """Another name for `update`."""
        self.update(dictionary or {}, **settings)

    def reset(self) -> None:
        self.update({name: copy.copy(default) for name, (default, _) in _SETTINGS.items()})


config = Config()
