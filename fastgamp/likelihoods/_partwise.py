"""Turns a likelihood of a real z into one that measures each part of a complex z separately.

A circular Gaussian has independent parts, with half its variance in each. So the posterior of z is
the product of two real ones, and the real likelihood's compiled code serves both.
"""

from collections.abc import Callable, Sequence
from dataclasses import field
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from fastgamp.common.checks import Parameter
from fastgamp.kernels.calls import call
from fastgamp.kernels.jit import jit
from fastgamp.kernels.planes import Layout
from fastgamp.kernels.task import Task, span
from fastgamp.likelihoods._base import Likelihood, OfRows
from fastgamp.model.base import Slot, Values

_REAL = Layout(is_complex=False)


class Partwise(Likelihood):
    """``p(y | z) = p(Re y | Re z) p(Im y | Im z)`` if the measurements y are complex.

    A subclass defines the real likelihood, whose `var` is that of Gaussian noise on z. With complex
    measurements that noise is circular.
    """

    measurements: ClassVar[Sequence[str]]  # the names of the fields that hold them
    if TYPE_CHECKING:  # at run time this annotation would make a field
        var: Parameter = field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        kinds = {np.iscomplexobj(getattr(self, name)) for name in self.measurements}
        if len(kinds) > 1:
            raise TypeError(f"{' and '.join(self.measurements)} must be both real or both complex")
        self._set(traits=self.traits._replace(allows_complex=kinds.pop()))

    @property
    def is_partwise(self) -> bool:
        return self.traits.allows_complex

    def check_allows_complex(self) -> None:
        if not self.is_partwise:
            names = " and ".join(self.measurements)
            raise ValueError(
                f"{self.title} has real {names}, but this problem is complex; give complex {names},"
                " with the measurements of z's real part and those of its imaginary part"
            )

    def real_and_imaginary(self) -> tuple[Self, Self]:
        return self._of_part(np.real), self._of_part(np.imag)

    def _of_part(self, part_of: Callable[[Parameter], Parameter]) -> Self:
        """Return the real likelihood of one part."""
        values = {}
        for name in (*self.measurements, "offset"):
            part = part_of(getattr(self, name))
            # An array with gaps would take a kernel of its own.
            values[name] = np.ascontiguousarray(part) if np.ndim(part) else part
        traits = self.traits._replace(allows_complex=False)
        return self.with_values(**values, var=self.var / 2, traits=traits)

    def bind(self, slot: Slot) -> Task:
        if not self.is_partwise:
            return super().bind(slot)
        chunks, _, block = slot.outputs.shape
        inputs = np.empty((2, 2, slot.inputs.shape[1]))  # for each part, p and p_var
        outputs = np.empty((2, chunks, 4, block))
        denoisers = [
            model.bind(slot._replace(layout=_REAL, inputs=inputs[k], outputs=outputs[k]))
            for k, model in enumerate(self.real_and_imaginary())
        ]
        return Task(_denoise_parts, slot.inputs, inputs, *denoisers, outputs, slot.outputs)

    def _bind_loss(self, shape: tuple[int, ...], dtype: type) -> OfRows:
        if not self.is_partwise:
            return super()._bind_loss(shape, dtype)
        real, imaginary = self.real_and_imaginary()
        return lambda z: [real.loss(z.real) + imaginary.loss(z.imag)]

    def _bind_slopes(self, shape: tuple[int, ...], dtype: type) -> OfRows:
        if not self.is_partwise:
            return super()._bind_slopes(shape, dtype)
        real, imaginary = self.real_and_imaginary()

        def slopes(z: np.ndarray) -> list[np.ndarray]:
            gradient = np.empty(shape, complex)
            gradient.real, real_curvature = real.slopes(z.real)
            gradient.imag, imaginary_curvature = imaginary.slopes(z.imag)
            return [gradient / 2, (real_curvature + imaginary_curvature) / 4]

        return slopes

    def scores(self, p: np.ndarray, p_var: np.ndarray) -> Values:
        if not self.is_partwise:
            return super().scores(p, p_var)
        real, imaginary = self.real_and_imaginary()
        real_scores = real.scores(p.real, p_var / 2)
        imaginary_scores = imaginary.scores(p.imag, p_var / 2)
        return {name: real_scores[name] + imaginary_scores[name] for name in real_scores}


@jit
def _denoise_parts(
    chunk: int,
    start: int,
    stop: int,
    inputs: np.ndarray,
    inputs_by_part: np.ndarray,
    real_denoiser: int,
    imaginary_denoiser: int,
    outputs_by_part: np.ndarray,
    outputs_by_chunk: np.ndarray,
) -> None:
    """Run each part's denoiser at half of p_var, and join their outputs.

    The parts' z_var add up. Since s and nu_s are divided by p_var once and twice, the complex ones
    are half of the parts' s, and a quarter of the sum of their nu_s.
    """
    for part in range(2):
        for i in span(start, stop):
            inputs_by_part[part, 0, i] = inputs[part, i]
            inputs_by_part[part, 1, i] = inputs[2, i] / 2
    call(real_denoiser, chunk, start, stop)
    call(imaginary_denoiser, chunk, start, stop)

    real = outputs_by_part[0, chunk]
    imaginary = outputs_by_part[1, chunk]
    outputs = outputs_by_chunk[chunk]
    for k in span(0, stop - start):  # s and nu_s
        outputs[0, k] = real[0, k] / 2
        outputs[1, k] = imaginary[0, k] / 2
        outputs[2, k] = (real[1, k] + imaginary[1, k]) / 4
    for k in span(0, stop - start):  # z and z_var
        outputs[3, k] = real[2, k]
        outputs[4, k] = imaginary[2, k]
        outputs[5, k] = real[3, k] + imaginary[3, k]
