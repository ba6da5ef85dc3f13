"""Chooses how to find a result's posterior, for `posterior` and for the result's own figures."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fastgamp.common import checks
from fastgamp.common.accuracy import warn_of_accuracy
from fastgamp.common.floating import entry_point
from fastgamp.common.progress import progress_bar
from fastgamp.gaussian import PATIENT_WORK, Request, can_factorise, choose
from fastgamp.kernels.planes import Layout
from fastgamp.linalg import blas
from fastgamp.linalg.vectors import squared_norm
from fastgamp.matrices import MatrixLike, prepare_single, team_of, thread_count
from fastgamp.methods import Method
from fastgamp.methods.base import GivenModels
from fastgamp.methods.ep import ENTRYWISE_PRIOR, Ep
from fastgamp.methods.evidence import has_gaussian_evidence
from fastgamp.methods.site_system import SiteSystem
from fastgamp.model.base import Message, Mode
from fastgamp.posteriors.averaged import AveragedPosterior
from fastgamp.posteriors.base import Posterior
from fastgamp.posteriors.figures import Figures, SampledFigures
from fastgamp.posteriors.gaussian import GaussianPosterior, request_for
from fastgamp.posteriors.job import Job
from fastgamp.posteriors.learned import plausible_messages
from fastgamp.posteriors.marginal import MarginalPosterior, SolverPosterior
from fastgamp.posteriors.sampling.chains import sample_posterior
from fastgamp.posteriors.sampling.sampled import SampledPosterior
from fastgamp.priors import Prior
from fastgamp.solver.result import (
    SETTLED_RESIDUAL,
    Result,
    check_single,
    given_models_of,
    has_messages,
    messages_of,
)
from fastgamp.solver.solver import Solver, run_to_end
from fastgamp.solver.split import real_form
from fastgamp.solver.trust import (
    keeps_own_figures,
    problem_as_given,
    start_at,
    suits_sampling,
    variance_basis,
)

# No converged A x misses z by this share of z's squared norm.
OTHER_MATRIX = 0.1
# The limits of a further solve.
POSTERIOR_TOL = 1e-4
POSTERIOR_STEPS = 300
# Where EP has to probe, its steps only place the sites. So few probes and a rough tolerance do.
STEP_PROBES = 24
PROBED_TOL = 3e-3
PROBED_STEPS = 20
# The chains behind a result's own figures have this effort.
BRIEF_EFFORT = 0.25


@entry_point
def posterior(
    A: MatrixLike,
    result: Result,
    seed: int = 0,
    *,
    effort: float = 1.0,
    progress: bool | None = None,
    threads: int | None = None,
) -> Posterior:
    """The posterior ``p(x | y) ~ p(x) p(y | A x)`` of a result's models.

    It goes on from the result, and spends what this matrix takes. `Posterior.method` tells how:

    - "gamp": the result's own figures, if A has 100 rows or more, they pass the check of `Result`,
      and a search finds no effects that cancel. A covariance, a prediction or a draw takes the
      method below that suits the models, when first asked for.
    - "exact": by a factorisation, for Gaussian models. For a smooth MAP result, that is the
      Gaussian at its mode.
    - "ep": the same inside expectation propagation, for other log-concave models, and with a
      warning for a prior that cannot be sampled.
    - "probed": either of those by random solves, where a factorisation would take more than some
      seconds and more than the solves, or over 4 GB.
    - "sampled": by Markov chains, for sparse, discrete and mixed priors.

    Parameters
    ----------
    A : array_like, sparse matrix, operator or Matrix
        The one that was solved, in one process.
    result : Result
        Of one problem, whose x is a vector. If it is a mode at a kink, as a lasso's is, the same
        models are solved again for their mean. `GroupLasso` has none, and gets a Gaussian at its
        mode, with a warning.
    seed : int
        The same seed and `threads` repeat the figures.
    effort : float
        A factor on the count of probes or of the chains' sweeps. Their error falls as its root.
        Above 1, GAMP's own figures are never taken.
    progress : bool, optional
        Whether to show progress bars. By default, long work shows them on a terminal.
    threads : int, optional
        By default, Numba's count.

    Returns
    -------
    Posterior

    Warns
    -----
    AccuracyWarning
        If the chains disagree, or an approximation does not settle or does not suit the prior.

    Notes
    -----
    **Learned parameters.** The chains draw those of the prior and the variance of Gaussian noise,
    under the hyperprior that the manual gives. A Gaussian prior's posterior is averaged over eight
    values of its parameters and the noise, unless the data fix each variance to within a fifth.
    Those of any other prior are taken as known.

    **Probes.** There are 96, and more follow until no standard deviation is likely to be off by a
    quarter. Each solves the Gaussian problem for randomly perturbed data by conjugate gradients, up
    to four in a sweep. That gives a vector with the posterior's covariance (Papandreou and Yuille,
    Gaussian Sampling by Local Perturbations, 2010). Up to 500 columns of the largest norms are
    solved for exactly, given the rest. Only a variance's distance from its known bounds is
    estimated, so a standard deviation's standard error is at most 7%, and far less for the light
    columns of a sparse matrix. `Posterior.covariance`, and `Posterior.predict` on up to 96 rows,
    take a solve for each and have no such error.

    **Sampling.** Four chains run in stages that double in length, and only the last counts. They
    stop once the halves of all chains agree to about 0.05 standard deviations in every entry, or
    after some ten seconds' work, if 250 sweeps take no longer. If R-hat is then above 1.1 for an
    entry, or the chains differ by about 0.2 in its inclusion probability, a warning counts those
    entries and names the worst. Means, variances and inclusion probabilities average the
    conditional distributions, and the rest comes from the draws that are kept.

    A sweep draws each entry given the rest or, where few are not zero, with their values integrated
    out. Clusters of up to 16 nearly dependent columns are then drawn jointly, so that the chains
    mix over twins and sums, and find effects that are idle alone and strong together.

    The sampler needs the prior's density and a copy of A: sparse, or dense with up to 250 million
    entries. An operator is written out only if that takes no more than some seconds. Where the
    check fails, `Custom`, `PlugAndPlay` and group priors, and larger matrices, get a Gaussian
    approximation and a warning. Leave-one-out warns if more than 2% of the rows have a leverage
    above 0.7.
    """
    checks.instance("result", result, Result, "a Result")
    check_single(result)
    if result.x.ndim > 1:
        raise ValueError(
            "posterior needs an x of one column, and these models tie several together"
        )
    seed = checks.count("seed", seed, least=0)
    effort = checks.number("effort", effort, checks.positive)
    if progress is not None:
        progress = checks.flag("progress", progress)
    if team_of(A).size > 1:
        raise TypeError("posterior is not supported under MPI: it needs all of A in one process")

    layout = Layout(np.iscomplexobj(result.x))
    job = Job(
        prepare_single(A, threads=threads), layout, thread_count(threads), seed, effort, progress
    )
    real_result = real_form(result)
    _check_fit(job, real_result)
    with blas.limited(job.threads):
        answer = posterior_of(job, real_result)
    answer.is_split = real_result is not result
    return answer


def posterior_of(job: Job, result: Result) -> Posterior:
    """Return `posterior`'s answer for arguments that have been checked."""
    if result.status == "diverged" or not has_messages(result) or _is_at_kink(result):
        result = _solved(job, result, given_models_of(result), "auto")
    messages = messages_of(result)
    is_guide = messages[0].mode == "mmse" or not _has_kinks(result)
    answer: Posterior
    if is_guide and job.effort <= 1 and keeps_own_figures(job, result):
        thorough = partial(_thorough_posterior, job, result)
        answer = SolverPosterior(variance_basis(result), messages, job, thorough)
    else:
        answer = _thorough_posterior(job, result)
    return _with_learned_gaussians(job, result, answer)


