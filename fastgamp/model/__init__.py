"""What priors and likelihoods have in common."""

from fastgamp.model.migration import Learn, Message, _rebuild  # noqa: F401
