"""Where a run starts: its iterates, and the parameters that it is to learn."""

from typing import Any, NamedTuple

import numpy as np

from fastgamp import likelihoods
from fastgamp.common import checks
from fastgamp.matrices.products import Products
from fastgamp.model.base import Model
from fastgamp.solver.learning import Learner, Learning, Unknown
from fastgamp.solver.problem import Problem
from fastgamp.solver.result import Result, State

SPECTRAL_STEPS = 100
SPECTRAL_TRUST = 0.5  # the share of x's power that a spectral estimate is taken to explain


class Start(NamedTuple):
    """A state that leaves nothing out, and the learning of the two models."""

    state: State
    prior: Learning
    likelihood: Learning

    @property
    def learns(self) -> bool:
        """Whether there is anything to learn."""
        return bool(self.prior or self.likelihood)


def begin(problem: Problem, init: Result | State | None) -> tuple[Problem, Start]:
    """The problem with first values for what is to be learned, and its start."""
    given = State() if init is None else init.state if isinstance(init, Result) else init
    if not isinstance(given, State):
        raise TypeError(f"init must be a Result or a State; got {type(init).__name__}")
    z_power, x_power, rows_a_column = _scales(problem)
    rate = min(0.5, rows_a_column / 4)  # sparse enough to be recovered

    noise: Any = problem.likelihood._parts()[0].model
    is_probit = isinstance(noise, likelihoods.Probit)
    pin = is_probit and bool(noise._unknown or not problem.A._total(np.any(noise.var)))
    before = (init.prior, init.likelihood) if isinstance(init, Result) else (None, None)
    prior = _learning(problem, problem.prior, (x_power, rate), before[0], pin)
    if is_probit and noise._unknown:  # the labels have no scale, so the prior gives it
        z_power *= np.mean(prior.model._start(x_power)[1]) / x_power
    likelihood = _learning(problem, problem.likelihood, (z_power,), before[1], False)

    problem = problem._replace(prior=prior.model, likelihood=likelihood.model)
    return problem, Start(_state(given, problem, x_power), prior, likelihood)


def _scales(problem: Problem) -> tuple[float, float, float]:
    """The mean squares of z and x that the data suggests, and how many rows there are a column."""
    rows, columns = problem.A._squares
    noise: Any
    ((noise, _, observed),) = problem.likelihood._parts()
    used = observed * (rows > 0)
    count, squares = problem.A._total((used.sum(), np.sum(used * rows)))
    if not squares:
        return 1.0, 1.0, 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        power = noise._power(lambda values: problem.A._total(np.sum(used * values)) / count) or 1.0
        x_power = power * (count / squares)
    return (
        (power, x_power, count / np.count_nonzero(columns)) if 0 < x_power < np.inf else (1, 1, 1)
    )


def _learning(
    problem: Problem, model: Model, scales: tuple[float, ...], before: Model | None, pin: bool
) -> Learning:
    """With `pin`, the first part that has a scale keeps it, if nothing given fixes it."""
    parts: list[Any] = [part.model for part in model._parts()]
    earlier: list[Any] = [part.model for part in before._parts()] if before else []
    if list(map(type, earlier)) != list(map(type, parts)):
        earlier = [None] * len(parts)
    anchor = next((k for k, part in enumerate(parts) if part._units), None) if pin else None

    learners: list[Learner | None] = []
    for k, part in enumerate(parts):
        unknowns = _unknowns(part, scales, problem.is_complex)
        anchored = k == anchor and not any(
            np.any(getattr(part, name)) for name in part._units if name not in part._unknown
        )
        units = part._units if anchored else {}
        learners.append(Learner(unknowns, earlier[k], units) if unknowns else None)
    return Learning(model, learners)


def _unknowns(model: Any, scales: tuple[float, ...], is_complex: bool) -> list[Unknown]:
    unknowns = []
    for name, asked in model._unknown.items():
        domain, start, unit = model._learnable[name], model._guess(*scales)[name], 1.0
        if asked.start is not None:
            start = asked.start + np.zeros_like(start)
        if domain == "location":
            start, unit = start + (0j if is_complex else 0.0), np.sqrt(scales[0])
        unknowns.append(Unknown(name, domain, start, unit))
    return unknowns


def _state(given: State, problem: Problem, power: float) -> State:
    """The checked state, with defaults for what it leaves out."""
    prior = problem.prior
    (m, n), (mean, variance) = problem.A.shape, prior._start(power)
    checks.require(f"the variance of {prior._title}", variance, np.isfinite(variance), "finite")
    blind = isinstance(problem.likelihood._parts()[0].model, likelihoods.Magnitude)
    if blind and given.x is None and np.all(abs(mean) ** 2 <= 1e-12 * variance):
        mean = _spectral_direction(problem) * np.sqrt(SPECTRAL_TRUST * n * power)
        variance = (1 - SPECTRAL_TRUST) * power

    real = not problem.is_complex
    x = mean if given.x is None else checks.scalar_or_vector("init.x", given.x, real=real)
    x_var = variance if given.x_var is None else checks.non_negative("init.x_var", given.x_var)
    s = 0.0 if given.s is None else checks.scalar_or_vector("init.s", given.s, real=real)
    checks.length("init.x", x, n, f"A has {n} columns")
    checks.length("init.x_var", x_var, n, f"A has {n} columns")
    checks.length("init.s", s, m, f"A has {m} rows")
    return State(x=x, x_var=x_var, s=s)


def _spectral_direction(problem: Problem) -> np.ndarray:
    """The leading eigenvector of ``A^H diag(T(y)) A``, by power steps from a fixed start.

    ``T = (u - 1) / (u + 1)``, for u the normalised square of y, follows Mondelli and Montanari.
    """
    A, (_, power, _) = problem.A, _scales(problem)
    noise: Any
    ((noise, _, observed),) = problem.likelihood._parts()
    rows = A._squares.rows
    squares = np.where(rows > 0, rows, np.inf)
    u = noise.y**2 / (power * squares)
    weights = observed * (u - 1) / (u + 1) / squares
    products = Products(A, problem.is_complex, problem.threads)

    parts = 1 + problem.is_complex
    x: Any = np.random.default_rng(0).standard_normal(parts * A.shape[1]).view(products.dtype)
    shift = 0.0  # lifts the negative end of the spectrum, as soon as that shows itself
    for _ in range(SPECTRAL_STEPS):
        x /= np.sqrt(np.sum(abs(x) ** 2)) or 1.0
        image = products.backward(weights * products.forward(x)[0])[0]
        shift = max(shift, -float(np.sum(x.conj() * image).real))
        x = image + shift * x
    return x / (np.sqrt(np.sum(abs(x) ** 2)) or 1.0)
