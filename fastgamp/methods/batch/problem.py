"""What a method is given for a batch: the problems, and where each starts."""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.common import Numbers, Pair, Reals
from fastgamp.kernels.planes import Layout
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import Batch
from fastgamp.methods.learning import Learning
from fastgamp.methods.problem import DataScales, State, StepsizeRule, learnings
from fastgamp.model.base import Mode, Parameter
from fastgamp.model.batch import EVERY
from fastgamp.priors import Prior


class BatchProblem(NamedTuple):
    """A batch and models that fit together. The fields are as in `Problem`.

    The models' parameters broadcast against (b, n) or (b, m). The `steps` are for all problems'
    rows and columns one after another, and have a `mean_square` for each problem.
    """

    A: Batch
    prior: Prior
    likelihood: Likelihood
    mode: Mode
    layout: Layout
    threads: int
    steps: StepsizeRule
    damping: tuple[float, float] | None
    tol: float

    @property
    def learns(self) -> bool:
        return self.prior.learns or self.likelihood.learns

    @property
    def z_shape(self) -> tuple[int, int]:
        count, m, _ = self.A.shape
        return count, m

    @property
    def x_shape(self) -> tuple[int, int]:
        count, _, n = self.A.shape
        return count, n


class BatchStart(NamedTuple):
    """Where each problem starts, and the learning of the models. The fields are as in `Start`.

    `rows` and `columns` have the axes (plane, problem, entry), along which they may be broadcast.
    """

    rows: np.ndarray  # the planes of s, and a nu_s of 0
    columns: np.ndarray  # those of x and x_var
    prior: Learning[Prior]
    likelihood: Learning[Likelihood]
    thetas: np.ndarray
    is_warm: bool
    z_power: np.ndarray
    noise_may_hide_signal: np.ndarray
    cavities: Pair | None = None


def begin(
    problem: BatchProblem, given: State, earlier: tuple[Prior, Likelihood] | None = None
) -> BatchStart:
    """Do for each problem what `fastgamp.methods.begin` does for one.

    The arrays that are `given` have the shape of x or of z.
    """
    count = len(problem.A)
    layout = problem.layout
    likelihood = problem.likelihood.in_batch(problem.z_shape, EVERY)
    scales = _data_scales(problem, likelihood.noise().observed)

    def start_of(prior: Prior) -> Pair:
        """Return the first x and x_var. Only an improper prior's depend on the data."""
        x, x_var = prior.in_batch(problem.x_shape, EVERY).start(math.nan)
        x, x_var = (_by_problem(moment, problem.x_shape) for moment in (x, x_var))
        return x, np.where(np.isnan(x_var), scales.x_power, x_var)

    models = learnings(
        problem.prior,
        problem.likelihood,
        scales,
        layout.is_complex,
        earlier,
        has_given_noise=not likelihood.learns and bool(np.any(likelihood.noise().var)),
        mean_x_var=lambda prior: start_of(prior)[1].mean(axis=1, keepdims=True),
    )
    prior = models.prior.model
    x, x_var = start_of(prior)
    if not np.isfinite(x_var).all():
        k = np.argmin(np.isfinite(x_var).all(axis=1))
        raise ValueError(
            f"the variance of {prior.title} must be finite, but in problem {k} it is not"
        )

    x = x if given.x is None else given.x
    x_var = x_var if given.x_var is None else given.x_var
    return BatchStart(
        _planes(0.0 if given.s is None else given.s, 0.0, layout, problem.z_shape),
        _planes(x, x_var, layout, problem.x_shape),
        models.prior,
        models.likelihood,
        thetas=np.ones(count),
        is_warm=given.x is not None,
        z_power=np.ravel(models.z_power),
        noise_may_hide_signal=np.ravel(models.noise_may_hide_signal),
    )


def _by_problem(values: Numbers, shape: tuple[int, int]) -> np.ndarray:
    """Return a number, or a value for each entry of a batch, as an array that broadcasts."""
    return np.reshape(values, shape if np.ndim(values) else (1, 1))


def _planes(mean: Numbers, variance: Reals, layout: Layout, shape: tuple[int, int]) -> np.ndarray:
    """Return the planes of a start, which take no memory for the axes that it is constant along."""
    least_shape = np.broadcast_shapes(np.shape(mean), np.shape(variance), (1, 1))
    planes = layout.fill(np.empty((layout.parts + 1, *least_shape)), mean, variance)
    return np.broadcast_to(planes, (len(planes), *shape))


@np.errstate(all="ignore")
def _data_scales(problem: BatchProblem, observed: Reals) -> DataScales:
    """Return each problem's scales as a column, with ones where they would not be finite."""
    row_squares, column_squares = problem.A.squares
    used = _by_problem(observed, problem.z_shape) * (row_squares > 0)

    def sum_over_rows(values: Reals) -> np.ndarray:
        return np.einsum("ki,ki->k", used, np.broadcast_to(values, used.shape))[:, None]

    m = sum_over_rows(1.0)

    def mean(values: Reals) -> Parameter:
        return sum_over_rows(values) / m

    power = problem.likelihood.as_given().power(mean)
    z_power = np.where(power, power, 1.0)
    x_power = z_power * (m / sum_over_rows(row_squares))
    rows_per_column = m / np.count_nonzero(column_squares, axis=1, keepdims=True)
    is_finite = (x_power > 0) & (x_power < np.inf)
    return DataScales(
        *(np.where(is_finite, each, 1.0) for each in (z_power, x_power, rows_per_column))
    )
