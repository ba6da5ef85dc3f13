"""The model file that ``fit`` writes and ``predict`` reads."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastgamp.cli._classes import Classes
from fastgamp.files.archive import open_versioned, write_versioned
from fastgamp.files.content import content_of
from fastgamp.files.libsvm import Layout
from fastgamp.files.messages import blamed_on
from fastgamp.regression.encoding import Rule
from fastgamp.regression.migration import current_arrays
from fastgamp.regression.model import MISFIT, VERSION, Model

KIND = "model"


class Inputs(NamedTuple):
    """How to read new data for a model."""

    layout: Layout  # of a matrix
    used: np.ndarray | None  # its columns that are features, if not all
    rules: list[Rule] | None  # for a table's columns
    target: str | None
    exposure: str | None  # its column, or "" if it came from a file
    missing: Sequence[str] = ()


class StoredModel(NamedTuple):
    model: Model
    classes: Classes | None
    inputs: Inputs

    def save(self, path: Path, names: np.ndarray) -> None:
        """Write the file. The features' `names` are for other readers."""
        (layout, used, rules, target, exposure, missing), classes = self.inputs, self.classes
        columns = [rule._asdict() for rule in rules or ()]
        texts = {"labels": classes and classes.texts, "missing": missing, "columns": columns}
        arrays = self.model.to_arrays() | layout._asdict()
        arrays |= {"used": used, "target": target, "exposure": exposure}
        arrays |= {"classes": classes and classes.values, "table": json.dumps(texts).encode()}
        arrays["names"] = names if names.dtype.kind == "U" else None
        given = {name: value for name, value in arrays.items() if value is not None}
        write_versioned(path, KIND, VERSION, given)

    @classmethod
    def load(cls, path: Path) -> "StoredModel":
        with blamed_on(path):
            arrays = dict(open_versioned(content_of(path), KIND, VERSION, checksum_from=3))
            try:
                return cls._of(current_arrays(arrays))
            except (KeyError, TypeError):
                raise ValueError(MISFIT) from None

    @classmethod
    def _of(cls, arrays: Mapping[str, np.ndarray]) -> "StoredModel":
        model, values = Model.from_arrays(arrays), arrays.get("classes")
        texts, (outputs, n) = json.loads(arrays["table"].item()), model.predictor.coef.shape
        rules = [Rule(**rule) for rule in texts["columns"]]
        has_odd_rules = rules and sum(rule.width for rule in rules) != n
        has_classes = model.predictor.link in ("probit", "softmax")
        if has_odd_rules or (values is not None) != has_classes:
            raise ValueError(MISFIT)
        if outputs != (1 if values is None or values.size == 2 else values.size):
            raise ValueError(MISFIT)
        layout = Layout(int(arrays["base"]), int(arrays["width"]))
        target, exposure = (str(arrays[k]) if k in arrays else None for k in ("target", "exposure"))
        inputs = Inputs(layout, arrays.get("used"), rules, target, exposure, texts["missing"])
        return cls(model, None if values is None else Classes(texts["labels"], values), inputs)
