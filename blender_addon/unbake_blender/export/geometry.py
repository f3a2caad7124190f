"""Evaluated meshes, with their materials."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from unbake.formats.bundle import Material, Mesh

from .. import colors
from ..meshes import corner_uv, get_array, render_uv_map
from ..state import Scratch
from .bake import Baker
from .graph.attributes import BAKED_UV, AttributeReader
from .materials import Reading, is_plain, read_graph, read_material
from .nodes import TextureStore


@dataclass
class MeshExporter:
    store: TextureStore
    materials: list[Material] = field(default_factory=list)
    _readings: dict[Any, Reading] = field(default_factory=dict)
    _indices: dict[Material, int] = field(default_factory=dict)

    def export(self, name: str, mesh: Any, matrix: Any, materials: list[Any]) -> Mesh:
        """`mesh` is a scratch copy, which baking changes."""
        own = render_uv_map(mesh)
        corners = get_array(mesh.loop_triangles, "loops", np.int32, 3)
        polygons = get_array(mesh.loop_triangle_polygons, "value", np.int32)
        slots = get_array(mesh.polygons, "material_index", np.int32).clip(0, len(materials) - 1)[polygons]
        vertices = get_array(mesh.loops, "vertex_index", np.int32)
        own_uv = corner_uv(own)[corners] if own else None
        normals = get_array(mesh.corner_normals, "vector", width=3)[corners]
        own_name = own.name if own else ""

        with Scratch() as scratch:
            baker = functools.cache(lambda: Baker(scratch, mesh, matrix, materials, self.store))
            readings = [self._read(material, own_name, baker) for material in materials]
            others = {i: mesh.uv_layers.get(r.uv_map) for i, r in enumerate(readings) if r.uv_map}
            layers = {slot: corner_uv(x) for slot, x in others.items() if x and x.name != own_name}
            results = [reading.material for reading in readings]
            if baked := [i for i, reading in enumerate(readings) if reading.bake or reading.opaque_graph]:
                results = baker().bake(readings)
                layers |= dict.fromkeys(baked, baker().uv)
            attributes = _attributes(mesh, results, lambda: baker().uv[corners])

        uv, tints = own_uv, None
        for slot, reading in enumerate(readings):
            if reading.attribute is not None:
                tints = np.zeros((len(corners), 3, 4), np.float16) if tints is None else tints
                tints[slots == slot] = _corner_colors(mesh, reading.attribute, vertices)[
                    corners[slots == slot]
                ]
        if layers:
            uv = np.zeros((len(corners), 3, 2), np.float32) if own_uv is None else own_uv.copy()
            for slot, values in layers.items():
                uv[slots == slot] = values[corners[slots == slot]]
        positions, indices = get_array(mesh.vertices, "co", width=3), tuple(map(self._index, results))
        faces = vertices[corners], normals, slots, indices, polygons, corners
        return Mesh(name, positions, *faces, uv, own_uv, tints, attributes)

    def _read(self, material: Any, uv_map: str, baker: Callable[[], Baker]) -> Reading:
        """A graph is read once for all meshes, unless a node of it is baked."""
        if (material, uv_map) in self._readings:
            return self._readings[material, uv_map]
        bake = functools.cache(lambda groups, output: baker().bake_output(material, groups, output))
        if self.store.flat or is_plain(material, uv_map):
            reading = read_material(material, self.store, uv_map)
        else:
            reading = Reading(read_graph(material, self.store, bake))
        if not bake.cache_info().misses:
            self._readings[material, uv_map] = reading
        return reading

    def _index(self, material: Material) -> int:
        if material not in self._indices:
            self._indices[material] = len(self.materials)
            self.materials.append(material)
        return self._indices[material]


def _attributes(
    mesh: Any, materials: list[Material], baked_uv: Callable[[], np.ndarray]
) -> dict[str, np.ndarray]:
    graphs = [graph for material in materials for graph in (material.graph, material.kept) if graph]
    if not (names := sorted({name for graph in graphs for name in graph.attributes()})):
        return {}
    reader = AttributeReader(mesh)
    found = {name: baked_uv() if name == BAKED_UV else reader.read(name) for name in names}
    return {name: values for name, values in found.items() if values is not None}


def _corner_colors(mesh: Any, name: str, vertices: np.ndarray) -> np.ndarray:
    attribute = mesh.color_attributes.get(name or mesh.attributes.default_color_name)
    if attribute is None:
        return np.zeros((len(vertices), 4))
    values = get_array(attribute.data, "color", width=4)
    values[:, :3] = colors.rec709(values)
    return values[vertices] if attribute.domain == "POINT" else values
