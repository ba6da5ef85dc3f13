"""The contract of a matrix, and one storage a file. These names are for all other packages."""

from fastgamp.matrices.base import Columns, Matrix, Meter, Sums, Team, as_dense, collective_property
from fastgamp.matrices.kronecker import Kronecker
from fastgamp.matrices.normal import Normal
from fastgamp.matrices.prepare import MatrixLike, prepare, prepare_whole, team_of, thread_count
from fastgamp.matrices.products import Products
from fastgamp.matrices.shared_sweep import SharedSweep
from fastgamp.matrices.sweep import Sweep, SweepBuffers, over_entries
