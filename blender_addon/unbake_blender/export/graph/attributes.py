"""What graphs read of a mesh, for each corner of each triangle."""

from typing import Any

import bpy
import numpy as np

from unbake.formats.shader import GENERATED

from ... import colors
from ...meshes import corner_uv, get_array, render_uv_map
from ...state import Scratch
from .hashes import as_share, lookup3

# Names in `Mesh.attributes`, beside the mesh's own.
STRAND = "unbake_tangent"  # along a hair
POINTINESS = "unbake_pointiness"
ISLAND = "unbake_island"
BAKED_UV = "unbake_baked_uv"
TANGENT_OF = "unbake_tangent_of:"  # and a UV map's name, or nothing for the one that renders
COLORS_OF = "unbake_colors_of:"  # likewise, a colour attribute's
CYCLES_NAMES = {"generated": GENERATED, "pointiness": POINTINESS, "random_per_island": ISLAND}
# By an attribute's type: the field that holds it, its width, and the type that Blender copies it to.
LAYOUTS: dict[str, tuple[str, int, Any]] = {
    "FLOAT": ("value", 1, np.float32),
    "INT": ("value", 1, np.int32),
    "INT8": ("value", 1, np.int32),
    "BOOLEAN": ("value", 1, bool),
    "FLOAT2": ("vector", 2, np.float32),
    "INT32_2D": ("value", 2, np.int32),
    "FLOAT_VECTOR": ("vector", 3, np.float32),
    "FLOAT_COLOR": ("color", 4, np.float32),
    "BYTE_COLOR": ("color", 4, np.float32),
    "QUATERNION": ("value", 4, np.float32),
}


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


def _summed(places: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    return np.stack([np.bincount(places, column, count) for column in values.T], 1)


class AttributeReader:
    def __init__(self, mesh: Any) -> None:
        self._mesh = mesh
        self._corners = get_array(mesh.loop_triangles, "loops", np.int32, 3)
        self._vertices = get_array(mesh.loops, "vertex_index", np.int32)[self._corners]

    def read(self, name: str) -> np.ndarray | None:
        """(triangles, 3, 1 to 4) float32. None if the mesh has no such thing."""
        mesh = self._mesh
        if name.startswith(TANGENT_OF):
            uv_map = name.removeprefix(TANGENT_OF)
            layer = mesh.uv_layers.get(uv_map) if uv_map else render_uv_map(mesh)
            return self._tangents(layer) if layer else None
        if name.startswith(COLORS_OF):
            found = self._stored(name.removeprefix(COLORS_OF) or mesh.attributes.default_color_name or "")
            return np.zeros((*self._corners.shape, 4), np.float32) if found is None else found
        if (found := self._stored(name)) is not None:
            return found
        if name == "uv" and render_uv_map(mesh):
            return self._stored(render_uv_map(mesh).name)
        computed = {GENERATED: self._generated, POINTINESS: self._pointiness, ISLAND: self._islands}
        compute = computed.get(CYCLES_NAMES.get(name, name))
        return (
            compute().reshape(len(mesh.vertices), -1).astype(np.float32)[self._vertices] if compute else None
        )

    def _stored(self, name: str) -> np.ndarray | None:
        mesh = self._mesh
        attribute = mesh.attributes.get(name)
        if attribute is None or attribute.data_type not in LAYOUTS:
            return None
        field, width, dtype = LAYOUTS[attribute.data_type]
        values = get_array(attribute.data, field, dtype, width).astype(np.float32).reshape(-1, width)
        if field == "color":
            values[:, :3] = colors.rec709(values)
        if attribute.domain == "FACE":
            return values[get_array(mesh.loop_triangle_polygons, "value", np.int32)][:, None].repeat(3, 1)
        if attribute.domain == "EDGE":  # a vertex takes the mean of its edges
            ends, count = self._edges().ravel(), len(mesh.vertices)
            values = (
                _summed(ends, values.repeat(2, 0), count) / np.bincount(ends, None, count).clip(1)[:, None]
            )
        return values[self._corners if attribute.domain == "CORNER" else self._vertices].astype(np.float32)

    def _edges(self) -> np.ndarray:
        return get_array(self._mesh.edges, "vertices", np.int32, 2)

    def _generated(self) -> np.ndarray:
        """Where each vertex lay in the texture space before any deformation."""
        space = self._mesh.texture_mesh or self._mesh
        rest = get_array(self._mesh.vertices, "undeformed_co", width=3)
        size = np.array(space.texspace_size)
        return (rest - np.array(space.texspace_location)) / np.where(size == 0, np.inf, 2 * size) + 0.5

    def _tangents(self, layer: Any) -> np.ndarray:
        """MikkTSpace's, with their signs. Cycles takes them of the triangles, and Blender refuses n-gons."""
        corners, count = self._corners.ravel(), len(self._corners)
        with Scratch() as scratch:
            cut = scratch.own(bpy.data.meshes.new("Unbake scratch"))
            cut.vertices.add(len(self._mesh.vertices))
            cut.vertices.foreach_set("co", get_array(self._mesh.vertices, "co", width=3).ravel())
            cut.loops.add(3 * count)
            cut.loops.foreach_set("vertex_index", self._vertices.ravel())
            cut.polygons.add(count)
            cut.polygons.foreach_set("loop_start", np.arange(count, dtype=np.int32) * 3)
            cut.update(calc_edges=True)
            cut.normals_split_custom_set(get_array(self._mesh.corner_normals, "vector", width=3)[corners])
            cut.uv_layers.new().uv.foreach_set("vector", corner_uv(layer)[corners].ravel())
            cut.calc_tangents()
            found = np.c_[get_array(cut.loops, "tangent", width=3), get_array(cut.loops, "bitangent_sign")]
        return found.reshape(count, 3, 4)

    def _pointiness(self) -> np.ndarray:
        """The angle between a vertex's normal and the mean direction of its edges, over pi, and blurred once.

        Vertices in the same place count as one.
        """
        mesh = self._mesh
        points, welded = np.unique(get_array(mesh.vertices, "co", width=3), axis=0, return_inverse=True)
        welded, count = welded.ravel(), len(points)
        normals = _unit(_summed(welded, get_array(mesh.vertex_normals, "vector", width=3), count))
        edges = np.unique(np.sort(welded[self._edges()], 1), axis=0)
        here, there = edges.ravel(), edges[:, ::-1].ravel()
        valence = np.bincount(here, None, count)
        heading = _summed(here, _unit(points[there] - points[here]), count) / valence.clip(1)[:, None]
        angles = np.arccos((normals * heading).sum(1).clip(-1, 1)) / np.pi * (valence > 0)
        return ((angles + np.bincount(here, angles[there], count)) / (valence + 1))[welded]

    def _islands(self) -> np.ndarray:
        """Cycles hashes the vertex that stands for an island after a union by rank, edge by edge."""
        count = len(self._mesh.vertices)
        parents, ranks = list(range(count)), [0] * count

        def root(vertex: int) -> int:
            while parents[vertex] != vertex:
                vertex = parents[vertex]
            return vertex

        for ends in self._edges().tolist():
            first, second = map(root, ends)
            if first != second:
                upper, lower = (second, first) if ranks[first] < ranks[second] else (first, second)
                parents[lower] = upper
                ranks[upper] += ranks[upper] == ranks[lower]
        return as_share(lookup3([root(vertex) for vertex in range(count)]))
