"""The interface of a likelihood."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, Literal, NamedTuple, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import EPS, Pair, Reals, checks
from fastgamp.common.checks import Parameter
from fastgamp.common.floating import entry_point
from fastgamp.kernels.jit import inline
from fastgamp.kernels.task import Task
from fastgamp.likelihoods._loss import RowFunction, row_losses, row_slopes
from fastgamp.likelihoods._weights import Density, Refinement, weighted
from fastgamp.model.base import Learn, Mode, Model, Part, Slot, Values

Z = TypeVar("Z", float, complex)
Outputs = tuple[Z, float, Z, float]  # s, nu_s, z, z_var
RowMean = Callable[[Reals], float]  # averages over the rows that count, on every process
OfRows = Callable[[np.ndarray], list[np.ndarray]]  # gives the loss at z, or its two slopes
ScalarFunction = tuple[Callable[..., object] | None, tuple[Parameter, ...]]  # with its parameters

# Learning starts from noise with this share of the measurements' power.
INITIAL_NOISE_SHARE = 0.1

# Where only a quadrature gives the evidence, a score is a central difference with this step in the
# parameter's logarithm or logit.
SCORE_STEP = 1e-3


@inline
def outputs_through_noise(
    p: Z, p_var: float, var: float, s: Z, u_mean: Z, u_var_share: float
) -> Outputs[Z]:
    """Return a denoiser's outputs if y depends on z only through ``u = z + N(0, var)``.

    z follows from u by linear regression. `u_mean` is u's posterior mean, and `u_var_share` is its
    posterior variance over its prior variance ``p_var + var``.
    """
    total_var = p_var + var
    gain = p_var / total_var
    z = p * (var / total_var) + u_mean * gain
    return s, (1 - u_var_share) / total_var, z, gain * (var + p_var * u_var_share)


class Noise(NamedTuple):
    """The measurements less their offset, the variance of any Gaussian noise, and the weights."""

    y: Parameter
    var: Reals  # 1 if the model has none, or has yet to learn it
    weights: Reals  # 0 where a row is masked

    @property
    def observed(self) -> Reals:
        """1 for each row that counts, and 0 for the others."""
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
    density = cast(Density | None, None)  # `loss` needs it, and so do weights in MMSE mode

    # A denoiser maps (p, p_var) to (s, nu_s, z, z_var) under p(y | z) N(z; p, p_var), where
    #     s = (p - z) / p_var,    nu_s = (1 - z_var / p_var) / p_var.
    # Each pair is computed in its own right: deriving one from the other cancels, and an empty
    # row has p_var = 0.
    kind = "likelihood"
    n_outputs = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.is_default("offset"):  # an offset gives z a scale and a sign
            self._set(traits=self.traits._replace(sign_only=False, magnitude_only=False))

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
        return self._denoise_checked("p", p, p_var, mode)[1]

    @entry_point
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

    @entry_point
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

    def with_values(self, **values: object) -> Self:
        return super().with_values(**values, _row_functions={})  # those hold the old values

    # The loss and its slopes

    @functools.cached_property
    def _row_functions(self) -> dict[object, OfRows]:
        return {}

    def _row_function(self, name: Literal["loss", "slopes"], z: np.ndarray) -> OfRows:
        """Return the function that `name` calls. Only the first z of each form is checked."""
        key = name, z.shape, z.dtype
        if key not in self._row_functions:
            self._check_z(z)
            bind = self._bind_loss if name == "loss" else self._bind_slopes
            dtype = complex if self.is_complex or np.iscomplexobj(z) else float
            self._row_functions[key] = bind(z.shape, dtype)
        return self._row_functions[key]

    def _check_z(self, z: np.ndarray) -> None:
        """Raise unless `loss` and `slopes` can take an array of the shape and the type of `z`."""
        self.check_known()
        if z.ndim != 1:
            raise ValueError(f"z must be a vector; got shape {z.shape}")
        self.check_size(len(z), f"z has {len(z)}")
        if self.is_complex or np.iscomplexobj(z):
            for part in self.parts():
                part.model.check_allows_complex()

    def _bind_loss(self, shape: tuple[int, ...], dtype: type) -> OfRows:
        loss, parameters = self._scalar_loss()
        arguments = loss, parameters, (self.weights, self.offset)
        return RowFunction(row_losses, arguments, shape, dtype, outputs=[(shape, float)])

    def _bind_slopes(self, shape: tuple[int, ...], dtype: type) -> OfRows:
        denoiser, parameters = self._scalar_slopes()
        arguments = denoiser, parameters, (self.weights, self.offset)
        outputs = [(shape, dtype), (shape, float)]
        return RowFunction(row_slopes, arguments, shape, dtype, outputs)

    def _scalar_loss(self) -> ScalarFunction:
        """Return the loss of one row, without its weight or offset."""
        if self.density is None:
            raise ValueError(f"{self.title} has only a denoiser, and no density to give a loss")
        return self.density.loss, self.arguments(EPS)

    def _scalar_slopes(self) -> ScalarFunction:
        """Return a denoiser to call at p_var = 0, where both modes give the loss's derivatives."""
        denoiser = self.denoisers.get("map") or self.denoisers["mmse"]
        return denoiser, self.arguments(EPS)

    # Weights and offsets

    @property
    def _is_unweighted(self) -> bool:
        """Whether the model has neither weights nor an offset."""
        return self.is_default("weights") and self.is_default("offset")

    def _needs_quadrature(self, mode: Mode) -> bool:
        """Return True if the weights change the posterior's mean in a way that has no formula."""
        if mode != "mmse" or self.traits.gaussian or self.is_default("weights"):
            return False
        return bool(np.any((self.weights != 0) & (self.weights != 1)))

    def check_mode(self, mode: Mode) -> None:
        super().check_mode(mode)
        if self._needs_quadrature(mode) and not self.density:
            raise ValueError(
                f"{self.title} takes only weights of 0 and 1 in MMSE mode, since it has no density"
                " to raise to a power"
            )

    def parts(self) -> list[Part["Likelihood"]]:
        return [Part(self, observed=1.0 * (self.weights > 0))]

    def reweighted(self, weights: Parameter, offset: Parameter) -> Self:
        """Return a copy with further weights and offsets. A vector has one for each row."""
        old_weights = self.weights
        old_offset = self.offset
        if self.n_problems > 1 or np.ndim(weights) == 2 or np.ndim(offset) == 2:
            weights, offset = _as_column(weights), _as_column(offset)
            if self.n_problems == 1:  # or else the model's arrays have their axes already
                old_weights, old_offset = _as_column(old_weights), _as_column(old_offset)
        return dataclasses.replace(self, weights=old_weights * weights, offset=old_offset + offset)

    def bind(self, slot: Slot) -> Task:
        return self.bind_plain(slot) if self._is_unweighted else self._bind_weighted(slot)[0]

    def bind_plain(self, slot: Slot) -> Task:
        """Return the denoiser without weights or an offset, as a task."""
        return super().bind(slot)

    def _bind_weighted(self, slot: Slot) -> tuple[Task, np.ndarray]:
        """Return the denoiser, and the array in which any quadrature leaves the log evidence."""
        log_evidence = np.empty(slot.inputs.shape[1])
        refinement = None
        if self.density and self.density.quadrature and self._needs_quadrature(slot.mode):
            refinement = Refinement(self.density.quadrature, self.arguments(slot.eps), log_evidence)
        return weighted(self.bind_plain, slot, self.weights, self.offset, refinement), log_evidence

    # What the measurements say of the problem's scale

    def noise(self) -> Noise:
        """Return y, the noise variance and the weights of all rows, through any compound model."""
        y = getattr(self, "y", 0.0)
        if not self._is_unweighted:
            y = y - self.offset
        var = getattr(self, "var", 1.0)
        return Noise(y, 1.0 if isinstance(var, Learn) else var, self.weights)

    def power(self, mean: RowMean) -> float:
        """Return what the measurements suggest for the mean of ``|z|^2``."""
        return mean(abs(self.noise().y) ** 2)

    def anchor(self) -> Reals:
        """Return a z at which the loss's slopes show the scale of the problem's steps."""
        return 0.0

    # Learning

    def guess(self, power: float) -> Values:
        """Return starts for the learnable parameters, if ``|z|^2`` is about `power`."""
        return {"var": INITIAL_NOISE_SHARE * power}

    def scores(self, p: np.ndarray, p_var: np.ndarray) -> Values:
        unweighted = self.with_values(weights=1.0, offset=0.0)
        scores = unweighted.unweighted_scores(p + self.offset, p_var)
        if self._needs_quadrature("mmse"):
            for name, unweighted_score in scores.items():
                score = self._score_by_differences(name, p, p_var)
                scores[name] = np.where(np.isfinite(score), score, self.weights * unweighted_score)
        return scores

    def unweighted_scores(self, p: np.ndarray, p_var: np.ndarray) -> Values:
        """Return the `scores` of a model without weights or an offset."""
        # Where `var` is that of Gaussian noise on z, the evidence obeys the heat equation.
        s, nu_s = self.evaluate("mmse", p, p_var)[0]
        return {"var": exponent_factor(p) * self.noise().var * (abs(s) ** 2 - nu_s)}

    def _score_by_differences(self, name: str, p: np.ndarray, p_var: np.ndarray) -> np.ndarray:
        """Return one parameter's score, or NaN for a row that took no quadrature."""
        value = getattr(self, name)
        log_evidences = []
        for factor in np.exp([SCORE_STEP, -SCORE_STEP]):
            moved = value * factor
            if self.learnable[name] == "probability":  # the factor multiplies the odds
                moved = moved / (1 + value * (factor - 1))
            slot = self.slot_for("mmse", p, p_var)
            model = self.with_values(**{name: moved})
            task, log_evidence = model._bind_weighted(slot)  # noqa: SLF001
            task(0, 0, len(p))
            log_evidences.append(log_evidence)
        above, below = log_evidences
        return (above - below) / (2 * SCORE_STEP)

    # What only some likelihoods have

    def ties(self, s: np.ndarray) -> np.ndarray:
        """Return the t for which ``-t t^T`` is the Hessian off its diagonal, within each `stride`.

        The Hessian is that of the loss, at the z where its gradient is `s`.
        """
        raise NotImplementedError

    @property
    def is_partwise(self) -> bool:
        """Whether a plain model measures the two parts of a complex z separately."""
        return False

    def real_and_imaginary(self) -> tuple[Self, Self]:
        """Return the real likelihoods of the two parts of z, if the model `is_partwise`."""
        raise NotImplementedError

    def draw(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return random measurements of `z`, which can take the place of y."""
        raise TypeError(f"{self.title} cannot draw measurements; pass a function that does")


def _as_column(value: Parameter) -> Parameter:
    return value[:, None] if np.ndim(value) == 1 else value


def exponent_factor(z: np.ndarray) -> float:
    """Return the factor in a Gaussian's exponent: 1/2 if `z` is real, and 1 if it is complex."""
    return 1.0 if np.iscomplexobj(z) else 0.5


def noise_like(z: np.ndarray, var: Reals, rng: np.random.Generator) -> np.ndarray:
    """Return Gaussian noise to add to `z`, which is circular if that is complex."""
    parts = 2 if np.iscomplexobj(z) else 1
    return np.sqrt(var / parts) * rng.standard_normal(parts * len(z)).view(z.dtype)
