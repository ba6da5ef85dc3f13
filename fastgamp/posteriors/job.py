"""The matrix and the options of one call of `posterior`."""

import functools
from dataclasses import dataclass

import numpy as np

from fastgamp.gaussian import PATIENT_WORK
from fastgamp.gaussian.cost import is_within
from fastgamp.gaussian.system import Cost
from fastgamp.kernels.planes import Layout
from fastgamp.linalg.vectors import reciprocal
from fastgamp.matrices import Matrix, Products
from fastgamp.priors import Prior

# For each entry of a dense A, a sampler may hold this much at once: two copies in double precision.
SAMPLER_BYTES = 16.0


@dataclass(frozen=True, eq=False)
class Job:
    """A prepared matrix, the layout of its problem's x, and the checked options of `posterior`.

    A job `is_brief` if it serves a result's own figures, which may cost only some solves.
    """

    A: Matrix
    layout: Layout
    threads: int
    seed: int
    effort: float
    progress: bool | None
    rotate: bool | None = None  # False forbids factorising
    is_brief: bool = False

    @property
    def can_sample(self) -> bool:
        """Whether a sampler can afford to read A's entries, and to copy them by columns."""
        A = self.A
        if A.has_columns and A.costs.density:
            return True
        m, n = A.shape
        work = 0.0 if A.has_columns else A.costs.explicit_work
        return is_within(Cost(work, SAMPLER_BYTES * m * n), PATIENT_WORK)

    @functools.cached_property
    def explicit_A(self) -> Matrix:
        """A itself if its entries can be read, and otherwise a copy that is written out."""
        return self.A if self.A.has_columns else self.A.explicit()

    def should_sample(self, prior: Prior) -> bool:
        """Return True if the mean under a prior is one for Markov chains, which can be afforded."""
        has_density = prior.has_pieces(self.layout.is_complex) and prior.traits.separable
        return has_density and not prior.traits.convex and self.can_sample

    def products(self) -> Products:
        """Return new products with A in double precision, for vectors of the problem's kind."""
        return Products(self.A.widened(), self.layout.is_complex, self.threads)

    def fingerprint(self) -> np.ndarray:
        """Return the image of a fixed random vector, by which a later change of A shows."""
        probe = np.random.default_rng(0).standard_normal(self.A.shape[1])
        return self.products().times(probe * np.sqrt(reciprocal(self.A.squares.columns)))
