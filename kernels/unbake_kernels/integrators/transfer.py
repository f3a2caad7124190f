"""Bounced light is linear in where a lamp's light first lands. These kernels measure both halves of that.

Training follows paths from the facets. Each vertex after the first adds its throughput to the matrix entry
of its receiver and its sender (a cluster of the scene), and to its site (one side of a small patch, or a cell
of a medium), whose sum per area is the site's importance w. A lamp with irradiance E then gives

    bounced[receiver] = sum over senders of  matrix[receiver, sender] / totals[sender] * integral of E w / pi

The bias: within a sender, light is taken to spread alike from every point, and to leave rough surfaces as if
they were diffuse. Senders on mirrors and glass are also clustered by direction, and so keep blurred caustics.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import (
    FAR,
    Bool,
    Float,
    UInt,
    Vec2,
    Vec3,
    Vec4,
    basis,
    divide,
    mean,
    repeat,
    row,
    unit,
    xyzw,
)
from ..core.distribution import Distribution
from ..core.sampler import Sampler
from ..lights.lamps import LampView
from ..lights.patches import Patches
from ..scene.camera import Rays
from ..scene.geometry import Hit
from ..scene.media import sample_phase, slab, transmittance
from ..scene.scene import Scene
from .direct import fraction, lattice
from .gbuffer import DeepGBuffer
from .random_walk import Vertex, advance, medium_vertex, roulette, surface_vertex

CELLS = 24  # sites along each side of a medium
LEAF = 1 << 30
ROULETTE_THROUGHPUT = 0.5


def features(vertex: Vertex, to_lamp: Vec3) -> tuple[Vec4, Vec4]:
    """What senders are clustered by; the last number is 1."""
    side = dr.select(vertex.clear, to_lamp, vertex.normal)
    return xyzw(vertex.position, mi.Float(vertex.clear)), xyzw(side, 1)


@dataclass
class Tree:
    """Each node is a plane in the space of `features`, with two children. A leaf's number includes `LEAF`."""

    planes: Float
    children: UInt

    def classify(self, vertex: Vertex, to_lamp: Vec3, active: Bool) -> UInt:
        first, second = features(vertex, to_lamp)

        def descend(node: list[UInt]) -> None:
            side = dr.dot(row(self.planes, node[0] * 2), first) + dr.dot(
                row(self.planes, node[0] * 2 + 1), second
            )
            node[0] = dr.gather(mi.UInt32, self.children, node[0] * 2 + dr.select(side > 0, mi.UInt32(1), 0))

        node = [dr.select(active, dr.zeros(mi.UInt32, dr.width(first)), LEAF)]
        repeat(node, lambda node: node[0] < LEAF, descend)
        return node[0] - LEAF


def site_of(scene: Scene, patches: Patches, vertex: Vertex) -> UInt:
    site = patches.locate(vertex.hit.triangle, vertex.hit.barycentric) * 2 + mi.UInt32(vertex.backfacing)
    for index, medium in enumerate(scene.media):
        x, y, z = (
            mi.UInt32(dr.fmin(dr.fmax(c * CELLS, 0), CELLS - 1)) for c in medium.to_box(vertex.position)
        )
        cell = 2 * patches.count + ((index * CELLS + x) * CELLS + y) * CELLS + z
        site = dr.select(vertex.in_medium & (vertex.medium == index), cell, site)
    return site


