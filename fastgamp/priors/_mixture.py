"""The Gaussian mixture prior."""

import math
from functools import partial
from typing import Annotated

import numpy as np

from fastgamp.common import checks
from fastgamp.common.checks import Parameter
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import exp_negative, squared_modulus
from fastgamp.model.base import LEARN, Learn, Traits, Values
from fastgamp.model.pieces import Normal, Piece, log, shares
from fastgamp.priors._base import ComplexEstimate, Prior
from fastgamp.priors._gaussian import gaussian_with_evidence

Components = tuple[np.ndarray, np.ndarray, np.ndarray]  # weights above 0, means and variances

DEFAULT_COMPONENTS = 3


@inline
def mixture(h: complex, r_precision: float, components: Components) -> ComplexEstimate:
    """Return the posterior's moments by Welford's running sums over the components.

    To avoid overflow, the weights are kept in units of ``exp`` of the highest exponent so far.
    """
    weights, means, variances = components
    highest = -math.inf
    total = 0.0
    x = 0 * h
    scatter = 0.0  # the variance so far, times the total weight
    for k in range(len(weights)):
        mean, var, exponent, divisor = gaussian_with_evidence(
            h, r_precision, means[k], variances[k]
        )
        weight = weights[k] / divisor
        small = exp_negative(abs(exponent - highest))
        if exponent > highest:
            total *= small
            scatter *= small
            highest = exponent
        else:
            weight *= small
        new_share = weight / (total + weight)
        old_share = total / (total + weight)
        scatter += weight * (var + old_share * squared_modulus(mean - x))
        total += weight
        x = old_share * x + new_share * mean
    return x, scatter / total


def _check_count(name: str, count: object) -> int | None:
    return None if count is None else checks.count(name, count)


class GaussianMixture(Prior, kw_only=True):
    """``x ~ (1 - rate) delta(x) + rate sum_k weights_k N(means_k, vars_k)``, circular if complex.

    All entries share the parameters. It has the MMSE mode only.

    Parameters
    ----------
    weights, means, vars : array_like
        One value for each component; a scalar mean or variance stands for all. The weights are
        scaled to add up to 1. Each is learned if left out.
    rate : float
        The probability that an entry is not zero. ``Learn()`` learns it.
    components : int, optional
        How many there are, if no other parameter says. By default 3.
    """

    weights: Annotated[Parameter, checks.weights] = LEARN
    means: checks.Location = LEARN
    vars: checks.NonNegative = LEARN
    rate: Annotated[Parameter, partial(checks.number, rule=checks.probability)] = 1.0
    components: Annotated[Parameter, _check_count] = None

    tables = ("weights", "means", "vars")
    denoisers = {"mmse": mixture}
    learnable = {"weights": "weights", "means": "location", "rate": "probability", "vars": "scale"}
    units = {"means": 1, "vars": 2}
    traits = Traits(allows_complex=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        tables: dict[str, Parameter] = {}
        for name in self.tables:
            value = getattr(self, name)
            tables[name] = value.start if isinstance(value, Learn) else value
        lengths = (len(table) for table in tables.values() if np.ndim(table))
        count = self.components or next(lengths, DEFAULT_COMPONENTS)
        for name, table in tables.items():
            checks.length(name, table, count, f"the mixture has {count} components")
        self._set(components=count)

    def _slabs(self) -> list[Normal]:
        """Return the Gaussian components, without the spike."""
        log_weights = log(self.rate * self.weights)
        return list(map(Normal, *np.broadcast_arrays(log_weights, self.means, self.vars)))

    def pieces(self) -> list[Piece]:
        return [Normal(log(1 - self.rate), 0.0, 0.0), *self._slabs()]

    def arguments(self, eps: float) -> tuple[object, ...]:
        log_weights, means, variances = map(np.array, zip(*self.pieces(), strict=True))
        weights = np.exp(log_weights)
        is_kept = weights > 0  # `mixture` can take no others
        return ((weights[is_kept], means[is_kept], variances[is_kept]),)

    def guess(self, power: float, rate: float) -> Values:
        count = self.components
        slab_power = power / rate if np.any(self.rate != 1) else power
        # Components that start alike would stay alike. The narrowest lies nearest to 0.
        positions = np.roll(np.arange(count) - (count - 1) / 2, -(count // 2))
        relative_vars = 4.0 ** np.arange(count)
        return {
            "weights": np.full(count, 1 / count),
            "means": np.sqrt(slab_power) * positions / count,
            "vars": slab_power * relative_vars / relative_vars.mean(),
            "rate": rate,
        }

    def scores(self, h: np.ndarray, r_precision: np.ndarray) -> Values:
        responsibilities = shares(self.posterior(h, r_precision))[1:]
        active = responsibilities.sum(axis=0)
        slab_scores = [slab.scores(h, r_precision) for slab in self._slabs()]
        by_mean, by_var = zip(*slab_scores, strict=True)
        return {
            "weights": responsibilities - self.weights[:, None] * active,
            "means": responsibilities * by_mean,
            "vars": responsibilities * by_var,
            "rate": active - self.rate,
        }
