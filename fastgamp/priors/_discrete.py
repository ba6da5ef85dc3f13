"""A prior on a finite alphabet."""

from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Annotated

import numpy as np

from fastgamp.common import checks
from fastgamp.common.checks import Parameter
from fastgamp.kernels import simd
from fastgamp.kernels.jit import borrowing
from fastgamp.kernels.memory import aligned_zeros
from fastgamp.kernels.simd import load, store
from fastgamp.kernels.special import exp_negative
from fastgamp.kernels.task import Static, Task, constant, span
from fastgamp.model.base import Moments, Slot, Traits
from fastgamp.model.pieces import Normal, Piece, log
from fastgamp.priors._base import Prior

# So many entries are denoised together, or half as many if a batch's problems have no more.
_WIDTH = 16


@borrowing
def _denoise_symbols(
    chunk: int,
    start: int,
    stop: int,
    values: np.ndarray,
    log_weights: np.ndarray,
    inputs: np.ndarray,
    outputs: np.ndarray,
    owners: np.ndarray,
    scratch: np.ndarray,
    shapes: tuple[Static, Static, Static, Static],
) -> None:
    """Do what `fastgamp.kernels.entrywise.denoise` does, with an entry in each vector lane.

    A loop over the alphabet inside a scalar denoiser would keep that from being vectorised.

    `values` holds the alphabet's real and imaginary parts, and then the factors by which the parts
    of h and the precision enter each value's log mass. `log_weights` has one row, or one for each
    entry. ``scratch[chunk]`` holds `width` numbers for each value, and three times that many more.
    """
    parts, lane_count, lanes, number = shapes
    width = constant(lane_count)
    count = values.shape[1]
    masses = scratch[chunk, : count * width]
    planes = scratch[chunk, count * width :]  # the inputs, and later the outputs
    real_parts, imaginary_parts = values[0], values[1]
    last = constant(parts)
    shared_weights = log_weights[0]

    for first in range(start, stop, width):
        length = min(width, stop - first)
        for plane in range(last + 1):
            for lane in span(0, length):
                planes[np.uint64(plane * width) + lane] = inputs[plane, np.uint64(first) + lane]
        if len(log_weights) > 1:
            for lane in range(length):
                entry = owners[first + lane] if len(owners) else first + lane
                for k in range(count):
                    masses[k * width + lane] = log_weights[entry, k]

        # The masses are relative to the highest, so that none overflows.
        highest = simd.zeros(masses, lanes) + simd.of_number(-np.inf)
        for k in range(count):
            if len(log_weights) > 1:
                log_mass = load(masses, (k * width,), lanes)
            else:
                log_mass = simd.zeros(masses, lanes) + load(shared_weights, (k,), number)
            for plane in range(last + 1):
                factor = simd.of_number(values[2 + plane, np.uint64(k)])
                log_mass = log_mass + factor * load(planes, (plane * width,), lanes)
            store(masses, (k * width,), log_mass)
            highest = simd.maximum(highest, log_mass)
        for k in range(count):
            store(masses, (k * width,), highest - load(masses, (k * width,), lanes))
        for i in span(0, len(masses)):
            masses[i] = exp_negative(masses[i])

        total = real = imaginary = scatter = simd.zeros(masses, lanes)
        for k in range(count):
            mass = load(masses, (k * width,), lanes)
            total = total + mass
            real = real + mass * load(real_parts, (k,), number)
            imaginary = imaginary + mass * load(imaginary_parts, (k,), number)
        scale = simd.of_number(1.0) / total
        real = real * scale
        imaginary = imaginary * scale
        # A second pass keeps the relative accuracy of a tiny variance.
        for k in range(count):
            real_gap = real - load(real_parts, (k,), number)
            imaginary_gap = imaginary - load(imaginary_parts, (k,), number)
            squared_gap = real_gap * real_gap + imaginary_gap * imaginary_gap
            scatter = scatter + load(masses, (k * width,), lanes) * squared_gap

        store(planes, (0,), real)
        store(planes, (width,), imaginary)
        store(planes, (last * width,), scatter * scale)
        for plane in range(last + 1):
            for lane in span(0, length):
                output = planes[np.uint64(plane * width) + lane]
                outputs[chunk, plane, np.uint64(first - start) + lane] = output


