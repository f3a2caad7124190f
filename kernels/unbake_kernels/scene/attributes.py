"""What graphs read of a triangle's mesh and of its instance. Instances share their mesh's attributes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Bool, Float, UInt, Vec2, Vec3, Vec4, mean, row, upload, xyz
from ..core.copies import INSTANCE, Copies, Repeats
from ..core.rays import RayKind, has
from ..core.records import load
from ..shader.point import Transform

MISSING = 0xFFFFFFFF  # in place of where a mesh's attribute starts


@dataclass(frozen=True)
class Sources:
    """Where the traced triangles come from. Meshes and instances are shaped like the bundle's."""

    meshes: Sequence[Any]
    instances: Sequence[Any]
    instance: np.ndarray  # (triangles,)
    triangle: np.ndarray  # (triangles,) within the instance's mesh
    mirrored: np.ndarray  # (triangles,) whether its corners are reversed
    repeats: Repeats | None = None


def _as_color(values: np.ndarray) -> np.ndarray:
    """(..., 1 to 4) as RGBA."""
    color = np.zeros((*values.shape[:-1], 4), np.float32)
    color[..., 3] = 1
    color[..., : max(values.shape[-1], 3 * (values.shape[-1] == 1))] = values
    return color


def _transforms(instances: Sequence[Any]) -> np.ndarray:
    """Two `Transform`s for each: into the world, and back."""
    there = np.nan_to_num(np.reshape([one.world_from_object for one in instances], (-1, 4, 4))[:, :3])
    inverse = np.linalg.pinv(there[:, :, :3])
    return np.stack([there, np.concatenate([inverse, -inverse @ there[:, :, 3:]], 2)], 1)


@dataclass
class Source:
    """Of a traced triangle."""

    instance: UInt
    triangle: UInt  # within its mesh
    mirrored: Bool

    def corner_weights(self, barycentric: Vec2) -> Vec3:
        """In the mesh's own order."""
        first, second, third = 1 - barycentric.x - barycentric.y, barycentric.x, barycentric.y
        return dr.select(self.mirrored, mi.Vector3f(third, second, first), mi.Vector3f(first, second, third))


def _by_channel(values: np.ndarray, width: int) -> np.ndarray:
    """(triangles, 3, channels) as a row for each channel of each triangle: its three corners, and a 1."""
    values = values if values.shape[2] == width else _as_color(values)[..., :width]
    rows = np.ones((len(values), width, 4), np.float32)
    rows[..., :3] = np.nan_to_num(values).swapaxes(1, 2)
    return rows.reshape(-1, 4)


@dataclass
class Attributes:
    triangles: (
        UInt  # two numbers each: its instance, and twice its number in the mesh, plus 1 if it is mirrored
    )
    rays: UInt  # each instance's visibility
    transforms: Float
    starts: UInt  # the first row in `values`, for each instance and each of `widths`
    values: Float
    widths: dict[str, int]  # channels, by the attribute's name
    properties: Float  # a row for each instance and each of `property_names`
    property_names: tuple[str, ...]
    copies: Copies | None

    @staticmethod
    def build(sources: Sources, names: set[str], property_names: set[str]) -> Attributes:
        meshes, instances = sources.meshes, sources.instances
        found = {n: [m.attributes[n].shape[2] for m in meshes if n in m.attributes] for n in sorted(names)}
        widths = {name: max(all_widths) for name, all_widths in found.items() if all_widths}
        starts = np.full((len(meshes), len(widths)), MISSING)
        values, total = [np.zeros((0, 4), np.float32)], 0
        for index, mesh in enumerate(meshes):
            for column, (name, width) in enumerate(widths.items()):
                if name in mesh.attributes:
                    values.append(_by_channel(mesh.attributes[name], width))
                    starts[index, column], total = total, total + len(values[-1])
        wanted = tuple(sorted(property_names))
        nothing = (0.0,) * 4
        properties = [
            _as_color(np.array(one.properties.get(n, nothing))) for one in instances for n in wanted
        ]
        return Attributes(
            triangles=upload(
                np.stack([sources.instance, 2 * sources.triangle + sources.mirrored], 1), mi.UInt32
            ),
            rays=upload([one.visibility.rays for one in instances], mi.UInt32),
            transforms=upload(_transforms(instances)),
            starts=upload(starts[[one.mesh for one in instances]], mi.UInt32),
            values=upload(np.concatenate(values)),
            widths=widths,
            properties=upload(properties),
            property_names=wanted,
            copies=Copies.build(sources.repeats, len(sources.instance)) if sources.repeats else None,
        )

    def source(self, triangle: UInt) -> Source:
        copy, stored = self.copies.find(triangle) if self.copies else (mi.UInt32(0), triangle)
        instance, within = (dr.gather(mi.UInt32, self.triangles, 2 * stored + i) for i in range(2))
        if self.copies:
            instance = dr.select(copy > 0, self.copies.column(copy, INSTANCE), instance)
        return Source(instance, within >> 1, has(within, 1))

    def casts_shadow(self, source: Source) -> Bool:
        return has(dr.gather(mi.UInt32, self.rays, source.instance), RayKind.SHADOW)

    def transform(self, source: Source, inverse: bool) -> Transform:
        return load(Transform, self.transforms, 2 * source.instance + int(inverse))

    def instance_property(self, source: Source, name: str) -> Vec4:
        names = self.property_names
        return row(self.properties, source.instance * len(names) + names.index(name))

    def channels(self, source: Source, name: str) -> list[Vec4]:
        """The rows of `_by_channel`. They are zero where the mesh lacks the attribute, and none if all do."""
        if name not in self.widths:
            return []
        width, column = self.widths[name], list(self.widths).index(name)
        start = dr.gather(mi.UInt32, self.starts, source.instance * len(self.widths) + column)
        return [row(self.values, start + source.triangle * width + i, start != MISSING) for i in range(width)]


def interpolated(channels: list[Vec4], weights: Vec3) -> tuple[Vec4, Float]:
    """As a colour with alpha, and as a number. A missing attribute is an opaque black."""
    values = [dr.dot(xyz(channel), weights) for channel in channels] or [mi.Float(0)]
    rgb = values * 3 if len(values) == 1 else [*values, mi.Float(0)][:3]
    color = mi.Vector4f(*rgb, dr.lerp(1, values[3], channels[3].w) if len(values) == 4 else 1)
    return color, values[0] if len(values) < 3 else mean(xyz(color))
