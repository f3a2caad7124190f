"""Rays that end where a radiance cache can answer, and the rendering equation's right-hand side there:

    R = 1 / M * sum over directions of  f |cos| / p * L(what the ray meets)        (Cho and Cho 2024, eq. 4)

The cache holds reflected light alone, on rough surfaces. So a ray gathers emission, lamps and the world by itself,
with next-event estimation, and passes mirrors and glass before it asks. Only the cache's answer is left to the
caller, and only that can have a gradient. Media are left out, and so are the longest specular chains.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..bsdf.guided import GuidedBSDF
from ..bsdf.interface import BSDFEval
from ..bsdf.lambert import cosine_direction
from ..bsdf.principled import Principled
from ..core.arrays import FAR, Bool, Float, Mask, UInt, Vec3, divide, repeat, row, when, xyz
from ..core.rays import RayKind
from ..core.sampler import Sampler
from ..guiding.mixture import Mixture
from ..lights.patches import Patches
from ..scene.camera import Rays
from ..scene.geometry import Hit, Surface
from ..scene.interactions import SurfaceInteractions
from ..scene.media import collide
from ..scene.scene import Scene
from .step import ROULETTE_THROUGHPUT, Path, PathStep, Vertex, start

SPECULAR_BOUNCES = 10  # off mirrors and glass, after which a ray is given up
GUIDED = 0.5  # of the directions that would go to the diffuse lobe

SPLITS = 2  # bounces at which a camera ray takes both reflection and refraction
NEGLIGIBLE_DIFFUSE = 2e-3  # a chance of the diffuse lobe that is only the BSDF's floor
CHOICE_MARGIN = 0.01  # of a lobe's range of choices, left out at either end

BY_AREA = 1 / 3  # of the training points; the others end a walk from a camera
AS_SEEN = 0.5  # of those, which a camera's ray meets: a material may show it other lobes than a bounced one
MOST_HOPS = 3  # rough surfaces on such a walk
MOST_TRIES = 6  # rays on such a walk, with those that miss or meet a mirror or glass


@dataclass
class CacheQuery:
    """A ray's radiance is `known + throughput * cache(interactions)`."""

    known: Vec3
    throughput: Vec3
    interactions: SurfaceInteractions
    coverage: Float  # 1 where the ray itself hits a surface
    bounces: UInt
    held_out: Float


@dataclass
class Incident:
    """One sample of equation 4: lobe i, diffuse or glossy, reflects `direct[i] + weights[i] * radiance(query)`."""

    direct: list[Vec3]
    weights: list[Vec3]
    query: CacheQuery
    direction: Vec3


@dataclass(kw_only=True)
class _QueryPath(Path):
    known: Vec3
    interactions: SurfaceInteractions
    coverage: Float
    held_out: Float

    @staticmethod
    def along(rays: Rays, sampler: Sampler) -> _QueryPath:
        lanes = dr.width(rays.direction)
        return _QueryPath(
            *start(rays, sampler),
            known=dr.zeros(mi.Vector3f, lanes),
            interactions=SurfaceInteractions.none(lanes),
            coverage=dr.zeros(mi.Float, lanes),
            held_out=dr.zeros(mi.Float, lanes),
        )


def _interactions_at(vertex: Vertex, valid: Bool) -> SurfaceInteractions:
    hit, surface = vertex.hit, vertex.surface
    return dr.copy(
        SurfaceInteractions(
            hit.triangle, hit.barycentric, vertex.rays.direction, valid, surface.ray.kind, surface.choice
        )
    )


def scatterer(
    step: PathStep, points: SurfaceInteractions, sampler: Sampler
) -> tuple[Surface, Principled, Vec3]:
    """Where the light that leaves the points has arrived, with its weight. That differs under subsurface scattering."""
    surface = points.surface(step.scene)
    rays = Rays(surface.position, points.direction, mi.Float(FAR))
    path = Path(dr.copy(rays), sampler, points.valid)
    hit = Hit(points.valid, surface.ray_length, points.triangle, points.barycentric)
    vertex = Vertex(rays, hit, surface, mi.Bool(False), collide((), rays, sampler, points.valid), mi.Float(0))
    vertex, shading, _ = step.beneath(path, vertex, points.shading(step.scene, surface))
    return vertex.surface, step.bsdf(vertex, shading), path.throughput


