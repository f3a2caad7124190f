"""Subsurface scattering, by a random walk inside the object to where the light has entered it.

Each walk follows one colour channel, and is either analog or drawn back towards the surface (Dwivedi sampling;
Meng et al. 2016). Its weight is the balance heuristic over those six strategies for the whole walk, so it is bounded.
As in Cycles, other objects do not stop it, and it is lost after `MOST_STEPS`. Nothing is differentiated.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from ..bsdf.lobe import Frame, polar
from ..bsdf.microfacet import bend_above_face
from ..bsdf.shading import Shading
from ..core.arrays import Bool, Float, UInt, Vec2, Vec3, divide, if_any, mean, repeat
from ..core.sampler import Sampler
from ..scene.camera import Rays
from ..scene.geometry import RAY_OFFSET, Hit, Surface, intersect
from ..scene.media import sample_phase
from ..scene.scene import Scene
from .state import Path, Vertex

# Walking and staying are chosen by about their albedos.
GLOSSY_PREFERENCE = 8  # samples of the highlights, over what their albedo would get
WALK_PREFERENCE = 2  # the same of the walk, which is the noisier for following one channel
UNSCATTERED = 0.1  # albedo, added for the light that crosses a thin part, however dark its colour

MOST_STEPS = 256  # as in Cycles
ANISOTROPIC_STEPS = 10  # after which the medium is the isotropic one that diffuses alike
GUIDED = 0.75  # of the walks. More are shorter, and no noisier.
GUIDED_ALBEDOS = (0.5, 0.9999)  # the guide's bounds: beyond them it is all peak, or all rounding error
ROULETTE_WEIGHT = 0.3  # of the colour, below which a walk plays Russian roulette
LEAST_RADIUS = 30 * RAY_OFFSET  # of one plus the largest coordinate: a smaller one is lost in rounding


def resolved(shading: Shading, position: Vec3) -> Shading:
    """Channels whose radius is too small to walk stay diffuse."""
    inputs = shading.subsurface
    assert inputs
    share = dr.select(inputs.radius > LEAST_RADIUS * (1 + dr.max(dr.abs(position))), inputs.share, 0)
    return replace(shading, subsurface=replace(inputs, share=share))


@dataclass
class _Walk:
    """The densities include each strategy's chance. They are kept at a sum of 1, which leaves `weight` the estimate."""

    position: Vec3
    direction: Vec3
    skipped: Float  # of the next flight, so that the ray clears the surface that it starts on
    weight: Vec3  # over the colour
    analog_pdf: Vec3
    guided_pdf: Vec3
    stretch: Vec3  # of the extinction, on a guided flight
    steps: UInt
    hit: Hit  # valid once it has come out
    sampler: Sampler
    active: Bool


