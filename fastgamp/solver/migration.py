"""Converts the checkpoints of earlier releases, one version at a time, to today's arrays."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastgamp.common.records import Record, flattened

Arrays = Mapping[str, np.ndarray]
Node = dict[str, Any]  # of version 1's JSON tree, without its tag

# What may follow a method in a run of version 4. One that had taken over from GAMP has no answer to
# be judged against, so it gives way only to an exact method.
_LATER_METHODS = {
    "gamp": ["ep", "bp", "vamp", "gibbs", "evidence", "convex", "proximal"],
    "vamp": ["convex", "proximal"],
}


def current_arrays(stored: Arrays, method: str) -> Arrays:
    """Return a checkpoint of any version as one of the latest, for a run that asks for `method`."""
    version = stored["version"]
    arrays = stored
    if version == 1:
        try:
            arrays = _from_version_1(arrays, method)
        except (AttributeError, LookupError) as error:
            raise ValueError(f"the file is damaged ({error!r})") from None
    if version <= 2:
        arrays = _from_version_2(arrays)
    if version <= 3:
        arrays = _from_version_3(arrays)
    if version <= 4:
        arrays = _from_version_4(arrays)
    return arrays


def _from_version_4(old: Arrays) -> Arrays:
    """Add the stages that are left, and a count of work that starts from nothing.

    Version 4 kept no earlier method's answer, except as the kept iterate of ``"gibbs"``.
    """
    new = dict(old)
    prefixes = [name.removesuffix("kept_by") for name in old if name.endswith("kept_by")]
    for prefix in prefixes:
        method = str(old[f"{prefix}method"])
        is_poor = bool(old[f"{prefix}course.is_poor"])
        gives_way = is_poor and bool(np.isinf(old[f"{prefix}course.residual"]))
        added = {
            "untried": _LATER_METHODS.get(method, []),
            "earlier_by": "",
            "course": {
                "gives_way": gives_way,
                "has_ended": is_poor and not gives_way,
                "work": 0.0,
                "earlier_work": 0.0,
                "error_ratio": np.inf,
                "is_gaining": False,
            },
        }
        new |= flattened(added, prefix)
        if method == "gibbs":
            kept = [name for name in old if name.startswith(f"{prefix}kept")]
            new |= {name.replace("kept", "earlier"): old[name] for name in kept}
            new[f"{prefix}kept_by"] = np.asarray("")
    return new


def _from_version_3(old: Arrays) -> Arrays:
    """Add the statistics that version 4 brought, and turn unitary AMP's state into VAMP's.

    In version 3, ``"vamp"`` was unitary AMP. Its x, the variance of x and the learning carry over,
    and the run then ends at VAMP's fixed point, which is near.
    """
    added: dict[str, object] = {}
    prefixes = [name.removesuffix("kept_by") for name in old if name.endswith("kept_by")]
    for prefix in prefixes:  # one for each problem
        added[f"{prefix}course.is_poor"] = False
        added[f"{prefix}course.lowest_theta"] = old[f"{prefix}course.next_theta"]
        if f"{prefix}state.basis" in old:
            x, x_var = _from_planes(old[f"{prefix}state.columns.state"])
            added[f"{prefix}state.x"] = x
            added[f"{prefix}state.x_var"] = x_var
            added[f"{prefix}course.residual"] = np.inf
    return {**old, **dict(flattened(added))}


def _from_version_2(old: Arrays) -> Arrays:
    """Rename the iterate of ``"convex"``, which is all of its state that carries over."""
    return {name.replace("state.point.x", "state.x"): old[name] for name in old}


def _from_version_1(old: Arrays, method: str) -> Arrays:
    """Return named arrays for version 1's JSON tree of attributes. It had no `method` option."""
    tree = json.loads(old["tree"].tobytes(), object_hook=lambda node: _untagged(node, old))
    solver = tree["solver"]
    run = solver["_run"]
    if "_form" in run:
        record = _automatic_run(run)
        asked = "auto"
    else:
        record = _run_with_fixed_damping(run, method)
        asked = method if method in ("gamp", "pdhg") else "auto"
    record["course"] |= {
        "n_iter": solver["n_iter"],
        "residual": solver["residual"],
        "is_kept": False,
        "has_blown_up": solver["_verdict"] == "diverged",
        "has_failed": solver["_has_failed"],
    }
    record |= {
        "history": solver["_history_rows"],
        "n_sweeps": float(solver["n_iter"]),  # the least that it can have been
        "digest": tree["digests"],
        "asked": asked,
        "probe": old["probe"],
    }
    return dict(flattened(record))


