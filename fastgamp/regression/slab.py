"""The posterior mean under a spike-and-slab prior, by one short Gibbs chain with a fixed seed.

On correlated columns a mean field keeps too few of them, and message passing may not settle. The
chain also learns the prior's rate and variance, so it ends as sparse or as dense as the data are.
The rate's hyperprior is uniform in its logarithm, from about one effect up, and the signal's is
that of `Ridge`.

A likelihood that is not Gaussian is replaced by a Gaussian site for each row, whose gradient and
curvature are the loss's, averaged over the recent draws. That is the fixed point of variational
inference with a Gaussian z.

Collinear columns could hardly move one at a time. So their whitened ones are drawn in their place.

Estimators that were pickled with their data refit by this chain, and must get their old figures.
So its random numbers and its constants cannot change.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastgamp.common import Pair
from fastgamp.gaussian.traces import scaled_to_dof
from fastgamp.kernels.jit import jit
from fastgamp.kernels.task import Task, span
from fastgamp.linalg.vectors import dot
from fastgamp.matrices import ColumnMajorMatrix
from fastgamp.posteriors.sampling.gibbs import Columns, LearningChain, PriorEvidence
from fastgamp.posteriors.sampling.pieces import PieceTable
from fastgamp.regression.bases import Replacement
from fastgamp.regression.design import (
    FLAT_GROUP,
    FLAT_PRECISION,
    LEAST_NOISE_VAR,
    MAIN_GROUP,
    MAX_LOG_SIGNAL,
    Design,
)
from fastgamp.regression.families import Family

# The warm-up goes on, in stages of so many sweeps, while a stage cuts the noise by this factor.
STAGE_SWEEPS = 20
MAX_STAGES = 20
NOISE_FALL = 0.7
# The mean of a run of this many sweeps keeps about a tenth of the posterior's variance.
RUN_SWEEPS = 140
# One draw in this many is kept.
THINNING = 2
# A run is repeated, up to so many times in all, if its noise ends below this share of its mean.
MAX_RUNS = 3
NOISE_COLLAPSE = 0.5
# The prior starts with at most one effect for this many rows.
ROWS_PER_EFFECT = 10.0
# The logarithms of the prior's odds and variance are rounded to multiples of this.
LOG_GRID = 1 / 64
# The share of the zeros that a sweep tries is at least this, and at least so many times the rate.
LEAST_TRIED_SHARE = 0.15
TRIED_PER_RATE = 3.0
# A chain gets new sites once in this many sweeps, since they cost two passes over the table.
SWEEPS_PER_SITES = 4
# The running mean of the sites keeps at most this share of its last value.
SITE_MEMORY = 0.9
# A site is made stiff enough that z moves no further than this, over which a quadratic holds.
MAX_Z_STEP = 2.0
# A column's squared z-score below this may be rounding error.
LEAST_EVIDENCE = 1e-10
# The posterior's variance of z is about this many times that along a short chain.
VARIANCE_INFLATION = 1.1
# No more than this is believed of the rows' mean leverage.
MAX_MEAN_LEVERAGE = 0.98

# The sweeps of the whitened columns are numbered from here, so that their random numbers differ.
WHITENED_KEYS = 1 << 28

# The rows and the columns of a chain's table of pieces.
SPIKE = 0
SLAB = 1
PENALISED = 0
UNPENALISED = 1
COLLINEAR = 2


class Parameters(NamedTuple):
    """What the chain learns. The slab's `variance` is relative to that of the noise."""

    rate: float
    variance: float
    noise_var: float


class _WhitenedChain:
    """The chain of the whitened columns of one output, but for those that are empty."""

    def __init__(self, design: Design, whitened: Replacement, pieces: PieceTable) -> None:
        self._whitened = whitened
        self._is_real = whitened.entries.any(axis=0)
        self._x = np.zeros(np.count_nonzero(self._is_real))
        groups = np.where(whitened.groups[self._is_real] == FLAT_GROUP, UNPENALISED, COLLINEAR)
        entries = ColumnMajorMatrix(whitened.entries[:, self._is_real])
        scales = np.ones(len(self._x))
        self.sampler = LearningChain(
            entries, scales, bool(design.intercept), self._x, pieces, groups
        )

    def write_to(self, x: np.ndarray) -> None:
        """Set the design's coefficients that these stand for."""
        coefficients = np.zeros((1, len(self._whitened.groups)))
        coefficients[0, self._is_real] = self._x
        x[self._whitened.columns] = self._whitened.expand(coefficients)[0]


