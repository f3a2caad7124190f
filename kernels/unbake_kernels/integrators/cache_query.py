"""Rays that end where a radiance cache can answer, and the rendering equation's right-hand side there.

The cache holds reflected light alone, on rough surfaces. So a ray gathers emission, lamps and the world by
itself, and passes mirrors and glass, before it lands.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from ..bsdf.principled import BSDFEval, Principled
from ..core.arrays import FAR, Bool, Float, UInt, Vec2, Vec3, basis, divide, repeat, row, when, xyz
from ..core.sampler import Sampler
from ..guiding.mixture import Mixture
from ..lights.patches import Patches
from ..scene.camera import Rays
from ..scene.geometry import Surface
from ..scene.scene import Scene
from .path import Path, PathIntegrator, Termination

SPECULAR_BOUNCES, SPLITS = 10, 2
GUIDED = 0.5  # of the directions that would go to the diffuse lobe
BY_AREA, MOST_HOPS, MOST_TRIES = 1 / 3, 3, 6


@dataclass
class SurfaceInteractions:
    """Points on rough surfaces, each with the ray that arrives there."""

    triangle: UInt
    barycentric: Vec2
    direction: Vec3
    valid: Bool

    def surface(self, scene: Scene) -> Surface:
        return scene.geometry.surface(self.triangle, self.barycentric, self.direction)

    def bsdf(self, scene: Scene, surface: Surface) -> Principled:
        return Principled(scene.materials.shading(surface), -self.direction, scene.materials.albedo_tables)


@dataclass
class CacheQuery:
    """A ray's radiance is `known + throughput * cache(spots)`."""

    known: Vec3
    throughput: Vec3
    spots: SurfaceInteractions
    covered: Float  # 1 where the ray itself hits a surface
    bounces: UInt


@dataclass
class Incident:
    """One sample of equation 4: lobe i, diffuse or glossy, reflects `direct[i] + weights[i] * radiance(landing)`."""

    direct: list[Vec3]
    weights: list[Vec3]
    landing: CacheQuery
    direction: Vec3


@dataclass
class _Flight:
    path: Path
    spots: SurfaceInteractions


class CacheQueryIntegrator(PathIntegrator):
    def __init__(self, scene: Scene, backdrop: Bool = True) -> None:
        never = mi.UInt32(1 << 30)
        super().__init__(scene, Termination(mi.UInt32(SPECULAR_BOUNCES), never, mi.Float(0), never), backdrop)

    def _fly(self, flight: _Flight, coherent: bool = False) -> None:
        path = flight.path
        hit, surface, _, _ = self._meet(path, coherent)
        rough = hit.valid & ~self.scene.materials.is_mirror_or_glass(surface)
        flight.spots = SurfaceInteractions(
            hit.triangle, hit.barycentric, mi.Vector3f(path.rays.direction), rough
        )
        path.estimate.covered = dr.select(path.bounces == 0, mi.Float(hit.valid), path.estimate.covered)
        path.active = hit.valid & ~rough & (path.bounces <= self.rules.max_bounces)
        no = mi.Bool(False)
        when(path.active, path, lambda path: self._scatter(path, surface, no, no))

    def land(self, path: Path, coherent: bool = False) -> CacheQuery:
        kinds = mi.UInt32, mi.Vector2f, mi.Vector3f, mi.Bool
        flight = _Flight(
            path, SurfaceInteractions(*(dr.zeros(kind, dr.width(path.active)) for kind in kinds))
        )
        repeat(flight, lambda flight: flight.path.active, lambda flight: self._fly(flight, coherent))
        path, spots = flight.path, flight.spots
        throughput = dr.select(spots.valid, path.throughput, 0)
        return CacheQuery(path.estimate.seen, throughput, spots, path.estimate.covered, path.bounces)

    def incident(self, spots: SurfaceInteractions, sampler: Sampler, guide: Mixture | None) -> Incident:
        """One sample of the lights and one of the BSDF or the guide, weighted by MIS."""
        scene, surface = self.scene, spots.surface(self.scene)
        bsdf, choices = spots.bsdf(scene, surface), sampler.next_2d()
        guided = GUIDED * bsdf.p_diffuse if guide else mi.Float(0)

        def respond(direction: Vec3) -> tuple[BSDFEval, list[Vec3]]:
            response, diffuse = (
                bsdf.evaluate(direction),
                bsdf.shading.base_color * bsdf.diffuse_lobe(direction),
            )
            pdf = dr.lerp(response.pdf, guide.pdf(direction), guided) if guide else response.pdf
            return replace(response, pdf=pdf), [diffuse, dr.maximum(response.value - diffuse, 0)]

        light, sample = scene.sample_light(surface.position, choices.x, sampler.next_2d()), sampler.next_2d()
        direction = bsdf.sample(divide(choices.y - guided, 1 - guided), sample)
        if guide:
            direction = dr.select(
                choices.y < guided, guide.sample(divide(choices.y, guided), sample), direction
            )
        (lit, direct), (bounce, lobes) = respond(light.direction), respond(direction)
        path = self.begin(Rays(surface.towards(direction), direction, mi.Float(FAR)), sampler)
        arriving = self._light_arriving(path, scene.shadow_ray(surface, light), light, lit, spots.valid)
        goes = spots.valid & (dr.max(bounce.value) > 0) & (dr.squared_norm(direction) > 0)
        path.active, path.pdf, path.bounces = mi.Bool(goes), mi.Float(bounce.pdf), mi.UInt32(1)
        weights = [dr.select(goes, divide(lobe, bounce.pdf), 0) for lobe in lobes]
        return Incident([lobe * arriving for lobe in direct], weights, self.land(path), direction)


