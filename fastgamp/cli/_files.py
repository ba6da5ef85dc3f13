"""The files that one command reads and writes."""

import argparse
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fastgamp.cli._output import print_warning
from fastgamp.common import checks, load_pyplot
from fastgamp.files.libsvm import Layout
from fastgamp.files.opening import open_source, split_name
from fastgamp.files.source import Source
from fastgamp.files.tables.column import Origin
from fastgamp.files.writing import check_destination

Writer = Callable[[Path], object]


class Files:
    """A command's files. Each input is read once, and no output may replace another of the files.

    Attributes
    ----------
    missing : list of str
        The words that mark a missing cell: those given here, and then those of ``--missing``.
    """

    def __init__(self, arguments: argparse.Namespace, missing: Sequence[str] = ()) -> None:
        self.missing = [*missing, *arguments.missing]
        self._arguments = arguments
        self._sources: dict[Path, Source] = {}
        self._outputs: set[Path] = set()
        self._failures: dict[Path, str | None] = {}

    def will_write(self, path: Path | None, suffixes: Sequence[str] = ()) -> None:
        """Declare an output, and raise now if it could not be written later."""
        if path is None:
            return
        if suffixes:
            checks.choice(f"the suffix of {path}", path.suffix.lower(), list(suffixes))
        check_destination(path)
        self.check_not_output(path)
        self._outputs.add(path.resolve())

    def will_plot(self, path: Path | None) -> None:
        """Declare a picture, and raise now if it could not be drawn or written later."""
        if path is not None:
            load_pyplot()
            self.will_write(path, (".png", ".pdf", ".svg", ".jpg"))

    def check_not_output(self, path: Path) -> None:
        """Raise if a declared output would replace the file at `path`."""
        if path.resolve() in self._outputs:
            raise ValueError(f"{path}: an output would replace it; choose another name")

    def open(self, argument: str, layout: Layout | None = None) -> tuple[Source, str | None]:
        """Return the file that ``FILE[:NAME]`` names, and the name of an array or column in it."""
        path, name = split_name(argument)
        self.check_not_output(path)
        if path.resolve() not in self._sources:
            origin = Origin(
                path,
                decimal=self._arguments.decimal,
                header=self._arguments.header,
                missing=self.missing,
                date_order=self._arguments.dates,
            )
            self._sources[path.resolve()] = open_source(origin, layout)
        source = self._sources[path.resolve()]
        if source.genotypes:
            for companion in source.genotypes.paths:
                self.check_not_output(companion)
        return source.part(name)

    def write(self, path: Path | None, write: Writer) -> None:
        """Write an output, if it was asked for. A failure is raised only by `closing`."""
        if path is not None:
            self._failures[path] = write_or_rescue(path, write)

    @contextmanager
    def closing(self) -> Iterator[None]:
        """Print the notes on the inputs, run the block, and then raise if an output failed."""
        for source in self._sources.values():
            for note in source.origin.notes:
                print_warning(f"{source.path}: {note}")
        yield
        failures = [failure for failure in self._failures.values() if failure]
        if failures:
            raise OSError("; ".join(failures))


def write_or_rescue(path: Path, write: Writer) -> str | None:
    """Write a result to `path` or, failing that, to the temporary folder.

    Return None if it went to `path`, and else a message that says why not, and where it is.
    """
    try:
        write(path)
    except OSError as error:
        failure = f"{path}: {error.strerror}"
    except ValueError as error:
        failure = str(error)
    else:
        return None
    folder = None
    try:
        folder = Path(tempfile.mkdtemp(prefix="fastgamp-"))
        write(folder / path.name)
    except (OSError, ValueError):
        if folder:
            shutil.rmtree(folder, ignore_errors=True)
        return failure
    return f"{failure}, so the result is in {folder / path.name}"