class _OutputChain:
    """The chain of one output. Its intercept is not drawn, but kept at its mean given the rest.

    Attributes
    ----------
    x, z : ndarray
        The present coefficients, with the intercept last, and the design times those.
    """

    def __init__(
        self,
        design: Design,
        start: np.ndarray,
        seed: int,
        whitened: Replacement | None,
        collinear_var: float,
    ) -> None:
        self.x = start.copy()
        self.x[design.collinear] = 0
        self.z = design.times(self.x)
        self._has_intercept = bool(design.intercept)
        self._row_shares = design.weights / design.weights.sum()
        self._first_number = seed * (MAX_STAGES * STAGE_SWEEPS + MAX_RUNS * RUN_SWEEPS)
        self._pieces = PieceTable.empty((2, 3), np.dtype(float))
        self._pieces.log_mass[SLAB] = 0
        self._pieces.log_mass[SPIKE, PENALISED] = 0
        self._pieces.var[SLAB, COLLINEAR] = collinear_var
        groups = np.where(design.groups[:-1] == MAIN_GROUP, PENALISED, UNPENALISED)
        scales = design.scales.copy()
        scales[design.collinear] = 0
        self.sampler = LearningChain(
            design.table, scales, self._has_intercept, self.x[:-1], self._pieces, groups
        )
        self._whitened = _WhitenedChain(design, whitened, self._pieces) if whitened else None

    def set_sites(self, weights: np.ndarray, weighted_y: np.ndarray) -> None:
        """Give the rows new sites."""
        self.sampler.set_sites(weights, weighted_y)
        if self._whitened:
            self._whitened.sampler.set_sites(weights, weighted_y)

    def arrange_columns(self) -> None:
        """Order the columns by their evidence, and give each the sign of its correlation with y.

        Correlated columns have like evidence, so that order brings together those that compete.
        With the signs, negating a column or y only negates the draws.
        """
        columns = self.sampler.columns
        correlations = self.sampler.correlations()
        evidence = correlations**2 / (columns.squared_norms + FLAT_PRECISION)
        columns.signs[:] = np.where((correlations < 0) & (evidence > LEAST_EVIDENCE), -1, 1)
        if self._whitened:
            sampler = self._whitened.sampler
            sampler.columns.signs[:] = np.where(sampler.correlations() < 0, -1, 1)
        order = self.sampler.order
        strength = np.log(evidence[order] + LEAST_EVIDENCE).round(4)  # so that ties stay ties
        order[:] = order[np.argsort(strength, kind="stable")]

    def sweep(self, parameters: Parameters, number: int) -> PriorEvidence:
        """Make the sweep of this `number`, and return its evidence on the prior."""
        rate, variance, noise_var = parameters
        self._pieces.log_mass[SPIKE, PENALISED] = math.log((1 - rate) / rate)
        self._pieces.var[SLAB, PENALISED] = noise_var * variance
        self._pieces.var[SLAB, UNPENALISED] = noise_var / FLAT_PRECISION
        early_share = 1 - number / STAGE_SWEEPS  # the first sweeps must find every large effect
        tried_share = min(max(LEAST_TRIED_SHARE, TRIED_PER_RATE * rate, early_share), 1)
        key = self._first_number + number
        if self._whitened:
            self.z, _ = self._whitened.sampler.sweep(
                WHITENED_KEYS + key, self.z, noise_var, rate, 1
            )
        self.z, evidence = self.sampler.sweep(key, self.z, noise_var, rate, tried_share)
        if self._whitened:
            self._whitened.write_to(self.x)
        if self._has_intercept:
            self.x[-1] = (self._row_shares * self.z).sum()  # since the design's columns are centred
        return evidence


class _Moments:
    """Running sums of vectors and of their squares, with a row for each output."""

    def __init__(self, outputs: int, size: int) -> None:
        self._sums = np.zeros((outputs, size))
        self._squares = np.zeros((outputs, size))

    def add(self, output: int, vector: np.ndarray) -> None:
        self._sums[output] += vector
        self._squares[output] += vector * vector

    def mean_and_variance(self, count: int) -> Pair:
        mean = self._sums / count
        return mean, np.maximum(self._squares / count - mean**2, 0)


