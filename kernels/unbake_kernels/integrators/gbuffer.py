"""A deep G-buffer: each pixel as a few fragments, which are surface points with a prefiltered BSDF.

    pixel = sum over fragments of  the light that the fragment reflects,  its share of the pixel being in its BSDF

Many camera rays are merged into each fragment, so that shading it once gives smooth edges and filtered textures.
The bias is that all of them are lit as that one point is. Rays go on through smooth mirrors and glass, which keep
a fragment of their own for the lamps' reflections.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from ..bsdf.prefiltered import PrefilteredBSDF
from ..core.arrays import Bool, Float, UInt, Vec3, mean, repeat, unit
from ..core.sampler import Sampler
from ..scene.camera import Cameras
from ..scene.media import OPAQUE_DEPTH, Medium, phase, transmittance
from ..scene.scene import Scene
from .step import Path, PathStep, Vertex, start

SURFACE_FRAGMENTS = 5  # a pixel, at most
MEDIUM_FRAGMENTS = 4  # a pixel, in each medium
SMOOTH = 0.1  # the roughness below which a ray goes on through a mirror or glass
LONGEST_CHAIN = 8  # bounces off those
LIFT = 4  # times a ray's usual offset from its surface: where a fragment's shadow rays start
CLIPPED_SHARE = 0.002  # of a medium's scattering, left out at either end so that its fragments stay short
SHORTEST_EXTENT = 1e-4  # scene units: a positive extent is what marks a fragment as in a medium

# A sample joins the fragment for which the sum of these is least, or takes a free one if that is over 1.
NORMAL_COST = 12  # for one minus the cosine between their normals
MATERIAL_COST = 1.5  # for another material
DEPTH_COST = 0.5  # for each pixel's width between them along the normal
DISTANCE_COST = 0.02  # for each pixel's width between them


@dataclass
class DeepGBuffer:
    """One fragment a lane. In a medium, `bsdf` has no normal and no specular lobe, and its alpha is the anisotropy."""

    position: Vec3  # lifted off the surface
    view: Vec3
    bsdf: PrefilteredBSDF
    extent: Float  # in a medium, the length of view ray that it stands for; otherwise 0

    @staticmethod
    def black(lanes: int) -> DeepGBuffer:
        position = dr.zeros(mi.Vector3f, lanes)
        view = dr.zeros(mi.Vector3f, lanes)
        return DeepGBuffer(position, view, PrefilteredBSDF.black(lanes), dr.zeros(mi.Float, lanes))

    @property
    def in_medium(self) -> Bool:
        return self.extent > 0

    @property
    def anisotropy(self) -> Float:
        return self.bsdf.alpha

    def point(self, u: Float) -> Vec3:
        """Uniform along its extent."""
        return self.position + self.view * (self.extent * (u - 0.5))

    def evaluate(self, direction: Vec3, solid_angle: Float) -> Vec3:
        """The BSDF times the cosine, or the phase function times the albedo."""
        scattered = self.bsdf.diffuse * phase(-dr.dot(self.view, direction), self.anisotropy)
        return dr.select(self.in_medium, scattered, self.bsdf.evaluate(self.view, direction, solid_angle))


@dataclass
class _Slot:
    sums: DeepGBuffer  # position and view are those of the sample nearest to the pixel's centre
    weight: Float
    offset: Float  # of that sample from the centre
    material: UInt  # of that sample

    @staticmethod
    def free(lanes: int) -> _Slot:
        weight = dr.zeros(mi.Float, lanes)
        offset = dr.zeros(mi.Float, lanes)
        return _Slot(DeepGBuffer.black(lanes), weight, offset, dr.zeros(mi.UInt32, lanes))

    def cost(self, new: _Slot, pixel_width: Float) -> Float:
        normal = unit(self.sums.bsdf.normal)
        apart = new.sums.position - self.sums.position
        cost = NORMAL_COST * (1 - dr.dot(normal, unit(new.sums.bsdf.normal)))
        cost += dr.select(self.material == new.material, 0, MATERIAL_COST)
        cost += (dr.abs(dr.dot(apart, normal)) * DEPTH_COST + dr.norm(apart) * DISTANCE_COST) / pixel_width
        return dr.select(self.weight > 0, cost, 1)

    def add(self, new: _Slot, similar: Bool, active: Bool) -> None:
        leads = active & ((self.weight == 0) | ((new.offset < self.offset) & similar))
        self.sums.position = dr.select(leads, new.sums.position, self.sums.position)
        self.sums.view = dr.select(leads, new.sums.view, self.sums.view)
        self.offset = dr.select(leads, new.offset, self.offset)
        self.material = dr.select(leads, new.material, self.material)
        self.sums.bsdf.add(new.sums.bsdf, active)
        self.weight = self.weight + dr.select(active, new.weight, 0)


@dataclass(kw_only=True)
class _PixelPath(Path):
    """A lane takes all of its pixel's samples in turn."""

    slots: list[_Slot]
    sample: UInt
    offset: Float
    coverage: Float

    def merge(self, new: _Slot, pixel_width: Float, active: Bool) -> None:
        costs = [slot.cost(new, pixel_width) for slot in self.slots]
        least = dr.min(costs)
        for slot, cost in zip(self.slots, costs, strict=True):
            chosen = active & (cost == least)
            active = active & ~chosen
            slot.add(new, least < 1, chosen)