class CacheQueryIntegrator:
    roulette_throughput = ROULETTE_THROUGHPUT

    def __init__(self, step: PathStep, max_bounces: UInt, backdrop: Mask = True) -> None:
        """`backdrop` says whether camera rays see the world."""
        self.scene = step.scene
        self.step = step
        self.max_bounces = max_bounces
        self.backdrop = backdrop

    def trace(self, rays: Rays, sampler: Sampler) -> CacheQuery:
        """For camera rays."""
        return self._follow(_QueryPath.along(rays, sampler), coherent=True)

    def incident(self, points: SurfaceInteractions, sampler: Sampler, guide: Mixture | None) -> Incident:
        """One sample of the lights and one of the BSDF or the guide, weighted by MIS."""
        surface, bsdf, entered = scatterer(self.step, points, sampler)
        sampled = GuidedBSDF(bsdf, guide, GUIDED * bsdf.p_diffuse) if guide else bsdf

        def lobes(direction: Vec3, whole: BSDFEval) -> list[Vec3]:
            diffuse = bsdf.evaluate_diffuse(direction)
            return [diffuse, dr.maximum(whole.value - diffuse, 0)]

        light_choice, lobe_choice = sampler.next_2d()
        light = self.scene.sample_light(surface.position, light_choice, sampler.next_2d())
        bounce = self.step.sample_bsdf(surface, sampled, lobe_choice, sampler.next_2d())
        direction = mi.Vector3f(bounce.rays.direction)
        path = _QueryPath.along(bounce.rays, sampler)
        event = self.step.next_event(path, surface, sampled, light, points.valid)
        arriving = event.incident * entered
        if self.scene.limits:
            arriving = divide(self._clamped(arriving * event.bsdf.value, mi.UInt32(1)), event.bsdf.value)
        direct = [lobe * arriving for lobe in lobes(light.direction, event.bsdf)]

        path.extend(bounce)
        path.active = path.active & points.valid
        path.throughput = mi.Vector3f(1)  # the first bounce's weight is returned, lobe by lobe
        weights = [
            dr.select(path.active, divide(lobe * entered, bounce.bsdf.pdf), 0)
            for lobe in lobes(direction, bounce.bsdf)
        ]
        return Incident(direct, weights, self._follow(path, coherent=False), direction)

    def _follow(self, path: _QueryPath, coherent: bool) -> CacheQuery:
        repeat(path, lambda path: path.active, lambda path: self._advance(path, coherent))
        throughput = dr.select(path.interactions.valid, path.throughput, 0)
        return CacheQuery(
            path.known, throughput, path.interactions, path.coverage, path.bounces, path.held_out
        )

    def _advance(self, path: _QueryPath, coherent: bool) -> None:
        vertex = self.step.next_surface(path, coherent)
        path.known = path.known + self._clamped(
            self.step.emission(path, vertex, self.backdrop).radiance, path.bounces
        )
        scatters = self.step.may_scatter(path, self.max_bounces)
        path.interactions = _interactions_at(vertex, vertex.rough & scatters)
        path.held_out = path.held_out + vertex.held_out
        path.coverage = dr.select(path.bounces == 0, mi.Float(vertex.valid), path.coverage)
        path.active = vertex.specular & scatters & (path.bounces <= SPECULAR_BOUNCES)
        when(path.active, path, lambda path: self._scatter(path, vertex))

    def _scatter(self, path: _QueryPath, vertex: Vertex) -> None:
        """Off a mirror or glass."""
        step = self.step
        sampler = path.sampler
        bsdf = step.bsdf(vertex, step.shading(path, vertex)[0])
        light_choice, lobe_choice = sampler.next_2d()
        light = self.scene.sample_light(vertex.surface.position, light_choice, sampler.next_2d(), path.ray)
        event = step.next_event(path, vertex.surface, bsdf, light)
        path.known = path.known + self._clamped(event.contribution, path.bounces + 1)

        lobe_choice = self._choose_lobe(path, bsdf, lobe_choice)
        path.extend(step.sample_bsdf(vertex.surface, bsdf, lobe_choice, sampler.next_2d()))
        path.roulette(self.roulette_throughput, plays=path.bounces > 1)

    def _clamped(self, radiance: Vec3, scatterings: UInt) -> Vec3:
        """This takes the fireflies of caustics, as in Cycles. What the cache sends on is not clamped."""
        return self.scene.limits.clamped(radiance, scatterings) if self.scene.limits else radiance

    def _choose_lobe(self, path: _QueryPath, bsdf: Principled, choice: Float) -> Float:
        return choice


