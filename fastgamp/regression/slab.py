"""The posterior mean under a spike-and-slab prior, by one short Gibbs chain with a fixed seed.

On correlated columns a mean field keeps too few of them, and message passing may not settle. The
chain also learns the prior's rate and variance, so it ends as sparse or as dense as the data are.
The rate's hyperprior is uniform in its logarithm, from about one effect up, and the signal's is
that of `Ridge`.

A likelihood that is not Gaussian is replaced by a quadratic, whose slopes are its own averaged over
the recent draws. That is the fixed point of variational inference with a Gaussian z.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastgamp.common import Pair
from fastgamp.kernels.slab import Entries, Residual, least_cavities, sweep
from fastgamp.kernels.task import Task
from fastgamp.linalg.krylov import dot
from fastgamp.regression.design import FLAT, FREE, LEAST_NOISE_VAR, MAX_LOG_SIGNAL, Design
from fastgamp.regression.families import Curvature, Family
from fastgamp.regression.systems import calibrated

# A precision below this share of its column's diagonal may be rounding error.
RESOLVED = 1e-10
# That count; the mean keeps a tenth of the variance.
SLAB_SWEEPS = 140
SLAB_THINNING = 2
# The warm-up goes on while the noise falls so.
SLAB_STAGE = 20
SLAB_STAGES = 20
SLAB_FALL = 0.7
# They are repeated if the noise ends so far below its mean.
SLAB_RUNS = 3
SLAB_COLLAPSE = 0.5
# At its start.
ROWS_AN_EFFECT = 10.0
# Of the logarithms of its prior's odds and variance.
SLAB_GRID = 1 / 64
# The share of the zeros that a sweep tries; and that over the rate.
LEAST_TRIED = 0.15
TRIES = 3.0
# Between two quadratics; and of the slopes, in one sweep.
SITE_SWEEPS = 4
SITE_MEMORY = 0.9
# The posterior's variance of z, over that along a short chain.
SLAB_SPREAD = 1.1
# The most that is believed of the rows' mean.
SLAB_LEVERAGE = 0.98
# Of z in one sweep, over which a quadratic holds.
MAX_SWING = 2.0


class Parameters(NamedTuple):
    """The slab's variance is relative to that of the noise."""

    rate: float
    variance: float
    noise_var: float


class _Chain:
    """One output's state. Its quadratic is ``weights z^2 / 2 - field z``.

    The intercept is not drawn, but kept at its mean given the rest.
    """

    def __init__(self, design: Design, start: np.ndarray, seed: int) -> None:
        (m, n), is_free = design.table.shape, design.labels[:-1] == FREE
        self._design, self.sums = design, np.zeros(6)
        self.x, self.z = start.copy(), design.times(start)
        most = SLAB_RUNS * SLAB_SWEEPS + SLAB_STAGES * SLAB_STAGE
        self._first = seed * most
        self._shares = design.weights / design.weights.sum()
        centres, gain, signs = np.zeros((3, n))
        self._entries = Entries(centres, design.scales, gain, signs, is_free, self.x[:-1])
        self._residual = Residual(np.zeros(m), np.zeros(m), np.zeros(2))
        self.weights, self.field = self._residual.weights, np.zeros(m)
        self._order, self._given = np.flatnonzero(~is_free), np.full(5, FLAT)
        state = self._entries, self._residual, self._order, self._given, np.zeros(1, np.uint64)
        self._sweep = Task(sweep, design.table.arrays, *state, self.sums)

    def pose(self, weights: np.ndarray, field: np.ndarray) -> None:
        design, own, mass = self._design, self._entries, weights.sum()
        self.weights[:], self.field[:], self._residual.sums[0] = weights, field, mass
        own.centres[:] = design.table.adjoint_times(weights / mass) * design.one
        own.gain[:] = design.table.deviations(weights, own.centres)[1] * mass * design.scales**2

    def rank(self) -> None:
        """Alike columns are alike in strength, so that order brings together those that compete."""
        own, order = self._entries, self._order
        fields = self._design.table.adjoint_times(self.field) - own.centres * self.field.sum()
        squares = (fields * own.scales) ** 2 / (own.gain + FLAT)
        own.signs[:] = np.where((fields < 0) & (squares > RESOLVED), -1, 1)
        strength = np.log(squares + RESOLVED)
        order[:] = order[np.argsort(strength[order].round(4), kind="stable")]  # ties stay ties

    def draw(self, given: Parameters, count: int) -> None:
        weights, pull, sums = self._residual
        np.subtract(self.field, weights * self.z, out=pull)
        sums[1], self._given[:3] = pull.sum(), given
        early = 1 - count / SLAB_STAGE
        self._given[4] = min(max(LEAST_TRIED, TRIES * given.rate, early), 1)
        self._sweep(count + self._first, 0, 0)
        self.z = (self.field - pull) / weights
        if self._design.one:
            self.z += sums[1] / sums[0]
            self.x[-1] = (self._shares * self.z).sum()  # for the columns are centred

    def bound(self, cavities: np.ndarray, used: np.ndarray, variance: float) -> None:
        """Raise `cavities` to what one penalised column gives, which is `used` so often."""
        design, own = self._design, self._entries
        given = used * ~own.is_free, own.gain + 1 / variance
        lost = self.weights * design.left / design.weights
        task = Task(
            least_cavities, design.table.arrays, own, self._residual, *given, lost, cavities
        )
        task(0, 0, len(used))


