"""Inference in large generalised linear models by damped GAMP, on fused parallel kernels.

Inside other programs:

- Solves may run on several Python threads. One at a time uses the package's pool of threads, and
  the others run serially. ``numba.set_num_threads`` and ``NUMBA_NUM_THREADS`` bound that pool.
- ``fork``, joblib and pickling work. A forked child starts a pool of its own.
- ``threads=`` bounds the threads that wake, those of BLAS included while the call lasts, and leaves
  every setting as it was.
- A container's CPU quota caps the default `threads` and the estimators' fits.
- Importing compiles nothing, and works from a zip archive. ``NUMBA_DISABLE_JIT`` raises an error,
  since the kernels cannot run as Python.
- Kernels are cached in ``NUMBA_CACHE_DIR``, or else in the package's ``__pycache__`` or the user's
  cache folder. Unlike CPUs and versions may share the cache, and it may be deleted. If it is
  damaged, full or out of reach, kernels compile again.
- Ctrl-C stops within about a second, one pass over A, or one factorisation.
"""

from fastgamp import likelihoods, plot, priors, theory
from fastgamp.common.accuracy import AccuracyWarning
from fastgamp.files.plink import read_plink
from fastgamp.files.prepared import open_prepared, save_prepared
from fastgamp.matrices import Batch, Matrix, hstack, prepare
from fastgamp.model.base import Learn
from fastgamp.model.checker import check_denoiser
from fastgamp.posteriors.base import Posterior
from fastgamp.solver.posterior import posterior
from fastgamp.solver.result import ConvergenceWarning, History, Result, State
from fastgamp.solver.solve import pdhg, solve
from fastgamp.solver.solver import Solver
from fastgamp.solver.stepsizes import FixedSteps

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning", "Batch", "ConvergenceWarning", "FixedSteps", "History", "Learn", "Matrix",
    "Posterior", "Result", "Solver", "State", "check_denoiser", "hstack", "likelihoods",
    "open_prepared", "pdhg", "plot", "posterior", "prepare", "priors", "read_plink",
    "save_prepared", "solve", "theory",
]  # fmt: skip