def _point_on(scene: Scene, patches: Patches, site: UInt, sample: Vec2) -> Vertex:
    triangle, barycentric = patches.point(dr.minimum(site >> 1, patches.count - 1), sample)
    vertex = surface_vertex(scene, Hit(mi.Bool(True), mi.Float(0), triangle, barycentric), mi.Vector3f(0))
    _turn(vertex, (site & 1) == 1)
    for index, medium in enumerate(scene.media):
        cell = site - (2 * patches.count + index * CELLS**3)
        corner = mi.Vector3f(*(mi.Float(cell // CELLS**power % CELLS) for power in (2, 1, 0)))
        position = medium.to_world((corner + mi.Vector3f(*sample, fraction(sample.x * 7))) / CELLS)
        vertex = dr.select(cell < CELLS**3, medium_vertex(mi.UInt32(index), position, mi.Float(0)), vertex)
    return vertex


def _turn(vertex: Vertex, condition: Bool) -> None:
    vertex.normal = dr.select(condition, -vertex.normal, vertex.normal)
    vertex.backfacing = vertex.backfacing ^ condition


@dataclass
class _Path:
    rays: Rays
    sampler: Sampler
    throughput: Vec3
    bounces: UInt
    active: Bool
    ambient: Vec3


class Survey:
    """Paths from facets, which are divided by the facet's albedo. Subclasses note the vertices."""

    def __init__(self, scene: Scene, region: tuple[Vec3, Vec3], max_bounces: int) -> None:
        self.scene, self.region, self.max_bounces = scene, region, max_bounces

    def follow(self, f: DeepGBuffer, sampler: Sampler) -> Vec3:
        """Returns the bounced light of lamps that fill the region evenly, by the track-length estimator."""
        in_medium = f.extent > 0
        direction = dr.select(in_medium, sample_phase(-f.view, f.alpha, sampler.next_2d()), -f.view)
        origin = f.position + f.view * (f.extent * (sampler.next_1d() - 0.5))
        rays = Rays(origin, direction, mi.Float(FAR))
        path = _Path(rays, sampler, mi.Vector3f(1), mi.UInt32(in_medium), mean(f.albedo) > 0, mi.Vector3f(0))
        repeat(path, lambda path: path.active, self._step)
        return path.ambient

    def _step(self, path: _Path) -> None:
        vertex, bounce = advance(self.scene, path.rays, path.sampler, path.active)
        low, size = self.region
        near, far = slab((path.rays.origin - low) / size, path.rays.direction / size, vertex.distance)
        path.ambient = path.ambient + dr.select(
            (path.bounces > 1) & (far > near), path.throughput * (far - near), 0
        )
        throughput = path.throughput * dr.select(
            path.bounces == 0, bounce.weight / bounce.albedo, bounce.weight
        )
        throughput = dr.select(path.bounces <= self.max_bounces, dr.minimum(throughput, 20), 0)
        _turn(vertex, dr.dot(vertex.normal, bounce.rays.direction) < 0)
        self.note(
            path, vertex, bounce.rays.direction, throughput, (path.bounces > 0) & (mean(throughput) > 0)
        )
        path.throughput, path.active = roulette(throughput, ROULETTE_THROUGHPUT, path.sampler)
        path.rays, path.bounces = bounce.rays, path.bounces + 1

    def note(self, path: _Path, vertex: Vertex, to_lamp: Vec3, throughput: Vec3, active: Bool) -> None:
        raise NotImplementedError


class Pilot(Survey):
    """Keeps every vertex: its features, with its throughput in place of the last."""

    def vertices(self, f: DeepGBuffer, sampler: Sampler) -> Float:
        self.lane = dr.arange(mi.UInt32, dr.width(f.position))
        self.depth = min(self.max_bounces, 8)
        self.kept = dr.zeros(mi.Float, 8 * max(self.depth, 1) * len(self.lane))
        self.follow(f, sampler)
        return self.kept

    def note(self, path: _Path, vertex: Vertex, to_lamp: Vec3, throughput: Vec3, active: Bool) -> None:
        first, second = features(vertex, to_lamp)
        second.w, index = mean(throughput), (self.lane * self.depth + path.bounces - 1) * 2
        for half, values in enumerate((first, second)):
            dr.scatter(self.kept, values, index + half, active & (path.bounces <= self.depth))


@dataclass
class Sums:
    matrix: Float  # (receivers, senders, 3)
    totals: Float  # (senders, 4): RGB and a spare
    sites: Float  # likewise


class Tally(Survey):
    def add(
        self, f: DeepGBuffer, first_entry: UInt, sampler: Sampler, tree: Tree, patches: Patches, sums: Sums
    ) -> Vec3:
        """`first_entry` is each facet's receiver times the number of senders."""
        self.first_entry, self.tree, self.patches, self.sums = first_entry, tree, patches, sums
        return self.follow(f, sampler)

    def note(self, path: _Path, vertex: Vertex, to_lamp: Vec3, throughput: Vec3, active: Bool) -> None:
        sender, sums = self.tree.classify(vertex, to_lamp, active), self.sums
        for channel, value in enumerate(throughput):  # far too large for a copy for each thread
            index = (self.first_entry + sender) * 3 + channel
            dr.scatter_add(sums.matrix, value, index, active, mode=dr.ReduceMode.Direct)
        dr.scatter_add(sums.sites, xyzw(throughput, 0), site_of(self.scene, self.patches, vertex), active)
        # A site's importance knows no direction, so a total counts what it would send in every direction alike.
        local = mi.warp.square_to_cosine_hemisphere(
            mi.Point2f(path.sampler.next_1d(), path.sampler.next_1d())
        )
        s, t = basis(vertex.normal)
        anywhere = s * local.x + t * local.y + vertex.normal * local.z
        spread = self.tree.classify(vertex, anywhere, active & vertex.clear)
        dr.scatter_add(sums.totals, xyzw(throughput, 0), dr.select(vertex.clear, spread, sender), active)


@dataclass
class SourceClusters:
    tree: Tree
    patches: Patches
    importance: Float  # per area, for each site: RGB and their mean, whose integral is 1
    by_importance: Distribution
    count: int

    def light(self, scene: Scene, lamps: Float, lane: UInt, rays: UInt, target: Float) -> None:
        """Add the integral of E w / pi to `target`, (lamps, senders, 4). Each white lamp has `rays` lanes.

        Photons find the bright pool of a near or narrow lamp, and shadow rays from important points find a far
        lamp or the sun. The balance heuristic joins them. Both use fixed patterns, so frames do not flicker.
        """
        lamp = lane // rays
        index = lane - lamp * rays
        sample, sampler = lattice(index, rays), Sampler.independent(mi.UInt32(0), index)
        spot = mi.Vector2f(sampler.next_1d(), sampler.next_1d())
        source = LampView(lamps, lamp, mi.Vector3f(0))
        origin = source.point(spot)

        def deposit(
            vertex: Vertex, site: UInt, to_lamp: Vec3, distance: Float, share: Float, active: Bool
        ) -> None:
            intensity, density = source.intensity(-to_lamp)
            cosine = dr.select(vertex.in_medium, 0.25, dr.dot(vertex.normal, to_lamp))
            falloff = dr.select(source.sun, cosine, divide(cosine, dr.square(distance)))
            active = active & (cosine > 0) & (~vertex.clear | source.reflected)
            w = row(self.importance, site, active)
            value = w * divide(
                intensity * falloff * share, (density * falloff + w.w) * mi.Float(rays) * dr.pi
            )
            sender = self.tree.classify(vertex, to_lamp, active)
            index, finite = lamp * self.count + sender, dr.isfinite(value.w)
            dr.scatter_add(target, value, index, active & finite, mode=dr.ReduceMode.Direct)

        direction = source.emit(sample)
        vertex = advance(scene, Rays(origin, direction, mi.Float(FAR)), sampler, ~source.sun)[0]
        site = site_of(scene, self.patches, vertex)
        deposit(vertex, site, -direction, vertex.distance, mi.Float(1), vertex.valid)

        site = self.by_importance.sample(sample.x)
        vertex = _point_on(scene, self.patches, site, mi.Vector2f(sample.y, sampler.next_1d()))
        start = vertex.position + vertex.normal * ((1 + dr.max(dr.abs(vertex.position))) * 4e-5)
        to_lamp = dr.select(source.sun, source.aim(spot), unit(origin - start))
        shadow = Rays(start, to_lamp, dr.select(source.sun, FAR, dr.norm(origin - start)))
        faces = (dr.dot(vertex.normal, to_lamp) >= 0) & (source.intensity(-to_lamp)[0] > 0)
        lit = faces & ~scene.is_blocked(shadow, sampler.next_bits(), faces)
        deposit(vertex, site, to_lamp, shadow.length, transmittance(scene.media, shadow, lit), lit)
