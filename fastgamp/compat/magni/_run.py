"""magni's `run`: its loop and its history, around this package's iteration."""

import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import checks
from fastgamp.common.accuracy import warn_caller
from fastgamp.common.floating import entry_point
from fastgamp.compat.magni import input_channel, stop_criterion
from fastgamp.compat.magni._config import config
from fastgamp.compat.magni._matrices import MagniMatrix, as_matrix
from fastgamp.compat.magni._settings import Setting, Settings, supported_class
from fastgamp.compat.magni.output_channel import AWGN
from fastgamp.matrices import Matrix, Products
from fastgamp.methods import Snapshot, State, StepsizeRule, begin
from fastgamp.methods.gamp.method import Gamp
from fastgamp.solver.problem import pose
from fastgamp.solver.result import ConvergenceWarning
from fastgamp.solver.stepsizes import stepsize_rule

Report = dict[str, Setting]

_INPUT_CHANNELS = [
    input_channel.GWS,
    input_channel.IIDBG,
    input_channel.IIDG,
    input_channel.IIDL,
    input_channel.IIDsGB,
]
_STOP_CRITERIA = [
    stop_criterion.MSEConvergence,
    stop_criterion.NormalisedMSEConvergence,
    stop_criterion.Residual,
    stop_criterion.ResidualMeasurementsRatio,
]


@entry_point
def run(
    y: ArrayLike, A: MagniMatrix, A_asq: MagniMatrix = None
) -> np.ndarray | tuple[np.ndarray, Report]:
    """Run GAMP as `config` says.

    Parameters
    ----------
    y : ndarray of shape (m, 1)
    A : ndarray, sparse matrix, or one of magni's matrix objects
    A_asq : optional
        ``|A|^2`` entry by entry. Without it, ``config["sum_approximation_constant"]`` applies.

    Returns
    -------
    alpha : ndarray of shape (n, 1)
    history : dict
        It is returned only if ``config["report_history"]``.
    """
    settings = dict(config)
    y = checks.real_vector("y", y)
    matrix = as_matrix(A, A_asq)
    if matrix.dtype.kind == "c":
        raise NotImplementedError("magni's channels are real; for a complex A use fastgamp.solve")
    signal_class = supported_class("input_channel", settings["input_channel"], _INPUT_CHANNELS)
    signal = signal_class(settings["input_channel_parameters"], matrix.shape)
    noise_class = supported_class("output_channel", settings["output_channel"], [AWGN])
    noise = noise_class(settings["output_channel_parameters"], y)
    criterion = supported_class("stop_criterion", settings["stop_criterion"], _STOP_CRITERIA)()
    profiles = _stepsize_profiles(matrix, A_asq is not None, settings)

    n = matrix.shape[1]
    x, x_var = settings["warm_start"] or (np.zeros(n), np.ones(n))
    history = _History(settings, x, x_var)
    for iterate in _iterates(matrix, signal, noise, profiles, State(x=x, x_var=x_var), settings):
        x = iterate.x
        value, scale = criterion.measure(iterate)
        if settings["report_history"]:
            history.record(iterate, value, signal.report(), noise.report())
        if value < settings["tolerance"] * scale:
            history.entries["stop_reason"] = history.entries["stop_criterion"]
            break
    alpha = _as_column(x, settings["precision_float"])
    return (alpha, history.entries) if settings["report_history"] else alpha


def _stepsize_profiles(A: Matrix, has_A_asq: bool, settings: Settings) -> StepsizeRule:
    """Return vector stepsizes if `run` was given `A_asq`, and else magni's sum approximation."""
    ((method, constant),) = settings["sum_approximation_constant"].items()
    if settings["report_A_asq_setup"]:
        print(f"The sum approximation method is: {None if has_A_asq else method}")
    if has_A_asq:
        return stepsize_rule("vector", A, skip_empty=False)
    if method == "krzakala":
        return StepsizeRule(rows=1.0, columns=1.0, mean_square=float(constant))
    return stepsize_rule("scalar", A, skip_empty=False)


def _iterates(
    A: Matrix,
    signal: input_channel.ValidatedMMSEInputChannel,
    noise: AWGN,
    profiles: StepsizeRule,
    initial: State,
    settings: Settings,
) -> Iterator[stop_criterion.Iterate]:
    """Yield each iterate once the channels have learned from it.

    It ends when the iterations run out, or with a warning when the run diverges.
    """
    theta_x = 1 - float(settings["damping"])  # magni's damping is the share that is kept.
    problem = pose(A, signal.prior(), noise.likelihood(), "mmse", damping=(1.0, theta_x))
    problem, start = begin(problem._replace(steps=profiles), initial)
    gamp = Gamp(problem, start)
    iteration = gamp.iteration
    products = Products(A)

    def residual_at(x: np.ndarray) -> np.ndarray:
        return noise.y - products.times(x)

    previous_x = start.state.x
    for _ in range(settings["iterations"]):
        step = gamp.step()
        if step is None or step.has_blown_up:
            advice = "raise config['damping'], or use fastgamp.solve, which damps by itself"
            warn_caller(f"GAMP diverged; {advice}.", ConvergenceWarning)
            return
        state = Snapshot(iteration.iterates()).copy().state
        row_message, column_message = iteration.messages()
        residual = functools.cache(functools.partial(residual_at, state.x))
        if signal.use_em:
            signal.learn(column_message)
            iteration.columns.use(signal.prior())
        noise.learn(row_message, residual)
        iteration.rows.use(noise.likelihood())
        yield stop_criterion.Iterate(state.x, state.x_var, previous_x, noise.y, residual)
        previous_x = state.x


class _History:
    """The history of a run, whose `entries` have magni's keys. Each list begins with the start."""

    def __init__(self, settings: Settings, x: ArrayLike, x_var: ArrayLike) -> None:
        self._dtype = settings["precision_float"]
        self._truth = settings["true_solution"]
        self.entries: Report = {
            "alpha_bar": [_as_column(x, self._dtype)],
            "alpha_tilde": [_as_column(x_var, self._dtype)],
            "MSE": [np.nan],
            "input_channel_parameters": [settings["input_channel_parameters"]],
            "output_channel_parameters": [settings["output_channel_parameters"]],
            "stop_criterion": settings["stop_criterion"].__name__.upper(),
            "stop_criterion_value": [np.nan],
            "stop_iteration": 0,
            "stop_reason": "MAX_ITERATIONS",
        }

    def record(
        self, iterate: stop_criterion.Iterate, criterion_value: float, signal: Report, noise: Report
    ) -> None:
        """Append one iteration, with the reports of the input and output channels."""
        entries = self.entries
        entries["stop_iteration"] = len(entries["alpha_bar"]) - 1  # magni counts from 0.
        entries["alpha_bar"].append(_as_column(iterate.x, self._dtype))
        entries["alpha_tilde"].append(_as_column(iterate.x_var, self._dtype))
        entries["input_channel_parameters"].append(signal)
        entries["output_channel_parameters"].append(noise)
        entries["stop_criterion_value"].append(criterion_value)
        if self._truth is not None:
            entries["MSE"].append(np.mean((np.ravel(self._truth) - iterate.x) ** 2))


def _as_column(vector: ArrayLike, dtype: type) -> np.ndarray:
    return np.array(vector, dtype).reshape(-1, 1)
