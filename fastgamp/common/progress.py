"""Progress bars for long work."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class ProgressBar:
    """A count of the work that is done. Without a tqdm `bar` it shows nothing."""

    def __init__(self, bar: Any = None) -> None:  # noqa: ANN401
        self._bar = bar

    def advance(self, count: int = 1, note: str | None = None, method: str | None = None) -> None:
        """Count some more work as done, and show a `note` and the `method` that is now at work."""
        if self._bar is None:
            return
        if note is not None:
            self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(count)
        if method is not None and method.upper() != self._bar.desc:
            # A new method's set-up may be long, so its name is shown at once if the bar is.
            is_on_screen = self._bar.format_dict["elapsed"] >= self._bar.delay
            self._bar.set_description_str(method.upper(), refresh=is_on_screen)

    @property
    def is_shown(self) -> bool:
        """Whether there is a bar, so that its notes are worth writing."""
        return self._bar is not None

    def print(self, line: str) -> None:
        """Write a line to standard output, without breaking the bar."""
        if self._bar is None:
            print(line)
        else:
            self._bar.write(line)


@contextmanager
def progress_bar(
    title: str, total: int | None = None, show: bool | None = None, done: int = 0
) -> Iterator[ProgressBar]:
    """Give a progress bar on standard error, for as long as the block runs.

    Parameters
    ----------
    title : str
    total : int, optional
        The most work that there can be. If the block ends sooner, the bar is shown as complete.
    show : bool, optional
        By default the bar is shown only on a terminal, and only after a second.
    done : int
        The work that was done before the block.
    """
    is_shown = sys.stderr and sys.stderr.isatty() if show is None else show
    if not is_shown:
        yield ProgressBar()
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, initial=done, desc=title, delay=0 if show else 1) as bar:
        yield ProgressBar(bar)
        if total is not None:
            bar.total = bar.n
