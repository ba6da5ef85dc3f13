"""Newton's step up the evidence of a Gaussian prior, from the Gaussian system of its sites.

The evidence is ``N(y; A mean, V)``, with ``V = R + A diag(var) A^H``. Its gradient is that of the
denoisers' own evidence, as in `learning`, but for a trace: the degrees of freedom that the data
determine. A method's cavities claim some, and the system tells how many there are. The curvature is
the *average information* (Gilmour, Thompson and Cullis, 1995), which takes a solve for each offset.

In MAP mode the sites are those at the mode, and the evidence is Laplace's approximation.

If the traces come from k probes, the maximum that they lead to is short of the true one by
``chi^2 / 2k`` nats, with a degree of freedom for each offset.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastgamp.common import Pair
from fastgamp.gaussian import GaussianSystem, Request
from fastgamp.methods.base import Messages
from fastgamp.methods.learning import Evidence, Learning
from fastgamp.methods.problem import Problem, Start
from fastgamp.methods.progress import AT_ROUNDING
from fastgamp.methods.site_system import SiteSystem
from fastgamp.model.base import Message

# No step changes a variance by more than the exponential of this.
MAX_STEP = 3.0
# This curvature holds a direction still.
RIGID = 1e12
# This share of the hyperprior only keeps a covariance finite.
NEGLIGIBLE = 1e-8
# Learned values will do if they are within so many nats of the best.
ALLOWED_NATS = 0.9
# Probes must put them so many standard errors inside that, or outside half its distance.
STANDARD_ERRORS = 2.0
# That takes about so many for each offset. If the second count leaves it open, they fall short.
USUAL_PROBES = 4
MAX_PROBES = 20
# The change of the Hessian is a central difference with this step in an offset.
STEP = 1e-4
# Its trace takes so many draws if they cost little, and else as many as share a sweep.
FACTORED_DRAWS = 32


class NewtonStep(NamedTuple):
    """A change of the likelihood's offsets and then the prior's, and the nats that it gains."""

    change: np.ndarray
    nats: float


class _Offset(NamedTuple):
    """What one offset does to the sites of the rows, or to those of the columns."""

    shift: np.ndarray  # of their means, which would move the posterior mean as the offset does
    growth: np.ndarray | None  # the derivative of their log variances, if it is a scale


class EvidenceSlopes:
    """The gradient and the curvature of the log evidence, at messages whose sites pose `system`."""

    def __init__(self, system: GaussianSystem, messages: Messages, start: Start) -> None:
        self._system = system
        self._learners = start.learners
        rows, columns = messages
        self._half = 1.0 if np.iscomplexobj(columns.denoiser_input) else 0.5
        self._row_offsets = list(_row_offsets(system, rows, start.likelihood))
        self._column_offsets = list(_column_offsets(columns, start.prior))
        self._claimed_gradient = np.concatenate(
            [
                start.likelihood.gradient(Evidence.of(rows, system.A.squares.rows > 0)),
                start.prior.gradient(Evidence.of(columns, system.A.squares.columns > 0)),
            ]
        )
        self._claimed_shares = (
            1 / (1 + rows.cavity * system.row_precision),
            columns.cavity / (columns.cavity + system.prior_precision),
        )
        self._information, z_changes = self._average_information()
        self._curvature = self._information + self._hyperprior_curvature(1.0)
        if rows.mode == "map" and not rows.model.traits.gaussian:
            self._claimed_gradient -= self._half * _log_determinant_slopes(system, rows, z_changes)

    def step(self, shares: Pair) -> NewtonStep | None:
        """Return Newton's step for these `GaussianSystem.shares`, or None if it is not finite."""
        from scipy.optimize import lsq_linear

        gradient = self._gradient(shares)
        if not (np.isfinite(gradient).all() and np.isfinite(self._curvature).all()):
            return None
        # If a variance is K times too small, Newton's step is 1 - 1 / K, where log(K) is wanted.
        is_scale = self.is_scale()
        offsets = np.concatenate([learner.state.offsets for learner in self._learners])
        # On exact data the evidence rises for ever as the noise falls, so that stops at rounding.
        least_offset = 2 * math.log(AT_ROUNDING * self._system.A.eps)
        largest_fall = np.clip(offsets - least_offset, 0, MAX_STEP)
        lowest = np.where(is_scale, -np.expm1(largest_fall), -np.inf)
        highest = np.where(is_scale, -math.expm1(-MAX_STEP), np.inf)
        values, vectors = np.linalg.eigh(self._curvature)
        roots = np.sqrt(np.maximum(values, np.finfo(float).eps * values.max()))
        fit = lsq_linear(
            roots[:, None] * vectors.T, vectors.T @ gradient / roots, (lowest, highest), "bvls"
        )
        change = fit.x
        nats = float(change @ (gradient - self._curvature @ change / 2))
        change[is_scale] = -np.log1p(-change[is_scale])
        return NewtonStep(change, max(nats, 0.0))

    def covariance(self) -> np.ndarray:
        """Return that of the offsets under the evidence alone, by Laplace's approximation."""
        return np.linalg.inv(self._information + self._hyperprior_curvature(NEGLIGIBLE))

    def half_dofs(self) -> np.ndarray:
        """Return each variance's degrees of freedom by the messages, halved if x is real."""
        return self._half * self._traces(self._claimed_shares)

    def mean_shares(self) -> np.ndarray:
        """Return each variance's degrees of freedom over the most that it could have."""
        return self._traces(self._claimed_shares) / self._traces((np.ones(1), np.ones(1)))

    def gradient_without_hyperprior(self) -> np.ndarray:
        """Return the gradient of the evidence alone, by the messages."""
        slopes = [each.hyperprior_weight * np.tanh(each.state.offsets) for each in self._learners]
        return self._claimed_gradient + np.concatenate(slopes)

    def _gradient(self, shares: Pair) -> np.ndarray:
        """Return the messages' gradient, with the true traces in the place of the claimed ones."""
        excess = self._traces(self._claimed_shares) - self._traces(shares)
        return self._claimed_gradient + self._half * excess

    def _traces(self, shares: Pair) -> np.ndarray:
        """Return the sum of the shares that each offset scales, which is 0 for a mean."""
        sides = zip((self._row_offsets, self._column_offsets), shares, strict=True)
        return np.array(
            [
                0.0 if offset.growth is None else np.sum(offset.growth * side_shares)
                for offsets, side_shares in sides
                for offset in offsets
            ]
        )

    def _average_information(self) -> Pair:
        """Return ``w_a^H V^-1 w_b``, and the derivative of z by each offset.

        Here w is what an offset's shift does to ``A x - y``.
        """
        system = self._system
        m, n = system.A.shape
        count = len(self._row_offsets) + len(self._column_offsets)
        row_shifts = np.zeros((count, m), system.products.dtype)
        column_shifts = np.zeros((count, n), system.products.dtype)
        for k, offset in enumerate(self._row_offsets):
            row_shifts[k] = offset.shift
        for k, offset in enumerate(self._column_offsets, len(self._row_offsets)):
            column_shifts[k] = offset.shift
        s, x = system.solve_jointly(row_shifts, system.prior_precision * column_shifts)

        # As a sum of squares it stays positive, and a solve's error is of second order in it.
        rest = column_shifts - x
        z = system.times(x)
        on_rows = (row_shifts + z).conj() @ s.T
        on_columns = rest.conj() @ (system.prior_precision * rest).T
        products = (on_rows + on_columns).real
        # A mean and a variance carry no information on each other.
        is_scale = self.is_scale()
        factors = self._half * (is_scale == is_scale[:, None]) * np.where(is_scale, 1, 2)
        return factors * (products + products.T) / 2, z

    def _hyperprior_curvature(self, share: float) -> np.ndarray:
        """Return a `share` of the hyperprior's curvature, and all that holds a direction still."""
        from scipy.linalg import block_diag

        blocks = []
        for learner in self._learners:
            held = learner.held_direction()
            weights = share * learner.hyperprior_weight * np.eye(len(held))
            blocks.append(weights + RIGID * np.outer(held, held))
        return block_diag(*blocks)

    def is_scale(self) -> np.ndarray:
        """Return a mask of the offsets that are logarithms of variances."""
        offsets = self._row_offsets + self._column_offsets
        return np.array([offset.growth is not None for offset in offsets])


