"""Checkpoint files, and how they know their problem. The manual has their schema."""

import functools
import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fastgamp.files.archive import open_versioned, write_versioned
from fastgamp.files.records import Record, Saved, flattened
from fastgamp.files.safety import blamed_on, check_destination
from fastgamp.matrices.products import Products
from fastgamp.methods.problem import Problem
from fastgamp.model.base import Learn, Model
from fastgamp.solver.migration import from_version_1
from fastgamp.solver.result import Result, State
from fastgamp.solver.stepsizes import FixedSteps

KIND, VERSION = "checkpoint", 2


class Checkpoint:
    """Where a solver's state is kept. `method` and `settings`, with A, decide the run's course.

    Each of several processes writes to two files in turn. One of the two is then complete on every
    process, whenever they are killed.
    """

    def __init__(self, path: Path, problem: Problem, method: str, settings: Record) -> None:
        A, self._problem, self._method, self._paths = problem.A, problem, method, [path]
        if A.team.size > 1:
            self._paths = [path.with_name(f"{path.name}.{A.team.rank}{turn}") for turn in "ab"]
        for own in self._paths:
            check_destination(own)
        self._digests = {name: _digest(value) for name, value in settings.items()}
        self._digests["matrix"] = _digest([*A.shape, A.dtype.name, A.team.size])

    @functools.cached_property
    def _probe(self) -> np.ndarray:
        """A product with A, which identifies it however it is stored. It is no part of the run."""
        A = self._problem.A.unmetered
        x = np.sin(np.arange(1.0, A.shape[1] + 1) ** 2 % 1009)
        return Products(A, threads=self._problem.threads).forward(x)[0]

    def save(self, state: Record) -> None:
        """Write a solver's state, atomically."""
        about = {"asked": self._method, "digest": self._digests, "probe": self._probe}
        write_versioned(self._paths[0], KIND, VERSION, dict(flattened({**state, **about})))
        self._paths.reverse()

    @contextmanager
    def resuming(self) -> Iterator[Saved | None]:
        """The latest state that every process has, if any. Errors in the block are its file's."""
        team, found = self._problem.A.team, []
        for path in self._paths:
            with _reading(path):
                saved = self._open(path) if path.exists() else None
                n_iter = saved.like("course.n_iter", 0) if saved else -1
            if not team.total(n_iter * team.size != team.total(n_iter)) and saved:
                found.append((n_iter, path, saved))
        if not found:
            yield None
            return
        _, latest, saved = max(found, key=lambda entry: entry[0])
        self._paths.sort(key=lambda path: path == latest)
        with _reading(latest):
            yield saved

    def _open(self, path: Path) -> Saved:
        A, archive = self._problem.A, open_versioned(path, KIND, VERSION)
        saved = Saved(from_version_1(archive, self._method) if archive["version"] == 1 else archive)
        digests = saved.under("digest")
        differing = [name for name, own in self._digests.items() if str(digests[name]) != own]
        differing += ["method"] * (str(saved["asked"]) != self._method)
        if "matrix" not in differing:
            slack = 100 * A.precision * np.sqrt(A.squares.rows)
            differing += ["matrix"] * bool(np.any(abs(saved["probe"] - self._probe) > slack))
        if differing:
            raise ValueError(f"it is a checkpoint of another problem: the {differing[0]} differs")
        return saved


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    with blamed_on(path):
        try:
            yield
        except (AttributeError, LookupError) as error:
            raise ValueError(f"the file is damaged ({error!r})") from None


def _digest(value: object) -> str:
    """A hash of models, states and options that depends on their values alone."""
    if isinstance(value, Result):
        value = [value.state, value.prior, value.likelihood]
    if isinstance(value, Model):
        value = [type(value).__name__, *value.fields.values()]
    if isinstance(value, Learn | State | FixedSteps):
        value = [type(value).__name__, *vars(value).values()]
    if isinstance(value, list | tuple):
        value = " ".join(map(_digest, value))
    if value is None or isinstance(value, str) or callable(value):
        name = getattr(value, "__name__", type(value).__name__) if callable(value) else str(value)
        return hashlib.sha256(name.encode()).hexdigest()
    array = np.asarray(value)
    numbers = array.astype("<c16" if array.dtype.kind == "c" else "<f8", copy=False)
    return hashlib.sha256(numbers.tobytes()).hexdigest()
