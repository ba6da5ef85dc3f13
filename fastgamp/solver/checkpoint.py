"""Checkpoint files, and how they know their problem."""

import functools
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from fastgamp.files.archive import Archive, open_versioned, write_versioned
from fastgamp.files.safety import blamed_on, check_destination
from fastgamp.matrices.products import Products
from fastgamp.model.base import Learn, Model
from fastgamp.solver.problem import Problem
from fastgamp.solver.result import Result, State
from fastgamp.solver.state_tree import Decoder, encode
from fastgamp.solver.stepsizes import FixedSteps

KIND, VERSION = "checkpoint", 1


class Checkpoint:
    """Where a solver's state is kept. `settings` holds all but A that decides the run's course.

    Each of several processes writes to two files in turn. One of the two is then complete on every
    process, whenever they are killed.
    """

    def __init__(self, path: Path, problem: Problem, settings: dict[str, Any]) -> None:
        A, self._problem, self._paths = problem.A, problem, [path]
        if A._ranks > 1:
            self._paths = [path.with_name(f"{path.name}.{A._rank}{turn}") for turn in "ab"]
        for own in self._paths:
            check_destination(own)
        self._digests = {name: _digest(value) for name, value in settings.items()}
        self._digests["matrix"] = _digest([*A.shape, A.dtype.name, A._ranks])

    @functools.cached_property
    def _probe(self) -> np.ndarray:
        """A product with A, which identifies it however it is stored."""
        problem = self._problem
        x = np.sin(np.arange(1.0, problem.A.shape[1] + 1) ** 2 % 1009)
        return Products(problem.A, threads=problem.threads).forward(x)[0]

    def save(self, solver: Any) -> None:
        """Write the solver's state, atomically."""
        arrays: dict[str, np.ndarray] = {}
        tree = json.dumps({"digests": self._digests, "solver": encode(solver, arrays)})
        about = {"tree": np.frombuffer(tree.encode(), np.uint8), "n_iter": solver.n_iter}
        write_versioned(self._paths[0], KIND, VERSION, arrays | about | {"probe": self._probe})
        self._paths.reverse()

    def restore(self, solver: Any) -> None:
        """Put a new solver in the latest state that every process has, if there is one."""
        A, found = self._problem.A, []
        for path in self._paths:
            with blamed_on(path):
                archive = self._open(path) if path.exists() else None
                n_iter = int(archive["n_iter"]) if archive else -1
            if not A._total(n_iter * A._ranks != A._total(n_iter)) and archive:
                found.append((n_iter, archive))
        if found:
            archive = max(found, key=lambda pair: pair[0])[1]
            self._paths.sort(key=lambda path: path == archive.path)
            with blamed_on(archive.path):
                try:
                    Decoder(archive, self._problem).decode(_tree(archive)["solver"], solver)
                except (AttributeError, LookupError) as error:
                    raise ValueError(f"the file is damaged ({error!r})") from None

    def _open(self, path: Path) -> Archive:
        archive = open_versioned(path, KIND, VERSION)
        digests = _tree(archive).get("digests", {})
        differing = [name for name, own in self._digests.items() if digests.get(name) != own]
        if "matrix" not in differing:
            slack = 100 * self._problem.precision * np.sqrt(self._problem.A._squares.rows)
            differing += ["matrix"] * bool(np.any(abs(archive["probe"] - self._probe) > slack))
        if differing:
            raise ValueError(f"it is a checkpoint of another problem: the {differing[0]} differs")
        return archive


def _tree(archive: Archive) -> dict[str, Any]:
    return json.loads(archive["tree"].tobytes())


def _digest(value: Any) -> str:
    """A hash of models, states and options that depends on their values alone."""
    if isinstance(value, Result):
        value = [value.state, value.prior, value.likelihood]
    if isinstance(value, Model):
        value = [type(value).__name__, *value._parameters.values()]
    if isinstance(value, Learn | State | FixedSteps):
        value = [type(value).__name__, *vars(value).values()]
    if isinstance(value, list | tuple):
        value = " ".join(map(_digest, value))
    if value is None or isinstance(value, str) or callable(value):
        name = getattr(value, "__name__", type(value).__name__) if callable(value) else str(value)
        return hashlib.sha256(name.encode()).hexdigest()
    return hashlib.sha256(
        np.asarray(value, "<c16" if np.iscomplexobj(value) else "<f8").tobytes()
    ).hexdigest()
