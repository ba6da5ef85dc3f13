"""The work of a step beside its passes over A, in the unit of `fastgamp.matrices.costs`.

Nothing is known of what a call of an operator costs, except that its owner minds. So there the
calls are all that counts, and these figures are 0.
"""

from fastgamp.matrices import Matrix

# A step of learning takes this much, nearly all of it in Python.
LEARNING_WORK = 1e6
# GAMP's fused sweep spends this much on each row and each column, in its denoiser.
FUSED_ENTRY_WORK = 15
# The other methods pass over their vectors in NumPy, for this much a step and an entry.
UNFUSED_STEP_WORK = 3e5
UNFUSED_ENTRY_WORK = 60


def fused_step_work(A: Matrix, learns: bool) -> float:
    """Return what a step of GAMP takes beside its sweep."""
    if not A.has_columns:
        return 0.0
    return FUSED_ENTRY_WORK * sum(A.shape) + learns * LEARNING_WORK


def unfused_step_work(A: Matrix, learns: bool) -> float:
    """Return what a step of another method takes beside its products and factorisations."""
    if not A.has_columns:
        return 0.0
    return UNFUSED_STEP_WORK + UNFUSED_ENTRY_WORK * sum(A.shape) + learns * LEARNING_WORK
