"""Which methods ``method="auto"`` runs, in which order, and when each gives way to the next.

`summarise` measures a problem before its first step, and `choose_route` looks that summary up in
`ROUTES`. The manual's page on the method shows the same table. Whatever the route, sampling
finishes a run that message passing cannot, if the problem `may_sample`.
"""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from fastgamp.common import Pair
from fastgamp.gaussian import PATIENT_WORK, QUICK_WORK, can_factorise
from fastgamp.linalg.vectors import squared_norm
from fastgamp.matrices import Matrix
from fastgamp.matrices.costs import PASS_WORK
from fastgamp.methods import Problem
from fastgamp.methods.gamp.centred import has_large_means

# A run that needs a smaller theta has a matrix with an uneven spectrum, which VAMP handles.
UNEVEN_SPECTRUM_THETA = 0.8
# With a smaller theta, GAMP solves a lasso more slowly than coordinate descent.
MIN_LASSO_THETA = 0.3
# With fewer entries in a row, GAMP's variances are too large by a fifth or more.
SHORT_ROW = 64
# On long rows, even slow GAMP gains as much in a step as BP does, for about so many steps.
STEPS_BEFORE_BP = 50
# So many steps of BP or VAMP cost about as much as a few of EP.
STEPS_BEFORE_EP = 200

# On a matrix with fewer entries, a sweep costs less than the Python around it.
MIN_LASSO_ENTRIES = 1_000_000
# Up to this gradient ratio, GAMP's tolerance keeps a lasso's subgradient below 1% of its rate.
TRUSTED_GRADIENT_RATIO = 3e3
# GAMP's rounding errors, as a share of the rate, may be this large. Newton's method takes the rest,
# since it computes in double precision whatever A's type.
MAX_GRADIENT_ROUNDING = 3e-3
# The most by which that tolerance is tightened, since rounding errors would allow little more.
MAX_RESIDUAL_FACTOR = 1e6
# To bound a ridge's error, GAMP's residual must fall further by the curvature ratio. Above this
# ratio that takes too long.
MAX_CURVATURE_RATIO = 1e4

# A column whose variance is below this share of its mean square serves as an intercept.
CONSTANT_COLUMN_VARIANCE = 1e-4

# A factorisation that takes no more than so many passes over A is nearly free, however large A is.
FEW_PASSES = 20
# However small A is, one that takes more is not quick beside the sweeps of BP.
QUICK_PASSES = 400
# One that takes more costs as much as several whole runs of BP, and EP may need hundreds of them.
PATIENT_PASSES = 15_000


class ProblemSummary(NamedTuple):
    """All that the choice of a route may know of a problem."""

    runnable: Collection[str]  # the methods whose needs are met
    rotate: bool | None = None
    earlier_method: str | None = None  # that of the result which the run starts from

    # The size of A
    ep_is_quick: bool = False  # whether a step of EP, which factorises, takes little time
    ep_is_affordable: bool = False  # whether it is bearable as a last resort; a quick one is

    # The structure of A
    is_stored: bool = True  # whether its entries are in this process's memory
    is_sparse: bool = False
    is_table: bool = False  # whether it has an intercept, and other columns with large means
    row_length: float | None = None  # the mean count of entries, if they come as a sparse array

    # The models
    has_gaussian_noise: bool = True
    learns: bool = False
    seeks_mode: bool = False
    gradient_ratio: float | None = None  # of the data to the penalty, in a lasso that suits GAMP
    curvature_ratio: float | None = None  # of the data to the prior, in a ridge that suits GAMP


class RouteStage(NamedTuple):
    """A method, and the events on which the next one takes over. A failed step always is one."""

    method: str
    min_theta: float = 0.0  # it ends if its next step needs a smaller theta_s
    ends_if_slow: bool = False
    slow_theta: float = math.inf  # slowness counts only once theta_x has been below this
    min_steps: int = 0  # and only from this iteration of the run on
    ends_if_poor: bool = False  # that is, if its answer misfits the data
    ends_if_short: bool = False  # that is, if what it has learned is short of the best evidence
    residual_factor: float = 1.0  # its residuals count so many times, which tightens `tol`


Route = tuple[RouteStage, ...]


class Row(NamedTuple):
    """A route, and the problems that take it."""

    name: str
    applies: Callable[[ProblemSummary], bool]
    stages: Route
    residual_factor: Callable[[ProblemSummary], float] | None = None  # for the first stage


def _always(summary: ProblemSummary) -> bool:
    return True


def _must_rotate(summary: ProblemSummary) -> bool:
    return bool(summary.rotate)


