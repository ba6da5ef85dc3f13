"""What asv needs in order to tell a regression from noise, and from a changed benchmark.

asv takes lower values to be better, and compares them by their ratio. So a tracked value is never
negative.
"""

import hashlib
import inspect
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numba

# A benchmark that goes by threads takes one, two and all of them.
THREADS = sorted({1, min(2, numba.config.NUMBA_NUM_THREADS), numba.config.NUMBA_NUM_THREADS})


class Tracked:
    """The base of every benchmark."""

    # asv's rank test needs ten samples of each commit. The samples of one round share whatever else
    # the machine was doing, so there are many rounds, in which the commits take turns.
    rounds = 8
    repeat = 2
    version: str

    def __init_subclass__(cls) -> None:
        # By itself asv would notice edits only to a benchmark's own body and its `setup`.
        paths = sorted(_with_imports(Path(inspect.getfile(cls))))
        source = b"".join(path.read_bytes() for path in paths)
        cls.version = hashlib.sha256(source).hexdigest()


def _with_imports(module: Path) -> set[Path]:
    """Return a module's path, and those of this folder that it imports, however indirectly."""
    visited = set()
    pending = [module]
    while pending:
        path = pending.pop()
        if path not in visited:
            visited.add(path)
            pending += [path.with_name(f"{name}.py") for name in _relative_imports(path)]
    return visited


def _relative_imports(path: Path) -> Iterator[str]:
    """Yield the names of the modules that a file imports from its own folder."""
    for module, names in re.findall(r"^from \.(\w*) import (.*)", path.read_text("utf-8"), re.M):
        if module:
            yield module
        else:
            yield from names.split(", ")


@contextmanager
def skipped_without(*errors: type[Exception]) -> Iterator[None]:
    """Skip the benchmark if the block raises one of `errors`, as it does on too old a commit."""
    try:
        yield
    except errors as error:
        raise NotImplementedError(f"this commit lacks what is measured: {error}") from error
