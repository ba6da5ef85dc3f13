"""What the priors on groups of entries have in common."""

from collections.abc import Sequence
from typing import Annotated, ClassVar

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.groups import Groups
from fastgamp.model import several
from fastgamp.model.base import Learn, Parameter
from fastgamp.priors._base import Prior


def _check_labels(name: str, value: Parameter) -> np.ndarray:
    """A private copy. Text becomes its rank."""
    try:
        labels = np.array(value)
        ranks = labels if labels.dtype.kind in "iu" else np.unique(labels, return_inverse=True)[1]
    except (TypeError, ValueError):
        raise TypeError(f"{name} must have one label for each entry: all numbers or text") from None
    if labels.ndim not in (1, 2) or not labels.size:
        raise ValueError(f"{name} must have one label for each entry; got shape {labels.shape}")
    checks.require(name, labels, labels == labels, "a label")
    labels = ranks.reshape(-1 if 1 in labels.shape else labels.shape)
    labels.flags.writeable = False
    return labels


class Grouped(Prior, kw_only=True):
    """A subclass has a `rate`, of which each group has one value. It defines `evaluate`."""

    groups: Annotated[np.typing.ArrayLike | None, _check_labels] = None

    optional: ClassVar[Sequence[str]] = ("groups",)

    def __post_init__(self) -> None:
        if self.groups is None:
            super().__post_init__()
            return
        labels = _check_labels("groups", self.groups)
        groups = Groups.of(labels.ravel())
        for name, value in self.fields.items():
            is_array = name != "groups" and not isinstance(value, Learn)
            if is_array and np.shape(value) == (groups.number,) != labels.shape[:1]:
                vars(self)[name] = np.asarray(value)[groups.labels].reshape(labels.shape)
        super().__post_init__()
        vars(self).update(_groups=groups)
        if self.n_problems == 1 and isinstance(rate := self.fields["rate"], np.ndarray):
            first = rate[groups.members[groups.starts[groups.labels]]]
            checks.require("rate", rate, rate == first, "the same for all of a group")

    def grouping(self, size: int) -> Groups:
        """The groups of so many entries."""
        return Groups.of(np.arange(size)) if self.groups is None else vars(self)["_groups"]

    def flattened(self, shape: several.Shape) -> Prior:
        labels = np.arange(shape[0]) if self.groups is None else np.asarray(self.groups)
        if len(labels) != shape[0]:
            raise ValueError(f"groups has {len(labels)} labels, but x has {shape[0]} rows")
        return Prior.flattened(self.with_values(groups=labels.reshape(len(labels), -1)), shape)
