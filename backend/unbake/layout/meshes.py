"""A layout as Blender's meshes take it."""

import numpy as np

from ..formats.bundle import Bundle
from ..formats.result import RecoveredMesh
from ..formats.udim import udim_corners
from ..triangles import mesh_starts
from .plan import Layout


def recovered_meshes(bundle: Bundle, layout: Layout) -> list[RecoveredMesh]:
    starts = mesh_starts(bundle)
    offsets = udim_corners([*(tile.udim for tile in layout.tiles), 0]).astype(
        np.float32
    )  # the last is for -1
    meshes = []
    for index, mesh in enumerate(bundle.meshes):
        tile, uv = (a[starts[index] : starts[index + 1]] for a in (layout.tile, layout.uv))
        slots = tuple(int(tile[mesh.slots == slot].max(initial=-1)) for slot in range(len(mesh.materials)))
        if max(slots) >= 0:
            unwrapped = any(not layout.tiles[i].own_uv for i in slots if i >= 0)
            uv = uv + offsets[tile, None]
            # Degenerate triangles have no place in the layout; NaN lets their face's other triangles decide.
            uv = np.where(
                ((tile < 0) & (np.array(slots)[mesh.slots] >= 0))[:, None, None], np.float32("nan"), uv
            )
            meshes.append(RecoveredMesh(index, slots, uv if unwrapped else None))
    return meshes
