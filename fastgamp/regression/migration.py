"""The model files and the pickled estimators of earlier releases, as today's arrays.

Those pickles name private classes that are gone. Their modules are stood in for here, so that each
object loads as a plain record of its fields.
"""

import functools
import importlib
import json
import math
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from fastgamp import model
from fastgamp.model.base import Learn, rebuild
from fastgamp.regression import families
from fastgamp.regression.bayes import BayesianFit
from fastgamp.regression.mixture import Units
from fastgamp.regression.model import Model
from fastgamp.regression.predictor import Covariance, Predictor
from fastgamp.regression.settings import Settings

# The private modules that those pickles name. All of `linear` is gone, and others have lost or
# renamed some classes.
_LINEAR = (
    "bases bayes calibration candidates design families given mixture model predictor ridge"
    " settings slab spread systems table"
)
_RETIRED_MODULES = [
    "estimators._released",
    "linear",
    *(f"linear.{name}" for name in _LINEAR.split()),
    "uncertainty",
    "uncertainty.audit",
    "uncertainty.misfit",
]
_PICKLED_NAMES = {
    "kernels.planes": ["Layout"],
    "kernels.tiling": ["Tiles"],
    "matrices.base": ["Squares"],
    "matrices.dense": ["DenseMatrix"],
    "matrices.sparse": ["SparseMatrix"],
    "posteriors.choice": ["_thorough"],
    "posteriors.gaussian": ["Gaussian"],
    "posteriors.job": ["Job"],
    "posteriors.marginal": ["Solvers"],
    "posteriors.sampling.sampled": ["Sampled"],
    "posteriors.sampling.state": ["Target"],
}
_VERSION_1 = "means", "coef", "coef_var", "inclusion_prob", "level", "level_var", "noise_var"


class _Record:
    """An object's attributes, or a named tuple's `fields`."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> "_Record":
        record = super().__new__(cls)
        record.fields = fields
        return record


@functools.cache
def _record_class(name: str) -> type[_Record]:
    if name.startswith("__"):  # which tools ask of every module
        raise AttributeError(name)
    return type(name, (_Record,), {})


def _stand_in_for_retired_names() -> None:
    """Let each private name of an old pickle that no longer exists load as a record."""
    for path in _RETIRED_MODULES:
        module = sys.modules[f"fastgamp.{path}"] = ModuleType(f"fastgamp.{path}")
        vars(module)["__getattr__"] = _record_class
    for path, names in _PICKLED_NAMES.items():
        try:
            module = importlib.import_module(f"fastgamp.{path}")
        except ModuleNotFoundError:
            module = sys.modules[f"fastgamp.{path}"] = ModuleType(f"fastgamp.{path}")
        for name in names:
            vars(module).setdefault(name, _record_class(name))


_stand_in_for_retired_names()
# The first release pickled an estimator's prior by these two names.
vars(model).update(Learn=Learn, _rebuild=rebuild)


def current_arrays(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arrays of a model file of any version as those of the latest."""
    arrays = dict(stored)
    version = stored["version"]
    if version < 2:
        arrays |= _from_version_1(arrays, has_classes="classes" in arrays)
    if version < 3:  # every column was a number
        names = arrays.get("names", np.zeros(0)).tolist()
        labels = arrays.get("classes", np.zeros(0)).tolist()
        columns = [{"name": str(name), "kind": "number"} for name in names]
        table = {"labels": list(map(str, labels)), "missing": [], "columns": columns}
        arrays = {"table": np.array(json.dumps(table)), "width": arrays["means"].size} | arrays
    if version < 4:  # only predictions are made from a file, and they need none of these
        unknown = np.full_like(arrays["level"], np.nan, float)
        arrays = {"intercept_var": unknown, "dof": math.inf, "loo_score": math.nan} | arrays
    return arrays


