"""Learned path guiding (section 3.3): a small network gives each point a mixture of lobes to sample."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from unbake_kernels.guiding.mixture import LOBES

from ..device import torch_device
from ..training.encoding import Features
from ..training.perceptron import first_weights, perceptron

SIZES, CELLS, ENTRIES = (32, 64, 64, 32), (2, 5, 12, 30), 1 << 13
BLUNTEST, SHARPEST, RATE = 0.3, 400, 0.01
LEANS = ((1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1))  # so that the lobes start apart


class Guide(nn.Module):
    def __init__(self, extent: float, generator: torch.Generator) -> None:
        super().__init__()
        self.features, self._run = Features(np.array(CELLS) / extent, ENTRIES), perceptron(SIZES)
        self.weights = nn.Parameter(first_weights(SIZES, generator))
        self.to(torch_device())
        self.optimizer = torch.optim.Adam(self.parameters(), RATE, (0.8, 0.99), fused=True)

    def forward(self, position: Tensor, normal: Tensor) -> Tensor:
        """From (points, 3) to (points, LOBES, 4), as `Mixture` reads them."""
        x = torch.cat([self.features(position.contiguous()), normal], 1)
        raw = self._run(functional.pad(x, (0, SIZES[0] - x.shape[1]), value=0.3), self.weights)
        raw = raw[:, : 5 * LOBES].reshape(-1, LOBES, 5)
        mean = functional.normalize(raw[..., :3] + normal[:, None] + 0.4 * raw.new_tensor(LEANS), dim=2)
        kappa = BLUNTEST * (math.log(SHARPEST / BLUNTEST) * (raw[..., 3:4] - 0.5).sigmoid()).exp()
        return torch.cat([mean * kappa, raw[..., 4:].softmax(1)], 2)

    def learn(self, lobes: Tensor, directions: Tensor, light: Tensor) -> None:
        """Maximum likelihood of (points, samples, 3) directions, each weighted by its share of the light."""
        kappa = lobes[..., :3].norm(dim=2)
        peak = (lobes[..., 3] * kappa / (2 * math.pi * -torch.expm1(-2 * kappa)) + 1e-20).log() - kappa
        logs = (directions @ lobes[..., :3].mT + peak[:, None]).logsumexp(2)
        self.optimizer.zero_grad()
        (-(light * torch.logaddexp(logs, logs.new_tensor(-5.0))).mean()).backward()
        self.optimizer.step()
