"""From a table's columns to features: learned by ``fit``, and repeated by ``predict``."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from fastgamp.common import Rows
from fastgamp.files.messages import Refusal, examples
from fastgamp.files.tables.column import ID_NAME, Column
from fastgamp.linear.predictor import Covariance, Predictor

_MOST_DISTINCT = 0.9  # a column with a larger share of different texts names its rows
_FEW_ROWS = 20  # in so few, 1, 2, 3, ... may well be doses
_DENSE_FROM = 0.2  # the share of nonzeros
_ADVICE = "; see --missing, --categorical and --ignore"


class Rule(NamedTuple):
    """What becomes of one column.

    Attributes
    ----------
    means : list of float
        Of its features in training, which stand in for what is missing or new.
    levels : list of str
        The categories, with "" for that of the missing cells.
    var : float
        Of a number in training.
    """

    name: str | None
    kind: Literal["number", "category", "unused"]
    means: Sequence[float] = ()
    levels: Sequence[str] = ()
    var: float = 0.0

    @property
    def width(self) -> int:
        return 1 if self.kind == "number" else len(self.levels)

    def feature_names(self, otherwise: int) -> list[str]:
        name = str(otherwise) if self.name is None else self.name
        return [name] if self.kind == "number" else [f"{name}={own[:200]}" for own in self.levels]


def learn(
    columns: list[Column], names: Sequence[str | None], weights: np.ndarray, forced: list[bool]
) -> list[Rule]:
    """A rule for each column. Those that are `forced` are categories."""
    shares = weights / weights.sum()
    rules = [_rule(*own, shares) for own in zip(columns, names, forced, strict=True)]
    if not any(rule.width for rule in rules):
        origin = columns[0].origin
        raise Refusal(f"{origin.path}: no column is left to fit on; {'; '.join(origin.notes)}")
    return rules


def _rule(column: Column, name: str | None, is_forced: bool, shares: np.ndarray) -> Rule:
    def unused(why: str) -> Rule:
        column.origin.notes.add(f"left out, as {why}", column.title)
        return Rule(name, "unused")

    if not is_forced and column.is_identifier:
        return unused("an id or other text that differs in every row")
    if not is_forced and (column.is_numeric or column.is_boolean):
        values = column.numbers(may_miss=True, advice=_ADVICE)
        if math.isnan(values.sum()):
            is_given = ~np.isnan(values)
            if not (total := shares @ is_given):
                return unused("it has no values")
            if name == "" and total < 0.5:
                return unused("it has no name, and is mostly blank")
            values, shares = values[is_given], shares[is_given] / total
        if (len(column) > _FEW_ROWS and column.counts_rows) or ID_NAME.fullmatch(name or ""):
            what = "taken as a number, though it may be an id (see --ignore and --categorical)"
            column.origin.notes.add(what, column.title)
        with np.errstate(over="ignore", invalid="ignore"):  # the fit refuses such units
            mean = float(values[0] + shares @ (values - values[0]))
            return Rule(name, "number", [mean], var=float(shares @ (values - mean) ** 2))

    levels, codes = column.labels
    if not is_forced and len(levels) > max(_MOST_DISTINCT * np.count_nonzero(codes >= 0), 2):
        return unused("text that differs in nearly every row")
    subject = f"{column.title} ({examples(levels)})"
    column.origin.notes.add("categories, each a feature of 0 and 1", subject)
    if gaps := np.count_nonzero(codes < 0):
        what = "missing cells are a category of their own"
        column.origin.notes.add(what, f"{gaps:,} in {column.title}")
        levels, codes = [*levels, ""], np.where(codes < 0, len(levels), codes)
    return Rule(name, "category", np.bincount(codes, shares, len(levels)).tolist(), levels)


def encode(rules: list[Rule], columns: list[Column]) -> tuple[Rows, dict[int, np.ndarray]]:
    """The features; and for each rule that met cells it does not know, a mask of their rows.

    An unknown number is the mean. An unknown category is none of its features.
    """
    parts, unknown = [], {}
    for k, (rule, column) in enumerate(zip(rules, columns, strict=True)):
        values, gaps = (_numbers if rule.kind == "number" else _codes)(rule, column)
        parts.append(values)
        if gaps.any():
            unknown[k] = gaps
    if all(rule.kind == "number" for rule in rules):
        return np.array(parts).T, unknown

    from scipy.sparse import csr_array

    height, starts = len(columns[0]), np.cumsum([0, *(rule.width for rule in rules)])
    data, indices = np.empty((height, len(rules))), np.tile(starts[:-1], (height, 1))
    for k, (rule, values) in enumerate(zip(rules, parts, strict=True)):
        data[:, k] = values if rule.kind == "number" else values >= 0
        indices[:, k] += 0 if rule.kind == "number" else np.maximum(values, 0)
    ends = np.arange(height + 1) * len(rules)
    X = csr_array((data.ravel(), indices.ravel(), ends), (height, starts[-1]))
    X.eliminate_zeros()
    return X.toarray() if X.nnz > _DENSE_FROM * height * starts[-1] else X, unknown


def _numbers(rule: Rule, column: Column) -> tuple[np.ndarray, np.ndarray]:
    values = column.numbers(may_miss=bool(rule.means), advice="; see --missing")
    if (gaps := np.isnan(values)).any():
        what = "missing numbers are filled with their column's mean in the fit"
        column.origin.notes.add(what, f"{gaps.sum():,} in {column.title}")
        values = np.where(gaps, rule.means[0], values)
    return values, gaps


def _codes(rule: Rule, column: Column) -> tuple[np.ndarray, np.ndarray]:
    codes = column.places_among(rule.levels)
    if "" in rule.levels:
        codes[codes == -1] = rule.levels.index("")
    if (gaps := codes < 0).any():
        new = examples(column.texts.take(gaps).levels)
        what = "categories that the fit never saw count as the average of those it saw"
        column.origin.notes.add(what, f"{gaps.sum():,} in {column.title} ({new})")
    return codes, gaps


def with_unknown(
    predictor: Predictor, X: Rows, rules: list[Rule], unknown: dict[int, np.ndarray]
) -> tuple[Predictor, Rows]:
    """Both with a further feature for each mask of `encode`.

    Its coefficient has the mean and the variance, over the training rows, of what the column adds.
    """
    if not unknown:
        return predictor, X
    from scipy.sparse import csr_array, hstack

    starts, n = np.cumsum([0, *(rule.width for rule in rules)]), X.shape[1]
    blocks = [(rules[k], slice(starts[k], starts[k + 1])) for k in unknown]

    def averaged(rows: np.ndarray) -> np.ndarray:
        each = [rows[:, at] @ rule.means * (rule.kind == "category") for rule, at in blocks]
        return np.column_stack([rows[:, :n], *each, rows[:, n:]])

    def doubt(rule: Rule, coef: np.ndarray, own: np.ndarray) -> float:
        if rule.kind == "number":
            return rule.var * (coef[0] ** 2 + own[0])
        return ((coef - coef @ rule.means) ** 2 + own) @ rule.means

    covariances = []
    for coef, (own, factor, signs) in zip(predictor.coef, predictor.covariances, strict=False):
        doubts = [doubt(rule, coef[at], own[at]) for rule, at in blocks]
        covariances.append(Covariance(np.insert(own, n, doubts), averaged(factor), signs))
    masks = np.column_stack(list(unknown.values()))
    wider: Rows
    if isinstance(X, np.ndarray):
        wider = np.hstack([X, masks])
    else:
        wider = hstack([X, csr_array(masks)], format="csr")
    means, coef = np.append(predictor.means, np.zeros(len(blocks))), averaged(predictor.coef)
    return predictor._replace(means=means, coef=coef, covariances=tuple(covariances)), wider