class SplittingIntegrator(CacheQueryIntegrator):
    """For camera rays without noise on smooth glass. Branch 0 always takes the likelier of reflection and refraction.

    Branch n takes the other at bounce n. The branches up to `SPLITS` add up to all but the faintest light.
    """

    roulette_throughput = 1e-9  # in effect none, since it would bring the noise back

    def __init__(self, step: PathStep, max_bounces: UInt, backdrop: Mask, branch: UInt) -> None:
        super().__init__(step, max_bounces, backdrop)
        self.branch = branch

    def _choose_lobe(self, path: _QueryPath, bsdf: Principled, choice: Float) -> Float:
        share = bsdf.refracted_share()
        turns = path.bounces + 1 == self.branch
        refracts = (share > 0.5) ^ turns
        unused = dr.select(bsdf.p_diffuse < NEGLIGIBLE_DIFFUSE, bsdf.p_diffuse, 0)
        width = dr.select(refracts, share, 1 - share - unused)
        splits = path.bounces < dr.select(self.branch > 0, self.branch, SPLITS)
        path.throughput = path.throughput * dr.select(splits, width, 1)
        path.known = dr.select(turns, 0, path.known)  # branch 0 has gathered that
        return dr.select(refracts, 1 - share, unused) + width * dr.lerp(
            CHOICE_MARGIN, 1 - CHOICE_MARGIN, choice
        )


@dataclass(kw_only=True)
class _Walk(Path):
    last: SurfaceInteractions
    hops: UInt  # that are left


def _any_direction(sampler: Sampler) -> Vec3:
    return mi.Vector3f(mi.warp.square_to_uniform_sphere(mi.Point2f(sampler.next_2d())))


def training_points(
    scene: Scene, patches: Patches, eyes: Float, eye_count: UInt, sampler: Sampler
) -> SurfaceInteractions:
    """Anywhere by area, or at the end of a short random walk from one of the `eyes`, which heeds no material.

    The walks spend no time on the outside of a room or the inside of a cupboard.
    """
    triangle, barycentric = patches.point(patches.distribution.sample(sampler.next_1d()), sampler.next_2d())
    side = scene.geometry.surface(triangle, barycentric, _any_direction(sampler))
    arriving = -cosine_direction(side.face_normal, sampler.next_2d())
    scattered = mi.UInt32(int(RayKind.DIFFUSE | RayKind.REFLECTION))
    kind = dr.select(sampler.next_1d() < AS_SEEN, int(RayKind.CAMERA), scattered)
    rough = ~scene.materials.is_mirror_or_glass(side)
    by_area = SurfaceInteractions(triangle, barycentric, arriving, rough, kind, side.choice)
    eye = xyz(row(eyes, sampler.next_bits() % dr.maximum(eye_count, 1)))
    walks = (sampler.next_1d() > BY_AREA) & (eye_count > 0)

    def hop(walk: _Walk) -> None:
        vertex = PathStep(scene).next_surface(walk)
        anywhere = _any_direction(walk.sampler)
        diffuse = cosine_direction(vertex.surface.face_normal, walk.sampler.next_2d())
        direction = dr.select(vertex.rough, diffuse, anywhere)
        origin = dr.select(vertex.hit.valid, vertex.surface.towards(direction), walk.rays.origin)
        walk.rays = Rays(origin, direction, mi.Float(FAR))
        walk.last = dr.select(vertex.rough, _interactions_at(vertex, vertex.rough), walk.last)
        walk.ray.kind = dr.select(vertex.rough, scattered, walk.ray.kind)
        walk.hops = walk.hops - dr.select(vertex.rough, mi.UInt32(1), 0)
        walk.bounces = walk.bounces + 1

    hops = dr.select(walks, 1 + sampler.next_bits() % MOST_HOPS, 0)
    walk = _Walk(*start(Rays(eye, _any_direction(sampler), mi.Float(FAR)), sampler), last=by_area, hops=hops)
    repeat(walk, lambda walk: (walk.hops > 0) & (walk.bounces < MOST_TRIES), hop)
    return walk.last
