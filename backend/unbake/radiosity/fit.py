"""One step of Algorithm 1."""

import math
import time
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unbake_kernels.scene.interactions import SurfaceInteractions

from ..device import torch_device
from ..formats.bundle import Bundle
from ..formats.settings import RadiositySettings
from ..gpu_memory import affordable, halved
from ..training.residual import FULL_GRADIENT, conserving_scale, relative_scale, residual_loss
from .guide import Guide
from .models import HIDDEN, NORMAL, POSITION, SETTLING, AttributeReader, GridModel, Model, stacked
from .transport import RightSide, Transport
from .view import Viewer, resized

# Shares of the run.
GUIDE_BEGINS = 0.03  # the paper's step 1,000 of 36,000
GUIDE_FREEZES = 0.4  # its step 5,000 would be 0.14
WARM_UP = 0.3  # for which Adam's gradient at a point that is far too dark is bounded
AVERAGING_BEGINS = 0.35

AVERAGING_STRIDE = 4  # steps: those between them are much the same
MINUTES = (0.05, 1, 10)  # lengths of a run ...
SAMPLES = (1 << 13, 1 << 16, 1 << 17)  # ... and the incident samples of a step in each, on a CPU
GPU_GAIN = 4  # times as many on CUDA
SAMPLE_BYTES = 2048  # that a step needs for each
NEURON_BYTES = 8  # more, wherever a network is differentiated
BATCH_UNIT = 64  # points: a batch is a multiple of it
RAMP_STEPS = 4  # over which the learning rate first rises
DECAY = 1.8  # the logarithm of the first learning rate over the last
DARK = 0.15  # of the usual radiance: errors in darker points count as if they were this bright
USUAL_QUANTILE = 0.6  # of the points' radiance, which is the usual one ...
USUAL_MEAN_SHARE = 0.01  # ... with this much of their mean, for a scene that is mostly black
MOST_GUIDE_WEIGHT = 50  # of one incident sample, against its point's own radiance
PREVIEW_WIDTH = 320  # pixels
PREVIEW_LEVEL = 0.25  # at which a preview shows the usual radiance


