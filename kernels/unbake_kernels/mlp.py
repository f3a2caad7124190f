"""A perceptron with two hidden layers that runs inside a kernel, where torch cannot reach.

Dr.Jit's cooperative vectors need half-precision weights in an opaque layout on GPUs, which a torch optimiser
cannot share, so this one loops over the first hidden layer and keeps the second in registers.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from .arrays import Bool, Float, UInt, repeat


@dataclass
class _Sums:
    unit: UInt
    values: list[Float]


@dataclass
class Mlp:
    """`weights` holds, for each unit of the first layer, its inputs' weights, its bias and its outgoing
    weights; then the second layer's biases; then the (outputs, width) matrix of the last layer."""

    weights: Float
    inputs: int
    width: int
    outputs: int

    @property
    def stride(self) -> int:
        return self.inputs + 1 + self.width

    def _weight(self, index: UInt | int) -> Float:
        return dr.gather(mi.Float, self.weights, mi.UInt32(index))

    def _first(self, unit: UInt, x: list[Float]) -> Float:
        return dr.maximum(sum(self._weight(unit * self.stride + i) * v for i, v in enumerate([*x, 1.0])), 0)

    def _second(self, x: list[Float]) -> list[Float]:
        def add_unit(sums: _Sums) -> None:
            hidden, start = self._first(sums.unit, x), sums.unit * self.stride + self.inputs + 1
            sums.values = [v + self._weight(start + j) * hidden for j, v in enumerate(sums.values)]
            sums.unit = sums.unit + 1

        sums = _Sums(self._zero(x), [self._weight(self.width * self.stride + j) for j in range(self.width)])
        repeat(sums, lambda sums: sums.unit < self.width, add_unit)
        return [dr.maximum(v, 0) for v in sums.values]

    @staticmethod
    def _zero(x: list[Float]) -> UInt:
        return dr.zeros(mi.UInt32, dr.width(x))

    def _last(self, output: int, j: int) -> int:
        return self.width * (self.stride + 1 + output) + j

    def forward(self, x: list[Float]) -> list[Float]:
        second = self._second(x)
        return [
            sum(self._weight(self._last(o, j)) * h for j, h in enumerate(second)) for o in range(self.outputs)
        ]

    def backward(self, target: Float, x: list[Float], gradient: list[Float], active: Bool) -> list[Float]:
        """Add the weights' gradient to `target`, and return that of the inputs."""

        def add(index: UInt | int, value: Float) -> None:
            dr.scatter_add(target, value, mi.UInt32(index), active, mode=dr.ReduceMode.Local)

        inner = []
        for j, hidden in enumerate(self._second(x)):
            for o, g in enumerate(gradient):
                add(self._last(o, j), g * hidden)
            back = sum(self._weight(self._last(o, j)) * g for o, g in enumerate(gradient))
            inner.append(dr.select(hidden > 0, back, 0))
            add(self.width * self.stride + j, inner[j])

        def back_unit(sums: _Sums) -> None:
            hidden, start = self._first(sums.unit, x), sums.unit * self.stride
            for j, g in enumerate(inner):
                add(start + self.inputs + 1 + j, g * hidden)
            back = sum(self._weight(start + self.inputs + 1 + j) * g for j, g in enumerate(inner))
            back = dr.select(hidden > 0, back, 0)
            for i, v in enumerate([*x, 1.0]):
                add(start + i, back * v)
            sums.values = [v + self._weight(start + i) * back for i, v in enumerate(sums.values)]
            sums.unit = sums.unit + 1

        sums = _Sums(self._zero(x), [mi.Float(0) for _ in x])
        repeat(sums, lambda sums: sums.unit < self.width, back_unit)
        return sums.values
