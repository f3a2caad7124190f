"""Casting rays at triangles, and at copies of them.

Mitsuba's own instances would serve, but a frozen call then walks through all of them: a second for 5,000. So the
tree over the copies is ours. Each original lies once more in a cell beside the scene, where Mitsuba meets its copies'
rays, since a kernel on a GPU can cast into only one scene.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Bool, Float, Mask, UInt, Vec2, Vec3, repeat, upload, upload_rows, when
from ..core.copies import FIRST, Copies, Placement, Repeats
from ..core.records import load, pack
from .camera import Rays

BOX_MARGIN = 1e-4  # of one plus its largest coordinate, around each box
CELL_FILL = 0.9  # of a cell's side, that an original takes up
FLATTEST = 1e-20  # a direction's component counts as at least this, so that its inverse is finite


@dataclass
class Hit:
    valid: Bool
    distance: Float
    triangle: UInt
    barycentric: Vec2


def ray_caster(corners: np.ndarray) -> Any:
    """A Mitsuba scene of bare triangles, from their (triangles, 3, 3) corners."""
    mesh = mi.Mesh("triangles", 3 * len(corners), len(corners))
    parameters = mi.traverse(mesh)
    parameters["vertex_positions"] = upload_rows(len(corners), corners.__getitem__, padded=False)
    parameters["faces"] = dr.arange(mi.UInt32, 3 * len(corners))
    parameters.update()
    return mi.load_dict({"type": "scene", "triangles": mesh})


@dataclass
class _Box:
    """A record."""

    low: Vec3
    high: Vec3

    @staticmethod
    def table(boxes: np.ndarray) -> Float:
        margin = BOX_MARGIN * (1 + np.abs(boxes).max((1, 2)))[:, None]
        return upload(pack(_Box, len(boxes), low=boxes[:, 0] - margin, high=boxes[:, 1] + margin))

    def stretch(self, origin: Vec3, inverse_direction: Vec3, length: Float) -> tuple[Float, Float]:
        """Where a ray enters and leaves it. It misses if the first is the greater."""
        a, b = (self.low - origin) * inverse_direction, (self.high - origin) * inverse_direction
        return dr.maximum(dr.max(dr.minimum(a, b)), 0), dr.minimum(dr.min(dr.maximum(a, b)), length)


def _inverse(direction: Vec3) -> Vec3:
    return dr.rcp(dr.select(dr.abs(direction) < FLATTEST, FLATTEST, direction))


def _tree(boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Node n has the children 2n and 2n + 1, and the last half are leaves. Returns all boxes, and each leaf's item."""
    count = len(boxes)
    inner = [np.arange(1 << level, min(2 << level, count)) for level in range((count - 1).bit_length())]
    leaves = np.r_[np.zeros(count, int), np.ones(count, int)]
    for nodes in reversed(inner):
        leaves[nodes] = leaves[2 * nodes] + leaves[2 * nodes + 1]
    items, node = np.arange(count), np.ones(count, int)
    for _ in inner:
        centres = boxes[items].mean(1)
        starts = np.flatnonzero(np.diff(node, prepend=0))
        group = np.cumsum(np.diff(node, prepend=0) != 0) - 1
        axis = (np.maximum.reduceat(centres, starts) - np.minimum.reduceat(centres, starts)).argmax(1)
        items = items[np.lexsort((centres[np.arange(count), axis[group]], group))]
        second = np.arange(count) - starts[group] >= leaves[2 * np.minimum(node, count - 1)]
        node = np.where(node < count, 2 * node + second, node)
    items = items[np.argsort(node)]
    nodes_boxes = np.concatenate([np.zeros_like(boxes), boxes[items]])
    for nodes in reversed(inner):
        both = nodes_boxes[2 * nodes], nodes_boxes[2 * nodes + 1]
        nodes_boxes[nodes, 0], nodes_boxes[nodes, 1] = np.minimum(*both)[:, 0], np.maximum(*both)[:, 1]
    return nodes_boxes, items


def box_of(corners: np.ndarray) -> np.ndarray:
    """(2, 3): the lowest and the highest corner around those triangles."""
    return np.array([corners.min((0, 1)), corners.max((0, 1))], float)


def _cells(scene: np.ndarray, originals: np.ndarray) -> np.ndarray:
    """(originals, 4, 4): maps that put their boxes beside the scene's, at about its size, and so as precisely."""
    side = 2.0 ** math.ceil(math.log2(2 + np.abs(scene).max()))
    row = math.ceil(len(originals) ** (1 / 3))
    cell = np.stack(np.unravel_index(np.arange(len(originals)), (row,) * 3), 1) + np.array([2, 0, 0])
    scale = CELL_FILL * side / np.diff(originals, axis=1).max((1, 2))
    maps = np.eye(4) * np.c_[scale, scale, scale, np.ones_like(scale)][:, None]
    maps[:, :3, 3] = cell * side - originals.mean(1) * scale[:, None]
    return maps


@dataclass
class _Descent:
    node: UInt  # 0 at the end
    trail: UInt  # a bit for each level above it: whether the other child is still to come
    hit: Hit  # whose distance is the ray's length until there is one

    def go_back(self, active: Mask = True) -> None:
        levels = dr.tzcnt(self.trail) & 31
        self.node = dr.select(active, dr.select(self.trail == 0, 0, (self.node >> levels) ^ 1), self.node)
        self.trail = dr.select(active, (self.trail >> levels) ^ 1, self.trail)


