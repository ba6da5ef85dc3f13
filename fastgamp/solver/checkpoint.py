"""Checkpoint files, and how one is known to belong to a problem. The manual has their schema."""

import functools
import hashlib
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from fastgamp.common import interrupts
from fastgamp.common.accuracy import warn_caller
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
from fastgamp.solver.migration import current_arrays
from fastgamp.solver.result import Result
from fastgamp.solver.stepsizes import FixedSteps, Stepsize

KIND = "checkpoint"
VERSION = 5

# The share of a run's time that goes to copies of its state, for Ctrl-C to write. An interrupted
# run then loses at most the time of 33 copies.
COPYING_SHARE = 0.03
# Two products with the same matrix, however it is stored, differ by fewer rounding errors.
PROBE_ROUNDING_ERRORS = 100


class Checkpoint:
    """The file in which a solver's state is kept. The arguments are all that decides the run.

    Each of several processes writes to two files in turn. One of the two is then complete on every
    process, whenever they are killed.
    """

    def __init__(
        self,
        path: Path,
        problem: Problem,
        method: str,
        init: Result | State | None,
        stepsize: Stepsize,
    ) -> None:
        A = problem.A
        self._problem = problem
        self._team = A.team
        self._method = method
        self._paths = [path]  # the first is the next to be written
        if A.team.size > 1:
            self._paths = [path.with_name(f"{path.name}.{A.team.rank}{turn}") for turn in "ab"]
        for destination in self._paths:
            check_destination(destination)
        self._argument_digests = {
            "prior": digest(problem.prior),
            "likelihood": digest(problem.likelihood),
            "init": digest(init),
            "mode": digest(problem.mode),
            "stepsize": digest(stepsize),
            "damping": digest(problem.damping),
            "rotate": digest(problem.rotate),
            "matrix": digest([*A.shape, A.dtype.name, A.team.size]),
        }
        self._values_digest = digest(
            [_values_read_by(problem.prior), _values_read_by(problem.likelihood)]
        )
        self._unwritten: dict[str, np.ndarray] = {}  # the latest copy of the state
        self._next_copy_time = 0.0
        self._last_write_failed = False
        self._is_guarding = False

    @contextmanager
    def resuming(self) -> Iterator[Saved | None]:
        """Give the latest state that every process has, or None if there is none.

        An error in the block is blamed on that state's file.
        """
        states: dict[Path, tuple[int, Saved]] = {}
        for path in self._paths:
            with blamed_on(path):
                saved = self._open(path) if path.exists() else None
                n_iter = -1 if saved is None else saved.like("course.n_iter", 0)
            differs_here = n_iter * self._team.size != self._team.total(n_iter)
            differs_anywhere = self._team.total(differs_here)
            if saved is not None and not differs_anywhere:
                states[path] = n_iter, saved
        if not states:
            yield None
            return
        latest = max(states, key=lambda path: states[path][0])
        self._paths.sort(key=lambda path: path == latest)  # so that it is overwritten last
        with blamed_on(latest):
            yield states[latest][1]

    def offer(self, state: Callable[[], Record], is_due: bool) -> None:
        """Write the `state` that a step has left, if a save `is_due`.

        Ctrl-C may cut the next step short, so a copy is also kept, as often as that costs little.
        """
        with self._team.undisturbed():
            start = time.perf_counter()
            if is_due or self._team.shared(start >= self._next_copy_time):
                self._unwritten = {}  # frees its memory before the copy is made
                self._unwritten = {name: np.array(array) for name, array in flattened(state())}
                duration = time.perf_counter() - start
                self._next_copy_time = start + duration / COPYING_SHARE
        if is_due:
            with interrupts.deferred():  # Ctrl-C would only write it again, and upset `zipfile`
                self._write()

    @contextmanager
    def guarding(self, whole_state: Callable[[], Record | None]) -> Iterator[None]:
        """Give a block in which Ctrl-C saves the run. Of nested blocks, the outermost does that.

        `whole_state` returns None in the middle of a step, and the last copy is written then.
        """
        if self._is_guarding:
            yield
            return
        self._is_guarding = True
        try:
            yield
        except KeyboardInterrupt:
            with self._team.undisturbed():
                # Other processes may be in the middle of a step, though this one is not.
                state = whole_state() if self._team.size == 1 else None
                if state is not None:
                    self._unwritten = dict(flattened(state))
                self._write()
                self._team.total(0)  # waits, as the first process to end would abort the others
            raise
        finally:
            self._is_guarding = False

    @functools.cached_property
    def _probe(self) -> np.ndarray:
        """A product with A, which identifies it however it is stored. It counts as no sweep."""
        A = self._problem.A
        x = np.sin(np.arange(1.0, A.shape[1] + 1) ** 2 % 1009)
        return Products(A, threads=self._problem.threads).times(x)

    def _write(self) -> None:
        """Write the latest copy atomically. A failure warns, as it is no reason to lose the run."""
        if not self._unwritten:
            return
        identity = {
            "asked": self._method,
            "digest": self._argument_digests | {"values": self._values_digest},
            "probe": self._probe,
        }
        arrays = self._unwritten | dict(flattened(identity))
        try:
            write_versioned(self._paths[0], KIND, VERSION, arrays)
        except (OSError, ValueError) as error:
            if not self._last_write_failed:
                message = f"the checkpoint was not saved, and the run goes on: {error}"
                warn_caller(message, RuntimeWarning)
            self._last_write_failed = True
        else:
            self._last_write_failed = False
            self._paths.reverse()
        self._unwritten = {}

    def _open(self, path: Path) -> Saved:
        """Return a file's state in the current format, or raise if it is of another problem."""
        saved = Saved(current_arrays(open_versioned(path, KIND, VERSION), self._method))
        if difference := self._first_difference(saved):
            raise ValueError(f"it is a checkpoint of another problem: the {difference} differs")
        return saved

    def _first_difference(self, saved: Saved) -> str | None:
        """Return what the saved problem differs from this one in, or None."""
        digests = saved.under("digest")
        for name, expected in self._argument_digests.items():
            if str(digests[name]) != expected:
                return name
        if "values" in digests and str(digests["values"]) != self._values_digest:
            return "data that a user's function reads"
        if str(saved["asked"]) != self._method:
            return "method"
        A = self._problem.A
        slack = PROBE_ROUNDING_ERRORS * A.eps * np.sqrt(A.squares.rows)
        if np.any(abs(saved["probe"] - self._probe) > slack):
            return "matrix"
        return None