class GBufferIntegrator:
    def __init__(self, scene: Scene, cameras: Cameras, pixel: UInt, shown: Float | None) -> None:
        """`shown` is 0 for the parts that are held out."""
        self.scene = scene
        self.step = PathStep(scene)
        self.cameras = cameras
        self.pixel = pixel
        self.shown = shown
        self.centre = cameras.rays(mi.UInt32(0), pixel, None)
        self.rim = cameras.rays(mi.UInt32(0), pixel, mi.Vector2f(0.9, 0))  # 90% of the filter lies within

    def on_surfaces(self, samples: UInt) -> tuple[list[DeepGBuffer], Float]:
        """`SURFACE_FRAGMENTS` for each pixel, some of them black, and its alpha."""
        lanes = dr.width(self.pixel)
        first = dr.zeros(mi.UInt32, lanes)
        path = _PixelPath(
            *start(self.centre, _shared_sampler(first)),
            slots=[_Slot.free(lanes) for _ in range(SURFACE_FRAGMENTS)],
            sample=first,
            offset=mi.Float(0),
            coverage=mi.Float(0),
        )
        repeat(path, lambda path: path.sample < samples, self._advance)
        count = mi.Float(samples)
        fragments = [
            replace(slot.sums, bsdf=slot.sums.bsdf.averaged(slot.weight, count)) for slot in path.slots
        ]
        return fragments, path.coverage / count

    def _advance(self, path: _PixelPath) -> None:
        vertex = self.step.next_surface(path, coherent=True)
        from_camera = path.bounces == 0
        valid = vertex.hit.valid
        if self.shown is not None:
            valid = valid & (~from_camera | (dr.gather(mi.Float, self.shown, vertex.surface.part) > 0))
        path.coverage = path.coverage + dr.select(valid & from_camera, mi.Float(1), 0)
        segment = replace(vertex.rays, length=vertex.hit.distance)
        path.throughput = path.throughput * transmittance(self.scene.media, segment, valid)

        bsdf = self.step.bsdf(vertex)
        smooth = vertex.specular & (bsdf.shading.roughness < SMOOTH)
        new = self._sample(path, vertex, PrefilteredBSDF.of(bsdf, path.throughput, highlights_only=smooth))
        path.merge(new, self._pixel_width(vertex), valid & (new.weight > 0) & (~smooth | from_camera))

        goes_on = valid & smooth & (path.bounces < LONGEST_CHAIN)
        lobe_choice, turn = path.sampler.next_2d()
        path.extend(self.step.sample_bsdf(vertex.surface, bsdf, lobe_choice, mi.Vector2f(turn, 0.5)))
        path.active = path.active & goes_on
        self._regenerate(path)

    @staticmethod
    def _sample(path: _PixelPath, vertex: Vertex, bsdf: PrefilteredBSDF) -> _Slot:
        surface = vertex.surface
        view = -vertex.rays.direction
        position = surface.position + (surface.towards(view) - surface.position) * LIFT
        fragment = DeepGBuffer(position, view, bsdf, mi.Float(0))
        return _Slot(fragment, mean(path.throughput), path.offset, surface.material)

    def _pixel_width(self, vertex: Vertex) -> Float:
        centre = self.centre
        rim = self.rim
        distance = dr.norm(vertex.surface.position - centre.origin)
        return dr.norm(rim.origin - centre.origin + (rim.direction - centre.direction) * distance) + 1e-9

    def _regenerate(self, path: _PixelPath) -> None:
        """Where the path has ended, take the pixel's next sample."""
        path.sample = dr.select(path.active, path.sample, path.sample + 1)
        fresh = _shared_sampler(path.sample)
        jitter = fresh.next_2d()
        path.sampler = dr.select(path.active, path.sampler, fresh)
        path.offset = dr.select(path.active, path.offset, jitter.x)
        path.regenerate(self.cameras.rays(mi.UInt32(0), self.pixel, jitter))

    def in_medium(self, medium: Medium) -> list[DeepGBuffer]:
        """Stretches of the ray through each pixel's centre, which scatter equal shares of it."""
        path = Path(*start(self.centre, _shared_sampler(mi.UInt32(0))))
        rays = replace(path.rays, length=self.step.closest_hit(path, self.pixel, coherent=True).distance)
        scattered = 1 - dr.exp(-medium.march(rays, mi.Float(OPAQUE_DEPTH), path.active)[1])
        shares = [
            min(max(i / MEDIUM_FRAGMENTS, CLIPPED_SHARE), 1 - CLIPPED_SHARE)
            for i in range(MEDIUM_FRAGMENTS + 1)
        ]
        ends = [medium.march(rays, 1e-9 - dr.log(1 - scattered * share), path.active)[0] for share in shares]
        albedo, anisotropy = medium.optics()
        others = [other for other in self.scene.media if other is not medium]
        fragments = []
        for near, far in itertools.pairwise(ends):
            middle = dr.select(scattered > 0, (near + far) / 2, 0)
            weight = (
                scattered
                / MEDIUM_FRAGMENTS
                * transmittance(others, replace(rays, length=middle), path.active)
            )
            black = PrefilteredBSDF.black(dr.width(self.pixel))
            bsdf = replace(
                black, diffuse=albedo * weight, albedo=albedo * weight, alpha=black.alpha + anisotropy
            )
            extent = dr.maximum(far - near, SHORTEST_EXTENT)
            fragments.append(
                DeepGBuffer(rays.origin + rays.direction * middle, -rays.direction, bsdf, extent)
            )
        return fragments


def _shared_sampler(sample: UInt) -> Sampler:
    """One pattern for all pixels, which leaves no grain."""
    return Sampler.stratified(mi.UInt32(0), mi.UInt32(0), sample)