def _log_determinant_slopes(
    system: GaussianSystem, rows: Message, z_changes: np.ndarray
) -> np.ndarray:
    """Return the derivatives of ``log det Q`` as the mode's z moves, and the Hessian with it.

    Laplace's evidence has this term, without which the learned variances can be half the truth.
    """
    _, (z, _) = rows.outputs()
    count = FACTORED_DRAWS if system.is_exact else system.products.width
    errors = system.times(system.draw(np.random.default_rng(system.request.seed), count))

    def mean_form(at: np.ndarray) -> float:
        """Return the mean of ``e^H W e`` over the draws, with W the Hessian at this z."""
        s, curvature = rows.model.evaluate("map", at, 0.0, rows.eps)[0]
        form = np.sum(curvature * abs(errors) ** 2)
        if system.ties is not None:
            tied = (rows.model.ties(s) * errors).reshape(count, *system.ties.shape)
            form += np.sum(tied**2) - np.sum(tied.sum(axis=-1) ** 2)
        return float(form / count)

    rises = [mean_form(z + STEP * change) - mean_form(z - STEP * change) for change in z_changes]
    return np.array(rises) / (2 * STEP)


def _row_offsets(system: GaussianSystem, rows: Message, learning: Learning) -> Iterator[_Offset]:
    """Yield the offset of each part whose noise variance is learned."""
    if not learning.learners:
        return
    s, _ = rows.outputs()[0]
    parts = rows.model.parts()
    for k in learning.learners:
        model, entries, observed = parts[k]
        noise_var = np.zeros(len(s))
        noise_var[entries] = observed * model.var / np.where(model.weights, model.weights, 1.0)
        yield _Offset(-noise_var * s, noise_var * system.row_precision)


