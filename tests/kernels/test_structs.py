"""A struct's methods do the same in compiled code as in Python, and key the cache."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fastgamp.kernels import cache, task
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.structs import Structs, struct
from fastgamp.kernels.task import Task
from fastgamp.methods.progress import AT_ROUNDING
from fastgamp.solver.batch import loop


@struct
class Extremes(NamedTuple):
    count: int = 0
    is_rising: bool = False
    highest: float = -1.0

    @inline
    def having_seen(self, value):
        if value < 0:
            return Extremes(is_rising=True)
        return self._replace(highest=max(self.highest, value), count=self.count + 1)


@struct
@dataclasses.dataclass
class Total:
    has_begun: bool = False
    value: float = 0.0


@struct
@dataclasses.dataclass
class Watch:
    extremes: Extremes
    total: Total
    last_count: int = 0

    @jit
    def see(self, value):
        before = self.extremes  # which must not change with the field
        self.extremes = before.having_seen(value)
        self.last_count = before.count
        total = self.total  # but this is the field itself
        total.has_begun = True
        total.value += value


@jit
def _see_all(chunk, start, stop, watches, values):
    for k in range(start, stop):
        for value in values[k]:
            watches[k].see(value)


def test_compiled_methods_change_each_struct_as_python_does():
    values = np.random.default_rng(0).random((5, 6)) - 0.2
    watches = Structs(Watch(Extremes(), Total()), len(values))
    Task(_see_all, watches, values)(0, 1, len(values))
    for k, row in enumerate(values):
        watch = Watch(Extremes(), Total())
        for value in row if k else ():
            watch.see(value)
        assert watches.array[k].item() == dataclasses.astuple(watch)


def test_the_cache_knows_every_package_that_a_kernel_calls():
    callees, numbers = task._reached_from([loop._take_turns, loop.Course])
    packages = {cache._package(callee) for callee in callees}
    assert packages >= {"fastgamp.solver", "fastgamp.methods", "fastgamp.methods.batch"}
    assert AT_ROUNDING in numbers
