"""State evolution: the error to expect of sum-product GAMP on a large i.i.d. matrix."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import checks
from fastgamp.likelihoods import Likelihood
from fastgamp.model.pieces import Normal, quantile, shares
from fastgamp.priors import Prior

SAMPLES = 1 << 16

Measure = Callable[[np.ndarray, np.random.Generator], Likelihood]


def state_evolution(
    prior: Prior,
    likelihood: Likelihood | Measure,
    shape: tuple[int, int],
    *,
    entry_var: float = 1.0,
    n_iter: int = 30,
    signal: ArrayLike | None = None,
    is_complex: bool = False,
) -> np.ndarray:
    """The mean squared error of x at each iteration of undamped sum-product GAMP.

    It is exact as an m x n matrix of independent zero-mean entries grows, if the data follows
    the models::

        p_var = n entry_var error       z = p + N(0, p_var),  y ~ p(y | z)
        1 / r_var = m entry_var E nu_s(p, p_var, y)
        error = E x_var(x + N(0, r_var), r_var)

    The expectations are averages of the models' own denoisers over 65,536 quasi-random points.

    Parameters
    ----------
    prior : Prior
        Of single entries, not groups.
    likelihood : Likelihood or callable
        A likelihood with scalar parameters, whose y is ignored. Or a function of ``(z, rng)`` that
        draws measurements of z and returns their likelihood, as `Interval`, `Hinge`, `Masked`,
        `Blocks`, `Custom` and weights need.
    shape : (int, int)
        m and n.
    entry_var : float
        The variance of an entry of A.
    n_iter : int
    signal : array_like, optional
        Draws of x from the prior, for one that is only a denoiser.
    is_complex : bool
        Whether the problem is complex though the models don't show it.

    Returns
    -------
    ndarray
        ``E |x_j - estimate_j|^2`` at the start and after each of `n_iter` iterations.
    """
    checks.instance("prior", prior, Prior, "one of fastgamp.priors")
    prior = prior.current()
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be a pair (m, n); got {shape!r}")
    m, n = (checks.count("shape", size) for size in shape)
    entry_var = checks.number("entry_var", entry_var, checks.positive)
    is_complex |= prior.is_complex or (isinstance(likelihood, Likelihood) and likelihood.is_complex)
    prior.check_known()
    prior.check_use("mmse", is_complex)
    if not prior.traits.by_column:
        raise ValueError(f"state evolution needs a separable prior, and {prior.title} is on groups")
    prior.check_size(n, f"shape has {n} columns")
    measure = _redraw(likelihood) if isinstance(likelihood, Likelihood) else likelihood

    first, second, *rest = _normal_points(is_complex)
    columns = _Columns(prior, n, signal, rest)
    errors = [columns.variance]
    for _ in range(checks.count("n_iter", n_iter, least=0)):
        p_var = n * entry_var * errors[-1]
        p = np.sqrt(max(n * entry_var * columns.power - p_var, 0)) * first
        model = measure(p + np.sqrt(p_var) * second, np.random.default_rng(0))
        nu_s = model.evaluate_given("z", "mmse", p, p_var)[0][1]
        errors.append(columns.error(m * entry_var * max(nu_s.mean(), 0)))
    return np.array(errors)


def _redraw(likelihood: Likelihood) -> Measure:
    likelihood.check_known()
    if set(likelihood.per_entry) != {"y"} or "weights" in likelihood.fields:
        extra = "weights, or vectors besides y"
        raise TypeError(f"{likelihood.title} has {extra}; pass a function of (z, rng)")

    def measure(z: np.ndarray, rng: np.random.Generator) -> Likelihood:
        y = likelihood.draw(z + likelihood.offset, rng)
        return type(likelihood)(**likelihood.fields | {"y": y})

    return measure


def _normal_points(is_complex: bool) -> list[np.ndarray]:
    """Four standard normal vectors and a uniform one, which together fill space evenly."""
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol

    uniform = Sobol(9, seed=0).random(SAMPLES).T
    real, imaginary = np.split(ndtri(uniform[1:]), 2)
    return [*((real + 1j * imaginary) / np.sqrt(2) if is_complex else real), uniform[0]]


class _Columns:
    """Draws of x, in batches that each have the length that their prior expects."""

    def __init__(
        self, prior: Prior, n: int, signal: ArrayLike | None, points: list[np.ndarray]
    ) -> None:
        self._batches = []
        if signal is not None:
            x = checks.vector("signal", signal)
            self._batches.append((1.0, prior, x, np.resize(points[0], len(x))))
        for model, entries, _ in prior.parts() if signal is None else ():
            model.check_pieces(np.iscomplexobj(points[0]))
            length = len(np.arange(n)[entries])
            size = length if model.per_entry else SAMPLES
            count = max(1, SAMPLES // size)
            for batch in zip(*(np.resize(v, (count, size)) for v in points), strict=True):
                x = _draw(model, batch[1], batch[2])
                self._batches.append((length / n / count, model, x, batch[0]))
        mean, variance = prior.moments() if signal is None else (x.mean(), x.var())
        self.variance = float(np.mean(variance))
        self.power = self.variance + float(np.mean(np.abs(mean) ** 2))
        checks.require(f"the variance of {prior.title}", self.power, self.power < np.inf, "finite")

    def error(self, precision: float) -> float:
        """The mean posterior variance, when x is seen through noise of this precision."""
        total = 0.0
        for weight, model, x, noise in self._batches:
            h = precision * x + np.sqrt(precision) * noise
            total += weight * float(model.evaluate("mmse", h, precision)[0][1].mean())
        return total


def _draw(prior: Prior, normal: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    pieces = prior.pieces()
    probabilities = shares(pieces)
    normals = [piece for piece in pieces if isinstance(piece, Normal)]
    if len(normals) < len(pieces):
        return quantile(pieces, probabilities, uniform)
    ends = np.cumsum(probabilities, axis=0)
    draws = [piece.mean + np.sqrt(piece.var) * normal for piece in normals]
    return np.select([uniform < end for end in ends], draws, draws[-1])