def _is_mild_ridge(summary: ProblemSummary) -> bool:
    return summary.curvature_ratio is not None and summary.curvature_ratio <= MAX_CURVATURE_RATIO


def _is_large_lasso(summary: ProblemSummary) -> bool:
    return summary.gradient_ratio is not None


def _is_small_table(summary: ProblemSummary) -> bool:
    return summary.ep_is_quick and summary.is_table


def _skips_gamp(summary: ProblemSummary) -> bool:
    """Return True if GAMP is ruled out, or what it learns would only have to be learned again."""
    needs_laplace = summary.seeks_mode and not summary.has_gaussian_noise
    return _must_rotate(summary) or summary.is_table or needs_laplace


def _is_small_and_stored(summary: ProblemSummary) -> bool:
    return summary.ep_is_quick and summary.is_stored


def _has_short_rows(summary: ProblemSummary) -> bool:
    return summary.row_length is not None and summary.row_length < SHORT_ROW


def _has_sparse_rows(summary: ProblemSummary) -> bool:
    return summary.row_length is not None


def _suits_vamp(summary: ProblemSummary) -> bool:
    """Return True if VAMP is allowed, and one variance can stand for all those of x, or of z.

    The variances of a real sparse matrix are far from their average. Nor can parameters be learned
    from the average over the rows, unless the noise is Gaussian.
    """
    can_learn = summary.has_gaussian_noise or not summary.learns
    return summary.rotate is not False and not summary.is_sparse and can_learn


def _is_operator(summary: ProblemSummary) -> bool:
    return not summary.is_stored and _suits_vamp(summary)


# GAMP's small steps show that an optimum is near only if they are small beside the prior's term
# too. So its tolerance is tightened by as much as the data outweigh that term.
def _ridge_factor(summary: ProblemSummary) -> float:
    assert summary.curvature_ratio is not None
    return 1 + summary.curvature_ratio


def _lasso_factor(summary: ProblemSummary) -> float:
    assert summary.gradient_ratio is not None
    return min(max(summary.gradient_ratio / TRUSTED_GRADIENT_RATIO, 1.0), MAX_RESIDUAL_FACTOR)


# The stages that come last, and so run to the end
GAMP = RouteStage("gamp")
VAMP = RouteStage("vamp")
EP = RouteStage("ep")
CONVEX = RouteStage("convex")
PROXIMAL = RouteStage("proximal")
EVIDENCE = RouteStage("evidence")
GIBBS = RouteStage("gibbs")

# GAMP comes first wherever A may be like an i.i.d. matrix, since it then needs the fewest sweeps.
RIDGE_GAMP = RouteStage("gamp", min_theta=1.0, ends_if_slow=True)
LASSO_GAMP = RouteStage("gamp", min_theta=MIN_LASSO_THETA, ends_if_slow=True)
UNDAMPED_GAMP = RouteStage("gamp", min_theta=1.0, ends_if_slow=True, ends_if_poor=True)
LEARNING_GAMP = RouteStage("gamp", min_theta=1.0, ends_if_slow=True, ends_if_short=True)
DAMPED_GAMP = RouteStage("gamp", ends_if_slow=True, slow_theta=UNEVEN_SPECTRUM_THETA)
PATIENT_GAMP = DAMPED_GAMP._replace(min_steps=STEPS_BEFORE_BP)
OPERATOR_GAMP = DAMPED_GAMP._replace(min_theta=UNEVEN_SPECTRUM_THETA)

# With rotate=True, VAMP comes first.
VAMP_UNTIL_SLOW = RouteStage("vamp", ends_if_slow=True)
VAMP_UNTIL_SLOW_OR_POOR = RouteStage("vamp", ends_if_slow=True, ends_if_poor=True)

# A second method that is slow gives way to EP, but not to GAMP, which has been slow already.
BP_BEFORE_EP = RouteStage("bp", ends_if_slow=True, min_steps=STEPS_BEFORE_EP, ends_if_poor=True)
VAMP_BEFORE_EP = BP_BEFORE_EP._replace(method="vamp")
BP_UNTIL_POOR = RouteStage("bp", ends_if_poor=True)
VAMP_UNTIL_POOR = RouteStage("vamp", ends_if_poor=True)
# A function in MAP mode need not be convex, and then only VAMP is likely to settle.
PATIENT_VAMP = VAMP_UNTIL_SLOW._replace(min_steps=STEPS_BEFORE_EP)

# Where BP fails, sampling is mostly quick, but at very low noise only EP or GAMP may find the way.
# So GIBBS comes between them, until it stalls. A problem that may not be sampled skips that stage.

