"""magni's `run`."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastgamp.common import checks
from fastgamp.compat.magni import input_channel, output_channel, stop_criterion
from fastgamp.compat.magni._config import config
from fastgamp.compat.magni._matrices import as_matrix
from fastgamp.compat.magni._parts import supported
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.products import Products
from fastgamp.solver.iteration import Iteration, Thetas
from fastgamp.solver.problem import check_fit
from fastgamp.solver.result import ConvergenceWarning, State
from fastgamp.solver.run import FixedRun
from fastgamp.solver.start import begin
from fastgamp.solver.stepsizes import Profiles, profiles_for


def run(y: Any, A: Any, A_asq: Any = None) -> Any:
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
    criterion, profiles = _part(settings, stop_criterion), _profiles(matrix, A_asq, settings)
    x, x_var = settings["warm_start"] or (np.zeros(matrix.shape[1]), np.ones(matrix.shape[1]))
    history = _History(settings, x, x_var)

    moves = _moves(matrix, source, noise, profiles, x, x_var, settings)
    for it, (move, x_var) in enumerate(moves):
        value, unit = criterion._judge(move)
        x = move.after
        if settings["report_history"]:
            history.record(it, x, x_var, value, source._report(), noise._report())
        if value < settings["tolerance"] * unit:
            history.entries["stop_reason"] = history.entries["stop_criterion"]
            break
    alpha = history.column(x)
    return (alpha, history.entries) if settings["report_history"] else alpha


def _part(settings: dict[str, Any], module: Any) -> Any:
    name = module.__name__.rpartition(".")[2]
    known = [getattr(module, kind) for kind in module.__all__ if not kind.startswith("Validated")]
    return supported(name, settings[name], known)


def _profiles(A: Matrix, A_asq: Any, settings: dict[str, Any]) -> Profiles:
    ((method, constant),) = settings["sum_approximation_constant"].items()
    if settings["report_A_asq_setup"]:
        print(f"The sum approximation method is: {method if A_asq is None else None}")
    if A_asq is None and method == "krzakala":
        return Profiles(1.0, 1.0, float(constant))
    return profiles_for("scalar" if A_asq is None else "vector", A, skip_empty=False)


def _moves(
    A: Matrix,
    source: Any,
    noise: Any,
    profiles: Profiles,
    x: Any,
    x_var: Any,
    settings: dict[str, Any],
) -> Iterator[tuple[stop_criterion._Move, np.ndarray]]:
    """Step, and let the channels learn, until the iterations run out or the run diverges."""
    problem = check_fit(A, source._prior(), noise._likelihood(), "mmse", None)
    problem, start = begin(problem, State(x=x, x_var=x_var))
    iteration, products, x = Iteration(problem, profiles), Products(A), start.state.x
    gamp = FixedRun(iteration, start, Thetas(1.0, 1 - float(settings["damping"])))
    for _ in range(settings["iterations"]):
        step = gamp.advance()
        if step is None or step.verdict:
            advice = "raise config['damping'], or use fastgamp.solve, which damps by itself"
            warnings.warn(f"GAMP diverged; {advice}.", ConvergenceWarning, stacklevel=3)
            return
        state, (rows, columns) = iteration.state(), iteration.messages()
        residual = functools.cache(lambda x=state.x: noise._y - products.forward(x)[0])
        if source._use_em:
            source._learn(columns)
            iteration.columns.use(source._prior())
        noise._learn(rows, residual)
        iteration.use_likelihood(noise._likelihood())
        yield stop_criterion._Move(x, state.x, noise._y, residual), state.x_var
        x = state.x


class _History:
    def __init__(self, settings: dict[str, Any], x: Any, x_var: Any) -> None:
        self._dtype, self._truth = settings["precision_float"], settings["true_solution"]
        self.entries: dict[str, Any] = {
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

    def column(self, vector: Any) -> np.ndarray:
        return np.array(vector, self._dtype).reshape(-1, 1)

    def record(
        self, it: int, x: np.ndarray, x_var: np.ndarray, value: float, source: Any, noise: Any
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
