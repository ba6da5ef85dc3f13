"""The variances that a batch reports by default, when one is first read.

GAMP's cavities hold only for a large matrix with nearly independent columns. One problem checks
that, and may then go on to EP or to Markov chains. A batch's problems are small, so there is no
check: EP goes on from each of GAMP's answers, with the models as they were learned.
"""

import numpy as np

from fastgamp.methods import Messages, State
from fastgamp.methods.batch.base import message_of
from fastgamp.methods.batch.problem import begin
from fastgamp.model.batch import EVERY
from fastgamp.posteriors.figures import Figures
from fastgamp.solver.batch.record import Answers
from fastgamp.solver.held import A_HAS_CHANGED
from fastgamp.solver.result import SETTLED_RESIDUAL

# The limits of that further run
TOL = 1e-4
MAX_ITER = 100


class _FiguresNear(Figures):
    """The figures of some messages, for an estimate x that need not be their mean."""

    def __init__(self, messages: Messages, x: np.ndarray) -> None:
        super().__init__(messages)
        self._x = x

    def x_var(self) -> np.ndarray:
        mean, var = self.columns.outputs()[0]
        return var + abs(mean - self._x) ** 2


def propagated_figures(answers: Answers, messages: Messages) -> Figures:
    """Return EP's figures where that settles, and else those of the answers' own `messages`."""
    from fastgamp.solver.batch.run import BatchRun  # late, since its results call this

    problem = answers.problem._replace(tol=TOL)
    accounts = answers.accounts
    is_near = accounts.courses["statistics"]["residual"] <= SETTLED_RESIDUAL
    problems = np.flatnonzero((accounts.methods == "gamp") & accounts.has_messages & is_near)
    if not len(problems):
        return Figures(messages)
    if not problem.A.is_unchanged():
        raise ValueError(A_HAS_CHANGED)

    rows, columns = messages
    x, x_var = columns.outputs()[0]
    s, _ = rows.outputs()[0]
    x_shape = problem.x_shape
    state = State(x=x.reshape(x_shape), x_var=x_var.reshape(x_shape), s=s.reshape(problem.z_shape))
    start = begin(problem, state)
    start = start._replace(cavities=(rows.cavity, columns.cavity))
    run = BatchRun(problem, ("ep",), start, MAX_ITER, only=problems)
    while run.status is None:
        run.advance()
    further = run.answers(is_last=True)
    has_settled = further.accounts.has_messages & ~further.accounts.is_earlier
    has_settled &= further.accounts.courses["statistics"]["residual"] <= SETTLED_RESIDUAL

    def chosen(own: np.ndarray, propagated: np.ndarray) -> np.ndarray:
        return np.where(np.repeat(has_settled, own.shape[1] // len(has_settled)), propagated, own)

    row_inputs = chosen(answers.iterates.row_inputs, further.iterates.row_inputs)
    column_inputs = chosen(answers.iterates.column_inputs, further.iterates.column_inputs)
    rows = message_of(problem, problem.likelihood, row_inputs, EVERY)
    columns = message_of(problem, problem.prior, column_inputs, EVERY)
    return _FiguresNear((rows, columns), x)
