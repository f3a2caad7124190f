"""Textures that stage 1 leaves: the radiance field's colour, and the detail that decimation took from the mesh."""

import numpy as np
import torch
from scipy import ndimage

from ..device import torch_device
from ..formats.bundle import Bundle, Mesh
from ..formats.color import srgb_from_linear, to_bytes
from ..layout.images import normal_bytes, pad
from ..layout.plan import Layout, Tile
from ..layout.texels import locate_texels
from ..scene import flatten
from .appearance import Appearance
from .refine import tangent_frames
from .volume import Distances

CHUNK, STEEPEST = 1 << 16, 1.0


@torch.no_grad()
def bake(
    scene: Bundle, side: int, distances: Distances, appearance: Appearance, typical: float
) -> tuple[np.ndarray, np.ndarray]:
    """sRGB colour and a normal map, for a scene of one mesh with UVs."""
    mesh: Mesh = scene.meshes[0]
    assert mesh.uv is not None
    triangles = flatten(scene)
    texels = locate_texels(
        scene, triangles, Layout([Tile(0, side, True)], mesh.slots, mesh.uv), np.array([side])
    )
    frames, smooth, found = (
        tangent_frames(texels, triangles, triangles.uv),
        texels.blend(triangles.normals),
        [],
    )
    for points in torch.from_numpy(texels.position).to(torch_device()).tensor_split(len(smooth) // CHUNK + 1):
        normal = torch.nn.functional.normalize(distances.slopes(points), dim=1)
        found.append(torch.cat([appearance(points, -normal, normal)[0] * typical, normal], 1).cpu().numpy())
    color, fine = np.split(np.concatenate(found), 2, 1)
    lean = np.einsum("nij,nj->ni", frames, fine) / np.maximum((fine * smooth).sum(1, keepdims=True), 0.3)
    image = np.zeros((side * side, 5), np.float32)
    image[texels.covered] = np.c_[color, lean.clip(-STEEPEST, STEEPEST)]
    image = pad(image.reshape(side, side, 5), texels.covered.reshape(side, side))
    return to_bytes(srgb_from_linear(image[..., :3])), normal_bytes(image[..., 3:])


def add_normal_maps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    side, leans = max(len(first), len(second)), []
    for image in (first, second):
        vector = image / np.float32(127.5) - 1
        lean = vector[..., :2] / np.maximum(vector[..., 2:], 0.1)
        leans.append(
            ndimage.zoom(lean, (side / len(image),) * 2 + (1,), order=1, grid_mode=True, mode="nearest")
        )
    return normal_bytes(leans[0] + leans[1])
