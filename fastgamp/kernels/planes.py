"""Vectors as the kernels hold them: real float64 planes, which are the rows of one array."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Numbers, Pair


class Layout(NamedTuple):
    """What some planes hold: each vector in turn, as (Re, Im) if complex, and then a variance."""

    is_complex: bool
    has_variance: bool = True
    vectors: int = 1

    @property
    def parts(self) -> int:
        """How many real numbers make an entry of a vector."""
        return 1 + self.is_complex

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(complex if self.is_complex else float)

    @property
    def squared(self) -> tuple[bool, ...]:
        """For each plane, whether a sweep takes it through ``S = |A|^2`` rather than A."""
        return (False,) * (self.parts * self.vectors) + (True,) * self.has_variance

    def zeros(self, size: int) -> np.ndarray:
        return np.zeros((len(self.squared), size))

    def fill(self, planes: np.ndarray, mean: Numbers, variance: Numbers) -> np.ndarray:
        """Store one vector and its variance, and return `planes`."""
        planes[0], planes[-1] = mean.real, variance
        if self.is_complex:
            planes[1] = mean.imag
        return planes

    def read(self, planes: np.ndarray) -> Pair:
        """The inverse of `fill`. Real vectors are views."""
        return planes[0] + 1j * planes[1] if self.is_complex else planes[0], planes[-1]
