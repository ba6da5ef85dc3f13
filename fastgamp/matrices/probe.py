"""Finds what an operator is from a few products, since what it declares may be a mere default."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Operator, Pair, checks
from fastgamp.linalg.vectors import squared_norm

# So many random vectors go to each side. The chance that all four pairs hide an error is slight.
VECTORS = 2

# A itself is unlikely to have been drawn with this seed.
_SEED = 0xAD_7017


class _Tolerance(NamedTuple):
    """What counts as rounding, relative to a product's size."""

    imaginary: float
    adjoint: float


# An operator that returns double precision may work in single.
_DOUBLE = _Tolerance(imaginary=1e-6, adjoint=1e-4)
_SINGLE = _Tolerance(imaginary=1e-4, adjoint=1e-2)

# No operator that rounds to single precision passes the dot test as closely as this.
_DOUBLE_GAP = 1e-11


class Form(NamedTuple):
    """What an operator has been found to be."""

    dtype: np.dtype  # that of x
    is_split: bool  # whether a real x has a complex image
    has_double_products: bool  # as NumPy gives for float32 entries and a float64 vector


def image_size(shape: tuple[int, ...], method: str) -> int:
    """Return the length of what "matvec" or "rmatvec" gives, for an operator of this shape."""
    return shape[0] if method == "matvec" else shape[1]


def product(A: Operator, method: str, vector: np.ndarray) -> np.ndarray:
    """Return ``A.matvec(vector)`` or ``A.rmatvec(vector)``, as a vector of the right length."""
    try:  # on a copy, since an operator may work in place
        image = np.ravel(getattr(A, method)(vector.copy()))
    except NotImplementedError as error:
        raise TypeError(f"an operator must define {method}") from error
    if len(image) != image_size(A.shape, method):
        raise ValueError(f"{method} returns {len(image)} entries, but its shape is {A.shape}")
    return image


class _Prober:
    """Multiplies random vectors by an operator, and notes the precision of its answers."""

    def __init__(self, A: Operator, declared: np.dtype, name: str) -> None:
        self.is_single = np.finfo(declared).bits == 32
        self._A = A
        self._name = name
        self._rng = np.random.default_rng(_SEED)

    @property
    def tolerance(self) -> _Tolerance:
        return _SINGLE if self.is_single else _DOUBLE

    def pairs(self, method: str, size: int, is_complex: bool) -> list[Pair]:
        """Return some random vectors of this `size`, each with its image as complex numbers."""
        if is_complex:
            vectors = self._rng.standard_normal((VECTORS, 2 * size)).view(complex)
        else:
            vectors = self._rng.standard_normal((VECTORS, size))
        pairs = []
        for vector in vectors:
            image = product(self._A, method, vector)
            checks.require(f"a product with {self._name}", image, np.isfinite(image), "finite")
            self.is_single |= image.dtype in (np.float32, np.complex64)
            pairs.append((vector, image.astype(complex)))
        return pairs

    def has_complex_image(self, pairs: list[Pair]) -> bool:
        """Return True if an image's imaginary part is more than rounding."""
        tolerance = self.tolerance.imaginary
        return any(np.abs(image.imag).max() > tolerance * np.abs(image).max() for _, image in pairs)


def form_of(A: Operator, declared: np.dtype, name: str = "A") -> Form:
    """Return an operator's form, or raise unless it passes the dot test."""
    m, n = A.shape
    prober = _Prober(A, declared, name)

    # A complex vector goes only where one has come from, or has been declared.
    is_declared = bool(declared.kind == "c" and getattr(A, "clinear", True))
    forward = [] if is_declared else prober.pairs("matvec", n, is_complex=False)
    backward = prober.pairs("rmatvec", m, is_declared or prober.has_complex_image(forward))
    is_zero = not any(image.any() for _, image in backward)
    is_complex = is_declared if is_zero else prober.has_complex_image(backward)
    if is_complex or is_declared:
        forward = prober.pairs("matvec", n, is_complex)

    gap = _checked_gap(forward, backward, prober.tolerance.adjoint, is_complex, name)
    real = np.float32 if prober.is_single else np.float64
    dtype = np.result_type(real, np.complex64) if is_complex else np.dtype(real)
    is_split = not is_complex and prober.has_complex_image(forward)
    return Form(dtype, is_split, has_double_products=gap <= _DOUBLE_GAP)


def _checked_gap(
    forward: list[Pair], backward: list[Pair], tolerance: float, is_complex: bool, name: str
) -> float:
    """Return the relative gap between ``<s, A x>`` and ``<A^H s, x>``, or raise if it is large.

    For a real x only the real parts must agree.
    """
    gaps = np.array([s.conj() @ Ax - AHs.conj() @ x for x, Ax in forward for s, AHs in backward])
    norm = np.sqrt(np.mean([squared_norm(image) for _, image in forward + backward]))
    gap = float(np.abs(gaps.real).max() / (norm or 1.0))
    if gap > tolerance:
        raise ValueError(
            f"the rmatvec of {name} is not the adjoint of its matvec: <s, A x> and <A^H s, x>"
            f" differ by {gap:.2g} of their usual size. It must be the"
            " conjugate transpose, in the same scale, and must not drop imaginary parts"
        )
    if is_complex and np.abs(gaps.imag).max() > tolerance * norm:
        raise ValueError(
            f"{name} takes a complex x, but is linear only over the reals (clinear=False);"
            " write it for the real and imaginary parts of x, as one real vector"
        )
    return gap
