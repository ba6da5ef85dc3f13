"""magni's input channels, as priors with its EM rules.

Each is a Gaussian or Laplace slab, alone or with a spike at zero. `run` builds it from the
settings.
"""

from typing import ClassVar

import numpy as np

from fastgamp import priors
from fastgamp.common import Reals, checks
from fastgamp.compat.magni._settings import Settings, required, supported_class
from fastgamp.compat.magni._spike_laplace import SpikeLaplace
from fastgamp.model.base import Message
from fastgamp.posteriors.marginals import inclusion_prob

__all__ = [
    "GWS", "IIDBG", "IIDG", "IIDL", "IIDsGB", "ValidatedBasicMMSEInputChannel",
    "ValidatedMMSEInputChannel",
]  # fmt: skip


class ValidatedMMSEInputChannel:
    """The base of the input channels. `run` refuses subclasses other than this module's."""

    def __init__(self, parameters: Settings, shape: tuple[int, int]) -> None:
        (self.use_em,) = required(self, parameters, "use_em")
        self._m, self._n = shape

    def prior(self) -> priors.Prior:
        """Return the prior with the present parameters."""
        raise NotImplementedError

    def learn(self, message: Message) -> None:
        """Update the parameters by one step of EM, from the columns' message."""
        raise NotImplementedError

    def report(self) -> dict[str, object]:
        """Return what magni's history records of this channel."""
        raise NotImplementedError


class ValidatedBasicMMSEInputChannel(ValidatedMMSEInputChannel):
    """The base of the slabs, each of which has a location and a width."""

    names: ClassVar[tuple[str, str]]  # magni's, for the location and the width

    def __init__(self, parameters: Settings, shape: tuple[int, int]) -> None:
        super().__init__(parameters, shape)
        location, width = required(self, parameters, *self.names)
        self._location = checks.number(self.names[0], location)
        self.width = checks.number(self.names[1], width)

    def prior(self, rate: Reals = 1.0) -> priors.Prior:
        """Return the prior that draws from this slab with probability `rate`, and is else 0."""
        raise NotImplementedError

    def learn(self, message: Message) -> None:
        self.fit(message, active=self._n, divisor=self._n)

    def fit(self, message: Message, active: float, divisor: float, damping: float = 0.0) -> None:
        """Update the location and the width by one step of EM.

        Parameters
        ----------
        message : Message
            The columns' message.
        active : float
            The expected number of entries that come from the slab.
        divisor : float
            What the sums over entries are divided by. Exact EM would take `active`.
        damping : float
            The share of the old values that is kept. Only `IIDG` takes it.
        """
        raise NotImplementedError

    def values(self) -> dict[str, float]:
        """Return the location and the width under magni's names."""
        return dict(zip(self.names, (self._location, self.width), strict=True))

    def report(self) -> dict[str, object]:
        return {"channel_parameters": self.values()}


class IIDG(ValidatedBasicMMSEInputChannel):
    """The prior ``N(theta_bar, theta_tilde)``. Its parameters are those two and ``use_em``."""

    names = ("theta_bar", "theta_tilde")

    def prior(self, rate: Reals = 1.0) -> priors.Prior:
        return priors.BernoulliGaussian(rate=rate, mean=self._location, var=self.width)

    def fit(self, message: Message, active: float, divisor: float, damping: float = 0.0) -> None:
        x, x_var = message.outputs()[0]
        mean = damping * self._location + (1 - damping) * x.sum() / divisor
        second_moments = np.sum(x * x + x_var)
        if damping:  # The damped rule, which is IIDsGB's, takes the mean as settled.
            squared_deviations = second_moments - divisor * mean**2
        else:
            squared_deviations = second_moments - mean * (2 * x.sum() - active * mean)
        self._location = mean
        self.width = damping * self.width + (1 - damping) * max(squared_deviations / divisor, 0)


class IIDL(ValidatedBasicMMSEInputChannel):
    """The prior ``exp(-|x - mu| / b) / (2 b)``. Its parameters are those two and ``use_em``."""

    names = ("mu", "b")

    def prior(self, rate: Reals = 1.0) -> priors.Prior:
        return SpikeLaplace(rate=rate, mu=self._location, b=self.width)

    def fit(self, message: Message, active: float, divisor: float, damping: float = 0.0) -> None:
        h = message.denoiser_input
        precision = message.cavity
        x, x_var = message.outputs()[0]
        included = inclusion_prob(message)
        mu = self._location
        # Integration by parts gives the slab's E|x - mu| as b (included + excess).
        excess = h * (x - included * mu) - precision * (x * (x - mu) + x_var)
        self._location = x.sum() / divisor
        self.width = self.width * (active + excess.sum()) / divisor


