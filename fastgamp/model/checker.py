"""Tests a model's denoiser against numerical integration or minimisation."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fastgamp.common import Reals, checks
from fastgamp.common.floating import entry_point
from fastgamp.model.base import Mode, Model

GRID = np.linspace(-1, 1, 2001)  # stretched over the range in which a posterior's bulk is sought
NEGLIGIBLE = 40  # the bulk ends where the log-density has fallen this far
MAP_VARIANCE_SLACK = 100  # a mode's derivative comes from differences, which lose digits


@entry_point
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
    slack = MAP_VARIANCE_SLACK if mode == "map" else 1
    worst = 0.0
    for var in np.ravel(checks.positive("variances", list(variances))):
        for centre in checks.real_vector("inputs", inputs):
            means, mean_vars = model.denoise(np.full(size, centre), var, mode)
            for i, (mean, mean_var) in enumerate(zip(means, mean_vars, strict=True)):
                posterior = _Posterior(log_density, () if y is None else (y[i],), centre, var)
                if mode == "map":
                    exact_mean, exact_var = posterior.mode(claimed_var=mean_var)
                else:
                    exact_mean, exact_var = posterior.moments(atoms or {})
                mean_error = abs(mean - exact_mean) / var**0.5
                var_error = abs(mean_var - exact_var) / var / slack
                if not (mean_error <= tol and var_error <= tol):
                    raise AssertionError(
                        f"for entry {i} at input {centre:g} with variance {var:g}, the denoiser"
                        f" gives ({mean:.8g}, {mean_var:.8g}), but the density"
                        f" gives ({exact_mean:.8g}, {exact_var:.8g})"
                    )
                worst = max(worst, float(mean_error), float(var_error))
    return worst


class _Posterior:
    """The distribution ``exp(log_density(x, *arguments)) N(x; centre, var)``, found numerically."""

    def __init__(
        self,
        log_density: Callable[..., float],
        arguments: tuple[float, ...],
        centre: float,
        var: float,
    ) -> None:
        self._log_density = log_density
        self._arguments = arguments
        self._centre = centre
        self._var = var
        wide_grid = centre + (12 * var**0.5 + 2 * abs(centre) + 10) * GRID
        self._grid = self._grid_over_bulk(wide_grid)

    def moments(self, atoms: Mapping[float, float]) -> tuple[float, float]:
        """Return the mean and the variance, if the prior also has these point masses."""
        from scipy.integrate import quad_vec

        places = np.array(list(atoms), float)
        log_masses = np.log(list(atoms.values())) - (places - self._centre) ** 2 / (2 * self._var)
        log_values = np.append(self._log_values(self._grid, self._centre), log_masses)
        best = np.argmax(log_values)
        peak = np.append(self._grid, places)[best]

        def weighted_powers(x: Reals, log_value: Reals) -> np.ndarray:
            # Measuring from the peak spares the sums from overflow and cancellation.
            weight = np.exp(log_value - log_values[best])
            offset = (x - peak) / self._var**0.5
            return np.array([weight, weight * offset, weight * offset * offset])

        def integrand(x: float) -> np.ndarray:
            return weighted_powers(x, self._log_value(x, self._centre))

        low, high = self._grid[0], self._grid[-1]
        sums = np.asarray(quad_vec(integrand, low, high, epsrel=1e-9, points=self._grid[::97])[0])
        sums += sum(map(weighted_powers, places, log_masses))
        _, first, second = sums / sums[0]
        return peak + first * self._var**0.5, (second - first**2) * self._var

    def mode(self, claimed_var: float) -> tuple[float, float]:
        """Return the mode, and `var` times its derivative by the centre.

        Rounding spoils a short difference, and curvature a long one. So both are taken, and the
        one that is nearer to `claimed_var` is returned.
        """
        variances = []
        for step in self._var**0.5 * np.array([3e-4, 1e-2]):
            rise = self._peak(self._centre + step) - self._peak(self._centre - step)
            variances.append(self._var * (rise / (2 * step)))
        return self._peak(self._centre), min(variances, key=lambda var: abs(var - claimed_var))

    def _log_value(self, x: float, centre: float) -> float:
        return self._log_density(x, *self._arguments) - (x - centre) ** 2 / (2 * self._var)

    def _log_values(self, grid: np.ndarray, centre: float) -> np.ndarray:
        return np.array([self._log_value(x, centre) for x in grid.tolist()], float)

    def _grid_over_bulk(self, grid: np.ndarray) -> np.ndarray:
        """Return a finer grid over the part of `grid` where the density is not negligible."""
        log_values = self._log_values(grid, self._centre)
        bulk = np.flatnonzero(log_values >= log_values.max() - NEGLIGIBLE)
        low, high = _bracket(grid, bulk[0], bulk[-1])
        return (low + high) / 2 + (high - low) / 2 * GRID

    def _peak(self, centre: float) -> float:
        """Return the mode for this centre, by a search on ever finer grids."""
        grid = self._grid
        for _ in range(12):
            best = int(np.argmax(self._log_values(grid, centre)))
            peak = grid[best]
            grid = np.linspace(*_bracket(grid, best, best), 21)
        return float(peak)


def _bracket(grid: np.ndarray, first: int, last: int) -> tuple[float, float]:
    """Return the points just outside ``grid[first]`` and ``grid[last]``, or the grid's ends."""
    return grid[max(first - 1, 0)], grid[min(last + 1, len(grid) - 1)]
