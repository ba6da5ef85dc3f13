"""What priors and likelihoods have in common."""
