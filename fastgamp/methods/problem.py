"""What a method is given: a checked problem, and where to start on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastgamp.common import Pair, Reals, checks
from fastgamp.common.records import Record, Saved
from fastgamp.kernels.planes import Layout
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import Matrix, Meter, Products, SharedSweep, Sweep, SweepBuffers
from fastgamp.methods.learning import (
    GAUSSIAN_HYPERPRIOR_WEIGHT,
    HYPERPRIOR_WEIGHT,
    Learner,
    Learning,
)
from fastgamp.methods.spectral_start import spectral_start
from fastgamp.model.base import Mode, Parameter
from fastgamp.priors import Prior


class StepsizeRule(NamedTuple):
    """How GAMP gets its cavities ``1 / nu_p`` and ``1 / tau_r``, the inverses of its stepsizes.

    With the defaults they are products with ``S = |A|^2``, as in the paper's Algorithm 1.

    Attributes
    ----------
    rows, columns : ndarray or float, optional
        If given, each side's cavities are these times `cavity_scale`.
    mean_square : float, optional
        For scalar stepsizes (Algorithm 2), the value that stands for every entry of S. Without it,
        the cavities that are given stay fixed.
    relaxation : float
        ``A x`` is extrapolated by this multiple of its last move, as in PDHG.
    """

    rows: Reals | None = None
    columns: Reals | None = None
    mean_square: Parameter = None
    relaxation: float = 0.0

    @property
    def are_fixed(self) -> bool:
        return self.rows is not None and self.mean_square is None

    def cavity_scale(self, derivative_sum: float) -> float:
        """Return the factor of one side's cavities, given the other side's sum of x_var or nu_s."""
        return 1.0 if self.mean_square is None else self.mean_square * derivative_sum


class Problem(NamedTuple):
    """A matrix and models that fit together, and the options that a method must honour."""

    A: Matrix
    prior: Prior
    likelihood: Likelihood
    mode: Mode
    layout: Layout  # of x and its variance, and likewise of z
    threads: int
    steps: StepsizeRule
    damping: tuple[float, float] | None  # theta_s and theta_x, or None to leave them to the method
    rotate: bool | None
    meter: Meter  # a method adds to it every pass that it makes without `products`
    memo: dict[object, Any] | None = None  # that of A, if the caller has prepared it
    shared_sweep: SharedSweep | None = None  # of the problems that share A, if there are several
    tol: float = 0.0  # the residual at which the run will stop, so that no step need go further

    @property
    def learns(self) -> bool:
        return self.prior.learns or self.likelihood.learns

    def products(self) -> Products:
        """Return new buffers for single products with A, which count on this problem's meter."""
        return Products(self.A, self.layout.is_complex, self.threads, self.meter)

    def step_sweep(self, buffers: SweepBuffers) -> Sweep:
        """Return the sweep that every step takes. The steps of other problems may share it."""
        return (self.shared_sweep or self.A).sweep(buffers)

    def natural_dual_step(self, x_var: Reals) -> float:
        """Return a scalar `nu_p` in the problem's units: the likelihood's average curvature.

        A constraint has no curvature, or an infinite one. For that, return the `nu_p` of GAMP's
        first step from `x_var`.
        """
        A = self.A
        likelihood = self.likelihood
        has_exact_rows = not np.all(likelihood.noise().var)
        z = np.full(A.shape[0], likelihood.anchor(), self.layout.dtype)
        _, nu_s = likelihood.evaluate("map", z, 0.0)[0]
        local_sums = len(nu_s), nu_s.sum(), A.squares.rows.sum(), has_exact_rows
        m, curvature, frobenius_squared, any_exact_rows = A.team.total(local_sums)
        if curvature and not any_exact_rows:
            return float(curvature / m)
        p_var = float(frobenius_squared / m * np.mean(x_var))
        return 1 / p_var if p_var else 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """The damped iterates, from which a run can start. What is left out takes its default.

    Attributes
    ----------
    x, x_var : ndarray or float, optional
        The paper's ``x^t`` and ``tau_x^t``. By default, the prior's mean and variance.
    s : ndarray or float, optional
        The paper's ``s^(t-1)``, with its sign: ``r = x - tau_r A^H s``. By default 0.
    """

    x: Parameter = None
    x_var: Parameter = None
    s: Parameter = None


