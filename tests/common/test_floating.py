"""NumPy's error settings inside an entry point, and inside a user's function that it calls."""

import functools

import numpy as np
import pytest

from fastgamp.common.floating import callers_settings, entry_point, entry_points

DEFAULT = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}


@entry_point
def inside_and_called_back():
    with callers_settings():
        called_back = np.geterr()
    return np.geterr(), called_back


@pytest.mark.parametrize("setting", ["raise", "warn", "print", "ignore"])
def test_only_a_users_function_sees_the_callers_settings(setting):
    with np.errstate(all=setting):
        given = np.geterr()
        inside, called_back = entry_point(inside_and_called_back)()
        assert np.geterr() == given
    assert inside == (given if setting == "ignore" else DEFAULT)
    assert called_back == given
    assert inside_and_called_back() == (DEFAULT, DEFAULT)


def test_a_class_has_its_methods_and_properties_covered():
    @entry_points
    class Tiny:
        def __init__(self):
            self.value = np.exp(-1e4)

        def method(self):
            return np.exp(-1e4)

        plain = property(method)
        cached = functools.cached_property(method)

    with np.errstate(all="raise"):
        tiny = Tiny()
        assert tiny.value == tiny.method() == tiny.plain == tiny.cached == 0
