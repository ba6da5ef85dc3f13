"""State evolution: the error to expect of GAMP on a large i.i.d. matrix."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Numbers, checks
from fastgamp.common.floating import entry_point
from fastgamp.likelihoods import Likelihood
from fastgamp.model.base import Mode, Moments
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
    mode: Mode = "mmse",
) -> np.ndarray:
    """Return the mean squared error of x at each iteration of undamped GAMP.

    It is exact as an m x n matrix of independent zero-mean entries grows. With the true z and x::

        z, p ~ Gaussian, with n entry_var times the second moments of x and its estimate
        p_var = n entry_var E x_var
        s, nu_s = the likelihood's denoiser at (p, p_var), for a y that is drawn from z
        1 / r_var = m entry_var E nu_s
        r / r_var = -m entry_var E[ds/dz] x + N(0, m entry_var E |s|^2)
        estimate, x_var = the prior's denoiser at (r, r_var)

    Without `signal`, the data is taken to follow the models. In MMSE mode r is then
    ``x + N(0, r_var)``, and the error is ``E x_var``.

    The expectations are averages of the models' own denoisers over 65,536 quasi-random points.

    Parameters
    ----------
    prior : Prior
        A prior on single entries, and not on groups.
    likelihood : Likelihood or callable
        A likelihood with scalar parameters, whose y is ignored. Or a function of ``(z, rng)`` that
        draws measurements of z and returns their likelihood, as `Interval`, `Hinge`, `Masked`,
        `Blocks`, `Custom` and weights need. With `signal`, it may draw from another
        distribution than the one that it returns, such as noise of another variance.
    shape : (int, int)
        The shape (m, n) of A.
    entry_var : float
        The variance of an entry of A.
    n_iter : int
        The number of iterations.
    signal : array_like, optional
        Draws of the true x, which need not follow the prior. If the prior differs from entry to
        entry, there must be n of them. By default they are drawn from the prior.
    is_complex : bool
        Whether the problem is complex though the models don't show it.
    mode : {"mmse", "map"}
        Sum-product or max-sum GAMP, as for `fastgamp.solve`.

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
    x = None if signal is None else checks.vector("signal", signal)
    is_complex |= x is not None and np.iscomplexobj(x)
    _check_prior(prior, n, mode, is_complex)
    measure = _measure_like(likelihood) if isinstance(likelihood, Likelihood) else likelihood
    n_iter = checks.count("n_iter", n_iter, least=0)

    points = _quasi_random_points(is_complex)
    if x is None:
        variance, power = _variance_and_power(*prior.moments())
        checks.require(f"the variance of {prior.title}", power, power < np.inf, "finite")
        batches = list(_draw_batches(prior, n, points))
    else:
        batches = _signal_batches(prior, x, points)
    recursion = _Recursion(batches, measure, points, m * entry_var, n * entry_var, mode)
    if x is None and mode == "mmse":
        return np.array(recursion.matched_errors(variance, power, n_iter))
    return np.array(recursion.errors(n_iter))


def _check_prior(prior: Prior, n: int, mode: Mode, is_complex: bool) -> None:
    """Raise unless the prior is separable, fully known, and fit for n entries in this mode."""
    prior.check_known()
    prior.check_use(mode, is_complex)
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

    def denoised(self, mode: Mode, gain: complex, noise_var: float, r_precision: float) -> Moments:
        """Return the estimate and x_var, where ``r_precision r = gain x + N(0, noise_var)``."""
        h = gain * self.x + np.sqrt(noise_var) * self.noise
        return self.prior.evaluate(mode, h, r_precision)[0]


