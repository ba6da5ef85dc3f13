"""The paper's Algorithms 1 and 2, line by line, with its line numbers.

This is the definition of a run with numeric damping. `iteration` fuses these lines into one sweep,
and the tests hold it to them, iterate for iterate. A denoiser g returns its value and its slope.
"""

from collections.abc import Callable, Iterator

import numpy as np

from fastgamp.common import Pair, Reals

Array = np.ndarray
Denoiser = Callable[[Array, Reals], Pair]


# fmt: off
def algorithm_1(
    A: Array, g_x: Denoiser, g_s: Denoiser, theta_s: float, theta_x: float, x: Array, tau_x: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """GAMP with vector stepsizes and damping."""
    S = abs(A) ** 2                                # 1
    s = np.zeros(len(A))                           # 4
    while True:
        nu_p = 1 / (S @ tau_x)                     # 6
        p = s + nu_p * (A @ x)                     # 7
        g, slope = g_s(p, nu_p)
        nu_s = nu_p * slope                        # 8
        s = (1 - theta_s) * s + theta_s * g        # 9
        tau_r = 1 / (S.T @ nu_s)                   # 10
        r = x - tau_r * (A.conj().T @ s)           # 11
        g, slope = g_x(r, tau_r)
        tau_x = tau_r * slope                      # 12
        x = (1 - theta_x) * x + theta_x * g        # 13
        yield x, tau_x, s


def algorithm_2(
    A: Array, g_x: Denoiser, g_s: Denoiser, theta_s: float, theta_x: float, x: Array, tau_x: float
) -> Iterator[tuple[Array, float, Array]]:
    """GAMP with scalar stepsizes and damping."""
    (m, n), A_F2 = A.shape, np.sum(abs(A) ** 2)
    s = np.zeros(m)                                # 3
    while True:
        nu_p = 1 / (A_F2 / m * tau_x)              # 5
        p = s + nu_p * (A @ x)                     # 6
        g, slope = g_s(p, nu_p)
        nu_s = nu_p * slope.mean()                 # 7
        s = (1 - theta_s) * s + theta_s * g        # 8
        tau_r = 1 / (A_F2 / n * nu_s)              # 9
        r = x - tau_r * (A.conj().T @ s)           # 10
        g, slope = g_x(r, tau_r)
        tau_x = tau_r * slope.mean()               # 11
        x = (1 - theta_x) * x + theta_x * g        # 12
        yield x, tau_x, s
