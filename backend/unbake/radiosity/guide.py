"""Learned path guiding (section 3.3): a small network gives each point a mixture of lobes to sample."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from unbake_kernels.core.records import columns
from unbake_kernels.guiding.mixture import LOBES, Lobe

from ..device import torch_device
from ..training.encoding import Features
from ..training.perceptron import first_weights, perceptron

SIZES = (32, 64, 64, 32)  # of the layers: a CPU has no time for the paper's 4x256
CELLS = (2, 5, 12, 30)  # across the scene, for each level of the grid
ENTRIES = 1 << 13  # of each level
PADDING = 0.3  # the value of the spare inputs, which stand in for biases
RATE = 0.01  # Adam's
BETAS = (0.8, 0.99)  # Adam's
LEAST_KAPPA = 0.3  # a lobe's concentration
MOST_KAPPA = 400
KAPPA_SHIFT = 0.5  # off its logit, so that lobes start wide
FIRST_OFFSETS = (
    (1, 1, 1),
    (1, -1, -1),
    (-1, 1, -1),
    (-1, -1, 1),
)  # from the normal, so that lobes start apart
OFFSET_SCALE = 0.4  # of those
LOG_PDF_FLOOR = (
    -5.0
)  # a uniform density beside the lobes', which bounds the loss of a direction that they miss
# The network's outputs for one lobe.
MEAN = slice(0, 3)
KAPPA_LOGIT = slice(3, 4)
WEIGHT_LOGIT = slice(4, 5)
LOBE_OUTPUTS = 5
# The same lobe as the kernels read it.
AXIS = columns(Lobe)["axis"]
WEIGHT = columns(Lobe)["weight"].start


class Guide(nn.Module):
    def __init__(self, extent: float, generator: torch.Generator) -> None:
        super().__init__()
        self.features = Features(np.array(CELLS) / extent, ENTRIES)
        self._run = perceptron(SIZES)
        self.weights = nn.Parameter(first_weights(SIZES, generator))
        self.to(torch_device())
        self.optimizer = torch.optim.Adam(self.parameters(), RATE, BETAS, fused=True)

    def forward(self, position: Tensor, normal: Tensor) -> Tensor:
        """From (points, 3) to (points, LOBES, 4), as `Mixture` reads them."""
        x = torch.cat([self.features(position.contiguous()), normal], 1)
        raw = self._run(functional.pad(x, (0, SIZES[0] - x.shape[1]), value=PADDING), self.weights)
        raw = raw[:, : LOBE_OUTPUTS * LOBES].reshape(-1, LOBES, LOBE_OUTPUTS)
        offsets = OFFSET_SCALE * raw.new_tensor(FIRST_OFFSETS)
        mean = functional.normalize(raw[..., MEAN] + normal[:, None] + offsets, dim=2)
        sharpness = (raw[..., KAPPA_LOGIT] - KAPPA_SHIFT).sigmoid()
        kappa = LEAST_KAPPA * (math.log(MOST_KAPPA / LEAST_KAPPA) * sharpness).exp()
        return torch.cat([mean * kappa, raw[..., WEIGHT_LOGIT].softmax(1)], 2)

    def learn(self, lobes: Tensor, directions: Tensor, light: Tensor) -> None:
        """Maximum likelihood of (points, samples, 3) directions, each weighted by its share of the light."""
        kappa = lobes[..., AXIS].norm(dim=2)
        peak = (lobes[..., WEIGHT] * kappa / (2 * math.pi * -torch.expm1(-2 * kappa)) + 1e-20).log() - kappa
        logs = (directions @ lobes[..., AXIS].mT + peak[:, None]).logsumexp(2)
        self.optimizer.zero_grad()
        (-(light * torch.logaddexp(logs, logs.new_tensor(LOG_PDF_FLOOR))).mean()).backward()
        self.optimizer.step()
