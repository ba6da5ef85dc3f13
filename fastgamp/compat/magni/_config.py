"""magni's global settings."""

import copy
from collections import UserDict
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from fastgamp.common import checks
from fastgamp.compat.magni import input_channel, output_channel, stop_criterion
from fastgamp.compat.magni._settings import Setting, Settings


def _check_class(name: str, value: Setting) -> None:
    checks.instance(name, value, type, "a class")


def _check_dict(name: str, value: Setting) -> None:
    checks.instance(name, value, Mapping, "a dict")


def _check_damping(name: str, value: Setting) -> None:
    checks.require(name, value, 0 <= checks.number(name, value) < 1, "at least 0 and below 1")


def _check_float_type(name: str, value: Setting) -> None:
    _check_class(name, value)
    checks.require(name, value, np.dtype(value).kind == "f", "a real floating type")


def _check_sum_approximation(name: str, value: Setting) -> None:
    _check_dict(name, value)
    method = " and ".join(value)  # This is one of the choices only if there is exactly one key.
    checks.choice(f"the key of {name}", method, ("rangan", "krzakala"))
    checks.number(name, value[method], checks.positive)


def _check_tolerance(name: str, value: Setting) -> None:
    checks.number(name, value, checks.non_negative)


def _check_true_solution(name: str, value: Setting) -> None:
    if value is not None:
        checks.vector(name, value)


def _check_warm_start(name: str, value: Setting) -> None:
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    if value is not None and not is_pair:
        raise TypeError(f"{name} must be None or a pair of vectors, the means and the variances")


class _Option(NamedTuple):
    """A setting's default, and the function that checks a value of it."""

    default: object
    check: Callable[[str, Setting], object]


_OPTIONS = {
    "damping": _Option(0.0, _check_damping),
    "input_channel": _Option(input_channel.IIDBG, _check_class),
    "input_channel_parameters": _Option({}, _check_dict),
    "iterations": _Option(300, checks.count),
    "output_channel": _Option(output_channel.AWGN, _check_class),
    "output_channel_parameters": _Option({}, _check_dict),
    "precision_float": _Option(np.float64, _check_float_type),
    "report_A_asq_setup": _Option(False, checks.flag),
    "report_history": _Option(False, checks.flag),
    "stop_criterion": _Option(stop_criterion.MSEConvergence, _check_class),
    "sum_approximation_constant": _Option({"rangan": 1.0}, _check_sum_approximation),
    "tolerance": _Option(1e-6, _check_tolerance),
    "true_solution": _Option(None, _check_true_solution),
    "warm_start": _Option(None, _check_warm_start),
}


class Config(UserDict[str, Setting]):
    """A dict with magni's keys and defaults, which checks what is put in it."""

    def __init__(self) -> None:
        super().__init__()
        self.reset()

    def __setitem__(self, name: str, value: Setting) -> None:
        if name not in _OPTIONS:
            raise KeyError(f"there is no setting {name!r}; the settings are {', '.join(_OPTIONS)}")
        _OPTIONS[name].check(name, value)
        super().__setitem__(name, value)

    def get(self, key: str | None = None, default: Setting = None) -> Setting:
        """Return one setting or, with no key, a dict of them all."""
        return dict(self) if key is None else super().get(key, default)

    def set(self, dictionary: Settings | None = None, **settings: Setting) -> None:
        """Change several settings, as `update` does."""
        self.update(dictionary or {}, **settings)

    def reset(self) -> None:
        """Restore the default of every setting."""
        for name, option in _OPTIONS.items():
            self[name] = copy.copy(option.default)


config = Config()
