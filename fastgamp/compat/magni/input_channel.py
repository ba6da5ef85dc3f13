"""magni's input channels, as priors with its EM rules.

Each is a spike and a Gaussian or Laplace slab, which `run` builds from the settings.
"""

from typing import ClassVar

import numpy as np

from fastgamp import priors
from fastgamp.common import Reals, checks
from fastgamp.compat.magni._parts import Settings, lookup, supported
from fastgamp.compat.magni._spike_laplace import SpikeLaplace
from fastgamp.model.base import Message
from fastgamp.solver.marginals import inclusion_prob

__all__ = [
    "GWS", "IIDBG", "IIDG", "IIDL", "IIDsGB", "ValidatedBasicMMSEInputChannel",
    "ValidatedMMSEInputChannel",
]  # fmt: skip


class ValidatedMMSEInputChannel:
    """The base of the input channels. `run` refuses subclasses other than this module's."""

    def __init__(self, parameters: Settings, shape: tuple[int, int]) -> None:
        (self.use_em,) = lookup(self, parameters, "use_em")
        self._shape = shape


class ValidatedBasicMMSEInputChannel(ValidatedMMSEInputChannel):
    """A slab, with a location and a width."""

    names: ClassVar[tuple[str, str]]

    def __init__(self, parameters: Settings, shape: tuple[int, int]) -> None:
        super().__init__(parameters, shape)
        values = lookup(self, parameters, *self.names)
        self._location, self.width = map(checks.number, self.names, values)

    def learn(self, message: Message) -> None:
        self.fit(message, self._shape[1], self._shape[1])

    def fit(self, message: Message, active: float, count: float, keep: float = 0.0) -> None:
        """One EM step, given the expected number of `active` entries, and what to divide by."""
        raise NotImplementedError

    def values(self) -> dict[str, float]:
        return dict(zip(self.names, (self._location, self.width), strict=True))

    def report(self) -> dict[str, object]:
        return {"channel_parameters": self.values()}


class IIDG(ValidatedBasicMMSEInputChannel):
    """``N(theta_bar, theta_tilde)``. Its parameters are those two and ``use_em``."""

    names = ("theta_bar", "theta_tilde")

    def prior(self, rate: Reals = 1.0) -> priors.Prior:
        return priors.BernoulliGaussian(rate=rate, mean=self._location, var=self.width)

    def fit(self, message: Message, active: float, count: float, keep: float = 0.0) -> None:
        x, x_var = message.outputs()[0]
        mean = self._location = keep * self._location + (1 - keep) * x.sum() / count
        energy = np.sum(x * x + x_var)
        # The damped rule, which is IIDsGB's, takes the mean as settled.
        spread = energy - count * mean**2 if keep else energy - mean * (2 * x.sum() - active * mean)
        self.width = keep * self.width + (1 - keep) * max(spread / count, 0)


class IIDL(ValidatedBasicMMSEInputChannel):
    """``exp(-|x - mu| / b) / (2 b)``. Its parameters are those two and ``use_em``."""

    names = ("mu", "b")

    def prior(self, rate: Reals = 1.0) -> priors.Prior:
        return SpikeLaplace(rate=rate, mu=self._location, b=self.width)

    def fit(self, message: Message, active: float, count: float, keep: float = 0.0) -> None:
        h, precision, (x, x_var) = message.denoiser_input, message.cavity, message.outputs()[0]
        # Integration by parts gives E|x - mu| from the posterior's first two moments.
        included, mu = inclusion_prob(message), self._location
        parts = h * (x - included * mu) - precision * (x * (x - mu) + x_var)
        self._location, self.width = x.sum() / count, self.width * (active + parts.sum()) / count


class GWS(ValidatedMMSEInputChannel):
    """Entry j is drawn from ``phi_channel`` with probability ``tau weights_j``, and is else 0.

    Its parameters are those three, ``phi_channel_parameters``, ``use_em``, and optionally
    ``adjust_tau_method``: "truncate" or "reweight", for when EM takes tau above 1.
    """

    def __init__(self, parameters: Settings, shape: tuple[int, int]) -> None:
        super().__init__(parameters, shape)
        names = "tau", "weights", "phi_channel", "phi_channel_parameters"
        tau, weights, kind, own = lookup(self, parameters, *names)
        self._tau = checks.number("tau", tau, checks.probability)
        self._weights = 1.0 if weights is None else checks.probability("weights", weights)
        checks.length("weights", self._weights, shape[1], f"A has {shape[1]} columns")
        self._slab = supported("phi_channel", kind, [IIDG, IIDL])({**own, "use_em": False}, shape)
        self._method = parameters.get("adjust_tau_method", "truncate")
        checks.choice("adjust_tau_method", self._method, ("truncate", "reweight"))

    def prior(self) -> priors.Prior:
        return self._slab.prior(self._tau * self._weights)

    def learn(self, message: Message) -> None:
        active, n = inclusion_prob(message).sum(), self._shape[1]
        room = first_room = n * np.mean(self._weights)
        while self._method == "reweight" and active > room + 1e-9:
            raised = np.minimum(self._weights * active / room, 1)
            is_stuck = room > 0.95 * n or np.array_equal(raised, self._weights)
            self._weights = 1.0 if is_stuck else raised
            room = n * np.mean(self._weights)
        self._tau = min(active / room, 1.0)
        self._slab.fit(message, active, first_room * self._tau)

    def report(self) -> dict[str, object]:
        slab = {"phi_channel": self._slab, "phi_channel_parameters": self._slab.values()}
        return {"channel_parameters": {"tau": self._tau}, **slab}


class IIDBG(GWS):
    """``(1 - tau) delta(x) + tau N(theta_bar, theta_tilde)``, with those three and ``use_em``."""

    def __init__(self, parameters: Settings, shape: tuple[int, int]) -> None:
        lookup(self, parameters, *IIDG.names)
        slab = {"weights": None, "phi_channel": IIDG, "phi_channel_parameters": parameters}
        super().__init__({**parameters, **slab}, shape)

    def report(self) -> dict[str, object]:
        prior = {"tau": self._tau, **self._slab.values()}
        return {"use_em": self.use_em, **prior, "n": self._shape[1]}


class IIDsGB(IIDBG):
    """The same prior as `IIDBG` with Krzakala's EM rule, which ``em_damping`` damps."""

    def __init__(self, parameters: Settings, shape: tuple[int, int]) -> None:
        super().__init__(parameters, shape)
        self._keep = lookup(self, parameters, "em_damping")[0] if self.use_em else 0.0

    def learn(self, message: Message) -> None:
        (m, n), included, keep = self._shape, inclusion_prob(message), self._keep
        # magni weights the odds by the slab's posterior precision, and its fixed points need that.
        precision = message.cavity + 1 / self._slab.width
        absent = np.sum((1 - included) / (1 - included + included * precision))
        tau = min(included.sum() * (1 - self._tau) / absent if absent else 1, m / n, 1)
        self._tau = keep * self._tau + (1 - keep) * tau
        self._slab.fit(message, n * self._tau, n * self._tau, keep)

    def report(self) -> dict[str, object]:
        damping = {"em_damp": self._keep} if self.use_em else {}
        return super().report() | damping | {"delta": self._shape[0] / self._shape[1]}
