"""The contract of a matrix, its storages and its views. These names are for all other packages."""

from fastgamp.matrices.base import Matrix
from fastgamp.matrices.batch import Batch
from fastgamp.matrices.centred import Standardised
from fastgamp.matrices.column_major import ColumnMajorMatrix
from fastgamp.matrices.costs import Costs
from fastgamp.matrices.entries import as_dense
from fastgamp.matrices.kronecker import Kronecker
from fastgamp.matrices.prepare import (
    MatrixLike,
    hstack,
    is_batch,
    prepare,
    prepare_batch,
    prepare_single,
    prepare_whole,
    team_of,
    thread_count,
)
from fastgamp.matrices.products import Meter, Normal, Products
from fastgamp.matrices.shared_sweep import SharedSweep
from fastgamp.matrices.sweep import Sweep, SweepBuffers, over_entries
from fastgamp.matrices.team import Sums, Team, collective_property
