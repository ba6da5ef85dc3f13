"""Convex problems on images: the calls of a blurring operator, and the time of tomography."""

import functools
from typing import Any

import numpy as np
import scipy.sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator

import fastgamp as fg

from .problems import unless_small
from .tracking import Tracked

SIDE = 32  # pixels
ANGLES = 8


def _blur(image: np.ndarray) -> np.ndarray:
    return gaussian_filter(image.reshape(SIDE, SIDE), 2.0, mode="wrap").ravel()


class Deblurring(Tracked):
    params = ["ridge", "lasso"]
    param_names = ["penalty"]

    def track_calls(self, penalty: str) -> int:
        """Count the products and adjoint products, with those that prepare the operator."""
        rng = np.random.default_rng(0)
        points = (rng.random(SIDE**2) < 0.02).astype(float)
        y = _blur(points) + 3e-4 * rng.standard_normal(SIDE**2)
        calls = 0

        def counted(image: np.ndarray) -> np.ndarray:
            nonlocal calls
            calls += 1
            return _blur(image)

        prior = {
            "ridge": fg.priors.Gaussian(var=1e3),
            "lasso": fg.priors.Laplace(rate=0.005 * _blur(y).max()),
        }[penalty]
        A = LinearOperator((SIDE**2, SIDE**2), matvec=counted, rmatvec=counted, dtype=float)
        fg.solve(A, prior, fg.likelihoods.Gaussian(y, var=1), mode="map", tol=1e-3)
        return calls


def _projector() -> scipy.sparse.csr_array:
    """Return the matrix of parallel beams, which shares each pixel between its two nearest rays."""
    across, down = np.indices((SIDE, SIDE)).reshape(2, -1) - (SIDE - 1) / 2
    detectors = np.arange(-SIDE * 0.75, SIDE * 0.75)[:, None]
    views = []
    for angle in np.linspace(0, np.pi, ANGLES, endpoint=False):
        distances = np.abs(detectors - across * np.cos(angle) - down * np.sin(angle))
        views.append(np.maximum(1 - distances, 0))
    return scipy.sparse.csr_array(np.vstack(views))


def _phantom() -> np.ndarray:
    """Return the pixels of a disc with a denser ellipse inside."""
    across, down = np.indices((SIDE, SIDE)) / SIDE - 0.5
    image = np.zeros((SIDE, SIDE))
    image[np.hypot(across, down) < 0.4] += 1
    image[np.hypot(across - 0.1, 2 * down) < 0.2] += 1
    return image.ravel()


def _differences() -> scipy.sparse.csr_array:
    """Return the matrix of the differences between neighbouring pixels."""
    identity = np.eye(SIDE)
    steps = np.diff(identity, axis=0)
    return scipy.sparse.csr_array(np.vstack([np.kron(steps, identity), np.kron(identity, steps)]))


class Tomography(Tracked):
    params = ["non-negative", *unless_small("total variation")]
    param_names = ["penalty"]

    def setup(self, penalty: str) -> None:
        A: Any = _projector()
        y = A @ _phantom() + 0.1 * np.random.default_rng(0).standard_normal(A.shape[0])
        likelihood: fg.likelihoods.Likelihood
        if penalty == "non-negative":
            prior = fg.priors.Uniform(low=0)
            likelihood = fg.likelihoods.Gaussian(y, var=1)
        else:  # The differences go under A, as measurements that are all zero.
            D = _differences()
            A = scipy.sparse.vstack([A, D])
            prior = fg.priors.Uniform()
            rates = np.repeat([1, 0.3], [len(y), D.shape[0]])
            likelihood = fg.likelihoods.Laplace(np.pad(y, (0, D.shape[0])), rate=rates)
        self.solve = functools.partial(fg.solve, A, prior, likelihood, mode="map")
        self.result = self.solve()

    def time_solve(self, penalty: str) -> None:
        self.solve()

    def track_sweeps(self, penalty: str) -> int:
        return self.result.n_sweeps
