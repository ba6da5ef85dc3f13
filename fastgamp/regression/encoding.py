"""The encoding of a table's columns as features, which a fit learns and its predictions repeat."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from fastgamp.common import Rows
from fastgamp.files.messages import examples
from fastgamp.files.tables.column import MISSING_CODE, Column
from fastgamp.regression import imputation
from fastgamp.regression.imputation import Gaps, Law
from fastgamp.regression.predictor import Covariance, Predictor

# Features with a larger share of nonzeros are stored as a dense array.
_MAX_SPARSE_DENSITY = 0.2

# A mask of rows for some of the columns. Its key is the index of the column's first feature.
Masks = dict[int, np.ndarray]


class Rule(NamedTuple):
    """How one column of a table becomes features.

    Attributes
    ----------
    name : str or None
        The column's name, if the table had a header.
    kind : {"number", "date", "category", "unused"}
    means : sequence of float
        The mean of each of its features in training. Without them, a missing number is refused.
    levels : sequence of str
        The categories, among which "" is that of the missing cells.
    var : float
        The variance of a number or a date in training.
    law : Law or None
        Its regression on other features, if it had gaps and any of those predict it.
    order : str or None
        The order of the day, the month and the year, if the training dates showed one.
    """

    name: str | None
    kind: Literal["number", "date", "category", "unused"]
    means: Sequence[float] = ()
    levels: Sequence[str] = ()
    var: float = 0.0
    law: Law | None = None
    order: str | None = None

    @property
    def width(self) -> int:
        """The count of its features, which is 0 for a column that is not used."""
        return 1 if self.kind in ("number", "date") else len(self.levels)

    def feature_names(self, number: int) -> list[str]:
        """Return the names of its features. A column without a name goes by its `number`."""
        name = str(number) if self.name is None else self.name
        if self.kind == "category":
            return [f"{name}={level[:200]}" for level in self.levels]
        return [name] * self.width

    def to_record(self) -> dict[str, Any]:
        """Return the rule as one of the ``columns`` of a model's JSON, as in docs/formats.md."""
        law = None
        if self.law:
            intercept, var, parents, slopes = self.law
            law = [intercept, var, list(parents), list(slopes)]
        return {
            "name": self.name,
            "kind": self.kind,
            "means": list(self.means),
            "levels": list(self.levels),
            "var": self.var,
            "law": law,
            "order": self.order,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        """Return the rule that `to_record` gave. An old record may have only a name and a kind."""
        return cls(
            name=record["name"],
            kind=record["kind"],
            means=record.get("means", ()),
            levels=record.get("levels", ()),
            var=record.get("var", 0.0),
            law=Law(*record["law"]) if record.get("law") else None,
            order=record.get("order"),
        )


def rule_for(column: Column, name: str | None, weights: np.ndarray) -> Rule:
    """Return the rule for a column that is no id, according to what its cells hold."""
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
    given_weight = weights @ is_given
    if not given_weight:
        return unused_rule(column, name, "it has no values")
    if name == "" and given_weight < weights.sum() / 2:
        return unused_rule(column, name, "it has no name, and is mostly blank")
    values = values[is_given]
    shares = weights[is_given] / given_weight
    # Values so large that this overflows are refused by the fit.
    with np.errstate(over="ignore", invalid="ignore"):
        mean = float(values[0] + shares @ (values - values[0]))
        var = float(shares @ (values - mean) ** 2)
    return rule._replace(means=[mean], var=var)


def category_rule(column: Column, name: str | None, weights: np.ndarray) -> Rule:
    """Return the rule that gives each of a column's labels a feature of 0 and 1."""
    levels, codes = column.labels
    notes = column.origin.notes
    notes.add("categories, each a feature of 0 and 1", f"{column.title} ({examples(levels)})")
    is_missing = codes == MISSING_CODE
    if is_missing.any():
        subject = f"{is_missing.sum():,} in {column.title}"
        notes.add("missing cells are a category of their own", subject)
        codes = np.where(is_missing, len(levels), codes)
        levels = [*levels, ""]
    shares = np.bincount(codes, weights / weights.sum(), len(levels))
    return Rule(name, "category", means=shares.tolist(), levels=levels)


def unused_rule(column: Column, name: str | None, reason: str) -> Rule:
    """Return the rule that leaves a column out, and make a note of the `reason`."""
    column.origin.notes.add(f"left out, as {reason}", column.title)
    return Rule(name, "unused")


def learn_gaps(
    rules: list[Rule], columns: list[Column], weights: np.ndarray
) -> tuple[Rows, list[Rule]]:
    """Return the training features, and the rules with the laws by which their gaps were filled.

    There is one of the `columns` for each rule that is used.
    """
    X, gaps, _ = _encode(rules, columns)
    if not gaps:
        return X, rules
    laws = imputation.learn(X, gaps, _laws(rules), weights)
    learned = []
    for start, rule in _with_starts(rules):
        if rule.width and start in gaps and laws[start].parents:
            rule = rule._replace(law=laws[start])
        learned.append(rule)
    return Gaps(X, gaps, laws).filled(), learned


def for_prediction(
    predictor: Predictor, rules: list[Rule], columns: list[Column]
) -> tuple[Predictor, Rows]:
    """Return a predictor, and the features of new rows that it takes.

    There is one of the `columns` for each rule that is used. If any cell is missing or has an
    unseen category, both results get more features. Each column with unseen categories gets one
    that marks them, whose coefficient is the average of the known ones. A last feature has no mean
    effect, and adds to each row the variance of what is missing or unseen in it.
    """
    X, gaps, unseen = _encode(rules, columns)
    if not (gaps or unseen):
        return predictor, X
    rule_at = {start: rule for start, rule in _with_starts(rules) if rule.width}
    coef = predictor.coef[0]
    coef_var = np.zeros(X.shape[1])
    if predictor.covariances:
        coef_var, _, _ = predictor.covariances[0]

    added_var = np.zeros(X.shape[0])
    if gaps:
        missing = Gaps(X, gaps, _laws(rules))
        X = missing.filled()
        added_var = missing.variance(coef)
    for start, is_missing in gaps.items():
        added_var += is_missing * rule_at[start].var * coef_var[start]
    for start, is_unseen in unseen.items():
        shares = rule_at[start].means
        block = slice(start, start + len(shares))
        deviations = coef[block] - coef[block] @ shares
        added_var += is_unseen * ((deviations**2 + coef_var[block]) @ shares)

    widened = _widen_predictor(predictor, {start: rule_at[start].means for start in unseen})
    added_features = np.column_stack([*unseen.values(), np.sqrt(np.maximum(added_var, 0))])
    if isinstance(X, np.ndarray):
        return widened, np.hstack([X, added_features])
    from scipy.sparse import csr_array, hstack

    return widened, hstack([X, csr_array(added_features)], format="csr")


def _widen_predictor(predictor: Predictor, shares_at: Mapping[int, Sequence[float]]) -> Predictor:
    """Return the predictor with the added features of `for_prediction`.

    For each column with unseen categories, `shares_at` has the share of each known one in
    training, under the index of the column's first feature.
    """
    n = predictor.coef.shape[1]

    def widen(rows: np.ndarray) -> np.ndarray:
        averages = [
            rows[:, start : start + len(shares)] @ shares for start, shares in shares_at.items()
        ]
        return np.column_stack([rows[:, :n], *averages, np.zeros(len(rows)), rows[:, n:]])

    added_diagonal = np.append(np.zeros(len(shares_at)), 1.0)
    covariances = tuple(
        Covariance(np.insert(diagonal, n, added_diagonal), widen(factor), signs)
        for diagonal, factor, signs in predictor.covariances
    )
    means = np.append(predictor.means, np.zeros(len(added_diagonal)))
    return predictor._replace(means=means, coef=widen(predictor.coef), covariances=covariances)


def _with_starts(rules: list[Rule]) -> Iterator[tuple[int, Rule]]:
    """Yield each rule after the index of its first feature."""
    start = 0
    for rule in rules:
        yield start, rule
        start += rule.width


def _laws(rules: list[Rule]) -> dict[int, Law]:
    """Return the law of each feature whose gaps can be filled, by the feature's index."""
    return {
        start: Law(*rule.law) if rule.law else Law(intercept=rule.means[0], var=rule.var)
        for start, rule in _with_starts(rules)
        if rule.kind != "category" and rule.means
    }


def _encode(rules: list[Rule], columns: list[Column]) -> tuple[Rows, Masks, Masks]:
    """Return the features, masks of the missing numbers, and masks of the unseen categories.

    A missing number is at its mean, and an unseen category has 0 in all its column's features.
    """
    used_rules = [rule for rule in rules if rule.width]
    vectors = []
    gaps: Masks = {}
    unseen: Masks = {}
    for (start, rule), column in zip(_with_starts(used_rules), columns, strict=True):
        if rule.kind == "category":
            vector, is_unseen = _read_codes(rule, column)
            if is_unseen.any():
                unseen[start] = is_unseen
        else:
            vector, is_missing = _read_numbers(rule, column)
            if is_missing.any():
                gaps[start] = is_missing
        vectors.append(vector)
    if any(rule.kind == "category" for rule in used_rules):
        return _one_hot_features(used_rules, vectors), gaps, unseen
    return np.array(vectors).T, gaps, unseen


def _one_hot_features(rules: list[Rule], vectors: list[np.ndarray]) -> Rows:
    """Return the features, from each rule's vector of numbers or of categories' codes."""
    from scipy.sparse import csr_array

    m = len(vectors[0])
    n = sum(rule.width for rule in rules)
    # Each rule puts one entry in each row.
    entries = np.empty((m, len(rules)))
    indices = np.empty((m, len(rules)), int)
    for k, (start, rule) in enumerate(_with_starts(rules)):
        if rule.kind == "category":
            entries[:, k] = vectors[k] >= 0
            indices[:, k] = start + np.maximum(vectors[k], 0)
        else:
            entries[:, k] = vectors[k]
            indices[:, k] = start
    indptr = np.arange(m + 1) * len(rules)
    X = csr_array((entries.ravel(), indices.ravel(), indptr), (m, n))
    X.eliminate_zeros()
    return X.toarray() if X.nnz > _MAX_SPARSE_DENSITY * m * n else X


def _read_numbers(rule: Rule, column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's numbers or days with the mean in each gap, and a mask of the gaps."""
    if rule.kind == "date":
        values, _ = column.days(rule.order)
        if not rule.means and np.isnan(values).any():
            column.refuse(np.isnan(values), "the date is missing")
    else:
        values = column.numbers(may_miss=bool(rule.means), advice="; see --missing")
    is_missing = np.isnan(values)
    if is_missing.any():
        note = "missing numbers are estimated from the rest of their rows"
        column.origin.notes.add(note, f"{is_missing.sum():,} in {column.title}")
        values = np.where(is_missing, rule.means[0], values)
    return values, is_missing


def _read_codes(rule: Rule, column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's index among the rule's categories, and a mask of the rows with none."""
    codes = column.codes_among(rule.levels)
    if "" in rule.levels:
        codes[codes == MISSING_CODE] = rule.levels.index("")
    is_unseen = codes < 0
    if is_unseen.any():
        labels = examples(column.texts.take(is_unseen).levels)
        note = "categories that the fit never saw count as the average of those it saw"
        column.origin.notes.add(note, f"{is_unseen.sum():,} in {column.title} ({labels})")
    return codes, is_unseen
