"""Makes a `Result` out of a snapshot, once the run's buffers have been let go."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fastgamp.matrices import Meter
from fastgamp.methods import Messages, Problem, Snapshot, Start, State
from fastgamp.methods.base import Finished
from fastgamp.methods.convex.lines import is_worse_than_start
from fastgamp.methods.misfit import Judge, Misfit
from fastgamp.solver.result import Result, deferred

Fields = dict[str, Any]  # of a `Result` or a `State`


def outcome(
    problem: Problem, snapshot: Snapshot, course: Fields, rival: Start | None
) -> Callable[[], Result]:
    """A function that makes the result, and keeps A alive only if it has more to do with it.

    `course` has the fields that tell how the run went. The start `rival` takes the snapshot's
    place if its objective is lower.
    """
    messages, like, judge = snapshot.messages, problem.A.dtype, Judge.of(problem.A)
    if rival or not messages:
        return partial(_result, problem, snapshot, course, rival)
    course = course | {"n_sweeps": math.ceil(problem.meter.sweeps)}
    return lambda: Result(**_estimates(snapshot, messages, like, judge), **course)


def misfit_of(problem: Problem, snapshot: Snapshot) -> Misfit:
    """That of an iterate which has messages."""
    if not snapshot.messages:
        return Misfit()
    rows = snapshot.messages[0]
    return snapshot.misfit or Judge.of(problem.A)(rows, *rows.outputs()[0])


def _result(problem: Problem, snapshot: Snapshot, course: Fields, rival: Start | None) -> Result:
    (state, messages, finish, _), like, judge = snapshot, problem.A.dtype, Judge.of(problem.A)
    if rival and (messages or finish):
        x = messages[1].outputs()[0][0] if messages else state.x
        if is_worse_than_start(problem, rival, x):
            measures = tuple(dict.fromkeys((*course["measures"], "earlier iterate")))
            return _result(problem, Snapshot(rival.state), course | {"measures": measures}, None)

    own: Fields = {"prior": problem.prior, "likelihood": problem.likelihood}
    if messages:
        own = _estimates(snapshot, messages, like, judge)
    elif not finish:
        own |= _unmeasured(problem, state)
    else:
        if problem.A.is_light:
            rest = partial(_finished_later, state.x, finish, like, judge)
        else:  # the sweeps cannot wait, but the denoisers can
            rest = partial(_finished, state.x, finish(problem.meter), like, judge)
        own |= _cast(like, x=state.x.copy()) | {"n_sweeps": math.ceil(problem.meter.sweeps)}
        return deferred(rest, **own, **course)
    return Result(**own, **course, n_sweeps=math.ceil(problem.meter.sweeps))


def _estimates(snapshot: Snapshot, messages: Messages, like: np.dtype, judge: Judge) -> Fields:
    own = _measured(messages, snapshot.misfit, judge)
    own |= _cast(like, **{name: own[name] for name in ("x", "x_var", "z", "z_var")})
    models = {"likelihood": messages[0].model, "prior": messages[1].model}
    return own | models | {"state": State(**_cast(like, **vars(snapshot.state)))}


def _measured(messages: Messages, known: Misfit | None, judge: Judge) -> Fields:
    scores, (z, z_var) = messages[0].outputs()
    # A copy of z lets go of s, which the likelihood's denoiser returns beside it.
    own = {"z": z.copy(), "z_var": z_var.copy(), "_misfit": known or judge(messages[0], *scores)}
    del scores, z, z_var
    x, x_var = messages[1].outputs()[0]
    return own | {"x": x, "x_var": x_var, "_messages": messages}


def _finished(x: np.ndarray, finished: Finished, like: np.dtype, judge: Judge) -> Fields:
    """The messages give the variances. They would give the means only to rounding."""
    messages, z, s = finished
    own = _measured(messages, None, judge)
    own["state"] = State(**_cast(like, x=x.copy(), x_var=own["x_var"].copy(), s=s))
    return own | _cast(like, x=x, x_var=own["x_var"].copy(), z=z, z_var=own["z_var"])


def _finished_later(
    x: np.ndarray, finish: Callable[[Meter], Finished], like: np.dtype, judge: Judge
) -> Fields:
    return _finished(x, finish(Meter()), like, judge)


def _unmeasured(problem: Problem, state: State) -> Fields:
    """For a `state` that has no messages, such as a start, which may hold scalars."""
    (m, n), dtype, like = problem.A.shape, problem.layout.dtype, problem.A.dtype
    x, x_var = np.full(n, state.x, dtype), np.full(n, state.x_var, float)
    z, z_var = problem.products().forward(x, x_var)
    whole = _cast(like, x=x.copy(), x_var=x_var.copy(), s=np.full(m, state.s, dtype))
    return _cast(like, x=x, x_var=x_var, z=z, z_var=z_var) | {"state": State(**whole)}


def _cast(like: np.dtype, **vectors: np.ndarray) -> Fields:
    """`vectors`, finite and in the precision of `like`."""
    real = np.finfo(like).dtype
    for name, vector in vectors.items():
        dtype = np.result_type(real, 1j) if np.iscomplexobj(vector) else real
        with np.errstate(over="ignore"):
            own = vector.astype(dtype, copy=False)
        vectors[name] = own if np.isfinite(own).all() else np.nan_to_num(own)
    return vectors
