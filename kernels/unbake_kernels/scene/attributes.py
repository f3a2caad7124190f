"""What graphs read of a triangle's mesh and of its instance. Instances share their mesh's attributes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Bool, Float, UInt, Vec2, Vec4, add_up, mean, row, upload, xyz
from ..core.rays import RayKind, has
from ..core.records import load
from ..shader.point import Transform

MISSING = 0xFFFFFFFF  # in place of where a mesh's attribute starts
MESH, RAYS = range(2)  # an instance's columns in `Attributes.instances`


@dataclass(frozen=True)
class Sources:
    """Where the traced triangles come from. Meshes and instances are shaped like the bundle's."""

    meshes: Sequence[Any]
    instances: Sequence[Any]
    instance: np.ndarray  # (triangles,)
    triangle: np.ndarray  # (triangles,) within the instance's mesh
    mirrored: np.ndarray  # (triangles,) whether its corners are reversed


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
class Attributes:
    triangles: (
        UInt  # two numbers each: its instance, and twice its number in the mesh, plus 1 if it is mirrored
    )
    instances: UInt
    transforms: Float
    starts: UInt  # in `values`, for each mesh and each of `widths`
    values: Float
    widths: dict[str, int]  # numbers a corner, by the attribute's name
    properties: Float  # a row for each instance and each of `property_names`
    property_names: tuple[str, ...]
    all_cast_shadows: bool

    @staticmethod
    def build(sources: Sources, names: set[str], property_names: set[str]) -> Attributes:
        meshes, instances = sources.meshes, sources.instances
        found = {n: [m.attributes[n].shape[2] for m in meshes if n in m.attributes] for n in sorted(names)}
        widths = {name: max(all_widths) for name, all_widths in found.items() if all_widths}
        starts = np.full((len(meshes), len(widths)), MISSING)
        values, total = [np.zeros(0, np.float32)], 0
        for index, mesh in enumerate(meshes):
            for column, (name, width) in enumerate(widths.items()):
                if (own := mesh.attributes.get(name)) is not None:
                    values.append((own if own.shape[2] == width else _as_color(own)[..., :width]).ravel())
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
            instances=upload([(one.mesh, one.visibility.rays) for one in instances], mi.UInt32),
            transforms=upload(_transforms(instances)),
            starts=upload(starts, mi.UInt32),
            values=upload(np.nan_to_num(np.concatenate(values))),
            widths=widths,
            properties=upload(properties),
            property_names=wanted,
            all_cast_shadows=all(one.visibility.rays & RayKind.SHADOW for one in instances),
        )

    def instance(self, triangle: UInt) -> UInt:
        return dr.gather(mi.UInt32, self.triangles, 2 * triangle)

    def _column(self, triangle: UInt, column: int) -> UInt:
        return dr.gather(mi.UInt32, self.instances, 2 * self.instance(triangle) + column)

    def _source(self, triangle: UInt) -> UInt:
        return dr.gather(mi.UInt32, self.triangles, 2 * triangle + 1)

    def casts_shadow(self, triangle: UInt) -> Bool:
        return has(self._column(triangle, RAYS), RayKind.SHADOW)

    def transform(self, triangle: UInt, inverse: bool) -> Transform:
        return load(Transform, self.transforms, 2 * self.instance(triangle) + int(inverse))

    def instance_property(self, name: str, triangle: UInt) -> Vec4:
        names = self.property_names
        return row(self.properties, self.instance(triangle) * len(names) + names.index(name))

    def corner_weights(self, triangle: UInt, barycentric: Vec2) -> list[Float]:
        """In the mesh's own order."""
        first, mirrored = 1 - barycentric.x - barycentric.y, has(self._source(triangle), 1)
        return [
            dr.select(mirrored, barycentric.y, first),
            barycentric.x,
            dr.select(mirrored, first, barycentric.y),
        ]

    def interpolated(self, name: str, triangle: UInt, barycentric: Vec2) -> tuple[Vec4, Float]:
        """As a colour with alpha, and as a number. It is an opaque black where the mesh lacks it."""
        if name not in self.widths:
            return mi.Vector4f(0, 0, 0, 1), mi.Float(0)
        width, column = self.widths[name], list(self.widths).index(name)
        start = dr.gather(mi.UInt32, self.starts, self._column(triangle, MESH) * len(self.widths) + column)
        first, present = start + (self._source(triangle) >> 1) * (3 * width), start != MISSING
        weights = self.corner_weights(triangle, barycentric)
        channels = [
            add_up(
                dr.gather(mi.Float, self.values, first + (c * width + i), present) * weights[c]
                for c in range(3)
            )
            for i in range(width)
        ]
        rgb = channels * 3 if width == 1 else [*channels, mi.Float(0)][:3]
        color = mi.Vector4f(*rgb, dr.select(present, channels[3], 1) if width == 4 else 1)
        return color, channels[0] if width < 3 else mean(xyz(color))