def _with_learned_gaussians(job: Job, result: Result, at_learned: Posterior) -> Posterior:
    """Return a posterior that is averaged over a learned Gaussian prior, where that matters."""
    problem = problem_as_given(job, result)
    if not (has_gaussian_evidence(problem) and isinstance(at_learned, MarginalPosterior)):
        return at_learned
    start = start_at(problem, result)
    messages = at_learned.messages
    system = SiteSystem(job.products(), messages, Request(solves=start.offset_count)).system
    plausible = plausible_messages(system, messages, start)
    return AveragedPosterior(job, plausible) if plausible else at_learned


def figures_of(job: Job, result: Result) -> Figures:
    """Return what a result reports by default: its own figures if they hold, or better ones."""
    messages = messages_of(result)
    if keeps_own_figures(job, result):
        return Figures(messages)
    if not job.A.has_columns:  # whose entries could not be compared with those that were solved
        _check_fit(job, result)
    if messages[0].mode == "map":  # whose variances are inverse curvatures, at a kink too
        return Figures(GaussianPosterior(job, messages).messages)
    better = _thorough_posterior(job, result)
    if isinstance(better, SampledPosterior):
        return SampledFigures(better, result.state.x.ravel())
    assert isinstance(better, GaussianPosterior)
    return Figures(better.messages)


def _thorough_posterior(job: Job, result: Result) -> Posterior:
    """Return a posterior that holds on any matrix: by sampling, or else by Gaussian sites."""
    messages = messages_of(result)
    prior = messages[1].model
    is_mean = messages[0].mode == "mmse"
    has_density = is_mean and prior.has_pieces(job.layout.is_complex)
    if suits_sampling(job, result):
        sampling_job = replace(job, effort=BRIEF_EFFORT) if job.is_brief else job
        return sample_posterior(sampling_job, messages, given_models_of(result))
    if not prior.traits.convex or (_has_kinks(result) and not is_mean):
        _warn_of_approximation(prior, has_density)
    if _needs_ep(job, result):
        messages = messages_of(_propagated(job, result))
    return GaussianPosterior(job, messages)


