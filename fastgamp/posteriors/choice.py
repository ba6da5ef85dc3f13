"""Chooses how to find a posterior."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from fastgamp.common import checks
from fastgamp.gaussian import cost
from fastgamp.kernels.planes import Layout
from fastgamp.linalg import blas
from fastgamp.linalg.krylov import squared_norm
from fastgamp.matrices import Matrix, MatrixLike, prepare, team_of, thread_count
from fastgamp.methods.ep.direct import direct_work
from fastgamp.model.base import Message
from fastgamp.posteriors.base import Posterior
from fastgamp.posteriors.collinear import has_collinear_columns
from fastgamp.posteriors.gaussian import approximated
from fastgamp.posteriors.job import Job
from fastgamp.posteriors.marginal import Solvers
from fastgamp.posteriors.sampling.chains import sampled
from fastgamp.solver.result import (
    SETTLED,
    Result,
    check_single,
    doubt_of,
    has_messages,
    messages_of,
    own_method,
    warn_of_accuracy,
)
from fastgamp.solver.solver import Solver, finished
from fastgamp.solver.split import real_form

# Of z's energy: no converged A x misses it by as much.
OTHER_MATRIX = 0.1
# Of a further solve, from which the rounds go on.
POSTERIOR_TOL = 1e-4
POSTERIOR_STEPS = 300
# Of SLIGHT_WORK, DIRECT_WORK: multiply-adds, which take milliseconds, and seconds.
SLIGHT_WORK = 1e7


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

    - "gamp": the result's own figures, if they are GAMP's, and A has 100 rows or more and passes
      the check of `Result`. A covariance, a prediction or a draw takes the method below that suits
      the models, when first asked for.
    - "exact": by a factorisation, for Gaussian models. For a smooth MAP result, that is the
      Gaussian at its mode.
    - "ep": the same inside expectation propagation, for other log-concave models, and with a
      warning for a prior that cannot be sampled.
    - "probed": either of those by random solves, where both sides of A are above 3000, or a
      factorisation would take over 1e11 operations.
    - "sampled": by Markov chains, for sparse, discrete and mixed priors.

    Parameters
    ----------
    A : array_like, sparse matrix, operator or Matrix
        The one that was solved, in one process.
    result : Result
        Of one problem, whose x is a vector. What it has learned is taken as known. If it is a mode
        at a kink, as a lasso's is, the same models are solved again for their mean. `GroupLasso`
        has none, and gets a Gaussian at its mode, with a warning.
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
    **Probes.** There are 96. Each solves the Gaussian problem for randomly perturbed data by
    conjugate gradients, up to four in a sweep. That gives a vector with the posterior's covariance
    (Papandreou and Yuille, Gaussian Sampling by Local Perturbations, 2010). Up to 500 columns of
    the largest norms are solved for exactly, given the rest. On a stored matrix each entry's
    conditional variance is known, so only the remainder is estimated. A standard deviation's
    standard error is then at most 7%, and far less for the light columns of a sparse matrix.
    `Posterior.covariance`, and `Posterior.predict` on up to 96 rows, take a solve for each and have
    no such error.

    **Sampling.** Four chains run in stages that double in length, and only the last counts. They
    stop once the halves of all chains agree to about 0.05 standard deviations in every entry, or
    after some ten seconds' work, if 250 sweeps take no longer. If R-hat is then above 1.1 for an
    entry, or the chains differ by about 0.2 in its inclusion probability, a warning counts those
    entries and names the worst. Means, variances and inclusion probabilities average the
    conditional distributions, and the rest comes from the draws that are kept.

    - The collapsed sampler takes a Gaussian slab or mixture, up to 5000 real columns, and some
      dozens of entries that are not zero. It integrates the values out, switches each entry on or
      off, and takes an effect out and puts it back in any column. Two chains start from the
      solver's answer and two from zero.
    - Otherwise a Gibbs sampler draws each entry in turn, and also pairs of correlated columns,
      which can trade an effect in one step. All its chains start around the solver's answer, so
      they are more apt to miss a mode.

    The sampler needs the prior's density and a copy of A: sparse, or dense with up to 250 million
    entries. An operator is written out up to 25 million, and a shorter side of 3000. Where the
    check fails, `Custom`, `PlugAndPlay` and group priors, and larger matrices, get a Gaussian
    approximation and a warning. Leave-one-out warns if more than 2% of the rows have a leverage
    above 0.7.

    A sparse prior on strongly correlated columns can keep `solve` busy with EP for long. The
    sampler needs only a rough start, so if the parameters are known,
    ``method="gamp", max_iter=100`` will do.

    **Collinear columns.** The check can miss a few among many independent ones, unless two of them
    are alike. With log-concave models they are also searched for, which can still fail on a nearly
    square A. If you suspect them, pass ``effort=2``.
    """
    checks.instance("result", result, Result, "a Result")
    check_single(result)
    if result.x.ndim > 1:
        raise ValueError(
            "posterior needs an x of one column, and these models tie several together"
        )
    seed = checks.count("seed", seed, least=0)
    effort = checks.number("effort", effort, checks.positive)
    progress = progress if progress is None else checks.flag("progress", progress)
    if team_of(A).size > 1:
        raise TypeError("posterior is not supported under MPI: it needs all of A in one process")
    matrix, layout = prepare(A, threads=threads), Layout(np.iscomplexobj(result.x))
    job = Job(matrix, layout, thread_count(threads), seed, effort, progress)
    _check_fit(job, real := real_form(result))
    with blas.limited(job.threads):
        found = posterior_of(job, real)
    found.is_split = real is not result
    return found