class _Walker:
    def __init__(self, scene: Scene, entry: Surface, shading: Shading, chances: Vec3, choice: Float) -> None:
        inputs = shading.subsurface
        assert inputs
        color = dr.minimum(dr.detach(shading.base_color), 1)
        self.scene = scene
        self.entry = entry
        self.anisotropy = inputs.anisotropy
        self.extinction = dr.rcp(dr.maximum(inputs.free_path(color), 1e-12))
        self.scattering = self.extinction * inputs.single_albedo(color)
        self.is_red, self.is_blue = choice < chances.x, choice >= 1 - chances.z
        starts = mi.Vector3f(0, chances.x, 1 - chances.z)
        self.is_guided = choice - self._followed(starts) < GUIDED * self._followed(chances)

        # The depth over which diffuse light fades, in free paths (d'Eon and Krivanek 2020, eq. 67).
        forward = self.scattering * self.anisotropy
        albedo = dr.clip((self.scattering - forward) / (self.extinction - forward), *GUIDED_ALBEDOS)
        self.depth = dr.rsqrt(1 - dr.exp(dr.log(albedo) * (2.44294 - 0.0215813 * albedo + 0.578637 / albedo)))
        self.log_range = dr.log((self.depth + 1) / (self.depth - 1))

    def _followed(self, v: Vec3) -> Float:
        return dr.select(self.is_red, v.x, dr.select(self.is_blue, v.z, v.y))

    def step(self, walk: _Walk) -> None:
        is_deep = walk.steps >= ANISOTROPIC_STEPS
        forward = dr.select(is_deep, self.scattering * self.anisotropy, 0)
        extinction, scattering = self.extinction - forward, self.scattering - forward
        stretched = extinction * walk.stretch
        rate = self._followed(dr.select(self.is_guided, stretched, extinction))
        flight_choice, fate = walk.sampler.next_2d()
        flight = -dr.log(1 - flight_choice) / rate
        rays = Rays(walk.position + walk.direction * walk.skipped, walk.direction, flight - walk.skipped)
        hit = intersect(self.scene.geometry.caster, rays, rays.length > 0)
        distance = hit.distance + walk.skipped
        collides = ~hit.valid

        survives = dr.exp(-extinction * distance)
        walk.weight = walk.weight * survives * dr.select(collides, scattering, 1)
        walk.analog_pdf = walk.analog_pdf * survives * dr.select(collides, extinction, 1)
        walk.guided_pdf = walk.guided_pdf * dr.exp(-stretched * distance) * dr.select(collides, stretched, 1)
        walk.position = walk.position + walk.direction * distance
        walk.skipped = dr.select(collides, 0, _clearance(walk.position))
        self._turn(walk, collides, dr.select(is_deep, 0, self.anisotropy))
        scale = divide(1, dr.sum(walk.analog_pdf + walk.guided_pdf))
        walk.analog_pdf, walk.guided_pdf = walk.analog_pdf * scale, walk.guided_pdf * scale
        walk.weight = walk.weight * scale

        part = self.scene.surface(hit, walk.direction).part
        walk.hit = replace(hit, valid=hit.valid & self.scene.is_one_object(part, self.entry.part))
        walk.steps = walk.steps + 1
        survival = dr.select(collides, dr.minimum(dr.max(walk.weight) / ROULETTE_WEIGHT, 1), 1)
        walk.weight = divide(walk.weight, survival)
        walk.active = ~walk.hit.valid & (walk.steps < MOST_STEPS) & (fate < survival)

    def _turn(self, walk: _Walk, collides: Bool, anisotropy: Float) -> None:
        """Only isotropic scattering is guided."""
        sample = walk.sampler.next_2d()
        may_guide = collides & (anisotropy == 0)
        depth = self._followed(self.depth)
        height = depth - (depth + 1) * dr.exp(-sample.x * self._followed(self.log_range))
        guided = Frame.about(self.entry.normal).world(polar(dr.clip(height, -1, 1), dr.two_pi * sample.y))
        turned = dr.select(
            may_guide & self.is_guided, guided, sample_phase(walk.direction, anisotropy, sample)
        )
        walk.direction = dr.select(collides, turned, walk.direction)
        stretch = 1 - dr.dot(walk.direction, self.entry.normal) / self.depth
        walk.stretch = dr.select(may_guide, stretch, walk.stretch)
        walk.guided_pdf = walk.guided_pdf * dr.select(
            may_guide, 2 / (stretch * self.depth * self.log_range), 1
        )


def _clearance(position: Vec3) -> Float:
    return (1 + dr.max(dr.abs(position))) * RAY_OFFSET


