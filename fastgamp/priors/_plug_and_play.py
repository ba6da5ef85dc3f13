"""A prior from a denoiser of the whole vector."""

from typing import Annotated

import numpy as np

from fastgamp.common import EPS, Pair, Reals, checks
from fastgamp.common.floating import callers_settings
from fastgamp.kernels.planes import Layout
from fastgamp.model.base import MODES, Mode, Moments, Traits, VectorDenoiser
from fastgamp.model.several import Shape
from fastgamp.priors._base import Prior

PROBE_SIZE = 0.01  # of the step that measures the denoiser's derivative, in deviations of the noise


def _check_callable(name: str, function: object) -> object:
    if not callable(function):
        raise TypeError(f"{name} must be callable; got {function!r}")
    return function


class PlugAndPlay(Prior):
    """Any denoiser of the whole vector, in place of a prior. It runs as Python, in either mode.

    `fastgamp.solve` wraps a plain function in this class.

    Parameters
    ----------
    function : callable
        ``function(r, r_var)`` gets a vector ``r = x + N(0, r_var)`` and the scalar `r_var`, and
        returns an estimate g(r) of x. It may return ``(x, x_var)`` with ``x_var = r_var g'(r)``.
        If not, a second call with a fixed random step measures the average derivative.

    Notes
    -----
    In MAP mode `function` is the proximal operator of a penalty G, which need not be separable::

        function(r, r_var) = argmin_x  G(x) + |x - r|^2 / (2 r_var)

    without the 2 if the problem is complex. If G and the likelihood's loss are convex, the answer
    is the minimiser of their sum.
    """

    function: Annotated[VectorDenoiser, _check_callable]

    denoisers = dict.fromkeys(MODES)
    traits = Traits(allows_complex=True, separable=False, uses_entry_variances=False)

    def flattened(self, shape: Shape) -> Prior:
        raise ValueError(f"{self.title} denoises one column, but these are tied")

    def known_moments(self) -> Moments:
        return 0.0, np.inf

    def start(self, power: float) -> Moments:
        return 0.0, power

    def evaluate(
        self, mode: Mode, h: np.ndarray, r_precision: Reals, eps: float = EPS
    ) -> list[Pair]:
        precisions = np.broadcast_to(r_precision, len(h))
        if not (precisions.any() and np.isfinite(h).all() and np.isfinite(precisions).all()):
            return [(0 * h, 0 * precisions)]  # there is no data, or the run has diverged
        is_measured = precisions > 0
        r_vars = np.divide(1, precisions, out=np.zeros(len(h)), where=is_measured)
        r = h * r_vars
        r_var = float(r_vars[is_measured].mean())
        x, x_var = self._call(r, r_var)
        if x_var is None:
            x_var = self._probe_variance(r, r_var, x)
        return [(x, x_var * r_vars / r_var)]

    def proximal(self, r: np.ndarray, r_var: float) -> np.ndarray:
        return self._call(r, r_var)[0] if np.isfinite(r).all() else r

    def _probe_variance(self, r: np.ndarray, r_var: float, x: np.ndarray) -> float:
        """Return `r_var` times the denoiser's mean derivative at r, where it gives x."""
        layout = Layout(np.iscomplexobj(r))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (layout.parts, len(r)))
        step = PROBE_SIZE * np.sqrt(r_var) * layout.read(signs)[0]
        change = self._call(r + step, r_var)[0] - x
        return r_var * abs(np.sum(step.conj() * change).real) / np.sum(abs(step) ** 2)

    def _call(self, r: np.ndarray, r_var: float) -> tuple[np.ndarray, Reals | None]:
        """Return the checked x of the user's function, and its x_var if it gives one."""
        with callers_settings():
            returned = self.function(r.copy(), r_var)
        x, x_var = returned if isinstance(returned, tuple) else (returned, None)
        x = checks.vector("the denoiser's x", np.ravel(x), real=not np.iscomplexobj(r))
        checks.length("the denoiser's x", x, len(r), f"r has {len(r)}")
        if x_var is not None:
            x_var = checks.non_negative("the denoiser's x_var", x_var)
            checks.length("the denoiser's x_var", x_var, len(r), f"r has {len(r)}")
        return x.astype(r.dtype), x_var