def posterior_of(job: Job, result: Result) -> Posterior:
    """`posterior`, without its checks."""
    if result.status == "diverged" or not has_messages(result) or _is_at_kink(result):
        result = _solved(job, result, "auto")
    method = own_method(result)
    is_kinked = messages_of(result)[0].mode == "map" and _has_kinks(result)  # and has no mean
    is_doubted = is_kinked or _is_small(job.A, method) or doubt_of(result, job.A)
    if is_doubted or (method == "gamp" and _needs_more(job, result)):
        return _thorough(job, result)
    return Solvers(method, messages_of(result), job, partial(_thorough, job, result))


def _is_small(A: Matrix, method: str) -> bool:
    """Whether it costs little to better GAMP's large-system limit, or an exact run's tolerance."""
    if method == "gamp":
        return A.shape[0] < cost.SHORT_SIDE
    return direct_work(A) <= SLIGHT_WORK


def _needs_more(job: Job, result: Result) -> bool:
    """Than GAMP's own figures, though they have passed the result's check."""
    if job.effort > 1:
        return True
    # Only a log-concave posterior is near enough to its sites' Gaussian for the search's bound.
    is_log_concave = result.prior.traits.convex and result.likelihood.traits.convex
    return is_log_concave and has_collinear_columns(job, messages_of(result), result.n_sweeps)


def _thorough(job: Job, result: Result) -> Posterior:
    prior, likelihood, messages = result.prior, result.likelihood, messages_of(result)
    is_mean = messages[0].mode == "mmse"
    has_density = is_mean and prior.has_pieces(job.layout.is_complex)
    if has_density and prior.traits.separable and not prior.traits.convex and job.has_entries:
        return sampled(job, messages)
    if not prior.traits.convex or (_has_kinks(result) and not is_mean):
        cause = "it has no density, only a denoiser"
        if has_density:
            cause = "A is too large to write out"
        if prior.traits.own_variances and not prior.traits.separable:
            cause = "its prior is on groups"
        warn_of_accuracy(
            f"This model cannot be sampled, since {cause}. The figures are those of a Gaussian"
            " approximation, which is too sure of itself where correlated columns compete."
        )
    is_settled = result.converged and own_method(result) != "gamp"
    is_gaussian = prior.traits.gaussian and likelihood.traits.gaussian
    is_cheap = math.prod(job.A.shape) * min(job.A.shape) <= cost.LAST_EP_WORK and job.has_entries
    if is_mean and is_cheap and prior.traits.own_variances and not (is_settled or is_gaussian):
        messages = messages_of(_solved(job, result, "ep"))  # whose steps are safeguarded
    return approximated(job, messages)


def _solved(job: Job, result: Result, method: str) -> Result:
    """The last iterate of a run in MMSE mode."""
    models, is_near = (result.prior, result.likelihood), result.converged and has_messages(result)
    start = result if is_near and messages_of(result)[0].mode == "mmse" else None
    solver = Solver(
        job.A,
        *models,
        method=method,
        init=start,
        tol=POSTERIOR_TOL,
        max_iter=POSTERIOR_STEPS,
        threads=job.threads,
    )
    with job.showing("iterations", None) as show:
        found = finished(solver, lambda: show(1))
    if has_messages(found):
        return found
    return finished(Solver(job.A, *models, max_iter=1, threads=job.threads))  # none beat the start


def _has_kinks(result: Result) -> bool:
    penalty = result.prior.penalty(np.iscomplexobj(result.x))
    bends = penalty and (penalty.l1, np.isfinite(penalty.low), np.isfinite(penalty.high))
    return any(map(np.any, bends or ())) or not result.likelihood.traits.smooth


def _is_at_kink(result: Result) -> bool:
    """Whether it is a mode whose curvature says nothing of the spread, and there is a mean."""
    messages: Sequence[Message] = messages_of(result)
    has_mean = all("mmse" in part.model.denoisers for own in messages for part in own.model.parts())
    return messages[0].mode == "map" and _has_kinks(result) and has_mean


def _check_fit(job: Job, result: Result) -> None:
    """Raise unless A is the result's matrix, and leaves a proper posterior."""
    A, shape = job.A, (len(result.z), len(result.x))
    if A.shape != shape or A.layout.is_complex > job.layout.is_complex:
        raise ValueError(f"A is {A!r}, but the result is of a {shape} matrix of {result.x.dtype}")
    if result.converged and result.history.residual[-1] <= SETTLED:
        z = result.z.astype(job.layout.dtype)
        miss = squared_norm(job.products().forward(result.x)[0] - z)
        if miss > OTHER_MATRIX * squared_norm(z) + result.z_var.sum(dtype=float):
            raise ValueError("A is not the matrix that was solved: A @ result.x is not result.z")
    if result.prior.has_pieces(job.layout.is_complex):
        is_free = np.isinf(result.prior.known_moments()[1]) & (A.squares.columns == 0)
        for j in np.flatnonzero(is_free):
            raise ValueError(f"x[{j}] has no posterior: its prior is flat, and its column is empty")
