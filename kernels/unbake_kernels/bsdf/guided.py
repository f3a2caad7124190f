"""Path guiding: a BSDF that leaves a share of its samples to another distribution.

The density is the mixture's, which amounts to one-sample MIS under the balance heuristic.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import drjit as dr

from ..core.arrays import Float, Vec2, Vec3, divide
from .interface import BSDF, BSDFEval


class Guide(Protocol):
    """A distribution of directions."""

    def pdf(self, direction: Vec3) -> Float: ...

    def sample(self, choice: Float, sample: Vec2) -> Vec3: ...


@dataclass
class GuidedBSDF:
    bsdf: BSDF
    guide: Guide
    share: Float  # of the samples, which the guide draws

    def evaluate(self, direction: Vec3) -> BSDFEval:
        # First, since a guide may loop, and Dr.Jit shares no subexpressions across a loop.
        guide_pdf = self.guide.pdf(direction)
        unguided = self.bsdf.evaluate(direction)
        return replace(unguided, pdf=dr.lerp(unguided.pdf, guide_pdf, self.share))

    def sample(self, choice: Float, sample: Vec2) -> Vec3:
        unguided = self.bsdf.sample(divide(choice - self.share, 1 - self.share), sample)
        return dr.select(choice < self.share, self.guide.sample(divide(choice, self.share), sample), unguided)
