"""The check of whether a run's own variances will do.

All that a run reports of an entry follows from its cavity, the precision that the data give it. The
run's sites pose a Gaussian system, whose cavities are right for any A. The check compares the two.
So it does not matter what puts a cavity off: twins, sums, broad correlation or short columns.

If a factorisation costs little, every cavity is compared. Otherwise two screens name a few
*suspects*, and one solve gives their true cavities. A fault that is everywhere shows in any of
them, and one that is local stands out in a screen. Chance can make a suspect, but not a failure.
"""

import math

import numpy as np

from fastgamp import priors
from fastgamp.common import EPS, Map
from fastgamp.gaussian import Request, can_factorise
from fastgamp.gaussian.conjugate import ConjugateGradients
from fastgamp.gaussian.iterative import random_signs
from fastgamp.linalg.vectors import column_squared_norms, reciprocal
from fastgamp.matrices import Matrix, Products
from fastgamp.methods import Messages, sites
from fastgamp.methods.site_system import SiteSystem
from fastgamp.model.base import Message

# No cavity may be off by more than this factor, which is a fifth in a standard deviation.
WORST_RATIO = 1.45
# Nor may their median be off by this, at which 95% intervals hold 93.5% of the time.
MEDIAN_RATIO = 1.13
# The suspects need not be the worst, so their limit is lower.
WORST_SUSPECT_RATIO = 1.25
# On a small i.i.d. matrix they may also be off by so many deviations of chance, up to this factor.
CHANCE_DEVIATIONS = 4.0
WORST_BY_CHANCE = 2.2
# Under a Gaussian prior, chance must leave each variance within this factor, or they are replaced.
WORST_GAUSSIAN_CHANCE = 1.6
# Where entries disturb themselves by more, some deviations are a fifth off. Those errors are many
# and scattered, so the suspects can miss them.
MAX_FEEDBACK = 0.14
# A factorisation is made if it takes at most so many passes over A, or the second amount of work.
EXACT_PASSES = 25
EXACT_WORK = 1e7
# The screen for neighbours takes so many sweeps, each with as many probes as it can hold.
SCREEN_SWEEPS = 6
# A disturbance of this share of a cavity does no harm, however far above chance it is.
HARMLESS_FIELD = 0.1
# No chance makes one so many times what is expected.
PLAIN_DISTURBANCE = 15.0
# A solve ends when its squared residual has fallen to this share or, in a screen, to the second.
SOLVE_REDUCTION = 0.03
SCREEN_REDUCTION = 0.1
# It may take as many steps as the run took sweeps, but always so many.
LEAST_STEPS = 30

# On average, a column's squared correlations with the others may add up to so much beyond chance.
MAX_EXCESS_CORRELATION = 0.15
# An estimate of that must pass it by so many standard errors.
STANDARD_ERRORS = 5.0

_SEED = 0x5EED_CAFE  # not one that A itself is likely to have been drawn with


@np.errstate(all="ignore")
def cavities_hold(products: Products, messages: Messages, claimed: np.ndarray, sweeps: int) -> bool:
    """Return True if the `claimed` cavities of the columns are near those of the messages' system.

    The run took so many `sweeps`, which the check's own solves may match.
    """
    rows, columns = messages
    A = products.matrix
    if not rows.model.traits.separable:  # they leave out how the classes depend on each other
        return False
    prior_precision = _prior_sites(columns)
    # The cavity of an empty column is 0, and that of a fixed entry is of no account.
    is_fixed = columns.model.traits.gaussian & (prior_precision >= sites.MAX_SITE)
    is_measured = (A.squares.columns > 0) & ~is_fixed
    if not is_measured.any():
        return True
    shares = claimed / (claimed + prior_precision) * is_measured
    is_gaussian = columns.model.traits.gaussian
    chance = _chance(A, shares, density=A.costs.density or 1.0)
    if is_gaussian:  # whose variances cost little to replace, so chance excuses less
        chance = min(
            _chance(A, shares, density=1.0), math.log(WORST_GAUSSIAN_CHANCE) / shares.max()
        )
    by_chance = math.exp(min(chance, math.log(WORST_BY_CHANCE)))
    if can_factorise(A, max(EXACT_WORK, EXACT_PASSES * A.costs.product)):
        if not columns.model.traits.convex:
            columns = columns._replace(model=priors.Gaussian(var=1 / prior_precision))
        posed = SiteSystem(products, (rows, columns), Request(marginals=True))
        ratios = (claimed / posed.cavities[1])[is_measured]
        return posed.is_sound() and _are_near_one(ratios, max(WORST_RATIO, by_chance))
    if not np.all(claimed[is_measured] > 0):
        return False
    if is_gaussian and not _suits_large_system(products, rows, claimed, shares):
        return False
    ratios = _suspects_ratios(products, rows, claimed, prior_precision, is_measured, sweeps)
    return _are_near_one(ratios, max(WORST_SUSPECT_RATIO, by_chance))


