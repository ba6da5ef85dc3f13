"""The paper's Algorithms 1 and 2 in plain NumPy, in its own symbols, as an independent check."""

from typing import NamedTuple

import numpy as np


class Iterate(NamedTuple):
    x: np.ndarray
    tau_x: np.ndarray
    s: np.ndarray
    g_x: np.ndarray


def gamp(A, g_x, g_s, x, tau_x, theta_s=1, theta_x=1, scalar=False, fixed=None):
    """Yield the iterates. Each denoiser returns its value and its derivative."""
    m, n = A.shape
    S = np.abs(A) ** 2
    x, tau_x, s = np.broadcast_to(x, n), np.broadcast_to(tau_x, n), np.zeros(m)
    while True:
        nu_p = 1 / (S.sum() / m * tau_x.mean() if scalar else S @ tau_x)
        nu_p = fixed[0] if fixed else nu_p
        p = s + nu_p * (A @ x)
        s_new, s_slope = g_s(p, nu_p)
        nu_s = nu_p * s_slope * np.ones(m)
        s = (1 - theta_s) * s + theta_s * s_new

        tau_r = 1 / (S.sum() / n * nu_s.mean() if scalar else S.T @ nu_s)
        tau_r = fixed[1] if fixed else tau_r
        r = x - tau_r * (A.conj().T @ s)
        x_new, x_slope = g_x(r, tau_r)
        tau_x = tau_r * x_slope * np.ones(n)
        x = (1 - theta_x) * x + theta_x * x_new
        yield Iterate(x, tau_x, s, x_new)


def gaussian_noise(y, var):
    def g_s(p, nu_p):
        nu_w = 1 / var
        return nu_w * (p - nu_p * y) / (nu_p + nu_w), nu_w / (nu_p + nu_w)

    return g_s


def bernoulli_gaussian(rate, mean, var):
    def log_density(r, centre, variance):
        power = 1 if np.iscomplexobj(r) else 0.5
        return -power * (np.abs(r - centre) ** 2 / variance + np.log(variance))

    def g_x(r, tau_r):
        slab = np.log(rate) + log_density(r, mean, var + tau_r)
        spike = np.log1p(-rate) + log_density(r, 0, tau_r)
        active = np.exp(slab - np.logaddexp(slab, spike))
        slab_var = 1 / (1 / var + 1 / tau_r)
        slab_mean = slab_var * (mean / var + r / tau_r)
        x_var = active * slab_var + active * (1 - active) * np.abs(slab_mean) ** 2
        return active * slab_mean, x_var / tau_r

    return g_x


def soft_threshold(rate):
    def g_x(r, tau_r):
        excess = np.abs(r) - rate * tau_r
        return np.sign(r) * np.maximum(excess, 0), 1.0 * (excess > 0)

    return g_x
