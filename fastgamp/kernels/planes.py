"""The form in which kernels hold vectors: as *planes*, the rows of one real float64 array."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Numbers, Pair


class Layout(NamedTuple):
    """The meaning of an array's planes.

    They hold the `vectors` of each problem in turn, and then one variance for each problem, if
    there are variances. A complex vector takes two planes, (Re, Im).
    """

    is_complex: bool
    has_variance: bool = True
    vectors: int = 1
    problems: int = 1

    @property
    def parts(self) -> int:
        """The number of real numbers in an entry of a vector."""
        return 2 if self.is_complex else 1

    @property
    def dtype(self) -> np.dtype:
        """The type of an entry of a vector."""
        return np.dtype(complex if self.is_complex else float)

    @property
    def plain(self) -> int:
        """The number of planes that come before the variances."""
        return self.parts * self.vectors * self.problems

    @property
    def squared(self) -> tuple[bool, ...]:
        """For each plane, whether a sweep multiplies it by ``S = |A|^2`` rather than by A."""
        variances = self.problems if self.has_variance else 0
        return (False,) * self.plain + (True,) * variances

    def zeros(self, size: int) -> np.ndarray:
        """Return planes of `size` zeros each."""
        return np.zeros((len(self.squared), size))

    def fill(
        self, planes: np.ndarray, mean: Numbers, variance: Numbers | None = None
    ) -> np.ndarray:
        """Store one vector in `planes`, with its variance if that is given, and return `planes`."""
        planes[0] = mean.real
        if variance is not None:
            planes[-1] = variance
        if self.is_complex:
            planes[1] = mean.imag
        return planes

    def read(self, planes: np.ndarray) -> Pair:
        """Return the vector and the variance that `fill` stores. Those that are real are views."""
        if not self.is_complex:
            return planes[0], planes[-1]
        mean = np.empty(planes.shape[1:], complex)
        mean.real = planes[0]
        mean.imag = planes[1]
        return mean, planes[-1]