def _from_version_1(arrays: Mapping[str, Any], has_classes: bool) -> dict[str, Any]:
    """Its coefficients are independent, and each class is a probit against the rest."""
    variances = np.column_stack([arrays["coef_var"], arrays["level_var"]])
    return {
        "link": "probit" if has_classes else "identity",
        "covariance_own": variances if has_classes else variances[0],
        "covariance_factor": np.zeros((0, variances.shape[1])),
        "covariance_signs": np.zeros(0),
        "intercept_var": arrays["level_var"] + arrays["coef_var"] @ arrays["means"] ** 2,
        "dof": math.inf,
    }


def current_state(pickled: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a Bayesian estimator, whose `_fit` may be an earlier release's."""
    state = dict(pickled)
    old: Any = state.get("_fit")
    if "_model" in state:
        arrays = dict(zip(_VERSION_1, state.pop("_model").fields, strict=True))
        arrays |= _from_version_1(arrays, has_classes="classes_" in state)
        state["_fit"] = Model.from_arrays(arrays | {"loo_score": state.pop("loo_score_")})
        del state["coef_std_"], state["inclusion_prob_"]
    elif type(old).__name__ == "ReleasedFit":  # one of those, pickled again
        state["_fit"] = Model(
            predictor=_predictor(old.predictor),
            coef_var=old.coef_var,
            intercept_var=old.intercept_var,
            inclusion_prob=old.inclusion_prob,
            dof=math.inf,
            loo_score=old.loo_score,
        )
    elif isinstance(old, _Record):
        state["_fit"] = _Refitted(old)
        state["_needs_exposure"] = bool(np.any(vars(state["_fit"].family).get("exposure", 1) != 1))
    return state


class _Refitted(BayesianFit):
    """A fit that was pickled with its training data, in place of deviations that nobody had read.

    It keeps the predictor, and those figures that were stored beside it. The first use of any
    other, such as `coef_var`, fits again.
    """

    def __init__(self, old: Any) -> None:  # noqa: ANN401
        self._old = old
        fields = vars(old.family)
        kind = getattr(families, type(old.family).__name__)
        self.family = kind(
            **{name: fields[name] for name in kind.__dataclass_fields__ if name in fields}
        )
        self.predictor = _predictor(old.predictor)
        for name in vars(old).keys() & {"dof", "intercept_var", "inclusion_prob", "loo_score"}:
            setattr(self, name, getattr(old, name))
        if "with_covariance" in vars(old):
            self.with_covariance = _predictor(old.with_covariance)

    def __getattr__(self, name: str) -> object:
        if name not in ("_settings", "_candidates", "_first", "_design", "_mixture"):
            raise AttributeError(name)
        old = vars(self._old)
        predictor = self.predictor
        X = _training_rows(old["_design"].table)
        size = vars(old["_mixture"])["_size"] if self.family.has_noise else 1.0
        *options, _on_step = old["_settings"].fields
        # It keeps the model that it was stored with.
        settings = Settings(*options)._replace(weighting="frequency", averages_prior=False)
        super().__init__(X, self.family, Units(0.0, size), settings)
        self.predictor = predictor
        return getattr(self, name)


def _predictor(record: _Record) -> Predictor:
    means, coef, level, noise_var, link, records = record.fields
    covariances = tuple(Covariance(*each.fields) for each in records)
    return Predictor(means, coef, level, noise_var, link, covariances)


def _training_rows(table: Any) -> Any:  # noqa: ANN401
    """Return X from the columns that a table kept, which were shifted by their `pivots`."""
    from scipy.sparse import coo_array, csr_array

    if isinstance(table.entries, np.ndarray):
        X = np.zeros((table.shape[0], table.width), table.entries.dtype)
        X[:, table.kept] = table.entries + table.pivots
        return X
    entries = coo_array(table.entries)  # a shifted column is full, and kept its zeros
    values = (entries.data + table.pivots[entries.col]).astype(entries.dtype)
    return csr_array(
        (values, (entries.row, table.kept[entries.col])), (table.shape[0], table.width)
    )
