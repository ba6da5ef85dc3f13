"""Vector AMP: expectation propagation with one precision for all of x, and one for all of z."""

import numpy as np

from fastgamp.common import Reals
from fastgamp.gaussian.cost import may_factorise
from fastgamp.methods.base import FREE_DAMPING, FREE_STEPS, ONE_PROCESS, Snapshot
from fastgamp.methods.ep.method import Ep, Plan, dense_copy
from fastgamp.methods.ep.sides import TiedSites, reciprocal
from fastgamp.methods.ep.spectral import Factorised, Iterative
from fastgamp.methods.problem import Problem
from fastgamp.methods.sites import CONVEX_MARGIN


class Vamp(Ep):
    """The columns are scaled to equal norms. So are the rows, unless their noise is Gaussian."""

    name, needs = "vamp", (ONE_PROCESS, FREE_DAMPING, FREE_STEPS)

    @np.errstate(all="ignore")
    def plan(self, problem: Problem) -> Plan:
        A, products, is_gaussian = problem.A, self.products, problem.likelihood.traits.gaussian
        noise = problem.likelihood
        rows = noise.noise().observed * (A.squares.rows > 0) * 1.0
        if is_gaussian:
            z = np.zeros(len(rows), problem.layout.dtype)
            var = reciprocal(noise.evaluate("map", z, 0.0, A.eps)[0][1])
            rows /= np.maximum(var / (var.max() or 1.0), CONVEX_MARGIN)
        columns = reciprocal(products.backward(0.0, rows)[1])
        if not is_gaussian:
            rows *= reciprocal(products.forward(0.0, columns)[1])
        sites = TiedSites(noise, rows, is_gaussian), TiedSites(problem.prior, columns, False)
        if A.has_columns and may_factorise(A.shape, problem.rotate):
            return *sites, Factorised(dense_copy(problem), (rows, columns), is_gaussian)
        self.measures = ()
        return *sites, Iterative(products, (rows, columns))

    def widened(self, x_var: np.ndarray) -> np.ndarray:
        return x_var  # or one flat entry would widen them all

    def blur(self, z: np.ndarray, s: np.ndarray) -> Reals:
        return 0.0  # the average curvature is tame

    def snapshot(self) -> Snapshot:
        snapshot, observed = super().snapshot(), self.problem.likelihood.noise().observed
        if not snapshot.messages or np.all(observed):
            return snapshot
        rows, columns = snapshot.messages  # the spectrum says nothing of a masked row
        unseen = self.products.forward(0.0, self.denoised[1][1])[1]
        rows = rows._replace(cavity=np.where(observed, rows.cavity, unseen))
        return snapshot._replace(messages=(rows, columns))
