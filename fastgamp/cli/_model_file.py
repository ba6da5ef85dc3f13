"""The model file that ``fit`` writes and ``predict`` reads."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastgamp.files.archive import open_versioned, write_versioned
from fastgamp.files.libsvm import Layout
from fastgamp.files.safety import blamed_on
from fastgamp.linear.model import LinearModel

VERSION = 1


class StoredModel(NamedTuple):
    """A model, and what is needed to read new data for it."""

    model: LinearModel
    classes: np.ndarray | None  # None for a regression
    names: list[str] | None  # of a table's columns
    target: str | None
    base: int  # a LIBSVM file's first index

    @property
    def layout(self) -> Layout:
        return Layout(self.base, len(self.model.means))

    def save(self, path: Path) -> None:
        labels = {name: value for name, value in self._asdict().items() if value is not None}
        write_versioned(path, "model", VERSION, labels.pop("model")._asdict() | labels)

    @classmethod
    def load(cls, path: Path) -> "StoredModel":
        with blamed_on(path):
            archive = open_versioned(path, "model", VERSION)
            model = LinearModel(*(archive[name].astype(float) for name in LinearModel._fields))
            classes, names, target = map(archive.optional, cls._fields[1:4])
            n = model.means.size
            outputs = 1 if classes is None or classes.size == 2 else classes.size
            shapes = [(n,), *[(outputs, n)] * 3, *[(outputs,)] * 3]
            has_odd_names = names is not None and names.shape != (n,)
            if [array.shape for array in model] != shapes or has_odd_names:
                raise ValueError("the file is damaged: its arrays do not fit together")
            if not all(np.isfinite(array).all() for array in model):
                raise ValueError("the file is damaged: its arrays are not finite")
            names, target = (None if v is None else v.astype(str).tolist() for v in (names, target))
            return cls(model, classes, names, target, int(archive["base"]))
