"""From a table's columns to features: learned by a fit, and repeated for its predictions."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from fastgamp.common import Rows
from fastgamp.files.messages import examples
from fastgamp.files.tables.column import Column
from fastgamp.regression import imputation
from fastgamp.regression.imputation import Gaps, Law
from fastgamp.regression.predictor import Covariance, Predictor

_DENSE_FROM = 0.2  # the share of nonzeros

Masks = dict[int, np.ndarray]  # for the first feature of a rule, the rows that it does not know


class Rule(NamedTuple):
    """What becomes of one column.

    Attributes
    ----------
    means : list of float
        Of its features in training. Without them, a missing number is refused.
    levels : list of str
        The categories, with "" for that of the missing cells.
    var : float
        Of a number or a date in training.
    law : sequence, optional
        The fields of the `Law` by which other features predict it, if it had gaps and any do.
    order : str, optional
        Of the day, the month and the year, if the training dates showed one.
    """

    name: str | None
    kind: Literal["number", "date", "category", "unused"]
    means: Sequence[float] = ()
    levels: Sequence[str] = ()
    var: float = 0.0
    law: Sequence[Any] | None = None
    order: str | None = None

    @property
    def width(self) -> int:
        return 1 if self.kind in ("number", "date") else len(self.levels)

    def feature_names(self, otherwise: int) -> list[str]:
        name = str(otherwise) if self.name is None else self.name
        if self.kind == "category":
            return [f"{name}={level[:200]}" for level in self.levels]
        return [name] * self.width


def rule_for(column: Column, name: str | None, weights: np.ndarray) -> Rule:
    """Return the rule for a column that is no id, by what its cells are."""
    if column.is_date:
        values, order = column.days()
        rule = Rule(name, "date", order=order)
        column.origin.notes.add("dates are read as days since the start of 1970", column.title)
    elif column.is_numeric or column.is_boolean:
        values = column.numbers(may_miss=True, advice="; see --missing, --categorical and --ignore")
        rule = Rule(name, "number")
    else:
        return category_rule(column, name, weights)
    is_given = ~np.isnan(values)
    if not (total := weights @ is_given):
        return unused(column, name, "it has no values")
    if name == "" and total < weights.sum() / 2:
        return unused(column, name, "it has no name, and is mostly blank")
    values, shares = values[is_given], weights[is_given] / total
    with np.errstate(over="ignore", invalid="ignore"):  # the fit refuses such units
        mean = float(values[0] + shares @ (values - values[0]))
        return rule._replace(means=[mean], var=float(shares @ (values - mean) ** 2))


def category_rule(column: Column, name: str | None, weights: np.ndarray) -> Rule:
    """Return the rule that gives each of a column's labels a feature of 0 and 1."""
    (levels, codes), notes = column.labels, column.origin.notes
    notes.add("categories, each a feature of 0 and 1", f"{column.title} ({examples(levels)})")
    if gaps := np.count_nonzero(codes < 0):
        notes.add("missing cells are a category of their own", f"{gaps:,} in {column.title}")
        levels, codes = [*levels, ""], np.where(codes < 0, len(levels), codes)
    shares = np.bincount(codes, weights / weights.sum(), len(levels))
    return Rule(name, "category", shares.tolist(), levels)


def unused(column: Column, name: str | None, why: str) -> Rule:
    """Return the rule that leaves a column out."""
    column.origin.notes.add(f"left out, as {why}", column.title)
    return Rule(name, "unused")


def learn_gaps(
    rules: list[Rule], columns: list[Column], weights: np.ndarray
) -> tuple[Rows, list[Rule]]:
    """Return the training features, and the rules with the laws by which their gaps were filled.

    There is a column for each rule that is used, as for `for_prediction`.
    """
    X, gaps, _ = _encode(rules, columns)
    if not gaps:
        return X, rules
    laws = imputation.learn(X, gaps, _laws(rules), weights)
    learned = [
        rule._replace(law=laws[first])
        if rule.width and first in gaps and laws[first].parents
        else rule
        for first, rule in zip(_starts(rules), rules, strict=True)
    ]
    return Gaps(X, gaps, laws).filled(), learned