def _load(A: Matrix, shares: np.ndarray) -> float:
    """Return the part of the rows that the entries use up, if the data have these `shares` in them.

    Every error of GAMP's is magnified by ``1 / (1 - load)``.
    """
    return min(float(np.sum(shares**2) / np.count_nonzero(A.squares.rows)), 1 - EPS)


def _chance(A: Matrix, shares: np.ndarray, density: float) -> float:
    """Return the logarithm of the factor by which chance may put off an i.i.d. matrix's cavity."""
    load = _load(A, shares)
    kurtosis = 3 / density  # of a normal entry that is present with this probability
    # Without A's own squared entries, a run does not know how its columns' norms vary either.
    unseen = load / (1 - load) + (0 if A.has_exact_squares else 1)
    variance = (kurtosis - 1) / np.count_nonzero(A.squares.rows) * unseen
    return CHANCE_DEVIATIONS * math.sqrt(variance)


def _suits_large_system(
    products: Products, rows: Message, cavity: np.ndarray, shares: np.ndarray
) -> bool:
    """Return True if A has rows enough, and columns long enough, for GAMP's limit to be near.

    In a short column, much of a row's variance comes from the very entry which that row informs.
    GAMP neglects this feedback, whose mean one product with random signs tells.
    """
    A = products.matrix
    if not _chance(A, shares, density=1.0) * shares.max() <= math.log(WORST_GAUSSIAN_CHANCE):
        return False
    _, nu_s = rows.outputs()[0]
    signs = random_signs(np.random.default_rng(_SEED + 2), (1, len(nu_s)), np.dtype(float))[0]
    unevenness = products.backward(0.0, signs * nu_s)[1] * reciprocal(cavity)
    feedback = np.sum((shares * unevenness) ** 2) / shares.sum()
    return bool(feedback <= MAX_FEEDBACK * (1 - _load(A, shares)))


def _prior_sites(columns: Message) -> np.ndarray:
    """Return the prior's sites. Others make up for an entry that wavers more than a site can."""
    if columns.model.traits.convex:
        return sites.matching_sites(columns)
    _, x_var = columns.outputs()[0]
    x_var = sites.attainable_derivatives(x_var, columns.cavity, sites.SITE_MARGIN)
    return np.clip(1 / x_var - columns.cavity, 1 / sites.MAX_SITE, sites.MAX_SITE)


def _are_near_one(ratios: np.ndarray, worst: float) -> bool:
    errors = np.log(ratios)
    are_all_near = np.abs(errors).max() <= math.log(worst)
    return bool(are_all_near and abs(np.median(errors)) <= math.log(MEDIAN_RATIO))


