"""The frames that a normal map is given in."""

import numpy as np

from ..triangles import Triangles
from .texels import Texels


def tangent_frames(texels: Texels, triangles: Triangles, uv: np.ndarray) -> np.ndarray:
    """(texels, 2, 3): where a normal map's first two channels offset the normal. `uv` is for each triangle."""
    edges, steps = (x[:, 1:] - x[:, :1] for x in (triangles.corners, uv.astype(np.float64)))
    inverse = (
        np.stack([steps[:, 1, ::-1] * (1, -1), steps[:, 0, ::-1] * (-1, 1)], 2)
        * np.sign(np.linalg.det(steps))[:, None, None]
    )
    along, normal = (inverse @ edges)[texels.triangle], texels.blend(triangles.normals)
    normal /= np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), 1e-20)
    tangent = along[:, 0] - normal * (normal * along[:, 0]).sum(1, keepdims=True)
    tangent /= np.maximum(np.linalg.norm(tangent, axis=1, keepdims=True), 1e-30)
    bitangent = np.cross(normal, tangent)
    return np.stack(
        [tangent, bitangent * np.sign((bitangent * along[:, 1]).sum(1, keepdims=True))], 1
    ).astype(np.float32)
