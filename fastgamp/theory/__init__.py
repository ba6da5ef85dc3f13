"""The paper's convergence theory as tools: will GAMP converge here, and with how much damping?

The functions use only products with A, unless they say otherwise. Largest eigenvalues are accurate
to about 1e-8: 1e-5 in single precision, and 1e-4 when the shorter side exceeds 5000.
"""

from fastgamp.theory._diagnosis import Diagnosis, diagnose
from fastgamp.theory._evolution import state_evolution
from fastgamp.theory._examples import (
    circulant_matrix,
    geometric_matrix,
    iid_matrix,
    low_rank_matrix,
    subsampled_unitary_matrix,
)
from fastgamp.theory._gaussian import Stepsizes, convergence_rate, fixed_point_stepsizes
from fastgamp.theory._local import Stability, local_stability, spectral_radius
from fastgamp.theory._threshold import critical_damping, kappa, kappa_limit, kappa_max
from fastgamp.theory._walks import is_walk_summable, walk_sum_radius

__all__ = [
    "Diagnosis", "Stability", "Stepsizes", "circulant_matrix", "convergence_rate",
    "critical_damping", "diagnose", "fixed_point_stepsizes", "geometric_matrix", "iid_matrix",
    "is_walk_summable", "kappa", "kappa_limit", "kappa_max", "local_stability", "low_rank_matrix",
    "spectral_radius", "state_evolution", "subsampled_unitary_matrix", "walk_sum_radius",
]  # fmt: skip
