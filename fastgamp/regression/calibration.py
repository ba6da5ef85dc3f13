"""What predictions of left-out rows tell: how sure to be of classes, and how to mix two models."""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.regression.design import Regressors
from fastgamp.regression.families import Family

# The standard deviations of the priors of Platt's scaling: that of the slope's logarithm, and that
# of the shift in units of the null model's intercepts.
LOG_SLOPE_STD = 0.5
SHIFT_STD = 0.3
# The score of rows that happen to be separable rises with the slope without end. But no sample can
# show fewer than a few errors, whose rate falls as the size of z over that of the link's noise. So
# that size has a prior which is flat up to 1 for each so many rows.
ROWS_PER_SIZE = 16.0
# The power by which it falls beyond. A probit has such thin tails that too steep a slope costs it
# far more than too flat a one.
SIGNAL_TAILS = {"probit": 6.0, "softmax": 1.5}
# The scaling takes at most so many steps, and halves each at most as often.
MAX_PLATT_STEPS = 10
# In units of those deviations, the longest step, and the square of one that ends the search.
MAX_PLATT_STEP = 3.0
PLATT_TOL = 1e-5
# A mixture's share is a mean over so many values from 0 to 1.
STACKING_GRID = 21
# A model that leads by so many nats is taken alone. Any of the other would widen all intervals.
DECISIVE_LEAD = 10.0


class Calibration(NamedTuple):
    """The map ``slope z + shifts``, and the `log_score` that it gives the left-out predictions."""

    slope: float
    shifts: np.ndarray
    log_score: float

    def apply(self, z: np.ndarray) -> np.ndarray:
        """Return the calibrated predictions."""
        return self.slope * z + self.shifts[:, None]

    def apply_to_coefficients(self, x: np.ndarray) -> np.ndarray:
        """Return the coefficients of the calibrated predictions. The last is the intercept's."""
        calibrated = self.slope * x
        calibrated[:, -1] += self.shifts
        return calibrated


class _SignalPrior(NamedTuple):
    """The density ``(4 s / (1 + s)^2)^tail``, with s = ``max(signal slope^2, 1)``."""

    signal: float
    tail: float

    def log_density(self, slope: float) -> float:
        """Return its logarithm."""
        s = max(self.signal * slope**2, 1.0)
        return self.tail * math.log(4 * s / (1 + s) ** 2)

    def gradient(self, slope: float) -> float:
        """Return the derivative of that by the slope's logarithm."""
        s = max(self.signal * slope**2, 1.0)
        return 2 * self.tail * (1 - s) / (1 + s)


def with_slope(family: Family, left_out: np.ndarray, slope: float) -> Calibration:
    """Return the calibration that has this slope and no shift."""
    return Calibration(slope, np.zeros(len(left_out)), family.log_score(slope * left_out))


def platt(family: Family, left_out: np.ndarray, intercept: float, slope: float) -> Calibration:
    """Return Platt's scaling of classes, under a prior around `slope`. Other families get none.

    A skewed posterior has its mean beyond its mode, and either may be unlike the z whose
    probability is the mean of the probabilities. The shift is along the classes' base rates, and
    there is none if `intercept` is 0.
    """
    if not family.has_classes:
        return with_slope(family, left_out, 1.0)
    null_z = intercept * family.null_intercepts()
    unit_shifts = SHIFT_STD * null_z
    squares = np.mean((left_out - null_z[:, None]) ** 2, axis=0)
    plain_size = max(family.total_weight / ROWS_PER_SIZE, 1)
    signal = family.softening * family.mean(squares) / plain_size**2
    signal_prior = _SignalPrior(signal, SIGNAL_TAILS[family.link])

    def calibration_at(parameters: np.ndarray) -> Calibration:
        """Return it for two standard normal parameters. Its score includes the priors."""
        log_slope, shift = parameters
        trial = Calibration(slope * np.exp(LOG_SLOPE_STD * log_slope), shift * unit_shifts, 0.0)
        log_score = family.log_score(trial.apply(left_out)) - parameters @ parameters / 2
        return trial._replace(log_score=log_score + signal_prior.log_density(trial.slope))

    parameters = np.zeros(2)
    best = calibration_at(parameters)
    derivatives = np.empty((2, *left_out.shape))  # of the calibrated z, by the parameters
    derivatives[1] = unit_shifts[:, None]
    for _ in range(MAX_PLATT_STEPS):
        derivatives[0] = LOG_SLOPE_STD * best.slope * left_out
        prior_gradient = [LOG_SLOPE_STD * signal_prior.gradient(best.slope), 0] - parameters
        step = _scoring_step(family, best.apply(left_out), derivatives, prior_gradient)
        step /= max(abs(step).max() / MAX_PLATT_STEP, 1)
        if step @ step < PLATT_TOL:
            break
        for length in 0.5 ** np.arange(MAX_PLATT_STEPS):
            trial = calibration_at(parameters + length * step)
            if trial.log_score > best.log_score:
                parameters = parameters + length * step
                best = trial
                break
    return best


def _scoring_step(
    family: Family, z: np.ndarray, derivatives: np.ndarray, prior_gradient: np.ndarray
) -> np.ndarray:
    """Return Fisher's step under a prior of unit curvature, given z's `derivatives`."""
    gradient, curvature = family.slopes(z)
    weighted = derivatives * family.weights
    information = np.eye(len(derivatives))
    ties = family.ties(gradient)
    if ties is not None:
        curvature += ties**2
        along_ties = np.einsum("kci,ci->ki", derivatives, ties)
        information -= np.einsum("ki,li->kl", along_ties * family.weights, along_ties)
    information += np.einsum("kci,lci->kl", weighted, curvature * derivatives)
    return np.linalg.solve(information, prior_gradient - np.einsum("kci,ci->k", weighted, gradient))


def moderation(regressors: Regressors, family: Family, cavities: np.ndarray) -> float:
    """Return the T with ``E[p(y | z)] = p(y | E[z] / T)``, at a typical row.

    If all priors are flat it is 1, so that the model is that of maximum likelihood.
    """
    if not regressors.group_count:
        return 1.0
    return float(np.exp(family.mean(np.log1p(family.softening * cavities).mean(axis=0)) / 2))


def stacking_share(family: Family, first: np.ndarray, second: np.ndarray) -> float:
    """Return the share of the `second` left-out predictions in a mixture with the `first`.

    It is the share's posterior mean, if the log score is taken as a log-likelihood.
    """
    shares = np.linspace(0, 1, STACKING_GRID)
    scores = np.array([family.log_score(first + share * (second - first)) for share in shares])
    if not abs(scores[-1] - scores[0]) < DECISIVE_LEAD:
        return float(scores[-1] > scores[0])
    odds = np.exp(scores - scores.max())
    return float(shares @ odds / odds.sum())