def _check_weights(name: str, value: Parameter) -> np.ndarray:
    """Return weights that add up to 1 along their last axis."""
    array = checks.numeric_array(name, value)
    if array.ndim < 2 or array.size == array.shape[-1]:
        return checks.weights(name, array.ravel())
    if array.ndim > 3:
        raise ValueError(f"{name} may have at most three axes; got shape {array.shape}")
    checks.require(name, array, np.isfinite(array), "finite")
    checks.require(name, array, array.real >= 0, "at least 0")
    array = checks.real_vector(name, array.ravel()).reshape(array.shape)
    totals = array.sum(axis=-1)
    checks.require(f"the sum of {name}", totals, totals > 0, "positive")
    # Checking them again must not change their bits.
    scaled = array / np.where(abs(totals - 1) < 1e-14, 1.0, totals)[..., None]
    scaled.flags.writeable = False
    return scaled


class Discrete(Prior):
    """``P(x_j = values_k) = weights_jk``. It has the MMSE mode only.

    Parameters
    ----------
    values : array_like
        The alphabet that all entries share: real numbers, or a complex constellation.
    weights : array_like, optional
        The last axis has one for each value, and they are scaled to add up to 1. By default all
        are equal. Any axes before it are those of x, so that each symbol has its own prior: the
        shape is (n, values) for one problem, and broadcasts against (b, n, values) for a batch.

    See Also
    --------
    fastgamp.Result.symbol_prob : The posterior and the extrinsic probabilities of the values.
    """

    values: checks.Vector
    _: KW_ONLY
    weights: Annotated[Parameter, _check_weights] = None

    tables = ("values", "weights")
    denoisers = {"mmse": _denoise_symbols}
    traits = Traits(allows_complex=True)

    def __post_init__(self) -> None:
        count = checks.count("the number of values", len(checks.vector("values", self.values)))
        weights = np.ones(count) if self.weights is None else self.weights
        weights = checks.numeric_array("weights", weights)
        if weights.ndim < 2 or weights.shape == (count, 1):
            checks.length("weights", weights.ravel(), count, f"values has {count}")
            weights = weights.ravel()
        elif weights.shape[-1] != count:
            raise ValueError(
                f"weights has shape {weights.shape}, but its last axis must have one entry for each"
                f" of the {count} values"
            )
        self._set(weights=weights)
        super().__post_init__()

    @property
    def per_entry(self) -> dict[str, np.ndarray]:
        if self.weights.ndim == 1:
            return {}
        return {f"weights[..., {k}]": self.weights[..., k] for k in range(len(self.values))}

    def as_fields(self, per_entry: Mapping[str, Parameter]) -> Mapping[str, Parameter]:
        if not per_entry:
            return {}
        weights = np.stack(list(per_entry.values()), axis=-1)
        weights.flags.writeable = False
        return {"weights": weights}

    def known_moments(self) -> Moments:
        weights = self._weights_by_entry
        mean = np.sum(weights * self.values, axis=-1)
        return mean, np.sum(weights * abs(self.values - mean[..., None]) ** 2, axis=-1)

    @property
    def _weights_by_entry(self) -> np.ndarray:
        """The weights that all entries share, or a row of them for each."""
        return self.weights.reshape(-1, len(self.values)) if self.weights.ndim > 1 else self.weights

    def bind(self, slot: Slot) -> Task:
        values = self.values
        parts = slot.layout.parts
        # A value's log mass is ``parts (Re(conj(value) h) - precision |value|^2 / 2)``.
        factors = [*(values.real, values.imag)[:parts], -(abs(values) ** 2) / 2]
        is_short = self.n_stacked > 1 and slot.inputs.shape[1] <= self.n_stacked * _WIDTH // 2
        width = _WIDTH // 2 if is_short else _WIDTH
        return Task(
            _denoise_symbols,
            np.array([values.real, values.imag, *(parts * factor for factor in factors)]),
            log(self.weights).reshape(-1, len(values)),
            slot.inputs,
            slot.outputs,
            np.zeros(0, np.int64) if slot.owners is None else slot.owners,
            aligned_zeros((len(slot.outputs), (len(values) + 3) * width)),
            (Static(parts), Static(width), Static((width,)), Static((1,))),
        )

    def pieces(self) -> list[Piece]:
        log_weights = log(self._weights_by_entry).T
        return list(map(Normal, log_weights, self.values, np.zeros(len(self.values))))

    def alphabet(self) -> np.ndarray:
        return self.values
