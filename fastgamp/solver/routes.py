"""Which methods ``method="auto"`` may run, and in which order.

`summarise` measures a problem before its first step, and `choose_route` looks that summary up in
`ROUTES`. The manual's page on the method shows the same table.

A route starts with GAMP wherever that may work, since nothing is cheaper. If the problem has an
exact method, that ends the route. Otherwise GAMP's `rivals` follow, the cheapest first. `stopping`
says when one gives way to the next.
"""

import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np

from fastgamp.common import Pair
from fastgamp.gaussian import can_factorise
from fastgamp.linalg.vectors import squared_norm
from fastgamp.matrices import Matrix
from fastgamp.matrices.costs import PASS_WORK
from fastgamp.methods import Method, Problem
from fastgamp.methods.gamp.centred import has_large_means
from fastgamp.methods.spectral_start import COLUMN_SHARES
from fastgamp.solver.rivals import EP, GIBBS, RIVALS, VAMP, rivals_of
from fastgamp.solver.stages import Route, RouteStage

# With a smaller theta, GAMP solves a lasso more slowly than coordinate descent.
MIN_LASSO_THETA = 0.3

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


class ProblemSummary(NamedTuple):
    """All that the choice of a route may know of a problem."""

    runnable: Collection[str]  # the methods whose needs are met
    rivals: Route = ()  # those that suit the problem, in their order
    rotate: bool | None = None
    earlier_method: str | None = None  # that of the result which the run starts from

    # The matrix
    is_stored: bool = True  # whether its entries are in this process's memory
    is_table: bool = False  # whether it has an intercept, and other columns with large means

    # The models
    has_gaussian_noise: bool = True
    has_smooth_likelihood: bool = True
    lacks_phase: bool = False  # whether only magnitudes are measured, and GAMP may restart
    seeks_mode: bool = False
    gradient_ratio: float | None = None  # of the data to the penalty, in a lasso that suits GAMP
    curvature_ratio: float | None = None  # of the data to the prior, in a ridge that suits GAMP


class Row(NamedTuple):
    """A route, and the problems that take it."""

    name: str
    applies: Callable[[ProblemSummary], bool]
    stages: Route
    residual_factor: Callable[[ProblemSummary], float] | None = None  # for the first stage


def _always(summary: ProblemSummary) -> bool:
    return True


def _is_mild_ridge(summary: ProblemSummary) -> bool:
    return summary.curvature_ratio is not None and summary.curvature_ratio <= MAX_CURVATURE_RATIO


def _is_large_lasso(summary: ProblemSummary) -> bool:
    return summary.gradient_ratio is not None


def _is_rough_on_operator(summary: ProblemSummary) -> bool:
    return not (summary.is_stored or summary.has_smooth_likelihood)


def _skips_gamp(summary: ProblemSummary) -> bool:
    """Return True if GAMP is ruled out, or what it learns would only have to be learned again."""
    needs_laplace = summary.seeks_mode and not summary.has_gaussian_noise
    return bool(summary.rotate) or summary.is_table or needs_laplace


def _lacks_phase(summary: ProblemSummary) -> bool:
    return summary.lacks_phase


def _is_small_table(summary: ProblemSummary) -> bool:
    """Return True for a table on which no rival is cheaper than EP."""
    return summary.is_table and bool(summary.rivals) and summary.rivals[0].method == EP.method


# GAMP's small steps show that an optimum is near only if they are small beside the prior's term
# too. So its tolerance is tightened by as much as the data outweigh that term.
def _ridge_factor(summary: ProblemSummary) -> float:
    assert summary.curvature_ratio is not None
    return 1 + summary.curvature_ratio


def _lasso_factor(summary: ProblemSummary) -> float:
    assert summary.gradient_ratio is not None
    return min(max(summary.gradient_ratio / TRUSTED_GRADIENT_RATIO, 1.0), MAX_RESIDUAL_FACTOR)


# The exact methods, which come last and run to the end
CONVEX = RouteStage("convex")
PROXIMAL = RouteStage("proximal")
EVIDENCE = RouteStage("evidence")

