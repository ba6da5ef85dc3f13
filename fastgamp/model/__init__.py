"""What priors and likelihoods have in common. The names here are those that old pickles hold."""

import numpy as np

from fastgamp.kernels.planes import Layout
from fastgamp.model import base

Learn, _rebuild = base.Learn, base.rebuild


class Message:
    """Loads a `Result`'s message that was pickled with planes for its inputs."""

    def __new__(cls, model: base.Model, mode: base.Mode, inputs: np.ndarray, precision: float):  # type: ignore[no-untyped-def]
        return base.Message(model, mode, *Layout(len(inputs) == 3).read(inputs), precision)
