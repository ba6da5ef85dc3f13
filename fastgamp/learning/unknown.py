"""A learned parameter, in coordinates that have no bounds."""

from typing import NamedTuple

import numpy as np

from fastgamp.common.types import Numbers
from fastgamp.model.base import Domain, Model, Parameter


class Unknown(NamedTuple):
    """One learned parameter, as real offsets from its start in which it is unconstrained."""

    name: str
    domain: Domain
    start: Parameter
    unit: float  # of a location

    def offsets(self, value: Parameter) -> np.ndarray:
        """The inverse of `value`."""
        if self.domain == "location":
            return self.reals((value - self.start) / self.unit + np.zeros_like(self.start))[:, 0]
        ratio = value / self.start
        if self.domain == "probability":
            ratio *= (1 - self.start) / (1 - value)
        return np.atleast_1d(np.log(ratio))

    def value(self, offsets: np.ndarray) -> Parameter:
        """The parameter at `offsets`."""
        if self.domain == "location":
            parts = np.split(offsets, 1 + np.iscomplexobj(self.start))
            value = self.start + self.unit * (parts[0] + 1j * parts[1] if parts[1:] else parts[0])
        else:
            value = self.start * np.exp(offsets)
            if self.domain != "scale":
                value /= value.sum() + (1 - self.start if self.domain == "probability" else 0)
        value.flags.writeable = False
        return value if np.ndim(self.start) else value.item()

    def reals(self, values: Numbers) -> np.ndarray:
        """`values` with a row for each offset."""
        rows = np.reshape(values, (np.size(self.start), -1 if np.size(values) else 0))
        return np.concatenate([rows.real, rows.imag]) if np.iscomplexobj(self.start) else rows


def unknowns_of(model: Model, scales: tuple[float, ...], is_complex: bool) -> list[Unknown]:
    """Those of a plain model, where `scales` are the arguments of its `guess`."""
    unknowns = []
    for name, asked in model.unknown.items():
        domain, start, unit = model.learnable[name], model.guess(*scales)[name], 1.0
        if asked.start is not None:
            start = asked.start + np.zeros_like(start)
        if domain == "location":
            start, unit = start + (0j if is_complex else 0.0), np.sqrt(scales[0])
        unknowns.append(Unknown(name, domain, start, unit))
    return unknowns
