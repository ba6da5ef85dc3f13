"""Finds what an operator is from a few products, since what it declares may be a mere default."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Operator, checks
from fastgamp.linalg.krylov import squared_norm

SWEEPS = 2  # random vectors on each side; the chance that all four pairs hide an error is slight

_SEED = 0xAD_7017  # not one that A itself is likely to have been drawn with


class Slack(NamedTuple):
    """What counts as rounding. An operator in double precision may work in single."""

    imaginary: float
    adjoint: float


_DOUBLE, _SINGLE = Slack(1e-6, 1e-4), Slack(1e-4, 1e-2)


class Form(NamedTuple):
    dtype: np.dtype  # of x
    is_split: bool  # whether a real x has a complex image


def product(A: Operator, method: str, vector: np.ndarray) -> np.ndarray:
    """``A.matvec(vector)`` or ``A.rmatvec(vector)``, as a vector of the right length."""
    try:  # on a copy, since an operator may work in place
        image = np.ravel(getattr(A, method)(vector.copy()))
    except NotImplementedError as error:
        raise TypeError(f"an operator must define {method}") from error
    if len(image) != A.shape[method == "rmatvec"]:
        raise ValueError(f"{method} returns {len(image)} entries, but its shape is {A.shape}")
    return image


def form_of(A: Operator, declared: np.dtype, name: str = "A") -> Form:
    """Raise unless A passes the dot test, ``<s, A x> = <A^H s, x>``."""
    (m, n), rng = A.shape, np.random.default_rng(_SEED)
    is_single = np.finfo(declared).bits == 32

    def tried(method: str, size: int, is_complex: bool) -> list[tuple[np.ndarray, np.ndarray]]:
        nonlocal is_single
        vectors = rng.standard_normal((SWEEPS, size * (1 + is_complex)))
        pairs = [
            (v, product(A, method, v)) for v in (vectors.view(complex) if is_complex else vectors)
        ]
        for _, image in pairs:
            checks.require(f"a product with {name}", image, np.isfinite(image), "finite")
            is_single |= image.dtype in (np.float32, np.complex64)
        return [(v, image.astype(complex)) for v, image in pairs]

    def leaves_the_reals(pairs: list[tuple[np.ndarray, np.ndarray]]) -> bool:
        slack = (_SINGLE if is_single else _DOUBLE).imaginary
        return any(np.abs(image.imag).max() > slack * np.abs(image).max() for _, image in pairs)

    # A complex vector goes only where one has come from, or has been declared.
    is_declared = declared.kind == "c" and getattr(A, "clinear", True)
    forward = [] if is_declared else tried("matvec", n, False)
    backward = tried("rmatvec", m, is_declared or leaves_the_reals(forward))
    is_zero = not any(image.any() for _, image in backward)
    is_complex = bool(is_declared) if is_zero else leaves_the_reals(backward)
    if is_complex or is_declared:
        forward = tried("matvec", n, is_complex)

    gaps = np.array([np.vdot(s, Ax) - np.vdot(AHs, x) for x, Ax in forward for s, AHs in backward])
    norm = np.sqrt(np.mean([squared_norm(image) for _, image in forward + backward]))
    slack = (_SINGLE if is_single else _DOUBLE).adjoint * norm
    if np.abs(gaps.real).max() > slack:
        raise ValueError(
            f"the rmatvec of {name} is not the adjoint of its matvec: <s, A x> and <A^H s, x>"
            f" differ by {np.abs(gaps.real).max() / norm:.2g} of their usual size. It must be the"
            " conjugate transpose, in the same scale, and must not drop imaginary parts"
        )
    if is_complex and np.abs(gaps.imag).max() > slack:
        raise ValueError(
            f"{name} takes a complex x, but is linear only over the reals (clinear=False);"
            " write it for the real and imaginary parts of x, as one real vector"
        )
    dtype = np.result_type(np.float32 if is_single else np.float64, 1j if is_complex else 1.0)
    return Form(dtype, not is_complex and leaves_the_reals(forward))
