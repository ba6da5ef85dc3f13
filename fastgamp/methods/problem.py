"""What a method is given: a checked problem, and where to start on it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastgamp.common import Pair, Reals, checks
from fastgamp.common.records import Record
from fastgamp.kernels.planes import Layout
from fastgamp.likelihoods import Likelihood
from fastgamp.linalg.krylov import leading_vector
from fastgamp.matrices import Matrix, Meter, Products, SharedSweep, Sweep, SweepBuffers
from fastgamp.methods.learning import Learning
from fastgamp.model.base import Mode, Parameter
from fastgamp.priors import Prior

# Power steps; the gap is narrow where measurements are few.
SPECTRAL_STEPS = 100
# The share of x's power that their answer is taken to explain.
SPECTRAL_TRUST = 0.5


class Profiles(NamedTuple):
    """The spreads ``1 / nu_p`` and ``1 / tau_r`` up to a factor each. None means from S."""

    rows: Reals | None = None
    columns: Reals | None = None
    # With scalar steps, every entry of S counts as this, so a factor is this times a sum of slopes.
    mean_square: float | None = None
    relaxation: float = 0.0

    @property
    def are_fixed(self) -> bool:
        return self.rows is not None and self.mean_square is None

    def factor(self, slopes: float) -> float:
        """One side's factor, given the sum of the other side's slopes."""
        return 1.0 if self.mean_square is None else self.mean_square * slopes


class Problem(NamedTuple):
    """A matrix and models that fit together, and the options that a method must honour."""

    A: Matrix
    prior: Prior
    likelihood: Likelihood
    mode: Mode
    layout: Layout  # of x and its variance, and likewise of z
    threads: int
    steps: Profiles
    damping: tuple[float, float] | None  # None if it is left to the method
    rotate: bool | None
    meter: Meter  # a method adds to it every pass that it makes without `products`
    shared_sweep: SharedSweep | None = None  # of the problems that share A, if there are several
    tol: float = 0.0  # the residual at which the run will stop, so that no step need go further

    @property
    def learns(self) -> bool:
        return self.prior.learns or self.likelihood.learns

    def products(self) -> Products:
        """New buffers for single products with A."""
        return Products(self.A, self.layout.is_complex, self.threads, self.meter)

    def iterated(self, ports: SweepBuffers) -> Sweep:
        """The sweep that every step takes, which other problems' steps may share."""
        return (self.shared_sweep or self.A).sweep(ports)

    def natural_dual_step(self, x_var: Reals) -> float:
        """A scalar `nu_p` in the problem's own units: the likelihood's average curvature."""
        A, is_exact = self.A, not np.all(self.likelihood.noise().var)
        z = np.full(A.shape[0], self.likelihood.anchor(), self.layout.dtype)
        nu_s = self.likelihood.evaluate("map", z, 0.0)[0][1]
        sums = len(nu_s), nu_s.sum(), A.squares.rows.sum(), is_exact
        m, curvature, energy, any_exact = A.team.total(sums)
        # A constraint has no curvature, or an infinite one. Then take GAMP's own first step.
        p_var = float(energy / m * np.mean(x_var)) or 1.0
        return 1 / p_var if any_exact or not curvature else float(curvature / m)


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
    """A state that leaves nothing out, though it may hold scalars, and the models' learning."""

    state: State
    prior: Learning[Prior]
    likelihood: Learning[Likelihood]
    theta: float = 1.0  # the damping that an earlier run ended with
    is_warm: bool = False  # whether x was given
    z_power: float = 1.0  # the mean of |z|^2 that the data suggests
    may_be_quiet: bool = (
        False  # whether a guess at the noise might hide a sparse x; see `Propagation`
    )
    spreads: Pair | None = None  # those of an earlier run's last messages

    @property
    def learns(self) -> bool:
        return bool(self.prior or self.likelihood)

    def reset(self) -> None:
        """Forget what has been learned."""
        self.prior.reset()
        self.likelihood.reset()

    def learned(self) -> Record:
        """What a checkpoint holds of that."""
        return {"prior": self.prior.state(), "likelihood": self.likelihood.state()}


