"""Stored paths and the light that they gather (Sancho et al. 2026, sections 3.1 and 4.2).

    pixel = 1 / paths * sum over segments of  throughput * the radiance of the lamp, if the segment meets it

Each pixel has the same number of vertices, in which its paths lie end to end. A vertex takes ten bytes: its
position in half precision, and the throughput of the segment that leads to it as rgb9e5. The path that no
longer fits is dropped, which favours short paths by about one part in the pixel's number of paths.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Float, Mask, UInt, Vec3, Vec4, divide, repeat, xyz
from ..core.sampler import Sampler
from ..lights.lamps import LampView
from ..scene.camera import Cameras, Rays
from ..scene.scene import Scene
from .random_walk import scatter
from .step import Path, PathStep, start

VERTEX_BYTES = 10  # three half floats and one rgb9e5
ESCAPE = 4.0  # in units of the frame's scale: how far a ray that leaves the scene is drawn
ROULETTE_THROUGHPUT = 0.4  # below which a path plays Russian roulette for its next slot
LARGEST_HALF = 6e4  # a round number that half precision still holds
LARGEST_RGB9E5 = 65408  # 511 / 512 * 2**16


def pack_rgb9e5(color: Vec3) -> UInt:
    """Three mantissas of nine bits under one exponent of five, as in OpenGL's shared-exponent format."""
    color = dr.fmin(dr.fmax(color, 0), LARGEST_RGB9E5)
    # The nudge lifts a mantissa that would round up to 512 into the next exponent.
    biased = dr.reinterpret_array(mi.UInt32, dr.max(color) * (1 + 2**-10) + 2**-30) >> 23
    exponent = dr.maximum(biased, 111) - 111
    scale = dr.reinterpret_array(mi.Float, (151 - exponent) << 23)
    r, g, b = (dr.minimum(mi.UInt32(c * scale + 0.5), 511) for c in color)
    return r | (g << 9) | (b << 18) | (exponent << 27)


def unpack_rgb9e5(bits: UInt) -> Vec3:
    scale = dr.reinterpret_array(mi.Float, ((bits >> 27) + 103) << 23)
    return mi.Vector3f(*(mi.Float(mi.Int32((bits >> shift) & 511)) for shift in (0, 9, 18))) * scale


@dataclass(kw_only=True)
class _Writer(Path):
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
        throughputs = dr.empty(mi.UInt32, slots * pixels)
        pixel = dr.arange(mi.UInt32, pixels)
        dr.eval(positions, throughputs)

        def camera_rays(sampler: Sampler) -> Rays:
            return cameras.sample(mi.UInt32(0), pixel, sampler)

        def write(path: _Writer) -> None:
            carried = mi.Vector3f(
                path.throughput
            )  # a walk beneath the surface at its end is no part of a segment
            point, bounce, *_ = scatter(scene, path)
            far_away = path.rays.origin + path.rays.direction * (ESCAPE * frame.w)
            end = (dr.select(point.valid, point.position, far_away) - xyz(frame)) / frame.w
            index = path.slot * pixels + pixel
            for target, value in zip(positions, dr.clip(end, -LARGEST_HALF, LARGEST_HALF), strict=True):
                dr.scatter(target, mi.Float16(value), index)
            dr.scatter(throughputs, pack_rgb9e5(dr.select(path.bounces > 0, carried, 0)), index)
            path.slot = path.slot + 1

            scatters = PathStep(scene).may_scatter(path, max_bounces)
            path.extend(bounce)
            path.roulette(ROULETTE_THROUGHPUT)
            path.active = path.active & scatters
            path.used = dr.select(path.active, path.used, path.slot)
            path.paths = dr.select(path.active, path.paths, path.paths + 1)
            path.regenerate(camera_rays(path.sampler))

        sampler = Sampler.independent(seed, pixel)
        writer = _Writer(
            *start(camera_rays(sampler), sampler), slot=mi.UInt32(0), used=mi.UInt32(0), paths=mi.UInt32(0)
        )
        repeat(writer, lambda path: path.slot < dr.full(mi.UInt32, slots, pixels), write)
        stored = StoredPaths(positions, throughputs, writer.used, writer.paths, frame)
        dr.eval(stored)
        return stored

    def vertex(self, slot: UInt, pixel: UInt, active: Mask = True) -> tuple[Vec3, Vec3]:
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
            r.slot = r.slot + 1
            r.start = end

        reader = _Reader(dr.zeros(mi.UInt32, len(self.used)), mi.Vector3f(0), mi.Vector3f(0))
        repeat(reader, lambda r: r.slot < self.used, read)
        return divide(reader.total, mi.Float(self.paths))