def _warn_of_approximation(prior: Prior, has_density: bool) -> None:
    if prior.traits.uses_entry_variances and not prior.traits.separable:
        cause = "its prior is on groups"
    elif has_density:
        cause = "A is too large to write out"
    else:
        cause = "it has no density, only a denoiser"
    warn_of_accuracy(
        f"This model cannot be sampled, since {cause}. The figures are those of a Gaussian"
        " approximation, which is too sure of itself where correlated columns compete."
    )


def _needs_ep(job: Job, result: Result) -> bool:
    """Return True if the sites that match the result's messages are not yet EP's own."""
    prior = result.prior.traits
    likelihood = result.likelihood.traits
    if (prior.gaussian and likelihood.gaussian) or not prior.uses_entry_variances:
        return False
    if messages_of(result)[0].mode == "map":  # where a smooth optimum's sites are its curvatures
        return prior.convex and not (result.converged or _has_kinks(result))
    if result.converged and variance_basis(result) != "gamp":
        return False
    if job.A.single is not job.A or job.rotate is False:
        return False
    # Under any other prior EP may take hundreds of steps, and the probes' noise keeps it going.
    return (prior.convex and not job.is_brief) or can_factorise(job.A, PATIENT_WORK)


def _propagated(job: Job, result: Result) -> Result:
    """Return the result of EP from this one, on the system that the matrix affords."""

    class AffordableEp(Ep):
        needs = (ENTRYWISE_PRIOR,)
        request = request_for(job, STEP_PROBES * job.effort)._replace(progress=False)

    is_exact = choose(job.A, AffordableEp.request).is_exact
    limits = (POSTERIOR_TOL, POSTERIOR_STEPS) if is_exact else (PROBED_TOL, PROBED_STEPS)
    rows, columns = messages_of(result)
    models = rows.model, columns.model
    propagated = _solved(job, result, models, AffordableEp, rows.mode, *limits)
    residual = propagated.history.residual[-1]
    if result.prior.traits.convex and not residual <= SETTLED_RESIDUAL:
        warn_of_accuracy(
            f"The Gaussian approximation has not settled: its last step moved by {residual:.2g}."
            " Start from a result that has converged."
        )
    return propagated


def _solved(
    job: Job,
    result: Result,
    models: GivenModels,
    method: str | type[Method],
    mode: Mode = "mmse",
    tol: float = POSTERIOR_TOL,
    max_iter: int = POSTERIOR_STEPS,
) -> Result:
    """Return the last iterate of a further run, which starts from the result if that is near."""
    likelihood, prior = models
    problem = job.A, prior, likelihood
    is_near = result.converged and has_messages(result) and messages_of(result)[0].mode == mode
    solver = Solver(
        *problem,
        mode=mode,
        method=method,
        init=result if is_near else None,
        tol=tol,
        max_iter=max_iter,
        threads=job.threads,
    )
    with progress_bar(solver.method.upper(), show=job.progress) as bar:
        further = run_to_end(solver, lambda: bar.advance(method=solver.method))
    if has_messages(further):
        return further
    # No iterate beat the start, but one step still gives a posterior.
    return run_to_end(Solver(*problem, mode=mode, max_iter=1, threads=job.threads))


def _has_kinks(result: Result) -> bool:
    """Return True if the prior has an l1 term or bounds, or the likelihood is not smooth."""
    rows, columns = messages_of(result)
    if not rows.model.traits.smooth:
        return True
    penalty = columns.model.penalty(np.iscomplexobj(result.x))
    if penalty is None:
        return False
    is_bounded = np.isfinite(penalty.low).any() or np.isfinite(penalty.high).any()
    return bool(is_bounded or np.any(penalty.l1))


def _is_at_kink(result: Result) -> bool:
    """Return True for a mode whose curvature is no guide to the posterior, if it has a mean."""
    messages: Sequence[Message] = messages_of(result)
    models = [part.model for message in messages for part in message.model.parts()]
    has_mean = all("mmse" in model.denoisers for model in models)
    return messages[0].mode == "map" and _has_kinks(result) and has_mean


def _check_fit(job: Job, result: Result) -> None:
    """Raise unless A is the result's matrix, and leaves a proper posterior."""
    A = job.A
    shape = result.z.size, result.x.size
    if A.shape != shape or (A.layout.is_complex and not job.layout.is_complex):
        raise ValueError(f"A is {A!r}, but the result is of a {shape} matrix of {result.x.dtype}")
    if result.converged and result.history.residual[-1] <= SETTLED_RESIDUAL:
        z, z_var = messages_of(result)[0].outputs()[1]
        miss = squared_norm(job.products().forward(result.state.x.ravel())[0] - z)
        if miss > OTHER_MATRIX * squared_norm(z) + z_var.sum():
            raise ValueError("A is not the matrix that was solved: A @ result.x is not result.z")
    if result.prior.has_pieces(job.layout.is_complex) and not job.is_brief:
        is_free = np.isinf(result.prior.known_moments()[1]) & (A.squares.columns == 0)
        if is_free.any():
            j = np.argmax(is_free)
            raise ValueError(f"x[{j}] has no posterior: its prior is flat, and its column is empty")