def snapshot_to_arrays(snapshot: Snapshot) -> Record:
    """Return what a checkpoint stores of a kept iterate."""
    misfit = Misfit() if snapshot.misfit is None else snapshot.misfit
    arrays = {
        "x": snapshot.state.x,
        "x_var": snapshot.state.x_var,
        "s": snapshot.state.s,
        "misfit": {"ratio": misfit.ratio, "limit": misfit.limit},
    }
    if snapshot.messages:
        rows, columns = snapshot.messages
        arrays["rows"] = _message_to_arrays(rows)
        arrays["columns"] = _message_to_arrays(columns)
    return arrays


def snapshot_from_arrays(saved: Saved, problem: Problem) -> Snapshot:
    """Return the kept iterate that `snapshot_to_arrays` stored."""
    m, n = problem.A.shape
    state = State(
        x=saved.like("x", np.zeros(n, problem.layout.dtype)),
        x_var=saved.like("x_var", np.zeros(n)),
        s=saved.like("s", np.zeros(m, problem.layout.dtype)),
    )
    if "rows" not in saved:
        return Snapshot(state)
    rows = _message_from_arrays(saved.under("rows"), problem.likelihood, m, problem)
    columns = _message_from_arrays(saved.under("columns"), problem.prior, n, problem)
    misfit = None
    if "misfit" in saved and saved.like("misfit.limit", 0.0) > 0:  # it is NaN if there was none
        misfit = Misfit(saved.like("misfit.ratio", 0.0), saved.like("misfit.limit", 0.0))
    return Snapshot(state, (rows, columns), misfit=misfit)


def _message_to_arrays(message: Message) -> Record:
    """Return a denoiser's input, and what each part of its model had learned by then."""
    arrays: dict[str, object] = {"field": message.denoiser_input, "spread": message.cavity}
    for k, part in enumerate(message.model.parts()):
        arrays[str(k)] = _learnable_values(part.model)
    return arrays


def _message_from_arrays(saved: Saved, model: Plain, size: int, problem: Problem) -> Message[Plain]:
    parts = []
    for k, part in enumerate(model.parts()):
        templates = _learnable_values(part.model)
        values = {name: saved.like(f"{k}.{name}", like) for name, like in templates.items()}
        parts.append(replace(part.model, **values))
    return Message(
        model=model.with_parts(parts),
        mode=problem.mode,
        denoiser_input=saved.like("field", np.zeros(size, problem.layout.dtype)),
        cavity=saved.like("spread", np.zeros(size)),
        eps=problem.A.eps,
    )


def _learnable_values(model: Model) -> dict[str, Parameter]:
    """Return the parameters of a plain model that learning may change: those that entries share."""
    shared = model.fields.keys() - model.per_entry.keys()
    return {name: model.fields[name] for name in model.learnable if name in shared}


def _values_read_by(model: Model) -> list[object]:
    """Return the numbers that the user's functions in a model read from outside."""
    return [frozen_numbers(part.fields["function"]) for part in users_parts(model)]


def digest(value: object) -> str:
    """Return the SHA-256 of a model, a start or an option, which depends on its values alone.

    Checkpoints store it, so it must never change. Tests hold it to known values.
    """
    if (members := _members(value)) is not None:
        content = " ".join(digest(member) for member in members).encode()
    elif value is None or isinstance(value, str):
        content = str(value).encode()
    elif callable(value):
        content = getattr(value, "__name__", type(value).__name__).encode()
    else:
        numbers = np.asarray(value)
        dtype = "<c16" if numbers.dtype.kind == "c" else "<f8"
        content = numbers.astype(dtype, copy=False).tobytes()
    return hashlib.sha256(content).hexdigest()


def _members(value: object) -> list[object] | None:
    """Return the list that stands for a compound value in a digest, or None for a simple one."""
    if isinstance(value, Result):
        return [value.state, value.prior, value.likelihood]
    if isinstance(value, State):
        return ["State", value.x, value.x_var, value.s]
    if isinstance(value, Learn):
        return ["Learn", value.start]
    if isinstance(value, FixedSteps):
        return ["FixedSteps", value.nu_p, value.tau_r, value.relaxation]
    if isinstance(value, Model):
        # Users write models too, so a model stands as it is called: by its public name, and its
        # parameters in their order. An optional one is there only if it was given, with its name.
        members: list[object] = [type(value).__name__]
        for name, parameter in value.fields.items():
            members.append([name, parameter] if name in value.optional else parameter)
        return members
    if isinstance(value, list | tuple):
        return list(value)
    return None
