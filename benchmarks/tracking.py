"""What asv needs in order to tell a regression from noise, and from a changed benchmark.

It takes lower values to be better, by their ratio. So what is tracked is never negative.
"""

import hashlib
import inspect
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class Tracked:
    """The base of every benchmark."""

    # asv's rank test needs ten samples a side. Those of one round share the machine's mood, so
    # there are many rounds, in which the commits take turns.
    rounds, repeat = 8, 2
    version: str

    def __init_subclass__(cls) -> None:
        # By itself asv would notice edits only to a benchmark's own body and its `setup`.
        sources = sorted(_with_imports(Path(inspect.getfile(cls)), set()))
        cls.version = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()


def _with_imports(path: Path, found: set[Path]) -> set[Path]:
    """Add to `found` a module, and those of this folder that it imports, however indirectly."""
    found.add(path)
    for module, names in re.findall(r"^from \.(\w*) import (.*)", path.read_text("utf-8"), re.M):
        for name in [module] if module else names.split(", "):
            if (other := path.with_name(f"{name}.py")) not in found:
                _with_imports(other, found)
    return found


@contextmanager
def skipped_without(*errors: type[Exception]) -> Iterator[None]:
    """Skip a benchmark on a commit that is too old for it, which `errors` in the block show."""
    try:
        yield
    except errors as error:
        raise NotImplementedError(f"this commit lacks what is measured: {error}") from error
