"""The command line of a study, which is a module that measures a list of cases."""

import argparse
import json
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

# A case's figures by name. Under "speed-up" is each peer's time over ours, or None for a peer that
# ran out of time.
Figures = dict[str, Any]


def run(
    cases: Collection[str], measure: Callable[..., Figures], is_silent: bool = False, **flags: int
) -> None:
    """Print ``measure(case, **flags)`` for the cases that the command line names, or for all.

    Each of the `flags` becomes an integer option, with the given value as its default.
    """
    options = _parse_arguments(cases, flags)
    flags = {name: getattr(options, name) for name in flags}
    if options.texts:
        cases = [case for case in cases if any(text in case for text in options.texts)]

    record = {}
    for case in cases:
        with warnings.catch_warnings(action="ignore"):  # Each study judges the answers itself.
            record[case] = _rounded(measure(case, **flags))
        if not is_silent:
            print(f"{case}: {json.dumps(record[case])}", flush=True)
    if options.json and not is_silent:
        options.json.write_text(json.dumps(record))


def _parse_arguments(cases: Collection[str], flags: dict[str, int]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(epilog=f"The cases are: {'; '.join(cases)}.")
    parser.add_argument("texts", nargs="*", help="run the cases that contain one of these")
    parser.add_argument("--json", type=Path, help="also write the figures to this file")
    for name, default in flags.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    for text in options.texts:
        if not any(text in case for case in cases):
            parser.error(f"no case contains {text!r}")
    return options


def _rounded(figures: Any) -> Any:
    """Round every float in nested dicts and lists to four significant digits."""
    if isinstance(figures, dict):
        return {name: _rounded(value) for name, value in figures.items()}
    if isinstance(figures, list):
        return [_rounded(value) for value in figures]
    if isinstance(figures, float):
        return float(f"{figures:.4g}")
    return figures