def begin(
    problem: Problem, given: State, earlier: tuple[Prior, Likelihood] | None = None
) -> tuple[Problem, Start]:
    """The problem with first values, perhaps from `earlier` models, for what is to be learned."""
    z_power, x_power, rows_a_column = _scales(problem)
    rate = min(0.5, rows_a_column / 4)  # sparse enough to be recovered
    is_complex, noise = problem.layout.is_complex, problem.likelihood
    last_prior, last_noise = earlier or (None, None)

    # Signs have no scale unless their noise is given, so the prior's must then hold.
    is_noisy = bool(problem.A.team.total(not noise.learns and np.any(noise.noise().var)))
    pin = noise.traits.sign_only and not is_noisy
    prior = Learning(problem.prior, (x_power, rate), is_complex, last_prior, pin)
    if noise.traits.sign_only and noise.learns:
        z_power *= float(np.mean(prior.model.start(x_power)[1])) / x_power
    likelihood = Learning(noise, (z_power,), is_complex, last_noise, pin=False)

    asked = (part.model.unknown.get("var") for part in noise.parts())
    guesses = any(own is not None and own.start is None for own in asked) and not earlier
    is_sparse = problem.prior.learns and not problem.prior.traits.convex
    may_be_quiet = guesses and noise.traits.gaussian and is_sparse and rows_a_column < 1

    problem = problem._replace(prior=prior.model, likelihood=likelihood.model)
    state, is_warm = _state(given, problem, x_power), given.x is not None
    return problem, Start(
        state, prior, likelihood, is_warm=is_warm, z_power=z_power, may_be_quiet=may_be_quiet
    )


def _scales(problem: Problem) -> tuple[float, float, float]:
    """The mean squares of z and x that the data suggests, and how many rows there are a column."""
    (rows, columns), total = problem.A.squares, problem.A.team.total
    noise, observed = problem.likelihood, problem.likelihood.noise().observed
    used = observed * (rows > 0) if np.ndim(observed) or not rows.all() else None

    def summed(values: Reals) -> float:
        return total(np.sum(np.broadcast_to(values, rows.shape) if used is None else used * values))

    count, squares = summed(1.0), summed(rows)
    if not squares:
        return 1.0, 1.0, 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        power = noise.power(lambda values: summed(values) / count) or 1.0
        x_power = power * (count / squares)
    is_sound = 0 < x_power < np.inf
    return (power, x_power, count / np.count_nonzero(columns)) if is_sound else (1, 1, 1)


def _state(given: State, problem: Problem, power: float) -> State:
    """The checked state, with defaults for what it leaves out."""
    prior = problem.prior
    (m, n), (mean, variance) = problem.A.shape, prior.start(power)
    checks.require(f"the variance of {prior.title}", variance, np.isfinite(variance), "finite")
    blind = problem.likelihood.traits.magnitude_only
    if blind and given.x is None and np.all(np.abs(mean) ** 2 <= 1e-12 * variance):
        mean = _spectral_direction(problem) * np.sqrt(SPECTRAL_TRUST * n * power)
        variance = (1 - SPECTRAL_TRUST) * power

    real = not problem.layout.is_complex
    x = mean if given.x is None else checks.scalar_or_vector("init.x", given.x, real=real)
    x_var = variance if given.x_var is None else checks.non_negative("init.x_var", given.x_var)
    s = 0.0 if given.s is None else checks.scalar_or_vector("init.s", given.s, real=real)
    checks.length("init.x", x, n, f"A has {n} columns")
    checks.length("init.x_var", x_var, n, f"A has {n} columns")
    checks.length("init.s", s, m, f"A has {m} rows")
    return State(x=x, x_var=x_var, s=s)


def _spectral_direction(problem: Problem) -> np.ndarray:
    """The leading eigenvector of ``A^H diag(T(y)) A``, from a fixed start.

    ``T = (u - 1) / (u + 1)``, for u the normalised square of y, follows Mondelli and Montanari.
    """
    rows, noise = problem.A.squares.rows, problem.likelihood.noise()
    squares, products = np.where(rows > 0, rows, np.inf), problem.products()
    u = noise.y**2 / (_scales(problem)[1] * squares)
    weights = noise.observed * (u - 1) / (u + 1) / squares
    x = np.random.default_rng(0).standard_normal(problem.layout.parts * problem.A.shape[1])
    return leading_vector(products.normal(weights), x.view(products.dtype), SPECTRAL_STEPS)
