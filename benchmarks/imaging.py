"""Convex problems on images: the calls of a blurring operator, and the time of tomography."""

import functools
import itertools
from typing import Any

import numpy as np
import scipy.sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator

import fastgamp as fg

from .problems import SMALL_ONLY
from .tracking import Tracked

SIDE, ANGLES = 32, 8


def _blur(image: np.ndarray) -> np.ndarray:
    return gaussian_filter(image.reshape(SIDE, SIDE), 2.0, mode="wrap").ravel()


class Deblurring(Tracked):
    params = ["ridge", "lasso"]
    param_names = ["penalty"]

    def track_calls(self, penalty: str) -> int:
        """Products and adjoints, with those that prepare the operator."""
        rng, calls = np.random.default_rng(0), itertools.count()
        y = _blur(1.0 * (rng.random(SIDE**2) < 0.02)) + 3e-4 * rng.standard_normal(SIDE**2)

        def counted(image: np.ndarray) -> np.ndarray:
            next(calls)
            return _blur(image)

        prior = {
            "ridge": fg.priors.Gaussian(var=1e3),
            "lasso": fg.priors.Laplace(rate=0.005 * _blur(y).max()),
        }[penalty]
        A = LinearOperator((SIDE**2,) * 2, matvec=counted, rmatvec=counted, dtype=float)
        fg.solve(A, prior, fg.likelihoods.Gaussian(y, var=1), mode="map", tol=1e-3)
        return next(calls)


def _rays() -> scipy.sparse.csr_array:
    """Parallel beams. Each pixel is shared between the two rays nearest to its centre."""
    across, down = np.indices((SIDE, SIDE)).reshape(2, -1) - (SIDE - 1) / 2
    detectors, views = np.arange(-SIDE * 0.75, SIDE * 0.75)[:, None], []
    for angle in np.linspace(0, np.pi, ANGLES, endpoint=False):
        views.append(1 - np.abs(detectors - across * np.cos(angle) - down * np.sin(angle)))
    return scipy.sparse.csr_array(np.vstack(views).clip(0))


class Tomography(Tracked):
    params = ["non-negative", *([] if SMALL_ONLY else ["total variation"])]
    param_names = ["penalty"]

    def setup(self, penalty: str) -> None:
        across, down = np.indices((SIDE, SIDE)) / SIDE - 0.5
        image = 1.0 * (np.hypot(across, down) < 0.4) + (np.hypot(across - 0.1, 2 * down) < 0.2)
        A = _rays()
        y = A @ image.ravel() + 0.1 * np.random.default_rng(0).standard_normal(A.shape[0])
        problem: tuple[Any, ...] = A, fg.priors.Uniform(low=0), fg.likelihoods.Gaussian(y, var=1)
        if penalty == "total variation":  # as differences under A, which should be zero
            steps, same = np.diff(np.eye(SIDE), axis=0), np.eye(SIDE)
            D = scipy.sparse.csr_array(np.vstack([np.kron(steps, same), np.kron(same, steps)]))
            rates = np.repeat([1, 0.3], [len(y), D.shape[0]])
            noise = fg.likelihoods.Laplace(np.pad(y, (0, D.shape[0])), rate=rates)
            problem = scipy.sparse.vstack([A, D]), fg.priors.Uniform(), noise
        self.solve = functools.partial(fg.solve, *problem, mode="map")
        self.result = self.solve()

    def time_solve(self, penalty: str) -> None:
        self.solve()

    def track_sweeps(self, penalty: str) -> int:
        return self.result.n_sweeps