class Slab:
    """The means `x`, with a row for each output.

    Parameters
    ----------
    start : ndarray, optional
        Coefficients to start from, with the variance of their noise. By default they are 0.

    Attributes
    ----------
    parameters : Parameters
        Their means along the chain.
    sites : ndarray
        The weights and the field of each output's quadratic.
    draws : list of list of tuple
        For each output, the non-zero entries of some draws: their packed mask, and their values.
    """

    def __init__(
        self,
        design: Design,
        family: Family,
        on_step: Callable[[], object],
        start: tuple[np.ndarray, float] | None = None,
    ) -> None:
        self._design, self._family = design, family
        self._penalised = design.labels != FREE
        self._count = int(np.count_nonzero(self._penalised))
        self._power = float(design.by_label(design.spreads * design.scales**2).sum())
        self.x, now = self._start(start)
        self._chains = chains = [_Chain(design, x, c) for c, x in enumerate(self.x)]
        self._on_step, self._sweeps = on_step, 0
        self.sites = np.zeros((len(chains), 2, design.shape[0]))
        for stage in range(SLAB_STAGES):
            last = now
            for _ in range(SLAB_STAGE):
                now = self._sweep(now)
            if stage and now.noise_var > SLAB_FALL * last.noise_var:
                break
        # In little noise a wrong support may be left only late, and the noise then collapses.
        for _ in range(SLAB_RUNS):
            now = self._average(now)
            if now.noise_var > SLAB_COLLAPSE * self.parameters.noise_var:
                break

    def leave_out(self, dense: np.ndarray, dense_freedom: float) -> Pair:
        """The mean and the variance of each z without its row, given a Gaussian prior's variances.

        The chain is too short to tell each row's leverage, but tells their sum. They are in
        proportion to the `dense` ones as far as that sum is as large, and else as if the entries of
        x were independent. That misses an outlier for whose sake alone a rare column is used, so a
        bound from each column by itself raises them.
        """
        design, noise_var, cavities = self._design, self.parameters.noise_var, 0 * self._z
        copies = design.weights / design.left
        for c, weights in enumerate(self.sites[:, 0]):
            freedom = SLAB_SPREAD * (dot(weights, self._z_var[c]) / noise_var + design.one)
            freedom = min(freedom, SLAB_LEVERAGE * copies.sum())
            share = min(freedom / (dense_freedom or 1), 1)
            guess = design.row_squares(self._x_var[c] / noise_var) ** (1 - share) * dense**share
            curvature = Curvature(weights[None] / design.weights)
            cavities[c] = calibrated(guess, curvature, design, freedom)
            self._chains[c].bound(cavities[c], self._used[c, :-1], self.parameters.variance)
        slopes = (self.sites[:, 0] * self._z - self.sites[:, 1]) / copies
        return self._z + cavities * slopes, cavities

    def _start(self, start: tuple[np.ndarray, float] | None) -> tuple[np.ndarray, Parameters]:
        if start:
            x, noise_var = start
            variance = np.mean(x[:, self._penalised] ** 2) / noise_var
            return x, Parameters(0.5, max(variance, 0.5 / self._power), noise_var)
        # A sparse chain soon grows dense if it should, but a dense one hides the few large effects.
        effects = min(math.sqrt(self._count), self._family.total / ROWS_AN_EFFECT)
        levels, rate = self._family.intercepts(), effects / (effects + self._count)
        x = np.zeros((len(levels), self._design.shape[1]))
        x[:, -1] = levels * self._design.one
        return x, Parameters(rate, 0.5 / (rate * self._power), 1.0)

    def _average(self, now: Parameters) -> Parameters:
        """Take the means along some sweeps, and return the last one's parameters."""
        chains, kept, uses = self._chains, [], np.zeros_like(self.x)
        of_x, of_z = np.zeros((len(chains), 2, self._design.shape[1])), 0 * self.sites
        self.draws: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in chains]
        for count in range(SLAB_SWEEPS):
            kept.append(now := self._sweep(now))
            for c, chain in enumerate(chains):
                for sums, own in (of_x[c], chain.x), (of_z[c], chain.z):
                    sums[0] += own
                    sums[1] += own * own
                if count % SLAB_THINNING == 0:
                    self.draws[c].append((np.packbits(is_used := chain.x != 0), chain.x[is_used]))
                    uses[c] += is_used

        rate, variance, noise_var = np.transpose(kept)
        variance = np.exp(np.log(variance * noise_var).mean()) / noise_var.mean()
        self.parameters = Parameters(np.exp(np.log(rate).mean()), variance, noise_var.mean())
        self.x, self._x_var = _moments(of_x / len(kept))
        self._z, self._z_var = _moments(of_z / len(kept))
        self._used = uses / len(self.draws[0])
        return now

    def _sweep(self, given: Parameters) -> Parameters:
        for c, chain in enumerate(self._chains):
            if not (self._sweeps and self._family.has_noise):
                self._update_sites(c, self._sweeps)
            chain.draw(given, self._sweeps)
        self._sweeps += 1
        self._on_step()
        return self._learned(given)

    def _update_sites(self, c: int, count: int) -> None:
        family, chain, z = self._family, self._chains[c], np.array([own.z for own in self._chains])
        slopes, curvature = family.conditional(z, c)
        if not family.has_noise:
            curvature = np.maximum(curvature, abs(slopes) / MAX_SWING + FLAT)
        memory = min(SITE_MEMORY, count / (count + 2 * SITE_SWEEPS))
        now = family.weights * np.array([curvature, curvature * z[c] - slopes])
        self.sites[c] = memory * self.sites[c] + (1 - memory) * now
        if count < 2 * SITE_SWEEPS or count % SITE_SWEEPS == 0:
            chain.pose(*self.sites[c])
        if not count:
            chain.rank()

    def _learned(self, old: Parameters) -> Parameters:
        """Move the prior by the ratio of the terms that raise and that lower the evidence."""
        family, (rate, variance, noise_var) = self._family, old
        sums = np.add.reduce([chain.sums for chain in self._chains])
        excess, deficit, energy, known, squares, used = sums.tolist()
        expected = rate * self._count * len(self._chains)
        share = 1 / (1 + 1 / (rate * variance * self._power))
        more = excess + (1 - rate) * (1 / (1 + expected) + 1 - share)
        fewer = deficit + rate + (1 - rate) * share
        against = (1 / rate - 1) * math.sqrt(fewer / more)
        variance *= math.sqrt((energy / variance / noise_var + 2 - 2 * share) / (known + 2 * share))
        variance = min(variance, math.exp(MAX_LOG_SIGNAL) / self._power)
        if family.has_noise:
            misfit = float((family.weights * (self._chains[0].z - family.y) ** 2).sum())
            count = max(family.total + used - self._design.one, 1)
            noise_var = max((misfit + squares / old.variance) / count, LEAST_NOISE_VAR)
            variance *= math.sqrt(old.noise_var / noise_var)
        return Parameters(1 / (1 + _on_grid(against)), _on_grid(variance), noise_var)


def _on_grid(value: float) -> float:
    """Where the data leave the prior free to wander, it would otherwise amplify rounding errors."""
    return math.exp(round(math.log(value) / SLAB_GRID) * SLAB_GRID)


def _moments(means: np.ndarray) -> Pair:
    return means[:, 0], np.maximum(means[:, 1] - means[:, 0] ** 2, 0)
