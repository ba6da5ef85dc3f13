"""How far the uncertainty is off as columns correlate, by ``python -m benchmarks.calibration``."""

import warnings

import numpy as np
from scipy.signal import lfilter

import fastgamp as fg

from .problems import Problem

ROWS, COLUMNS, SEEDS, SNR_DB = 1000, 2000, 5, 20


def _trial(correlation: float, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((5 * ROWS, COLUMNS))
    A, fresh = np.split(np.asarray(lfilter([1], [1, -correlation], noise)), [ROWS])
    problem = Problem.on(A, rng, SNR_DB)
    result, x, (y, var) = problem.solve(), problem.x, problem.likelihood.arguments(0)
    low, high = result.credible_interval(nonzero=True)
    r, error = result.debiased()
    on_new_rows = np.mean((fresh @ (result.x - x)) ** 2) + var
    return [
        np.mean(((low <= x) & (x <= high))[x != 0]),
        np.mean(abs(r - x) < 1.96 * error),
        result.x_var.sum() / np.sum((result.x - x) ** 2),
        np.mean((y - result.leave_one_out()[0]) ** 2) / on_new_rows,
    ]


def main() -> None:
    warnings.simplefilter("ignore", fg.ConvergenceWarning)
    print("| correlation | credible | debiased | variance | leave-one-out |\n" + "| --- " * 5 + "|")
    for correlation in (0, 0.3, 0.6, 0.9):
        means = np.mean([_trial(correlation, seed) for seed in range(SEEDS)], axis=0)
        print("| {} | {:.1%} | {:.1%} | {:.2f} | {:.2f} |".format(correlation, *means), flush=True)


if __name__ == "__main__":
    main()