class GWS(ValidatedMMSEInputChannel):
    """Entry j is drawn from ``phi_channel`` with probability ``tau weights_j``, and is else 0.

    Its parameters are those three, ``phi_channel_parameters``, ``use_em``, and optionally
    ``adjust_tau_method``: "truncate" or "reweight", for when EM takes tau above 1.
    """

    def __init__(self, parameters: Settings, shape: tuple[int, int]) -> None:
        super().__init__(parameters, shape)
        tau, weights, phi_channel, slab_parameters = required(
            self, parameters, "tau", "weights", "phi_channel", "phi_channel_parameters"
        )
        self._tau = checks.number("tau", tau, checks.probability)
        self._weights = 1.0 if weights is None else checks.probability("weights", weights)
        checks.length("weights", self._weights, self._n, f"A has {self._n} columns")
        slab_class = supported_class("phi_channel", phi_channel, [IIDG, IIDL])
        self._slab = slab_class({**slab_parameters, "use_em": False}, shape)
        self._adjustment = parameters.get("adjust_tau_method", "truncate")
        checks.choice("adjust_tau_method", self._adjustment, ("truncate", "reweight"))

    def prior(self) -> priors.Prior:
        return self._slab.prior(self._tau * self._weights)

    def learn(self, message: Message) -> None:
        active = inclusion_prob(message).sum()
        previous_total_weight = self._total_weight()
        if self._adjustment == "reweight":
            self._raise_weights(active)
        self._tau = min(active / self._total_weight(), 1.0)
        self._slab.fit(message, active, divisor=previous_total_weight * self._tau)

    def report(self) -> dict[str, object]:
        return {
            "channel_parameters": {"tau": self._tau},
            "phi_channel": self._slab,
            "phi_channel_parameters": self._slab.values(),
        }

    def _total_weight(self) -> float:
        return self._n * np.mean(self._weights)

    def _raise_weights(self, active: float) -> None:
        """Scale up the weights, each to at most 1, until their total covers the active entries."""
        total = self._total_weight()
        while active > total + 1e-9:
            raised = np.minimum(self._weights * active / total, 1)
            is_stuck = total > 0.95 * self._n or np.array_equal(raised, self._weights)
            self._weights = 1.0 if is_stuck else raised
            total = self._total_weight()


class IIDBG(GWS):
    """The prior ``(1 - tau) delta(x) + tau N(theta_bar, theta_tilde)``.

    Its parameters are those three and ``use_em``.
    """

    def __init__(self, parameters: Settings, shape: tuple[int, int]) -> None:
        required(self, parameters, *IIDG.names)  # so that an error names this class, and not IIDG
        slab = {"weights": None, "phi_channel": IIDG, "phi_channel_parameters": parameters}
        super().__init__({**parameters, **slab}, shape)

    def report(self) -> dict[str, object]:
        return {"use_em": self.use_em, "tau": self._tau, **self._slab.values(), "n": self._n}


class IIDsGB(IIDBG):
    """The same prior as `IIDBG` with Krzakala's EM rule, which ``em_damping`` damps."""

    def __init__(self, parameters: Settings, shape: tuple[int, int]) -> None:
        super().__init__(parameters, shape)
        self._damping = 0.0
        if self.use_em:
            (self._damping,) = required(self, parameters, "em_damping")

    def learn(self, message: Message) -> None:
        included = inclusion_prob(message)
        # magni weights the odds by the slab's posterior precision, and its fixed points need that.
        precision = message.cavity + 1 / self._slab.width
        inactive = np.sum((1 - included) / (1 - included + included * precision))
        tau = included.sum() * (1 - self._tau) / inactive if inactive else 1
        tau = min(tau, self._m / self._n, 1)
        self._tau = self._damping * self._tau + (1 - self._damping) * tau
        active = self._n * self._tau
        self._slab.fit(message, active, divisor=active, damping=self._damping)

    def report(self) -> dict[str, object]:
        report = super().report()
        if self.use_em:
            report["em_damp"] = self._damping
        report["delta"] = self._m / self._n
        return report
