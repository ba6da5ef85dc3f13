"""Finds the rows of a table that only sum or average the others.

"Total" may name a company, and a total may have no label. So a label, or a place at the end, only
makes a row a suspect, and its numbers decide.
"""

import re

import numpy as np

from fastgamp.files.tables.column import Column

_LABEL = re.compile(
    r"\b(?:grand )?(?:sub-?)?(?:totals?|sum|summe|gesamt|all|mean|average)\b:?", re.I
)
_PROBED = 16  # columns at either end
_LEAST_ROWS = 5  # that a row without a label must sum, since 1, 2, 3, 6 may be doses

# The greatest chance of a match by luck that is accepted: among all suspects, and for a row whose
# label can be no category, since it stands among numbers or ids.
_STRICT, _LENIENT = 1e-3, 0.5


@np.errstate(all="ignore")  # numbers too large to add up match nothing
def total_rows(columns: list[Column], last_rows: np.ndarray) -> list[int]:
    """Return the rows that are totals, subtotals or means, of the labelled and the `last_rows`."""
    columns = columns[:_PROBED] + columns[_PROBED:][-_PROBED:]
    amounts = [own.quantities for own in columns if own.is_numeric and not own.has_id_name]
    labelled = _labelled_rows(columns)
    suspects = sorted({*labelled, *last_rows.tolist()})
    if not (amounts and suspects):
        return []
    # A tally holds each column's sum, and its count of numbers.
    before, through, whole = (
        np.stack(each, axis=-1)
        for each in zip(*(_tallies(own, suspects) for own in amounts), strict=True)
    )
    heads = [own[np.isfinite(own)][:100].astype(float) for own in amounts]
    units = np.array([_unit(own) for own in heads])
    spreads = np.array([own.std() if own.size else 0.0 for own in heads])

    found: list[int] = []
    dropped = at_last_total = np.zeros_like(whole)
    for k, row in enumerate(suspects):
        values = np.nan_to_num([float(own[row]) for own in amounts], posinf=0, neginf=0)
        tally = through[k] - before[k]
        if row not in labelled:  # each term of 1, 2, 4, 8, ... is about the sum of those before
            last = np.array([own[row - 1] for own in amounts], float)
            values[np.isclose(values, 2 * last, rtol=0.02, atol=0)] = np.inf
        chance = np.inf
        for sums, counts in before[k] - at_last_total, before[k] - dropped, whole - dropped - tally:
            if counts.max() >= (2 if row in labelled else _LEAST_ROWS):
                rounding = units * np.sqrt(counts)
                chance = min(chance, _chance(values, sums, rounding, units, abs(values)))
            if counts.max() >= 2 and row in labelled:
                shown = np.array([_unit(value) for value in values])
                means = sums / np.maximum(counts, 1)
                chance = min(chance, _chance(values, means, shown / 2, shown, spreads))
        if chance <= (_LENIENT if labelled.get(row) else _STRICT / len(suspects)):
            found.append(row)
            dropped, at_last_total = dropped + tally, through[k]
        elif labelled.get(row):
            origin = columns[0].origin
            what = "read as data, since its numbers are no total"
            origin.notes.add(what, f"{origin.unit} {columns[0].lines[row]}")
    return found


def _labelled_rows(columns: list[Column]) -> dict[int, bool]:
    """Return the rows with a word like "Total", and for each whether that can be no category."""
    found = {}
    for column in (own for own in columns if own.parsed is None):
        levels, codes = column.texts
        is_label = column.texts.per_row(map(_LABEL.search, levels), bool)
        runs = np.bincount(codes[1:][codes[1:] == codes[:-1]], minlength=len(levels))
        for row in np.flatnonzero(is_label & (runs[codes] < 2)).tolist():  # else it is a category
            is_foreign = column.is_numeric or column.is_identifier
            found[row] = is_foreign and bool(_LABEL.fullmatch(levels[codes[row]]))
    return found


def _tallies(values: np.ndarray, rows: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sum and the count of the numbers before each row, through it, and in all."""
    is_given = np.isfinite(values)
    terms = np.array([np.where(is_given, values, 0), is_given], float)
    starts = np.unique([0, *rows])
    pieces = np.add.reduceat(terms, starts, axis=1)
    before = (pieces.cumsum(axis=1) - pieces)[:, -len(rows) :]
    return before.T, (before + terms[:, rows]).T, pieces.sum(axis=1)


def _unit(values: np.ndarray) -> float:
    """Return the last decimal place that these numbers use, to about the precision of float32."""
    size = float(np.max(abs(values), initial=0)) or 1.0
    unit = 1.0
    while unit > 1e-6 * size and np.any(abs(values / unit - np.round(values / unit)) > 1e-6):
        unit /= 10
    return max(unit, 1e-7 * size)


def _chance(
    values: np.ndarray,
    expected: np.ndarray,
    tolerances: np.ndarray,
    units: np.ndarray,
    scales: np.ndarray,
) -> float:
    """Return the chance that luck brings a row this near, if half of its numbers match."""
    misses = abs(values - expected)
    is_near = (values != 0) & (misses <= tolerances + 1e-6 * abs(expected))
    if not is_near.any() or 2 * is_near.sum() < np.count_nonzero(values):
        return np.inf
    misses = np.maximum(misses, units)[is_near]
    return float(np.prod(misses / np.maximum(scales[is_near], misses)))
