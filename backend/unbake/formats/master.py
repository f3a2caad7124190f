"""The master of a recovery: all that is needed, besides the photos' files, to make its textures again.

It stays in the .blend, and holds the surface as it was fitted, so the objects may be moved afterwards. Positions are
measured from `Master.origin`. Textures have their bottom row first, and what belongs to a photo its top row.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from .checks import indices, require, shaped
from .corrections import Corrections
from .origin import ZERO
from .store import FileFormat


@dataclass(frozen=True)
class MasterTile:
    """One of `Recovery.materials` at the size of the fit, without corrections."""

    base_color: np.ndarray  # (side, side, 3) uint16, sRGB
    metallic: np.ndarray  # (side, side) uint16
    seen: np.ndarray  # (side, side) bool: whether a photo shows it
    mended: np.ndarray  # (side, side) bool: lamps, whose colour no photo gives
    gain: np.ndarray | None = (
        None  # (side, side, 3) float16: what corrections have put on the delivered colour
    )
    udim: int = 0  # as in `RecoveredMaterial`
    udim_of: int = -1


@dataclass(frozen=True)
class MasterPhoto:
    """As the fit has corrected it. Its arrays have the size that the fit worked at."""

    name: str  # of its camera
    file: str
    size: tuple[int, ...]  # width and height of the file
    crop: tuple[int, ...]  # the left, top, right and bottom of what was used of it
    world_from_camera: tuple[float, ...]  # 4x4, row by row
    window: tuple[float, ...]  # of the crop: left, bottom, width and height at unit distance
    orthographic: bool
    clip: tuple[float, ...]
    merit: np.ndarray  # (rows, columns) uint8: how sharp, frontal and free of highlights it is there
    share: np.ndarray  # (rows, columns) uint8: 0 where the other photos contradict it
    flow: np.ndarray | None = None  # (knots, knots, 2): how far away the photo is read, in those pixels
    lit: np.ndarray | None = None  # (rows, columns) uint8: how far its local contrast is a shadow's edge
    gloss: np.ndarray | None = None  # (rows, columns) uint8: the share of its colour that is specular


@dataclass(frozen=True)
class Owner:
    name: str  # of the scene's object
    world_from_object: tuple[float, ...]  # 4x4, row by row, in the user's world


@dataclass(frozen=True)
class Detail:
    """What the user asks of the base colour."""

    texture_size: int = 0  # the side of the largest; 0 follows the photos
    left_out: tuple[str, ...] = ()  # cameras whose photos give none of it


@dataclass(frozen=True)
class Master:
    tiles: list[MasterTile]
    corners: np.ndarray  # (triangles, 3, 3) float32
    normals: np.ndarray  # (triangles, 3, 3) float16
    uv: np.ndarray  # (triangles, 3, 2) float32, within its tile
    tile: np.ndarray  # (triangles,) int32; -1 where it only hides others
    origin: tuple[float, ...] = ZERO
    owners: list[Owner] = field(default_factory=list)  # of the triangles that have a tile
    photos: list[MasterPhoto] = field(default_factory=list)  # none, if the tiles hold all the detail there is
    corrections: Corrections = field(default_factory=Corrections)  # that the delivered textures have
    detail: Detail | None = None  # that they have; None if the job was stopped before it
    see_through: np.ndarray | None = None  # (triangles,) bool: cut out as sky, so they hide nothing

    def with_files(self, files: dict[str, Path]) -> Self:
        """With those of its photos, by camera name, in other places."""
        return replace(self, photos=[replace(p, file=str(files.get(p.name, p.file))) for p in self.photos])


def check_master(master: Master) -> None:
    count = len(master.tile)
    for array, shape in ((master.corners, (3, 3)), (master.normals, (3, 3)), (master.uv, (3, 2))):
        shaped("the surface", array, count, *shape)
    shaped("the surface", master.see_through, count)
    indices("a triangle's tile", master.tile, len(master.tiles), -1)
    indices("a UDIM tile's first", [tile.udim_of for tile in master.tiles], len(master.tiles), -1)
    for tile in master.tiles:
        side = len(tile.base_color)
        require(side and tile.base_color.dtype == np.uint16, "a tile")
        for colors in (tile.base_color, tile.gain):
            shaped("a tile", colors, side, side, 3)
        for plane in (tile.metallic, tile.seen, tile.mended):
            shaped("a tile", plane, side, side)
    for photo in master.photos:
        shaped("a photo's merit", photo.merit, -1, -1)
        for own in (photo.share, photo.lit, photo.gloss):
            shaped("a photo's maps", own, *photo.merit.shape)
        shaped("a photo's warp", photo.flow, -1, -1, 2)
        lengths = [
            len(x) for x in (photo.size, photo.crop, photo.world_from_camera, photo.window, photo.clip)
        ]
        require(lengths == [2, 4, 16, 4, 2] and photo.merit.size, "a photo's camera")


MASTER = FileFormat(Master, "master", "master.json", 1, "Run the recovery again.", check_master)
