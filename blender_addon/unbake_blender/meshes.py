"""Reading a mesh's arrays."""

import zlib
from typing import Any

import numpy as np

MAX_UV_MAPS = 8  # Blender's limit for one mesh
UV_MAP = "Unbake"  # the name, or the start of the name, of the UV maps that write-back adds


def get_array(collection: Any, name: str, dtype: Any = np.float32, width: int = 1) -> np.ndarray:
    values = np.empty(len(collection) * width, dtype)
    collection.foreach_get(name, values)
    return values.reshape(-1, width) if width > 1 else values


def render_uv_map(mesh: Any) -> Any:
    return next((layer for layer in mesh.uv_layers if layer.active_render), None)


def corner_uv(layer: Any) -> np.ndarray:
    return get_array(layer.uv, "vector", width=2)


def topology(mesh: Any) -> int:
    """A checksum of the faces. Moving vertices leaves it as it is."""
    arrays = ((mesh.loops, "vertex_index"), (mesh.polygons, "loop_start"), (mesh.polygons, "material_index"))
    return zlib.crc32(
        b"".join(get_array(collection, name, np.int32).tobytes() for collection, name in arrays)
    )


def signature(obj: Any) -> int:
    """A checksum of all that recovered textures rely on."""
    if obj.type != "MESH":
        return 0
    layer = render_uv_map(obj.data)
    own = layer and not layer.name.startswith(UV_MAP)  # adding ours to a mesh that had none is no edit
    return zlib.crc32(corner_uv(layer).tobytes() if own else b"", topology(obj.data))
