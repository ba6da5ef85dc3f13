"""GAMP and EP on a batch of small problems, as compiled steps of one problem each.

A batch's vectors hold its problems one after another, so that each model is one model of a long
vector, with its usual denoiser. The rules of damping and of EP's sites are those of one problem,
compiled. Only what goes through NumPy and LAPACK for one problem has kernels of its own here.
"""
