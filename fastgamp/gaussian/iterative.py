"""A Gaussian system by conjugate gradients, which need only products with A.

Marginals come from *probes*. A probe solves the system for random inputs whose variances are those
of the rows and of the prior, which gives an x with the covariance ``Q^-1`` (Papandreou and Yuille,
Gaussian Sampling by Local Perturbations, 2010). If the precisions keep their profiles, stochastic
Lanczos quadrature estimates the spectrum once, for the degrees of freedom at every ridge. A
request with groups is served by the few probes of `traces`.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from fastgamp.common import Pair
from fastgamp.common.progress import progress_bar
from fastgamp.gaussian import traces
from fastgamp.gaussian.conjugate import ConjugateGradients
from fastgamp.gaussian.heavy import HEAVY, MAX_HEAVY, HeavyColumns
from fastgamp.gaussian.probed import Probe, ProbeSums
from fastgamp.gaussian.spectral import Ridge, Spectrum, diagonalised
from fastgamp.gaussian.system import Cost, DegreesOfFreedom, GaussianSystem, Request
from fastgamp.kernels.vectors import weighted_dots
from fastgamp.linalg.krylov import lanczos_quadrature, written_out
from fastgamp.linalg.vectors import column_squared_norms, reciprocal
from fastgamp.matrices import Matrix, Products

# Conjugate gradients take this many steps even on an easy system.
LEAST_STEPS = 20
# The limits of a solve that its caller corrects, and of one that must be accurate by itself.
MAX_ROUGH_STEPS = 1000
MAX_ACCURATE_STEPS = 3000
# An accurate solution's squared norm under Q is at least this many times that of its error.
LEAST_ACCURACY = 10_000
# An entry with a flat prior is taken to keep this share of its diagonal, given all the others.
LEAST_PRIOR_SHARE = 1e-5
# The bound on a solve's error is looked at once in so many steps, since that costs half of one.
STEPS_PER_BOUND = 3

# Probes go on until so many deviations are expected to miss the tolerance. Once they have taken
# some seconds' work, this share of the deviations may.
MAX_MISSES = 0.001
MAX_MISSED_SHARE = 2e-5
LONG_WORK = 2e9
# Their count is then at most, and on a dense matrix usually, so many times the one asked for.
MAX_EXTENSION = 10
USUAL_EXTENSION = 5

# The quadrature's probes have this many entries in all. A trace's error is the root of 2 over it.
QUADRATURE_ENTRIES = 8192
# A probe takes about the first count of Lanczos steps, and at most the second.
USUAL_LANCZOS_STEPS = 30
MAX_LANCZOS_STEPS = 500
# Down to this share of its mean, the spectrum is resolved: for a signal 50 dB over its noise.
LEAST_RIDGE = 1e-5
# A hasty request has these limits instead, and that of so many steps on a solve.
HASTY_QUADRATURE_ENTRIES = 2048
HASTY_LANCZOS_STEPS = 60
HASTY_SOLVE_STEPS = 20


class IterativeSystem(GaussianSystem):
    """It holds no matrix but A, and its marginals have the error that the request allows.

    Attributes
    ----------
    steps : int
        The most that an accurate solve has taken.
    """

    is_exact = False

    def __init__(self, products: Products, request: Request) -> None:
        super().__init__(products, request)
        self.steps = 0
        self.keeps_columns = True
        self._traces = None if request.groups is None else traces.Traces(self.A, request)
        self._ridge = None
        self._diagonal_weights: np.ndarray | None = None
        if request.profiles:
            self._ridge = Ridge(request.profiles)
            self._gram = self._ridge.gram_product(products)
            self.keeps_columns = self._ridge.is_tall

    @classmethod
    def cost(cls, A: Matrix, request: Request) -> Cost:
        solves = request.solves
        if request.groups is not None:
            solves += traces.probe_count(A)
        elif request.marginals:
            if not request.error:
                return Cost(math.inf, 0.0)
            # Where a factorisation is a rival, the entries are seldom near a bound.
            solves += _probe_count(request.error) * (USUAL_EXTENSION if request.tolerance else 1)
        passes = request.updates * solves * max(request.steps, LEAST_STEPS)
        if request.profiles:
            passes += min(min(A.shape), _quadrature_products(min(A.shape)))
        return Cost(passes * A.costs.product, 0.0)

    def _prepare(self) -> None:
        self._has_converged = True
        for name in ("_scales", "_heavy", "_cavities"):
            vars(self).pop(name, None)
        if self._traces:
            self._traces.forget()
        if self.row_precision is not self._diagonal_weights:
            vars(self).pop("data_diagonal", None)
            self._diagonal_weights = self.row_precision
        if self._ridge:
            self._ridge.update(self.row_variance, self.prior_precision)

    def is_resolved(self) -> bool:
        return self._has_converged

    # Solves

    def iterate(self, b: np.ndarray, direction: np.ndarray | None = None) -> ConjugateGradients:
        """Return the iteration for ``Q^-1 b`` before its first step, for a caller that steers."""
        terms = self._normal(), self.prior_precision, self._scales
        return ConjugateGradients(*terms, b, direction, threads=self.products.threads)

    def correct(self, b: np.ndarray, x: np.ndarray, goal: float) -> Pair:
        """Return ``Q^-1 b - x`` and its residual, once each row's size is down to the `goal`."""
        if x.any():
            b = b - self._normal()(x) - self.prior_precision * x
        iteration = self.iterate(b).run([goal] * len(b), MAX_ROUGH_STEPS)
        return iteration.x, iteration.residual

    def _solve_reduced(self, b: np.ndarray) -> np.ndarray:
        if self._ridge:
            return self._ridge.solve_reduced(b, self._solve_ridge)
        if self.request.reduction:
            return self._reduce_residual(self.iterate(b))
        return self._solve_accurately(b, MAX_ACCURATE_STEPS)

    def _solve_ridge(self, b: np.ndarray) -> np.ndarray:
        assert self._ridge
        ones = np.ones(b.shape[-1])
        ridge = self._ridge.ridge * ones
        iteration = ConjugateGradients(self._gram, ridge, ones, b, threads=self.products.threads)
        return self._reduce_residual(iteration)

    def _reduce_residual(self, iteration: ConjugateGradients) -> np.ndarray:
        reduction = self.request.reduction or math.sqrt(self.A.eps)
        max_steps = HASTY_SOLVE_STEPS if self.request.is_hasty else MAX_ROUGH_STEPS
        return iteration.run(reduction**2 * iteration.sizes, max_steps).x

    def _solve_accurately(self, b: np.ndarray, max_steps: int) -> np.ndarray:
        """Iterate on all but the heavy columns, until a bound on the error is small."""
        heavy = self._heavy
        normal = self._normal()
        start = np.zeros_like(b)
        start[..., heavy.columns] = heavy.solve(b)
        residual = b - normal(start) - self.prior_precision * start

        def deflated_normal(direction: np.ndarray) -> np.ndarray:
            heavy.follow(direction)
            return normal(direction)

        # Q is at least the prior's precision, which so bounds the error that a residual leaves.
        bounds = reciprocal(
            np.maximum(self.prior_precision, LEAST_PRIOR_SHARE * self.data_diagonal)
        )
        # With the heavy columns gone, plain Jacobi scaling takes the fewest steps.
        scales = reciprocal(self.data_diagonal + self.prior_precision)
        bounds[heavy.columns] = scales[heavy.columns] = 0
        iteration = ConjugateGradients(
            deflated_normal, self.prior_precision, scales, residual, threads=self.products.threads
        )

        # A probe's squared norm is about n, and any one direction's is 1, which bounds its error.
        tol = 1 / max(b.shape[-1], LEAST_ACCURACY)
        threads = self.products.threads
        start_sizes = weighted_dots(b, start, None, threads)
        while True:
            errors = weighted_dots(iteration.residual, iteration.residual, bounds, threads)
            sizes = start_sizes + weighted_dots(b, iteration.x, None, threads)
            unfinished = np.flatnonzero(errors > tol * sizes)
            if not len(unfinished) or iteration.steps == max_steps:
                break
            # An early step may end at the very answer, and another from there could only do harm.
            stride = STEPS_PER_BOUND if iteration.steps >= STEPS_PER_BOUND**2 else 1
            for _ in range(min(stride, max_steps - iteration.steps)):
                iteration.step(unfinished)
        self.steps = max(self.steps, iteration.steps)
        self._has_converged &= not len(unfinished)
        return start + iteration.x

    def trial_steps(self, most: int) -> int:
        """Return how many steps one accurate solve takes, or `most` if it takes more."""
        rng = np.random.default_rng([self.request.seed, 4])
        weighted_row_input, column_input = self._random_inputs(rng, 1)
        self._solve_accurately(column_input - self.adjoint_times(weighted_row_input), most)
        self._has_converged = True
        return self.steps

    @functools.cached_property
    def data_diagonal(self) -> np.ndarray:
        """The diagonal of ``A^H W A``, without the ties."""
        return self.products.backward(0, self.row_precision)[1]

    @functools.cached_property
    def _scales(self) -> np.ndarray:
        """Jacobi's preconditioner, for the columns that outweigh their prior by far.

        The rest go by their prior's precision, which keeps A's null space a single eigenvalue.
        """
        ridge = self.prior_precision
        diagonal = self._given_diagonal
        if diagonal is None:
            diagonal = self.data_diagonal + ridge
        scaled = diagonal + HEAVY * ridge
        rank = self.request.rows or self.A.shape[0]
        if np.count_nonzero(diagonal > HEAVY / 2 * ridge) > rank:
            # No more columns can be determined than there are rows.
            with np.errstate(all="ignore"):
                ratio = np.partition(diagonal / ridge, -rank)[-rank]
            if ratio < np.inf:
                scaled = np.fmax(scaled, 2 * ratio * ridge)
        return reciprocal(scaled)

    @functools.cached_property
    def _heavy(self) -> HeavyColumns:
        """Writing them out costs a product each, which only the many solves of marginals repay."""
        most = MAX_HEAVY if self.request.marginals else 0
        diagonals = self.data_diagonal, self.prior_precision
        weights = self.row_precision if self.ties is None else None
        return HeavyColumns(self.products, self._normal(), weights, *diagonals, most)

    # Marginals

    @property
    def probe_count(self) -> int:
        """The count that gives the requested error, rounded up to fill the sweeps."""
        width = self.products.width
        return math.ceil(_probe_count(self.request.error) / width) * width

    def probes(self, count: int | None = None) -> Iterator[Probe]:
        """Yield `count` probes, a few at a time. Their random signs are the same at each call."""
        request = self.request
        width = self.products.width
        rng = np.random.default_rng([request.seed, 2])
        with progress_bar("probes", count or self.probe_count, request.progress) as bar:
            for _ in range(0, count or self.probe_count, width):
                weighted_row_input, column_input = self._random_inputs(rng, width)
                row_term = self.adjoint_times(weighted_row_input)
                x = self.solve(column_input - row_term)
                yield Probe(weighted_row_input, column_input, row_term, x)
                bar.advance(width)

    def _random_inputs(self, rng: np.random.Generator, count: int) -> Pair:
        m, n = self.A.shape
        dtype = self.products.dtype
        weighted_row_input = self.weigh_by_root(random_signs(rng, (count, m), dtype))
        column_input = np.sqrt(self.prior_precision) * random_signs(rng, (count, n), dtype)
        return weighted_row_input, column_input

    def shares(self, most: int | None = None) -> Iterator[tuple[Pair, float]]:
        # A probe is a fit to data that are drawn from the model. Its squared residuals have the
        # same means as a true fit's, and as much noise, so none of the traces' errors stands out.
        m, n = self.A.shape
        row_sums = np.zeros(m)
        column_sums = np.zeros(n)
        count = 0
        for weighted_row_input, column_input, _, x in self.probes(most):
            s = weighted_row_input + self.weigh(self.times(x))
            row_sums += column_squared_norms(s)
            column_sums += column_squared_norms(column_input - self.prior_precision * x)
            count += len(x)
            row_shares = row_sums * self.row_variance / count
            column_shares = column_sums * reciprocal(self.prior_precision) / count
            yield (row_shares, column_shares), count

    def row_cavities(self) -> np.ndarray:
        return self._cavities[0]

    def column_cavities(self) -> np.ndarray:
        return self._cavities[1]

    def leverages(self) -> np.ndarray:
        if self.ties is None:
            return super().leverages()
        total = np.zeros(self.A.shape[0])
        for probe in self.probes():
            z = self.times(probe.x)
            total += weighted_dots(z.T, self.weigh(z).T, None, threads=1)
        return total / self.probe_count

    @functools.cached_property
    def _cavities(self) -> Pair:
        """The rows' cavities and the columns', from one pass over the probes."""
        tolerance = self.request.tolerance
        sums = ProbeSums(self, self._heavy)
        for probe in self.probes(self.probe_count * (MAX_EXTENSION if tolerance else 1)):
            sums.add(probe)
            if tolerance and sums.count >= self.probe_count and self._is_accurate(sums):
                break
        return sums.row_cavities(), sums.columns()[0]

    def _is_accurate(self, sums: ProbeSums) -> bool:
        """Return True if the probes so far are unlikely to have missed the request's tolerance."""
        allowed = MAX_MISSES
        if sums.count * self.steps * self.A.costs.product > LONG_WORK:
            allowed = max(allowed, MAX_MISSED_SHARE * self.A.shape[1])
        return sums.expected_misses(self.request.tolerance) <= allowed

    def group_dofs(self) -> np.ndarray:
        assert self._traces
        return self._traces.group_dofs(self)

    def left_out_variances(self, lost_shares: np.ndarray) -> np.ndarray:
        if self._traces is None:
            return super().left_out_variances(lost_shares)
        return traces.left_out_variances(self, self._traces.total_dof(self), lost_shares)

    def degrees_of_freedom(self) -> DegreesOfFreedom:
        if self._ridge:
            return self._spectrum.degrees_of_freedom(self._ridge.ridge)
        return super().degrees_of_freedom()

    @functools.cached_property
    def _spectrum(self) -> Spectrum:
        """That of the profiles' Gram matrix: by quadrature, unless all of it takes less work."""
        assert self._ridge
        is_used = self._ridge.is_used
        dtype = self.products.dtype
        order = len(is_used)
        if order <= _quadrature_products(order) or not is_used.any():
            gram = written_out(self._gram, order, dtype)
            return diagonalised(gram[is_used][:, is_used])[0]
        entries, max_steps = QUADRATURE_ENTRIES, MAX_LANCZOS_STEPS
        if self.request.is_hasty:
            entries, max_steps = HASTY_QUADRATURE_ENTRIES, HASTY_LANCZOS_STEPS
        count = math.ceil(entries / order)
        signs = np.random.default_rng(self.request.seed).choice([-1, 1], (count, order))
        probes = (is_used * signs).astype(dtype) / count**0.5
        rules = [lanczos_quadrature(self._gram, probe, max_steps, LEAST_RIDGE) for probe in probes]
        return Spectrum(*np.hstack(rules))


def _probe_count(error: float) -> int:
    """Return the count whose relative error in a standard deviation is at most `error`."""
    return max(round(0.5 / error**2), 2)


def _quadrature_products(order: int) -> int:
    return math.ceil(QUADRATURE_ENTRIES / order) * USUAL_LANCZOS_STEPS


def random_signs(rng: np.random.Generator, shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """Return numbers of modulus 1, whose real and imaginary parts have random signs."""
    parts = 2 if dtype.kind == "c" else 1
    bits = rng.integers(2, size=(shape[0], parts * shape[1]), dtype=np.int8)
    return np.multiply(2 * bits - 1, math.sqrt(1 / parts)).view(dtype)
