"""Bayesian regression and classification with nothing to tune.

A sparse and a dense prior each learn their parameters, and leave-one-out chooses between them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastgamp import likelihoods, priors
from fastgamp.common import Reals, Rows
from fastgamp.linear.design import Design
from fastgamp.linear.model import LinearModel, for_each_class
from fastgamp.solver.result import Result, has_messages, messages_of
from fastgamp.solver.solver import Solver
from fastgamp.uncertainty.marginals import inclusion_prob

# Handicaps on the leave-one-out loss, as shares of the loss of predicting from no features.
DENSE_HANDICAP = 0.005  # in a tie, the sparse prior says more
UNCONVERGED_HANDICAP = 0.05  # and its residual: the loss is known only at a fixed point


class Settings(NamedTuple):
    """How to fit. A given `prior` is on the coefficients as they are, so nothing is rescaled."""

    prior: priors.Prior | None = None
    fit_intercept: bool = True
    tol: float = 1e-3
    max_iter: int = 500
    on_step: Callable[[float], object] = lambda residual: None


class Fit(NamedTuple):
    """A model, its leave-one-out R^2 or accuracy, and the run chosen for each output."""

    model: LinearModel
    loo_score: float
    results: list[Result]

    @property
    def converged(self) -> bool:
        return all(result.converged for result in self.results)


def fit_regression(X: Rows, y: np.ndarray, settings: Settings) -> Fit:
    """Fit ``y = X coef + intercept + Gaussian noise``."""
    design = Design(X, settings.fit_intercept, settings.prior is None)
    level = float(y.mean() if np.ptp(y) else y[0]) if settings.fit_intercept else 0.0
    centred = y - level
    energy = float(np.sum(centred**2))

    def loss(result: Result) -> float:
        return float(np.sum((centred - messages_of(result)[0].field) ** 2) / (energy or 1))

    # Centring has already integrated a flat intercept out.
    result = _best(design, priors.Gaussian(var=0), likelihoods.Gaussian(centred), loss, settings)
    noise_var = result.likelihood.noise().var if energy else 0.0
    level_var = noise_var / len(y) * settings.fit_intercept
    row = *_coefficients(result, design, 1.0), level, level_var, noise_var
    return Fit(_stacked(design, [row]), 1 - loss(result), [result])


def fit_classification(X: Rows, codes: np.ndarray, settings: Settings) -> Fit:
    """Fit probit models to classes that are numbered from 0, one against the rest."""
    design, count = Design(X, settings.fit_intercept, settings.prior is None), codes.max() + 1
    rows, results = [], []
    for code in range(count) if count > 2 else [1]:
        signs = np.where(codes == code, 1.0, -1.0)
        scaled = settings.prior is not None and not settings.prior.learns
        noise = likelihoods.Probit(signs, var=1) if scaled else likelihoods.Probit(signs)
        intercept = priors.Uniform() if settings.fit_intercept else priors.Gaussian(var=0)
        results.append(result := _best(design, intercept, noise, _log_loss, settings))
        unit = np.sqrt(result.likelihood.noise().var)
        level = result.x[-1] / unit, result.x_var[-1] / unit**2
        rows.append((*_coefficients(result, design, unit), *level, 1.0))

    margins = for_each_class(np.transpose([_left_out_margins(result) for result in results]))
    return Fit(_stacked(design, rows), float(np.mean(margins.argmax(axis=1) == codes)), results)


def _best(
    design: Design,
    intercept: priors.Prior,
    likelihood: likelihoods.Likelihood,
    loss: Callable[[Result], float],
    settings: Settings,
) -> Result:
    candidates = [(priors.BernoulliGaussian(), 0.0), (priors.Gaussian(), DENSE_HANDICAP)]
    scored = []
    for prior, handicap in candidates if settings.prior is None else [(settings.prior, 0.0)]:
        blocks = priors.Blocks([(len(design.scales), prior), (1, intercept)])
        solver = Solver(design.A, blocks, likelihood, tol=settings.tol, max_iter=settings.max_iter)
        while solver.status is None:
            settings.on_step(solver.step())
        if not has_messages(result := solver.result()):  # one step still gives a posterior
            solver = Solver(design.A, blocks, likelihood, max_iter=1)
            solver.step()
            result = solver.result()
        doubt = 0.0 if result.converged else UNCONVERGED_HANDICAP + result.history.residual.min()
        scored.append((loss(result) + handicap + doubt, result))
    return min(scored, key=lambda pair: np.nan_to_num(pair[0], nan=np.inf))[1]


def _left_out_margins(result: Result) -> np.ndarray:
    rows = messages_of(result)[0]
    return rows.field / np.sqrt(rows.spread + result.likelihood.noise().var)


def _log_loss(result: Result) -> float:
    from scipy.special import entr, log_ndtr

    signs = result.likelihood.noise().y
    entropy = np.sum(entr([np.mean(signs > 0), np.mean(signs < 0)]))
    return float(-np.mean(log_ndtr(signs * _left_out_margins(result))) / entropy)


def _coefficients(result: Result, design: Design, unit: Reals) -> tuple[np.ndarray, ...]:
    scales = design.scales / unit
    try:
        included = inclusion_prob(messages_of(result)[1])[:-1] * (scales > 0)
    except ValueError:  # a prior that is only a denoiser
        included = np.full(len(scales), np.nan)
    return result.x[:-1] * scales, result.x_var[:-1] * scales**2, included


def _stacked(design: Design, rows: Sequence[tuple[Reals, ...]]) -> LinearModel:
    return LinearModel(design.means, *map(np.array, zip(*rows, strict=True)))
