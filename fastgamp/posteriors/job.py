"""What one call of `posterior` works with."""

import functools
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from fastgamp.common import Entries
from fastgamp.gaussian import cost
from fastgamp.kernels.planes import Layout
from fastgamp.matrices import Matrix, Products
from fastgamp.methods.ep.direct import entries_of, entry_count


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
        """Whether `entries` would fit in memory. An operator's take a product for each line."""
        A = self.A
        if not A.has_columns:
            is_small = math.prod(A.shape) <= cost.COPY_BUDGET
            return is_small and min(A.shape) <= cost.MAX_SHORTER_SIDE
        return bool(A.columns().density) or entry_count(A) <= cost.MAX_EP_ENTRIES

    @functools.cached_property
    def entries(self) -> Entries:
        """A in double precision, and complex if the problem is."""
        if self.A.has_columns:
            return entries_of(self.A, self.layout.dtype)
        return self.products().written_out()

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
