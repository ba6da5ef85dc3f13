"""One cavity for each side, from the spectrum of A, for sites whose spreads follow a profile.

With ``N = diag(rows' profile)^-1/2 A diag(columns' profile)^-1/2``, the Gaussian problem is a ridge
regression on N. Only the ridge changes from step to step, so the spectrum is found once.

It comes from an eigendecomposition, which also gives each row its own variance if the noise is
Gaussian. Without one, stochastic Lanczos quadrature estimates it, and conjugate gradients go on
from the last answer.
"""

import math

import numpy as np

from fastgamp.common import Map, Pair, Reals
from fastgamp.gaussian.conjugate import MAX_PASSES, conjugate_gradients
from fastgamp.linalg.krylov import lanczos_quadrature, squared_norm, written_out
from fastgamp.linalg.lapack import eigh
from fastgamp.matrices import Products
from fastgamp.matrices.gram import gram
from fastgamp.methods.ep.gaussian import Factor, cavity

# Of conjugate gradients in one step, which starts from the last step's answer.
INNER_GAIN = 0.01
# A Gram matrix this small takes fewer products than probing its spectrum.
WRITTEN_OUT = 500
# A trace's error is about the root of 2 over this.
PROBED_ENTRIES = 8192
# The spectrum is resolved for a signal 50 dB over its noise.
LANCZOS_STEPS = 500
LEAST_RIDGE = 1e-5


class _Spectral:
    """`weights` are the inverses of the two profiles, and 0 on the lines that are left out."""

    # The eigenvalues of the smaller Gram matrix of N, and how many each stands for.
    _spectrum: np.ndarray
    _counts: Reals = 1.0

    def __init__(self, weights: Pair) -> None:
        self._weights, self._sizes = weights, [int(np.count_nonzero(own)) for own in weights]
        self.is_tall = self._sizes[0] >= self._sizes[1]
        self._long, self._short = weights if self.is_tall else weights[::-1]

    def factor(self, rows: np.ndarray, columns: np.ndarray) -> Factor:
        levels = self._levels(rows, columns)
        ridge, scale = levels[0] * levels[1], np.sqrt(self._short)
        gains = 1 / (self._spectrum + ridge)
        seen, unseen = (np.sum(self._counts * gains * part) for part in (self._spectrum, ridge))
        on_rows, on_columns = (
            cavity(own * (weights > 0), seen / size, (size - min(self._sizes) + unseen) / size)
            if size
            else 0.0
            for own, weights, size in zip((rows, columns), self._weights, self._sizes, strict=True)
        )
        short, long_level = (columns, levels[0]) if self.is_tall else (rows, levels[1])

        def inverse(b: np.ndarray) -> np.ndarray:
            return np.where(scale, long_level * scale * self._solve(ridge, scale * b), b / short)

        return Factor(inverse, on_rows, on_columns)

    def _levels(self, *spreads: np.ndarray) -> list[float]:
        """The multiples of the profiles that the sites' spreads are. The ridge is their product."""
        pairs = zip(spreads, self._weights, strict=True)
        return [float(np.max(own * weights)) or 1.0 for own, weights in pairs]

    def _solve(self, ridge: float, b: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class Factorised(_Spectral):
    """By an eigendecomposition. If the sites are `exact_rows`, each row gets its own cavity."""

    def __init__(self, A: np.ndarray, weights: Pair, exact_rows: bool) -> None:
        super().__init__(weights)
        B = (A if self.is_tall else A.conj().T) * np.sqrt(self._short)
        self._used = used = self._short > 0
        B = B if used.all() else B[:, used]
        values, self._basis = eigh(gram(B, self._long, 1) if used.any() else B[:0])
        self._spectrum, self._leverages = np.maximum(values, 0), None
        if exact_rows and self.is_tall:
            self._leverages = self._long[:, None] * abs(B @ self._basis) ** 2
        elif exact_rows:
            self._leverages = np.zeros((len(used), len(values)))
            self._leverages[used] = abs(self._basis) ** 2 * self._spectrum

    def factor(self, rows: np.ndarray, columns: np.ndarray) -> Factor:
        pooled = super().factor(rows, columns)
        if self._leverages is None:
            return pooled
        ridge = math.prod(self._levels(rows, columns))
        leverage = self._leverages @ (1 / (self._spectrum + ridge))
        return pooled._replace(rows=cavity(rows, leverage, 1 - leverage))

    def _solve(self, ridge: float, b: np.ndarray) -> np.ndarray:
        x, basis = np.zeros_like(b), self._basis
        x[self._used] = basis @ ((b[self._used].conj() @ basis).conj() / (self._spectrum + ridge))
        return x


class Iterative(_Spectral):
    """By conjugate gradients, and stochastic Lanczos quadrature for the spectrum."""

    def __init__(self, products: Products, weights: Pair) -> None:
        super().__init__(weights)
        self._gram, used = self._gram_of(products), self._short > 0
        if len(used) <= WRITTEN_OUT:
            written = written_out(self._gram, len(used), products.dtype)
            self._spectrum = np.maximum(np.linalg.eigvalsh(written[used][:, used]), 0)
            return
        rng, count = np.random.default_rng(0), math.ceil(PROBED_ENTRIES / len(used))
        probes = used * rng.choice([-1, 1], (count * used.any(), len(used))).astype(products.dtype)
        limits = LANCZOS_STEPS, LEAST_RIDGE
        rules = [lanczos_quadrature(self._gram, v / count**0.5, *limits) for v in probes]
        self._spectrum, self._counts = np.hstack([np.zeros((2, 0)), *rules])

    def _gram_of(self, products: Products) -> Map:
        scale, long = np.sqrt(self._short), self._long
        if self.is_tall:
            normal = products.normal(long)
            return lambda x: scale * normal(scale * x)
        return lambda s: scale * products.times(long * products.adjoint_times(scale * s))

    def _solve(self, ridge: float, b: np.ndarray) -> np.ndarray:
        ones, goal = np.ones(len(b)), INNER_GAIN**2 * squared_norm(b)
        return conjugate_gradients(self._gram, ridge * ones, ones, b, goal, MAX_PASSES).x
