"""``F(A x) + G(x)``, the negative log-posterior, as smooth terms and kinks.

A model f that is not smooth, or is known only by its denoiser, is replaced by its Moreau envelope::

    min_u  f(u) + |v + width multiplier - u|^2 / (2 width)

The denoiser gives u, the slope and the curvature. Minimising, and then taking that slope as the
next multiplier, is the method of multipliers. It converges to f's own optimum with any width.
"""

import functools
from typing import NamedTuple

import numpy as np

from fastgamp.common import Index, Numbers, Reals
from fastgamp.linalg.krylov import dot, relative, squared_norm
from fastgamp.matrices import Products
from fastgamp.methods.convex.kinks import Kinks
from fastgamp.methods.convex.norms import Norms
from fastgamp.methods.problem import Problem, Start
from fastgamp.model.penalty import Penalty

# Signal over noise, beyond which a wide problem needs one.
STIFF = 1e10
STIFF_WITH_KINKS = 1e4


class Smoothing(NamedTuple):
    """The envelopes' multipliers, and the factor by which their first widths have been cut."""

    s: Numbers = 0.0
    u: Numbers = 0.0
    sharpness: float = 1.0


class Slopes(NamedTuple):
    """A smooth term's derivatives. The model itself has that slope `at` this point."""

    slope: np.ndarray
    curvature: np.ndarray
    at: np.ndarray
    width: Reals = 0.0  # of the envelope

    @property
    def variance(self) -> np.ndarray:
        """The inverse of the model's own curvature."""
        with np.errstate(divide="ignore", over="ignore"):
            return np.maximum(1 / self.curvature - self.width, 0)

    def damped(self, share: float) -> np.ndarray:
        """The curvature. An envelope's is at least this `share` of the most that it can be."""
        is_envelope = isinstance(self.width, np.ndarray) or self.width
        return np.maximum(self.curvature, share / self.width) if is_envelope else self.curvature


