"""One bounce of light as a sparse matrix: rows are groups of surface points, and columns are sources of light.

The sources are the cells, then one for surfaces in no cell, then the sky's texels, then the lamps, then each
window's beams. A row has one
entry for each of its rays, so that its product with the sources' radiance is the Monte Carlo estimate

    sum over rays of   f cos / (rays * p)   *   radiance of what the ray meets,

where p mixes the lobe's own density, the focal guide's and the sky's (the balance heuristic).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from ..bsdf.principled import Principled
from ..core.arrays import (
    FAR,
    Bool,
    Float,
    UInt,
    Vec3,
    Vec4,
    basis,
    divide,
    if_any,
    mean,
    repeat,
    row,
    when,
    xyz,
)
from ..core.sampler import Sampler
from ..fields.cells import CellIndex, beam
from ..lights.lamps import LampView
from ..scene.camera import Rays
from ..scene.geometry import Hit, Surface
from ..scene.scene import Scene

CLEAR_BOUNCES = 6  # off mirrors and glass, after which a ray is given up
NUDGE = 0.1  # ln: the step in roughness over which a lobe's derivative is taken
PACKET = 4  # entries that one load brings; a row's length is a multiple of it


@dataclass
class Landing:
    """Where a ray ends after any mirrors and glass: on a rough surface, in the sky, or, with no weight, nowhere."""

    rays: Rays
    hit: Hit
    weight: Float
    sampler: Sampler
    bounces: UInt
    active: Bool


def land(scene: Scene, rays: Rays, sampler: Sampler, active: Bool) -> Landing:
    def scatter(state: Landing) -> None:
        surface = scene.surface(state.hit, state.rays.direction)
        shading = scene.materials.shading(surface)
        bsdf = Principled(shading, -state.rays.direction, scene.materials.albedo_tables)
        direction = bsdf.sample(state.sampler.next_1d(), state.sampler.next_2d())
        response = bsdf.evaluate(direction)
        goes_on = (dr.squared_norm(direction) > 0) & (state.bounces < CLEAR_BOUNCES)
        state.weight = dr.select(goes_on, state.weight * divide(mean(response.value), response.pdf), 0)
        state.rays = Rays(surface.towards(direction), direction, mi.Float(FAR))
        state.bounces, state.active = state.bounces + 1, state.weight > 0

    def advance(state: Landing) -> None:
        state.hit = scene.next_hit(state.rays, state.sampler.next_bits(), state.active)
        surface = scene.surface(state.hit, state.rays.direction)
        state.active = state.hit.valid & scene.materials.is_mirror_or_glass(surface)
        when(state.active, state, scatter)

    miss = Hit(mi.Bool(False), mi.Float(FAR), mi.UInt32(0), mi.Vector2f(0))
    state = Landing(dr.copy(rays), miss, mi.Float(active), dr.copy(sampler), mi.UInt32(0), mi.Bool(active))
    repeat(state, lambda state: state.active, advance)
    return state


def cosine_direction(normal: Vec3, sample: mi.Vector2f) -> Vec3:
    local, (s, t) = mi.warp.square_to_cosine_hemisphere(mi.Point2f(sample)), basis(normal)
    return s * local.x + t * local.y + normal * local.z


@dataclass
class Rows:
    """Each row's rays start from its own run of sites."""

    triangle: UInt  # for each site
    place: Float  # eight floats a site: its barycentric coordinates and two spare; the direction it is seen along
    first: UInt  # for each row
    count: UInt
    roughness: Float  # for each row; unused by the diffuse lobe


@dataclass
class Sources:
    scene: Scene  # with a guide, and an environment of the sky's size
    index: CellIndex
    first_beam: UInt  # for each cell and the one after them: 0, unless it is a window
    first_texel: UInt
    first_lamp: UInt
    sky_share: Float  # of the rays that the guide leaves


