"""A kept iterate as a checkpoint holds it."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from fastgamp.files.records import Record, Saved
from fastgamp.methods.base import Snapshot
from fastgamp.methods.problem import Problem
from fastgamp.methods.start import State
from fastgamp.model.base import Message, Model, Parameter, Plain


def snapshot_record(snapshot: Snapshot) -> Record:
    """A kept iterate, with the values that its models had learned by then."""
    record = dict(vars(snapshot.state))
    messages: tuple[Message, ...] = snapshot.messages or ()
    for name, message in zip(("rows", "columns"), messages, strict=False):
        values = {str(k): _shared(part.model) for k, part in enumerate(message.model.parts())}
        record[name] = {"field": message.field, "spread": message.spread, **values}
    return record


def read_snapshot(saved: Saved, problem: Problem) -> Snapshot:
    """The inverse of `snapshot_record`."""
    rows, columns = (problem.layout.read(problem.layout.zeros(size)) for size in problem.A.shape)

    def message(own: Saved, model: Plain, like: tuple[np.ndarray, ...]) -> Message[Plain]:
        parts = enumerate(part.model for part in model.parts())
        learned = [
            dataclasses.replace(part, **own.like(str(k), _shared(part))) for k, part in parts
        ]
        field, spread = map(own.like, ("field", "spread"), like)
        return Message(model.with_parts(learned), problem.mode, field, spread, problem.A.precision)

    x, x_var, s = map(saved.like, ("x", "x_var", "s"), (*columns, rows[0]))
    if "rows" not in saved:
        return Snapshot(State(x=x, x_var=x_var, s=s))
    on_rows = message(saved.under("rows"), problem.likelihood, rows)
    on_columns = message(saved.under("columns"), problem.prior, columns)
    return Snapshot(State(x=x, x_var=x_var, s=s), (on_rows, on_columns))


def _shared(model: Model) -> Mapping[str, Parameter]:
    names = (name for name in model.learnable if name not in model.per_entry)
    return {name: model.fields[name] for name in names if name in model.fields}
