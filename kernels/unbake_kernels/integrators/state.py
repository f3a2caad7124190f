"""What the path step hands on: a path, the vertex where its ray ends, and a bounce."""

from __future__ import annotations

from dataclasses import dataclass, field

import drjit as dr
import mitsuba as mi

from ..bsdf.interface import BSDFEval
from ..core.arrays import FAR, Bool, Float, Mask, UInt, Vec3, divide
from ..core.rays import RayState
from ..core.sampler import Sampler
from ..scene.camera import Rays
from ..scene.geometry import Hit, Surface
from ..scene.media import Collision


@dataclass
class Bounce:
    """A sampled direction."""

    rays: Rays  # whose direction is zero for a wasted sample
    weight: Vec3  # f |cos| / p
    bsdf: BSDFEval  # of the BSDF or the phase function; its value is not detached
    kind: UInt  # of `RayKind`
    sender: UInt  # the part that it leaves

    @property
    def valid(self) -> Bool:
        return dr.squared_norm(self.rays.direction) > 0


@dataclass
class Path:
    """What every path carries from one step to the next. An integrator adds its own state in a subclass."""

    rays: Rays
    sampler: Sampler
    active: Bool
    throughput: Vec3 = field(default_factory=lambda: mi.Vector3f(1))
    # Of the last bounce, for MIS. FAR where next-event estimation could not have drawn that ray.
    pdf: Float = field(default_factory=lambda: mi.Float(FAR))
    bounces: UInt = field(default_factory=lambda: mi.UInt32(0))
    ray: RayState = field(default_factory=RayState.first)

    def extend(self, bounce: Bounce) -> None:
        self.ray = self.ray.after(bounce.kind, bounce.sender, bounce.bsdf.pdf)
        self.rays = bounce.rays
        self.throughput = self.throughput * bounce.weight
        self.pdf = bounce.bsdf.pdf
        self.bounces = self.bounces + 1
        self.active = dr.max(self.throughput) > 0

    def roulette(self, threshold: float, plays: Mask = True) -> None:
        """Russian roulette, after `extend`: a path darker than the threshold ends, or is raised to it."""
        survival = dr.select(plays, dr.minimum(dr.max(self.throughput) / threshold, 1), mi.Float(1))
        self.active = self.active & (self.sampler.next_1d() < survival) & dr.all(dr.isfinite(self.throughput))
        self.throughput = dr.select(self.active, divide(self.throughput, survival), 0)

    def regenerate(self, rays: Rays) -> None:
        """Begin a new path along `rays` in the lanes where this one has ended."""
        self.rays = dr.select(self.active, self.rays, rays)
        self.throughput = dr.select(self.active, self.throughput, 1)
        self.pdf = dr.select(self.active, self.pdf, FAR)
        self.bounces = dr.select(self.active, self.bounces, 0)
        self.ray = dr.select(self.active, self.ray, RayState.first())
        self.active = mi.Bool(True)


def start(rays: Rays, sampler: Sampler, active: Mask = True) -> tuple[Rays, Sampler, Bool]:
    """A path's first three fields. They are copies, so that the caller can walk the same path again."""
    return dr.copy(rays), dr.copy(sampler), dr.full(mi.Bool, True, dr.width(rays.direction)) & active


@dataclass
class Vertex:
    """Where a ray ends: on a surface, in a medium or, if neither, nowhere."""

    rays: Rays  # that led here
    hit: Hit  # valid only on a surface; its distance is also that of a collision
    surface: Surface
    specular: Bool  # on a mirror or glass
    collision: Collision
    held_out: Float  # the share of a camera ray that leaves a hole in the picture

    @property
    def valid(self) -> Bool:
        return self.hit.valid | self.collision.valid

    @property
    def rough(self) -> Bool:
        return self.hit.valid & ~self.specular

    @property
    def medium_position(self) -> Vec3:
        return self.rays.origin + self.rays.direction * dr.select(self.collision.valid, self.hit.distance, 0)
