"""What `posterior` returns."""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Pair, Rows, Sparse, checks
from fastgamp.linalg import blas
from fastgamp.matrices.prepare import checked_rows
from fastgamp.posteriors.job import Job
from fastgamp.solver import split

Method = Literal["exact", "probed", "ep", "sampled", "gamp"]


class Posterior(ABC):
    """The distribution ``p(x | y) ~ p(x) p(y | A x)``, in double precision. `posterior` makes one.

    It keeps A, which must not be changed while it is in use.

    Attributes
    ----------
    mean, var : ndarray
        Of each entry of x.
    method : {"exact", "probed", "ep", "sampled", "gamp"}
        How those were found; see `posterior`.
    """

    is_split = False  # whether each measurement is two rows of the problem that was solved

    def __init__(self, method: Method, mean: np.ndarray, var: np.ndarray, job: Job) -> None:
        self.method, self.mean, self.var = method, mean, var
        self._job, self._rng = job, np.random.default_rng([job.seed, 1])

    def __repr__(self) -> str:
        return f"Posterior(method={self.method!r}, size={len(self.mean)})"

    def interval(self, level: float = 0.95) -> Pair:
        """Equal-tailed intervals: ``P(x_j < low_j) = P(x_j > high_j) = (1 - level) / 2``.

        An entry that is almost surely zero gets [0, 0].

        Returns
        -------
        low, high : ndarray
            In a complex problem their real and imaginary parts bound those of x, each by itself.
        """
        return self._interval((1 - checks.fraction("level", level)) / 2)

    @abstractmethod
    def inclusion_prob(self) -> np.ndarray:
        """``P(x_j != 0 | y)`` for each entry."""

    def credible_sets(self, level: float = 0.95, *, purity: float = 0.1) -> list[np.ndarray]:
        """Small disjoint sets of correlated columns, each with ``P(any x_j != 0 | y) >= level``.

        The most probable entry leads a set, and the columns that are correlated with it join, best
        first. A signal that is too weak or too spread out gets no set, nor does an entry that the
        prior never lets be zero.

        Parameters
        ----------
        level : float
        purity : float
            The least correlation of a column with its set's first. Most of a set's probability
            always lies on those above 0.5, and at most 20 others make up the rest. So 0.5 gives
            fewer and purer sets, much as susieR does. Unless `method` is "sampled", every set has
            one member.

        Returns
        -------
        list of ndarray
            The indices in each set, the most probable first. The sets are in that order too.
        """
        with blas.limited(self._job.threads):
            return self._sets(checks.fraction("level", level), checks.fraction("purity", purity))

    def covariance(self, indices: ArrayLike) -> np.ndarray:
        """``E[(x_j - mean_j) (x_k - mean_k)^*]`` for j and k in `indices`, which may be a mask."""
        given, n = np.atleast_1d(indices), len(self.mean)
        if given.ndim > 1 or (given.size and given.dtype.kind not in "iub"):
            raise TypeError("indices must be a vector of integers, or a mask")
        if given.dtype == bool:
            checks.length("a mask of indices", given, n, f"x has {n}")
            given = np.flatnonzero(given)
        checks.require("indices", given, (-n <= given) & (given < n), f"from {-n} to {n - 1}")
        if not given.size:
            return np.zeros((0, 0), self.mean.dtype)
        with blas.limited(self._job.threads):
            return self._covariance(given.astype(int) % n)

    def predict(self, rows: ArrayLike | Sparse) -> Pair:
        """The mean and the variance of ``z = a x`` for each row a: ``a Cov(x) a^H``, without noise.

        Parameters
        ----------
        rows : array_like or sparse matrix
            With A's columns. A vector is one row.
        """
        own, n = checked_rows("rows", rows), len(self.mean)
        if own.shape[1] != n:
            raise ValueError(f"rows has {own.shape[1]} columns, but x has {n} entries")
        if own.dtype.kind == "c" and not np.iscomplexobj(self.mean):
            raise ValueError("rows is complex, and this problem is real")
        with blas.limited(self._job.threads):
            return own @ self.mean, self._variances(own)

    def leave_one_out(self) -> Pair:
        """The mean and the variance of each z_i given all measurements but y_i, without noise."""
        with blas.limited(self._job.threads):
            return split.joined(*self._left_out()) if self.is_split else self._left_out()

    def sample(self, count: int) -> np.ndarray:
        """Draws of x, of shape (count, n). Each call gives new ones.

        If `method` is "sampled" they are picked from those that the chains kept, by default a
        thousand or more, so a larger `count` repeats some.
        """
        with blas.limited(self._job.threads):
            return self._sample(checks.count("count", count))

    @abstractmethod
    def _left_out(self) -> Pair: ...
    @abstractmethod
    def _interval(self, tail: float) -> Pair: ...
    @abstractmethod
    def _sets(self, level: float, purity: float) -> list[np.ndarray]: ...
    @abstractmethod
    def _covariance(self, indices: np.ndarray) -> np.ndarray: ...
    @abstractmethod
    def _variances(self, rows: Rows) -> np.ndarray: ...
    @abstractmethod
    def _sample(self, count: int) -> np.ndarray: ...
