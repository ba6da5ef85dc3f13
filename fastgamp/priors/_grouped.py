"""What the priors on groups of entries have in common."""

from collections.abc import Sequence
from typing import Annotated, ClassVar

import numpy as np

from fastgamp.common import checks
from fastgamp.common.checks import Parameter
from fastgamp.kernels.groups import Groups
from fastgamp.model import several
from fastgamp.model.base import Learn
from fastgamp.priors._base import Prior


def _check_labels(name: str, value: Parameter) -> np.ndarray:
    """Return a read-only copy of the labels. Any that are not integers become their ranks."""
    try:
        labels = np.array(value)
        ranks = labels if labels.dtype.kind in "iu" else np.unique(labels, return_inverse=True)[1]
    except (TypeError, ValueError):
        raise TypeError(f"{name} must have one label for each entry: all numbers or text") from None
    if labels.ndim not in (1, 2) or not labels.size:
        raise ValueError(f"{name} must have one label for each entry; got shape {labels.shape}")
    checks.require(name, labels, labels == labels, "a label")  # which NaN is not
    labels = ranks.reshape(-1 if 1 in labels.shape else labels.shape)
    labels.flags.writeable = False
    return labels


class Grouped(Prior, kw_only=True):
    """A prior on groups of entries.

    A subclass has a `rate`, of which each group has one value, and it defines `evaluate`.
    """

    groups: Annotated[np.typing.ArrayLike | None, _check_labels] = None

    optional: ClassVar[Sequence[str]] = ("groups",)

    def __post_init__(self) -> None:
        if self.groups is None:
            super().__post_init__()
            return
        labels = _check_labels("groups", self.groups)
        groups = Groups.of(labels.ravel())
        # A parameter with a value for each group gets one for each entry.
        if groups.number != len(labels):
            for name, value in self.fields.items():
                is_given = name != "groups" and not isinstance(value, Learn)
                if is_given and np.shape(value) == (groups.number,):
                    self._set(**{name: np.asarray(value)[groups.labels].reshape(labels.shape)})
        super().__post_init__()
        self._set(_groups=groups)

        rate = self.fields["rate"]
        if self.n_problems == 1 and isinstance(rate, np.ndarray):
            first_members = groups.members[groups.starts[groups.labels]]
            checks.require("rate", rate, rate == rate[first_members], "the same for all of a group")

    def grouping(self, size: int) -> Groups:
        """Return the groups of `size` entries. Without labels, each entry is a group."""
        return Groups.of(np.arange(size)) if self.groups is None else vars(self)["_groups"]

    def flattened(self, shape: several.Shape) -> Prior:
        labels = np.arange(shape[0]) if self.groups is None else np.asarray(self.groups)
        if len(labels) != shape[0]:
            raise ValueError(f"groups has {len(labels)} labels, but x has {shape[0]} rows")
        return Prior.flattened(self.with_values(groups=labels.reshape(len(labels), -1)), shape)
