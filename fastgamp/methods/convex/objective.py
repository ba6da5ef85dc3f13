"""The negative log-posterior ``F(A x) + G(x)``, as smooth terms and a nonsmooth penalty.

A likelihood that is not smooth, or a prior that is known only by its denoiser, is replaced by its
Moreau envelope. For a model f, that is the function of v::

    min_u  f(u) + |v + width multiplier - u|^2 / (2 width)

The denoiser gives u, the slope and the curvature. Minimising, and then taking that slope as the
next multiplier, is the method of multipliers. It converges to f's own optimum with any width.
"""

import functools
from typing import NamedTuple, Self

import numpy as np

from fastgamp.common import Index, Numbers, Reals
from fastgamp.common.records import Record, Saved
from fastgamp.likelihoods import Likelihood
from fastgamp.linalg.vectors import squared_norm, weighted_squares
from fastgamp.matrices import Matrix
from fastgamp.matrices.entries import ALL
from fastgamp.methods.convex.penalties import GroupPenalty, NonsmoothPenalty
from fastgamp.methods.problem import Problem, Start
from fastgamp.methods.progress import relative
from fastgamp.model.penalty import Penalty
from fastgamp.priors import Prior

# A wide problem whose signal is this many times its Gaussian noise is all but a constraint, and so
# takes an envelope. With a nonsmooth penalty, that happens much sooner.
STIFF_SIGNAL = 1e10
STIFF_SIGNAL_WITH_KINKS = 1e4


def widened_matrix(problem: Problem) -> Matrix:
    """Return A with products in double precision, if it can have them and the data is not exact.

    Rounding errors in a gradient move the optimum by up to the square of A's condition number. But
    exact data is so only up to A's rounding errors, and could not be fitted more closely.
    """
    A = problem.A
    has_exact_rows = A.team.total(not np.all(problem.likelihood.noise().var))
    return A if has_exact_rows else A.widened()


class Smoothing(NamedTuple):
    """The envelopes' multipliers, and the factor by which their first widths have been cut."""

    row_multipliers: Numbers = 0.0
    column_multipliers: Numbers = 0.0
    sharpness: float = 1.0

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        return {
            "s": self.row_multipliers,
            "u": self.column_multipliers,
            "sharpness": self.sharpness,
        }

    @classmethod
    def from_arrays(cls, saved: Saved, like: "Smoothing") -> "Smoothing":
        """Return the smoothing that `to_arrays` stored, which must have the shapes of `like`."""
        return cls(
            row_multipliers=saved.like("s", like.row_multipliers),
            column_multipliers=saved.like("u", like.column_multipliers),
            sharpness=saved.like("sharpness", 1.0),
        )


NO_SMOOTHING = Smoothing()


class Derivatives(NamedTuple):
    """The first two derivatives of a smooth term, for each row or for each column.

    Attributes
    ----------
    slope, curvature : ndarray
    prox : ndarray
        Where the model itself has that slope. Without an envelope, it is where they were taken.
    width : ndarray or float
        That of the envelope, or 0.
    """

    slope: np.ndarray
    curvature: np.ndarray
    prox: np.ndarray
    width: Reals = 0.0

    @property
    def variance(self) -> np.ndarray:
        """The inverse of the curvature of the model itself."""
        with np.errstate(divide="ignore", over="ignore"):
            return np.maximum(1 / self.curvature - self.width, 0)

    def damped_curvature(self, damping: float) -> np.ndarray:
        """Return the curvature. An envelope's is at least `damping` times the most it can be."""
        if isinstance(self.width, np.ndarray) or self.width:
            return np.maximum(self.curvature, damping / self.width)
        return self.curvature


