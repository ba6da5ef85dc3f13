"""Compiled loops over plain arrays. They know nothing of models or of SciPy."""
