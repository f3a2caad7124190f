"""Stored paths and the light that they gather (Sancho et al. 2026, sections 3.1 and 4.2).

Each pixel has the same number of vertices, in which its paths lie end to end. A vertex takes ten bytes: its
position in half precision, and the throughput of the segment that leads to it as rgb9e5. The path that no
longer fits is dropped, which favours short paths by about one part in the pixel's number of paths.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, UInt, Vec3, Vec4, divide, repeat, xyz
from ..core.sampler import Sampler
from ..lights.lamps import LampView
from ..scene.camera import Cameras, Rays
from ..scene.scene import Scene
from .random_walk import advance, roulette

VERTEX_BYTES = 10
ESCAPE = 4.0  # how far a ray that leaves the scene is drawn, in units of the frame's scale
ROULETTE_THROUGHPUT = 0.4


def pack_rgb9e5(color: Vec3) -> UInt:
    """Three mantissas of nine bits under one exponent of five, as in OpenGL's shared-exponent format."""
    color = dr.fmin(dr.fmax(color, 0), 65408)
    # The nudge lifts a mantissa that would round up to 512 into the next exponent.
    biased = dr.reinterpret_array(mi.UInt32, dr.max(color) * (1 + 2**-10) + 2**-30) >> 23
    exponent = dr.maximum(biased, 111) - 111
    scale = dr.reinterpret_array(mi.Float, (151 - exponent) << 23)
    r, g, b = (dr.minimum(mi.UInt32(c * scale + 0.5), 511) for c in color)
    return r | (g << 9) | (b << 18) | (exponent << 27)


def unpack_rgb9e5(bits: UInt) -> Vec3:
    scale = dr.reinterpret_array(mi.Float, ((bits >> 27) + 103) << 23)
    return mi.Vector3f(*(mi.Float(mi.Int32((bits >> shift) & 511)) for shift in (0, 9, 18))) * scale


@dataclass
class _Writer:
    rays: Rays
    sampler: Sampler
    throughput: Vec3
    bounces: UInt
    slot: UInt
    used: UInt  # slots that finished paths take
    paths: UInt


@dataclass
class _Reader:
    slot: UInt
    start: Vec3
    total: Vec3


@dataclass
class StoredPaths:
    positions: list[Float]  # x, y and z, each (slots, pixels)
    throughputs: UInt
    used: UInt  # for each pixel
    paths: UInt
    frame: Vec4  # positions are stored relative to this centre, in units of this scale

    @staticmethod
    def trace(
        scene: Scene, cameras: Cameras, pixels: int, slots: int, frame: Vec4, max_bounces: int, seed: UInt
    ) -> StoredPaths:
        """SamplePaths. The segment from the camera is left out, since the camera does not see lamps."""
        positions = [dr.empty(mi.Float16, slots * pixels) for _ in range(3)]
        throughputs, pixel = dr.empty(mi.UInt32, slots * pixels), dr.arange(mi.UInt32, pixels)
        dr.eval(positions, throughputs)

        def camera_rays(sampler: Sampler) -> Rays:
            return cameras.rays(mi.UInt32(0), pixel, sampler.next_2d())

        def write(w: _Writer) -> None:
            vertex, bounce = advance(scene, w.rays, w.sampler, mi.Bool(True))
            end = dr.select(
                vertex.valid, vertex.position, w.rays.origin + w.rays.direction * (ESCAPE * frame.w)
            )
            index = w.slot * pixels + pixel
            for target, value in zip(
                positions, dr.clip((end - xyz(frame)) / frame.w, -6e4, 6e4), strict=True
            ):
                dr.scatter(target, mi.Float16(value), index)
            dr.scatter(throughputs, pack_rgb9e5(dr.select(w.bounces > 0, w.throughput, 0)), index)
            throughput, goes_on = roulette(w.throughput * bounce.weight, ROULETTE_THROUGHPUT, w.sampler)
            goes_on &= w.bounces <= max_bounces
            w.slot = w.slot + 1
            w.used, w.paths = dr.select(goes_on, w.used, w.slot), dr.select(goes_on, w.paths, w.paths + 1)
            w.rays = dr.select(goes_on, bounce.rays, camera_rays(w.sampler))
            w.throughput, w.bounces = dr.select(goes_on, throughput, 1), dr.select(goes_on, w.bounces + 1, 0)

        sampler = Sampler.independent(seed, pixel)
        writer = _Writer(camera_rays(sampler), sampler, mi.Vector3f(1), *(mi.UInt32(0) for _ in range(4)))
        repeat(writer, lambda w: w.slot < dr.full(mi.UInt32, slots, pixels), write)
        stored = StoredPaths(positions, throughputs, writer.used, writer.paths, frame)
        dr.eval(stored)
        return stored

    def vertex(self, slot: UInt, pixel: UInt, active: Bool = True) -> tuple[Vec3, Vec3]:
        """Its position, and the throughput of the segment that ends there."""
        index = slot * len(self.used) + pixel
        position = mi.Vector3f(*(mi.Float(dr.gather(mi.Float16, p, index, active)) for p in self.positions))
        bits = dr.gather(mi.UInt32, self.throughputs, index, active)
        return position * self.frame.w + xyz(self.frame), unpack_rgb9e5(bits)

    def gather(self, lamps: Float) -> Vec3:
        """GatherLight (eq. 1), in one kernel: the image under the first lamp of a lamp table."""
        pixel = dr.arange(mi.UInt32, len(self.used))

        def read(r: _Reader) -> None:
            end, throughput = self.vertex(r.slot, pixel)
            length = dr.norm(end - r.start)
            distance, radiance, _, hit = LampView(lamps, mi.UInt32(0), r.start).along(
                divide(end - r.start, length)
            )
            r.total = r.total + dr.select(hit & (distance < length), radiance * throughput, 0)
            r.slot, r.start = r.slot + 1, end

        reader = _Reader(dr.zeros(mi.UInt32, len(self.used)), mi.Vector3f(0), mi.Vector3f(0))
        repeat(reader, lambda r: r.slot < self.used, read)
        return divide(reader.total, mi.Float(self.paths))
