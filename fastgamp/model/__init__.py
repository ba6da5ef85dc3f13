"""What priors and likelihoods have in common."""

from fastgamp.model.migration import Learn, _rebuild  # noqa: F401
