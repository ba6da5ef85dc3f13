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
folder, comm = options.folder, MPI.COMM_WORLD

if comm.rank == 0 and not any((folder / name).exists() for name in ("A.npy", "y.npy")):
    rng, n = np.random.default_rng(0), options.size
    genotypes = rng.binomial(2, 0.3, (n // 2, n)).astype(np.int8)
    effects = rng.standard_normal(n) * (rng.random(n) < 0.05)
    folder.mkdir(exist_ok=True)
    np.save(folder / "A.npy", genotypes)
    np.save(folder / "y.npy", genotypes @ effects + rng.standard_normal(n // 2))
comm.Barrier()

# The files are mapped, so a rank reads only the rows that it takes.
A, y = (np.load(folder / name, mmap_mode="r") for name in ("A.npy", "y.npy"))
mine = slice(len(A) * comm.rank // comm.size, len(A) * (comm.rank + 1) // comm.size)
matrix = fastgamp.mpi.distribute(A[mine])
result = fg.solve(matrix, fg.priors.BernoulliGaussian(), fg.likelihoods.Gaussian(y[mine]), tol=1e-4)

if comm.rank == 0:
    print(result)
    print(f"Learned rate {result.prior.rate:.3f} and noise variance {result.likelihood.var:.2f}")
