"""Cells: pieces of surface that face one way, from an octree that is as fine as the photos' evidence."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Bool, Float, UInt, Vec3, Vec4, row, upload, xyz
from ..core.sampler import mix_bits
from ..scene.geometry import Surface
from .cache import side_key
from .hashgrid import PRIMES

LEVELS = 10  # of the octree; the coarsest voxel is 512 of the finest across
BUCKET = 4  # keys that one load of the hash table brings
BEAM_ROWS = 8  # of the panorama by which a window's radiance depends on direction
BEAM_COLUMNS = 2 * BEAM_ROWS
BEAMS = BEAM_ROWS * BEAM_COLUMNS
FARTHEST_VOXEL = 1e9  # from the origin, so that its coordinates fit in 32 bits


def beam(direction: Vec3) -> UInt:
    """Its texel in that panorama, which is laid out like an environment."""
    column = (0.5 - dr.atan2(direction.y, direction.x) * dr.inv_two_pi) * BEAM_COLUMNS
    height = dr.safe_acos(-direction.z) * (dr.inv_pi * BEAM_ROWS)
    return dr.minimum(mi.UInt32(height), BEAM_ROWS - 1) * BEAM_COLUMNS + mi.UInt32(column) % BEAM_COLUMNS


def octree_keys(lattice: Float, surface: Surface) -> Iterator[UInt]:
    """A point's key at each level, finest first. None is 0. `lattice` is the origin, and voxels per unit."""
    frame = row(lattice, mi.UInt32(0))
    origin, voxels_per_unit = xyz(frame), frame.w
    side = side_key(surface)
    voxel = mi.Vector3i(
        dr.floor(dr.clip((surface.position - origin) * voxels_per_unit, -FARTHEST_VOXEL, FARTHEST_VOXEL))
    )
    for level in range(LEVELS):
        key = side + level
        for axis, prime in enumerate(PRIMES):
            key = mix_bits(key + mi.UInt32(voxel[axis] >> level) * prime)
        yield dr.maximum(key, 1)


@dataclass
class CellIndex:
    """A hash table from a surface point to its cell. A point in no cell gets the number after the last."""

    lattice: Float
    keys: UInt  # (buckets, BUCKET)
    cells: UInt  # the same, and one more row for a miss
    mask: UInt  # buckets less one

    @staticmethod
    def build(lattice: Float, keys: np.ndarray) -> CellIndex:
        """From each cell's key. They must all differ."""
        buckets = 1 << max(len(keys).bit_length(), 2)
        while np.bincount(keys & (buckets - 1)).max(initial=0) > BUCKET:
            buckets *= 2
        order = np.argsort(keys & (buckets - 1), kind="stable")
        bucket = keys[order] & (buckets - 1)
        slot = bucket * BUCKET + np.arange(len(keys)) - np.searchsorted(bucket, bucket)
        stored = np.zeros(buckets * BUCKET, np.uint32)
        cells = np.full((buckets + 1) * BUCKET, len(keys))
        stored[slot], cells[slot] = keys[order], order
        return CellIndex(
            lattice, upload(stored, mi.UInt32), upload(cells, mi.UInt32), dr.opaque(mi.UInt32, buckets - 1)
        )

    def count(self) -> UInt:
        return dr.gather(mi.UInt32, self.cells, (self.mask + 1) * BUCKET)

    def find(self, surface: Surface, active: Bool) -> UInt:
        """The finest cell that holds the point."""
        slot = (self.mask + 1) * BUCKET
        searching = mi.Bool(active)
        for key in octree_keys(self.lattice, surface):
            bucket = key & self.mask
            stored = dr.gather(mi.Vector4u, self.keys, bucket, searching)
            for i in range(BUCKET):
                slot = dr.select(stored[i] == key, bucket * BUCKET + i, slot)
            searching = searching & ~dr.any(stored == key)
        return dr.gather(mi.UInt32, self.cells, slot)


@dataclass
class CellCache:
    """A radiance cache that is constant on each cell, and that a path reads like `cache.Cache`."""

    index: CellIndex
    raw: Float  # four floats a cell: the logarithm of its radiance, and the logit of alpha
    first_beam: UInt  # for each cell, where its `BEAMS` rows begin ...
    beams: Float  # ... which are added to its own
    first: UInt | None = (
        None  # for each lane, where its rows of `raw` begin, if the light changes between photos
    )

    def lookup(self, surface: Surface, direction: Vec3, active: Bool) -> Vec4:
        cell = self.index.find(surface, active)
        raw = row(self.raw, cell if self.first is None else self.first + cell, active)
        return raw + row(
            self.beams, dr.gather(mi.UInt32, self.first_beam, cell, active) + beam(direction), active
        )