class Slab:
    """A fit under a spike-and-slab prior, with one chain for each output and one prior for all.

    Parameters
    ----------
    design : Design
    family : Family
    start : tuple, optional
        Coefficients to start from, and the variance of their noise. By default they are 0.
    whitened : Replacement, optional
        That of the design's collinear columns.
    collinear_var : float
        The variance of the Gaussian prior of those among them that have one.
    on_step : callable
        It is called after each sweep.
    seed : int

    Attributes
    ----------
    x : ndarray
        The posterior means, with a row for each output.
    parameters : Parameters
        Their means along the chain.
    sites : ndarray
        For each output, the rows' weights, and those times the means of the sites.
    draws : list of list of tuple
        For each output, the non-zero entries of some draws: their packed mask, and their values.
    """

    def __init__(
        self,
        design: Design,
        family: Family,
        start: tuple[np.ndarray, float] | None,
        whitened: Replacement | None,
        collinear_var: float,
        on_step: Callable[[], object],
        seed: int = 0,
    ) -> None:
        self._design = design
        self._family = family
        self._on_step = on_step
        self._whitened_squares = np.sum(whitened.entries**2, axis=1) if whitened else 0.0
        self._is_penalised = design.groups == MAIN_GROUP
        self._penalised_count = int(np.count_nonzero(self._is_penalised))
        column_var = design.column_var * design.scales**2
        self._total_column_var = float(column_var[self._is_penalised[:-1]].sum())

        self.x, parameters = self._dense_start(*start) if start else self._sparse_start()
        self._chains = [
            _OutputChain(design, x, seed * len(self.x) + output, whitened, collinear_var)
            for output, x in enumerate(self.x)
        ]
        self.sites = np.zeros((len(self.x), 2, design.shape[0]))
        self._sweep_count = 0
        parameters = self._warm_up(parameters)
        # In little noise a wrong support may be left only late, and the noise then collapses.
        for _ in range(MAX_RUNS):
            parameters = self._run(parameters)
            if parameters.noise_var > NOISE_COLLAPSE * self.parameters.noise_var:
                break

    def leave_out(self, dense_cavities: np.ndarray, dense_dof: float) -> Pair:
        """Return the mean of each z without its row, and its variance over that of the noise.

        The arguments are those variances under a Gaussian prior, and that fit's degrees of freedom.

        The chain is too short to tell each row's leverage, but tells their sum. The variances are
        in proportion to the dense ones as far as that sum is as large, and else as if the entries
        of x were independent. That misses an outlier for whose sake alone a rare column is used, so
        a bound from each column by itself raises them.
        """
        design = self._design
        noise_var = self.parameters.noise_var
        copies = design.weights / design.loo_weights
        cavities = np.zeros_like(self._z)
        for output, weights in enumerate(self.sites[:, 0]):
            chain_dof = dot(weights, self._z_var[output]) / noise_var + design.intercept
            dof = min(VARIANCE_INFLATION * chain_dof, MAX_MEAN_LEVERAGE * copies.sum())
            dense_share = min(dof / (dense_dof or 1), 1)
            independent = design.times(self._x_var[output] / noise_var, squared=True)
            independent += self._whitened_squares / weights.sum()
            guess = independent ** (1 - dense_share) * dense_cavities**dense_share
            cavities[output] = scaled_to_dof(guess, weights, weights / copies, dof)

            columns = self._chains[output].sampler.columns
            inclusion = (self._inclusion[output] * self._is_penalised)[:-1]
            precisions = columns.squared_norms + 1 / self.parameters.variance
            lost_weights = columns.weights / copies
            task = Task(_bound_cavities, columns, inclusion, precisions, lost_weights, cavities)
            task(output, 0, len(inclusion))
        gradients = (self.sites[:, 0] * self._z - self.sites[:, 1]) / copies
        return self._z + cavities * gradients, cavities

    def log_evidence(self) -> float:
        """Return the mean-field estimate of that of the chain's mode, up to a constant."""
        from scipy.special import rel_entr

        rate, variance, _ = self.parameters
        inclusion = self._inclusion[:, self._is_penalised]
        squared_norms = np.array([chain.sampler.columns.squared_norms for chain in self._chains])
        narrowing = np.log1p(variance * squared_norms[:, self._is_penalised[:-1]])
        divergence = rel_entr(inclusion, rate) + rel_entr(1 - inclusion, 1 - rate)
        cost = float(np.sum(divergence + inclusion * narrowing / 2))
        if not self._family.has_noise:
            return self._family.log_score(self._z) - cost
        return -self._family.total_weight / 2 * math.log(self.parameters.noise_var) - cost

    def _dense_start(self, x: np.ndarray, noise_var: float) -> tuple[np.ndarray, Parameters]:
        """Return the coefficients of a dense fit, and parameters that suit them."""
        variance = np.mean(x[:, self._is_penalised] ** 2) / noise_var
        return x, Parameters(0.5, max(variance, 0.5 / self._total_column_var), noise_var)

    def _sparse_start(self) -> tuple[np.ndarray, Parameters]:
        """Return the model without features, and a prior that expects few effects.

        A sparse chain soon grows dense if it should, but a dense one hides the few large effects.
        """
        effects = min(math.sqrt(self._penalised_count), self._family.total_weight / ROWS_PER_EFFECT)
        rate = effects / (effects + self._penalised_count)
        intercepts = self._family.null_intercepts()
        x = np.zeros((len(intercepts), self._design.shape[1]))
        x[:, -1] = intercepts * self._design.intercept
        return x, Parameters(rate, 0.5 / (rate * self._total_column_var), 1.0)

    def _warm_up(self, parameters: Parameters) -> Parameters:
        """Sweep until the noise stops falling, and return the last parameters."""
        for stage in range(MAX_STAGES):
            earlier_noise_var = parameters.noise_var
            for _ in range(STAGE_SWEEPS):
                parameters = self._sweep(parameters)
            if stage > 0 and parameters.noise_var > NOISE_FALL * earlier_noise_var:
                break
        return parameters

    def _run(self, parameters: Parameters) -> Parameters:
        """Store the means along some sweeps, and return the last parameters."""
        m, n = self._design.shape
        outputs = len(self._chains)
        x_moments = _Moments(outputs, n)
        z_moments = _Moments(outputs, m)
        inclusions = np.zeros((outputs, n))
        history = []
        self.draws: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in range(outputs)]
        for step in range(RUN_SWEEPS):
            parameters = self._sweep(parameters)
            history.append(parameters)
            for output, chain in enumerate(self._chains):
                x_moments.add(output, chain.x)
                z_moments.add(output, chain.z)
                if step % THINNING == 0:
                    is_included = chain.x != 0
                    self.draws[output].append((np.packbits(is_included), chain.x[is_included]))
                    inclusions[output] += is_included

        rates, variances, noise_vars = np.transpose(history)
        noise_var = noise_vars.mean()
        variance = _geometric_mean(variances * noise_vars) / noise_var
        self.parameters = Parameters(_geometric_mean(rates), variance, noise_var)
        self.x, self._x_var = x_moments.mean_and_variance(RUN_SWEEPS)
        self._x_var[:, self._design.collinear] = 0  # which are far from independent
        self._z, self._z_var = z_moments.mean_and_variance(RUN_SWEEPS)
        self._inclusion = inclusions / len(self.draws[0])
        return parameters

    def _sweep(self, parameters: Parameters) -> Parameters:
        """Sweep each output's chain, and return the updated parameters."""
        number = self._sweep_count
        evidence = []
        for output, chain in enumerate(self._chains):
            if number == 0 or not self._family.has_noise:  # Gaussian noise is its own site
                self._update_sites(output, number)
            evidence.append(chain.sweep(parameters, number))
        self._sweep_count += 1
        self._on_step()
        total = PriorEvidence(*map(sum, zip(*evidence, strict=True)))
        return self._updated(parameters, total)

    def _update_sites(self, output: int, number: int) -> None:
        """Add the loss's quadratic at the present z to the running mean of an output's sites."""
        family = self._family
        z = np.array([chain.z for chain in self._chains])
        gradient, curvature = (slope[output] for slope in family.slopes(z))
        if not family.has_noise:
            curvature = np.maximum(curvature, abs(gradient) / MAX_Z_STEP + FLAT_PRECISION)
        latest = family.weights * np.array([curvature, curvature * z[output] - gradient])
        memory = min(SITE_MEMORY, number / (number + 2 * SWEEPS_PER_SITES))
        self.sites[output] = memory * self.sites[output] + (1 - memory) * latest

        chain = self._chains[output]
        if number < 2 * SWEEPS_PER_SITES or number % SWEEPS_PER_SITES == 0:
            chain.set_sites(*self.sites[output])
        if number == 0:
            chain.arrange_columns()

    def _updated(self, old: Parameters, evidence: PriorEvidence) -> Parameters:
        """Return the parameters for the next sweep.

        The prior's odds and variance each move by the root of a ratio: of the terms that raise the
        log posterior of the parameters to those that lower it. The hyperprior's terms depend on the
        signal's share in the variance of y.
        """
        family = self._family
        rate, variance, noise_var = old
        expected_effects = rate * self._penalised_count * len(self._chains)
        signal_share = 1 / (1 + 1 / (rate * variance * self._total_column_var))

        for_more = evidence.excess + (1 - rate) * (1 / (1 + expected_effects) + 1 - signal_share)
        for_fewer = evidence.deficit + rate + (1 - rate) * signal_share
        odds_of_zero = (1 / rate - 1) * math.sqrt(for_fewer / for_more)

        for_wider = evidence.squared_means / variance / noise_var + 2 - 2 * signal_share
        for_narrower = evidence.effective_dof + 2 * signal_share
        variance *= math.sqrt(for_wider / for_narrower)
        variance = min(variance, math.exp(MAX_LOG_SIGNAL) / self._total_column_var)

        if family.has_noise:
            misfit = float((family.weights * (self._chains[0].z - family.y) ** 2).sum())
            count = max(family.total_weight + evidence.nonzeros - self._design.intercept, 1)
            penalty = evidence.squared_norm / old.variance
            noise_var = max((misfit + penalty) / count, LEAST_NOISE_VAR)
            variance *= math.sqrt(old.noise_var / noise_var)
        return Parameters(1 / (1 + _on_grid(odds_of_zero)), _on_grid(variance), noise_var)


