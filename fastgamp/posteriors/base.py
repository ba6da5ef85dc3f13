"""The interface of a posterior, and the checks of its arguments."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Pair, Rows, Sparse, checks
from fastgamp.common.floating import entry_points
from fastgamp.linalg import blas
from fastgamp.linalg.vectors import squared_norm
from fastgamp.matrices.prepare import checked_rows
from fastgamp.posteriors.job import Job
from fastgamp.posteriors.marginals import joined

Method = Literal["exact", "probed", "ep", "sampled", "gamp"]

# A product that differs by this share is no longer of the same matrix, even in single precision.
CHANGED = 1e-4


@entry_points
class Posterior(ABC):
    """The distribution ``p(x | y) ~ p(x) p(y | A x)``, in double precision. `posterior` makes one.

    It keeps A, and raises a `ValueError` where it needs that and finds it changed.

    Attributes
    ----------
    mean, var : ndarray
        Of each entry of x.
    method : {"exact", "probed", "ep", "sampled", "gamp"}
        How those were computed; see `posterior`.
    """

    is_split = False  # whether each measurement is two rows of the problem that was solved

    def __init__(self, method: Method, mean: np.ndarray, var: np.ndarray, job: Job) -> None:
        self.method = method
        self.mean = mean
        self.var = var
        self._job = job
        self._rng = np.random.default_rng([job.seed, 1])
        self._fingerprint = None if job.is_brief else job.fingerprint()

    def __repr__(self) -> str:
        return f"Posterior(method={self.method!r}, size={len(self.mean)})"

    def interval(self, level: float = 0.95, *, nonzero: bool = False) -> Pair:
        """Return an equal-tailed credible interval for each entry.

        That is, ``P(x_j < low_j) = P(x_j > high_j) = (1 - level) / 2``. An entry that is almost
        surely zero gets [0, 0].

        Parameters
        ----------
        level : float
            Each interval's probability.
        nonzero : bool
            Whether to condition on the entry not being zero.

        Returns
        -------
        low, high : ndarray
            In a complex problem their real and imaginary parts bound those of x, each by itself.
        """
        tail = (1 - checks.fraction("level", level)) / 2
        return self._interval(tail, checks.flag("nonzero", nonzero))

    @abstractmethod
    def inclusion_prob(self) -> np.ndarray:
        """Return ``P(x_j != 0 | y)`` for each entry."""

    def credible_sets(self, level: float = 0.95, *, purity: float = 0.1) -> list[np.ndarray]:
        """Return small disjoint sets of correlated columns with ``P(any x_j != 0 | y) >= level``.

        The most probable entry leads a set, and the columns that are correlated with it join, best
        first. A signal that is too weak or too spread out gets no set, nor does an entry that the
        prior never lets be zero. Under a learned prior, a set must also reach the level if sparse
        draws count for more, since in a dense draw any large set holds an effect.

        Parameters
        ----------
        level : float
            The least probability that a set holds an entry that is not zero.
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
        level = checks.fraction("level", level)
        purity = checks.fraction("purity", purity)
        with self._using_matrix():
            return self._sets(level, purity)

    def covariance(self, indices: ArrayLike) -> np.ndarray:
        """Return the matrix ``E[(x_j - mean_j) (x_k - mean_k)^*]``, for j and k in `indices`.

        Parameters
        ----------
        indices : array_like
            Integers, or a mask of the entries of x.
        """
        entries = _checked_indices(indices, len(self.mean))
        if not entries.size:
            return np.zeros((0, 0), self.mean.dtype)
        with self._using_matrix():
            return self._covariance(entries)

    def predict(self, rows: ArrayLike | Sparse) -> Pair:
        """Return the mean and the variance of ``z = a x`` for each row a.

        The variance is ``a Cov(x) a^H``, without noise.

        Parameters
        ----------
        rows : array_like or sparse matrix
            With A's columns. A vector is one row.
        """
        new_rows = checked_rows("rows", rows)
        n = len(self.mean)
        if new_rows.shape[1] != n:
            raise ValueError(f"rows has {new_rows.shape[1]} columns, but x has {n} entries")
        if new_rows.dtype.kind == "c" and not np.iscomplexobj(self.mean):
            raise ValueError("rows is complex, and this problem is real")
        with self._using_matrix():
            return new_rows @ self.mean, self._variances(new_rows)

    def leave_one_out(self) -> Pair:
        """Return the mean and the variance of each z_i given all of y but y_i, without noise."""
        with self._using_matrix():
            mean, var = self._left_out()
        return joined(mean, var) if self.is_split else (mean, var)

    def sample(self, count: int) -> np.ndarray:
        """Return draws of x, of shape (count, n). Each call gives new ones.

        If `method` is "sampled" they are picked from those that the chains kept, by default a
        thousand or more, so a larger `count` repeats some.
        """
        count = checks.count("count", count)
        with self._using_matrix():
            return self._sample(count)

    @contextmanager
    def _using_matrix(self) -> Iterator[None]:
        """Raise if A has been changed, and limit the threads of BLAS for a block."""
        with blas.limited(self._job.threads):
            if self._fingerprint is not None:
                change = squared_norm(self._job.fingerprint() - self._fingerprint)
                if not change <= CHANGED**2 * squared_norm(self._fingerprint):
                    raise ValueError("A has been changed since this posterior was made")
            yield

    # A subclass defines these, whose arguments have been checked.

    @abstractmethod
    def _interval(self, tail: float, nonzero: bool) -> Pair:
        """Return the bounds that leave the probability `tail` on either side."""

    @abstractmethod
    def _sets(self, level: float, purity: float) -> list[np.ndarray]:
        """Return the credible sets."""

    @abstractmethod
    def _covariance(self, indices: np.ndarray) -> np.ndarray:
        """Return the covariance of one or more entries, whose indices are not negative."""

    @abstractmethod
    def _variances(self, rows: Rows) -> np.ndarray:
        """Return the variance of each entry of ``rows @ x``."""

    @abstractmethod
    def _left_out(self) -> Pair:
        """Return the leave-one-out means and variances, for the rows that were solved."""

    @abstractmethod
    def _sample(self, count: int) -> np.ndarray:
        """Return draws of x as rows."""


def _checked_indices(indices: ArrayLike, n: int) -> np.ndarray:
    """Return a user's mask or integers as indices from 0 to ``n - 1``."""
    array = np.atleast_1d(indices)
    if array.ndim > 1 or (array.size and array.dtype.kind not in "iub"):
        raise TypeError("indices must be a vector of integers, or a mask")
    if array.dtype == bool:
        checks.length("a mask of indices", array, n, f"x has {n}")
        return np.flatnonzero(array)
    checks.require("indices", array, (-n <= array) & (array < n), f"from {-n} to {n - 1}")
    return array.astype(int) % n
