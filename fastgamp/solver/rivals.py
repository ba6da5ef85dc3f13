"""GAMP's rivals: which of them suit a problem, in which order they run, and on what terms.

Each has a *price*, the counted work of a usual run, and only through that does the size of A enter.
To go on with a slow method or to pay for another is the choice between renting and buying. So a
run switches once it has spent a share of the price.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from fastgamp.methods import Method, Problem
from fastgamp.methods.work import fused_step_work
from fastgamp.solver.stages import Route, RouteStage

# A rival may take over from a slow method once the run has done this share of that rival's work.
RENT = 1 / 3
# The share is less for one that goes on from the slow method's answer, so that no work is lost.
WARM_RENT = 1 / 6
# Such a rival does not wait at all if it costs no more than a damped run of so many sweeps would.
DAMPED_SWEEPS = 170
# So much of a rival's price counts for nothing: some hundredths of a second.
FREE_WORK = 3e7
# A rival's budget is its price or, on a stored matrix, at least some tenths of a second.
LEAST_BUDGET = 3e8
# No rival starts whose price is above this multiple of the run's work so far, in which the run
# counts as at least so many sweeps long.
PATIENCE = 10.0
LEAST_SWEEPS = 500
# An operator's sweeps can be far cheaper than its copy's, so its rivals may always cost this.
OPERATOR_ALLOWANCE = 1.5e9

# Of those that cost next to nothing, the more accurate comes first.
RIVALS = EP, BP, VAMP, GIBBS = tuple(
    RouteStage(method, is_rival=True) for method in ("ep", "bp", "vamp", "gibbs")
)


class Prices(NamedTuple):
    """The prices of the rivals that suit a problem, and all else that their terms depend on."""

    by_method: Mapping[str, float]
    sweep_work: float  # that of a step of GAMP
    is_stored: bool = True  # False for an operator, whose every call counts
    has_gaussian_noise: bool = True

    def stages(self) -> Route:
        """Return the rivals with their terms, the cheapest first."""
        priced = [stage for stage in RIVALS if stage.method in self.by_method]
        return tuple(map(self._with_terms, sorted(priced, key=self._rank)))

    @property
    def _free(self) -> float:
        return FREE_WORK if self.is_stored else 0.0

    @property
    def _affordable(self) -> float:
        """The most that a rival may cost, however short the run has been."""
        allowance = 0.0 if self.is_stored else OPERATOR_ALLOWANCE
        return max(PATIENCE * LEAST_SWEEPS * self.sweep_work, allowance)

    def _rank(self, stage: RouteStage) -> float:
        rank = max(self.by_method[stage.method], self._free)
        # Chains see another likelihood through its sites, which EP matches better.
        ep_price = self.by_method.get(EP.method, math.inf)
        follows_ep = stage == GIBBS and not self.has_gaussian_noise and ep_price <= self._affordable
        return max(rank, ep_price) if follows_ep else rank

    def _with_terms(self, stage: RouteStage) -> RouteStage:
        price = self.by_method[stage.method]
        rent = RENT
        if stage in (BP, GIBBS):
            rent = 0.0 if price <= DAMPED_SWEEPS * self.sweep_work else WARM_RENT
        return stage._replace(
            budget=max(price, LEAST_BUDGET) if self.is_stored else price,
            wait=rent * max(price - self._free, 0),
            least_work=price / PATIENCE if price > self._affordable else 0.0,
        )


def rivals_of(
    problem: Problem, runnable: Mapping[str, type[Method]], earlier_method: str | None
) -> Route:
    """Return a problem's rivals, for a run that may go on from a result of an `earlier_method`."""
    A = problem.A
    names = [name for name in _suitable_rivals(problem, earlier_method) if name in runnable]
    prices = Prices(
        by_method={name: _price(runnable[name], problem) for name in names},
        sweep_work=A.costs.product + fused_step_work(A, learns=False),
        is_stored=A.is_stored,
        has_gaussian_noise=problem.likelihood.traits.gaussian,
    )
    return prices.stages()


def _suitable_rivals(problem: Problem, earlier_method: str | None) -> list[str]:
    """Return the names of the rivals that the options allow, and that can be trusted here."""
    A = problem.A
    may_factorise = problem.rotate is not False
    # VAMP has one variance for all of x, and one for all of z. Those of a real sparse matrix are
    # far from their average, from which nothing can be learned unless the noise is Gaussian.
    can_learn = problem.likelihood.traits.gaussian or not problem.learns
    suits = {
        "ep": may_factorise,
        "bp": A.has_columns and A.costs.density is not None,
        "vamp": may_factorise and can_learn and not A.is_sparse,
        # A run without a tolerance owes its iterates, unless it goes on from a sampled result.
        "gibbs": problem.tol > 0 or earlier_method == "gibbs",
    }
    return [name for name, is_suitable in suits.items() if is_suitable]


def _price(method: type[Method], problem: Problem) -> float:
    """Return a rival's price, in which writing out an operator counts `PATIENCE` times."""
    A = problem.A
    is_written_out = not (A.is_stored or method.name == VAMP.method)
    return max(method.price(problem), is_written_out * PATIENCE * A.costs.explicit_work)