def _on_grid(value: float) -> float:
    """Round a parameter, which would amplify rounding errors where the data let it wander."""
    return math.exp(round(math.log(value) / LOG_GRID) * LOG_GRID)


def _geometric_mean(values: np.ndarray) -> float:
    return np.exp(np.log(values).mean())


@jit
def _bound_cavities(
    output: int,
    start: int,
    stop: int,
    B: Columns,
    inclusion: np.ndarray,
    precisions: np.ndarray,
    lost_weights: np.ndarray,
    all_cavities: np.ndarray,
) -> None:
    """Raise an output's cavities to the variance that z would have from any one entry of x alone.

    Entry j is included with some probability, and then has some posterior precision, of which
    leaving out a row takes away that row's lost weight times its square. Only a square's excess
    over its column's mean counts, so the zeros of a sparse column seldom need a visit.
    """
    cavities = all_cavities[output]
    m = len(cavities)
    written_out = np.empty(m)
    for j in range(start, stop):
        if inclusion[j] == 0:
            continue
        first = B.entries.starts[j]
        values = B.entries.values[first : B.entries.starts[j + 1]]
        rows = B.entries.rows[first:]
        centre = B.centres[j]
        scale = B.scales[j]
        mean_square = B.squared_norms[j] / B.total_weight[0]
        is_full = len(values) == m
        zeros_matter = not is_full and (centre * scale) ** 2 > mean_square
        if zeros_matter:
            written_out[:] = 0
            for k in span(0, len(values)):
                written_out[rows[k]] = values[k]
        for k in range(m if zeros_matter else len(values)):
            i = k if is_full or zeros_matter else np.int64(rows[k])
            value = written_out[k] if zeros_matter else values[k]
            excess = max(((value - centre) * scale) ** 2 - mean_square, 0.0)
            variance = excess / (precisions[j] - lost_weights[i] * excess)
            cavities[i] = max(cavities[i], inclusion[j] * variance)
