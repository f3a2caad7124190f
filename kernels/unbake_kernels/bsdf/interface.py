"""What the path step asks of a BSDF. Directions are in world space, and point away from the surface."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from ..core.arrays import Bool, Float, Vec2, Vec3


@dataclass
class BSDFEval:
    value: Vec3  # the BSDF times the cosine
    pdf: Float  # per solid angle; detached
    by_albedo: Vec3  # each channel's derivative by its base colour, with multiple scattering held fixed
    # The part of `value` that Cycles counts as diffuse; detached. None is all of it.
    diffuse: Vec3 | None = None
    # The chance that a bounce counts as transmission. None leaves that to the side, as only a fibre does not.
    passing: Float | None = None
    unlit: Bool | None = None  # where next-event estimation gives nothing, as in Cycles
    # The value and the density that Cycles' samples of lamps find besides: refraction about microfacets that face
    # away, which no bounce can draw. It makes rough glass about a tenth brighter under a small lamp.
    spurious: tuple[Vec3, Float] | None = None


class BSDF(Protocol):
    """At one point, for one view direction."""

    def evaluate(self, direction: Vec3) -> BSDFEval: ...

    def sample(self, choice: Float, sample: Vec2) -> Vec3:
        """A direction with the density that `evaluate` reports, or the zero vector for a wasted sample."""
