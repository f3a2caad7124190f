"""One bounce of light as a sparse matrix: rows are groups of surface points, and columns are sources of light.

The sources are the cells, then one for surfaces in no cell, then the sky's texels, then the lamps, then each
window's beams. A row has one entry for each of its rays, so that its product with the sources' radiance is

    sum over rays of   f cos / (rays * p)   *   radiance of what the ray meets,

where f is a lobe of `bsdf/basis.py`, and p mixes its density, the focal guide's and the sky's (the balance
heuristic). The entries are constants; only the radiance has a gradient. The bias is that a source has one radiance
all over, and that mirrors and glass are grey.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from ..bsdf.basis import BasisValues, LambertBasis, SpecularBasis
from ..bsdf.guided import GuidedBSDF
from ..core.arrays import FAR, Bool, Float, UInt, Vec3, Vec4, add_up, divide, if_any, repeat, row, xyz
from ..core.sampler import Sampler
from ..fields.cells import CellIndex, beam
from ..lights.lamps import LampView
from ..scene.camera import Rays
from ..scene.scene import Scene
from .random_walk import SpecularChain, follow_specular_chain
from .step import PathStep

PACKET = 4  # entries that one load brings; a row's length is a multiple of it


@dataclass
class Rows:
    """Each row's rays start from its own run of surface points."""

    triangle: UInt  # for each point
    place: Float  # eight floats a point: its barycentric coordinates and two spare; the direction it is seen along
    first: UInt  # for each row
    count: UInt
    roughness: Float  # for each row; unused by the diffuse lobe
    state: UInt | None = None  # for each row, where the light changes between photos


@dataclass
class Sources:
    scene: Scene  # with a guide, and an environment of the sky's size
    index: CellIndex
    first_beam: UInt  # for each cell and the one after them: 0, unless it is a window
    first_texel: UInt
    first_lamp: UInt
    sky_share: Float  # of the rays that the guide leaves
    state: UInt | None = None  # for each lane. Each state then has cells of its own.

    def of_row(self, rows: Rows, which: UInt) -> Sources:
        if rows.state is None:
            return self
        state = dr.gather(mi.UInt32, rows.state, which)
        return replace(self, scene=self.scene.under(state), state=state)

    def at_end_of(self, chain: SpecularChain, active: Bool) -> UInt:
        sky = self.scene.environment
        direction = chain.rays.direction
        assert sky
        cell = self.index.find(self.scene.surface(chain.hit, direction), chain.hit.valid)
        first_beam = dr.gather(mi.UInt32, self.first_beam, cell)
        cell = dr.select(first_beam > 0, first_beam + beam(direction), cell)
        if self.state is not None:
            cell = cell + self.state * (self.index.count() + 1)
        middle = mi.Vector2f(
            0.5
        )  # the nearest texel, or a ray that was drawn towards the sun would often miss it
        texel = if_any(active & ~chain.hit.valid, lambda: sky.texel(direction, middle), mi.UInt32(0))
        return dr.select(chain.hit.valid, cell, self.first_texel + texel)


@dataclass
class Entries:
    """For each ray. What a caller drops is never computed."""

    source: UInt
    weight: Float  # of the white diffuse lobe, or of a dielectric's specular lobe
    metal: Float  # of a white metal's lobe
    rougher: Float  # of the dielectric's, a `ROUGHNESS_STEP` on
    diffuse_weight: Float  # the share of the diffuse lobe that the specular one lets through
    rougher_diffuse_weight: Float
    start: Vec3
    direction: Vec3
    distance: Float


class _RowPoint:
    """A point that is drawn from the lane's row, with its diffuse or its specular lobe."""

    def __init__(self, scene: Scene, rows: Rows, which: UInt, u: Float, glossy: bool) -> None:
        first, count = (dr.gather(mi.UInt32, x, which) for x in (rows.first, rows.count))
        point = first + dr.minimum(mi.UInt32(u * mi.Float(count)), dr.maximum(count, 1) - 1)
        at = row(rows.place, 2 * point)
        along = xyz(row(rows.place, 2 * point + 1))
        triangle = dr.gather(mi.UInt32, rows.triangle, point)
        self.surface = scene.geometry.surface(triangle, mi.Vector2f(at.x, at.y), along)
        shading = scene.materials.shading(self.surface)
        roughness = dr.gather(mi.Float, rows.roughness, which)
        self.specular = SpecularBasis(shading, roughness, -along, scene.materials.albedo_tables)
        self.lobe = self.specular if glossy else LambertBasis(shading)
        self.guidance = dr.sqrt(roughness) if glossy else mi.Float(1)  # a narrow lobe is its own best guide

    def entries(self, source: UInt, values: BasisValues, scale: Float, rays: Rays) -> Entries:
        weight, metal, rougher = (dr.select(scale > 0, value * scale, 0) for value in values)
        diffuse_weights = self.specular.diffuse_weights()
        return Entries(
            source, weight, metal, rougher, *diffuse_weights, rays.origin, rays.direction, rays.length
        )