class Start(NamedTuple):
    """Where a run starts, and the learning of its models, which every method of the run shares."""

    state: State  # it leaves nothing out, though it may hold scalars
    prior: Learning[Prior]
    likelihood: Learning[Likelihood]
    theta: float = 1.0  # the damping that an earlier run ended with
    is_warm: bool = False  # whether x was given
    z_power: float = 1.0  # the mean of |z|^2 that the data suggests
    # Whether the guess at the noise might hide part of a sparse x; see `propagation`.
    noise_may_hide_signal: bool = False
    cavities: Pair | None = None  # the cavities of an earlier run's last messages

    @property
    def learns(self) -> bool:
        return self.prior.has_unknowns or self.likelihood.has_unknowns

    @property
    def learners(self) -> list[Learner]:
        """Those of the likelihood, and then those of the prior."""
        return [*self.likelihood.learners.values(), *self.prior.learners.values()]

    @property
    def offset_count(self) -> int:
        """How many real numbers are learned of both models."""
        return self.likelihood.size + self.prior.size

    def reset(self) -> None:
        """Forget what has been learned."""
        self.prior.reset()
        self.likelihood.reset()

    def learning_to_arrays(self) -> Record:
        """Return what a checkpoint stores of the models' learning."""
        return {"prior": self.prior.to_arrays(), "likelihood": self.likelihood.to_arrays()}

    def restore_learning(self, saved: Saved) -> None:
        """Go on learning from what `learning_to_arrays` stored."""
        self.prior.restore(saved.under("prior"))
        self.likelihood.restore(saved.under("likelihood"))


class DataScales(NamedTuple):
    """What y and A say before any iteration. Empty and masked rows, and empty columns, are out.

    For a batch, each is a column with a value for each problem.
    """

    z_power: Parameter = 1.0  # the mean of |z|^2
    x_power: Parameter = 1.0  # the mean of |x|^2
    rows_per_column: Parameter = 1.0


class Learnings(NamedTuple):
    """The learning of both models, with the fields of `Start` that depend on it."""

    prior: Learning[Prior]
    likelihood: Learning[Likelihood]
    z_power: Parameter
    noise_may_hide_signal: Parameter


def begin(
    problem: Problem, given: State, earlier: tuple[Prior, Likelihood] | None = None
) -> tuple[Problem, Start]:
    """Return the problem with a first value for each unknown parameter, and where to start on it.

    The values are those of the `earlier` models if they have them, and else follow from the data.
    """
    scales = _data_scales(problem)
    has_given_noise = not problem.likelihood.learns and np.any(problem.likelihood.noise().var)
    prior, likelihood, z_power, noise_may_hide_signal = learnings(
        problem.prior,
        problem.likelihood,
        scales,
        problem.layout.is_complex,
        earlier,
        has_given_noise=bool(problem.A.team.total(has_given_noise)),
        mean_x_var=lambda model: float(np.mean(model.start(scales.x_power)[1])),
    )
    started = problem._replace(prior=prior.model, likelihood=likelihood.model)
    start = Start(
        state=_completed_state(given, started, scales.x_power),
        prior=prior,
        likelihood=likelihood,
        is_warm=given.x is not None,
        z_power=z_power,
        noise_may_hide_signal=bool(noise_may_hide_signal),
    )
    return started, start


