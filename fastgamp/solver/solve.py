"""The functions that run a problem to its end."""

import math
import os
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from fastgamp.common import Reals, checks
from fastgamp.common.accuracy import warn_caller, warn_of_accuracy
from fastgamp.common.floating import callers_settings, entry_point
from fastgamp.common.progress import progress_bar
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import Batch, MatrixLike, Team, prepare_whole, team_of
from fastgamp.methods import Method, Problem, State, begin
from fastgamp.methods.gamp.pdhg import stable_steps
from fastgamp.model.base import Mode, VectorDenoiser
from fastgamp.priors import Prior
from fastgamp.solver.advice import inaccuracy, non_convergence
from fastgamp.solver.problem import Damping, pose
from fastgamp.solver.result import ConvergenceWarning, Result, altered
from fastgamp.solver.solver import CHECKPOINT_EVERY, MAX_ITER, Solver, advance, stepper_of
from fastgamp.solver.stepsizes import FixedSteps, Stepsize


@entry_point
def solve(
    A: MatrixLike | Batch,
    prior: Prior | VectorDenoiser,
    likelihood: Likelihood,
    *,
    mode: Mode = "mmse",
    method: str | type[Method] = "auto",
    stepsize: Stepsize = "vector",
    damping: Damping = "auto",
    max_iter: int = MAX_ITER,
    tol: float | None = None,
    init: Result | State | None = None,
    callback: Callable[[Result], object] | None = None,
    progress: bool | None = None,
    threads: int | None = None,
    rotate: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: int = CHECKPOINT_EVERY,
) -> Result:
    """Estimate x, with its uncertainty, from ``y ~ p(y | A x)`` by damped GAMP.

    With ``S = |A|^2`` and the models' denoisers ``g_s`` and ``g_x``, an iteration is::

        1 / nu_p = S x_var              1 / tau_r = S^T nu_s
        p = s + nu_p A x                r = x - tau_r A^H s
        nu_s = nu_p g_s'(p)             x_var = tau_r g_x'(r)
        s += theta_s (g_s(p) - s)       x += theta_x (g_x(r) - x)

    Parameters
    ----------
    A : array_like, sparse matrix, operator or Matrix
        See `prepare`. One of shape (b, m, n), with a y of shape (b, m), is a batch of b problems.
    prior : Prior or callable
        A plain function is a denoiser of the whole vector; see `priors.PlugAndPlay`.
    likelihood : Likelihood
        Each model's docstring says which parameters are learned if left out. A y of shape (m, k)
        poses k problems, which share their sweeps; other parameters broadcast to (m, k) or, in
        the prior, (n, k).
    mode : {"mmse", "map"}
        Sum-product GAMP, for the posterior mean, or max-sum GAMP, for its mode.
    method : {"auto", "gamp", "bp", "vamp", "ep", "evidence", "gibbs", "convex", "proximal", "pdhg"}
        "auto" chooses among those that can run, and may switch. Any other runs alone, or raises
        an error that says what it lacks; see the manual's page on the method.
    stepsize : {"vector", "scalar"} or FixedSteps
        "scalar" replaces every entry of S by their average: with automatic damping, that over the
        rows and columns that are not empty.
    damping : "auto", float or (float, float)
        ``theta`` or ``(theta_s, theta_x)`` in (0, 1] runs the iteration above and nothing else.
        "auto" chooses the damping as the run goes, and takes other measures where damping is not
        enough. If it does not converge, it returns its best saved iterate, or else its start.
    max_iter : int
    tol : float, optional
        Bounds the undamped relative change ``|g_x(r) - x| / |g_x(r)|``, and likewise that of s.
        For "convex" it bounds the smallest subgradient, relative to that of the prior's term.
        For "gibbs" it bounds the squared Monte Carlo error over the posterior's variance, of which
        0.05 counts as none.
        By default 1e-6, or 1e-5 for a single-precision A. With 0, all `max_iter` iterations run,
        with no warning.
    init : Result or State, optional
        Where to start. By default, at the prior's mean and variance.
    callback : callable, optional
        Receives the `Result` so far after each iteration, and stops the run by returning True.
    progress : bool, optional
        Whether to show a progress bar, which names the method that is running. By default it is
        shown on a terminal, after a second.
    threads : int, optional
        By default, Numba's count, within any CPU quota. The same input, count and machine give the
        same bits. Small problems use one.
    rotate : bool, optional
        Whether to factorise A, as "ep" does and "vamp" may. True starts "auto" with "vamp", and
        has that factorise a stored matrix. By default it is done if GAMP struggles and the cost
        allows. False forbids it, for the variances too.
    checkpoint : path, optional
        A file to which the whole state is saved, atomically. If it exists, the run resumes from it.
    checkpoint_every : int
        How many iterations lie between saves. The last iteration is saved too, as is Ctrl-C's.

    Returns
    -------
    Result

    Warns
    -----
    ConvergenceWarning
        If the run diverges, or misses a tolerance above 0.
    AccuracyWarning
        If it converges to an answer whose `Result.misfit` is well above 1.

    Notes
    -----
    **The choice of method.** The manual's table of routes has these further conditions:

    - On a convex problem GAMP goes first only with a smooth likelihood, no groups or classes,
      columns without large means, and no given start. Its tolerance is then tightened, so that a
      small step cannot pass for the optimum.
    - No factorisation takes more than 4 GB, or a quarter of a container's memory. With
      ``rotate=False``, "auto" takes neither "ep" nor "vamp".
    - "vamp" is skipped on a sparse matrix, and if parameters are learned under other than Gaussian
      noise. It goes astray there on real data. Columns that a model ties together count as sparse.
    - A non-convex problem stays with GAMP under MPI, and on a large sparse matrix that is mapped
      or centred by an estimator, which "bp" copies only if it is forced. With ``init=result`` it
      starts at that result's method, if its route has that.
    - "gibbs" needs a non-convex prior with a density, and a log-concave likelihood. It does not
      take over if ``tol=0``. Once "ep" has converged, neither "bp" nor "vamp" is tried.
    - A run that misses its tolerance returns the best answer of all its methods. A callback sees
      the running method's last iterate, which is also the result if the callback stops the run.
    - In MAP mode, what is left out of the models is first learned by a run for their mean.

    **Convergence.** A change within eight rounding errors of the products counts as none. When
    ``y = 0`` the means never move, and the residual is the change in the total variance. A run has
    diverged when x has grown 1e10-fold or stops being finite, or when a convex problem has no
    optimum. With a numeric `damping` it then returns its last finite state. With "auto" it first
    tries other methods and more damping. It ends as "stopped" once no method is worth more work,
    and at a fixed point where the data bear no information, as x = 0 is under a likelihood of
    magnitudes, if no other start finds a better one.

    **Convex problems.** Under a Gaussian prior the residual of "convex" bounds the error of x,
    relative to its distance from the prior's mean. Under an l1 prior it bounds half the relative
    error of the objective. Under a flat one it is relative to the likelihood's term, and also
    covers the change of x. It covers that of any multipliers too. A subgradient within the
    products' rounding error counts as zero, so in single precision a nearly exact fit can end
    further from the optimum than `tol`.

    An unconverged convex run never returns a higher objective than its start's. A numeric `damping`
    has no such safeguard, nor has another forced method that is stopped by a callback or run with
    ``tol=0``. Separable classes or a group of zero counts under a flat prior, and exact
    measurements that contradict each other, have no optimum, and the warning says so. With a
    `likelihoods.Custom` the first two are not recognised.

    **Several right-hand sides.** A parameter of shape (k,) or (1, k) has a value for each problem,
    and one of shape (m,) or (m, 1) for each entry; in a prior, read n for m. A vector that could
    mean either is refused: give the full shape then, and also inside `Blocks`. A mixture's
    components are the same for all problems. Any parameter of the likelihood may supply the
    columns, so `likelihoods.Masked` with an (m, k) mask solves k folds of one y. `init` may be a
    start for each problem, or one for all. GAMP and PDHG share their sweeps, on a dense, sparse or
    PLINK matrix in one process. Otherwise the problems run one after another.

    **Batches.** Parameters broadcast against (b, n) or (b, m), so one of shape (b, 1) has a value
    for each problem. Each problem has its own damping, learning and stopping. A compiled loop runs
    GAMP and EP on all threads, and by default takes EP where GAMP is in trouble, but no further
    method. The manual's page on batches lists what runs one problem after another instead. A batch
    takes no `checkpoint`.

    **Checkpoints.** A run that is killed at any moment resumes to the same bits, given the same
    machine and threads. It may leave a hidden ``.tmp`` file, which can be deleted. If a save fails,
    the run warns and goes on. For Ctrl-C's sake it keeps a copy of a recent state in memory, at up
    to 3% of its time. `max_iter`, `tol`, `threads` and `checkpoint_every` may change. A checkpoint
    with another matrix, model, start or other option, or a damaged one, is refused by name and left
    as it is. A user's function is known by its name and, if it is compiled, by the numbers that it
    reads. The file holds about ten vectors and, under "bp", two numbers for each entry of A.
    Under "gibbs" it holds about twenty more vectors.
    """
    team = team_of(A)
    if team.rank:
        progress = False
    solver = Solver(
        A,
        prior,
        likelihood,
        mode=mode,
        method=method,
        stepsize=stepsize,
        damping=damping,
        max_iter=max_iter,
        tol=tol,
        init=init,
        progress=progress,
        threads=threads,
        rotate=rotate,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
    )
    with stepper_of(solver).saving_on_interrupt(), team.together():
        _iterate(solver, team, callback, progress)
    was_stopped_by_callback = solver.status is None
    tol = solver.tol
    max_iter = solver.max_iter
    make_result = stepper_of(solver).outcome(is_last=True)
    del solver  # frees the buffers and any copy of A, before the result takes its own memory
    result = make_result()
    if team.size > 1:
        _share_estimates(result, team)

    has_missed_tol = tol > 0 and not (result.converged or was_stopped_by_callback)
    if has_missed_tol or result.status == "diverged":
        advice = non_convergence(result, tol, max_iter, is_automatic=isinstance(damping, str))
        warn_caller(advice, ConvergenceWarning)
    if doubt := inaccuracy(result):
        warn_of_accuracy(doubt)
    return result


