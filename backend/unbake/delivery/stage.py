"""A master's surface for ray queries: from a texture to the world, and from a photo to a texture.

Rays run on the device. All tensors are the CPU's, where the large images lie.
"""

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor

from unbake_kernels.core.arrays import Float, UInt, Vec2, Vec3, unit, upload
from unbake_kernels.core.frozen import freeze
from unbake_kernels.scene.camera import Cameras, Rays, View
from unbake_kernels.scene.geometry import Geometry, intersect, occluded, ray_caster

from ..device import to_kernel, to_torch, to_vectors, torch_device
from ..formats.master import Master, MasterPhoto
from ..layout.raster import flat_caster
from ..triangles import without_faces

LIFT = 1e-3  # of the way to the camera, from where a texel's ray starts, so that it clears its own triangle
# Where a texel looks for a triangle, in texels: at its centre, or beside it, which pads a chart with its own detail.
# None is exactly on the grid, so that no ray runs along an edge that two triangles share.
SEARCH = ((0.0013, -0.0029), (1.01, 0.02), (-1.01, -0.02), (0.02, -1.01), (-0.02, 1.01))


def view_of_photo(photo: MasterPhoto) -> View:
    """At the size that the fit worked at."""
    left, bottom, width, height = photo.window
    rows, columns = photo.merit.shape
    matrix = np.reshape(photo.world_from_camera, (4, 4))
    return View(matrix, (left, bottom, width, height), (columns, rows), photo.orthographic, photo.clip, 0.0)


@freeze
def _positions(atlas: Geometry, texel: Vec2, tile: Float, side: Float) -> tuple[Vec3, mi.Bool]:
    found = mi.Bool(False)
    triangle, barycentric = mi.UInt32(0), mi.Vector2f(0)
    for right, up in SEARCH:
        origin = mi.Vector3f((texel.x + 0.5 + right) / side, (texel.y + 0.5 + up) / side, tile + 1)
        hit = intersect(atlas.caster, Rays(origin, mi.Vector3f(0, 0, -1), mi.Float(1)), ~found, coherent=True)
        triangle = dr.select(hit.valid, hit.triangle, triangle)
        barycentric = dr.select(hit.valid, hit.barycentric, barycentric)
        found |= hit.valid
    return atlas.position(triangle, barycentric), found


@freeze
def _hidden(geometry: Geometry, position: Vec3, way: Vec3) -> mi.Bool:
    rays = Rays(position + way * LIFT, unit(way), dr.norm(way) * (1 - LIFT))
    return occluded(geometry.caster, rays, True, coherent=True)


@freeze
def _under_pixels(geometry: Geometry, cameras: Cameras, pixel: UInt) -> tuple[mi.Int32, Vec2]:
    rays = cameras.rays(dr.zeros(mi.UInt32, dr.width(pixel)), pixel, None)
    hit = intersect(geometry.caster, rays, coherent=True)
    surface = geometry.surface(hit.triangle, hit.barycentric, rays.direction)
    return dr.select(hit.valid, mi.Int32(surface.material) - 1, -1), surface.uv


def way_to_camera(view: View, position: Tensor, depth: Tensor) -> Tensor:
    """(n, 3): from these points to the near end of their rays."""
    matrix = position.new_tensor(view.world_from_camera)
    whole = matrix[:3, 2] * depth[:, None] if view.orthographic else matrix[:3, 3] - position
    return whole * (1 - view.clip[0] / depth[:, None])


@dataclass(frozen=True)
class Stage:
    geometry: Geometry  # its materials count the tiles from 1
    atlas: Geometry  # the same triangles, for rays at their UVs. Tile i lies between the heights i and i + 1.

    @staticmethod
    def of(master: Master) -> "Stage":
        looks = master.normals, master.uv, master.tile + 1, master.tile + 1
        # What has no tile lies under the first, where no ray reaches.
        atlas = Geometry.build(master.corners, *looks, caster=flat_caster(master.uv, master.tile + 0.5))
        if master.see_through is None:
            return Stage(replace(atlas, caster=ray_caster(master.corners)), atlas)
        return Stage(without_faces(atlas, master.corners, master.see_through), atlas)

    def positions(self, tile: int, side: int, column: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        """Of those texels of a tile of that size: (n, 3) positions, and whether each has one."""
        texel = mi.Vector2f(*(to_kernel(x.float().to(torch_device())) for x in (column, row)))
        position, found = _positions(self.atlas, texel, dr.opaque(mi.Float, tile), dr.opaque(mi.Float, side))
        return to_torch(position).T.cpu(), to_torch(found).cpu()

    def visible(self, position: Tensor, way: Tensor) -> Tensor:
        """Whether nothing lies on the (n, 3) way from each of the points."""
        if not len(position):
            return torch.zeros(0, dtype=torch.bool)
        vectors = (to_vectors(x.T.to(torch_device())) for x in (position, way))
        return ~to_torch(_hidden(self.geometry, *vectors)).cpu()

    def under_pixels(self, view: View) -> tuple[Tensor, Tensor]:
        """(rows, columns) tiles, or -1, and (rows, columns, 2) UVs."""
        columns, rows = view.size
        pixel = upload(np.arange(rows * columns), mi.UInt32, padded=False)
        tile, uv = _under_pixels(self.geometry, Cameras.build([view]), pixel)
        return to_torch(tile).cpu().view(rows, columns), to_torch(uv).T.cpu().reshape(rows, columns, 2)
