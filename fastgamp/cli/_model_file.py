"""The model file that ``fit`` writes and ``predict`` reads. docs/formats.md lists its arrays."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from fastgamp.cli._classes import Classes
from fastgamp.files.archive import open_versioned, write_versioned
from fastgamp.files.content import content_of
from fastgamp.files.libsvm import Layout
from fastgamp.files.messages import blamed_on
from fastgamp.regression.encoding import Rule
from fastgamp.regression.migration import current_arrays
from fastgamp.regression.model import INCONSISTENT, VERSION, Model

KIND = "model"


class InputSchema(NamedTuple):
    """What a model must know of its training data, so as to read new data in the same way.

    Attributes
    ----------
    layout : Layout
        The first index and the count of a matrix's columns.
    used : ndarray or None
        The columns of a matrix that are features, if not all are.
    rules : list of Rule or None
        The encoding of each column of a table.
    target : str or None
        The column of the response, if it was part of the table.
    exposure : str or None
        The column of the exposure, or "" if the exposure came from another file.
    missing : sequence of str
        The words that mark a missing cell.
    """

    layout: Layout
    used: np.ndarray | None
    rules: list[Rule] | None
    target: str | None
    exposure: str | None
    missing: Sequence[str] = ()


class StoredModel(NamedTuple):
    """The content of a model file."""

    model: Model
    classes: Classes | None
    schema: InputSchema

    def save(self, path: Path, names: np.ndarray) -> None:
        """Write the file. The features' `names` are stored only for other programs to read."""
        schema = self.schema
        table = {
            "labels": self.classes.texts if self.classes else None,
            "missing": schema.missing,
            "columns": [rule.to_record() for rule in schema.rules or ()],
        }
        arrays = self.model.to_arrays() | {
            "base": schema.layout.base,
            "width": schema.layout.width,
            "used": schema.used,
            "target": schema.target,
            "exposure": schema.exposure,
            "classes": self.classes.values if self.classes else None,
            "table": json.dumps(table).encode(),
            "names": names if names.dtype.kind == "U" else None,
        }
        present = {name: value for name, value in arrays.items() if value is not None}
        write_versioned(path, KIND, VERSION, present)

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read a model file of any version, and refuse one whose arrays do not fit together."""
        with blamed_on(path):
            arrays = dict(open_versioned(content_of(path), KIND, VERSION, checksum_from=3))
            try:
                return cls._from_arrays(current_arrays(arrays))
            except (KeyError, TypeError):
                raise ValueError(INCONSISTENT) from None

    @classmethod
    def _from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        model = Model.from_arrays(arrays)
        table = json.loads(arrays["table"].item())
        rules = [Rule.from_record(record) for record in table["columns"]]
        classes = Classes(table["labels"], arrays["classes"]) if "classes" in arrays else None
        if not _fit_together(model, rules, classes):
            raise ValueError(INCONSISTENT)
        schema = InputSchema(
            layout=Layout(base=int(arrays["base"]), width=int(arrays["width"])),
            used=arrays.get("used"),
            rules=rules,
            target=str(arrays["target"]) if "target" in arrays else None,
            exposure=str(arrays["exposure"]) if "exposure" in arrays else None,
            missing=table["missing"],
        )
        return cls(model, classes, schema)


def _fit_together(model: Model, rules: list[Rule], classes: Classes | None) -> bool:
    """Return True if the model has the features of the `rules` and the outputs of the `classes`."""
    n_outputs, n_features = model.predictor.coef.shape
    if rules and sum(rule.width for rule in rules) != n_features:
        return False
    is_classifier = model.predictor.link in ("probit", "softmax")
    if classes is None:
        return not is_classifier and n_outputs == 1
    n_classes = classes.values.size
    return is_classifier and n_outputs == (1 if n_classes == 2 else n_classes)
