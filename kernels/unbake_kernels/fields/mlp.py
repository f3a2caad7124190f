"""A ReLU perceptron without biases that runs inside a kernel, on Dr.Jit's cooperative vectors."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
from drjit import nn

from ..core.arrays import Float


def _precision() -> Any:
    """GPUs multiply cooperative vectors in half precision only."""
    return mi.Float if dr.backend_v(mi.Float) == dr.JitBackend.LLVM else mi.Float16


@dataclass
class Mlp:
    weights: Float  # each layer's (outputs, inputs) matrix in turn, as torch optimises them
    sizes: tuple[int, ...]
    layers: tuple[Any, ...]  # the same, in the device's own layout

    @staticmethod
    def build(weights: Float, sizes: tuple[int, ...]) -> Mlp:
        kind = _precision()
        matrices = []
        start = 0
        for inputs, outputs in itertools.pairwise(sizes):
            matrix = kind(dr.gather(mi.Float, weights, dr.arange(mi.UInt32, start, start + inputs * outputs)))
            matrices.append(dr.tensor_t(kind)(matrix, (outputs, inputs)))
            start += inputs * outputs
        return Mlp(weights, sizes, tuple(nn.pack(*matrices, layout="training")[-len(matrices) :]))

    def differentiable(self) -> Mlp:
        """A copy whose `backward` adds up in `dr.grad(weights)`. Make it outside any loop."""
        weights = dr.detach(self.weights)
        dr.enable_grad(weights)
        return Mlp.build(weights, self.sizes)

    def forward(self, x: list[Float]) -> list[Float]:
        vector = nn.CoopVec(*map(_precision(), x))
        for layer in self.layers[:-1]:
            vector = dr.maximum(nn.matvec(layer, vector), 0)
        return [mi.Float(value) for value in nn.matvec(self.layers[-1], vector)]

    def backward(self, x: list[Float], gradient: list[Float]) -> list[Float]:
        """Returns the gradient of the inputs."""
        x = [mi.Float(value) if len(value) > 1 else dr.repeat(value, dr.width(x)) for value in x]
        dr.enable_grad(x)
        total = sum(y * g for y, g in zip(self.forward(x), gradient, strict=True))
        dr.backward_from(total, flags=dr.ADFlag.ClearVertices)
        return [dr.grad(value) for value in x]