@dataclass
class CopyCaster:
    """It stands in for a `ray_caster` where there are copies."""

    bare: Any  # the stored triangles, and then the originals in their cells
    around: Float  # the box of the former
    nodes: Float  # of `_Box`
    count: UInt  # of the leaves, and so the first one's node
    cell_from_world: Float  # of `Placement`, for each leaf
    in_cell: Float  # of `_Box`, likewise
    shifts: UInt  # likewise: the numbers of its triangles, less those in the cell

    @staticmethod
    def build(corners: np.ndarray, repeats: Repeats, copies: Copies) -> CopyCaster:
        originals = [corners[first:end] for first, end in repeats.runs]
        scene = box_of(corners)
        maps = _cells(scene, np.array([box_of(x) for x in originals]))
        placed = [(x * m[0, 0] + m[:3, 3]).astype(np.float32) for x, m in zip(originals, maps, strict=True)]
        starts = np.cumsum([len(corners), *map(len, placed)])
        nodes, copy = _tree(repeats.boxes)
        original = repeats.original[copy]
        there = np.tile(np.eye(4), (len(copy), 1, 1))
        there[:, :3] = repeats.world_from_original[copy]
        first = copies.column(upload(copy + 1, mi.UInt32), FIRST).numpy()[: len(copy)]
        return CopyCaster(
            ray_caster(np.concatenate([corners, *placed])),
            _Box.table(scene[None]),
            _Box.table(nodes),
            dr.opaque(mi.UInt32, len(copy)),
            Placement.table((maps[original] @ np.linalg.inv(there))[:, :3]),
            _Box.table(np.array([box_of(x) for x in placed])[original]),
            upload(first - starts[original], mi.UInt32),
        )

    def cast(self, rays: Rays, active: Mask, coherent: Mask, any_hit: bool) -> Hit:
        """With `any_hit`, only whether it is valid counts."""
        inverse = _inverse(rays.direction)
        enters, leaves = load(_Box, self.around, mi.UInt32(0)).stretch(rays.origin, inverse, rays.length)
        hit = self._within(rays, enters, leaves, active, coherent, any_hit)
        hit.distance = dr.select(hit.valid, hit.distance, rays.length)
        goes_on = ~hit.valid & active if any_hit else mi.Bool(active)
        lanes = dr.zeros(mi.UInt32, dr.width(rays.origin, rays.direction))
        descent = _Descent(dr.select(goes_on, lanes + 1, 0), mi.UInt32(lanes), hit)

        def descend(d: _Descent) -> None:
            (a, a_end), (b, b_end) = (
                load(_Box, self.nodes, 2 * d.node + i).stretch(rays.origin, inverse, d.hit.distance)
                for i in range(2)
            )
            first, second = a <= a_end, b <= b_end
            d.node = 2 * d.node + mi.UInt32(second & (~first | (b < a)))
            d.trail = 2 * d.trail + mi.UInt32(first & second)
            d.go_back(~(first | second))

        def visit(d: _Descent) -> None:
            repeat(d, lambda d: (d.node > 0) & (d.node < self.count), descend)
            when(d.node > 0, d, lambda d: self._meet_copy(d, rays, any_hit))

        repeat(descent, lambda d: d.node > 0, visit)
        return descent.hit

    def _meet_copy(self, descent: _Descent, rays: Rays, any_hit: bool) -> None:
        leaf = descent.node - self.count
        to_cell = load(Placement, self.cell_from_world, leaf)
        there = Rays(to_cell.point(rays.origin), to_cell.vector(rays.direction), descent.hit.distance)
        stretch = load(_Box, self.in_cell, leaf).stretch(
            there.origin, _inverse(there.direction), there.length
        )
        hit = self._within(there, *stretch, True, False, any_hit)
        hit.triangle = hit.triangle + dr.gather(mi.UInt32, self.shifts, leaf)
        descent.hit = dr.select(hit.valid, hit, descent.hit)
        descent.go_back()
        if any_hit:
            descent.node = dr.select(hit.valid, 0, descent.node)

    def _within(
        self, rays: Rays, start: Float, end: Float, active: Mask, coherent: Mask, any_hit: bool
    ) -> Hit:
        part = Rays(rays.origin + rays.direction * start, rays.direction, end - start)
        inside = (start <= end) & active
        if any_hit:
            blocked = occluded(self.bare, part, inside, coherent) & inside
            return Hit(blocked, mi.Float(end), mi.UInt32(0), mi.Vector2f(0))
        hit = intersect(self.bare, part, inside, coherent)
        hit.distance = hit.distance + start
        return hit


def _ray(rays: Rays) -> Any:
    return mi.Ray3f(mi.Ray3f(mi.Point3f(rays.origin), rays.direction), rays.length)


def intersect(caster: Any, rays: Rays, active: Mask = True, coherent: Mask = False) -> Hit:
    if isinstance(caster, CopyCaster):
        return caster.cast(rays, active, coherent, any_hit=False)
    found = caster.ray_intersect_preliminary(_ray(rays), coherent=mi.Bool(coherent), active=mi.Bool(active))
    valid = found.is_valid() & active
    return Hit(
        valid,
        dr.select(valid, found.t, rays.length),
        dr.select(valid, found.prim_index, 0),
        dr.select(valid, mi.Vector2f(found.prim_uv), 0),
    )


def occluded(caster: Any, rays: Rays, active: Mask, coherent: Mask = False) -> Bool:
    if isinstance(caster, CopyCaster):
        return caster.cast(rays, active, coherent, any_hit=True).valid
    return caster.ray_test(_ray(rays), coherent=mi.Bool(coherent), active=mi.Bool(active))
