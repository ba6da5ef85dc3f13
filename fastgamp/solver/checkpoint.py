"""Checkpoint files, and how they know their problem. The manual has their schema."""

import functools
import hashlib
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from fastgamp.common import interrupts
from fastgamp.common.records import Record, Saved, flattened
from fastgamp.files.archive import open_versioned, write_versioned
from fastgamp.files.messages import blamed_on
from fastgamp.files.writing import check_destination
from fastgamp.matrices import Products
from fastgamp.methods import Problem, Snapshot, State
from fastgamp.methods.misfit import Misfit
from fastgamp.model.base import Learn, Message, Model, Parameter, Plain
from fastgamp.model.frozen import frozen_numbers
from fastgamp.model.user import users_parts
from fastgamp.solver.migration import from_version_1, from_version_2, from_version_3
from fastgamp.solver.result import Result
from fastgamp.solver.stepsizes import FixedSteps

# Of a run's time, for the copies that Ctrl-C writes; it loses 33 copies' time.
COPYING_SHARE = 0.03

KIND, VERSION = "checkpoint", 4
DIGESTED = "prior", "likelihood", "init", "mode", "stepsize", "damping", "rotate", "matrix"


class Checkpoint:
    """Where a solver's state is kept. The arguments are all that decides the run's course.

    Each of several processes writes to two files in turn. One of the two is then complete on every
    process, whenever they are killed.
    """

    def __init__(self, path: Path, problem: Problem, method: str, **given: object) -> None:
        A, self._problem, self._method, self._paths = problem.A, problem, method, [path]
        if A.team.size > 1:
            self._paths = [path.with_name(f"{path.name}.{A.team.rank}{turn}") for turn in "ab"]
        for own in self._paths:
            check_destination(own)
        settings = problem._asdict() | given | {"matrix": [*A.shape, A.dtype.name, A.team.size]}
        self._digests = {name: _digest(settings[name]) for name in DIGESTED}
        self._digests["values"] = _digest([_read_by(problem.prior), _read_by(problem.likelihood)])
        self._has_failed, self._is_guarding, self._next_copy = False, False, 0.0
        self._unwritten: dict[str, np.ndarray] = {}

    @functools.cached_property
    def _probe(self) -> np.ndarray:
        """A product with A, which identifies it however it is stored. It is no part of the run."""
        A = self._problem.A
        x = np.sin(np.arange(1.0, A.shape[1] + 1) ** 2 % 1009)
        return Products(A, threads=self._problem.threads).times(x)

    def offer(self, state: Callable[[], Record], is_due: bool) -> None:
        """Write the `state` that a step has left, if that `is_due`.

        Ctrl-C may cut the next step short, so a copy is also kept, as often as that costs little.
        """
        with (team := self._problem.A.team).undisturbed():
            start = time.perf_counter()
            if is_due or team.shared(start >= self._next_copy):
                self._unwritten = {}  # frees its memory first
                self._unwritten = {name: np.array(v) for name, v in flattened(state())}
                self._next_copy = start + (time.perf_counter() - start) / COPYING_SHARE
        if is_due:
            with interrupts.deferred():  # which would only write it again, and upset `zipfile`
                self._write()

    @contextmanager
    def guarding(self, whole_state: Callable[[], Record | None]) -> Iterator[None]:
        """A block in which Ctrl-C writes the state if that is whole, and else the last copy."""
        team, is_outermost, self._is_guarding = self._problem.A.team, not self._is_guarding, True
        try:
            yield
        except KeyboardInterrupt:
            if is_outermost:
                with team.undisturbed():
                    if team.size == 1 and (state := whole_state()):  # others' may not be whole
                        self._unwritten = dict(flattened(state))
                    self._write()
                    team.total(0)  # the first process to end would abort the others' writing
            raise
        finally:
            self._is_guarding = not is_outermost

    def _write(self) -> None:
        """It is atomic. A failure is no reason to lose the run."""
        if not self._unwritten:
            return
        about = {"asked": self._method, "digest": self._digests, "probe": self._probe}
        arrays = self._unwritten | dict(flattened(about))
        try:
            write_versioned(self._paths[0], KIND, VERSION, arrays)
        except (OSError, ValueError) as error:
            if not self._has_failed:
                message = f"the checkpoint was not saved, and the run goes on: {error}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._has_failed = True
        else:
            self._has_failed = False
            self._paths.reverse()
        self._unwritten = {}

    @contextmanager
    def resuming(self) -> Iterator[Saved | None]:
        """The latest state that every process has, if any. Errors in the block are its file's."""
        team, found = self._problem.A.team, []
        for path in self._paths:
            with blamed_on(path):
                saved = self._open(path) if path.exists() else None
                n_iter = saved.like("course.n_iter", 0) if saved else -1
            if not team.total(n_iter * team.size != team.total(n_iter)) and saved:
                found.append((n_iter, path, saved))
        if not found:
            yield None
            return
        _, latest, saved = max(found, key=lambda entry: entry[0])
        self._paths.sort(key=lambda path: path == latest)
        with blamed_on(latest):
            yield saved

    def _open(self, path: Path) -> Saved:
        A, archive = self._problem.A, open_versioned(path, KIND, VERSION)
        arrays = from_version_1(archive, self._method) if archive["version"] == 1 else archive
        arrays = from_version_2(arrays) if archive["version"] < 3 else arrays
        saved = Saved(from_version_3(arrays) if archive["version"] < 4 else arrays)
        digests = saved.under("digest")
        differing = [name for name in DIGESTED if str(digests[name]) != self._digests[name]]
        if "values" in digests and str(digests["values"]) != self._digests["values"]:
            differing += ["data that a user's function reads"]
        differing += ["method"] * (str(saved["asked"]) != self._method)
        if "matrix" not in differing:
            slack = 100 * A.eps * np.sqrt(A.squares.rows)
            differing += ["matrix"] * bool(np.any(abs(saved["probe"] - self._probe) > slack))
        if differing:
            raise ValueError(f"it is a checkpoint of another problem: the {differing[0]} differs")
        return saved


