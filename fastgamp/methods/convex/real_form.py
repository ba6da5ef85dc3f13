"""A complex problem as a real one, in which each entry of x and of z becomes its two parts in turn.

A likelihood that measures z's parts separately has a curvature for each, and no complex matrix is
its Hessian. With the mean of the two, Newton's method can take thousands of steps instead of ten.

The real objective is half the negative log-posterior, as a complex `Penalty` is. So x, s and the
cavities keep their values, and a complex derivative is the mean of those of its parts.
"""

import functools
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import EPS, Entries, Index, Pair, Reals, checks
from fastgamp.kernels.planes import Layout
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import Costs, Matrix
from fastgamp.matrices.base import Squares
from fastgamp.matrices.entries import ALL, in_double, is_all, pick, positions
from fastgamp.matrices.sparse_copy import SparseCopy
from fastgamp.methods.base import Finished, Snapshot
from fastgamp.methods.problem import Problem, Start, State
from fastgamp.model.base import Message, Mode, Plain
from fastgamp.model.penalty import Penalty
from fastgamp.priors import Prior

# These act on an entry's two parts as the product with 1, and with i, acts on the entry.
_TIMES_ONE = np.eye(2)
_TIMES_I = np.array([[0.0, -1.0], [1.0, 0.0]])


def is_needed(problem: Problem) -> bool:
    """Return True if the likelihood measures the two parts of some row separately."""
    return any(part.model.is_partwise for part in problem.likelihood.parts())


def real_problem(problem: Problem) -> Problem:
    """Return the real form of a complex problem."""
    steps = problem.steps
    real_steps = steps._replace(
        rows=None if steps.rows is None else _twice(steps.rows),
        columns=None if steps.columns is None else _twice(steps.columns),
        mean_square=steps.mean_square and steps.mean_square / 2,
    )
    return problem._replace(
        A=_RealMatrix(problem.A),
        prior=_RealPrior(problem.prior, problem.A.shape[1]),
        likelihood=_RealLikelihood(problem.likelihood),
        layout=Layout(is_complex=False),
        steps=real_steps,
        memo=None if problem.memo is None else problem.memo.setdefault(_RealMatrix, {}),
        shared_sweep=None,
    )


def real_start(start: Start, n: int) -> Start:
    """Return the start of the real form, for a complex x of `n` entries."""
    x = _split(np.broadcast_to(start.state.x, n))
    state = State(x=x, x_var=_twice(start.state.x_var), s=0.0)
    return start._replace(state=state, z_power=start.z_power / 2)


def complex_snapshot(real: Snapshot) -> Snapshot:
    """Return the complex problem's snapshot, given one that has only x and a way to finish."""
    assert real.finish is not None
    return Snapshot(State(x=_joined(real.state.x)), finish=functools.partial(_finish, real.finish))


def _finish(finish_real: Callable[[Problem], Finished], problem: Problem) -> Finished:
    def joined(message: Message[Plain], model: Plain) -> Message[Plain]:
        denoiser_input = _joined(message.denoiser_input)
        cavity = _mean_of_parts(message.cavity)
        return message._replace(model=model, denoiser_input=denoiser_input, cavity=cavity)

    (rows, columns), z, s = finish_real(real_problem(problem))
    messages = joined(rows, problem.likelihood), joined(columns, problem.prior)
    return Finished(messages, _joined(z), _joined(s))


class _RealMatrix(Matrix):
    """A view that has the block ``[[Re a, -Im a], [Im a, Re a]]`` for each entry a of its source.

    Its S has ``|a|^2 / 2`` throughout that block. That keeps the norms of the rows and columns, and
    gives both parts the cavity that GAMP has on the source.
    """

    def __init__(self, source: Matrix) -> None:
        m, n = source.shape
        self._source = source
        self.shape = 2 * m, 2 * n
        self.dtype = np.finfo(source.dtype).dtype
        self.eps = source.eps
        self.threads = source.threads
        self.team = source.team
        self.has_columns = source.has_columns
        self.has_exact_squares = source.has_exact_squares
        self.is_sparse = source.is_sparse

    def times(self, x: np.ndarray, squared: bool = False, threads: int | None = None) -> np.ndarray:
        return _on_parts(self._source.times, x, squared, threads)

    def adjoint_times(
        self, s: np.ndarray, squared: bool = False, threads: int | None = None
    ) -> np.ndarray:
        return _on_parts(self._source.adjoint_times, s, squared, threads)

    def submatrix(self, rows: Index, columns: Index) -> Entries:
        from scipy.sparse import kron

        if not self.has_columns:
            return super().submatrix(rows, columns)
        source_rows, row_places = _in_source(rows, self.shape[0])
        source_columns, column_places = _in_source(columns, self.shape[1])
        entries = in_double(self._source.submatrix(source_rows, source_columns))
        expand: Any = np.kron
        if not isinstance(entries, np.ndarray):
            expand = functools.partial(kron, format="csc")
        blocks = expand(entries.real, _TIMES_ONE) + expand(entries.imag, _TIMES_I)
        return pick(blocks, row_places, column_places)

    def explicit(self) -> Matrix:
        return super().explicit() if self.costs.density is None else SparseCopy.of(self)

    @functools.cached_property
    def costs(self) -> Costs:
        costs = self._source.costs  # which are the same on all processes, unlike the shape
        # A sparse copy is made even of a source that needs none, and has a 32-bit index an entry.
        copy_bytes = 12 * costs.entries if costs.density is not None else costs.explicit_bytes
        return Costs(
            entries=4 * costs.entries,
            density=costs.density,
            product=4 * costs.product,
            gram=8 * costs.gram,
            row_gram=8 * costs.row_gram,
            full_product=4 * costs.full_product,
            explicit_work=4 * costs.explicit_work,
            explicit_bytes=4 * copy_bytes,
        )

    @functools.cached_property
    def squares(self) -> Squares:
        return Squares(*(np.repeat(squares, 2) for squares in self._source.squares))

    @property
    def means(self) -> np.ndarray:
        return np.zeros(self.shape[1])  # the two kinds of row share no mean to take out


