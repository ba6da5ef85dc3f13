"""What pickles of earlier releases look up in `fastgamp.model`."""

import numpy as np

from fastgamp.kernels.planes import Layout
from fastgamp.model import base

Learn, _rebuild = base.Learn, base.rebuild


class Message:
    """Loads a `Result`'s message that was pickled with planes for its inputs."""

    def __new__(cls, model: base.Model, mode: base.Mode, planes: np.ndarray, precision: float):  # type: ignore[no-untyped-def]
        return base.Message(model, mode, *Layout(len(planes) == 3).read(planes), precision)
