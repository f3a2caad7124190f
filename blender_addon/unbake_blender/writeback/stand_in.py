"""A plain mesh in place of an object that cannot take a new UV map.

That is one whose faces come from modifiers or instancing, whose mesh is linked, or that has no UV map free.
"""

from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from unbake.formats.bundle import Mesh

SINGULAR = 1e-12  # a determinant below this is that of an object scaled to nothing


def new_stand_in(
    owner: Any, pieces: list[tuple[Mesh, np.ndarray, np.ndarray | None, list[Any]]], uv_map: str
) -> Any:
    """Each piece is a mesh with its `world_from_object`, its new UVs and its slots' materials."""
    # In single precision, its inverse would move a far object by centimetres.
    invertible = abs(owner.matrix_world.determinant()) > SINGULAR
    placement = np.array(owner.matrix_world, float) if invertible else np.eye(4)
    materials = list(dict.fromkeys(material for *_, slots in pieces for material in slots))
    columns, count = [], 0
    for mesh, matrix, uv, slots in pieces:
        local = np.linalg.inv(placement) @ matrix
        order = slice(None, None, -1 if np.linalg.det(local) < 0 else 1)
        normals = mesh.normals @ np.linalg.pinv(local[:3, :3])
        normals /= np.maximum(np.linalg.norm(normals, axis=2, keepdims=True), 1e-20)
        own = np.zeros((len(mesh.triangles), 3, 2)) if mesh.own_uv is None else mesh.own_uv
        corners = [
            values[:, order] for values in (mesh.triangles + count, normals, own, own if uv is None else uv)
        ]
        indices = np.array([materials.index(material) for material in slots])[mesh.slots]
        columns.append([mesh.positions @ local[:3, :3].T + local[:3, 3], indices, *corners])
        count += len(mesh.positions)
    positions, indices, triangles, normals, own, uv = (np.concatenate(c) for c in zip(*columns, strict=True))

    data = bpy.data.meshes.new(f"{owner.name} (Unbake)")
    data.from_pydata(positions.tolist(), [], triangles.tolist(), shade_flat=False)
    data.polygons.foreach_set("material_index", indices.astype(np.int32))
    for material in materials:
        data.materials.append(material)
    render = next((m.name for m in getattr(owner.data, "uv_layers", ()) if m.active_render), "UVMap")
    for name, values in ((uv_map, uv), (render, own)):  # readers of FBX use the first
        data.uv_layers.new(name=name).uv.foreach_set(
            "vector", np.nan_to_num(values).astype(np.float32).ravel()
        )
    data.uv_layers.active_index, data.uv_layers[1].active_render = 0, True
    data.normals_split_custom_set(normals.reshape(-1, 3).tolist())
    stand_in = bpy.data.objects.new(data.name, data)
    stand_in.matrix_world = Matrix(placement.tolist())
    for collection in owner.users_collection:
        collection.objects.link(stand_in)
    return stand_in
