"""What the user is told about a file: why it is refused, or how it was read."""

import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice


class Refusal(ValueError):
    """The error for a file that cannot be used. Its message is one line, and names the file."""

    def __init__(self, message: str) -> None:
        super().__init__(" ".join(message.split()))


@contextmanager
def blamed_on(name: object) -> Iterator[None]:
    """Turn whatever a reader raises in the block into a `Refusal` of the file with this `name`."""
    try:
        yield
    except Refusal:
        raise
    except (EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise Refusal(f"{name}: the file is truncated or damaged ({error})") from None
    except MemoryError:
        raise Refusal(f"{name}: it declares more data than memory can hold") from None
    except (OSError, OverflowError, TypeError, ValueError) as error:
        raise Refusal(f"{name}: {getattr(error, 'strerror', None) or error}") from None


@contextmanager
def errors_as_damage() -> Iterator[None]:
    """Report any error in the block, but for a lack of memory, as damage to the file.

    This is for calls to a library that has no single exception for a damaged file. The library's
    warnings are ignored.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"the file is truncated or damaged ({str(error)[:200]})") from None


class Notes:
    """The notes on what was done to a file's rows and columns. Iterating gives their lines."""

    def __init__(self) -> None:
        self._subjects: dict[str, dict[str, None]] = {}

    def add(self, note: str, *subjects: str) -> None:
        """Add a note about some rows or columns. All the `subjects` of one note share a line."""
        self._subjects.setdefault(note, {}).update(dict.fromkeys(subjects))

    def __iter__(self) -> Iterator[str]:
        for note, subjects in self._subjects.items():
            yield f"{note}: {listed(subjects, 20)}" if subjects else note


def listed(items: Collection[str], most: int = 8) -> str:
    """Return a list of the first few items, which says how many more there are."""
    text = ", ".join(islice(items, most))
    if len(items) > most:
        text += f" and {len(items) - most:,} more"
    return text


def examples(texts: Collection[str]) -> str:
    """Return a list of the first few of a user's texts, in quotes."""
    return listed([quoted(text) for text in texts], 4)


def quoted(text: str) -> str:
    """Return a user's text in quotes, cut short and on one line."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
