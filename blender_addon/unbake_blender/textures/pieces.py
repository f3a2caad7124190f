"""Meshes as they are shipped: evaluated, with one UV map, and with MikkTSpace's tangents."""

import re
from dataclasses import dataclass
from typing import Any

import bmesh
import bpy
import numpy as np

from unbake.formats.asset import Part
from unbake.formats.names import distinct_stems
from unbake.formats.triangles import triangle_areas
from unbake.formats.udim import FIRST_UDIM, UDIM_COLUMNS, UDIM_ROWS, udim_corners

from ..export.depsgraph import read_rendered
from ..meshes import corner_uv, get_array
from ..state import Scratch

UV_NAME = "UVMap"
QUAD = 4  # corners; `calc_tangents` refuses a face with more
NORMALS = "unbake_normals"  # the attribute in which normals outlast a triangulation
STRAY_SHARE = 1e-3  # of a layout's area: a tile with less has only faces that stick out of its neighbour


@dataclass
class Piece:
    """A scratch copy of an object's evaluated mesh."""

    name: str
    mesh: Any
    world_from_object: np.ndarray
    materials: list[Any]  # for each slot

    @staticmethod
    def of(obj: Any, depsgraph: Any, scratch: Scratch) -> "Piece":
        evaluated = obj.evaluated_get(depsgraph)
        mesh = bpy.data.meshes.new_from_object(evaluated, preserve_all_data_layers=True, depsgraph=depsgraph)
        materials = [slot.material.original if slot.material else None for slot in evaluated.material_slots]
        return Piece(
            obj.name, scratch.own(mesh), np.array(evaluated.matrix_world, float), materials or [None]
        )

    @staticmethod
    def as_rendered(context: Any, objects: list[Any], scratch: Scratch) -> list["Piece"]:
        """An object that does not render is taken as the viewport has it."""

        def read(depsgraph: Any) -> dict[Any, Piece]:
            rendered = {obj.original for obj in depsgraph.objects}
            return {obj: Piece.of(obj, depsgraph, scratch) for obj in objects if obj in rendered}

        found = read_rendered(context, read)
        return [
            found.get(obj) or Piece.of(obj, context.evaluated_depsgraph_get(), scratch) for obj in objects
        ]

    def face_slots(self) -> np.ndarray:
        return get_array(self.mesh.polygons, "material_index", np.int32).clip(0, len(self.materials) - 1)

    def used_materials(self) -> list[Any]:
        return [self.materials[slot] for slot in np.unique(self.face_slots())]

    def corners_with(self, material: Any) -> np.ndarray:
        """For each corner, whether its face has that material."""
        has = np.array([one == material for one in self.materials])[self.face_slots()]
        return np.repeat(has, get_array(self.mesh.polygons, "loop_total", np.int32))

    def triangle_uv(self) -> np.ndarray:
        return corner_uv(self.mesh.uv_layers[0])[get_array(self.mesh.loop_triangles, "loops", np.int32, 3)]

    def triangle_slots(self) -> np.ndarray:
        return self.face_slots()[get_array(self.mesh.loop_triangle_polygons, "value", np.int32)]

    def keep_only(self, uv: np.ndarray) -> None:
        """Make these the mesh's one UV map, and cut the faces that MikkTSpace cannot take."""
        mesh = self.mesh
        for layers in (mesh.uv_layers, mesh.color_attributes):  # an engine would multiply by the colours
            while layers:
                layers.remove(layers[0])
        mesh.uv_layers.new(name=UV_NAME).uv.foreach_set("vector", np.nan_to_num(uv).ravel())
        if get_array(mesh.polygons, "loop_total", np.int32).max() > QUAD:
            _cut_ngons(mesh)
        mesh.update()

    def part(self, look: np.ndarray, tile: np.ndarray) -> Part:
        """After `keep_only`. The arrays are for each triangle."""
        mesh = self.mesh
        mesh.calc_tangents(uvmap=UV_NAME)
        tangents = np.c_[get_array(mesh.loops, "tangent", width=3), get_array(mesh.loops, "bitangent_sign")]
        mesh.free_tangents()
        corners, uv = get_array(mesh.loop_triangles, "loops", np.int32, 3), self.triangle_uv()
        # A plain image repeats.
        origin = np.where(tile[:, None] > 0, udim_corners(tile), _repeats(uv))
        return Part(
            self.name,
            tuple(self.world_from_object.ravel().tolist()),
            get_array(mesh.vertices, "co", width=3),
            get_array(mesh.loops, "vertex_index", np.int32)[corners],
            get_array(mesh.corner_normals, "vector", width=3)[corners],
            tangents[corners],
            (uv - origin[:, None]).astype(np.float32),
            look.astype(np.int32),
            tile.astype(np.int32),
        )


