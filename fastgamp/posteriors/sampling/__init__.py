"""Markov chains for priors that are not log-concave."""