class Splitter(CacheQueryIntegrator):
    """For camera rays without noise on smooth glass. Branch 0 always takes the likelier of reflection and refraction.

    Branch n takes the other at bounce n. The branches up to `SPLITS` add up to all but the faintest light.
    """

    faint = 1e-9

    def __init__(self, scene: Scene, backdrop: Bool, branch: UInt) -> None:
        super().__init__(scene, backdrop)
        self.branch = branch

    def _choose_lobe(self, path: Path, bsdf: Principled, choice: Float) -> Float:
        share, turns = bsdf.refracted_share(), path.bounces + 1 == self.branch
        refracts, unused = (share > 0.5) ^ turns, dr.select(bsdf.p_diffuse < 2e-3, bsdf.p_diffuse, 0)
        width = dr.select(refracts, share, 1 - share - unused)
        splits = path.bounces < dr.select(self.branch > 0, self.branch, SPLITS)
        path.throughput = path.throughput * dr.select(splits, width, 1)
        path.estimate.seen = dr.select(turns, 0, path.estimate.seen)
        return dr.select(refracts, 1 - share, unused) + width * dr.lerp(0.01, 0.99, choice)


@dataclass
class _Walk:
    spots: SurfaceInteractions
    origin: Vec3
    direction: Vec3
    hops: UInt  # that are left
    tries: UInt
    sampler: Sampler


def _around(normal: Vec3, sample: Vec2) -> Vec3:
    local, (tangent, bitangent) = mi.warp.square_to_cosine_hemisphere(mi.Point2f(sample)), basis(normal)
    return tangent * local.x + bitangent * local.y + normal * local.z


def scatter_spots(
    scene: Scene, patches: Patches, eyes: Float, eye_count: UInt, sampler: Sampler
) -> SurfaceInteractions:
    """Where to train: anywhere by area, or at the end of a short random walk from one of the `eyes`.

    The walks spend no time on the outside of a room or the inside of a cupboard.
    """
    triangle, barycentric = patches.point(patches.distribution.sample(sampler.next_1d()), sampler.next_2d())

    def anywhere(sampler: Sampler) -> Vec3:
        return mi.Vector3f(mi.warp.square_to_uniform_sphere(mi.Point2f(sampler.next_2d())))

    side = scene.geometry.surface(triangle, barycentric, anywhere(sampler))
    rough = ~scene.materials.is_mirror_or_glass(side)
    first = SurfaceInteractions(triangle, barycentric, -_around(side.face_normal, sampler.next_2d()), rough)
    eye = xyz(row(eyes, sampler.next_bits() % dr.maximum(eye_count, 1)))
    walks = (sampler.next_1d() > BY_AREA) & (eye_count > 0)

    def hop(walk: _Walk) -> None:
        direction = mi.Vector3f(walk.direction)
        hit = scene.next_hit(
            Rays(walk.origin, direction, mi.Float(FAR)), walk.sampler.next_bits(), mi.Bool(True)
        )
        surface, random = scene.surface(hit, direction), anywhere(walk.sampler)
        lands = hit.valid & ~scene.materials.is_mirror_or_glass(surface)
        walk.spots = dr.select(
            lands, SurfaceInteractions(hit.triangle, hit.barycentric, direction, lands), walk.spots
        )
        walk.direction = dr.select(lands, _around(surface.face_normal, walk.sampler.next_2d()), random)
        walk.origin = dr.select(hit.valid, surface.towards(walk.direction), walk.origin)
        walk.hops, walk.tries = walk.hops - dr.select(lands, mi.UInt32(1), 0), walk.tries + 1

    hops = dr.select(walks, 1 + sampler.next_bits() % MOST_HOPS, 0)
    walk = _Walk(first, eye, anywhere(sampler), hops, mi.UInt32(0), sampler)
    repeat(walk, lambda walk: (walk.hops > 0) & (walk.tries < MOST_TRIES), hop)
    return walk.spots