def snapshot_record(snapshot: Snapshot) -> Record:
    """A kept iterate, with the values that its models had learned by then."""
    record = dict(vars(snapshot.state)) | {"misfit": snapshot.misfit or Misfit()}
    messages: tuple[Message, ...] = snapshot.messages or ()
    for name, message in zip(("rows", "columns"), messages, strict=False):
        values = {str(k): _shared(part.model) for k, part in enumerate(message.model.parts())}
        record[name] = {"field": message.denoiser_input, "spread": message.cavity, **values}
    return record


def read_snapshot(saved: Saved, problem: Problem) -> Snapshot:
    """The inverse of `snapshot_record`."""
    rows, columns = (problem.layout.read(problem.layout.zeros(size)) for size in problem.A.shape)

    def message(own: Saved, model: Plain, like: tuple[np.ndarray, ...]) -> Message[Plain]:
        parts = enumerate(part.model for part in model.parts())
        learned = [replace(part, **own.like(str(k), _shared(part))) for k, part in parts]
        field, spread = map(own.like, ("field", "spread"), like)
        return Message(model.with_parts(learned), problem.mode, field, spread, problem.A.eps)

    x, x_var, s = map(saved.like, ("x", "x_var", "s"), (*columns, rows[0]))
    if "rows" not in saved:
        return Snapshot(State(x=x, x_var=x_var, s=s))
    on_rows = message(saved.under("rows"), problem.likelihood, rows)
    on_columns = message(saved.under("columns"), problem.prior, columns)
    misfit = saved.like("misfit", Misfit()) if "misfit" in saved else Misfit()
    return Snapshot(
        State(x=x, x_var=x_var, s=s),
        (on_rows, on_columns),
        misfit=misfit if misfit.limit > 0 else None,
    )


def _shared(model: Model) -> Mapping[str, Parameter]:
    names = (name for name in model.learnable if name not in model.per_entry)
    return {name: model.fields[name] for name in names if name in model.fields}


def _read_by(model: Model) -> list[object]:
    return [frozen_numbers(part.fields["function"]) for part in users_parts(model)]


def _digest(value: object) -> str:
    """A hash of models, states and options that depends on their values alone."""
    if isinstance(value, Result):
        value = [value.state, value.prior, value.likelihood]
    if isinstance(value, Model):
        own = ([name, v] if name in value.optional else v for name, v in value.fields.items())
        value = [type(value).__name__, *own]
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
