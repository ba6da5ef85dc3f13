"""What a solve returns, and the functions by which the package reads its private fields."""

# ruff: noqa: SLF001

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fastgamp.common import Pair, checks
from fastgamp.common.accuracy import warn_of_accuracy
from fastgamp.common.floating import entry_points
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import Team
from fastgamp.methods import Messages, State
from fastgamp.methods.base import GivenModels
from fastgamp.methods.misfit import Misfit
from fastgamp.posteriors import marginals
from fastgamp.posteriors.figures import Figures
from fastgamp.priors import Prior
from fastgamp.solver.stopping import Status
from fastgamp.solver.uncertainty import Uncertainty

# A run that has not converged, but is within this residual, is near enough for its variances.
SETTLED_RESIDUAL = 0.01


class ConvergenceWarning(UserWarning):
    """A solve ended without reaching its tolerance."""


@dataclass(frozen=True, eq=False)
class History:
    """The record of a run, with one entry for each iteration.

    Attributes
    ----------
    residual : ndarray
        The relative fixed-point residual, which `tol` bounds.
    theta_s, theta_x : ndarray
        The damping used.
    """

    residual: np.ndarray
    theta_s: np.ndarray
    theta_x: np.ndarray

    def __len__(self) -> int:
        return len(self.residual)

    @property
    def damping(self) -> np.ndarray:
        """``sqrt(theta_s theta_x)``, the one number that decides stability."""
        return np.sqrt(self.theta_s * self.theta_x)