def gather(sources: Sources, rows: Rows, lane: UInt, rays: UInt, seed: UInt, glossy: bool) -> Entries:
    """Light from the cells and the sky. Each row has `rays` consecutive lanes."""
    which = lane // rays
    sources = sources.of_row(rows, which)
    scene = sources.scene
    assert scene.guide and scene.environment
    sampler = Sampler.stratified(seed, which, lane % rays)
    strategy_choice, point_choice = sampler.next_2d()
    sample = sampler.next_2d()
    point = _RowPoint(scene, rows, which, point_choice, glossy)
    foci = scene.guide.at(point.surface.position, point.surface.face_normal)
    towards_sky = GuidedBSDF(point.lobe, scene.environment, sources.sky_share * point.guidance)
    sampled = GuidedBSDF(towards_sky, foci, foci.share * point.guidance)
    bounce = PathStep.sample_bsdf(point.surface, sampled, strategy_choice, sample)
    values = point.lobe.values(bounce.rays.direction, bounce.bsdf)

    active = (values.weight > 0) & bounce.valid
    chain = follow_specular_chain(scene, bounce.rays, sampler, active)
    scale = divide(chain.weight, bounce.bsdf.pdf * mi.Float(rays))
    distance = dr.select(chain.hit.valid & (chain.bounces == 0), chain.hit.distance, FAR)
    segment = Rays(bounce.rays.origin, bounce.rays.direction, distance)
    return point.entries(sources.at_end_of(chain, active), values, scale, segment)


def gather_lamps(sources: Sources, rows: Rows, lane: UInt, rays: UInt, seed: UInt, glossy: bool) -> Entries:
    """Light from the lamps, by shadow rays. `rays` is a multiple of their count, and they take turns.

    A row with a state has only that state's lamp.
    """
    scene = sources.scene
    assert scene.lamps
    which = lane // rays
    count = scene.lamps.count if rows.state is None else mi.UInt32(1)
    index = lane % rays % count if rows.state is None else dr.gather(mi.UInt32, rows.state, which)
    sampler = Sampler.stratified(seed, which, lane % rays // count)
    point = _RowPoint(scene, rows, which, sampler.next_2d().x, glossy)
    lamp = LampView(scene.lamps.table, index, point.surface.position)
    direction = lamp.sample_direction(sampler.next_2d())
    distance, radiance, pdf, _ = lamp.along(direction)
    values = point.lobe.values(direction, point.lobe.evaluate(direction))
    shadow = Rays(point.surface.towards(direction), direction, distance)
    lit = (values.weight > 0) & ~scene.is_blocked(shadow, sampler.next_bits(), values.weight > 0)
    scale = dr.select(lit, divide(radiance.x, pdf * mi.Float(rays // count)), 0)
    return point.entries(sources.first_lamp + index, values, scale, shadow)


@dataclass
class _RowSum:
    packet: UInt
    total: Vec4


def multiply(source: UInt, weight: Float, packets: UInt, lane: UInt, radiance: Float) -> Vec4:
    """The matrix times (sources, 4) radiance. A lane is a row, of that many packets of entries."""

    def add(state: _RowSum) -> None:
        at = lane * packets + state.packet
        columns = dr.gather(mi.Vector4u, source, at)
        weights = row(weight, at)
        state.total = state.total + add_up(row(radiance, columns[i]) * weights[i] for i in range(PACKET))
        state.packet = state.packet + 1

    state = _RowSum(dr.zeros(mi.UInt32, dr.width(lane)), mi.Vector4f(0))
    repeat(state, lambda state: state.packet < packets, add)
    return state.total


def multiply_transposed(
    source: UInt, weight: Float, packets: UInt, lane: UInt, adjoint: Float, sources: int
) -> Float:
    """The matrix's transpose times a (rows, 4) adjoint, as (sources, 4)."""
    result = dr.zeros(mi.Float, 4 * sources)
    own = row(adjoint, lane)

    def add(state: _RowSum) -> None:
        at = lane * packets + state.packet
        columns = dr.gather(mi.Vector4u, source, at)
        weights = row(weight, at)
        for i in range(PACKET):
            dr.scatter_add(result, own * weights[i], columns[i])
        state.packet = state.packet + 1

    repeat(
        _RowSum(dr.zeros(mi.UInt32, dr.width(lane)), mi.Vector4f(0)),
        lambda state: state.packet < packets,
        add,
    )
    return result