# A problem takes the first row that applies, and whose methods can all run. So every convex problem
# takes one of the first four, and a "large" row serves where EP cannot run or be afforded.
ROUTES = (
    Row("rotated convex", _must_rotate, (VAMP_UNTIL_SLOW, CONVEX)),
    Row("ridge", _is_mild_ridge, (RIDGE_GAMP, CONVEX), _ridge_factor),
    Row("lasso", _is_large_lasso, (LASSO_GAMP, CONVEX), _lasso_factor),
    Row("convex", _always, (CONVEX,)),
    Row("rotated proximal", _must_rotate, (VAMP_UNTIL_SLOW, PROXIMAL)),
    Row("proximal", _suits_vamp, (LASSO_GAMP, PATIENT_VAMP, PROXIMAL)),
    Row("proximal, sparse", _always, (LASSO_GAMP, PROXIMAL)),
    Row("learned, direct", _skips_gamp, (EVIDENCE,)),
    Row("learned", _always, (LEARNING_GAMP, EVIDENCE)),
    Row("rotated", _must_rotate, (VAMP_UNTIL_SLOW_OR_POOR, EP)),
    Row("rotated, large", _must_rotate, (VAMP,)),
    Row("table", _is_small_table, (EP,)),
    Row("small", _is_small_and_stored, (UNDAMPED_GAMP, EP)),
    Row("short rows", _has_short_rows, (UNDAMPED_GAMP, BP_BEFORE_EP, GIBBS, EP)),
    Row("short rows, large", _has_short_rows, (UNDAMPED_GAMP, BP_UNTIL_POOR, GIBBS, GAMP)),
    Row("long rows", _has_sparse_rows, (PATIENT_GAMP, BP_BEFORE_EP, GIBBS, EP)),
    Row("long rows, large", _has_sparse_rows, (PATIENT_GAMP, BP_UNTIL_POOR, GIBBS, GAMP)),
    Row("operator", _is_operator, (OPERATOR_GAMP, VAMP_BEFORE_EP, EP)),
    Row("operator, large", _is_operator, (OPERATOR_GAMP, VAMP_UNTIL_POOR, GAMP)),
    Row("dense", _suits_vamp, (DAMPED_GAMP, VAMP_BEFORE_EP, EP)),
    Row("dense, large", _suits_vamp, (DAMPED_GAMP, VAMP_UNTIL_POOR, GAMP)),
    Row("other", _always, (DAMPED_GAMP, EP)),
    Row("other, large", _always, (GAMP,)),
)


def matching_row(summary: ProblemSummary) -> Row:
    """Return the first row of `ROUTES` that applies, and whose methods can all run."""
    usable = {*summary.runnable, GIBBS.method}
    if not summary.ep_is_affordable:
        usable.discard("ep")
    return next(
        row
        for row in ROUTES
        if row.applies(summary) and all(stage.method in usable for stage in row.stages)
    )


def may_sample(summary: ProblemSummary) -> bool:
    """Return True if sampling can run, and takes no longer to write out an operator than EP may."""
    return GIBBS.method in summary.runnable and (summary.is_stored or summary.ep_is_affordable)


def choose_route(summary: ProblemSummary) -> Route:
    """Return the stages that ``method="auto"`` runs on a problem."""
    row = matching_row(summary)
    route = tuple(stage for stage in row.stages if stage != GIBBS or may_sample(summary))
    if row.residual_factor:
        route = (route[0]._replace(residual_factor=row.residual_factor(summary)), *route[1:])
    if summary.rotate or "convex" in summary.runnable:
        return route
    # The methods' fixed points differ, so a run that goes on from a result keeps to its method.
    if summary.earlier_method == GIBBS.method and may_sample(summary):
        return (GIBBS,)
    methods = [stage.method for stage in route]
    if summary.earlier_method in methods:
        return route[methods.index(summary.earlier_method) :]
    return route


def summarise(
    problem: Problem, runnable: Collection[str], earlier_method: str | None, is_warm: bool
) -> ProblemSummary:
    """Measure what the choice of a route needs. A run `is_warm` if its first x was given."""
    A = problem.A
    summary = ProblemSummary(
        runnable,
        rotate=problem.rotate,
        earlier_method=earlier_method,
        is_stored=A.has_columns,
        is_sparse=A.is_sparse,
        has_gaussian_noise=problem.likelihood.traits.gaussian,
        learns=problem.learns,
        seeks_mode=problem.mode == "map",
    )
    # Some measurements cost a pass over A, so each is taken only if a row may ask for it.
    if "convex" in runnable:
        if is_warm:
            return summary
        return summary._replace(
            gradient_ratio=_gradient_ratio(problem), curvature_ratio=_curvature_ratio(problem)
        )
    is_table = _is_table(A)
    ep_is_quick, ep_is_affordable = ep_cost(A, problem.rotate, is_table)
    return summary._replace(
        ep_is_quick=ep_is_quick,
        ep_is_affordable=ep_is_affordable,
        is_table=is_table,
        row_length=_row_length(A) if A.has_columns else None,
    )


