"""State evolution: the error to expect of sum-product GAMP on a large i.i.d. matrix."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import checks
from fastgamp.common.floating import entry_point
from fastgamp.likelihoods import Likelihood
from fastgamp.model.pieces import Normal, quantile, shares
from fastgamp.priors import Prior

# Each expectation is an average over this many Sobol points, which need a power of two.
_POINT_COUNT = 1 << 16

# A function that draws measurements of z, and returns their likelihood.
Measure = Callable[[np.ndarray, np.random.Generator], Likelihood]


@entry_point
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
    """Return the mean squared error of x at each iteration of undamped sum-product GAMP.

    It is exact as an m x n matrix of independent zero-mean entries grows, if the data follows
    the models::

        p_var = n entry_var error       z = p + N(0, p_var),  y ~ p(y | z)
        1 / r_var = m entry_var E nu_s(p, p_var, y)
        error = E x_var(x + N(0, r_var), r_var)

    The expectations are averages of the models' own denoisers over 65,536 quasi-random points.

    Parameters
    ----------
    prior : Prior
        A prior on single entries, and not on groups.
    likelihood : Likelihood or callable
        A likelihood with scalar parameters, whose y is ignored. Or a function of ``(z, rng)`` that
        draws measurements of z and returns their likelihood, as `Interval`, `Hinge`, `Masked`,
        `Blocks`, `Custom` and weights need.
    shape : (int, int)
        The shape (m, n) of A.
    entry_var : float
        The variance of an entry of A.
    n_iter : int
        The number of iterations.
    signal : array_like, optional
        Draws of x from the prior, if that is only a denoiser.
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
    is_complex |= prior.is_complex
    if isinstance(likelihood, Likelihood):
        is_complex |= likelihood.is_complex
    _check_prior(prior, n, is_complex)
    measure = _measure_like(likelihood) if isinstance(likelihood, Likelihood) else likelihood

    points = _quasi_random_points(is_complex)
    if signal is None:
        batches = list(_draw_batches(prior, n, points))
        variance, power = _variance_and_power(*prior.moments())
    else:
        x = checks.vector("signal", signal)
        batches = [_Batch(1.0, prior, x, np.resize(points.r_noise, len(x)))]
        variance, power = _variance_and_power(x.mean(), x.var())
    checks.require(f"the variance of {prior.title}", power, power < np.inf, "finite")

    z_power = n * entry_var * power
    errors = [variance]
    for _ in range(checks.count("n_iter", n_iter, least=0)):
        p_var = n * entry_var * errors[-1]
        p = np.sqrt(max(z_power - p_var, 0)) * points.p
        z = p + np.sqrt(p_var) * points.z_noise
        measured = measure(z, np.random.default_rng(0))
        _, nu_s = measured.evaluate_checked("z", "mmse", p, p_var)[0]
        r_precision = m * entry_var * max(nu_s.mean(), 0)
        errors.append(sum(batch.weight * batch.error(r_precision) for batch in batches))
    return np.array(errors)


def _check_prior(prior: Prior, n: int, is_complex: bool) -> None:
    """Raise unless the prior is separable, fully known, and fit for n entries in MMSE mode."""
    prior.check_known()
    prior.check_use("mmse", is_complex)
    if not prior.traits.by_column:
        raise ValueError(f"state evolution needs a separable prior, and {prior.title} is on groups")
    prior.check_size(n, f"shape has {n} columns")


def _measure_like(likelihood: Likelihood) -> Measure:
    """Return a function that draws a new y from this likelihood, and puts it in a copy."""
    likelihood.check_known()
    if set(likelihood.per_entry) != {"y"} or "weights" in likelihood.fields:
        raise TypeError(
            f"{likelihood.title} has weights, or vectors besides y; pass a function of (z, rng)"
        )

    def measure(z: np.ndarray, rng: np.random.Generator) -> Likelihood:
        y = likelihood.draw(z + likelihood.offset, rng)
        return type(likelihood)(**likelihood.fields | {"y": y})

    return measure


def _variance_and_power(mean: ArrayLike, variance: ArrayLike) -> tuple[float, float]:
    """Return the variance of x and ``E |x|^2``, each averaged over the entries."""
    mean_variance = float(np.mean(np.asarray(variance)))
    return mean_variance, mean_variance + float(np.mean(np.abs(mean) ** 2))


class _Points(NamedTuple):
    """Four standard normal vectors and a uniform one, which together fill space evenly."""

    p: np.ndarray
    z_noise: np.ndarray
    r_noise: np.ndarray
    x_normal: np.ndarray
    x_uniform: np.ndarray


def _quasi_random_points(is_complex: bool) -> _Points:
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol

    uniform = Sobol(9, seed=0).random(_POINT_COUNT).T
    real, imaginary = np.split(ndtri(uniform[1:]), 2)
    normal = (real + 1j * imaginary) / np.sqrt(2) if is_complex else real
    return _Points._make([*normal, uniform[0]])


class _Batch(NamedTuple):
    """Draws of x from one prior, with unit noise for each, and their weight in the average."""

    weight: float
    prior: Prior
    x: np.ndarray
    noise: np.ndarray

    def error(self, r_precision: float) -> float:
        """Return the mean posterior variance of x, when it is seen in noise of this precision."""
        h = r_precision * self.x + np.sqrt(r_precision) * self.noise
        _, x_var = self.prior.evaluate("mmse", h, r_precision)[0]
        return float(x_var.mean())


def _draw_batches(prior: Prior, n: int, points: _Points) -> Iterator[_Batch]:
    """Yield draws from each block of the prior, with weights that add up to 1.

    A block with a parameter for each entry takes only vectors of its length, so it gets several
    batches.
    """
    for block, entries, _ in prior.parts():
        block.check_pieces(np.iscomplexobj(points.r_noise))
        length = len(np.arange(n)[entries])
        batch_size = length if block.per_entry else _POINT_COUNT
        batch_count = max(1, _POINT_COUNT // batch_size)
        shape = (batch_count, batch_size)
        noise = np.resize(points.r_noise, shape)
        normal = np.resize(points.x_normal, shape)
        uniform = np.resize(points.x_uniform, shape)
        for k in range(batch_count):
            x = _draw(block, normal[k], uniform[k])
            yield _Batch(length / n / batch_count, block, x, noise[k])


def _draw(prior: Prior, normal: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Turn standard normal and uniform numbers into draws from the prior."""
    pieces = prior.pieces()
    probabilities = shares(pieces)
    gaussians = [piece for piece in pieces if isinstance(piece, Normal)]
    if len(gaussians) < len(pieces):
        return quantile(pieces, probabilities, uniform)
    # A mixture of Gaussians may be complex, and then it has no quantiles.
    draws = [piece.mean + np.sqrt(piece.var) * normal for piece in gaussians]
    is_within = [uniform < total for total in np.cumsum(probabilities, axis=0)]
    return np.select(is_within, draws, draws[-1])
