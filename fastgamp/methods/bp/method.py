"""Relaxed belief propagation: GAMP without the assumption that each entry's share is small.

The kernel, `fastgamp.kernels.messages`, knows only Gaussian noise. Any other likelihood is replaced
by a site on each row, which is matched to it before every sweep.
"""

import math

import numpy as np

from fastgamp.common import Pair
from fastgamp.common.records import Record, Saved
from fastgamp.methods import sites
from fastgamp.methods.base import COLUMNS, FREE_DAMPING, FREE_STEPS, SEPARABLE, Snapshot
from fastgamp.methods.bp.network import Network
from fastgamp.methods.misfit import Judge
from fastgamp.methods.problem import Problem, Start, State
from fastgamp.methods.propagation import Propagation, Side

# Of SITE_MARGIN, CONVEX_MARGIN, BP_MARGIN: A site's least share of its line's total spread. The
# cavity loses as many digits, and a model that is not convex passes that error on to the means.
# BP's cavities need no such subtraction.
BP_MARGIN = 1e-12
# Noise this far below a row's first doubt would feel its running sum's rounding.
DRIFT = 1e-8


class Bp(Propagation):
    """A step is one sweep over the columns."""

    name, needs = "bp", (COLUMNS, SEPARABLE, FREE_DAMPING, FREE_STEPS)
    hand_over = math.inf

    def __init__(self, problem: Problem, start: Start, saved: Saved | None = None) -> None:
        # The messages lie by chunks, so a run that resumes keeps its count of those.
        self._network = Network(problem, saved.like("chunks", 0) if saved else None)
        m = problem.A.shape[0]
        self._sites = problem.layout.zeros(m)  # y and the noise variance
        self._least_noise = np.zeros(m)  # below which the rows' running sums are too inexact
        observed = problem.likelihood.noise().observed
        self._is_gaussian = problem.likelihood.traits.gaussian and bool(np.all(observed))
        super().__init__(problem, start, saved, theta=1.0)

    def begin(self, x: np.ndarray, x_var: np.ndarray, s: np.ndarray) -> None:
        self._network.start(x, x_var)
        self.rows, self.columns = Side(s, *self._predictions()), Side(x, 0 * x, 0 * x_var)
        self._sites[:] = 1

    def advance(self, rows: Pair, columns: Pair, theta: float) -> None:
        network, layout, is_first = self._network, self.problem.layout, not self.damping.steps
        is_exact = self._is_gaussian and np.all(self._sites[-1] > self._least_noise)
        if is_first or self.start.likelihood or not is_exact:
            self._match(rows, 1.0 if is_first or self._is_gaussian else theta)
        network.sweep(self.start.prior.model, theta)

        (y, noise), (miss, doubt) = layout.read(self._sites), layout.read(network.rows)
        if self._is_gaussian and np.all(noise > self._least_noise):
            p, p_var = y - miss, np.maximum(doubt - noise, 0)
        else:
            p, p_var = self._predictions()
            layout.fill(network.rows, y - p, noise + p_var)
        x = self.columns.mean if is_first else columns[0]
        self.rows, self.columns = Side(rows[0], p, p_var), Side(x, *layout.read(network.columns))

    def residual(self) -> float:
        """The means are the last step's, from which the messages have moved only in part."""
        return super().residual() / self.damping.theta

    @np.errstate(all="ignore")
    def snapshot(self) -> Snapshot:
        if not self.damping.steps:
            return Snapshot(self.start.state)
        ((s, nu_s), (x, x_var)), messages = self.denoised, self.messages()
        # Each row fits its own messages. Where those disagree, it is x that misses the data.
        y, noise = self.problem.layout.read(self._sites)
        own = Judge.of(self.problem.A)(messages[0], (self._network.times(x) - y) / noise, nu_s)
        return Snapshot(State(x=x, x_var=x_var, s=s), messages, misfit=own)

    def state(self) -> Record:
        return {**super().state(), "chunks": len(self._network.graph.starts)}

    def arrays(self) -> Record:
        network, own = self._network, {"sites": self._sites, "least_noise": self._least_noise}
        return {"messages": network.graph.messages, "sums": network.rows, **own}

    def _predictions(self) -> Pair:
        p, p_var = self._network.predictions()
        self._least_noise[:] = DRIFT * p_var
        return p, p_var

    def _match(self, denoised: Pair, theta: float) -> None:
        layout, p, p_var = self.problem.layout, self.rows.denoiser_input, self.rows.cavity
        y, noise = layout.read(self._sites)
        s = sites.damped((p - y) / (p_var + noise), denoised[0], theta)
        nu_s = sites.proper(denoised[1], p_var, BP_MARGIN)
        nu_s = sites.damped(1 / (p_var + noise), nu_s, theta)
        layout.fill(self._sites, p - s / nu_s, 1 / nu_s - p_var)
        layout.fill(self._network.rows, -s / nu_s, 1 / nu_s)
