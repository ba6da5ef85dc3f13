"""A stand-in for ``magni.cs.reconstruction.gamp``.

Import it by ``from fastgamp.compat import magni as gamp``.

It has `run`, `config`, the five input channels, ``AWGN`` with its four noise estimators, the four
stop criteria, `channel_initialisation` and the history, and takes magni's matrix objects. It
differs from magni 1.7 here:

- Without `A_asq`, magni divides the noise variance by m at every iteration. This does not.
- `damping` damps the estimate only, where magni also damps the variance of r. The fixed points are
  the same, except for ``GWS`` with "reweight", which depends on the path.
- A run that diverges stops with a warning, at its last finite iterate.
- A custom channel or criterion raises `NotImplementedError`; write it as a
  `fastgamp.priors.Custom`. So does a complex matrix.
- The arithmetic has A's precision, and `precision_float` sets only the type of the results.
"""

from fastgamp.compat.magni import (
    channel_initialisation,
    input_channel,
    output_channel,
    stop_criterion,
)
from fastgamp.compat.magni._config import config
from fastgamp.compat.magni._run import run

__all__ = [
    "channel_initialisation", "config", "input_channel", "output_channel", "run", "stop_criterion",
]  # fmt: skip