class Fit:
    def __init__(
        self,
        bundle: Bundle,
        transport: Transport,
        model: Model,
        settings: RadiositySettings,
        rate_scale: float = 1.0,
    ) -> None:
        """`rate_scale` multiplies the learning rates."""
        self.bundle = bundle
        self.transport = transport
        self.model = model
        self.settings = settings
        self.rate_scale = rate_scale
        # A full gradient also reaches features that no point gives a curvature, where a Newton step has no bound.
        self.newton = model if isinstance(model, GridModel) and settings.loss not in FULL_GRADIENT else None
        self.optimizer = self.newton.newton_optimizer() if self.newton else model.optimizer()
        self.averages: dict[str, Tensor] = {}
        self._weights = 0.0
        self._settling = False
        self.durations: list[float] = []
        self.samples = settings.incident + settings.incident % 2
        total = np.interp(settings.minutes, MINUTES, SAMPLES) * (
            GPU_GAIN if torch_device().type == "cuda" else 1
        )
        neurons = sum(HIDDEN.get(model.shape.model, ()))
        differentiated = 1 + self.samples * (settings.loss in FULL_GRADIENT)
        each = self.samples * SAMPLE_BYTES + differentiated * neurons * NEURON_BYTES
        self.batch = max(affordable(int(total) // self.samples, each) // BATCH_UNIT, 1) * BATCH_UNIT
        self.guide = Guide(model.shape.extent, torch.Generator().manual_seed(settings.seed))
        self.attributes = AttributeReader(transport.scene)
        self.viewer = Viewer(transport, model)
        self.dark = torch.ones(())

    @property
    def optimizers(self) -> list[torch.optim.Optimizer]:
        return [self.optimizer, self.guide.optimizer]

    def halve_batch(self) -> bool:
        before, self.batch = self.batch, halved(self.batch, BATCH_UNIT)
        return self.batch < before

    def _sides(self, points: SurfaceInteractions, seed: int, progress: float) -> tuple[Tensor, Tensor]:
        """The left-hand side, and the right one from each half of the incident samples."""
        settings = self.settings
        lobes = None
        if settings.guiding:
            inputs = self.attributes(points).T
            with torch.set_grad_enabled(GUIDE_BEGINS <= progress < GUIDE_FREEZES):
                lobes = self.guide(inputs[:, POSITION], inputs[:, NORMAL])
        left = self.model(points)
        group = self.samples // (2 if "dual" in settings.loss else 1)
        with torch.set_grad_enabled(settings.loss in FULL_GRADIENT):  # or no activation is stored
            right = self.transport.right_side(self.model, points, self.samples, seed + 1, group, lobes)
            halves = (right.direct + right.bounced).unflatten(3, (2, -1)).mean(4).movedim(3, 0)
        level = left.detach().sum(0).mean(0).abs()
        self.dark = DARK * (level.quantile(USUAL_QUANTILE) + USUAL_MEAN_SHARE * level.mean()) + 1e-18
        if lobes is not None and lobes.requires_grad:
            self._train_guide(lobes, right, level)
        return left, halves.sum(1, keepdim=True) if len(left) == 1 else halves

    def _scale(self, left: Tensor, halves: Tensor, progress: float) -> Tensor:
        if self.newton:
            return conserving_scale(left, self.dark / DARK)
        # Early on a point can be far too dark, and its gradient would stall Adam for hundreds of steps.
        bound = halves.detach().sum(1).mean((0, 1)) * max(1 - progress / WARM_UP, 0) ** 2
        return relative_scale(left, (self.dark + bound.clamp_min(self.dark)) / 2)

    def backward(self, points: SurfaceInteractions, seed: int, progress: float) -> Tensor:
        """Leaves the loss's gradient with the model, and returns its curvature by each lobe's logarithm."""
        left, halves = self._sides(points, seed, progress)
        scale = self._scale(left, halves, progress)
        residual_loss(self.settings.loss, left, halves, scale, self.settings.weight).backward()
        return (left.detach() * scale).square()

    def _train_guide(self, lobes: Tensor, right: RightSide, level: Tensor) -> None:
        """On the diffuse light that light sampling leaves to it."""
        share = (right.bounced.detach()[0].mean(0) / (level[:, None] + self.dark)).clamp(0, MOST_GUIDE_WEIGHT)
        self.guide.learn(
            lobes, stacked(right.incident.direction).T.reshape(*share.shape, 3).nan_to_num(), share
        )

    def step(self, index: int, progress: float) -> None:
        start = time.perf_counter()
        decay = self.rate_scale * min((index + 1) / RAMP_STEPS, 1) * math.exp(-DECAY * progress)
        for group in self.optimizer.param_groups:
            group["lr"] = group["rate"] * decay * (progress <= group.get("ends", 1))
        if self.newton and progress > SETTLING:
            self._settle()
        # Before the step, since the guard has only then taken out what is not finite.
        if progress >= AVERAGING_BEGINS and (index % AVERAGING_STRIDE == 0 or not self._weights):
            self._average(max(progress - (SETTLING if self._settling else AVERAGING_BEGINS), 0) + 1e-3)
        seed = int(np.random.default_rng([self.settings.seed, index]).integers(1 << 31))
        self.model.zero_grad()
        points = self.transport.scatter(self.batch, seed)
        curvatures = self.backward(points, seed, progress)
        if self.newton:
            self.newton.descend(self.optimizer, points, curvatures)
        else:
            if isinstance(self.model, GridModel):
                self.model.share_gradient()
            self.optimizer.step()
        self.durations.append(time.perf_counter() - start)

    def _settle(self) -> None:
        if not self._settling:
            self.model.load_state_dict(self.parameters())
            self._settling, self._weights = True, 0.0

    @torch.no_grad()
    def _average(self, weight: float) -> None:
        """Any one step's parameters hold the noise of the last few dozen steps, which would mottle the walls."""
        self._weights += weight
        for name, value in self.model.state_dict().items():
            if name not in self.averages:
                self.averages[name] = value.clone()
            self.averages[name].lerp_(value, weight / self._weights)

    def parameters(self) -> dict[str, Tensor]:
        """The best so far."""
        return self.averages or self.model.state_dict()

    def preview(self) -> np.ndarray:
        film = self.bundle.film
        if not self.bundle.cameras:
            return np.zeros((1, 1, 1, 3), np.float32)
        size = PREVIEW_WIDTH, max(round(PREVIEW_WIDTH * film.height / film.width), 1)
        picture = self.viewer.picture(self.bundle.camera(None), replace(resized(film, size), exposure=1))
        return picture[None, ..., :3] * (PREVIEW_LEVEL * DARK / float(self.dark))
