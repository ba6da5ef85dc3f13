"""A design under a prior that the user gives."""

import functools
import math

import numpy as np

from fastgamp import likelihoods, priors
from fastgamp.regression import calibration
from fastgamp.regression.candidates import Candidate
from fastgamp.regression.design import Design
from fastgamp.regression.families import Family
from fastgamp.regression.ridge import Limits
from fastgamp.regression.spread import joined
from fastgamp.solver.result import Result, has_messages, messages_of
from fastgamp.solver.solver import Solver, finished

# Of each class, under a prior that is given.
MAX_TURNS = 30


class GivenPrior(Candidate):
    """By `Solver`, with a copy of the `prior` for each label. Several classes take turns."""

    def __init__(self, design: Design, family: Family, limits: Limits, prior: priors.Prior) -> None:
        super().__init__(design, family)
        if prior.is_complex:
            raise ValueError("a linear model's prior must be real")
        self._limits, self._prior = limits, joined(design, [prior] * design.count)
        self._learns, self.residuals = prior.learns, []
        z = np.repeat(
            family.intercepts()[:, None] * design.table.has_intercept, design.shape[0], axis=1
        )
        self._results: dict[int, Result] = {}
        for _ in range(min(limits.max_iter, MAX_TURNS)):
            last = z.copy()
            for output in range(len(z)):
                z[output] = design.times(self._solve(z, output).x)
            move = np.sum(np.var(z - last, axis=0))
            if is_settled := move <= limits.tol * np.sum(np.var(z, axis=0)):
                break

        results = list(self._results.values())
        self.converged = is_settled and all(result.converged for result in results)
        noise_var = float(results[0].likelihood.noise().var)
        self.noise_var = noise_var if family.has_noise else 1.0
        unit = 1.0 if family.has_noise else 1 / math.sqrt(noise_var)  # a probit's is its noise
        self.x, rows = np.array([r.x for r in results]), [messages_of(r)[0] for r in results]
        self.left_out = np.array([own.denoiser_input for own in rows])
        self.cavities = np.array([own.cavity for own in rows]) / noise_var
        slope = unit / calibration.moderation(design, family, self.cavities)
        self.calibration = calibration.unchanged(family, self.left_out, slope)

    @functools.cached_property
    def variances(self) -> np.ndarray:  # type: ignore[override]
        design, learned = self.design, [result.prior for result in self._results.values()]
        each = np.mean([np.resize(own.known_moments()[1], design.shape[1]) for own in learned], 0)
        return design.by_label(each) / np.maximum(design.by_label(np.ones(len(each))), 1)

    def _solve(self, z: np.ndarray, output: int) -> Result:
        limits = self._limits
        noise = self.family.likelihood(z, output, self._learns)
        problem, start = (self.design, self._prior, noise), self._results.get(output)
        solver = Solver(*problem, tol=limits.tol, max_iter=limits.max_iter, init=start)
        if not has_messages(result := finished(solver, limits.on_step)):
            result = finished(Solver(*problem, max_iter=1))  # one step still gives a posterior
        self._results[output] = result
        self.residuals = max(self.residuals, result.history.residual.tolist(), key=len)
        return result

    def _models(self, output: int) -> tuple[priors.Prior, likelihoods.Likelihood]:
        return self._results[output].prior, self._results[output].likelihood