class Objective:
    """It is a function of the `movable` entries. The others are fixed, or in empty columns."""

    def __init__(self, problem: Problem, start: Start) -> None:
        A, prior, likelihood = problem.A, problem.prior, problem.likelihood
        self._problem, self.total, self.shared = problem, A.team.total, A.team.shared
        self.occupied = A.squares.rows > 0
        self.eps, self._empty = A.eps, np.flatnonzero(~self.occupied)
        given, n = prior.penalty(problem.layout.is_complex), A.shape[1]
        penalty = Penalty(*(np.broadcast_to(field, n) for field in given or Penalty()))
        is_movable = (A.squares.columns > 0) & (penalty.l2 < np.inf)
        self.movable: Index = slice(None) if is_movable.all() else np.flatnonzero(is_movable)
        self.squares = A.squares.columns[self.movable]
        self.mode = prior.evaluate("map", np.zeros(n, problem.layout.dtype), 0.0)[0][0]
        if given is None:
            self.mode[self.movable] = np.broadcast_to(start.state.x, n)[self.movable]
        self.mode = self.shared(self.mode)

        l1, self.l2, self.centre, low, high, groups = (np.asarray(v)[self.movable] for v in penalty)
        has_norms = l1.any() and (problem.layout.is_complex or groups.max() >= 0)
        self.kinks = Norms(l1, low, high, groups) if has_norms else Kinks(l1, low, high)
        self.is_flat, self.stride = (l1 == 0) & (self.l2 == 0), likelihood.stride
        self.has_flats = bool(self.is_flat.any())
        self.has_kinks = bool(l1.any() or np.any(low > -np.inf) or np.any(high < np.inf))
        self.height = int(self.total(np.count_nonzero(self.occupied)))
        self.row_width, self.column_width = self.shared(self._first_widths(start, given is None))
        self.is_smoothed = bool(self.row_width) or given is None
        self.is_quadratic = likelihood.traits.gaussian and given is not None  # but for its kinks

    def whole(self, x: np.ndarray, rest: Numbers = 0) -> np.ndarray:
        """The movable entries x among the `rest`."""
        if isinstance(self.movable, slice):
            return x
        whole = np.full(len(self.mode), rest, x.dtype)
        whole[self.movable] = x
        return whole

    def allowed(self, whole: Numbers) -> np.ndarray:
        """The movable entries of `whole`, inside the prior's box."""
        x = np.full(len(self.mode), whole, self.mode.dtype)[self.movable]
        return self.kinks.inside(x) if self.has_kinks else x

    def relative(self, change: np.ndarray, x: np.ndarray) -> float:
        """The size of `change` over that of x, with each entry in its column's unit."""
        return relative(dot(change, self.squares * change), dot(x, self.squares * x), 0.0)

    def image(self, A: Products, x: np.ndarray) -> np.ndarray:
        """z, for the movable entries x."""
        whole = self.whole(x, self.mode)
        return A.times(whole) if whole.any() else np.zeros(A.shape[0], x.dtype)

    def rows(self, z: np.ndarray, smoothing: Smoothing) -> Slopes:
        """F's slopes at z."""
        width = self.row_width / smoothing.sharpness
        return self._rows(z + width * smoothing.s if width else z, width)

    @functools.cached_property
    def at_anchor(self) -> Slopes:
        """F's own slopes at the likelihood's `anchor`."""
        z = np.full(len(self.occupied), self._problem.likelihood.anchor(), self.mode.dtype)
        return self._rows(z, 0.0)

    def columns(self, x: np.ndarray, smoothing: Smoothing) -> Slopes:
        """G's slopes at x, without those of its `kinks`."""
        if self.column_width is None:
            return Slopes(self.l2 * (x - self.centre), self.l2, x)
        width = self.column_width / smoothing.sharpness
        field, spread = self.whole(smoothing.u + x / width, 0), self.whole(1 / width, 0)
        outputs = self._problem.prior.evaluate("map", field, spread)[0]
        at, var = (output[self.movable] for output in outputs)
        return Slopes(smoothing.u + (x - at) / width, (1 - var / width).clip(0) / width, at, width)

    def ties(self, rows: Slopes) -> np.ndarray:
        """What joins the `stride` neighbours in F's Hessian; see `Normal`."""
        return self._problem.likelihood.ties(rows.slope)

    def imbalance(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """What the kinks leave of the smooth terms' `gradient`."""
        return gradient + self.kinks.reaction(x, gradient) if self.has_kinks else gradient

    def _rows(self, p: np.ndarray, width: float) -> Slopes:
        # Inside an envelope exact data needs no noise, which would shrink a very large x.
        precision = 0.0 if width else self.eps
        (s, nu_s), (z, _) = self._problem.likelihood.evaluate("map", p, width, precision)
        s[self._empty] = nu_s[self._empty] = 0
        return Slopes(s, nu_s, z, width)

    def _first_widths(self, start: Start, is_implicit: bool) -> tuple[float, np.ndarray | None]:
        """Widths in the problem's own units. 0 and None stand for models that need no envelope."""
        likelihood, m, n = self._problem.likelihood, max(self.height, 1), len(self.squares)
        is_exact = self.total(not np.all(likelihood.noise().var))
        is_smooth = not is_exact and not self.total(not likelihood.traits.smooth)
        may_be_stiff = likelihood.traits.gaussian and n > m
        if is_smooth and not is_implicit and not may_be_stiff:
            return 0.0, None

        # The variance of z under a prior that has the penalty's slope at x's expected size.
        sizes = np.sqrt(start.z_power * m / max(n, 1) / self.squares)
        weights = (self.l2 + self.kinks.l1 / sizes)[~self.is_flat]
        p_var = float(np.sum(self.squares[~self.is_flat] / weights)) / m
        if is_implicit:
            x_var = np.broadcast_to(start.state.x_var, len(self.mode))[self.movable]
            p_var = float(np.sum(self.squares * x_var)) / m
        s, nu_s, *_ = self.at_anchor
        pull, curvature = np.divide(self.total((squared_norm(s), nu_s.sum())), m)

        if is_smooth:
            limit = STIFF_WITH_KINKS if self.has_kinks else STIFF
            width = p_var if may_be_stiff and p_var * curvature > limit else 0.0
        else:
            width = (
                (p_var or start.z_power) if is_exact or not pull else (start.z_power / pull) ** 0.5
            )
        noise = width or (1 / curvature if curvature else start.z_power)
        return width, noise / self.squares if is_implicit else None