@entry_points
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """An estimate of x and of ``z = A x``, with how it was reached. All its arrays are finite.

    If y has several columns, so has each estimate, and what a plain model learned has a value for
    each. The status and the history are then the worst of theirs; `problems` has each one's own,
    with what a mixture or a compound model learned, and for `theory` and `plot`. But columns that a
    model ties together, as groups and classes do, are one problem. A batch is like several columns,
    but has a row for each problem, and learned values of shape (b, 1).

    Variances, intervals and inclusion probabilities are computed when one of them is first read,
    and by default they hold on any matrix. Until then the result refers to A, which must not be
    changed.

    Arrays are float32 or complex64 when A is, and else double.

    Attributes
    ----------
    x, x_var : ndarray
        The posterior mean and variance in MMSE mode; the minimiser and its inverse curvature in
        MAP mode. Where x is only near the posterior mean, `x_var` includes that gap.
    z, z_var : ndarray
        The same for ``z``, from the likelihood's denoiser.
    status : {"converged", "max_iter", "diverged", "stopped"}
        "stopped" means that the run ended early without converging: by a callback, by the owner
        of a `Solver`, or because 125 iterations of automatic damping cut neither the residual nor
        the total variance by 30%. One that lowers the residual counts as a quarter. A point between
        mirrored answers, whose `misfit` is infinite, ends a run in the same way.
    method : str
        The one that gave this answer.
    n_sweeps : int
        The run's passes over A up to its return, rounded up, inner iterations included.
        An iteration of GAMP is one, and so is a product with a matrix in memory. For operators,
        PLINK files and distributed matrices, a product and its adjoint are one. An iteration of
        "bp" is one with plain Gaussian noise, and else two. Copying columns is one, and work on
        that copy is not counted, nor is what a prepared matrix has kept from the last solve.
        A `prepare` that the run did itself is one and, for an operator, 2 to test it and up to 16
        for its norm. Under "gibbs" each chain's sweep is one, and so is a search for similar
        columns. For a batch it is the most that any problem took.
    misfit : float or None
        The residual sum of squares, over what the models and its own variances expect.
        With Gaussian noise that is ``sum(|y - A x|^2 / var) / sum(1 - z_var / var)``.
        Otherwise it is ``sum(|s|^2) / sum(nu_s)``, the squared score over the information. It is
        near 1 for a good answer. It is None in MAP mode, for `likelihoods.Hinge`, and under MPI
        until the run has ended. Empty rows do not count, and a weight above 1 counts as repeated
        rows. `solve` warns above 1.25 plus five standard errors. Convex models have no wrong fixed
        point, so their limit is 100 times as high, and two Gaussian ones have none.
    measures : tuple of str
        What the run did, in order:

        - "centring": the columns' means were removed.
        - "damping": the undamped run was unstable, and theta fell.
        - "newton": Newton's method ran. "no optimum": it showed that the problem has none.
        - "rotation": "ep" or "vamp" factorised A.
        - "restart": the run diverged with no other method left, and started again with theta
          halved, which is more damping. It gives up at its sixth divergence.
        - "earlier iterate": the run did not converge, and its last iterate was clearly worse than
          an earlier one. The result is a saved iterate with nearly the least residual, or else the
          start.
    history : History
    state : State
        The damped iterates. Their `x_var` is always the method's own.
    prior : Prior
    likelihood : Likelihood
        The models as they ended, with the values that were learned.

    Notes
    -----
    **The check.** The run's last messages pose a Gaussian system. Its cavities, the precisions that
    the data give each entry, are compared with the run's own: all of them if a factorisation is
    cheap, and else those of four columns that two screens find most in doubt. None may be off by
    more than 45%, or than chance puts it on an i.i.d. matrix, nor their median by 13%. A learned
    sparse prior must also be so well decided that its uncertainty changes little. The check costs
    less than the solve.

    **Better variances.** If the check fails, the figures are those of `posterior`, with less
    effort: a Gaussian system by factorisation or by probes, or short Markov chains, which warn if
    they disagree. That usually takes up to ten solves, and can take a hundred on a very sparse
    matrix. A Gaussian problem that can be factorised in a tenth of a second is always exact, and
    ``rotate=False`` leaves only the probes. A learned Gaussian prior is taken as known.

    **A method's own.** The variances are the method's own if it was forced, other than "convex" or
    "evidence"; with a numeric `damping`, scalar steps or a `PlugAndPlay` prior; under MPI; and for
    a run that was cut short far from its fixed point. Such a result does not keep A alive.
    `inclusion_prob`, `credible_interval`, `debiased` and `leave_one_out` then warn if the run is
    poor, or if the caller still has A and the check fails. Under MPI three sweeps test only the
    columns' average correlation.

    **Reading late.** `z` waits too, as does `state` under "convex" and "proximal". Pickling
    computes all that was put off. If A has been changed by then, a read that needs it raises a
    `ValueError`.

    **Limits.** `inclusion_prob` and `credible_interval` need a density, which `Custom` and
    `PlugAndPlay` priors, and a complex `Laplace` or `ElasticNet`, lack. In MAP mode the standard
    error of `debiased` assumes rows of similar norm. On a 120 x 150 i.i.d. problem, the tests find
    the means within 5% of a Gibbs sampler's, and the inclusion probabilities within 0.01 on average
    and 0.1 at worst. At 400 rows, they find the leave-one-out error within 5% of refitting.
    """

    x: np.ndarray
    x_var: np.ndarray
    z: np.ndarray
    z_var: np.ndarray
    status: Status
    measures: tuple[str, ...]
    history: History
    state: State
    prior: Prior
    likelihood: Likelihood
    method: str = "gamp"
    n_sweeps: int = 0
    # A field that may be `deferred` has no plain default, which would hide it from `__getattr__`.
    _messages: Messages | None = field(default_factory=lambda: None)  # None for a run's start
    _misfit: Misfit = field(default_factory=Misfit)
    _audit: Uncertainty = field(default_factory=Uncertainty)

    if not TYPE_CHECKING:  # or a type checker would take any name for a field

        def __getattr__(self, name: str) -> object:
            if compute := vars(self).get("_waiting", {}).get(name):
                complete(self, {name: compute(self)})
            return object.__getattribute__(self, name)

    def __getstate__(self) -> dict[str, object]:
        return {member.name: getattr(self, member.name) for member in fields(self)}

    @property
    def converged(self) -> bool:
        """Whether the run reached its tolerance."""
        return self.status == "converged"

    @property
    def n_iter(self) -> int:
        """How many iterations led to this result."""
        return len(self.history)

    @property
    def misfit(self) -> float | None:
        """The misfit of the data over what the models expect."""
        ratio = self._misfit.ratio
        return None if math.isnan(ratio) else ratio

    @property
    def problems(self) -> Sequence["Result"]:
        """The result of each problem of a batch, or of each of y's columns, by itself."""
        return (self,)

    @property
    def statuses(self) -> np.ndarray:
        """The `status` of each of the `problems`, as an array of strings."""
        return np.array([problem.status for problem in self.problems])

    def inclusion_prob(self) -> np.ndarray:
        """Return the posterior probability that each entry of x is not zero, in MMSE mode."""
        probabilities = figures_in(self).inclusion_prob()
        self._warn_if_in_doubt()
        return self._cast(probabilities)

    def symbol_prob(self, extrinsic: bool = False) -> np.ndarray:
        """Return the probability of each value of a `priors.Discrete`, for each entry of x.

        With the message ``r = x + N(0, r_var)`` that the data and the other entries' priors give an
        entry, its probabilities are proportional to ``weights_k N(values_k; r, r_var)``.

        Parameters
        ----------
        extrinsic : bool
            Whether to leave out the entry's own `weights`, as a decoder that gave them needs.

        Returns
        -------
        ndarray
            It has the axes of x and then one for the values, along which it adds up to 1.
        """
        extrinsic = checks.flag("extrinsic", extrinsic)
        count = marginals.alphabet_size(self.prior)
        probabilities = figures_in(self).symbol_prob(extrinsic)
        self._warn_if_in_doubt()
        return probabilities.reshape(*self.x.shape, count).astype(self.x.real.dtype, copy=False)

    def credible_interval(self, level: float = 0.95, *, nonzero: bool = False) -> Pair:
        """Return equal-tailed intervals of each posterior, ``p(x_j) N(x_j; r_j, r_var_j)``.

        It needs the MMSE mode. An entry that is almost surely zero gets the interval [0, 0].

        Parameters
        ----------
        level : float
            Each interval's probability.
        nonzero : bool
            Whether to condition on the entry not being zero.

        Returns
        -------
        low, high : ndarray
            In a complex problem their real and imaginary parts bound those of x, each by itself.
        """
        tail = (1 - checks.fraction("level", level)) / 2
        nonzero = checks.flag("nonzero", nonzero)
        low, high = figures_in(self).interval(tail, nonzero)
        self._warn_if_in_doubt()
        return self._cast(low), self._cast(high)

    def debiased(self) -> Pair:
        """Return the estimate before the prior shrinks it, ``r = x + noise``, for intervals.

        Returns
        -------
        r, standard_error : ndarray
            An entry that no measurement touches has 0 and infinity.
        """
        figures = figures_in(self)
        r, standard_error = marginals.debiased(figures.columns)
        if figures.columns.mode == "map":  # the noise in r comes from A^H s
            scale = self._audit.score_scale or marginals.score_scale(figures.rows, Team())
            standard_error *= math.sqrt(scale)
        self._warn_if_in_doubt()
        return self._cast(r), self._cast(standard_error)

    def leave_one_out(self) -> Pair:
        """Return each z_i as predicted from all measurements but y_i, with no refitting.

        Returns
        -------
        p, p_var : ndarray
            ``p = A x + p_var s`` and its variance, which leaves out the measurement's own noise.
        """
        rows = figures_in(self).rows
        self._warn_if_in_doubt()
        return self._cast(rows.denoiser_input), self._cast(rows.cavity)

    def _suspects(self) -> Sequence[int]:
        """Return the indices of the `problems` that may have converged to a poor answer."""
        return range(len(self.problems))

    def _warn_if_in_doubt(self) -> None:
        doubt = doubt_of(self)
        if not self.likelihood.traits.separable:
            doubt = "it leaves out how the classes' errors depend on each other"
        if doubt is None:
            return
        warning = f"This result's own uncertainty may be far off, since {doubt}."
        if self.x.ndim == 1:
            warning += " Use fastgamp.posterior(A, result)."
        warn_of_accuracy(warning)

    def _cast(self, vector: np.ndarray) -> np.ndarray:
        """Return a vector of the flat problem with the columns and the type of the estimates."""
        dtype = self.x.dtype if np.iscomplexobj(vector) else self.x.real.dtype
        with np.errstate(over="ignore"):
            return vector.reshape(-1, *self.x.shape[1:]).astype(dtype)

    def __repr__(self) -> str:
        residual = f", residual={self.history.residual[-1]:.1e}" if self.n_iter else ""
        measures = f", measures={self.measures}" if self.measures else ""
        return f"Result(status={self.status!r}, n_iter={self.n_iter}{residual}{measures})"


