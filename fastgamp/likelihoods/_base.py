"""The interface of a likelihood."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, Literal, NamedTuple, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import EPS, Pair, Reals, checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.task import Task
from fastgamp.likelihoods._loss import RowFunction, row_losses, row_slopes
from fastgamp.likelihoods._weights import Density, Refinement, weighted
from fastgamp.model.base import Learn, Mode, Model, Parameter, Part, Slot, Values

Z = TypeVar("Z", float, complex)
Outputs = tuple[Z, float, Z, float]  # s, nu_s, z, z_var
Mean = Callable[[Reals], float]  # averages over the rows that count, on every process
ScalarFunction = tuple[Callable[..., object] | None, tuple[Parameter, ...]]  # with its parameters

# Learning starts from noise with this share of the measurements' power.
FIRST_NOISE = 0.1
NUDGE = 1e-3  # of a parameter, for the slope of an evidence that only a quadrature gives


@inline
def through_noise(p: Z, p_var: float, var: float, s: Z, u: Z, kept: float) -> Outputs[Z]:
    """The outputs if y tells of ``u = z + N(0, var)``, since z follows u by regression.

    `u` is the posterior mean, and `kept` the share of its variance that remains.
    """
    total = p_var + var
    share = p_var / total
    return s, (1 - kept) / total, p * (var / total) + u * share, share * (var + p_var * kept)


class Noise(NamedTuple):
    """The measurements less their offset, the variance of any Gaussian noise, and the weights."""

    y: Parameter
    var: Reals  # 1 if the model has none, or has yet to learn it
    weights: Reals  # 0 where a row is masked

    @property
    def observed(self) -> Reals:
        return 1.0 * (self.weights > 0)


class Likelihood(Model["Likelihood"]):
    """A likelihood of independent rows, ``prod_i p(y_i | z_i + offset_i)^weights_i``.

    Parameters
    ----------
    weights : float or array_like
        How many times each row counts, at least 0. It need not be a whole number.
    offset : float, complex or array_like
        A known term, which is added to z. Results give z without it.

    Notes
    -----
    A row of weight 3 is three equal rows, and one of weight 0 is only predicted. With Gaussian
    noise of known variance, a weight divides that variance. If the variance is learned, the weights
    are counts of rows, so scale weights that stand for precisions to a mean of 1. In MMSE mode, any
    other likelihood takes a quadrature for each row whose weight is not 0 or 1.
    """

    _: dataclasses.KW_ONLY
    weights: checks.NonNegative = 1.0
    offset: checks.Location = 0.0

    optional: ClassVar[Sequence[str]] = ("weights", "offset")
    density = cast(Density | None, None)  # which `loss` needs, and a weight in MMSE mode

    # A denoiser maps (p, p_var) to (s, nu_s, z, z_var) under p(y | z) N(z; p, p_var), where
    #     s = (p - z) / p_var,    nu_s = (1 - z_var / p_var) / p_var.
    # Each pair is computed in its own right: deriving one from the other cancels, and an empty
    # row has p_var = 0.
    kind = "likelihood"
    n_outputs = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.is_default("offset"):  # it gives z a scale and a sign
            vars(self).update(traits=self.traits._replace(sign_only=False, magnitude_only=False))

    def denoise(self, p: ArrayLike, p_var: ArrayLike, mode: Mode = "mmse") -> Pair:
        """Estimate z from y and the prediction ``z ~ N(p, p_var)``.

        Parameters
        ----------
        p : array_like
            One prediction for each entry of y; for `Multinomial`, a row of them.
        p_var : float or array_like
            Its variance, at least 0.
        mode : {"mmse", "map"}
            Whether to return the posterior's mean or its mode.

        Returns
        -------
        z, z_var : ndarray
            The estimate ``g(p)``, and ``p_var * g'(p)``: in MMSE mode, the posterior variance.
        """
        return self.denoised("p", p, p_var, mode)[1]

    def loss(self, z: ArrayLike) -> np.ndarray:
        """Return each row's ``-weight log p(y | z + offset)``, up to a term without z.

        Parameters
        ----------
        z : array_like
            One value for each entry of y; for `Multinomial`, a row of them.

        Returns
        -------
        ndarray
            One number a row. It is infinite where z makes y impossible, and 0 if the weight is 0.

        Raises
        ------
        ValueError
            If the likelihood is a `Custom` one, which has no density, or has yet to learn a
            parameter.

        Notes
        -----
        The term that is left out depends on the likelihood:

        - `Probit`, `Logistic`, `Multinomial` and `Interval` leave out nothing.
        - `Gaussian` gives ``(z - y)^2 / (2 var)``, without the 2 if the problem is complex.
          `Laplace` gives ``rate |z - y|``, and `Hinge` gives ``max(0, 1 - y z)``.
        - `Poisson` gives half the deviance, ``mean - y - y log(mean / y)``.
        - `Outliers` and `Magnitude` leave out only terms that hold none of their variances.
        """
        z = checks.numeric_array("z", z)
        return self._row_function("loss", z)(z)[0]

    def slopes(self, z: ArrayLike) -> Pair:
        """Return the first two derivatives of each row's `loss`.

        They are the denoiser's s and nu_s at ``p = z`` and ``p_var = 0``. At a kink they are those
        of one side, and they mean nothing where the loss is infinite.

        Parameters
        ----------
        z : array_like
            As for `loss`.

        Returns
        -------
        gradient, curvature : ndarray
            Each has the shape of z. For `Multinomial` the curvature is the diagonal of each row's
            Hessian. In a complex problem the gradient is the derivative by ``conj(z)``, and the
            curvature is the derivative of that by z.
        """
        z = checks.numeric_array("z", z)
        gradient, curvature = self._row_function("slopes", z)(z)
        return gradient, curvature

    def bind_loss(self, shape: tuple[int, ...], dtype: type) -> RowFunction:
        """Return `loss` as a function of a z of this shape and type."""
        arguments = *self.scalar_loss(), (self.weights, self.offset)
        return RowFunction(row_losses, arguments, shape, dtype, [(shape, float)])

    def bind_slopes(self, shape: tuple[int, ...], dtype: type) -> RowFunction:
        """Return `slopes` as a function of a z of this shape and type."""
        arguments = *self.scalar_slopes(), (self.weights, self.offset)
        return RowFunction(row_slopes, arguments, shape, dtype, [(shape, dtype), (shape, float)])

    def scalar_loss(self) -> ScalarFunction:
        """Return the loss of one row, without its weight or offset."""
        if self.density is None:
            raise ValueError(f"{self.title} has only a denoiser, and no density to give a loss")
        return self.density.loss, self.arguments(EPS)

    def scalar_slopes(self) -> ScalarFunction:
        """Return a denoiser to call at p_var = 0, where both modes give the loss's derivatives."""
        return self.denoisers.get("map") or self.denoisers["mmse"], self.arguments(EPS)

    def check_z(self, z: np.ndarray) -> None:
        """Raise unless `loss` and `slopes` can take an array of the shape and the type of `z`."""
        self.check_known()
        if z.ndim != 1:
            raise ValueError(f"z must be a vector; got shape {z.shape}")
        self.check_size(len(z), f"z has {len(z)}")
        if (self.is_complex or np.iscomplexobj(z)) and not self.traits.allows_complex:
            raise ValueError(f"{self.title} is for real problems only, and this one is complex")

    def _row_function(self, name: Literal["loss", "slopes"], z: np.ndarray) -> RowFunction:
        """Return the function that `name` calls. Only the first z of each form is checked."""
        key = name, z.shape, z.dtype
        if key not in self._row_functions:
            self.check_z(z)
            bind = self.bind_loss if name == "loss" else self.bind_slopes
            dtype = complex if self.is_complex or np.iscomplexobj(z) else float
            self._row_functions[key] = bind(z.shape, dtype)
        return self._row_functions[key]

    @functools.cached_property
    def _row_functions(self) -> dict[object, RowFunction]:
        return {}

    def with_values(self, **values: object) -> Self:
        return super().with_values(**values, _row_functions={})  # those hold the old values

    def check_mode(self, mode: Mode) -> None:
        super().check_mode(mode)
        if self._needs_density(mode) and not self.density:
            raise ValueError(
                f"{self.title} takes only weights of 0 and 1 in MMSE mode, since it has no density"
                " to raise to a power"
            )

    def parts(self) -> list[Part["Likelihood"]]:
        return [Part(self, observed=1.0 * (self.weights > 0))]

    def reweighted(self, weights: Parameter, offset: Parameter) -> Self:
        """A copy with further weights and offsets. A vector has one for each row."""
        given, own = [weights, offset], [self.weights, self.offset]
        if self.n_problems > 1 or 2 in map(np.ndim, given):
            for vectors in [given] if self.n_problems > 1 else [given, own]:
                vectors[:] = (v[:, None] if np.ndim(v) == 1 else v for v in vectors)
        return dataclasses.replace(self, weights=own[0] * given[0], offset=own[1] + given[1])

    def take_weights(self) -> tuple[Parameter, Parameter] | None:
        """Remove a new compound model's own weights and offset, which its parts are to get."""
        given, is_plain = (self.weights, self.offset), self._is_plain
        vars(self).update(weights=1.0, offset=0.0)
        return None if is_plain else given

    def noise(self) -> Noise:
        """y and `var`, through any wrapper."""
        y, var = getattr(self, "y", 0.0), getattr(self, "var", 1.0)
        y = y if self._is_plain else y - self.offset
        return Noise(y, 1.0 if isinstance(var, Learn) else var, self.weights)

    def power(self, mean: Mean) -> float:
        """What the measurements suggest for the mean of ``|z|^2``."""
        return mean(abs(self.noise().y) ** 2)

    def anchor(self) -> Reals:
        """A z at which the slopes show the scale of the problem's steps."""
        return 0.0

    def guess(self, power: float) -> Values:
        """Starts for the learnable parameters, if ``|z|^2`` is about `power`."""
        return {"var": FIRST_NOISE * power}

    def scores(self, p: np.ndarray, p_var: np.ndarray) -> Values:
        plain = self.with_values(weights=1.0, offset=0.0).plain_scores(p + self.offset, p_var)
        if not self._needs_density("mmse"):
            return plain
        for name, each in plain.items():
            value, is_odds = getattr(self, name), self.learnable[name] == "probability"
            moved = (value * f / (1 + is_odds * value * (f - 1)) for f in np.exp([NUDGE, -NUDGE]))
            up, down = (self._evidence(p, p_var, name, own) for own in moved)
            slopes = (up - down) / (2 * NUDGE)
            plain[name] = np.where(np.isfinite(slopes), slopes, self.weights * each)
        return plain

    def plain_scores(self, p: np.ndarray, p_var: np.ndarray) -> Values:
        """`scores`, for a model without weights or an offset."""
        # Where `var` is that of Gaussian noise on z, the evidence obeys the heat equation.
        s, nu_s = self.evaluate("mmse", p, p_var)[0]
        return {"var": (1 + np.iscomplexobj(p)) / 2 * self.noise().var * (abs(s) ** 2 - nu_s)}

    def bind(self, slot: Slot) -> Task:
        return self.bind_plain(slot) if self._is_plain else self._weighted(slot)[0]

    def bind_plain(self, slot: Slot) -> Task:
        """The denoiser without weights or an offset."""
        return super().bind(slot)

    @property
    def _is_plain(self) -> bool:
        return self.is_default("weights") and self.is_default("offset")

    def _needs_density(self, mode: Mode) -> bool:
        is_mean = mode == "mmse" and not self.traits.gaussian and not self.is_default("weights")
        return is_mean and bool(np.any((self.weights != 0) & (self.weights != 1)))

    def _weighted(self, slot: Slot) -> tuple[Task, np.ndarray]:
        """The denoiser, and where its quadrature leaves the log evidence."""
        refinement, evidence = None, np.empty(slot.inputs.shape[1])
        if self.density and self.density.quadrature and self._needs_density(slot.mode):
            refinement = Refinement(self.density.quadrature, self.arguments(slot.eps), evidence)
        return weighted(self.bind_plain, slot, self.weights, self.offset, refinement), evidence

    def _evidence(self, p: np.ndarray, p_var: np.ndarray, name: str, value: float) -> np.ndarray:
        slot = self.slot_for("mmse", p, p_var)
        task, evidence = self.with_values(**{name: value})._weighted(slot)  # noqa: SLF001
        task(0, 0, len(p))
        return evidence

    def ties(self, s: np.ndarray) -> np.ndarray:
        """With a `stride`, the t that makes ``-t t^T`` the Hessian off its diagonal, given s."""
        raise NotImplementedError

    def draw(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Random measurements of `z`, to replace y."""
        raise TypeError(f"{self.title} cannot draw measurements; pass a function that does")


def noise_like(z: np.ndarray, var: Reals, rng: np.random.Generator) -> np.ndarray:
    """Gaussian noise, circular if `z` is complex."""
    parts = 1 + np.iscomplexobj(z)
    return np.sqrt(var / parts) * rng.standard_normal(parts * len(z)).view(z.dtype)
