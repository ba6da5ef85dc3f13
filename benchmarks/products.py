"""The two products with which a user writes a GAMP loop."""

from collections.abc import Callable

import numpy as np

from .problems import generate_prepared, sizes
from .tracking import THREADS, Tracked, skipped_without


class WithVariances(Tracked):
    """`Matrix.forward` and `Matrix.backward`, for a vector and for a block."""

    matrices = sizes("dense 4000x8000", "csr words", "csr one-hot")
    params = (matrices, ["forward", "backward"], [1, 8], THREADS)
    param_names = ["matrix", "product", "columns", "threads"]

    def setup(self, matrix: str, product: str, columns: int, threads: int) -> None:
        A = generate_prepared(matrix, "float64", threads).A
        with skipped_without(AttributeError):
            self.product: Callable[..., object] = getattr(A, product)
        size = A.shape[1] if product == "forward" else A.shape[0]
        self.mean = np.random.default_rng(0).standard_normal((size, columns)).squeeze()
        self.variance = self.mean**2
        self.product(self.mean, self.variance)

    def time_ten_products(self, *params: object) -> None:
        for _ in range(10):
            self.product(self.mean, self.variance)