class Objective:
    """A function of the movable entries of x. The others are fixed, or are in empty columns.

    The constructor takes a smooth likelihood as it is. `of` adds any envelopes that are needed.

    Parameters
    ----------
    A : Matrix
    likelihood : Likelihood
    penalty : Penalty
        G, for all of x.
    prior_mode : ndarray
        All of x, in the type of its vectors. The entries that are not movable keep these values.
    is_smooth_ridge : bool
        A promise that the likelihood has `slopes`, and that G is only a positive ridge. That spares
        the passes over A's squared entries: every row and column counts, even an empty one, and the
        points' diagonals are those of the ridge alone.

    Attributes
    ----------
    movable : ndarray or slice
        All vectors on the columns' side have these entries only.
    column_squares : ndarray
        The squared norms of their columns.
    l2, centre : ndarray
        G's smooth term is ``sum(l2 |x - centre|^2) / 2``, which is 0 unless `has_ridge`.
    penalty : NonsmoothPenalty
        The rest of G. It is 0 unless `has_kinks`, of which `has_bounds` is one kind.
    is_flat : ndarray
        A mask of the entries that nothing but bounds penalises. `has_flats` says if there are any.
    occupied : ndarray
        A mask of this process's rows that are not empty. `row_count` counts those of all processes.
    classes : int
        How many neighbouring rows F ties together.
    row_width : float
        The first width of F's envelope, or 0 if it has none.
    column_width : ndarray or None
        The first widths of G's envelope, if it has one.
    total, shared : callable
        Those of A's `Team`.
    """

    def __init__(
        self,
        A: Matrix,
        likelihood: Likelihood,
        penalty: Penalty,
        prior_mode: np.ndarray,
        *,
        is_smooth_ridge: bool = False,
    ) -> None:
        self.is_smooth_ridge = is_smooth_ridge
        m, n = A.shape
        row_squares, column_squares = (np.ones(m), np.ones(n)) if is_smooth_ridge else A.squares
        self.likelihood = likelihood
        self.prior_mode = prior_mode
        self.classes = likelihood.stride
        self.eps = A.eps
        self.total = A.team.total
        self.shared = A.team.shared
        self.occupied = row_squares > 0
        self.row_count = int(self.total(np.count_nonzero(self.occupied)))
        self._empty_rows = np.flatnonzero(~self.occupied)

        is_movable = column_squares > 0
        if np.any(penalty.l2 == np.inf):
            is_movable &= penalty.l2 < np.inf
        self.movable: Index = slice(None) if is_movable.all() else np.flatnonzero(is_movable)
        self.column_squares = column_squares[self.movable]
        self.l2 = self.movable_part(penalty.l2)
        self.centre = self.movable_part(penalty.centre)
        l1 = self.movable_part(penalty.l1)
        low = self.movable_part(penalty.low)
        high = self.movable_part(penalty.high)
        labels = self.movable_part(penalty.groups)

        has_l1 = self._holds_anywhere(penalty.l1 != 0)
        self.penalty = NonsmoothPenalty(l1, low, high)
        if has_l1 and (np.iscomplexobj(prior_mode) or self._holds_anywhere(penalty.groups >= 0)):
            self.penalty = GroupPenalty(l1, low, high, labels)
        self.has_bounds = self._holds_anywhere((penalty.low > -np.inf) | (penalty.high < np.inf))
        self.has_kinks = has_l1 or self.has_bounds
        self.has_ridge = self._holds_anywhere(penalty.l2 != 0)
        is_flat = (penalty.l1 == 0) & (penalty.l2 == 0)
        self.is_flat = self.movable_part(is_flat)
        self.has_flats = self._holds_anywhere(is_flat)

        self.row_width = 0.0
        self.column_width: np.ndarray | None = None
        self._implicit_prior: Prior | None = None

    @classmethod
    def of(cls, problem: Problem, start: Start) -> Self:
        """Return a problem's objective, with envelopes whose widths suit the start."""
        A = problem.A
        prior = problem.prior
        penalty = prior.penalty(problem.layout.is_complex)
        mode, _ = prior.evaluate("map", np.zeros(A.shape[1], problem.layout.dtype), 0.0)[0]
        objective = cls(A, problem.likelihood, penalty or Penalty(), mode)
        if penalty is None:
            objective._implicit_prior = prior
            mode[objective.movable] = objective.movable_part(start.state.x)
        objective.prior_mode = A.team.shared(mode)
        objective.row_width, objective.column_width = A.team.shared(objective._first_widths(start))
        return objective

    @property
    def is_smoothed(self) -> bool:
        """Whether F or G has been replaced by its envelope."""
        return bool(self.row_width) or self.column_width is not None

    @property
    def is_quadratic(self) -> bool:
        """Whether the smooth terms are quadratic."""
        return self.likelihood.traits.gaussian and self.column_width is None

    @property
    def is_least_squares(self) -> bool:
        """Whether F is a weighted sum of squares, with no envelope, so its weights never change."""
        return self.likelihood.traits.gaussian and not self.row_width

    def movable_part(self, values: Numbers | None) -> np.ndarray:
        """Return the movable entries of a vector, or of one number that stands for all entries."""
        array = np.asarray(values)
        if array.size == 1:
            return np.broadcast_to(array, len(self.column_squares))
        return array[self.movable]

    def _holds_anywhere(self, mask: np.ndarray | bool) -> bool:
        """Return True if a mask, or one flag for all entries, is set for any movable entry."""
        if isinstance(mask, np.ndarray):
            return bool(self.movable_part(mask).any())
        return bool(mask) and len(self.column_squares) > 0

    def columns_of(self, entries: np.ndarray) -> np.ndarray:
        """Return the indices in A of the columns of some movable entries."""
        return entries if isinstance(self.movable, slice) else self.movable[entries]

    def embed(self, x: np.ndarray, rest: Numbers = 0) -> np.ndarray:
        """Return the whole vector whose movable entries are x, and whose others are `rest`."""
        if isinstance(self.movable, slice):
            return x
        whole = np.full(len(self.prior_mode), rest, x.dtype)
        whole[self.movable] = x
        return whole

    def feasible(self, whole: Numbers) -> np.ndarray:
        """Return a copy of the movable entries of `whole`, moved within the prior's bounds."""
        x = self.movable_part(whole).astype(self.prior_mode.dtype)
        return self.penalty.project(x) if self.has_bounds else x

    def relative_size(self, change: np.ndarray, x: np.ndarray) -> float:
        """Return the norm of `change` over that of x, with each entry in its column's unit."""
        squares = self.column_squares
        return relative(weighted_squares(change, squares), weighted_squares(x, squares), 0.0)

    def row_derivatives(self, z: np.ndarray, smoothing: Smoothing) -> Derivatives:
        """Return those of F, or of its envelope, at z."""
        is_plain = not (self.row_width or self.likelihood.traits.gaussian)
        if (self.is_smooth_ridge or is_plain) and self.classes == 1:
            slope, curvature = self.likelihood.slopes(z)  # which binds no new task at each call
            slope[self._empty_rows] = curvature[self._empty_rows] = 0
            return Derivatives(slope, curvature, prox=z)
        width = self.row_width / smoothing.sharpness
        return self._denoise_rows(z + width * smoothing.row_multipliers if width else z, width)

    @functools.cached_property
    def reference_derivatives(self) -> Derivatives:
        """The derivatives of F itself, at a z where they show the problem's scale."""
        z = np.full(len(self.occupied), self.likelihood.anchor(), self.prior_mode.dtype)
        return self._denoise_rows(z, 0.0)

    def column_derivatives(self, x: np.ndarray, smoothing: Smoothing) -> Derivatives:
        """Return those of G's smooth term, or of its envelope, at x."""
        if self._implicit_prior is None or self.column_width is None:
            slope = self.l2 * (x - self.centre) if self.has_ridge else np.zeros_like(x)
            return Derivatives(slope, self.l2, x)
        width = self.column_width / smoothing.sharpness
        h = self.embed(smoothing.column_multipliers + x / width)
        mode, variance = self._implicit_prior.evaluate("map", h, self.embed(1 / width))[0]
        prox = mode[self.movable]
        slope = smoothing.column_multipliers + (x - prox) / width
        curvature = (1 - variance[self.movable] / width).clip(0) / width
        return Derivatives(slope, curvature, prox, width)

    def least_subgradient(self, x: np.ndarray, gradient: np.ndarray) -> tuple[Index, np.ndarray]:
        """Return the *active* entries, and the objective's least subgradient on them.

        `gradient` is that of the smooth terms. At the other entries x and that subgradient are 0.
        """
        if not self.has_kinks:
            return ALL, gradient
        active = self.penalty.active_entries(x, gradient)
        gradient = gradient[active]
        penalty = self.penalty.subset(active)
        return active, gradient + penalty.opposing_subgradient(x[active], gradient)

    def _denoise_rows(self, p: np.ndarray, width: float) -> Derivatives:
        # Inside an envelope exact data needs no noise, which would shrink a very large x.
        eps = 0.0 if width else self.eps
        (s, nu_s), (z, _) = self.likelihood.evaluate("map", p, width, eps)
        s[self._empty_rows] = 0
        nu_s[self._empty_rows] = 0
        return Derivatives(s, nu_s, z, width)

    def _first_widths(self, start: Start) -> tuple[float, np.ndarray | None]:
        """Return the first `row_width` and `column_width`, in the problem's own units."""
        traits = self.likelihood.traits
        m = max(self.row_count, 1)
        has_exact_rows = self.total(not np.all(self.likelihood.noise().var))
        is_smooth = not has_exact_rows and not self.total(not traits.smooth)
        may_be_stiff = traits.gaussian and len(self.column_squares) > m
        if is_smooth and self._implicit_prior is None and not may_be_stiff:
            return 0.0, None

        z_var = self._prior_variance_of_z(start)
        rows = self.reference_derivatives
        sums = self.total((squared_norm(rows.slope), rows.curvature.sum()))
        mean_squared_slope, mean_curvature = np.divide(sums, m)
        if is_smooth:
            limit = STIFF_SIGNAL_WITH_KINKS if self.has_kinks else STIFF_SIGNAL
            row_width = z_var if may_be_stiff and z_var * mean_curvature > limit else 0.0
        elif has_exact_rows or not mean_squared_slope:
            row_width = z_var or start.z_power
        else:
            row_width = (start.z_power / mean_squared_slope) ** 0.5

        if self._implicit_prior is None:
            return row_width, None
        noise_var = row_width or (1 / mean_curvature if mean_curvature else start.z_power)
        return row_width, noise_var / self.column_squares

    def _prior_variance_of_z(self, start: Start) -> float:
        """Return z's mean variance under a Gaussian prior that stands in for G."""
        squares = self.column_squares
        m = max(self.row_count, 1)
        if self._implicit_prior is not None:
            return float(np.sum(squares * self.movable_part(start.state.x_var))) / m
        # That prior has the penalty's slope at the size which the data suggests for x.
        sizes = np.sqrt(start.z_power * m / max(len(squares), 1) / squares)
        precisions = self.l2 + self.penalty.l1 / sizes
        is_penalised = ~self.is_flat if self.has_flats else ALL
        return float(np.sum(squares[is_penalised] / precisions[is_penalised])) / m
