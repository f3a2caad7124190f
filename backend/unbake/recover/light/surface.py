"""From the cells of a solved light to texels. Values are spread in space, so they have no seams at UV borders."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unbake_kernels.core.arrays import upload_points
from unbake_kernels.scene.geometry import Geometry

from ...device import to_torch
from ...layout.texels import Texels
from ...triangles import Triangles
from ..cells import Cells
from ..fill import Interpolator
from .cache import CONFIDENT
from .solution import Solution

CELL_REACH = 1.5  # diameters from its centre
LEAST_CLIPPED = 0.25  # the share of a texel's pixels from which its colour is mended ...
FULLY_CLIPPED = 0.75  # ... and from which it is mended in full
FAR_TOO_DARK = 0.5  # the share by which a lower bound falls short of the guess, for the guess to replace it
MOST_RAISED = 0.5  # of the colour that the photos show, gloss and all: a black surface is raised no further
DARKEST = 1e-3  # a base colour: none is divided by less


def where_clipped(color: np.ndarray, guess: np.ndarray, share: np.ndarray, ceiling: float) -> np.ndarray:
    """(texels, 3) base colour, given that of the materials around and the share of pixels that are clipped.

    Those only bound it from below, and have lost its hue. A bound at the `ceiling` says that light was missed, and
    nothing else. One far above the guess says that this is another material, which cannot lend it a hue.
    """
    lightest = color.max(1, keepdims=True)
    guessed = guess.max(1, keepdims=True).clip(DARKEST)
    impossible = np.clip((lightest - ceiling) / (1 - ceiling), 0, 1)
    replaced = np.maximum(impossible, np.clip((1 - lightest / guessed) / FAR_TOO_DARK, 0, 1))
    hue = guess * (color.mean(1, keepdims=True) / guess.mean(1, keepdims=True).clip(DARKEST))
    hue = color + (hue - color) * np.minimum(guessed / lightest.clip(DARKEST), 1) ** 2
    mended = np.clip((share[:, None] - LEAST_CLIPPED) / (FULLY_CLIPPED - LEAST_CLIPPED), 0, 1)
    return color + (hue + (guess - hue) * replaced - color) * mended


@dataclass(frozen=True)
class LocatedTexels:
    """Texels among the cells."""

    solution: Solution
    sides: Tensor  # (2, texels): the cell on the side that the photos show better, then on the other
    position: Tensor  # (texels, 3)
    normal: Tensor  # (texels, 3), on the first of those sides
    part: Tensor  # (texels,)
    spread: Callable[[Tensor], Tensor]  # from (cells, k) values, by those that the photos show best

    def materials(self) -> Tensor:
        """A table of texels: base colour, roughness and metallic."""
        finish = self.solution.finish
        columns = self.solution.albedo.clamp(0, 1), finish.roughness[:, None], finish.metal[:, None].float()
        return self.spread(torch.cat(columns, 1))

    def not_darker_than(self, color: np.ndarray, darkest: float) -> np.ndarray:
        """(texels, 3) base colour, raised where taking the gloss off has left less than any real material has.

        Such a surface is less glossy than the model. It is raised towards the colour that the photos show.
        """
        solution = self.solution
        with_gloss = solution.radiance[:-1] / solution.white.clamp_min(1e-9)
        least = with_gloss * (darkest / with_gloss.mean(1, keepdim=True).clamp_min(1e-9)).clamp_max(
            MOST_RAISED
        )
        # By cells, so that fine dark detail stays as it is.
        lacking = (
            1 - solution.albedo.mean(1, keepdim=True) / least.mean(1, keepdim=True).clamp_min(1e-9)
        ).clamp(0, 1)
        return color + self.spread(least * lacking).cpu().numpy()


@dataclass(frozen=True)
class SolvedSurface:
    cells: Cells
    solution: Solution
    geometry: Geometry
    triangles: Triangles
    extent: float
    typical: float  # the photos' radiance

    @property
    def cell_importance(self) -> Tensor:
        """(cells,): each one's share of the light on what the photos show, for each unit of its radiance."""
        return self.solution.importance * self.cells.size.square() / self.typical

    def materials_of(self, triangle: Tensor) -> Tensor:
        return torch.from_numpy(self.triangles.materials[triangle.cpu().numpy()]).to(triangle.device)

    def _both_sides(self, texels: Texels) -> tuple[Tensor, Tensor]:
        """The (2, texels) cells in front and behind, and the normal in front."""
        index, at = upload_points(texels.triangle, texels.barycentric)
        normal = self.geometry.surface(index, at, mi.Vector3f(0, 0, 1)).face_normal
        front, back = (self.geometry.surface(index, at, normal * sign) for sign in (-1, 1))
        found = [mi.Int32(self.cells.index.find(side, mi.Bool(True))) for side in (front, back)]
        dr.eval(found, front.normal)
        return torch.stack([to_torch(cell) for cell in found]).long(), to_torch(front.normal).T

    def locate(self, texels: Texels) -> LocatedTexels:
        cells = self.cells
        reflects = self.solution.reflects
        sides, normal = self._both_sides(texels)
        position = reflects.new_tensor(texels.position)
        # A cell's voxel may be far larger than the cell, and also hold surfaces that no ray has met.
        apart = (pad(cells.position, (0, 0, 0, 1))[sides] - position).norm(dim=2)
        sides = torch.where(apart < CELL_REACH * pad(cells.size, (0, 1))[sides], sides, len(cells))
        # By density: the scattered pixels of a with_gloss building's back can add up to more than a small cell has.
        merit = pad((self.solution.observed.pixels + 1) / cells.size.square(), (0, 1))[sides]
        behind = merit[1] > merit[0]
        sides = torch.where(behind, sides.flip(0), sides)
        normal = torch.where(behind[:, None], -normal, normal)
        known = (reflects >= min(CONFIDENT, float(reflects.max()))).nonzero()[:, 0]
        interpolator = Interpolator(
            cells.position[known], cells.normal[known], self.materials_of(cells.triangle[known]), self.extent
        )
        triangle = torch.from_numpy(texels.triangle).to(reflects.device)
        spread = interpolator.at(position, normal, self.materials_of(triangle))
        part = torch.from_numpy(self.triangles.parts[texels.triangle]).to(reflects.device)
        return LocatedTexels(
            self.solution, sides, position, normal, part, lambda values: spread.mean(values[known])
        )
