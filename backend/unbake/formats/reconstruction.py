"""Reconstructing a shape: the job, and what it delivers."""

from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from .bundle import Mesh
from .origin import moved_points
from .result import Recovery
from .settings import ReconstructSettings
from .store import FolderFormat


@dataclass(frozen=True)
class ReconstructJob:
    """The folder holds the scene's bundle."""

    folder: str
    photos: dict[str, str]  # files by camera name; a resumed job uses those that it began with
    settings: ReconstructSettings
    goal: Literal["mesh", "offsets", "region"] = "mesh"
    region: tuple[float, ...] | None = None  # the lowest corner, then the highest
    resume: bool = False


@dataclass(frozen=True)
class Solid:
    """A mesh in the world, with UVs. Its images have their bottom row first."""

    mesh: Mesh
    color: np.ndarray  # (side, side, 3) uint8, sRGB: as the photos show it, with their light
    normal: np.ndarray  # (side, side, 3) uint8: the detail that the mesh lacks
    coarse: np.ndarray  # (vertices, 3): its positions before stage 2

    def moved(self, offset: ArrayLike) -> Self:
        """Its positions become float64, since single precision would lose its detail far out."""
        if not np.any(offset):
            return self
        offset = np.asarray(offset, float)
        mesh = replace(self.mesh, positions=self.mesh.positions + offset)
        return replace(self, mesh=mesh, coarse=self.coarse + offset)


@dataclass(frozen=True)
class Offsets:
    owner: str
    topology: int  # the instance's signature
    vectors: np.ndarray  # (vertices, 3) float32, in the object's own space


@dataclass(frozen=True)
class Reconstruction:
    """Its region, solid and lamps are in the user's world."""

    region: tuple[float, ...] = ()
    solid: Solid | None = None
    recovery: Recovery | None = None  # for the solid, unless the job was stopped before its materials
    offsets: list[Offsets] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)

    def moved(self, offset: ArrayLike) -> Self:
        return replace(
            self,
            region=moved_points(self.region, offset),
            solid=self.solid and self.solid.moved(offset),
            recovery=self.recovery and self.recovery.moved(offset),
        )

    def summary(self) -> str:
        if self.solid:
            look = "materials and light" if self.recovery else "the photos' colours, as it was stopped early"
            return f"a mesh of {len(self.solid.mesh.triangles):,} faces with {look}"
        return (
            f"offsets for {len(self.offsets)} object{'s' * (len(self.offsets) != 1)}"
            if self.offsets
            else "the region"
        )


# Version 1 held a recovery of version 3 or less.
RECONSTRUCTION = FolderFormat(
    Reconstruction, "reconstruction", "reconstruction.json", 2, "Reconstruct again."
)
