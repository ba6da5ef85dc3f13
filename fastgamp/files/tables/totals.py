"""The search for rows of a table that only sum or average the others.

"Total" may name a company, and a total may have no label. So a label, or a place at the end, only
makes a row a suspect, and its numbers decide.
"""

import re

import numpy as np

from fastgamp.files.tables.column import Column

_TOTAL_LABEL = re.compile(
    r"\b(?:grand )?(?:sub-?)?(?:totals?|sum|summe|gesamt|all|mean|average)\b:?", re.I
)
# Only this many columns at either end of a table are looked at.
_EDGE_COLUMNS = 16
# A total with a label sums at least this many rows. One without needs more, as 1, 2, 3, 6 may be
# doses.
_MIN_TERMS_WITH_LABEL = 2
_MIN_TERMS_WITHOUT_LABEL = 5
# This is the largest probability that luck makes any of the suspects a total.
_FALSE_ALARM_RATE = 1e-3
# A label among numbers or ids can be no category, so its row may match by this much luck.
_FALSE_ALARM_RATE_WITH_CLEAR_LABEL = 0.5


@np.errstate(all="ignore")  # Numbers that are too large to add up match nothing.
def total_rows(columns: list[Column], last_rows: np.ndarray) -> list[int]:
    """Return the totals, subtotals and means among the labelled rows and the `last_rows`."""
    columns = columns[:_EDGE_COLUMNS] + columns[_EDGE_COLUMNS:][-_EDGE_COLUMNS:]
    amounts = [
        column.quantities for column in columns if column.is_numeric and not column.has_id_name
    ]
    has_clear_label = _labelled_rows(columns)
    suspects = sorted({*has_clear_label, *last_rows.tolist()})
    if not (amounts and suspects):
        return []
    # A tally has two rows: each column's sum, and its count of numbers.
    tallies = zip(*(_tallies(values, suspects) for values in amounts), strict=True)
    before, through, whole = (np.stack(of_columns, axis=-1) for of_columns in tallies)
    first_values = [values[np.isfinite(values)][:100].astype(float) for values in amounts]
    resolutions = np.array([_resolution(values) for values in first_values])
    stds = np.array([values.std() if values.size else 0.0 for values in first_values])

    totals = []
    of_totals = np.zeros_like(whole)
    through_last_total = np.zeros_like(whole)
    for k, row in enumerate(suspects):
        is_labelled = row in has_clear_label
        values = _row_values(amounts, row, is_labelled)
        of_row = through[k] - before[k]
        since_last_total = before[k] - through_last_total
        all_above = before[k] - of_totals
        all_others = whole - of_totals - of_row
        luck = min(
            _luck_of_summary(values, tally, resolutions, stds, is_labelled)
            for tally in (since_last_total, all_above, all_others)
        )
        if has_clear_label.get(row):
            max_luck = _FALSE_ALARM_RATE_WITH_CLEAR_LABEL
        else:
            max_luck = _FALSE_ALARM_RATE / len(suspects)
        if luck <= max_luck:
            totals.append(row)
            of_totals = of_totals + of_row
            through_last_total = through[k]
        elif has_clear_label.get(row):
            origin = columns[0].origin
            note = "read as data, since its numbers are no total"
            origin.notes.add(note, f"{origin.unit} {columns[0].lines[row]}")
    return totals


def _labelled_rows(columns: list[Column]) -> dict[int, bool]:
    """Return the rows with a word like "Total", and for each whether that can be no category."""
    has_clear_label = {}
    for column in columns:
        if column.parsed is not None:
            continue
        levels, codes = column.texts
        has_label = column.texts.per_row(map(_TOTAL_LABEL.search, levels), bool)
        # A text that often follows itself is a category.
        n_repeats = np.bincount(codes[1:][codes[1:] == codes[:-1]], minlength=len(levels))
        for row in np.flatnonzero(has_label & (n_repeats[codes] < 2)).tolist():
            is_out_of_place = column.is_numeric or column.is_identifier
            is_only_label = bool(_TOTAL_LABEL.fullmatch(column.texts.at(row)))
            has_clear_label[row] = is_out_of_place and is_only_label
    return has_clear_label


def _tallies(values: np.ndarray, rows: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sum and the count of the numbers before each row, through it, and in all."""
    is_given = np.isfinite(values)
    terms = np.array([np.where(is_given, values, 0), is_given], float)
    starts = np.unique([0, *rows])
    segments = np.add.reduceat(terms, starts, axis=1)
    before = (segments.cumsum(axis=1) - segments)[:, -len(rows) :]
    through = before + terms[:, rows]
    return before.T, through.T, segments.sum(axis=1)


def _row_values(amounts: list[np.ndarray], row: int, is_labelled: bool) -> np.ndarray:
    """Return a suspect's numbers, with 0 where it has none, and infinity where none may match."""
    values = np.nan_to_num([float(column[row]) for column in amounts], posinf=0, neginf=0)
    if not is_labelled:
        # Each term of 1, 2, 4, 8, ... is about the sum of those before it, and is no total.
        previous = np.array([column[row - 1] for column in amounts], float)
        values[np.isclose(values, 2 * previous, rtol=0.02, atol=0)] = np.inf
    return values


def _resolution(values: np.ndarray) -> float:
    """Return the last decimal place that these numbers use, to about the accuracy of float32."""
    size = float(np.max(abs(values), initial=0)) or 1.0
    step = 1.0
    while step > 1e-6 * size and np.any(abs(values / step - np.round(values / step)) > 1e-6):
        step /= 10
    return max(step, 1e-7 * size)


def _luck_of_summary(
    values: np.ndarray,
    tally: np.ndarray,
    resolutions: np.ndarray,
    stds: np.ndarray,
    is_labelled: bool,
) -> float:
    """Return the probability of so near a match to a tally's sums or, with a label, its means."""
    sums, counts = tally
    min_terms = _MIN_TERMS_WITH_LABEL if is_labelled else _MIN_TERMS_WITHOUT_LABEL
    if counts.max() < min_terms:
        return np.inf
    rounding = resolutions * np.sqrt(counts)
    luck = _luck_of_match(values, sums, rounding, resolutions, scales=abs(values))
    if not is_labelled:
        return luck
    means = sums / np.maximum(counts, 1)
    last_places = np.array([_resolution(value) for value in values])
    return min(luck, _luck_of_match(values, means, last_places / 2, last_places, scales=stds))


def _luck_of_match(
    values: np.ndarray,
    expected: np.ndarray,
    tolerances: np.ndarray,
    resolutions: np.ndarray,
    scales: np.ndarray,
) -> float:
    """Return the probability that luck brings a row this near to what is `expected`.

    Return infinity if fewer than half of its numbers are within their `tolerances`.
    """
    errors = abs(values - expected)
    is_near = (values != 0) & (errors <= tolerances + 1e-6 * abs(expected))
    if not is_near.any() or 2 * is_near.sum() < np.count_nonzero(values):
        return np.inf
    errors = np.maximum(errors, resolutions)[is_near]
    probability = float(np.prod(errors / np.maximum(scales[is_near], errors)))
    return np.inf if np.isnan(probability) else probability