@dataclass
class Entries:
    """For each ray. What a caller drops is never computed."""

    source: UInt
    weight: Float  # of the white diffuse lobe, or of a dielectric's specular lobe
    metal: Float  # of a white metal's lobe
    rougher: Float  # of the dielectric's, if it were rougher by `NUDGE`
    uncoated: Float  # the share of the diffuse lobe that the specular one lets through
    uncoated_rougher: Float
    start: Vec3
    direction: Vec3
    distance: Float


class _Lobe:
    """The diffuse or the specular lobe, at a site that is drawn from the lane's row."""

    def __init__(self, scene: Scene, rows: Rows, which: UInt, u: Float, glossy: bool) -> None:
        first, count = (dr.gather(mi.UInt32, x, which) for x in (rows.first, rows.count))
        site = first + dr.minimum(mi.UInt32(u * mi.Float(count)), dr.maximum(count, 1) - 1)
        at, along = row(rows.place, 2 * site), xyz(row(rows.place, 2 * site + 1))
        triangle = dr.gather(mi.UInt32, rows.triangle, site)
        self.surface: Surface = scene.geometry.surface(triangle, mi.Vector2f(at.x, at.y), along)
        shading, self.glossy = scene.materials.shading(self.surface), glossy
        shading.base_color, shading.metallic, shading.transmission = mi.Vector3f(0), mi.Float(0), None
        shading.roughness = dr.gather(mi.Float, rows.roughness, which)
        self.normal, self.dielectric = (
            shading.normal,
            Principled(shading, -along, scene.materials.albedo_tables),
        )
        self.dielectric.p_diffuse, self.dielectric.p_reflect = mi.Float(0), mi.Float(1)
        self.width = dr.sqrt(shading.roughness) if glossy else 1.0  # a narrow lobe is its own best guide
        white = replace(shading, base_color=mi.Vector3f(1), metallic=mi.Float(1))
        self.metal = Principled(white, -along, scene.materials.albedo_tables)
        rougher = replace(shading, roughness=shading.roughness * math.exp(NUDGE))
        self.rougher = Principled(rougher, -along, scene.materials.albedo_tables)

    def sample(self, sample: mi.Vector2f) -> Vec3:
        return (
            self.dielectric.sample(mi.Float(0.5), sample)
            if self.glossy
            else cosine_direction(self.normal, sample)
        )

    def evaluate(self, direction: Vec3) -> tuple[list[Float], Float]:
        """With the cosine, the three values that `Entries` weighs; and the density of `sample`."""
        if self.glossy:
            responses = [bsdf.evaluate(direction) for bsdf in (self.dielectric, self.metal, self.rougher)]
            return [response.value.x for response in responses], responses[0].pdf
        cosine = dr.maximum(dr.dot(direction, self.normal), 0) * dr.inv_pi
        return [dr.select(dr.dot(direction, self.surface.face_normal) > 0, cosine, 0)] * 3, cosine

    def entries(self, source: UInt, values: list[Float], scale: Float, rays: Rays) -> Entries:
        weight, metal, rougher = (dr.select(scale > 0, value * scale, 0) for value in values)
        coats = self.dielectric.diffuse, self.rougher.diffuse
        return Entries(source, weight, metal, rougher, *coats, rays.origin, rays.direction, rays.length)


