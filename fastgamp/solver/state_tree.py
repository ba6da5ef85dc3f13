"""A run's changing state as JSON and arrays, and back.

A class lists the attributes that change in `_saved`. Those names are part of the checkpoint format.
"""

import dataclasses
from typing import Any

import numpy as np

from fastgamp.model.base import Message, Model
from fastgamp.solver.iteration import Thetas
from fastgamp.solver.problem import Problem
from fastgamp.solver.result import State
from fastgamp.solver.run import Snapshot
from fastgamp.solver.side import Side

_RECORDS: dict[str, Any] = {"Thetas": Thetas, "Snapshot": Snapshot, "State": State}


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """`value` in JSON's types. Its arrays are put in `arrays`, and referred to by name."""

    def each(members: Any) -> Any:
        return {name: encode(member, arrays) for name, member in members}

    if isinstance(value, np.ndarray | complex):
        arrays[name := f"array_{len(arrays)}"] = np.asarray(value)
        return {"array": name}
    if hasattr(value, "_saved"):
        return {"object": each((name, getattr(value, name)) for name in value._saved)}
    if isinstance(value, Message):
        learned = [each(_shared_values(part.model)) for part in value.model._parts()]
        return {"message": [value.model._kind, learned, encode(value.inputs, arrays)]}
    if type(value) in _RECORDS.values():
        return {
            type(value).__name__: each(getattr(value, "_asdict", lambda: vars(value))().items())
        }
    if isinstance(value, list | tuple):
        return [encode(member, arrays) for member in value]
    return value.item() if isinstance(value, np.generic) else value


def _shared_values(model: Model) -> list[tuple[str, Any]]:
    names = (name for name in model._learnable if name not in model._per_entry)
    return [(name, getattr(model, name)) for name in names if name in model._parameters]


class Decoder:
    """The inverse of `encode`, for a run of `problem`."""

    def __init__(self, arrays: Any, problem: Problem) -> None:
        self._arrays, self._problem = arrays, problem

    def decode(self, node: Any, current: Any = None) -> Any:
        """The value of `node`. An object is not made anew: `current` is updated and returned."""
        if isinstance(node, list):
            members = current if isinstance(current, list) and len(current) == len(node) else None
            return list(map(self.decode, node, members or [None] * len(node)))
        if not isinstance(node, dict):
            return node
        ((tag, body),) = node.items()
        if tag == "array":
            array = self._arrays[body]
            return array if array.ndim else array.item()
        if tag == "message":
            return self._message(*body)
        if tag != "object":
            return _RECORDS[tag](**self._each(body))
        for name in current._saved:
            self._assign(current, name, self.decode(body[name], getattr(current, name)))
        return current

    def _each(self, nodes: dict[str, Any]) -> dict[str, Any]:
        return {name: self.decode(node) for name, node in nodes.items()}

    def _assign(self, owner: Any, name: str, value: Any) -> None:
        old = getattr(owner, name)
        is_vector = isinstance(old, np.ndarray) and name != "_history_rows"
        if is_vector and np.shape(value) != old.shape:
            raise ValueError(f"{name} has shape {np.shape(value)}")
        if isinstance(owner, Side):  # the kernels hold these arrays by their addresses
            old[...] = value
        elif value is not old:
            setattr(owner, name, value)

    def _message(self, kind: str, learned: list[Any], inputs: Any) -> Message:
        problem, planes = self._problem, self.decode(inputs)
        model, size = getattr(problem, kind), problem.A.shape[kind == "prior"]
        if planes.shape != (2 + problem.is_complex, size) or planes.dtype != float:
            raise ValueError(f"a message has shape {planes.shape}")
        pairs = zip(model._parts(), learned, strict=True)
        parts = [dataclasses.replace(part.model, **self._each(values)) for part, values in pairs]
        return Message(model._with_parts(parts), problem.mode, planes, problem.precision)