def ep_cost(A: Matrix, rotate: bool | None, is_table: bool) -> tuple[bool, bool]:
    """Return whether a step of EP on A is quick, and whether it is affordable as a last resort."""
    if rotate is False:
        return False, False
    if is_table and _factorises_for_little(A):  # a long table needs EP as much as a short one
        return True, True
    quick_work = min(QUICK_WORK, QUICK_PASSES * A.costs.product)
    patient_work = min(PATIENT_WORK, PATIENT_PASSES * A.costs.product)
    return can_factorise(A, quick_work), can_factorise(A, patient_work)


def _factorises_for_little(A: Matrix) -> bool:
    """Return True if a factorisation costs only a few passes over A's entries."""
    return can_factorise(A, FEW_PASSES * (A.costs.product - PASS_WORK))


def _is_table(A: Matrix) -> bool:
    """Return True if A has an intercept beside columns with large means.

    Centring cannot tell the intercept from those means, so GAMP does badly on such a matrix.
    """
    if not (A.has_columns and has_large_means(A)):
        return False
    m = np.count_nonzero(A.squares.rows)
    is_constant = m * abs(A.means) ** 2 > (1 - CONSTANT_COLUMN_VARIANCE) * A.squares.columns
    return bool(np.any(is_constant))


def _row_length(A: Matrix) -> float | None:
    """Return the mean count of entries in a row, if A's columns come as a sparse array."""
    density = A.costs.density
    return None if density is None else density * A.shape[1]


def _gradient_ratio(problem: Problem) -> float | None:
    """Return the data's gradient at 0 over the l1 rate, for a large lasso that suits GAMP.

    Each entry of that gradient is bounded by ``|a_j| |F'(0)|``, and the ratios are averaged.
    """
    A = problem.A
    penalty = problem.prior.penalty(problem.layout.is_complex)
    if penalty is None:
        return None
    is_fixed = penalty.l2 == np.inf
    if not np.all((penalty.l1 > 0) | is_fixed):
        return None
    if A.has_columns and A.costs.entries < MIN_LASSO_ENTRIES:
        return None
    if not _convex_problem_suits_gamp(problem):
        return None
    gradient, _ = _likelihood_derivatives_at_zero(problem)
    gradient_norm = math.sqrt(A.team.total(squared_norm(gradient)))
    rates = np.where(penalty.l1 > 0, penalty.l1, np.inf)
    ratio = gradient_norm * float(np.mean(np.sqrt(A.squares.columns) / rates))
    return ratio if ratio * A.eps <= MAX_GRADIENT_ROUNDING else None


def _curvature_ratio(problem: Problem) -> float | None:
    """Return the data's curvature at 0 over a Gaussian prior's, for a ridge that suits GAMP."""
    A = problem.A
    penalty = problem.prior.penalty(problem.layout.is_complex)
    if penalty is None or not (problem.prior.traits.gaussian and np.all(penalty.l2)):
        return None
    if not A.has_columns or _factorises_for_little(A):
        return None
    column_squares = A.squares.columns
    has_even_norms = column_squares.std() < column_squares.mean()
    if not (has_even_norms and _convex_problem_suits_gamp(problem)):
        return None
    _, curvature = _likelihood_derivatives_at_zero(problem)
    return float(curvature.mean() * np.mean(column_squares / penalty.l2))


def _convex_problem_suits_gamp(problem: Problem) -> bool:
    """Return True if the models are separable, the likelihood is smooth and A's means are small."""
    if not (problem.prior.traits.separable and problem.likelihood.traits.separable):
        return False  # GAMP's steps would leave out what ties the entries together
    is_rough_anywhere = problem.A.team.total(not problem.likelihood.traits.smooth)
    return not (is_rough_anywhere or has_large_means(problem.A))


def _likelihood_derivatives_at_zero(problem: Problem) -> Pair:
    """Return each row's first and second derivative of the negative log-likelihood at z = 0."""
    z = np.zeros(problem.A.shape[0], problem.layout.dtype)
    return problem.likelihood.evaluate("map", z, 0.0, problem.A.eps)[0]
