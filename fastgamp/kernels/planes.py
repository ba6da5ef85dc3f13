"""Vectors as the kernels hold them: real float64 planes, which are the rows of one array."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Numbers, Pair


class Layout(NamedTuple):
    """What some planes hold: the vectors of each problem in turn, and then each one's variance.

    A complex vector takes two planes, (Re, Im).
    """

    is_complex: bool
    has_variance: bool = True
    vectors: int = 1  # of each problem
    problems: int = 1

    @property
    def parts(self) -> int:
        """How many real numbers make an entry of a vector."""
        return 1 + self.is_complex

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(complex if self.is_complex else float)

    @property
    def plain(self) -> int:
        """How many planes come before the variances."""
        return self.parts * self.vectors * self.problems

    @property
    def squared(self) -> tuple[bool, ...]:
        """For each plane, whether a sweep takes it through ``S = |A|^2`` rather than A."""
        return (False,) * self.plain + (True,) * (self.has_variance * self.problems)

    def zeros(self, size: int) -> np.ndarray:
        return np.zeros((len(self.squared), size))

    def fill(
        self, planes: np.ndarray, mean: Numbers, variance: Numbers | None = None
    ) -> np.ndarray:
        """Store one vector and its variance, if that is given, and return `planes`."""
        planes[0] = mean.real
        if variance is not None:
            planes[-1] = variance
        if self.is_complex:
            planes[1] = mean.imag
        return planes

    def read(self, planes: np.ndarray) -> Pair:
        """The inverse of `fill`. Real vectors are views."""
        return planes[0] + 1j * planes[1] if self.is_complex else planes[0], planes[-1]
