"""What predictions of left-out rows tell: how sure to be of classes, and how to mix two models."""

from typing import NamedTuple

import numpy as np

from fastgamp.regression.design import Design
from fastgamp.regression.families import Family

# Of ROUGH_MODE, GOOD_MODE, FINE_MODE: Newton's decrement over the objective.
ROUGH_MODE = 1e-5
# Of MAX_LOG_STEP, LEAST_SECANT: of a log variance; the second bounds the acceleration.
MAX_LOG_STEP = 3.0
# Platt's priors: of a logarithm, and over the base rate.
SLOPE_SPREAD = 0.5
SHIFT_SPREAD = 0.3
# And halvings of each.
PLATT_STEPS = 10
# Shares of a mixture; and nats, by which one model takes all.
STACKING_GRID = 21
DECISIVE = 10.0


class Calibration(NamedTuple):
    """``slope z + shifts`` predicts best, with this `log_score`."""

    slope: float
    shifts: np.ndarray
    log_score: float

    def of(self, z: np.ndarray) -> np.ndarray:
        return self.slope * z + self.shifts[:, None]


def unchanged(family: Family, left_out: np.ndarray, slope: float = 1.0) -> Calibration:
    return Calibration(slope, np.zeros(len(left_out)), family.log_score(slope * left_out))


def platt(family: Family, left_out: np.ndarray, intercept: float, slope: float) -> Calibration:
    """Platt's scaling, by scoring steps under a prior around `slope`. Only labels need it.

    A posterior that is skewed has its mean beyond its mode, and either may be unlike the z whose
    probability is the mean of the probabilities. The shift is along the classes' base rates.
    """
    if not family.is_label:
        return unchanged(family, left_out)
    base = SHIFT_SPREAD * intercept * family.intercepts()

    def at(point: np.ndarray) -> Calibration:
        own = Calibration(slope * np.exp(SLOPE_SPREAD * point[0]), point[1] * base, 0.0)
        return own._replace(log_score=family.log_score(own.of(left_out)) - point @ point / 2)

    point = np.zeros(2)
    best = at(point)
    for _ in range(PLATT_STEPS):
        slopes, curvature = family.slopes(best.of(left_out))
        ways = np.array([SLOPE_SPREAD * best.slope * left_out, base[:, None] + 0 * left_out])
        gradient = np.einsum("kci,ci->k", ways, slopes * family.weights) + point
        ways = np.einsum("ac,kci->kai", family.contrasts, ways)
        hessian = np.einsum("kai,lai->kl", ways * family.weights, curvature.times(ways))
        step = np.linalg.solve(hessian + np.eye(2), -gradient)
        step /= max(abs(step).max() / MAX_LOG_STEP, 1)
        if step @ step < ROUGH_MODE:
            break
        for length in 0.5 ** np.arange(PLATT_STEPS):
            if (found := at(point + length * step)).log_score > best.log_score:
                point, best = point + length * step, found
                break
    return best


def moderation(design: Design, family: Family, cavities: np.ndarray) -> float:
    """The T with ``E[p(y | z)] = p(y | E[z] / T)``, at a typical row.

    Where all priors are flat it is 1, and the model is that of maximum likelihood.
    """
    if not design.count:
        return 1.0
    return float(np.exp(family.mean(np.log1p(family.softening * cavities).mean(axis=0)) / 2))


def stacked(family: Family, first: np.ndarray, second: np.ndarray) -> float:
    """The second's share in a mixture: its mean, if the log score is taken as a log-likelihood."""
    shares = np.linspace(0, 1, STACKING_GRID)
    scores = np.array([family.log_score(first + share * (second - first)) for share in shares])
    if not abs(scores[-1] - scores[0]) < DECISIVE:  # a little of it would widen every doubt
        return float(scores[-1] > scores[0])
    odds = np.exp(scores - scores.max())
    return float(shares @ odds / odds.sum())