def _suspects_ratios(
    products: Products,
    rows: Message,
    cavity: np.ndarray,
    prior_precision: np.ndarray,
    is_measured: np.ndarray,
    sweeps: int,
) -> np.ndarray:
    """Return the claimed cavities of the columns that are most in doubt, over their true ones."""
    row_variance = np.maximum(sites.matching_sites(rows), sites.CONVEX_MARGIN * rows.cavity)
    normal = products.normal(1 / row_variance)
    x_var = reciprocal(cavity + prior_precision) * is_measured
    max_steps = max(sweeps, LEAST_STEPS)

    nu_s = 1 / (row_variance + rows.cavity)
    by_chance = products.backward(0.0, nu_s**2 * rows.cavity)[1] * reciprocal(cavity)
    fields = _squared_fields(products, nu_s, cavity, x_var, SCREEN_SWEEPS)
    by_neighbours = fields / (by_chance + HARMLESS_FIELD)
    if by_neighbours.max() > PLAIN_DISTURBANCE:  # which needs no solve to confirm it
        return np.full(1, np.inf)
    by_freedom = _freedom(products, normal, prior_precision, x_var, max_steps)
    # GAMP errs most on a heavy column, such as a common word, and on one that centring has emptied.
    squares = products.matrix.squares.columns
    by_weight = squares * (squares * reciprocal(cavity))
    rankings = by_neighbours, by_freedom, by_weight, by_neighbours
    is_left = is_measured.copy()
    suspects = []
    for ranking in rankings[: np.count_nonzero(is_measured)]:
        suspects.append(int(np.argmax(np.where(is_left, ranking, -np.inf))))
        is_left[suspects[-1]] = False

    # Under a site that outweighs it, as a spike does, a cavity would be lost to cancellation.
    ridge = prior_precision.copy()
    ridge[suspects] = np.minimum(ridge, cavity)[suspects]
    units = np.equal.outer(suspects, np.arange(len(ridge))).astype(products.dtype)
    # Where the claimed variances hold, they are a good preconditioner.
    iteration = ConjugateGradients(normal, ridge, reciprocal(cavity + ridge) * is_measured, units)
    iteration.run(SOLVE_REDUCTION * iteration.sizes, max_steps)
    variances = iteration.x[np.arange(len(suspects)), suspects].real
    if iteration.steps == max_steps:  # the system is harder than the run's variances would make it
        variances *= np.nan
    return cavity[suspects] / (1 / variances - ridge[suspects])


def _squared_fields(
    products: Products, nu_s: np.ndarray, cavity: np.ndarray, x_var: np.ndarray, sweeps: int
) -> np.ndarray:
    """Return how much independent errors of x disturb each column, in the unit of its cavity.

    Chance gives a known amount, to which a column's neighbours add.
    """
    rng = np.random.default_rng(_SEED)
    normal = products.normal(nu_s)
    means = products.matrix.means
    along_means = x_var * means.conj() * reciprocal(np.sum(x_var * abs(means) ** 2, keepdims=True))
    total = np.zeros(len(cavity))
    for _ in range(sweeps):
        x = np.sqrt(x_var) * random_signs(rng, (products.width, len(cavity)), products.dtype)
        x -= np.outer(np.sum(x * means, axis=1), along_means)  # which the data would pin
        total += column_squared_norms(normal(x) - cavity * x)
    return total * reciprocal(cavity) / (sweeps * products.width)


def _freedom(
    products: Products, normal: Map, prior_precision: np.ndarray, x_var: np.ndarray, max_steps: int
) -> np.ndarray:
    """Return each entry's part in the directions that the data leave most free.

    A solve for white noise magnifies those, far more than a draw from the posterior would.
    """
    shape = products.width, len(x_var)
    deviations = np.sqrt(x_var)
    signs = random_signs(np.random.default_rng(_SEED + 1), shape, products.dtype)
    iteration = ConjugateGradients(normal, prior_precision, x_var, signs * reciprocal(deviations))
    x = iteration.run(SCREEN_REDUCTION * iteration.sizes, max_steps).x
    return column_squared_norms(x * reciprocal(deviations) - signs)


@np.errstate(all="ignore")
def are_broadly_correlated(products: Products, messages: Messages) -> bool:
    """Return True if the columns are correlated on average, which three sweeps tell.

    This stands in for the check where the matrix cannot be asked later, as under MPI.
    """
    rows, columns = messages
    team = products.matrix.team
    nu_s = np.maximum(rows.outputs()[0][1], 0)
    variances = reciprocal(columns.cavity)
    n = int(np.count_nonzero(variances)) or 1
    found = _squared_fields(products, nu_s, columns.cavity, variances, sweeps=1).sum() / n
    row_squares = nu_s * products.forward(0.0, variances)[1]
    by_chance = team.total(np.sum(row_squares**2)) / n
    m = float(team.total(np.count_nonzero(row_squares))) or 1.0
    error = by_chance * math.sqrt(2 / n) + 1 / m
    return bool(team.shared(found - by_chance > MAX_EXCESS_CORRELATION + STANDARD_ERRORS * error))
