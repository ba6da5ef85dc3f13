"""Solving across processes with MPI. It needs the ``mpi`` extra.

Importing this module makes an uncaught exception on one rank abort them all, since the others would
otherwise wait for ever.
"""

import numpy as np

from fastgamp.common import checks, require
from fastgamp.matrices import Matrix, MatrixLike, prepare_single
from fastgamp.matrices.distributed import DistributedMatrix

__all__ = ["distribute"]

require("mpi4py.MPI", "mpi", "fastgamp.mpi")
from mpi4py import MPI  # noqa: E402

from fastgamp.mpi._lifetime import team_for  # noqa: E402
from fastgamp.mpi._team import Ranks  # noqa: E402


def distribute(local_rows: MatrixLike, comm: MPI.Intracomm | None = None) -> Matrix:
    """Join each rank's block of rows into one matrix. Every rank must call it.

    Every rank then calls `fastgamp.solve` with it, the same prior and options, and the likelihood
    of its own part of y. All get the same x, and each its own part of z.

    Parameters
    ----------
    local_rows : array_like, sparse matrix or Matrix
        This rank's block, as for `fastgamp.prepare`. Blocks may differ in height and in storage,
        and may have no rows.
    comm : mpi4py.MPI.Intracomm, optional
        The default is ``MPI.COMM_WORLD``.

    Returns
    -------
    Matrix
        Its shape is that of the local block.

    Notes
    -----
    - Every rank calls a `Solver`'s methods too. All take the first rank's x and its decisions, so
      their CPUs may differ. All get the same `x_var`, and what else they share agrees to rounding.
    - The likelihood must be of one kind on all ranks, with as many `Blocks`, of which some may be
      empty. Give `Multinomial` its `classes`.
    - One thread at a time may use a communicator's matrices. If two do, both raise. Give each its
      own ``comm.Dup()``. The ranks on a host share out its cores, or its CPU quota.
    - Once a run has ended, a result's intervals and standard errors are those of the same method in
      one process, with ``rotate=False``.
    - An error inside these calls is raised on every rank. An uncaught one elsewhere aborts the job,
      and a rank that exits early makes the others raise at their next exchange. If they may be
      waiting in a call of your own, start them with ``python -m mpi4py``, under which
      ``sys.exit(1)`` aborts the job.
    - Each rank writes two checkpoints in turn, ``run.npz.0a`` and ``run.npz.0b`` for rank 0. Resume
      with the same ranks and blocks.
    """
    if not MPI.Is_initialized() or MPI.Is_finalized():
        raise RuntimeError("MPI is not running; call distribute between MPI.Init and MPI.Finalize")
    checks.instance("comm", comm, MPI.Intracomm | None, "an mpi4py communicator")
    team = team_for(MPI.COMM_WORLD if comm is None else comm)
    with team.together():
        shape = np.shape(local_rows)
        block = None
        is_empty = len(shape) == 2 and shape[0] == 0
        if not is_empty:
            block = prepare_single(local_rows, threads=team.threads)
            if block.is_split:
                raise ValueError("local_rows maps a real x to a complex z, which needs one process")
    dtype = _check_blocks_agree(team, shape[1], block)
    return DistributedMatrix(block, shape[1], dtype, team, team.threads)


def _check_blocks_agree(team: Ranks, width: int, block: Matrix | None) -> np.dtype:
    """Return the type of all ranks' blocks, or raise on every rank if types or widths differ."""
    dtype_name = None if block is None else block.dtype.name
    blocks = team.gathered((width, dtype_name))
    widths = [width for width, _ in blocks]
    if len(set(widths)) > 1:
        raise ValueError(f"local_rows must have one width on all ranks; they have {widths} columns")
    names = {name for _, name in blocks if name is not None}
    if len(names) != 1:
        listed = " and ".join(sorted(names)) or "no rows"
        raise ValueError(f"local_rows must have one precision on all ranks; they have {listed}")
    return np.dtype(names.pop())
