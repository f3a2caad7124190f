"""A mesh whose vertices can move. They do so along their first normals, so triangles cannot slide over each other."""

import igl
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.scene.geometry import Geometry

from ..device import to_kernel, torch_device
from ..layout.projection import neighbours, weld
from ..triangles import Triangles

SMOOTHING_ROUNDS = 2  # over each vertex's neighbours


class Shape:
    """The world's triangles over welded vertices. `offsets` is in pixels on the surface."""

    def __init__(self, triangles: Triangles, movable: np.ndarray, footprint: float) -> None:
        """`movable` is for each triangle."""
        rest, index = weld(triangles.corners)
        free = np.ones(len(rest), bool)
        free[index[~movable]] = False
        edges, (*pairs, shared) = igl.edges(index.astype(np.int64)), neighbours(index)
        arrays = (
            rest,
            index.astype(np.int64),
            free,
            np.r_[edges, edges[:, ::-1]].T,
            np.stack(pairs),
            shared,
            triangles.normals,
        )
        self.rest, self.index, self.free, self.links, self.pairs, self.shared, self.first_normals = (
            torch.from_numpy(np.ascontiguousarray(a)).to(torch_device()) for a in arrays
        )
        self.footprint, self.pixels = footprint, float(triangles.areas[movable].sum()) / footprint**2
        self.degree = torch.bincount(self.links[0], minlength=len(rest)).clamp_min(1)
        self.outward = self.normals(self.rest)[1]
        self.offsets = torch.zeros_like(self.rest[:, 0]).requires_grad_()

    def around(self, values: Tensor) -> Tensor:
        """The mean over each vertex's neighbours."""
        return (
            torch.zeros_like(values).index_add(0, self.links[0], values.index_select(0, self.links[1]))
            / self.degree
        )

    def heights(self) -> Tensor:
        """Smoothed, so that a step moves whole patches."""
        heights = self.offsets
        for _ in range(SMOOTHING_ROUNDS):
            heights = (heights + 2 * self.around(heights)) / 3
        return heights * self.free

    def positions(self, heights: Tensor) -> Tensor:
        return self.rest + self.outward * (heights[:, None] * self.footprint)

    def normals(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Of the faces, as long as twice their area, and of the vertices."""
        a, b, c = (positions.index_select(0, corner) for corner in self.index.T)
        faces, sums = torch.linalg.cross(b - a, c - a), torch.zeros_like(positions)
        for corner in self.index.T:
            sums = sums.index_add(0, corner, faces)
        return faces, functional.normalize(sums, dim=1, eps=1e-30)

    @torch.no_grad()
    def place(self, geometry: Geometry) -> None:
        positions = self.positions(self.heights())
        turned = self.first_normals + (self.normals(positions)[1] - self.outward)[self.index]
        geometry.move(to_kernel(positions[self.index]), to_kernel(turned))

    def moved(self, triangles: Triangles, vertices: np.ndarray, which: np.ndarray, count: int) -> np.ndarray:
        """(count, 3) offsets in the world, for a mesh whose triangles `which` have these (n, 3) vertices."""
        offsets, index = np.zeros((count, 3), np.float32), self.index.cpu().numpy()[which]
        index = np.where(triangles.mirrored[which, None], index[:, ::-1], index)
        offsets[vertices] = (self.positions(self.heights()) - self.rest).detach().cpu().numpy()[index]
        return offsets
