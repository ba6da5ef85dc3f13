"""One problem on several processes, each of which loads only its own rows.

Run it as ``mpiexec -n 2 python distributed.py FOLDER``. If FOLDER holds no problem, one is made.
"""

import argparse
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fastgamp as fg
import fastgamp.mpi

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="with A.npy and y.npy")
parser.add_argument("--size", type=int, default=4000, help="the columns of a problem that is made")
options = parser.parse_args()
comm = MPI.COMM_WORLD
A_path = options.folder / "A.npy"
y_path = options.folder / "y.npy"

if comm.rank == 0 and not A_path.exists() and not y_path.exists():
    rng = np.random.default_rng(0)
    m, n = options.size // 2, options.size
    genotypes = rng.binomial(2, 0.3, (m, n)).astype(np.int8)
    effects = rng.standard_normal(n) * (rng.random(n) < 0.05)
    options.folder.mkdir(exist_ok=True)
    np.save(A_path, genotypes)
    np.save(y_path, genotypes @ effects + rng.standard_normal(m))
comm.Barrier()

# The files are mapped, so a rank reads only the rows that it takes.
A = np.load(A_path, mmap_mode="r")
y = np.load(y_path, mmap_mode="r")
first = len(A) * comm.rank // comm.size
end = len(A) * (comm.rank + 1) // comm.size

# Every rank has the same prior, and the likelihood of its own rows.
matrix = fastgamp.mpi.distribute(A[first:end])
prior = fg.priors.BernoulliGaussian()
likelihood = fg.likelihoods.Gaussian(y[first:end])
result = fg.solve(matrix, prior, likelihood, tol=1e-4)

if comm.rank == 0:
    print(result)
    print(f"Learned rate {result.prior.rate:.3f} and noise variance {result.likelihood.var:.2f}")
