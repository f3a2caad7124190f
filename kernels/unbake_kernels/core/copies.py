"""Instances that are not stored: each is a run of the stored triangles, placed once more.

A copy's triangles have numbers too, after the stored ones. Those begin at a whole block, so one load finds the copy.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from .arrays import Float, UInt, Vec3, unit, upload
from .records import load, pack

BLOCK = 64  # numbers of triangles
SPOTS = 4096  # triangles that stand for an original's area
FIRST, SHIFT, PART_SHIFT, INSTANCE, ORIGINAL = range(5)  # a copy's columns
COLUMNS = 5


@dataclass(frozen=True)
class Repeats:
    """The copies, as the host knows them."""

    runs: np.ndarray  # (originals, 2): the first of its stored triangles, and one past the last
    spots: np.ndarray  # (originals, SPOTS): of those, drawn by area and counted from the first
    original: np.ndarray  # (copies,)
    world_from_original: np.ndarray  # (copies, 3, 4)
    part_shift: np.ndarray  # (copies,): its parts less its original's
    instance: np.ndarray  # (copies,)
    areas: np.ndarray  # (copies,)
    boxes: np.ndarray  # (copies, 2, 3): the lowest and the highest corner

    @property
    def blocks(self) -> np.ndarray:
        return -(-np.diff(self.runs)[self.original, 0] // BLOCK)


@dataclass
class Placement:
    """A record: an affine map, by where it takes the axes and the origin."""

    x: Vec3
    y: Vec3
    z: Vec3
    origin: Vec3

    @staticmethod
    def table(matrices: np.ndarray) -> Float:
        """From (n, 3, 4)."""
        x, y, z, origin = matrices.transpose(2, 0, 1)
        return upload(pack(Placement, len(matrices), x=x, y=y, z=z, origin=origin))

    def vector(self, v: Vec3) -> Vec3:
        return self.x * v.x + self.y * v.y + self.z * v.z

    def point(self, p: Vec3) -> Vec3:
        return self.vector(p) + self.origin

    def handedness(self) -> Float:
        """-1 for a mirror image, and otherwise 1."""
        return dr.sign(dr.dot(self.x, dr.cross(self.y, self.z)))

    def normal(self, n: Vec3) -> Vec3:
        x, y, z = self.x, self.y, self.z
        return unit(dr.cross(y, z) * n.x + dr.cross(z, x) * n.y + dr.cross(x, y) * n.z) * self.handedness()


@dataclass
class Copies:
    """Copy 0 stands for the stored triangles themselves."""

    stored: UInt  # how many there are
    by_block: UInt
    columns: UInt
    placements: Float
    spots: UInt

    @staticmethod
    def build(repeats: Repeats, stored: int) -> Copies:
        blocks = repeats.blocks
        first = stored + BLOCK * (np.cumsum(blocks) - blocks)
        shift = first - repeats.runs[repeats.original, 0]
        columns = np.stack([first, shift, repeats.part_shift, repeats.instance, repeats.original], 1)
        return Copies(
            dr.opaque(mi.UInt32, stored),
            upload(np.repeat(np.arange(1, len(blocks) + 1, dtype=np.uint32), blocks), mi.UInt32),
            upload(np.vstack([np.zeros(COLUMNS, int), columns]), mi.UInt32),
            Placement.table(np.concatenate([np.eye(4)[None, :3], repeats.world_from_original])),
            upload(repeats.spots, mi.UInt32),
        )

    def column(self, copy: UInt, column: int) -> UInt:
        return dr.gather(mi.UInt32, self.columns, copy * COLUMNS + column)

    def find(self, triangle: UInt) -> tuple[UInt, UInt]:
        """Its copy, and the stored triangle that it repeats."""
        copy = dr.gather(mi.UInt32, self.by_block, (triangle - self.stored) // BLOCK, triangle >= self.stored)
        return copy, triangle - self.column(copy, SHIFT)

    def placement(self, copy: UInt) -> Placement:
        return load(Placement, self.placements, copy)

    def by_area(self, copy: UInt, choice: Float) -> UInt:
        """One of its triangles, by the areas that they have in the original."""
        spot = self.column(copy, ORIGINAL) * SPOTS + dr.minimum(mi.UInt32(choice * SPOTS), SPOTS - 1)
        return self.column(copy, FIRST) + dr.gather(mi.UInt32, self.spots, spot)
