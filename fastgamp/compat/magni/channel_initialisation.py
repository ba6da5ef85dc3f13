"""Starting values for EM with a Bernoulli-Gaussian prior."""

import numpy as np

from fastgamp.common import checks
from fastgamp.common.floating import entry_point
from fastgamp.compat.magni._matrices import as_matrix
from fastgamp.compat.magni._settings import Settings

__all__ = ["get_em_bg_amp_initialisation", "rho_se"]


@entry_point
def get_em_bg_amp_initialisation(
    problem_params: Settings, method: str = "vila"
) -> tuple[float, float, float]:
    """Return starting values for ``(tau, sigma_sq, theta_tilde)``.

    Parameters
    ----------
    problem_params : dict
        It holds ``y`` and ``A``, and for Vila's method also ``SNR``.
    method : {"vila", "krzakala"}
    """
    checks.choice("method", method, ("vila", "krzakala"))
    A = as_matrix(problem_params["A"])
    y = checks.vector("y", problem_params["y"])
    m, n = A.shape
    squared_y = np.sum(y**2)
    squared_frobenius = A.squares.rows.sum()
    if method == "krzakala":
        tau = m / n / 10
        return tau, 1.0, squared_y / squared_frobenius / tau
    tau = m / n * rho_se(m / n, zeta=2)
    squared_noise = squared_y / (problem_params["SNR"] + 1)
    return tau, squared_noise / m, (squared_y - squared_noise) / squared_frobenius / tau


@entry_point
def rho_se(delta: float, zeta: float, resolution: int = 1000) -> float:
    """Return the lasso's phase transition: the most non-zeros per measurement that it recovers.

    Parameters
    ----------
    delta : float
        The undersampling ratio m / n.
    zeta : {1, 2}
        This is 1 for non-negative signals, and 2 for signed ones.
    resolution : int
        How many thresholds are tried.
    """
    from scipy.stats import norm

    if not 1e-12 <= delta <= 0.99:
        return 0.0 if delta < 0.5 else 0.95
    threshold = np.linspace(1e-12, 10, resolution)
    active_risk = 1 + threshold**2
    null_risk = zeta * (active_risk * norm.sf(threshold) - threshold * norm.pdf(threshold))
    return float(np.nanmax((1 - null_risk / delta) / (active_risk - null_risk)))
