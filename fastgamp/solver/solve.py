"""The package's main entry point."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fastgamp.likelihoods import Likelihood
from fastgamp.matrices.prepare import MatrixLike, team_of
from fastgamp.methods.base import Method
from fastgamp.model.base import Mode, VectorDenoiser
from fastgamp.priors import Prior
from fastgamp.solver.problem import Damping
from fastgamp.solver.result import ConvergenceWarning, Result, State
from fastgamp.solver.solver import CHECKPOINT_EVERY, MAX_ITER, Solver
from fastgamp.solver.stepsizes import Stepsize


def solve(
    A: MatrixLike,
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
    progress: bool = False,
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
        See `prepare`.
    prior : Prior or callable
        A plain function is a denoiser of the whole vector; see `priors.PlugAndPlay`.
    likelihood : Likelihood
        Parameters that either model leaves out are learned.
    mode : {"mmse", "map"}
        Sum-product GAMP, for the posterior mean, or max-sum GAMP, for its mode.
    method : {"auto", "gamp", "vamp", "convex", "pdhg"}
        "auto" chooses among those that can run, and may switch. Any other runs alone, or raises
        an error that says what it lacks; see the manual's page on methods.
    stepsize : {"vector", "scalar"} or FixedSteps
        "scalar" replaces every entry of S by their average.
    damping : "auto", float or (float, float)
        ``theta`` or ``(theta_s, theta_x)`` in (0, 1] runs the iteration above and nothing else.
        "auto" chooses the damping as the run goes, and takes other measures where damping is not
        enough. If it does not converge, it returns its best iterate.
    max_iter : int
    tol : float, optional
        Bounds the undamped relative change ``|g_x(r) - x| / |g_x(r)|``, and likewise that of s.
        By default 1e-6, or 1e-5 for a single-precision A. With 0, all `max_iter` iterations run.
    init : Result or State, optional
        Where to start. By default, at the prior's mean and variance.
    callback : callable, optional
        Receives the `Result` so far after each iteration, and stops the run by returning True.
    progress : bool
        Whether to show a progress bar.
    threads : int, optional
        By default, Numba's count. The same input and count give the same bits.
    rotate : bool, optional
        Whether "auto" rotates the problem by A's singular vectors, which takes a dense
        factorisation. By default it does so if GAMP is slow and A is small enough.
    checkpoint : path, optional
        A file to which the whole state is saved, atomically. If it exists, the run resumes from it.
    checkpoint_every : int
        How many iterations lie between saves. The last iteration is saved too.

    Returns
    -------
    Result

    Warns
    -----
    ConvergenceWarning
        If the run diverges, or misses a tolerance above 0.
    """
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
        threads=threads,
        rotate=rotate,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
    )
    team = team_of(A)
    with team.together(), _progress_bar(progress and not team.rank, solver) as show:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable; got {callback!r}")
        is_watched = team.total(callback is not None)  # on any rank, and then all must take part
        while solver.status is None:
            show(solver.step())
            if is_watched:
                so_far = solver.result()
                if team.total(bool(callback and callback(so_far))):
                    break
    if solver.status == "diverged" or (solver.status in ("max_iter", "stopped") and solver.tol):
        warnings.warn(_advice(solver, isinstance(damping, str)), ConvergenceWarning, stacklevel=2)
    return solver.result()


@contextmanager
def _progress_bar(enabled: bool, solver: Solver) -> Iterator[Callable[[float], None]]:
    if not enabled:
        yield lambda residual: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=solver.max_iter, initial=solver.n_iter, desc="GAMP") as bar:

        def show(residual: float) -> None:
            bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
            bar.update()

        yield show
        bar.total = bar.n  # a run that ends early is complete


def _advice(solver: Solver, automatic: bool) -> str:
    missed = f"residual {solver.residual:.1e}, above tol={solver.tol:.1e}"
    if solver.status == "diverged":
        trouble = f"GAMP diverged after {solver.n_iter} iterations."
        remedy = "Check that the models suit the scale of the data."
    elif solver.status == "stopped":
        trouble = f"GAMP stopped making progress after {solver.n_iter} iterations, at {missed}."
        remedy = "The models may suit the data poorly, or GAMP's approximation this matrix."
    else:
        trouble = f"GAMP reached max_iter={solver.max_iter} with {missed}."
        remedy = "If result.history.residual is still falling, go on with init=result."
    if automatic:
        return f"{trouble} The result is its best iterate. {remedy}"
    return f"{trouble} The result is its last finite iterate. {remedy} Try damping='auto'."
