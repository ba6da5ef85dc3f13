"""What one call of `posterior` works with."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from fastgamp.common import Entries
from fastgamp.gaussian import PATIENT_WORK
from fastgamp.gaussian.cost import is_within
from fastgamp.gaussian.system import Cost
from fastgamp.kernels.planes import Layout
from fastgamp.matrices import Matrix, Products


@dataclass(frozen=True, eq=False)
class Job:
    """The matrix and the checked options."""

    A: Matrix
    layout: Layout
    threads: int
    seed: int
    effort: float
    progress: bool | None

    @property
    def has_entries(self) -> bool:
        """Whether a sampler can afford `entries`, and its own copy of them by columns."""
        A = self.A
        if A.has_columns and A.costs.density:
            return True
        work = 0.0 if A.has_columns else A.costs.explicit_work
        return is_within(Cost(work, 2 * 8.0 * A.shape[0] * A.shape[1]), PATIENT_WORK)

    @functools.cached_property
    def entries(self) -> Entries:
        """A in double precision, and complex if the problem is."""
        entries = self.A.explicit().take_columns(slice(None))
        return entries.astype(self.layout.dtype, copy=False)

    def products(self) -> Products:
        return Products(self.A, self.layout.is_complex, self.threads)

    def normal(self, rng: np.random.Generator, count: int, size: int) -> np.ndarray:
        """`count` rows of standard normal numbers, which are circular in a complex problem."""
        parts = self.layout.parts
        return rng.standard_normal((count, parts * size)).view(self.layout.dtype) / parts**0.5

    @contextmanager
    def showing(self, title: str, total: int | None) -> Iterator[Callable[[int], object]]:
        """A function that is told of each part of the `total` as it is done."""
        if not (sys.stderr and sys.stderr.isatty() if self.progress is None else self.progress):
            yield lambda done: None
            return
        from tqdm.auto import tqdm

        with tqdm(total=total, desc=title, delay=0 if self.progress else 1) as bar:
            yield bar.update
