"""The part of the scene that a transfer proxy carries along."""

from dataclasses import replace

import numpy as np

from unbake_kernels.integrators.transfer import CELLS
from unbake_kernels.lights.patches import Patches
from unbake_kernels.scene.geometry import Geometry
from unbake_kernels.scene.materials import Materials
from unbake_kernels.scene.media import Medium
from unbake_kernels.scene.scene import Scene

from ...formats.bundle import COLOR_ATTRIBUTE, Input, Material, Volume
from ...formats.proxy import Occluders
from ..shot import Shot


def strip(shot: Shot) -> Occluders:
    bundle = shot.bundle
    triangles = shot.triangles
    used = {material.alpha.texture for material in bundle.materials}
    kept = sorted(texture for texture in used if texture >= 0)
    materials = [
        Material(
            "",
            transmission=Input((float(m.is_mirror_or_glass()),)),
            alpha=replace(m.alpha, texture=kept.index(m.alpha.texture)) if m.alpha.texture >= 0 else m.alpha,
        )
        for m in bundle.materials
    ]
    return Occluders(
        triangles.corners,
        triangles.materials.astype(np.int32),
        materials,
        [bundle.textures[index] for index in kept],
        bundle.volumes,
        triangles.uv if kept else None,
        triangles.colors if COLOR_ATTRIBUTE in used else None,
    )


def scene_of(o: Occluders) -> Scene:
    none = np.zeros((len(o.corners), 3, 3), np.float32)
    geometry = Geometry.build(
        o.corners, none, none[..., :2] if o.uv is None else o.uv, o.slots, o.slots, o.colors
    )
    return Scene(
        geometry, Materials.build(o.materials, o.textures), media=tuple(map(Medium.build, o.volumes))
    )


def patch_areas(patches: Patches, volumes: list[Volume]) -> np.ndarray:
    """A cell of a medium stops as much even light as a surface of four times its extinction times its volume."""
    areas = [patches.area.numpy()[: patches.count].repeat(2)]
    for volume in volumes:
        density = np.ones((1, 1, 1)) if volume.grid is None else volume.grid
        for axis in range(3):
            total = np.cumsum(np.insert(density.swapaxes(0, axis), 0, 0, 0), 0, dtype=np.float64)
            at = np.linspace(0, len(total) - 1, CELLS + 1)
            low = np.minimum(at.astype(int), len(total) - 2)
            total = total[low] + (total[low + 1] - total[low]) * (at - low)[:, None, None]
            density = (np.diff(total, axis=0) / at[-1]).swapaxes(0, axis)
        size = abs(np.linalg.det(np.reshape(volume.world_from_box, (4, 4))))
        areas.append((4 * volume.density * size * density).ravel())
    return np.concatenate(areas)
