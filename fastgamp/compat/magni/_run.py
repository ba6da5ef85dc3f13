"""magni's `run`."""

import functools
import warnings
from collections.abc import Iterator
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import checks
from fastgamp.compat.magni import input_channel, output_channel, stop_criterion
from fastgamp.compat.magni._config import config
from fastgamp.compat.magni._matrices import MagniMatrix, as_matrix
from fastgamp.compat.magni._parts import Setting, Settings, supported
from fastgamp.compat.magni.output_channel import AWGN
from fastgamp.matrices import Matrix, Products
from fastgamp.methods import Profiles, Snapshot, State, begin
from fastgamp.methods.gamp.method import Gamp
from fastgamp.solver.problem import pose
from fastgamp.solver.result import ConvergenceWarning
from fastgamp.solver.stepsizes import profiles_for

Report = dict[str, Setting]
Source = input_channel.GWS | input_channel.IIDG | input_channel.IIDL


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
        Only if ``config["report_history"]``.
    """
    settings, y, matrix = dict(config), checks.real_vector("y", y), as_matrix(A, A_asq)
    if matrix.dtype.kind == "c":
        raise NotImplementedError("magni's channels are real; for a complex A use fastgamp.solve")
    source = _part(settings, input_channel)(settings["input_channel_parameters"], matrix.shape)
    noise = _part(settings, output_channel)(settings["output_channel_parameters"], y)
    criterion, profiles = _part(settings, stop_criterion)(), _profiles(matrix, A_asq, settings)
    x, x_var = settings["warm_start"] or (np.zeros(matrix.shape[1]), np.ones(matrix.shape[1]))
    history = _History(settings, x, x_var)

    moves = _moves(matrix, source, noise, profiles, State(x=x, x_var=x_var), settings)
    for it, (move, x_var) in enumerate(moves):
        value, unit = criterion.judge(move)
        x = move.after
        if settings["report_history"]:
            history.record(it, x, x_var, value, source.report(), noise.report())
        if value < settings["tolerance"] * unit:
            history.entries["stop_reason"] = history.entries["stop_criterion"]
            break
    alpha = history.column(x)
    return (alpha, history.entries) if settings["report_history"] else alpha


def _part(settings: Settings, module: ModuleType) -> Setting:
    name = module.__name__.rpartition(".")[2]
    known = [getattr(module, kind) for kind in module.__all__ if not kind.startswith("Validated")]
    return supported(name, settings[name], known)


def _profiles(A: Matrix, A_asq: MagniMatrix, settings: Settings) -> Profiles:
    ((method, constant),) = settings["sum_approximation_constant"].items()
    if settings["report_A_asq_setup"]:
        print(f"The sum approximation method is: {method if A_asq is None else None}")
    if A_asq is None and method == "krzakala":
        return Profiles(1.0, 1.0, float(constant))
    return profiles_for("scalar" if A_asq is None else "vector", A, skip_empty=False)


def _moves(
    A: Matrix, source: Source, noise: AWGN, profiles: Profiles, given: State, settings: Settings
) -> Iterator[tuple[stop_criterion.Move, np.ndarray]]:
    """Step, and let the channels learn, until the iterations run out or the run diverges."""
    damping = 1.0, 1 - float(settings["damping"])
    problem = pose(A, source.prior(), noise.likelihood(), "mmse", damping=damping)
    problem, start = begin(problem._replace(steps=profiles), given)
    gamp, products, x = Gamp(problem, start), Products(A), start.state.x
    iteration = gamp.iteration
    for _ in range(settings["iterations"]):
        step = gamp.step()
        if step is None or step.has_blown_up:
            advice = "raise config['damping'], or use fastgamp.solve, which damps by itself"
            warnings.warn(f"GAMP diverged; {advice}.", ConvergenceWarning, stacklevel=3)
            return
        state, (rows, columns) = Snapshot(iteration.iterates()).copy().state, iteration.messages()
        residual = functools.cache(lambda x=state.x: noise.y - products.times(x))
        if source.use_em:
            source.learn(columns)
            iteration.columns.use(source.prior())
        noise.learn(rows, residual)
        iteration.rows.use(noise.likelihood())
        yield stop_criterion.Move(x, state.x, noise.y, residual), state.x_var
        x = state.x


class _History:
    def __init__(self, settings: Settings, x: ArrayLike, x_var: ArrayLike) -> None:
        self._dtype, self._truth = settings["precision_float"], settings["true_solution"]
        self.entries: Report = {
            "alpha_bar": [self.column(x)],
            "alpha_tilde": [self.column(x_var)],
            "MSE": [np.nan],
            "input_channel_parameters": [settings["input_channel_parameters"]],
            "output_channel_parameters": [settings["output_channel_parameters"]],
            "stop_criterion": settings["stop_criterion"].__name__.upper(),
            "stop_criterion_value": [np.nan],
            "stop_iteration": 0,
            "stop_reason": "MAX_ITERATIONS",
        }

    def column(self, vector: ArrayLike) -> np.ndarray:
        return np.array(vector, self._dtype).reshape(-1, 1)

    def record(
        self, it: int, x: np.ndarray, x_var: np.ndarray, value: float, source: Report, noise: Report
    ) -> None:
        entries = self.entries
        entries["alpha_bar"].append(self.column(x))
        entries["alpha_tilde"].append(self.column(x_var))
        entries["input_channel_parameters"].append(source)
        entries["output_channel_parameters"].append(noise)
        entries["stop_criterion_value"].append(value)
        entries["stop_iteration"] = it
        if self._truth is not None:
            entries["MSE"].append(np.mean((np.ravel(self._truth) - x) ** 2))
