"""What a result keeps of its problem, for the figures that wait until they are read."""

import weakref
from contextlib import suppress
from typing import Any, cast

import numpy as np

from fastgamp.matrices import Kronecker, Matrix, Meter, Products, prepare
from fastgamp.matrices.operator import is_operator
from fastgamp.methods import Problem

# Sums over A's entries that differ by this share of their size show that it has been changed.
CHANGED = 1e-4

A_HAS_CHANGED = (
    "A has been changed since it was solved, and a result needs it for its variances until they"
    " are first read. Read them before changing A, or solve a copy."
)


class HeldProblem:
    """A problem that refers to the caller's own matrix, in the place of a copy that a run made.

    So any number of results on one matrix take no memory for it. The caller may change that matrix,
    which its norms or its fingerprint then show.
    """

    def __init__(self, given_matrix: object, problem: Problem) -> None:
        A = problem.A.single
        self._count = problem.A.shape[1] // A.shape[1]  # of the columns of y that are tied
        self._problem = problem._replace(A=cast(Matrix, None), memo=None, shared_sweep=None)
        self._sums = A.squares, A.fingerprint
        self._threads = A.threads
        # An operator's `Matrix` copies nothing, and it takes dozens of products to make.
        self._matrix: Any = A if A.is_light or is_operator(given_matrix) else given_matrix
        self._given: Any = given_matrix

    def weakly(self) -> "HeldProblem":
        """Return one that does not keep the matrix alive."""
        held = object.__new__(HeldProblem)
        vars(held).update(vars(self), _matrix=None, _given=None)
        with suppress(TypeError):  # a list, say, has no weak references
            held._given = weakref.ref(self._given)
        return held

    def restored(self) -> Problem | None:
        """Return the problem with a new meter, or None if its matrix is gone.

        Raises
        ------
        ValueError
            If the matrix has been changed.
        """
        matrix = self._matrix
        if matrix is None and self._given is not None:
            matrix = self._given()
        if matrix is None:
            return None
        A = self._prepared_if_unchanged(matrix)
        if A is None:
            raise ValueError(A_HAS_CHANGED)
        meter = Meter()
        whole = A if self._count == 1 else Kronecker(A, self._count, meter)
        return self._problem._replace(A=whole, meter=meter)

    def _prepared_if_unchanged(self, matrix: Any) -> Matrix | None:  # noqa: ANN401
        try:
            A = prepare(matrix, threads=self._threads)
        except ValueError:
            return None
        (rows, columns), (x, image) = self._sums
        if A.shape != (len(rows), len(columns)):
            return None
        if A.is_light and A is matrix:
            return A
        new_rows, new_columns = A.squares
        _, new_image = A.fingerprint
        if A is matrix:  # its sums are those of the past, though it may read the caller's array
            products = Products(A)
            new_image, new_rows = products.forward(x, 1.0)
            new_columns = products.backward(0.0, 1.0)[1]
        is_same = (
            np.all(abs(new_rows - rows) <= CHANGED * rows)
            and np.all(abs(new_columns - columns) <= CHANGED * columns)
            and np.all(abs(new_image - image) ** 2 <= CHANGED**2 * rows)
        )
        return A if is_same else None
