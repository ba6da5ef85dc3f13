"""The misfits of a batch's problems at their fixed points, where the state holds the scores."""

from typing import Any

import numpy as np

from fastgamp.common import ROUNDING_ERRORS
from fastgamp.kernels.entrywise import entries, read
from fastgamp.kernels.jit import borrowing_sums
from fastgamp.kernels.parallel import over_range
from fastgamp.kernels.special import squared_modulus
from fastgamp.kernels.task import Static, Task, span
from fastgamp.likelihoods import Likelihood
from fastgamp.methods.batch.base import Iterates
from fastgamp.methods.batch.problem import BatchProblem
from fastgamp.methods.misfit import Misfit, has_misfit, row_terms
from fastgamp.model.base import DENOISER_WORK
from fastgamp.model.batch import EVERY


def misfits_at_fixed_points(
    problem: BatchProblem, likelihood: Likelihood, iterates: Iterates, problems: np.ndarray
) -> Misfit:
    """Return what `MisfitEstimator` would for each of some `problems`, under this `likelihood`."""
    if not has_misfit(likelihood, problem.mode):
        return Misfit()
    _, noise_var, counts = likelihood.in_batch(problem.z_shape, EVERY).noise()
    sums = np.empty((4, len(problems)))
    task = Task(
        _sum_terms,
        problems,
        iterates.row_state,
        iterates.row_inputs,
        Static(problem.layout.parts),
        problem.A.squares.rows,
        (noise_var, counts),
        ROUNDING_ERRORS * problem.A.eps,
        sums,
    )
    over_range(task, len(problems), problem.threads, DENOISER_WORK * problem.z_shape[1])()
    return Misfit.of_sums(sums, problem.layout.is_complex)


@borrowing_sums
def _sum_terms(
    chunk: int,
    start: int,
    stop: int,
    problems: np.ndarray,
    state: np.ndarray,
    inputs: np.ndarray,
    parts: Static,
    row_squares: np.ndarray,
    noise: tuple[Any, Any],
    error: float,
    sums: np.ndarray,
) -> None:
    m = row_squares.shape[1]
    for k in span(start, stop):
        first = np.uint64(problems[k] * m)
        has_noise = False
        for i in span(0, m):
            has_noise |= entries(noise, first + i)[0] != 0
        scores = upward_curvature = expected = expected_squares = 0.0
        for i in span(0, m):
            s, nu_s = read(state, first + i, parts)
            p, p_var = read(inputs, first + i, parts)
            noise_var, count = entries(noise, first + i)
            weight = (row_squares[problems[k], i] > 0) * (noise_var if has_noise else 1.0)
            rounding = (error * nu_s) ** 2 * squared_modulus(p)
            terms = row_terms(squared_modulus(s), nu_s, rounding, p_var, count, weight)
            scores += terms[0]
            upward_curvature += terms[1]
            expected += terms[2]
            expected_squares += terms[2] ** 2
        sums[0, k] = scores
        sums[1, k] = upward_curvature
        sums[2, k] = expected
        sums[3, k] = expected_squares
