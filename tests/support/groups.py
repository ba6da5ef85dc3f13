"""Problems with a penalty on groups, and their conditions of optimality."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from tests.support.problems import normal

STORAGES = {"dense": np.asarray, "csr": sparse.csr_array, "operator": aslinearoperator}


def norms(x, labels):
    """For each entry, its group's."""
    ranks = np.unique(labels, return_inverse=True)[1].ravel()
    return np.sqrt(np.bincount(ranks, abs(x.ravel()) ** 2))[ranks].reshape(x.shape)


def assert_optimal(x, pull, labels, rate, tolerance):
    """The conditions for the least ``f(x) + rate sum |x_g|``, where `pull` is -grad f."""
    sizes = norms(x, labels)
    assert np.all((norms(pull, labels) <= rate * (1 + tolerance) + tolerance)[sizes == 0])
    miss = abs(pull - rate * x / np.where(sizes, sizes, 1))[sizes > 0]
    assert np.all(miss <= tolerance * np.max(rate))


def correlated(rng, m, n, dtype=float):
    A = normal(rng, (m, n), dtype) * (rng.random((m, n)) < 0.4)
    return (A + np.roll(A, 1, axis=1)) * rng.uniform(0.2, 3, n)
