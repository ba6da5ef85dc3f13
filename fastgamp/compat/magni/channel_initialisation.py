"""Starting values for EM with a Bernoulli-Gaussian prior."""

import numpy as np

from fastgamp.common import checks
from fastgamp.compat.magni._matrices import as_matrix
from fastgamp.compat.magni._parts import Settings

__all__ = ["get_em_bg_amp_initialisation", "rho_se"]


def get_em_bg_amp_initialisation(
    problem_params: Settings, method: str = "vila"
) -> tuple[float, float, float]:
    """``(tau, sigma_sq, theta_tilde)`` from ``y``, ``A`` and, for Vila's method, ``SNR``.

    Parameters
    ----------
    problem_params : dict
    method : {"vila", "krzakala"}
    """
    checks.choice("method", method, ("vila", "krzakala"))
    A, energy = as_matrix(problem_params["A"]), np.sum(checks.vector("y", problem_params["y"]) ** 2)
    (m, n), squares = A.shape, A.squares.rows.sum()
    if method == "krzakala":
        return m / n / 10, 1.0, energy / squares / (m / n / 10)
    tau, noise = m / n * rho_se(m / n, 2), energy / (problem_params["SNR"] + 1)
    return tau, noise / m, (energy - noise) / squares / tau


def rho_se(delta: float, zeta: float, resolution: int = 1000) -> float:
    """The lasso's phase transition: the most non-zeros a measurement that it recovers.

    Parameters
    ----------
    delta : float
        m / n.
    zeta : {1, 2}
        1 for non-negative signals, else 2.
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