def for_prediction(
    predictor: Predictor, rules: list[Rule], columns: list[Column]
) -> tuple[Predictor, Rows]:
    """Return the features of new rows, and a predictor that takes them.

    Both are widened for what the rules do not know. Each column with new categories gets a feature
    that marks them, whose coefficient is the average of the known ones. A last feature has no mean
    effect, and adds to each row the variance of what is missing or new in it.
    """
    X, gaps, new = _encode(rules, columns)
    if not (gaps or new):
        return predictor, X
    n, coef = X.shape[1], predictor.coef[0]
    rule_at = {first: rule for first, rule in zip(_starts(rules), rules, strict=True) if rule.width}
    blocks = {first: slice(first, first + rule_at[first].width) for first in new}
    own = predictor.covariances[0].own if predictor.covariances else np.zeros(n)
    variance = np.zeros(X.shape[0])
    if gaps:
        missing = Gaps(X, gaps, _laws(rules))
        X, variance = missing.filled(), missing.variance(coef)
    for first, mask in gaps.items():
        variance += mask * rule_at[first].var * own[first]
    for first, block in blocks.items():
        shares = rule_at[first].means
        variance += new[first] * (((coef[block] - coef[block] @ shares) ** 2 + own[block]) @ shares)

    def widened(rows: np.ndarray) -> np.ndarray:
        averages = [rows[:, block] @ rule_at[first].means for first, block in blocks.items()]
        return np.column_stack([rows[:, :n], *averages, np.zeros(len(rows)), rows[:, n:]])

    added = np.append(np.zeros(len(new)), 1.0)
    covariances = tuple(
        Covariance(np.insert(diagonal, n, added), widened(factor), signs)
        for diagonal, factor, signs in predictor.covariances
    )
    means = np.append(predictor.means, np.zeros(len(added)))
    wider = predictor._replace(means=means, coef=widened(predictor.coef), covariances=covariances)
    further = np.column_stack([*new.values(), np.sqrt(np.maximum(variance, 0))])
    if isinstance(X, np.ndarray):
        return wider, np.hstack([X, further])
    from scipy.sparse import csr_array, hstack

    return wider, hstack([X, csr_array(further)], format="csr")


def _starts(rules: list[Rule]) -> list[int]:
    """Return the place of each rule's first feature."""
    return np.cumsum([0, *(rule.width for rule in rules)])[:-1].tolist()


def _laws(rules: list[Rule]) -> dict[int, Law]:
    return {
        first: Law(*rule.law) if rule.law else Law(rule.means[0], rule.var)
        for first, rule in zip(_starts(rules), rules, strict=True)
        if rule.kind != "category" and rule.means
    }


def _encode(rules: list[Rule], columns: list[Column]) -> tuple[Rows, Masks, Masks]:
    """Return the features, the missing numbers, and the new categories.

    A missing number is at its mean, and a new category is none of its column's features.
    """
    rules = [rule for rule in rules if rule.width]
    starts, parts, gaps, new = _starts(rules), [], Masks(), Masks()
    for first, rule, column in zip(starts, rules, columns, strict=True):
        is_category = rule.kind == "category"
        values, unknown = (_codes if is_category else _numbers)(rule, column)
        parts.append(values)
        if unknown.any():
            (new if is_category else gaps)[first] = unknown
    if not any(rule.kind == "category" for rule in rules):
        return np.array(parts).T, gaps, new

    from scipy.sparse import csr_array

    height, width = len(columns[0]), starts[-1] + rules[-1].width
    data, indices = np.empty((height, len(rules))), np.tile(starts, (height, 1))
    for k, (rule, values) in enumerate(zip(rules, parts, strict=True)):
        data[:, k] = values >= 0 if rule.kind == "category" else values
        indices[:, k] += np.maximum(values, 0) if rule.kind == "category" else 0
    ends = np.arange(height + 1) * len(rules)
    X = csr_array((data.ravel(), indices.ravel(), ends), (height, width))
    X.eliminate_zeros()
    return X.toarray() if X.nnz > _DENSE_FROM * height * width else X, gaps, new


def _numbers(rule: Rule, column: Column) -> tuple[np.ndarray, np.ndarray]:
    if rule.kind == "date":
        values, _ = column.days(rule.order)
        if not rule.means and np.isnan(values).any():
            column.refuse(np.isnan(values), "the date is missing")
    else:
        values = column.numbers(may_miss=bool(rule.means), advice="; see --missing")
    if (is_missing := np.isnan(values)).any():
        what = "missing numbers are estimated from the rest of their rows"
        column.origin.notes.add(what, f"{is_missing.sum():,} in {column.title}")
        values = np.where(is_missing, rule.means[0], values)
    return values, is_missing


def _codes(rule: Rule, column: Column) -> tuple[np.ndarray, np.ndarray]:
    codes = column.places_among(rule.levels)
    if "" in rule.levels:
        codes[codes == -1] = rule.levels.index("")
    if (is_new := codes < 0).any():
        shown = examples(column.texts.take(is_new).levels)
        what = "categories that the fit never saw count as the average of those it saw"
        column.origin.notes.add(what, f"{is_new.sum():,} in {column.title} ({shown})")
    return codes, is_new
