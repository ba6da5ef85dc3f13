"""The model file that ``fit`` writes and ``predict`` reads."""

from pathlib import Path
from typing import NamedTuple, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.files.archive import Archive, open_versioned, write_versioned
from fastgamp.files.libsvm import Layout
from fastgamp.files.safety import blamed_on
from fastgamp.linear.model import LinearModel
from fastgamp.linear.predictor import Covariance, Link, Predictor

VERSION = 2


class StoredModel(NamedTuple):
    """A model, and what is needed to read new data for it."""

    predictor: Predictor
    classes: np.ndarray | None  # None for a regression
    names: list[str] | None  # of a table's columns
    target: str | None
    exposure: str | None  # its column, or "" if it came from a file
    base: int  # a LIBSVM file's first index

    @property
    def layout(self) -> Layout:
        return Layout(self.base, len(self.predictor.means))

    def save(self, path: Path, **extra: ArrayLike) -> None:
        """The `extra` arrays are for other readers: no prediction needs them."""
        arrays = {name: value for name, value in self._asdict().items() if value is not None}
        arrays |= arrays.pop("predictor")._asdict()
        for covariance in arrays.pop("covariances"):
            arrays |= {f"covariance_{name}": own for name, own in covariance._asdict().items()}
        write_versioned(path, "model", VERSION, arrays | extra)

    @classmethod
    def load(cls, path: Path) -> "StoredModel":
        with blamed_on(path):
            archive = open_versioned(path, "model", VERSION)
            classes, *texts = map(archive.optional, cls._fields[1:5])
            n = archive["means"].size
            outputs = 1 if classes is None or classes.size == 2 else classes.size
            if archive["version"] == 1:
                shapes = [(n,), *[(outputs, n)] * 3, *[(outputs,)] * 3]
                arrays = _checked(archive, dict(zip(LinearModel._fields, shapes, strict=True)))
                predictor = LinearModel(*arrays).predictor(classes is not None)
            else:
                predictor = _predictor(archive, outputs, n)
            has_odd_names = texts[0] is not None and texts[0].shape != (n,)
            if has_odd_names or (classes is None) == (predictor.link in ("probit", "softmax")):
                raise ValueError(_MISFIT)
            names, target, exposure = (None if v is None else v.astype(str).tolist() for v in texts)
            return cls(predictor, classes, names, target, exposure, int(archive["base"]))


_MISFIT = "the file is damaged: its arrays do not fit together"


def _predictor(archive: Archive, outputs: int, n: int) -> Predictor:
    shapes = {"means": (n,), "coef": (outputs, n), "level": (outputs,), "noise_var": (outputs,)}
    means, coef, level, noise_var = _checked(archive, shapes)
    if (link := str(archive["link"])) not in get_args(Link):
        raise ValueError(f"the file is damaged: its link is {link!r}")
    found = Predictor(means, coef, level, noise_var, cast(Link, link))
    if link != "identity":
        return found
    rank = archive["covariance_signs"].size
    shapes = {"own": (n + 1,), "factor": (rank, n + 1), "signs": (rank,)}
    arrays = _checked(archive, {f"covariance_{name}": own for name, own in shapes.items()})
    return found._replace(covariances=(Covariance(*arrays),))


def _checked(archive: Archive, shapes: dict[str, tuple[int, ...]]) -> list[np.ndarray]:
    arrays = [archive[name].astype(float, copy=False) for name in shapes]
    if [array.shape for array in arrays] != list(shapes.values()):
        raise ValueError(_MISFIT)
    if not all(np.isfinite(array).all() for array in arrays):
        raise ValueError("the file is damaged: its arrays are not finite")
    return arrays
