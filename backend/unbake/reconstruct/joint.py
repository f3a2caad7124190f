"""Stage 2's second half: a recovery whose gradient by the normal moves the vertices, until a normal map takes over."""

from collections.abc import Callable

import numpy as np
import torch

from ..photos.loading import Photos
from ..recover.joint import NORMAL_MAP_BEGINS, MaterialFit
from .appearance import Appearance
from .refine import ShapeFit
from .shape import Shape

SHAPING_BEGINS = 0.1  # of the recovery; before that the materials are too far off
SCHEDULE_BEGINS = 0.5  # of the shape's own learning rates, as it has been refined once already


class ShapeAndMaterials:
    def __init__(
        self,
        materials: MaterialFit,
        shape: Shape,
        photos: Photos,
        appearance: Appearance,
        save: Callable[[], None],
        only_shape: bool,
    ) -> None:
        """With `only_shape` the run ends where the normal map would begin."""
        self.materials, self.save = materials, save
        self.span = NORMAL_MAP_BEGINS if only_shape else 1.0
        self.shape_fit = ShapeFit(shape, materials.geometry, photos, appearance, materials.seed + 1)
        self.settled = False

    @property
    def optimizers(self) -> list[torch.optim.Optimizer]:
        return [*self.materials.optimizers, *self.shape_fit.optimizers]

    def halve_batch(self) -> bool:
        return self.materials.halve_batch() | self.shape_fit.halve_batch()

    def step(self, index: int, progress: float) -> None:
        self.materials.step(index, progress * self.span)
        shaping = (progress * self.span - SHAPING_BEGINS) / (NORMAL_MAP_BEGINS - SHAPING_BEGINS)
        if 0 <= shaping < 1:
            schedule = SCHEDULE_BEGINS + shaping * (1 - SCHEDULE_BEGINS)
            self.shape_fit.step(index, schedule, self.materials.normal_gradient(self.shape_fit.batch))
        elif shaping >= 1 and not self.settled:
            self.shape_fit.shape.place(self.materials.geometry)
            self.settled = True

    def preview(self) -> np.ndarray:
        return np.concatenate(list(self.materials.preview()), 1)[None]
