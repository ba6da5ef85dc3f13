"""Uncertainty that holds on any matrix, for what it costs."""
