"""The command line of every study: a module that measures a list of cases beside their peers."""

import argparse
import json
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

# A case's figures by name. "speed-up" has each peer's time over ours: None if out of time.
Figures = dict[str, Any]


def run(
    cases: Collection[str], measure: Callable[..., Figures], is_silent: bool = False, **flags: int
) -> None:
    """Print ``measure(case, **flags)`` for the cases that the command line names, or for all."""
    parser = argparse.ArgumentParser(epilog=f"The cases are: {'; '.join(cases)}.")
    parser.add_argument("texts", nargs="*", help="run the cases that contain one of these")
    parser.add_argument("--json", type=Path, help="also write the figures to this file")
    for name, default in flags.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    for text in options.texts:
        if not any(text in case for case in cases):
            parser.error(f"no case contains {text!r}")

    found = {}
    for case in cases:
        if not options.texts or any(text in case for text in options.texts):
            with warnings.catch_warnings(action="ignore"):  # each study judges the answers itself
                figures = measure(case, **{name: vars(options)[name] for name in flags})
            found[case] = _rounded(figures)
            if not is_silent:
                print(f"{case}: {json.dumps(found[case])}", flush=True)
    if options.json and not is_silent:
        options.json.write_text(json.dumps(found))


def _rounded(figures: Any) -> Any:
    if isinstance(figures, dict):
        return {name: _rounded(own) for name, own in figures.items()}
    if isinstance(figures, list):
        return list(map(_rounded, figures))
    return float(f"{figures:.4g}") if isinstance(figures, float) else figures
