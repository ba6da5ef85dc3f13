"""Stands in for ``magni.cs.reconstruction.gamp``: ``from fastgamp.compat import magni as gamp``."""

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