class _Recursion(NamedTuple):
    """The samples and sizes that state evolution works on."""

    batches: list[_Batch]
    measure: Measure
    points: _Points
    column_square: float  # the squared norm of a column of A
    row_square: float  # and that of a row
    mode: Mode

    def matched_errors(self, variance: float, power: float, n_iter: int) -> list[float]:
        """Return the errors of posterior means under the true models, which are their variances.

        `errors` would give the same, with more sampling error.
        """
        errors = [variance]
        for _ in range(n_iter):
            p_var = self.row_square * errors[-1]
            p = np.sqrt(max(self.row_square * power - p_var, 0)) * self.points.p
            z = p + np.sqrt(p_var) * self.points.z_noise
            _, precision = self._on_rows(z, p, p_var)
            moments = [b.denoised(self.mode, precision, precision, precision) for b in self.batches]
            errors.append(self._mean(x_var for _, x_var in moments).real)
        return errors

    def errors(self, n_iter: int) -> list[float]:
        """Return the true errors, beside which GAMP's own variances follow their own recursion."""
        power = self._mean(abs(batch.x) ** 2 for batch in self.batches).real
        moments = [batch.prior.start(power or 1.0) for batch in self.batches]
        errors = [self._squared_distance(moments, 1.0)]
        for _ in range(n_iter):
            moments = self._step(moments, power)
            errors.append(self._squared_distance(moments, 1.0))
        return errors

    def _step(self, moments: list[Moments], power: float) -> list[Moments]:
        """Return each batch's next estimate and x_var, if x has this `power`."""
        # p is a multiple of z plus independent noise, as the estimate is of x.
        pairs = zip(self.batches, moments, strict=True)
        overlap = self._mean(batch.x.conj() * estimate for batch, (estimate, _) in pairs)
        slope = overlap / (power or 1.0)
        p_noise_var = self.row_square * self._squared_distance(moments, slope)
        z = np.sqrt(self.row_square * power) * self.points.z_noise
        p = slope * z + np.sqrt(p_noise_var) * self.points.p
        p_var = self.row_square * self._mean(x_var for _, x_var in moments).real
        s, r_precision = self._on_rows(z, p, p_var)

        # By Stein's lemma, the regression of s on z is ``E[ds/dz] + slope E[nu_s]``. Unlike that on
        # z - p, its sampling error stays small beside the error of x, however small that is.
        regression = np.mean(z.conj() * s) / (np.mean(abs(z) ** 2) or 1.0)
        gain = slope * r_precision - self.column_square * regression
        noise_var = self.column_square * np.mean(abs(s) ** 2)
        return [batch.denoised(self.mode, gain, noise_var, r_precision) for batch in self.batches]

    def _on_rows(self, z: np.ndarray, p: np.ndarray, p_var: float) -> tuple[np.ndarray, float]:
        """Draw measurements of z, and return s and the ``1 / r_var`` that follow from them."""
        measured = self.measure(z, np.random.default_rng(0))
        s, nu_s = measured.evaluate_checked("z", self.mode, p, p_var)[0]
        return s, self.column_square * max(nu_s.mean(), 0)

    def _squared_distance(self, moments: list[Moments], factor: complex) -> float:
        """Return ``E |estimate - factor x|^2``."""
        pairs = zip(self.batches, moments, strict=True)
        return self._mean(abs(mean - factor * batch.x) ** 2 for batch, (mean, _) in pairs).real

    def _mean(self, values: Iterable[Numbers]) -> complex:
        """Return the weighted mean of an array, or a number, for each batch."""
        pairs = zip(self.batches, values, strict=True)
        return np.sum([batch.weight * np.mean(value) for batch, value in pairs])


def _signal_batches(prior: Prior, x: np.ndarray, points: _Points) -> list[_Batch]:
    """Return batches in which each of the given draws meets as many values of the noise."""
    prior.check_size(len(x), f"signal has {len(x)}")
    count = max(1, _POINT_COUNT // len(x))
    noise = np.resize(points.r_noise, len(x) * count)
    if not prior.traits.separable:  # it would see the pattern in which the points fill space
        noise = np.random.default_rng(0).permutation(noise)
    elif not prior.per_entry and len(prior.parts()) == 1:
        return [_Batch(1.0, prior, np.repeat(x, count), noise)]
    return [_Batch(1 / count, prior, x, noise[k::count]) for k in range(count)]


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
