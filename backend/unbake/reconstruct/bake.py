"""Textures that stage 1 leaves: the radiance field's colour, and the detail that decimation took from the mesh."""

import numpy as np
import torch
from scipy import ndimage

from ..device import torch_device
from ..formats.bundle import Bundle, Mesh
from ..formats.color import srgb_from_linear, to_bytes
from ..layout.images import normal_bytes, pad
from ..layout.plan import Layout, Tile
from ..layout.tangents import tangent_frames
from ..layout.texels import Texels, locate_texels
from ..triangles import Triangles, flatten
from .appearance import Appearance
from .volume import Distances

CHUNK = 1 << 16  # texels at a time
STEEPEST = 1.0  # the largest normal offset along u or v: 45 degrees
LEAST_COSINE = 0.3  # between the field's normal and the mesh's, which an offset is divided by
LEAST_HEIGHT = 0.1  # likewise, for the third channel of a normal map
# The channels of the baked image.
COLOR = slice(0, 3)
OFFSET = slice(3, 5)


def texels_of(scene: Bundle, side: int) -> tuple[Triangles, Texels]:
    """Of a scene of one mesh with UVs."""
    mesh: Mesh = scene.meshes[0]
    assert mesh.uv is not None
    triangles = flatten(scene)
    layout = Layout([Tile(0, side, True)], mesh.slots, mesh.uv)
    return triangles, locate_texels(scene, triangles, layout, np.array([side]))


@torch.no_grad()
def bake(
    scene: Bundle, side: int, distances: Distances, appearance: Appearance, typical: float
) -> tuple[np.ndarray, np.ndarray]:
    """sRGB colour and a normal map, for a scene of one mesh with UVs."""
    triangles, texels = texels_of(scene, side)
    frames = tangent_frames(texels, triangles, triangles.uv)
    smooth = texels.blend(triangles.normals)
    found = []
    for points in torch.from_numpy(texels.position).to(torch_device()).tensor_split(len(smooth) // CHUNK + 1):
        normal = torch.nn.functional.normalize(distances.gradients(points), dim=1)
        found.append(torch.cat([appearance(points, -normal, normal)[0] * typical, normal], 1).cpu().numpy())
    color, fine = np.split(np.concatenate(found), 2, 1)
    cosine = np.maximum((fine * smooth).sum(1, keepdims=True), LEAST_COSINE)
    offset = np.einsum("nij,nj->ni", frames, fine) / cosine
    image = np.zeros((side * side, OFFSET.stop), np.float32)
    image[texels.covered] = np.c_[color, offset.clip(-STEEPEST, STEEPEST)]
    image = pad(image.reshape(side, side, -1), texels.covered.reshape(side, side))
    return to_bytes(srgb_from_linear(image[..., COLOR])), normal_bytes(image[..., OFFSET])


def _normal_offsets(image: np.ndarray, side: int) -> np.ndarray:
    """Those of a normal map, at another size."""
    tangential, height = np.split(image / np.float32(127.5) - 1, [2], 2)
    offset = tangential / np.maximum(height, LEAST_HEIGHT)
    return ndimage.zoom(offset, (side / len(image),) * 2 + (1,), order=1, grid_mode=True, mode="nearest")


def add_normal_maps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    side = max(len(first), len(second))
    return normal_bytes(_normal_offsets(first, side) + _normal_offsets(second, side))
