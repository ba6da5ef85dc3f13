"""What a factorisation may cost."""

import math

# M n min(m, n): a step of a tenth of a second, and of seconds.
EP_WORK = 1e9
LAST_EP_WORK = 2e10
# With fewer rows or columns, a factorisation costs next to nothing.
SHORT_SIDE = 100
# The entries that may be copied unasked: 200 MB.
COPY_BUDGET = 25_000_000
# An unasked factorisation costs its cube, which here is seconds.
MAX_SHORTER_SIDE = 3000
# A step holds several dense copies, of 2 GB each.
MAX_EP_ENTRIES = 250_000_000
# Of DENSE_ENTRY, BLAS_WORK, CHOLESKY_WORK: for m n, m n^2 and n^3.
CHOLESKY_WORK = 0.03
# The Python around a pass.
PASS_WORK = 50_000
# For each row and column of a matrix whose entries are not at hand.
HIDDEN_ENTRIES = 10
# Of LEAST_EFFORT, FISTA_EFFORT: passes that iterating takes even on an easy model.
LEAST_EFFORT = 20
# Of SLIGHT_WORK, DIRECT_WORK: multiply-adds, which take milliseconds, and seconds.
DIRECT_WORK = 1e11
# Unknowns, for which a factorisation takes milliseconds and a few MB.
MAX_FACTORED = 800


def may_factorise(shape: tuple[int, int], rotate: bool | None) -> bool:
    """Whether a dense copy of A may be made and factorised."""
    is_small = math.prod(shape) <= COPY_BUDGET and min(shape) <= MAX_SHORTER_SIDE
    return is_small if rotate is None else rotate
