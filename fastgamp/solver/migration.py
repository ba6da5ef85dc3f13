"""Each older version of the checkpoint as the next. The first is a JSON tree of attributes."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastgamp.common.records import Record, flattened

Node = dict[str, Any]  # of the JSON tree, once its tags are taken off


def from_version_3(old: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """``"vamp"`` was unitary AMP. Of its state, x, its variance and the learning carry over.

    The run then ends at VAMP's fixed point, which is near.
    """
    new: dict[str, object] = {}
    for run in (name.removesuffix("kept_by") for name in old if name.endswith("kept_by")):
        own: dict[str, object] = {"has_switched": False, "course.is_poor": False}
        own["course.lowest_theta"] = old[f"{run}course.next_theta"]
        if f"{run}state.basis" in old:
            *parts, x_var = old[f"{run}state.columns.state"]
            x = parts[0] + 1j * parts[1] if parts[1:] else parts[0]
            own |= {"state.x": x, "state.x_var": x_var, "course.residual": np.inf}
        new |= {run + name: value for name, value in own.items()}
    return {**old, **dict(flattened(new))}


def from_version_2(old: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Of the state of ``"convex"``, only x carries over."""
    return {name.replace("state.point.x", "state.x"): old[name] for name in old}


def from_version_1(old: Mapping[str, np.ndarray], method: str) -> dict[str, np.ndarray]:
    """The arrays for a run that asks for `method`, an option that version 1 did not know."""
    try:
        return _migrated(old, method)
    except (AttributeError, LookupError) as error:
        raise ValueError(f"the file is damaged ({error!r})") from None


def _migrated(old: Mapping[str, np.ndarray], method: str) -> dict[str, np.ndarray]:
    tree = json.loads(old["tree"].tobytes(), object_hook=lambda node: _untagged(node, old))
    solver, run = tree["solver"], tree["solver"]["_run"]
    is_automatic = "_form" in run
    if is_automatic:
        record = _automatic(run)
    else:  # with its damping given, a run took one course, under either of these names
        name = "pdhg" if method == "pdhg" else "gamp"
        record = {"method": name, "state": _gamp(run), "measures": [], "kept_by": "", "course": {}}

    waiting = {"waited": 0.0, "residual": np.inf, "variance": np.inf}
    course = {"least": np.inf, "pace": waiting, "headway": waiting, "next_theta": 1.0, "age": 0}
    course |= {"is_kept": False, "starts_over": False, "failures": 0} | record["course"]
    course |= {"n_iter": solver["n_iter"], "residual": solver["residual"]}
    course |= {
        "has_blown_up": solver["_verdict"] == "diverged",
        "has_failed": solver["_has_failed"],
    }
    record |= {
        "course": course,
        "history": solver["_history_rows"],
        "n_sweeps": float(solver["n_iter"]),  # the least that it can have been
        "digest": tree["digests"],
        "asked": "auto" if is_automatic or method not in ("gamp", "pdhg") else method,
        "probe": old["probe"],
    }
    return dict(flattened(record))


def _untagged(node: Node, arrays: Mapping[str, np.ndarray]) -> object:
    if len(node) == 1 and "array" in node:
        return arrays[node["array"]]
    tags = {"object", "message", "Thetas", "Snapshot", "State"}
    return next(iter(node.values())) if len(node) == 1 and set(node) <= tags else node


def _automatic(auto: Node) -> Node:
    (measures, basis), run, best = auto["_form"], auto["_run"], auto["_best"]
    if "newton" in measures:
        method, state = "convex", {"x": run["_method"]["x"]}
    else:
        method, state = "gamp", _gamp(run) | {"damping": _damping(auto)}
        if basis is not None:
            method, state = "vamp", state | {"basis": basis}
    course = {
        "least": best["least"],
        "pace": _public(auto["_pace"]),
        "headway": _public(auto["_headway"]),
        "next_theta": auto["_policy"]["_theta"],
        "age": best["_age"],
        "starts_over": auto["_restart_due"],
        "failures": auto["_restarts"],
    }
    record = {"method": method, "state": state, "measures": measures, "course": course}
    if not best["kept"]:
        return record | {"kept_by": ""}
    rows, columns = map(_message, best["kept"]["messages"])
    kept = {**best["kept"]["state"], "rows": rows, "columns": columns}
    # Whether the iterate was kept before a rotation or after it was not stored.
    return record | {"kept_by": method, "kept": kept}


def _gamp(run: Node) -> Node:
    iteration, monitor = run["iteration"], run["_monitor"]
    state = {"monitor": _public(monitor) | {"has_outputs": run["_has_outputs"]}}
    for name in ("rows", "columns", "_pivot", "_pivot_row"):
        if side := iteration.get(name):
            planes = {"state": side["state"], "inputs": side["inputs"]}
            state[name.lstrip("_")] = planes | {"product": side["_last_product"]}
    for kind, learning in zip(("prior", "likelihood"), run["_learning"], strict=True):
        learners = enumerate(learning["_learners"])
        state[kind] = {str(k): _public(learner) for k, learner in learners if learner}
    return state


def _damping(auto: Node) -> Record:
    policy, x_step = auto["_policy"], auto["_policy"]["_norm"]["_x_step"]
    return {
        "thetas": policy["thetas"],
        "is_damped": policy["damped"],
        "starts_over": auto["_restart_due"],
        "budget": policy["_budget"],
        "brake": policy["_brake"],
        "norm": policy["_norm"]["value"],
        "x_step": np.nan if x_step is None else x_step,
        "residual": policy["_residual"],
        "progress": _public(policy["_progress"]),
    }


def _message(message: tuple[str, list[Node], np.ndarray]) -> Node:
    _, values, planes = message
    field = planes[0] + 1j * planes[1] if len(planes) == 3 else planes[0]
    return {"field": field, "spread": planes[-1], **{str(k): own for k, own in enumerate(values)}}


def _public(node: Node) -> Node:
    return {name.lstrip("_"): value for name, value in node.items()}
