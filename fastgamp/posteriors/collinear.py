"""A search for a few collinear columns among many independent ones, which no average shows.

With the sites' spreads R and C, the posterior's precision is ``Q = A^H A / R + C``. Any vector v
bounds its variances from below, by ``|v_j|^2 / v^H Q v``, so the search raises no false alarm.
The best v is the direction that the data determine least, which Lanczos' method finds.
"""

import numpy as np

from fastgamp.gaussian import cost
from fastgamp.linalg.krylov import lanczos_quadrature, lowest_ritz_pair
from fastgamp.methods import Messages, sites
from fastgamp.methods.sites import CONVEX_MARGIN
from fastgamp.posteriors.job import Job

# The least and the most of a search, which keeps a vector for each.
COLLINEAR_STEPS = 20, 200
# A variance over the claimed one, at which a deviation is a fifth too small.
UNDERSTATED = 1.5


def has_collinear_columns(job: Job, messages: Messages, sweeps: int) -> bool:
    """Whether some entry's variance is shown to be far above that of the messages.

    An ill-conditioned problem needs a longer search, so that follows its solve's `sweeps`.
    """
    rows, columns = messages
    R = np.maximum(sites.own_spreads(rows), CONVEX_MARGIN * rows.cavity)
    C, normal = sites.own_spreads(columns), job.products().normal(1 / R)
    claimed = (columns.cavity + C) ** -0.5  # the deviations, in whose units v is

    def precision(v: np.ndarray) -> np.ndarray:
        return claimed * (normal(claimed * v) + C * claimed * v)

    fewest, most = COLLINEAR_STEPS
    steps = max(fewest, min(sweeps, most, cost.COPY_BUDGET // len(C)))
    start = job.normal(np.random.default_rng([job.seed, 3]), 1, len(C))[0]
    value, v = lowest_ritz_pair(precision, start, steps)
    suspect = np.argmax(abs(v))
    if abs(v[suspect]) ** 2 > UNDERSTATED * value:
        return True
    # Other weak directions may have diluted it. Quadrature gives a bound for one entry alone.
    unit = (np.arange(len(v)) == suspect).astype(v.dtype)
    nodes, weights = lanczos_quadrature(precision, unit, steps, 0.0)
    return not nodes.all() or bool(np.sum(weights / nodes) > UNDERSTATED)