def gather(sources: Sources, rows: Rows, lane: UInt, rays: UInt, seed: UInt, glossy: bool) -> Entries:
    """Light from the cells and the sky. Each row has `rays` consecutive lanes."""
    scene, which = sources.scene, lane // rays
    assert scene.guide and scene.environment
    sampler, sky = Sampler.stratified(seed, which, lane % rays), scene.environment
    choices, sample = sampler.next_2d(), sampler.next_2d()
    lobe = _Lobe(scene, rows, which, choices.y, glossy)
    guided = scene.guide.at(lobe.surface.position, lobe.surface.face_normal)
    guided.share, sky_share = guided.share * lobe.width, sources.sky_share * lobe.width
    beyond_guide = divide(choices.x - guided.share, 1 - guided.share)
    direction = dr.select(
        beyond_guide < sky_share,
        sky.sample(divide(beyond_guide, sky_share), sample),
        lobe.sample(sample),
    )
    direction = dr.select(beyond_guide < 0, guided.sample(divide(choices.x, guided.share), sample), direction)
    values, pdf = lobe.evaluate(direction)
    pdf = dr.lerp(dr.lerp(pdf, sky.pdf(direction), sky_share), guided.pdf(direction), guided.share)
    start = lobe.surface.towards(direction)
    active = (values[0] > 0) & (dr.squared_norm(direction) > 0)
    end = land(scene, Rays(start, direction, mi.Float(FAR)), sampler, active)
    cell = sources.index.find(scene.surface(end.hit, end.rays.direction), end.hit.valid)
    first_beam = dr.gather(mi.UInt32, sources.first_beam, cell)
    cell = dr.select(first_beam > 0, first_beam + beam(end.rays.direction), cell)
    middle = mi.Vector2f(0.5)  # the nearest texel, or a ray that was aimed at the sun would often miss it
    texel = if_any(active & ~end.hit.valid, lambda: sky.texel(end.rays.direction, middle), mi.UInt32(0))
    scale = divide(end.weight, pdf * mi.Float(rays))
    distance = dr.select(end.hit.valid & (end.bounces == 0), end.hit.distance, FAR)
    source = dr.select(end.hit.valid, cell, sources.first_texel + texel)
    return lobe.entries(source, values, scale, Rays(start, direction, distance))


def gather_lamps(sources: Sources, rows: Rows, lane: UInt, rays: UInt, seed: UInt, glossy: bool) -> Entries:
    """Light from the lamps, by shadow rays. `rays` is a multiple of their count, and they take turns."""
    scene, which = sources.scene, lane // rays
    assert scene.lamps
    index, each = lane % rays % scene.lamps.count, rays // scene.lamps.count
    sampler = Sampler.stratified(seed, which, lane % rays // scene.lamps.count)
    lobe = _Lobe(scene, rows, which, sampler.next_2d().x, glossy)
    lamp = LampView(scene.lamps.table, index, lobe.surface.position)
    direction = lamp.aim(sampler.next_2d())
    distance, radiance, pdf, _ = lamp.along(direction)
    values = lobe.evaluate(direction)[0]
    shadow = Rays(lobe.surface.towards(direction), direction, distance)
    lit = (values[0] > 0) & ~scene.is_blocked(shadow, sampler.next_bits(), values[0] > 0)
    scale = dr.select(lit, divide(radiance.x, pdf * mi.Float(each)), 0)
    return lobe.entries(sources.first_lamp + index, values, scale, shadow)


@dataclass
class _Walk:
    packet: UInt
    total: Vec4


def multiply(source: UInt, weight: Float, packets: UInt, lane: UInt, radiance: Float) -> Vec4:
    """The matrix times (sources, 4) radiance. A lane is a row, of that many packets of entries."""

    def add(walk: _Walk) -> None:
        at = lane * packets + walk.packet
        columns, weights = dr.gather(mi.Vector4u, source, at), row(weight, at)
        walk.total = walk.total + sum(row(radiance, columns[i]) * weights[i] for i in range(PACKET))
        walk.packet = walk.packet + 1

    walk = _Walk(dr.zeros(mi.UInt32, dr.width(lane)), mi.Vector4f(0))
    repeat(walk, lambda walk: walk.packet < packets, add)
    return walk.total


def multiply_transposed(
    source: UInt, weight: Float, packets: UInt, lane: UInt, adjoint: Float, sources: int
) -> Float:
    """The matrix's transpose times a (rows, 4) adjoint, as (sources, 4)."""
    result, own = dr.zeros(mi.Float, 4 * sources), row(adjoint, lane)

    def add(walk: _Walk) -> None:
        at = lane * packets + walk.packet
        columns, weights = dr.gather(mi.Vector4u, source, at), row(weight, at)
        for i in range(PACKET):
            dr.scatter_add(result, own * weights[i], columns[i])
        walk.packet = walk.packet + 1

    repeat(
        _Walk(dr.zeros(mi.UInt32, dr.width(lane)), mi.Vector4f(0)), lambda walk: walk.packet < packets, add
    )
    return result
