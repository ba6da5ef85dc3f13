"""Tests a model's denoiser against numerical integration or minimisation."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fastgamp.common import Reals, checks
from fastgamp.model.base import Mode, Model

GRID = np.linspace(-1, 1, 2001)  # on which a posterior's bulk is sought


@np.errstate(divide="ignore")
def check_denoiser(
    model: Model,
    log_density: Callable[..., float],
    *,
    atoms: Mapping[float, float] | None = None,
    mode: Mode = "mmse",
    inputs: Sequence[float] = (-5.0, -1.3, -0.2, 0.4, 2.1, 6.0),
    variances: Sequence[float] = (0.01, 1.0, 30.0),
    tol: float = 1e-5,
) -> float:
    """Raise unless a real prior's or likelihood's denoiser is the one that its density implies.

    Parameters
    ----------
    model : Prior or Likelihood
        Each of its entries is checked, so keep it short.
    log_density : callable
        ``log p(x)`` for a prior, and ``log p(y | z)`` as a function of ``(z, y)`` for a likelihood.
        It may be ``-inf``, and may leave out a constant unless there are `atoms`.
    atoms : dict, optional
        A prior's point masses, as ``{place: probability}``.
    mode : {"mmse", "map"}
    inputs, variances : sequence of float
        Every pair is tried. Choose them to suit the model's scale.
    tol : float
        The error allowed, relative to the input's deviation for the estimate and to its variance
        for the variance. A MAP variance comes from differences, and is allowed 100 times more.

    Returns
    -------
    float
        The largest relative error.

    Raises
    ------
    AssertionError
        It names the input, and gives both answers.
    """
    if not isinstance(model, Model) or not hasattr(model, "denoise"):
        raise TypeError(f"model must be a prior or a likelihood; got {model!r}")
    model.check_single()
    size = max(map(len, model.per_entry.values()), default=1)
    y = getattr(model, "y", None)
    worst, slack = 0.0, 100 if mode == "map" else 1
    for var in np.ravel(checks.positive("variances", list(variances))):
        for centre in checks.real_vector("inputs", inputs):
            found = zip(*model.denoise(np.full(size, centre), var, mode), strict=True)
            for i, (mean, variance) in enumerate(found):
                rest = () if y is None else (y[i],)
                exact = _Posterior(log_density, rest, centre, var)
                right = exact.mode(variance) if mode == "map" else exact.moments(atoms or {})
                errors = abs(mean - right[0]) / var**0.5, abs(variance - right[1]) / var / slack
                if not np.max(errors) <= tol:
                    raise AssertionError(
                        f"for entry {i} at input {centre:g} with variance {var:g}, the denoiser"
                        f" gives ({mean:.8g}, {variance:.8g}), but the density"
                        f" gives ({right[0]:.8g}, {right[1]:.8g})"
                    )
                worst = max(worst, *map(float, errors))
    return worst


class _Posterior:
    """``exp(log_density(x, *rest)) N(x; centre, var)``"""

    def __init__(
        self, log_density: Callable[..., float], rest: tuple[float, ...], centre: float, var: float
    ) -> None:
        self._log_density, self._rest, self._centre, self._var = log_density, rest, centre, var
        grid = centre + (12 * var**0.5 + 2 * abs(centre) + 10) * GRID
        for _ in range(2):  # zoom in on the bulk
            heights = self._heights_on(grid, centre)
            bulk = np.flatnonzero(heights >= heights.max() - 40)
            low, high = grid[max(bulk[0] - 1, 0)], grid[min(bulk[-1] + 1, len(grid) - 1)]
            self._grid, self._heights = grid, heights
            grid = (low + high) / 2 + (high - low) / 2 * GRID

    def _height(self, x: float, centre: float) -> float:
        return self._log_density(x, *self._rest) - (x - centre) ** 2 / (2 * self._var)

    def _heights_on(self, grid: np.ndarray, centre: float) -> np.ndarray:
        return np.array([self._height(x, centre) for x in grid.tolist()], float)

    def moments(self, atoms: Mapping[float, float]) -> tuple[float, float]:
        from scipy.integrate import quad_vec

        places = np.array(list(atoms), float)
        heights = np.log(list(atoms.values())) - (places - self._centre) ** 2 / (2 * self._var)
        best = np.argmax(np.append(self._heights, heights))
        peak, top = np.append(self._grid, places)[best], np.append(self._heights, heights)[best]

        def powers(x: Reals, height: Reals) -> np.ndarray:
            weight, offset = np.exp(height - top), (x - peak) / self._var**0.5
            return np.array([weight, weight * offset, weight * offset * offset])

        def integrand(x: float) -> np.ndarray:
            return powers(x, self._height(x, self._centre))

        low, high, points = self._grid[0], self._grid[-1], self._grid[::97]
        sums = np.asarray(quad_vec(integrand, low, high, epsrel=1e-9, points=points)[0])
        sums += sum(map(powers, places, heights))
        _, first, second = sums / sums[0]
        return peak + first * self._var**0.5, (second - first**2) * self._var

    def mode(self, claimed_var: float) -> tuple[float, float]:
        # Rounding spoils a short difference and curvature a long one, so either may bear it out.
        centre, nudges = self._centre, self._var**0.5 * np.array([3e-4, 1e-2])
        slopes = [(self._peak(centre + d) - self._peak(centre - d)) / (2 * d) for d in nudges]
        nearest = min(slopes, key=lambda slope: abs(self._var * slope - claimed_var))
        return self._peak(self._centre), self._var * nearest

    def _peak(self, centre: float) -> float:
        grid = self._grid
        for _ in range(12):
            best = int(np.argmax(self._heights_on(grid, centre)))
            peak = grid[best]
            grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 21)
        return float(peak)
