"""adelie's side of `paths`, as a script for an environment that has adelie and no fastgamp.

It takes a folder that holds ``X.npz`` and ``path.npz``, a tolerance, and a count of rounds. It
leaves its coefficients and its median time in ``fit.npz``.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse


def main(folder: Path, tol: float, rounds: int) -> None:
    import adelie

    X = scipy.sparse.csc_matrix(scipy.sparse.load_npz(folder / "X.npz"))
    path = dict(np.load(folder / "path.npz"))
    threads = len(os.sched_getaffinity(0))
    family = adelie.glm.binomial if path["is_logistic"] else adelie.glm.gaussian
    starts = np.arange(0, X.shape[1], path["group_size"])
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        state = adelie.grpnet(
            adelie.matrix.sparse(X, n_threads=threads),
            family(path["y"]),
            lmda_path=path["rates"] / X.shape[0],
            groups=starts,
            penalty=np.ones(len(starts)),
            tol=tol,
            irls_tol=tol,
            intercept=False,
            early_exit=False,
            progress_bar=False,
            n_threads=threads,
        )
        times.append(time.perf_counter() - start)
    np.savez(folder / "fit.npz", xs=state.betas.toarray(), seconds=np.median(times))


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]))
