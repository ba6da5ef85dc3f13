"""Compiled loops over plain arrays, and the means to compile, cache and run them.

They know nothing of models or of SciPy. ``docs/kernels.md`` says how the files fit together.
"""
