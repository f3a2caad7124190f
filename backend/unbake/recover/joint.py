"""All that another method may use of a recovery, in order to fit the geometry along with the materials."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from unbake_kernels.scene.geometry import Geometry

from ..device import torch_device
from ..layout.tangents import tangent_frames
from ..layout.texels import locate_texels
from ..training.loop import Trainable
from .methods.model import BUMPS_BEGIN
from .problem import Problem

NORMAL_MAP_BEGINS = BUMPS_BEGIN  # the progress from which the normal map takes the gradient by the normal
COLOR_LAYERS = 3  # of a recovery's preview: the photo, the fit and the base colour


@dataclass(frozen=True)
class NormalGradient:
    """Of the photos' loss by the shading normal, at n points."""

    triangle: Tensor  # (n,)
    weights: Tensor  # (n, 3): of the triangle's corners
    vector: Tensor  # (n, 3): in the world


class MaterialFit:
    """A recovery's descent. Whoever holds it may move the vertices of its `geometry` between two steps."""

    def __init__(self, problem: Problem) -> None:
        self._fit = problem.fit
        self.geometry: Geometry = problem.fit.estimator.scene.geometry
        self.seed = problem.fit.settings.seed
        self.optimizers = problem.fit.optimizers
        sides = np.array(problem.fit.model.textures.sides)
        texels = locate_texels(problem.bundle, problem.triangles, problem.layout, sides)
        frames = tangent_frames(texels, problem.triangles, problem.triangles.from_sources(problem.layout.uv))
        weights = np.c_[1 - texels.barycentric.sum(1), texels.barycentric].astype(np.float32)
        self._covered, self._triangle, self._weights, self._frames = (
            torch.from_numpy(a).to(torch_device()) for a in (texels.covered, texels.triangle, weights, frames)
        )

    def step(self, index: int, progress: float) -> None:
        self._fit.step(index, progress)

    def halve_batch(self) -> bool:
        return self._fit.halve_batch()

    def normal_gradient(self, rays: int) -> NormalGradient:
        """Of the last step, as if that had traced this many pixels."""
        offsets = self._fit.normal_gradient[self._covered, :2]  # along u and v
        at = offsets.any(1).nonzero()[:, 0]
        vector = (self._frames[at] * offsets[at, :, None]).sum(1) * (rays / self._fit.batch)
        return NormalGradient(self._triangle[at], self._weights[at], vector)

    def preview(self) -> np.ndarray:
        return self._fit.preview()[:COLOR_LAYERS]


class JointFit(Trainable, Protocol):
    """It is trained in place of the plain fit."""

    def save(self) -> None:
        """Keep its own state, whenever the recovery keeps that of the materials."""


MakeJointFit = Callable[[MaterialFit], JointFit]