def _iterate(
    solver: Solver, team: Team, callback: Callable[[Result], object] | None, progress: bool | None
) -> None:
    """Step the solver until it ends, or until the callback returns True on any process."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable; got {callback!r}")
    has_callback = team.total(callback is not None)  # on any process, and then all take part
    step: Callable[[Solver], object] = Solver.step if has_callback else advance
    n_shown = solver.n_iter
    with progress_bar(solver.method.upper(), solver.max_iter, progress, solver.n_iter) as bar:
        while solver.status is None:
            step(solver)
            if bar.is_shown:
                note = f"residual {solver.residual:.1e}"
                bar.advance(solver.n_iter - n_shown, note, solver.method)
                n_shown = solver.n_iter
            if has_callback:
                result = solver.result()
                with callers_settings():
                    wants_to_stop = callback is not None and bool(callback(result))
                if team.total(wants_to_stop):
                    break


def _share_estimates(result: Result, team: Team) -> None:
    """Give every process the first one's x and x_var, since unlike CPUs round differently."""
    results = result.problems if len(result.problems) > 1 else ()
    for each in (result, *results):
        each.x[:], each.x_var[:] = team.shared((each.x, each.x_var))


@entry_point
def pdhg(
    A: MatrixLike,
    prior: Prior,
    likelihood: Likelihood,
    *,
    nu_p: ArrayLike | None = None,
    tau_r: ArrayLike | None = None,
    relaxation: float = 1.0,
    **options: Any,
) -> Result:
    """Minimise ``F(A x) + G(x)`` by the primal-dual hybrid gradient method.

    F and G are the negative logarithms of the likelihood and the prior. An iteration is::

        s    <- prox_{nu_p F*}(s + nu_p A xbar)
        x    <- prox_{tau_r G}(x - tau_r A^H s)
        xbar <- x + relaxation (x - last x)

    With relaxation 1 and ``nu_p tau_r |A|^2 < 1`` it converges for every convex problem. With
    relaxation 0 it is undamped max-sum GAMP with fixed steps.

    Parameters
    ----------
    A, prior, likelihood
        As for `solve`.
    nu_p, tau_r : float or array_like, optional
        The dual and primal steps. One that is left out makes ``nu_p tau_r |A|^2 = 0.99``. If both
        are, `nu_p` is the likelihood's average curvature at 0.
    relaxation : float
        From -1 to 1.
    **options
        `max_iter`, `tol`, `init`, `callback`, `progress` and `threads`, as for `solve`.

    Returns
    -------
    Result
    """
    problem = pose(A, prior, likelihood, "map", threads=options.get("threads"))
    problem.prior.check_known()
    likelihood.check_known()
    if nu_p is None or tau_r is None:
        nu_p, tau_r = _completed_steps(problem, nu_p, tau_r)
    result = solve(
        problem.A,
        prior,
        likelihood,
        mode="map",
        method="pdhg",
        stepsize=FixedSteps(nu_p=nu_p, tau_r=tau_r, relaxation=relaxation),
        damping=1,
        **options,
    )
    set_up_sweeps = math.ceil(problem.meter.sweeps)
    return altered(result, {}, n_sweeps=result.n_sweeps + set_up_sweeps)


def _completed_steps(
    problem: Problem, nu_p: ArrayLike | None, tau_r: ArrayLike | None
) -> tuple[Reals, Reals]:
    """Return a stable pair of PDHG's steps, when one or both of them were left out."""
    m, n = prepare_whole(problem.A).shape
    if tau_r is not None:
        primal_step = checks.positive("tau_r", tau_r)
        checks.length("tau_r", primal_step, n, f"A has {n} columns")
        return stable_steps(problem, None, primal_step)
    if nu_p is not None:
        dual_step = checks.positive("nu_p", nu_p)
        checks.length("nu_p", dual_step, m, f"A has {m} rows")
    else:
        _, start = begin(problem, State())
        dual_step = problem.natural_dual_step(start.state.x_var)
    return stable_steps(problem, dual_step, None)
