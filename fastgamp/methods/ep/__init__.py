"""Expectation propagation, with a precision for each entry or one for all (VAMP)."""
