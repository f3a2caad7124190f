"""One step of Algorithm 1."""

import math
import time

import numpy as np
import torch
from torch import Tensor

from ..device import torch_device
from ..formats.bundle import Bundle
from ..formats.settings import RadiositySettings
from .guide import Guide
from .losses import FULL_GRADIENT, residual_loss
from .models import Describer, Model, stacked
from .transport import RightSide, Transport
from .view import Viewer, resized

GUIDE_BEGINS, GUIDE_FREEZES = 0.03, 0.14  # of the run: the paper's steps 1,000 and 5,000 of 36,000
MINUTES, SAMPLES = (0.05, 1, 10), (1 << 13, 1 << 16, 1 << 17)  # incident samples in a step, on a CPU
WARM_UP, AVERAGING_BEGINS = 0.3, 0.35  # of the run
COOLING = 2.5  # the logarithm of the first learning rate over the last
DARK, PREVIEW_WIDTH = 0.15, 320  # the first of the usual radiance


class Fit:
    def __init__(
        self,
        bundle: Bundle,
        transport: Transport,
        model: Model,
        settings: RadiositySettings,
        pace: float = 1.0,
    ) -> None:
        """`pace` scales the learning rates."""
        self.bundle, self.transport, self.model, self.settings, self.pace = (
            bundle,
            transport,
            model,
            settings,
            pace,
        )
        self.optimizer = torch.optim.AdamW(model.parameter_groups(), betas=(0.7, 0.99), fused=True)
        self.averages: dict[str, Tensor] = {}
        self._weights = 0.0
        self.durations: list[float] = []
        self.samples = settings.incident + settings.incident % 2
        total = np.interp(settings.minutes, MINUTES, SAMPLES) * (4 if torch_device().type == "cuda" else 1)
        self.batch = max(int(total) // self.samples // 64, 1) * 64
        self.guide = Guide(model.shape.extent, torch.Generator().manual_seed(settings.seed))
        self.describe, self.viewer, self.dark = (
            Describer(transport.scene),
            Viewer(transport, model),
            torch.ones(()),
        )

    @property
    def optimizers(self) -> list[torch.optim.Optimizer]:
        return [self.optimizer, self.guide.optimizer]

    def loss(self, seed: int, progress: float) -> Tensor:
        settings, spots, lobes = self.settings, self.transport.scatter(self.batch, seed), None
        if settings.guiding:
            inputs = self.describe(spots).T
            with torch.set_grad_enabled(GUIDE_BEGINS <= progress < GUIDE_FREEZES):
                lobes = self.guide(inputs[:, :3], inputs[:, 6:9])
        left, group = self.model(spots), self.samples // (2 if "dual" in settings.loss else 1)
        with torch.set_grad_enabled(settings.loss in FULL_GRADIENT):  # or no activation is stored
            right = self.transport.right_side(self.model, spots, self.samples, seed + 1, group, lobes)
            halves = (right.direct + right.bounced).unflatten(3, (2, -1)).mean(4).movedim(3, 0)
        level = left.detach().sum(0).mean(0).abs()
        self.dark = DARK * (level.quantile(0.6) + 0.01 * level.mean()) + 1e-18
        if lobes is not None and lobes.requires_grad:
            self._train_guide(lobes, right, level)
        halves = halves.sum(1, keepdim=True) if len(left) == 1 else halves
        # Early on a point can be far too dark, and its gradient would stall Adam for hundreds of steps.
        bound = halves.detach().sum(1).mean((0, 1)) * max(1 - progress / WARM_UP, 0) ** 2
        dark = (self.dark + bound.clamp_min(self.dark)) / 2
        return residual_loss(settings.loss, left, halves, dark, settings.weight)

    def _train_guide(self, lobes: Tensor, right: RightSide, level: Tensor) -> None:
        """On the diffuse light that light sampling leaves to it."""
        share = (right.bounced.detach()[0].mean(0) / (level[:, None] + self.dark)).clamp(0, 50)
        self.guide.learn(
            lobes, stacked(right.incident.direction).T.reshape(*share.shape, 3).nan_to_num(), share
        )

    def step(self, index: int, progress: float) -> None:
        start = time.monotonic()
        decay = self.pace * min((index + 1) / 4, 1) * math.exp(-COOLING * progress)
        for group in self.optimizer.param_groups:
            group["lr"] = group["rate"] * decay
        seed = int(np.random.default_rng([self.settings.seed, index]).integers(1 << 31))
        self.optimizer.zero_grad()
        self.loss(seed, progress).backward()
        self.optimizer.step()
        if progress >= AVERAGING_BEGINS:
            self._average(progress - AVERAGING_BEGINS + 1e-3)
        self.durations.append(time.monotonic() - start)

    @torch.no_grad()
    def _average(self, weight: float) -> None:
        """Any one step's parameters hold the noise of the last few dozen steps, which would mottle the walls."""
        self._weights += weight
        for name, value in self.model.state_dict().items():
            if name not in self.averages:
                self.averages[name] = value.clone()
            self.averages[name].lerp_(
                torch.where(value.isfinite(), value, self.averages[name]), weight / self._weights
            )

    def parameters(self) -> dict[str, Tensor]:
        """The best so far."""
        return self.averages or self.model.state_dict()

    def preview(self) -> np.ndarray:
        film = self.bundle.film
        if not self.bundle.cameras:
            return np.zeros((1, 1, 1, 3), np.float32)
        size = PREVIEW_WIDTH, max(round(PREVIEW_WIDTH * film.height / film.width), 1)
        picture = self.viewer.picture(self.bundle.camera(None), resized(film, size))
        return picture[None, ..., :3] * (0.25 * DARK / float(self.dark))