# GAMP
GAMP = RouteStage("gamp", min_theta=1.0)
LASSO_GAMP = RouteStage("gamp", min_theta=MIN_LASSO_THETA)
LEARNING_GAMP = GAMP._replace(ends_if_short=True)
# Without phases it wanders, and may lock on to the answer at any step. So it is never slow.
PHASE_GAMP = RouteStage("gamp", ends_if_slow=False)
RESTARTS = tuple(
    PHASE_GAMP._replace(attempt=k, is_rival=True) for k in range(1, len(COLUMN_SHARES))
)

# A problem takes the first row that applies, and whose other methods than the rivals can all run.
ROUTES = (
    Row("ridge", _is_mild_ridge, (GAMP, CONVEX), _ridge_factor),
    Row("lasso", _is_large_lasso, (LASSO_GAMP, CONVEX), _lasso_factor),
    Row("imaging", _is_rough_on_operator, (PROXIMAL, CONVEX)),
    Row("convex", _always, (CONVEX,)),
    Row("proximal", _always, (LASSO_GAMP, VAMP, PROXIMAL)),
    Row("learned, direct", _skips_gamp, (EVIDENCE,)),
    Row("learned", _always, (LEARNING_GAMP, EVIDENCE)),
    Row("magnitudes", _lacks_phase, (PHASE_GAMP, *RESTARTS, *RIVALS)),
    Row("table", _is_small_table, RIVALS),
    Row("general", _always, (GAMP, *RIVALS)),
)


def matching_row(summary: ProblemSummary) -> Row:
    """Return the row of `ROUTES` that a problem takes."""
    return next(
        row
        for row in ROUTES
        if all(stage.method in summary.runnable for stage in row.stages if stage not in RIVALS)
        and row.applies(summary)
    )


def choose_route(summary: ProblemSummary) -> Route:
    """Return the stages that ``method="auto"`` may run on a problem."""
    row = matching_row(summary)
    route = _with_rivals(row.stages, summary.rivals)
    if summary.rotate and route[-1] != EVIDENCE:
        later = [stage for stage in route if stage.method not in ("gamp", "bp", "vamp")]
        return RouteStage("vamp"), *later
    if row.residual_factor:
        route = (route[0]._replace(residual_factor=row.residual_factor(summary)), *route[1:])
    # The methods' fixed points differ, so a run that goes on from a result keeps to its method.
    methods = [stage.method for stage in route]
    if summary.earlier_method in methods and "convex" not in summary.runnable:
        place = methods.index(summary.earlier_method)
        samplers = [stage for stage in route[:place] if stage.method == GIBBS.method]
        return route[place], *samplers, *route[place + 1 :]
    return route


def _with_rivals(stages: Route, rivals: Route) -> Route:
    """Return a row's stages, with the rivals that it lists replaced by those of the problem."""
    first = next((k for k, stage in enumerate(stages) if stage in RIVALS), len(stages))
    listed = [stage.method for stage in stages[first:]]
    exact = [stage for stage in stages[first:] if stage not in RIVALS]
    return *stages[:first], *(rival for rival in rivals if rival.method in listed), *exact


def summarise(
    problem: Problem,
    runnable: Mapping[str, type[Method]],
    earlier_method: str | None,
    is_warm: bool,
) -> ProblemSummary:
    """Measure what the choice of a route needs. A run `is_warm` if its first x was given."""
    A = problem.A
    traits = problem.likelihood.traits
    may_restart = problem.damping is None and not problem.steps.are_fixed
    summary = ProblemSummary(
        runnable,
        rotate=problem.rotate,
        earlier_method=earlier_method,
        is_stored=A.is_stored,
        has_gaussian_noise=traits.gaussian,
        has_smooth_likelihood=traits.smooth,
        lacks_phase=traits.magnitude_only and may_restart,
        seeks_mode=problem.mode == "map",
    )
    # Some measurements cost a pass over A, so each is taken only if a row may ask for it.
    if problem.damping is not None or (is_warm and "convex" in runnable):
        return summary
    if "convex" in runnable:
        return summary._replace(
            gradient_ratio=_gradient_ratio(problem), curvature_ratio=_curvature_ratio(problem)
        )
    rivals = rivals_of(problem, runnable, earlier_method)
    return summary._replace(rivals=rivals, is_table=_is_table(A))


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