def learnings(
    prior: Prior,
    likelihood: Likelihood,
    scales: DataScales,
    is_complex: bool,
    earlier: tuple[Prior, Likelihood] | None,
    has_given_noise: bool,
    mean_x_var: Callable[[Prior], Reals],
) -> Learnings:
    """Begin to learn the models of one problem, or of a batch.

    `mean_x_var` gives the average variance with which x would start under a prior.
    """
    earlier_prior, earlier_likelihood = earlier or (None, None)
    rate = np.minimum(0.5, scales.rows_per_column / 4)  # sparse enough to be recovered
    # Signs leave the scale of x free, unless a given noise variance fixes it.
    keep_scale = likelihood.traits.sign_only and not has_given_noise
    is_gaussian = prior.traits.gaussian and likelihood.traits.gaussian
    weight = GAUSSIAN_HYPERPRIOR_WEIGHT if is_gaussian else HYPERPRIOR_WEIGHT
    of_prior = Learning(
        prior, (scales.x_power, rate), is_complex, earlier_prior, keep_scale, weight
    )

    z_power = scales.z_power
    if likelihood.traits.sign_only and likelihood.learns:
        # Signs say nothing of the size of z, so that follows from the prior.
        z_power = z_power * (mean_x_var(of_prior.model) / scales.x_power)
    of_likelihood = Learning(
        likelihood, (z_power,), is_complex, earlier_likelihood, hyperprior_weight=weight
    )
    is_wide = scales.rows_per_column < 1
    may_hide = is_wide & (not earlier and _learns_sparsity_and_noise(prior, likelihood))
    return Learnings(of_prior, of_likelihood, z_power, may_hide)


def restart(problem: Problem, start: Start, attempt: int) -> Start:
    """Return the start of a further `attempt` at a problem whose measurements are magnitudes."""
    x, x_var = spectral_start(problem, _data_scales(problem).x_power, attempt)
    return start._replace(state=State(x=x, x_var=x_var, s=0.0), is_warm=False, cavities=None)


def _data_scales(problem: Problem) -> DataScales:
    """Return the scales that the data suggests, or ones if it suggests none that are finite."""
    row_squares, column_squares = problem.A.squares
    observed = problem.likelihood.noise().observed
    uses_every_row = not np.ndim(observed) and row_squares.all()
    used = None if uses_every_row else observed * (row_squares > 0)

    def sum_over_rows(values: Reals) -> float:
        terms = np.broadcast_to(values, row_squares.shape) if used is None else used * values
        return problem.A.team.total(np.sum(terms))

    m = sum_over_rows(1.0)
    frobenius_squared = sum_over_rows(row_squares)
    if not frobenius_squared:
        return DataScales()
    with np.errstate(over="ignore", invalid="ignore"):
        z_power = problem.likelihood.power(lambda values: sum_over_rows(values) / m) or 1.0
        x_power = z_power * (m / frobenius_squared)
    if not 0 < x_power < np.inf:
        return DataScales()
    return DataScales(z_power, x_power, m / np.count_nonzero(column_squares))


def _learns_sparsity_and_noise(prior: Prior, likelihood: Likelihood) -> bool:
    """Return True if a non-convex prior is learned, and so is Gaussian noise from a guess."""
    if not (prior.learns and not prior.traits.convex and likelihood.traits.gaussian):
        return False
    variances = (part.model.unknown.get("var") for part in likelihood.parts())
    return any(var is not None and var.start is None for var in variances)


def _completed_state(given: State, problem: Problem, x_power: float) -> State:
    """Check the `given` state, and return it with defaults for what it leaves out."""
    m, n = problem.A.shape
    prior = problem.prior
    x, x_var = prior.start(x_power)
    checks.require(f"the variance of {prior.title}", x_var, np.isfinite(x_var), "finite")
    # Magnitudes have no gradient at x = 0, so a run would never leave it.
    lacks_phase = problem.likelihood.traits.magnitude_only and given.x is None
    if lacks_phase and np.all(np.abs(x) ** 2 <= 1e-12 * x_var):
        x, x_var = spectral_start(problem, x_power, attempt=0)

    is_real = not problem.layout.is_complex
    if given.x is not None:
        x = checks.scalar_or_vector("init.x", given.x, real=is_real)
    if given.x_var is not None:
        x_var = checks.non_negative("init.x_var", given.x_var)
    s = 0.0 if given.s is None else checks.scalar_or_vector("init.s", given.s, real=is_real)
    checks.length("init.x", x, n, f"A has {n} columns")
    checks.length("init.x_var", x_var, n, f"A has {n} columns")
    checks.length("init.s", s, m, f"A has {m} rows")
    return State(x=x, x_var=x_var, s=s)
