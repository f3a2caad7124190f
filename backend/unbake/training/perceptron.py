"""ReLU networks that torch or tiny-cuda-nn runs."""

import importlib.util
import itertools
import math
from collections.abc import Callable, Sequence

import torch

from ..device import torch_device

Network = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]
HALF_GRADIENT = 512.0  # the absolute sum of a gradient in half floats, which reach 65,504
WIDEST_FUSED = 128  # neurons: the most that tiny-cuda-nn's fully fused kernel takes


def first_weights(sizes: Sequence[int], generator: torch.Generator) -> torch.Tensor:
    """He's. The last layer starts at zero, so that the network starts as a constant."""
    *hidden, last = itertools.pairwise(sizes)
    layers = [
        torch.randn(inputs * outputs, generator=generator) * math.sqrt(2 / inputs)
        for inputs, outputs in hidden
    ]
    return torch.cat([*layers, torch.zeros(math.prod(last))])


def in_half_range(network: Network) -> Network:
    """For a network in half floats. Some losses are sums over a batch and some are means: no fixed scale suits both."""

    def run(x: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        scale = x.new_ones(())
        inputs = [one.view_as(one) for one in (x, weights)]
        y = network(*inputs).float()
        if y.requires_grad:
            y.register_hook(lambda g: g / scale.copy_(g.abs().sum().clamp_min(1e-30) / HALF_GRADIENT))
            for one in inputs:
                if one.requires_grad:
                    one.register_hook(lambda g: g * scale)
        return y

    return run


def perceptron(sizes: Sequence[int]) -> Network:
    """A function of inputs and flat weights. It has no biases, so torch and tiny-cuda-nn read the same weights."""
    if torch_device().type == "cuda" and importlib.util.find_spec("tinycudann"):
        import tinycudann

        kind = "FullyFusedMLP" if sizes[1] <= WIDEST_FUSED else "CutlassMLP"
        config = {"otype": kind, "activation": "ReLU", "output_activation": "None"}
        fused = tinycudann.Network(
            sizes[0], sizes[-1], config | {"n_neurons": sizes[1], "n_hidden_layers": len(sizes) - 2}
        )
        fused.loss_scale = 1.0
        return in_half_range(lambda x, weights: torch.func.functional_call(fused, {"params": weights}, (x,)))
    shapes = list(itertools.pairwise(sizes))
    halved = torch_device().type == "cpu" and torch.cpu._is_avx512_bf16_supported()

    def run(x: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        with torch.autocast("cpu", torch.bfloat16, enabled=halved):
            for index, matrix in enumerate(weights.split([a * b for a, b in shapes])):
                x = torch.nn.functional.linear(x.relu_() if index else x, matrix.view(shapes[index][::-1]))
        return x.float()

    return run
