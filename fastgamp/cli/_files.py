"""The files that one command reads and writes."""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fastgamp.common import checks, load_pyplot
from fastgamp.files.libsvm import Layout
from fastgamp.files.opening import open_source, split_name
from fastgamp.files.source import Source
from fastgamp.files.tables.column import Origin
from fastgamp.files.writing import check_destination


class Files:
    """Reads each input once, and sees that no output replaces one, or another output."""

    def __init__(self, arguments: argparse.Namespace, missing: Sequence[str] = ()) -> None:
        self.missing = [*missing, *arguments.missing]
        self._options = arguments.decimal, arguments.header, self.missing, arguments.dates
        self._sources: dict[Path, Source] = {}
        self._outputs: set[Path] = set()
        self._failures: dict[Path, str] = {}

    def will_write(self, path: Path | None, suffixes: Iterable[str] = ()) -> None:
        """Check an output before any work is done."""
        if path is None:
            return
        if suffixes:
            checks.choice(f"the suffix of {path}", path.suffix.lower(), list(suffixes))
        check_destination(path)
        self.keep(path)
        self._outputs.add(path.resolve())

    def will_plot(self, path: Path | None) -> None:
        """Check a picture's file, and that it can be drawn."""
        if path is not None:
            load_pyplot()
            self.will_write(path, (".png", ".pdf", ".svg", ".jpg"))

    def keep(self, path: Path) -> None:
        """Raise if `path` is to be written."""
        if path.resolve() in self._outputs:
            raise ValueError(f"{path}: an output would replace it; choose another name")

    def open(self, argument: str, layout: Layout | None = None) -> tuple[Source, str | None]:
        """The file of a ``FILE`` or ``FILE:NAME``, and the name of an array or a column in it."""
        path, name = split_name(argument)
        self.keep(path)
        if path.resolve() not in self._sources:
            self._sources[path.resolve()] = open_source(Origin(path, *self._options), layout)
        source = self._sources[path.resolve()]
        for companion in source.genotypes.paths if source.genotypes else ():
            self.keep(companion)
        return source.part(name)

    def write(self, path: Path | None, write: Callable[[Path], object]) -> None:
        """Write an output, if it was asked for. A failure waits for `closing`."""
        if path is not None:
            self._failures[path] = written(path, write)

    @contextmanager
    def closing(self) -> Iterator[None]:
        """Tell what was made of the inputs. After the block, raise if an output failed."""
        for source in self._sources.values():
            for note in source.origin.notes:
                print(f"fastgamp: {source.path}: {note}", file=sys.stderr)
        yield
        if failures := list(filter(None, self._failures.values())):
            raise OSError("; ".join(failures))


def written(path: Path, write: Callable[[Path], object]) -> str:
    """Nothing, or why the write failed. A finished result then goes to the temporary folder."""
    try:
        write(path)
    except (OSError, ValueError) as error:
        failure = f"{path}: {error.strerror}" if isinstance(error, OSError) else str(error)
    else:
        return ""
    folder = None
    try:
        folder = Path(tempfile.mkdtemp(prefix="fastgamp-"))
        write(folder / path.name)
    except (OSError, ValueError):
        if folder:
            shutil.rmtree(folder, ignore_errors=True)
        return failure
    return f"{failure}, so the result is in {folder / path.name}"
