"""The part of the scene that a transfer proxy carries along."""

from dataclasses import replace
from typing import Any

import numpy as np

from unbake_kernels.core.copies import Repeats
from unbake_kernels.integrators.transfer import CELLS
from unbake_kernels.lights.patches import Patches
from unbake_kernels.scene.camera import View
from unbake_kernels.scene.geometry import Geometry
from unbake_kernels.scene.limits import Limits
from unbake_kernels.scene.materials import Materials
from unbake_kernels.scene.media import Medium
from unbake_kernels.scene.scene import Scene

from ...formats.bundle import (
    COLOR_ATTRIBUTE,
    NO_TEXTURE,
    Bundle,
    Film,
    Input,
    Material,
    Mesh,
    Texture,
    Volume,
)
from ...formats.proxy import Occluders
from ...formats.shader import Graph
from ...formats.visibility import PathLimits
from ...scene import materials_of, unlit_scene
from ...triangles import flatten
from ..shot import Shot


def _stripped_material(material: Material) -> Material:
    """What shadow rays and photons ask of it."""
    if material.graph and material.graph.lets_rays_pass():
        return replace(material, kept=None)
    specular = Input((float(material.is_mirror_or_glass()),))
    return Material("", transmission=specular, alpha=Input((1.0,)) if material.graph else material.alpha)


def _textures_of(material: Material) -> set[int]:
    inputs = {one.texture for one in vars(material).values() if isinstance(one, Input)}
    return inputs | (material.graph.textures() if material.graph else set())


def _renumbered_graph(graph: Graph, numbers: dict[int, int]) -> Graph:
    nodes = (replace(node, texture=numbers.get(node.texture, node.texture)) for node in graph.nodes)
    return replace(graph, nodes=tuple(nodes))


def _renumbered(material: Material, numbers: dict[int, int]) -> Material:
    changes: dict[str, Any] = {
        name: replace(one, texture=numbers.get(one.texture, one.texture))
        for name, one in vars(material).items()
        if isinstance(one, Input)
    }
    return replace(material, graph=material.graph and _renumbered_graph(material.graph, numbers), **changes)


def _stripped_mesh(mesh: Mesh, materials: list[Material]) -> Mesh:
    """The arrays that a mesh must have are left as zeros, which take no room in the file."""
    mesh = replace(mesh, polygons=0 * mesh.polygons, corners=0 * mesh.corners)
    used = [materials[index] for index in mesh.materials]
    if any(material.graph for material in used):
        return mesh
    bare = replace(mesh, normals=np.zeros_like(mesh.normals), own_uv=None, attributes={})
    return bare if any(m.alpha.texture != NO_TEXTURE for m in used) else replace(bare, uv=None, colors=None)


def strip(shot: Shot) -> Occluders:
    bundle = shot.bundle
    triangles = shot.triangles
    materials = list(map(_stripped_material, bundle.materials))
    used = set().union(*map(_textures_of, materials), *(x.textures() for x in bundle.lamp_shaders.values()))
    numbers = {old: new for new, old in enumerate(sorted(texture for texture in used if texture >= 0))}
    materials = [_renumbered(material, numbers) for material in materials]
    textures: list[Texture] = [bundle.textures[index] for index in numbers]
    bare = Occluders(
        triangles.corners, triangles.materials.astype(np.int32), materials, textures, bundle.volumes
    )
    has_graphs = bundle.lamp_shaders or any(material.graph for material in materials)
    if not (shot.scene.objects or has_graphs or triangles.repeats):
        colors = triangles.colors if COLOR_ATTRIBUTE in used else None
        return replace(bare, uv=triangles.uv if textures else None, colors=colors)
    scene = Bundle(
        [_stripped_mesh(mesh, materials) for mesh in bundle.meshes],
        bundle.instances,
        materials,
        textures,
        [shot.camera],
        film=bundle.film,
        origin=bundle.origin,
        lamp_shaders={name: _renumbered_graph(x, numbers) for name, x in bundle.lamp_shaders.items()},
    )
    return replace(bare, scene=scene, originals=triangles.originals)


def scene_of(o: Occluders, film: Film, lens: View) -> tuple[Scene, Repeats | None]:
    """With its copies. Raises ValueError if the two accounts of the triangles differ."""
    media = tuple(map(Medium.build, o.volumes))
    if o.scene:
        triangles = flatten(o.scene, o.originals)
        if len(triangles.corners) != len(o.corners):
            raise ValueError("its triangles do not fit together")
        materials = materials_of(o.scene, triangles, view=lens)
        scene = unlit_scene(o.scene, triangles, triangles.geometry(), materials)
        return replace(scene, media=media), triangles.repeats
    none = np.zeros((len(o.corners), 3, 3), np.float32)
    geometry = Geometry.build(
        o.corners, none, none[..., :2] if o.uv is None else o.uv, o.slots, o.slots, o.colors
    )
    limits = None if film.limits == PathLimits() else Limits.build(film.limits)
    return Scene(geometry, Materials.build(o.materials, o.textures), media=media, limits=limits), None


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
