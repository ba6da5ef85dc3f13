"""What priors and likelihoods have in common."""

# Pickles of models and results know these by the names that they have here.
from fastgamp.model.base import Learn, Message
from fastgamp.model.base import rebuild as _rebuild

__all__ = ["Learn", "Message", "_rebuild"]