def _walk(
    scene: Scene, entry: Surface, shading: Shading, worth: Vec3, randoms: tuple[Vec2, Vec2, Sampler]
) -> tuple[Hit, Vec3, Vec3]:
    """Where it comes out, its direction, and its weight over the colour. Channels are followed by their `worth`."""
    assert shading.subsurface
    choices, sample, sampler = randoms
    chances = divide(worth, dr.sum(worth))
    view = -entry.direction
    normal = bend_above_face(dr.detach(shading.normal), entry.face_normal, view)
    direction = shading.subsurface.sample_entry(normal, view, choices.y, sample)
    inward = -dr.dot(direction, entry.face_normal)
    walk = _Walk(
        position=mi.Vector3f(entry.position),
        direction=direction,
        skipped=_clearance(entry.position) / dr.maximum(inward, 0.1),
        weight=dr.select(worth > 0, divide(1, dr.minimum(dr.detach(shading.base_color), 1)), 0),
        analog_pdf=chances * (1 - GUIDED),
        guided_pdf=chances * GUIDED,
        stretch=mi.Vector3f(1),
        steps=mi.UInt32(0),
        hit=Hit(mi.Bool(False), mi.Float(0), mi.UInt32(0), mi.Vector2f(0)),
        sampler=dr.copy(sampler),
        active=inward > 0,
    )
    repeat(walk, lambda walk: walk.active, _Walker(scene, entry, shading, chances, choices.x).step)
    return walk.hit, walk.direction, dr.select(walk.hit.valid, walk.weight, 0)


def come_out(
    scene: Scene, sampler: Sampler, vertex: Vertex, shading: Shading, worth: Vec3, choice: Float
) -> tuple[Vertex, Shading, Vec3]:
    """The vertex where a walk ends, a white diffuse lobe there, and the weight. A lost walk stays, with no weight."""
    entry = vertex.surface
    randoms = mi.Vector2f(choice, sampler.next_2d().x), sampler.next_2d(), sampler.fork()
    stay = replace(vertex.hit, valid=mi.Bool(False)), -entry.direction, mi.Vector3f(0)
    hit, out, weight = if_any(dr.max(worth) > 0, lambda: _walk(scene, entry, shading, worth, randoms), stay)
    moved = hit.valid
    hit = dr.select(moved, replace(hit, distance=vertex.hit.distance), vertex.hit)
    rays = replace(vertex.rays, direction=dr.select(moved, -out, vertex.rays.direction))
    surface = scene.surface(hit, rays.direction, entry.ray)
    surface.choice = entry.choice
    normal = surface.normal
    if shading.unmapped_normal is not None:
        normal = if_any(moved, lambda: scene.materials.shading(surface).normal, normal)
    vertex = replace(vertex, rays=rays, hit=hit, surface=surface, specular=vertex.specular & ~moved)
    return vertex, shading.whitened(moved, normal, surface.normal, surface.face_normal), weight


def stay_or_walk(
    scene: Scene, path: Path, vertex: Vertex, shading: Shading, choice: Float
) -> tuple[Vertex, Shading, Bool]:
    """`PathStep.beneath`. What is left of `choice` picks the walk's channel, which stratifies the two together."""
    shading = resolved(shading, vertex.surface.position).without_subsurface()
    assert shading.subsurface

    def albedos() -> tuple[Vec3, Float]:
        bsdf = scene.bsdf(dr.detach(shading), vertex.rays.direction)
        diffuse = bsdf.diffuse_albedo()
        return bsdf.subsurface_albedo(), mean(diffuse + GLOSSY_PREFERENCE * (bsdf.albedo() - diffuse))

    share = shading.subsurface.share
    under, stay = if_any(vertex.hit.valid & (dr.max(share) > 0), albedos, (mi.Vector3f(0), mi.Float(1)))
    walk = dr.select(dr.max(under) > 0, WALK_PREFERENCE * mean(under + UNSCATTERED * share), 0)
    chance = walk / (walk + stay)
    walks = choice < chance
    worth = dr.select(walks, under * path.throughput, 0)
    vertex, shading, weight = come_out(scene, path.sampler, vertex, shading, worth, divide(choice, chance))
    path.throughput = path.throughput * dr.select(walks, divide(under * weight, chance), dr.rcp(1 - chance))
    return vertex, shading, walks
