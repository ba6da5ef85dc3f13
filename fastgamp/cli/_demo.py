"""``fastgamp demo``: recover a sparse signal from a generated sparse problem."""

import argparse
import sys
import time

import numpy as np

import fastgamp as fg
from fastgamp.cli._commands import NOT_CONVERGED, SUCCESS, Commands

ROWS = 20_000
COLUMNS = 40_000
ENTRIES_PER_ROW = 200
RATE = 0.1
SNR_DB = 30


def register(commands: Commands) -> None:
    about = "generate a sparse problem, solve it, and report error and speed"
    commands.add_parser("demo", help=about, description=about).set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    import scipy.sparse

    rng = np.random.default_rng(0)
    rows = np.repeat(np.arange(ROWS), ENTRIES_PER_ROW)
    columns = rng.integers(COLUMNS, size=len(rows))
    A = scipy.sparse.csr_array((rng.standard_normal(len(rows)), (rows, columns)), (ROWS, COLUMNS))
    x = rng.standard_normal(COLUMNS) * (rng.random(COLUMNS) < RATE)
    z = np.asarray(A @ x)
    noise_var = z.var() / 10 ** (SNR_DB / 10)
    y = z + np.sqrt(noise_var) * rng.standard_normal(ROWS)
    print(f"Matrix:      {ROWS:,} x {COLUMNS:,}, {A.nnz:,} non-zeros")
    signal = f"{np.count_nonzero(x):,} non-zeros, measured at {SNR_DB} dB SNR"
    print(f"Signal:      {signal}", flush=True)

    prior = fg.priors.BernoulliGaussian(rate=RATE, var=1)
    likelihood = fg.likelihoods.Gaussian(y, var=noise_var)
    start = time.perf_counter()
    prepared = fg.prepare(A)
    fg.solve(prepared, prior, likelihood, max_iter=1, tol=0)
    ready = time.perf_counter()
    print(f"Set-up:      {ready - start:.2f} s (only the first run compiles)", flush=True)

    result = fg.solve(prepared, prior, likelihood, progress=sys.stderr.isatty())
    seconds = time.perf_counter() - ready
    error_db = 10 * np.log10(np.sum((result.x - x) ** 2) / np.sum(x**2))
    expected_db = 10 * np.log10(result.x_var.sum() / np.sum(x**2))
    print(f"Iterations:  {result.n_iter}, {result.status}")
    print(f"Time:        {seconds:.2f} s, {1e3 * seconds / result.n_iter:.1f} ms per iteration")
    print(f"Error:       {error_db:.1f} dB (the posterior variance predicts {expected_db:.1f} dB)")
    return SUCCESS if result.converged else NOT_CONVERGED