class _RealPrior(Prior):
    """A prior on a complex x of `size` entries, as one on their parts."""

    whole: Annotated[Prior, functools.partial(checks.instance, kind=Prior, called="a prior")]
    size: Annotated[int, checks.count]

    def penalty(self, is_complex: bool) -> Penalty | None:
        penalty = self.whole.penalty(is_complex=True)
        if penalty is None:
            return None
        # A modulus is the norm of a group of two parts.
        own_labels = np.max(penalty.groups) + 1 + np.arange(self.size)
        labels = np.where(penalty.groups >= 0, penalty.groups, own_labels)
        centre = _split(np.broadcast_to(penalty.centre, self.size))
        return Penalty(_twice(penalty.l1), _twice(penalty.l2), centre, groups=np.repeat(labels, 2))

    def evaluate(
        self, mode: Mode, h: np.ndarray, r_precision: Reals, eps: float = EPS
    ) -> list[Pair]:
        precisions = _mean_of_parts(np.broadcast_to(r_precision, len(h)))
        x, x_var = self.whole.evaluate(mode, _joined(h), precisions, eps)[0]
        return [(_split(x), np.repeat(x_var, 2))]


class _RealLikelihood(Likelihood):
    """A likelihood of a complex z, as one of its parts. It has only what an `Objective` uses."""

    whole: Annotated[
        Likelihood, functools.partial(checks.instance, kind=Likelihood, called="a likelihood")
    ]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(traits=self.whole.traits)

    @property
    def var(self) -> Reals:
        """The variance of the noise, which is 0 on exact rows. `noise` reads it."""
        return _twice(self.whole.noise().var)

    def slopes(self, z: ArrayLike) -> Pair:
        return self.evaluate("map", np.asarray(z), 0.0)[0]

    def evaluate(self, mode: Mode, p: np.ndarray, p_var: Reals, eps: float = EPS) -> list[Pair]:
        """Return the denoiser's outputs, for one `p_var` that all rows share."""
        by_row = p.reshape(-1, 2)
        outputs = np.empty((4, *by_row.shape))
        for model, rows, observed in self.whole.parts():
            values = _outputs_by_part(model, mode, by_row[rows], p_var, eps)
            if not np.all(observed):
                predictions = np.broadcast_arrays(0.0, 0.0, by_row[rows], p_var)
                values = np.where(np.reshape(observed, (-1, 1)), values, predictions)
            outputs[:, rows] = values
        s, nu_s, z, z_var = outputs.reshape(4, len(p))
        return [(s, nu_s), (z, z_var)]


def _outputs_by_part(
    model: Likelihood, mode: Mode, p: np.ndarray, p_var: Reals, eps: float
) -> np.ndarray:
    """Return a plain likelihood's s, nu_s, z and z_var. Like p, each has a column for each part."""
    if not model.is_partwise:
        (s, nu_s), (z, z_var) = model.evaluate(mode, _joined(p.ravel()), p_var, eps)
        return np.stack([[s.real, nu_s, z.real, z_var], [s.imag, nu_s, z.imag, z_var]], axis=-1)
    by_part = []
    for real, part in zip(model.real_and_imaginary(), p.T, strict=True):
        # Halving a loss is halving p_var, with the outputs restated for the whole of it.
        (s, nu_s), (z, z_var) = real.evaluate(mode, part, p_var / 2, eps)
        by_part.append([s / 2, nu_s / 2, z, 2 * z_var])
    return np.stack(by_part, axis=-1)


def _on_parts(
    product: Callable[..., np.ndarray], parts: np.ndarray, squared: bool, threads: int | None
) -> np.ndarray:
    """Apply a product of the source to the parts of a vector, or of each row of a 2-d array."""
    if squared:
        return np.repeat(product(_mean_of_parts(parts), squared, threads), 2, axis=-1)
    return _split(product(_joined(parts), squared, threads))


def _in_source(index: Index, size: int) -> tuple[Index, Index]:
    """Return the source's rows or columns that hold some parts, and the parts' places in those."""
    if is_all(index):
        return ALL, ALL
    wholes, parts = np.divmod(positions(index, size), 2)
    chosen, places = np.unique(wholes, return_inverse=True)
    return chosen, 2 * places + parts


def _split(values: np.ndarray) -> np.ndarray:
    return np.array(values, complex, order="C").view(float)


def _joined(parts: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(parts, float).view(complex)


def _mean_of_parts(values: np.ndarray) -> np.ndarray:
    return values[..., ::2] / 2 + values[..., 1::2] / 2


def _twice(values: Reals) -> Reals:
    """Return a vector with each entry's value for both of its parts. A scalar stays as it is."""
    return np.repeat(values, 2) if np.ndim(values) else values