def _column_offsets(columns: Message, learning: Learning) -> Iterator[_Offset]:
    """Yield the offsets of each part's mean and variance, if they are learned."""
    x, _ = columns.outputs()[0]
    parts = columns.model.parts()
    for k, learner in learning.learners.items():
        model, entries, _ = parts[k]
        is_inside = np.zeros(len(x))
        is_inside[entries] = 1
        for unknown in learner.unknowns:
            if unknown.domain == "scale":
                deviations = np.zeros_like(x)
                deviations[entries] = x[entries] - model.mean
                yield _Offset(deviations, is_inside)
                continue
            yield _Offset(unknown.unit * is_inside, None)
            if np.iscomplexobj(unknown.start):
                yield _Offset(1j * unknown.unit * is_inside, None)


def has_gaussian_evidence(problem: Problem) -> bool:
    """Return True if a Gaussian prior, or the noise beside one, is to be learned.

    The likelihood must be log-concave, so that a Gaussian site can stand for each row. Such a one
    has nothing to learn but the variance of its Gaussian noise.
    """
    traits = problem.likelihood.traits
    has_sites = traits.convex and (traits.smooth or problem.mode == "mmse")
    return problem.learns and problem.prior.traits.gaussian and has_sites


@np.errstate(all="ignore")
def falls_short(problem: Problem, start: Start, messages: Messages) -> bool:
    """Return True unless the values that have been learned are shown to be near the best."""
    count = start.offset_count
    request = Request(solves=count, marginals=True, error=1 / math.sqrt(2 * USUAL_PROBES * count))
    system = SiteSystem(problem.products(), messages, request, problem.rotate).system
    slopes = EvidenceSlopes(system, messages, start)
    allowed = math.sqrt(2 * ALLOWED_NATS)
    for shares, probe_count in system.shares(MAX_PROBES * count):
        step = slopes.step(shares)
        if step is None:
            return True
        distance = math.sqrt(2 * step.nats)  # in standard deviations of the learned values
        error = STANDARD_ERRORS / math.sqrt(probe_count)
        if distance + error < allowed:
            return False
        if distance - error > allowed / 2:
            return True
    return True