def deferred(
    waiting: dict[str, Callable[[Result], object]], kind: type[Result] = Result, **known: Any
) -> Result:
    """Return a result that has the `known` fields, and computes any other when that is read."""
    result = object.__new__(kind)
    vars(result).update(known, _waiting=dict(waiting))
    return result


def complete(result: Result, values: dict[str, Any]) -> None:
    """Give a result some fields that were deferred, and let go of what they needed."""
    for name, value in values.items():
        vars(result).setdefault(name, value)
        vars(result)["_waiting"].pop(name, None)


def altered(
    source: Result,
    changes: dict[str, Callable[[Any], object]],
    kind: type[Result] = Result,
    **known: Any,
) -> Result:
    """Return a result with the fields of `source`, some of them put through the `changes`.

    A field is not read from the source until it is read from the new result.
    """

    def read(name: str, _: Result) -> object:
        value = getattr(source, name)
        return changes[name](value) if name in changes else value

    names = [member.name for member in fields(Result) if member.name not in known]
    result = deferred({name: partial(read, name) for name in names}, kind, **known)
    for name in names:
        if name in vars(source):  # a field with a default would otherwise hide behind that
            complete(result, {name: read(name, result)})
    return result


def cast_estimate(vector: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return the vector with finite entries, in single or double precision as `dtype` is."""
    real = np.finfo(dtype).dtype
    target = np.result_type(real, 1j) if np.iscomplexobj(vector) else real
    with np.errstate(over="ignore"):
        vector = vector.astype(target, copy=False)
    return vector if np.isfinite(vector).all() else np.nan_to_num(vector)


def check_single(result: Result) -> None:
    """Raise if a result holds several independent problems."""
    count = len(result.problems)
    if count > 1 or is_batch_result(result):
        raise ValueError(f"this result holds {count} problems; take one of result.problems")


def suspects_in(result: Result) -> Sequence[int]:
    """Return the indices of the problems whose misfits are worth reading."""
    return result._suspects()


def is_batch_result(result: Result) -> bool:
    """Return True if the result has a row for each problem."""
    return getattr(result, "_axis", None) == 0


def misfit_in(result: Result) -> Misfit:
    """Return `Result.misfit` together with its limit."""
    return result._misfit


def has_messages(result: Result) -> bool:
    """Return True if an iteration led to the result, which is then no mere start."""
    return result._messages is not None


def messages_of(result: Result) -> Messages:
    """Return what the likelihood's and the prior's denoisers were last given."""
    check_single(result)
    if result._messages is None:
        raise ValueError("this result is the run's start, so it has no posterior to report")
    return result._messages


def given_models_of(result: Result) -> GivenModels:
    """Return the models of a result's run as they were given, before anything was learned."""
    return result._audit.given_models or (result.likelihood, result.prior)


def cavities_of(result: Result) -> Pair | None:
    """Return the cavities of the rows and of the columns, if the result has messages."""
    if result._messages is None:
        return None
    rows, columns = result._messages
    return rows.cavity, columns.cavity


def uncertainty_of(result: Result) -> Uncertainty:
    """Return the record of where a result's variances come from."""
    return result._audit


def figures_in(result: Result) -> Figures:
    """Return the uncertainty that a result reports, which the first call may have to compute."""
    return result._audit.figures(result)


def doubt_of_run(result: Result) -> str | None:
    """Return what speaks against a run's own variances, whatever its matrix, or None."""
    if not (result.converged or result.history.residual[-1] <= SETTLED_RESIDUAL):
        return "the run has not converged"
    if result._misfit.is_poor(result.prior, result.likelihood):
        return "its answer misses the data"
    return result._audit.objection


def doubt_of(result: Result) -> str | None:
    """Return why the variances that a result reports should not be trusted, or None."""
    messages_of(result)
    if result._audit.is_automatic:
        return None
    return doubt_of_run(result) or result._audit.doubt(result)