def _untagged(node: Node, arrays: Arrays) -> object:
    """Return the array that a node of the tree refers to, or the content that its tag wraps."""
    if len(node) != 1:
        return node
    [(tag, content)] = node.items()
    if tag == "array":
        return arrays[content]
    return content if tag in ("object", "message", "Thetas", "Snapshot", "State") else node


def _run_with_fixed_damping(run: Node, method: str) -> Node:
    """Convert a run that kept no statistics. GAMP and PDHG were then one iteration."""
    no_progress = {"waited": 0.0, "residual": np.inf, "variance": np.inf}
    return {
        "method": "pdhg" if method == "pdhg" else "gamp",
        "state": _gamp_state(run),
        "measures": [],
        "kept_by": "",
        "course": {
            "least": np.inf,
            "pace": no_progress,
            "headway": no_progress,
            "next_theta": 1.0,
            "age": 0,
            "starts_over": False,
            "failures": 0,
        },
    }


def _automatic_run(automatic: Node) -> Node:
    """Convert a run with automatic damping, which may have rotated or taken Newton's method."""
    measures, basis = automatic["_form"]
    run = automatic["_run"]
    best = automatic["_best"]
    if "newton" in measures:
        method = "convex"
        state = {"x": run["_method"]["x"]}
    else:
        method = "gamp"
        state = _gamp_state(run) | {"damping": _damping_state(automatic)}
        if basis is not None:
            method = "vamp"
            state["basis"] = basis
    record = {
        "method": method,
        "state": state,
        "measures": measures,
        "kept_by": "",
        "course": {
            "least": best["least"],
            "pace": _without_underscores(automatic["_pace"]),
            "headway": _without_underscores(automatic["_headway"]),
            "next_theta": automatic["_policy"]["_theta"],
            "age": best["_age"],
            "starts_over": automatic["_restart_due"],
            "failures": automatic["_restarts"],
        },
    }
    if kept := best["kept"]:
        rows, columns = kept["messages"]
        record["kept"] = {**kept["state"], "rows": _message(rows), "columns": _message(columns)}
        record["kept_by"] = method  # whether it was kept before a rotation was not stored
    return record


def _gamp_state(run: Node) -> Node:
    state = {"monitor": _without_underscores(run["_monitor"])}
    state["monitor"]["has_outputs"] = run["_has_outputs"]
    for name in ("rows", "columns", "_pivot", "_pivot_row"):
        if side := run["iteration"].get(name):
            state[name.lstrip("_")] = {
                "state": side["state"],
                "inputs": side["inputs"],
                "product": side["_last_product"],
            }
    for name, learning in zip(("prior", "likelihood"), run["_learning"], strict=True):
        learners = enumerate(learning["_learners"])
        state[name] = {str(k): _without_underscores(learner) for k, learner in learners if learner}
    return state


def _damping_state(automatic: Node) -> Record:
    damping = automatic["_policy"]
    x_step = damping["_norm"]["_x_step"]
    return {
        "thetas": damping["thetas"],
        "is_damped": damping["damped"],
        "starts_over": automatic["_restart_due"],
        "budget": damping["_budget"],
        "brake": damping["_brake"],
        "norm": damping["_norm"]["value"],
        "x_step": np.nan if x_step is None else x_step,
        "residual": damping["_residual"],
        "progress": _without_underscores(damping["_progress"]),
    }


def _message(message: tuple[str, list[Node], np.ndarray]) -> Node:
    _mode, learned, planes = message
    denoiser_input, cavity = _from_planes(planes)
    parts = {str(k): values for k, values in enumerate(learned)}
    return {"field": denoiser_input, "spread": cavity, **parts}


def _from_planes(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the real or complex vector that the first planes hold, and the last plane."""
    vector = planes[0] + 1j * planes[1] if len(planes) == 3 else planes[0]
    return vector, planes[-1]


def _without_underscores(node: Node) -> Node:
    return {name.lstrip("_"): value for name, value in node.items()}
