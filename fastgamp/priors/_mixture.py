"""The Gaussian mixture prior."""

import math
from functools import partial
from typing import Annotated

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import decay, squared_modulus
from fastgamp.model.base import LEARN, Learn, Parameter, Traits, Values
from fastgamp.model.pieces import Normal, Piece, log, shares
from fastgamp.priors._base import Prior
from fastgamp.priors._gaussian import weighed

Components = tuple[np.ndarray, np.ndarray, np.ndarray]  # weights above 0, means and variances
_OptionalCount = Annotated[Parameter, lambda name, n: n if n is None else checks.count(name, n)]


@inline
def mixture(h: complex, precision: float, components: Components) -> tuple[complex, float]:
    weights, means, variances = components
    total, highest, x, scatter = 0.0, -math.inf, 0 * h, 0.0
    for k in range(len(weights)):
        mean, var, energy, volume = weighed(h, precision, means[k], variances[k])
        weight = weights[k] / volume

        # Welford's running moments, with the weights in units of the highest energy so far.
        small = decay(abs(energy - highest))
        if energy > highest:
            total, scatter, highest = total * small, scatter * small, energy
        else:
            weight *= small
        new, old = weight / (total + weight), total / (total + weight)
        scatter += weight * (var + old * squared_modulus(mean - x))
        total, x = total + weight, old * x + new * mean
    return x, scatter / total


def table(weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> Components:
    """The argument of `mixture`."""
    return weights[weights > 0], means[weights > 0], variances[weights > 0]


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
    components: _OptionalCount = None

    tables = ("weights", "means", "vars")
    denoisers = {"mmse": mixture}
    learnable = {"weights": "weights", "means": "location", "rate": "probability", "vars": "scale"}
    units = {"means": 1, "vars": 2}
    traits = Traits(allows_complex=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        given = {name: getattr(self, name) for name in self.tables}
        given = {name: v.start if isinstance(v, Learn) else v for name, v in given.items()}
        count = self.components or next((len(v) for v in given.values() if np.ndim(v)), 3)
        for name, value in given.items():
            checks.length(name, value, count, f"the mixture has {count} components")
        object.__setattr__(self, "components", count)

    def _slabs(self) -> list[Normal]:
        columns = np.broadcast_arrays(log(self.rate * self.weights), self.means, self.vars)
        return list(map(Normal, *columns))

    def pieces(self) -> list[Piece]:
        return [Normal(log(1 - self.rate), 0.0, 0.0), *self._slabs()]

    def arguments(self, precision: float) -> tuple[object, ...]:
        log_weights, means, variances = map(np.array, zip(*self.pieces(), strict=True))
        return (table(np.exp(log_weights), means, variances),)

    def guess(self, power: float, rate: float) -> Values:
        # Components that start alike would stay alike.
        count, power = self.components, power / rate if np.any(self.rate != 1) else power
        places, widths = np.arange(count) - (count - 1) / 2, 4.0 ** np.arange(count)
        return {
            "weights": np.full(count, 1 / count),
            "means": np.sqrt(power) * np.roll(places, -(count // 2)) / count,
            "vars": power * widths / widths.mean(),
            "rate": rate,
        }

    def scores(self, h: np.ndarray, precision: np.ndarray) -> Values:
        members = shares(self.posterior(h, precision))[1:]
        scores = (slab.scores(h, precision) for slab in self._slabs())
        active, (means, variances) = members.sum(axis=0), zip(*scores, strict=True)
        return {
            "weights": members - self.weights[:, None] * active,
            "means": members * means,
            "vars": members * variances,
            "rate": active - self.rate,
        }