def _repeats(uv: np.ndarray) -> np.ndarray:
    """For each triangle, the corner of the square that it lies in. One that touches the first stays in that."""
    touches = (uv.min(1) < 1) & (uv.max(1) > 0)
    return np.where(touches, 0, np.floor(uv.mean(1)))


def _cut_ngons(mesh: Any) -> None:
    normals = get_array(mesh.corner_normals, "vector", width=3)
    mesh.attributes.new(NORMALS, "FLOAT_VECTOR", "CORNER").data.foreach_set("vector", normals.ravel())
    editable = bmesh.new()
    editable.from_mesh(mesh)
    bmesh.ops.triangulate(editable, faces=[face for face in editable.faces if len(face.verts) > QUAD])
    editable.to_mesh(mesh)
    editable.free()
    normals = get_array(mesh.attributes[NORMALS].data, "vector", width=3)
    mesh.attributes.remove(mesh.attributes[NORMALS])
    mesh.shade_smooth()
    mesh.normals_split_custom_set(normals.tolist())


def udim_numbers(uv: np.ndarray) -> np.ndarray:
    """For (triangles, 3, 2) corners. A triangle outside of all tiles has 0."""
    column, row = np.floor(uv.mean(1)).clip(-1, UDIM_ROWS).astype(np.int64).T
    inside = (column >= 0) & (column < UDIM_COLUMNS) & (row >= 0) & (row < UDIM_ROWS)
    return np.where(inside, FIRST_UDIM + column + UDIM_COLUMNS * row, 0)


def tiles_of_layout(uv: np.ndarray) -> tuple[int, ...]:
    """The UDIM tiles that a layout uses, or only 0 if it is one plain image's."""
    numbers, areas = udim_numbers(uv), triangle_areas(uv)
    shares = np.bincount(numbers, areas) / max(areas.sum(), np.finfo(np.float32).tiny)
    tiles = tuple(np.flatnonzero(shares > STRAY_SHARE).tolist())
    return (0,) if 0 in tiles or tiles in ((), (FIRST_UDIM,)) else tiles


def tile_of_triangles(uv: np.ndarray, tiles: tuple[int, ...]) -> np.ndarray:
    """One of `tiles` for each: its own, or else the nearest."""
    if len(tiles) < 2:
        return np.full(len(uv), tiles[0] if tiles else 0)
    numbers = udim_numbers(uv)
    stray = np.flatnonzero(~np.isin(numbers, tiles))
    offsets = uv[stray].mean(1)[:, None] - udim_corners(np.array(tiles)) - 0.5
    numbers[stray] = np.array(tiles)[np.abs(offsets).max(2).argmin(1)]
    return numbers


def plain_names(names: list[str]) -> list[str]:
    """Distinct, and with only letters, digits, hyphens and underscores, as engines want an asset's."""
    plain: list[str] = []
    for name in names:
        stem = re.sub(r"[^\w-]+", "_", name.replace(" (Unbake)", "")).strip("_") or "Material"
        stem, taken = distinct_stems([stem])[stem], {one.casefold() for one in plain}
        numbered = (f"{stem}_{number}" if number > 1 else stem for number in range(1, len(names) + 2))
        plain.append(next(one for one in numbered if one.casefold() not in taken))
    return plain
