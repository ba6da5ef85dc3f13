"""A search for a few collinear columns among many independent ones, which no average shows.

Let Q be the posterior's precision under the sites. Any vector v bounds the variances from below, by
``|v_j|^2 / v^H Q v``, so the search raises no false alarm. The best v is the direction that the
data determine least, which Lanczos' method finds.
"""

import numpy as np

from fastgamp.gaussian.system import standard_normal
from fastgamp.linalg.krylov import lanczos_quadrature, lowest_ritz_pair
from fastgamp.methods import Messages, sites
from fastgamp.posteriors.job import Job

# The least and the most steps of a search.
LEAST_STEPS = 20
MOST_STEPS = 200
# It keeps a vector for each step, and beyond the least steps at most this many numbers: 200 MB.
MOST_KEPT = 25_000_000
# A variance over the claimed one, at which a standard deviation is a fifth too small.
UNDERSTATED = 1.5


def has_collinear_columns(job: Job, messages: Messages, sweeps: int) -> bool:
    """Return True if some entry's variance is shown to be far above that of the messages.

    An ill-conditioned problem needs a longer search, so its length follows the solve's `sweeps`.
    """
    rows, columns = messages
    row_variance = np.maximum(sites.matching_sites(rows), sites.CONVEX_MARGIN * rows.cavity)
    prior_precision = sites.matching_sites(columns)
    normal = job.products().normal(1 / row_variance)
    claimed_std = (columns.cavity + prior_precision) ** -0.5

    def scaled_precision(v: np.ndarray) -> np.ndarray:
        """Multiply by Q, in the units of the claimed standard deviations."""
        x = claimed_std * v
        return claimed_std * (normal(x) + prior_precision * x)

    n = len(claimed_std)
    steps = max(LEAST_STEPS, min(sweeps, MOST_STEPS, MOST_KEPT // n))
    start = standard_normal(np.random.default_rng([job.seed, 3]), (1, n), job.layout.dtype)[0]
    value, v = lowest_ritz_pair(scaled_precision, start, steps)
    suspect = np.argmax(abs(v))
    if abs(v[suspect]) ** 2 > UNDERSTATED * value:
        return True

    # Other weak directions may have diluted it. Quadrature gives a bound for one entry alone.
    unit = (np.arange(n) == suspect).astype(v.dtype)
    nodes, weights = lanczos_quadrature(scaled_precision, unit, steps, 0.0)
    return not nodes.all() or bool(np.sum(weights / nodes) > UNDERSTATED)
