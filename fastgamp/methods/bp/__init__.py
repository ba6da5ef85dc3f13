"""Relaxed belief propagation, with a message for each entry of A."""
