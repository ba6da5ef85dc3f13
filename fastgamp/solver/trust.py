"""Decides whether a run's own figures for single entries of x can be kept."""

from typing import Literal

import numpy as np

from fastgamp.gaussian import QUICK_WORK, can_factorise
from fastgamp.matrices import Meter
from fastgamp.methods import Problem, Start, State, begin, sites
from fastgamp.methods.problem import StepsizeRule
from fastgamp.posteriors.check import cavities_hold
from fastgamp.posteriors.job import Job
from fastgamp.posteriors.learned import is_prior_decided
from fastgamp.posteriors.sampling.search import with_joint_effects
from fastgamp.posteriors.sampling.state import Target
from fastgamp.solver.result import (
    Result,
    doubt_of_run,
    given_models_of,
    messages_of,
    uncertainty_of,
)

# A factorisation of this work takes a millisecond, and leaves nothing of a run's tolerance.
SLIGHT_WORK = 2e6
# With fewer rows than this, GAMP's large-system limit is not taken on trust.
FEW_ROWS = 100


def keeps_own_figures(job: Job, result: Result) -> bool:
    """Return True if the result's own figures for single entries are as good as is needed."""
    if doubt_of_run(result):
        return False
    is_gaussian = result.prior.traits.gaussian and result.likelihood.traits.gaussian
    if variance_basis(result) != "gamp":
        return job.is_brief or not can_factorise(job.A, SLIGHT_WORK)
    has_quick_answer = is_gaussian and job.rotate is not False and can_factorise(job.A, QUICK_WORK)
    if job.A.shape[0] < FEW_ROWS or (has_quick_answer and uncertainty_of(result).is_automatic):
        return False
    if objection_to(job, result):
        return False
    return not suits_sampling(job, result) or _leaves_nothing_to_sample(job, result)


def objection_to(job: Job, result: Result) -> str | None:
    """Return why the run's own variances do not hold on this matrix, or None if they do."""
    rows, columns = messages_of(result)
    if variance_basis(result) != "gamp":
        return None
    products = job.products()
    if result.method == "ep":  # whose Gaussians hide competing columns, unless GAMP's would do too
        row_variance = sites.matching_sites(rows)
        p_var = products.forward(0.0, np.maximum(columns.outputs()[0][1], 0))[1]
        claimed = products.backward(0.0, 1 / (row_variance + p_var))[1]
    else:
        claimed = columns.cavity
    if not cavities_hold(products, (rows, columns), claimed, result.n_sweeps):
        return "the columns of A are correlated, much alike, too short or too nearly orthogonal"
    return None


def _leaves_nothing_to_sample(job: Job, result: Result) -> bool:
    """Return True unless chains would find a doubtful prior, or effects that the run has missed."""
    rows, columns = messages_of(result)
    problem = problem_as_given(job, result)
    occupied = job.A.squares.columns > 0
    if problem.prior.learns and not is_prior_decided(columns, start_at(problem, result), occupied):
        return False
    if job.is_brief or not job.A.has_columns:  # the search costs several solves
        return True
    target = Target.matching(rows, columns.model)
    x, _ = columns.outputs()[0]
    return with_joint_effects(job.A, target, x) is x


def variance_basis(result: Result) -> Literal["exact", "ep", "gamp"]:
    """Return what a run's own variances rest on. Only "gamp" assumes anything of A."""
    rows, columns = messages_of(result)
    both_traits = rows.model.traits, columns.model.traits
    suits_ep = all(traits.convex and traits.separable for traits in both_traits)
    if result.method != "ep" or not suits_ep:
        return "gamp"
    is_gaussian = all(traits.gaussian for traits in both_traits)
    return "exact" if is_gaussian or rows.mode == "map" else "ep"


def suits_sampling(job: Job, result: Result) -> bool:
    """Return True if the result's posterior is one for Markov chains, and they can be afforded."""
    _, columns = messages_of(result)
    return columns.mode == "mmse" and job.should_sample(columns.model)


def problem_as_given(job: Job, result: Result) -> Problem:
    """Return a result's problem, with `Learn` in the place of whatever its run has learned."""
    likelihood, prior = given_models_of(result)
    mode = messages_of(result)[0].mode
    options = StepsizeRule(), None, job.rotate, Meter()
    return Problem(job.A, prior, likelihood, mode, job.layout, job.threads, *options)


def start_at(problem: Problem, result: Result) -> Start:
    """Return a start whose learning is at the result's values."""
    rows, columns = messages_of(result)
    return begin(problem, State(x=0.0), (columns.model, rows.model))[1]
