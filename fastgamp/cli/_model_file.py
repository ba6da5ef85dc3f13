"""The model file that ``fit`` writes and ``predict`` reads."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.cli._classes import Classes
from fastgamp.cli._encoding import Rule
from fastgamp.files.archive import open_versioned, write_versioned
from fastgamp.files.content import content_of
from fastgamp.files.libsvm import Layout
from fastgamp.files.messages import blamed_on
from fastgamp.linear.model import LinearModel
from fastgamp.linear.predictor import Covariance, Link, Predictor

KIND, VERSION = "model", 3
_MISFIT = "the file is damaged: its arrays do not fit together"

Arrays = Mapping[str, np.ndarray]


class Inputs(NamedTuple):
    """How to read new data for a model."""

    layout: Layout  # of a matrix
    used: np.ndarray | None  # its columns that are features, if not all
    rules: list[Rule] | None  # for a table's columns
    target: str | None
    exposure: str | None  # its column, or "" if it came from a file
    missing: Sequence[str] = ()


class StoredModel(NamedTuple):
    predictor: Predictor
    classes: Classes | None
    inputs: Inputs

    def save(self, path: Path, **extra: ArrayLike) -> None:
        """The `extra` arrays are for other readers: no prediction needs them."""
        (layout, used, rules, target, exposure, missing), classes = self.inputs, self.classes
        columns = [rule._asdict() for rule in rules or ()]
        texts = {"labels": classes and classes.texts, "missing": missing, "columns": columns}
        arrays = self.predictor._asdict() | layout._asdict()
        arrays |= {"used": used, "target": target, "exposure": exposure}
        arrays |= {"classes": classes and classes.values, "table": json.dumps(texts).encode()}
        for covariance in arrays.pop("covariances"):
            arrays |= {f"covariance_{name}": own for name, own in covariance._asdict().items()}
        given = {name: value for name, value in arrays.items() if value is not None}
        write_versioned(path, KIND, VERSION, given | extra)

    @classmethod
    def load(cls, path: Path) -> "StoredModel":
        with blamed_on(path):
            arrays = dict(open_versioned(content_of(path), KIND, VERSION, checksum_from=3))
            try:
                return cls._of(arrays)
            except (KeyError, TypeError):
                raise ValueError(_MISFIT) from None

    @classmethod
    def _of(cls, arrays: Arrays) -> "StoredModel":
        values, n = arrays.get("classes"), arrays["means"].size
        outputs = 1 if values is None or values.size == 2 else values.size
        if arrays["version"] == 1:
            shapes = [(n,), *[(outputs, n)] * 3, *[(outputs,)] * 3]
            fields = _checked(arrays, dict(zip(LinearModel._fields, shapes, strict=True)))
            predictor = LinearModel(*fields).predictor(values is not None)
        else:
            predictor = _predictor(arrays, outputs, n)
        texts = json.loads(arrays["table"].item()) if arrays["version"] > 2 else _older(arrays)
        rules = [Rule(**rule) for rule in texts["columns"]]
        has_odd_rules = rules and sum(rule.width for rule in rules) != n
        if has_odd_rules or (values is None) == (predictor.link in ("probit", "softmax")):
            raise ValueError(_MISFIT)
        layout = Layout(int(arrays["base"]), int(arrays.get("width", n)))
        target, exposure = (_text(arrays, name) for name in ("target", "exposure"))
        inputs = Inputs(layout, arrays.get("used"), rules, target, exposure, texts["missing"])
        return cls(predictor, None if values is None else Classes(texts["labels"], values), inputs)


def _text(arrays: Arrays, name: str) -> str | None:
    return str(arrays[name]) if name in arrays else None


def _older(arrays: Arrays) -> dict[str, list]:
    """The `table` of versions 1 and 2, in which every column was a number."""
    names, labels = (arrays.get(own, np.zeros(0)).tolist() for own in ("names", "classes"))
    columns = [{"name": str(name), "kind": "number"} for name in names]
    return {"labels": list(map(str, labels)), "missing": [], "columns": columns}


def _predictor(arrays: Arrays, outputs: int, n: int) -> Predictor:
    shapes = {"means": (n,), "coef": (outputs, n), "level": (outputs,), "noise_var": (outputs,)}
    means, coef, level, noise_var = _checked(arrays, shapes)
    if (link := str(arrays["link"])) not in get_args(Link):
        raise ValueError(f"the file is damaged: its link is {link!r}")
    found = Predictor(means, coef, level, noise_var, cast(Link, link))
    if link != "identity":
        return found
    rank = arrays["covariance_signs"].size
    shapes = {"own": (n + 1,), "factor": (rank, n + 1), "signs": (rank,)}
    parts = _checked(arrays, {f"covariance_{name}": own for name, own in shapes.items()})
    return found._replace(covariances=(Covariance(*parts),))


def _checked(arrays: Arrays, shapes: dict[str, tuple[int, ...]]) -> list[np.ndarray]:
    found = [arrays[name].astype(float, copy=False) for name in shapes]
    if [array.shape for array in found] != list(shapes.values()):
        raise ValueError(_MISFIT)
    if not all(np.isfinite(array).all() for array in found):
        raise ValueError("the file is damaged: its arrays are not finite")
    return found
