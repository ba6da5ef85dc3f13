"""What the user is told of a file: why it is refused, or what was made of it."""

import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice


class Refusal(ValueError):
    """Its message is one line, which starts with the file's name."""

    def __init__(self, message: str) -> None:
        super().__init__(" ".join(message.split()))


@contextmanager
def blamed_on(name: object) -> Iterator[None]:
    """Turn whatever a reader raises into a `Refusal` of this file."""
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
def damage() -> Iterator[None]:
    """For calls to a library that has no one error for a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"the file is truncated or damaged ({str(error)[:200]})") from None


class Notes:
    """What was done to a file's rows and columns. Those that fared alike share a line."""

    def __init__(self) -> None:
        self._subjects: dict[str, dict[str, None]] = {}

    def add(self, what: str, *subjects: str) -> None:
        self._subjects.setdefault(what, {}).update(dict.fromkeys(subjects))

    def __iter__(self) -> Iterator[str]:
        for what, subjects in self._subjects.items():
            yield f"{what}: {listed(subjects, 20)}" if subjects else what


def listed(items: Collection[str], most: int = 8) -> str:
    """The first few, and how many more there are."""
    rest = len(items) - most
    return ", ".join(islice(items, most)) + f" and {rest:,} more" * (rest > 0)


def examples(texts: Collection[str]) -> str:
    """The first few of a user's texts."""
    return listed([quoted(text) for text in texts], 4)


def quoted(text: str) -> str:
    """A user's text, short and on one line."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
