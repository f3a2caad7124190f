"""Which photo gives each place its fine detail. Only one does, since photos never agree to a pixel on a scan."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..formats.master import Master, MasterPhoto
from ..formats.triangles import triangle_areas
from ..layout.images import pad
from .config import DetailConfig
from .sampling import sample
from .stage import Stage, view_of_photo, way_to_camera
from .surface import tile_points

NO_PHOTO = -1
TEXELS_AT_ONCE = 1 << 19  # bounds memory


@dataclass(frozen=True)
class Choice:
    """For the texels of one of a master's tiles, padded beyond its charts."""

    photo: np.ndarray  # (side, side) int16: an index into the photos, or NO_PHOTO
    density: np.ndarray  # (side, side) float16: that photo's full-size pixels along a side of the texel
    covered: np.ndarray  # (side, side)

    @property
    def densities(self) -> np.ndarray:
        return self.density[self.covered & (self.photo != NO_PHOTO)].astype(np.float32)


def _scores(
    photo: MasterPhoto, position: Tensor, normal: Tensor, config: DetailConfig
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The points in the photo's frame; their scores, their pixels in a unit of length, and their ways to the camera."""
    view = view_of_photo(photo)
    at, depth = view.picture_from_world(position)
    at /= at.new_tensor(view.size)
    near, far = view.clip
    inside = ((at.amin(1) > 0) & (at.amax(1) < 1) & (depth > near) & (depth < far)).nonzero()[:, 0]
    depth = depth[inside]
    way = way_to_camera(view, position[inside], depth)
    cosine = (way * normal[inside]).sum(1).abs() / way.norm(dim=1)
    left, _, right, _ = photo.crop
    _, _, width, _ = view.window
    pixels = (right - left) / width / (torch.ones_like(depth) if view.orthographic else depth)
    facing = ((cosine - config.grazing) / (config.frontal - config.grazing)).clamp(0, 1)
    merit = sample(torch.from_numpy(photo.merit).float()[None], at[inside])[:, 0]
    return inside, merit * facing * pixels, pixels * cosine.sqrt(), way


def _best(
    stage: Stage, photos: list[MasterPhoto], position: Tensor, normal: Tensor, config: DetailConfig
) -> tuple[Tensor, Tensor]:
    """For each point its photo, and that one's pixels in a unit of length."""
    chosen = torch.full((len(position),), NO_PHOTO, dtype=torch.int16)
    best, density = torch.zeros(2, len(position))
    for index, photo in enumerate(photos):
        inside, score, pixels, way = _scores(photo, position, normal, config)
        better = (score > config.advantage * best[inside]).nonzero()[:, 0]
        better = better[stage.visible(position[inside[better]], way[better])]
        at = inside[better]
        chosen[at], best[at], density[at] = index, score[better], pixels[better]
    return chosen, density


def choose_photos(
    master: Master,
    stage: Stage,
    photos: list[MasterPhoto],
    report: Callable[[float], None],
    config: DetailConfig,
) -> list[Choice]:
    """One for each tile. Of photos that are nearly as good the earlier wins."""
    lengths = np.sqrt(triangle_areas(master.corners) / np.maximum(triangle_areas(master.uv), 1e-30))
    choices = []
    for index, tile in enumerate(master.tiles):
        report(index / len(master.tiles))
        side = len(tile.base_color)
        points = tile_points(master, index, side)
        vectors = (
            torch.from_numpy(x).float().split(TEXELS_AT_ONCE) for x in (points.position, points.normal)
        )
        found = [_best(stage, photos, at, normal, config) for at, normal in zip(*vectors, strict=True)]
        chosen, pixels = (torch.cat(parts).numpy() for parts in zip(*found, strict=True))
        photo, density = np.full((side, side), NO_PHOTO, np.int16), np.zeros((side, side), np.float16)
        photo[points.covered] = chosen
        density[points.covered] = np.minimum(
            pixels * lengths[points.triangle] / side, np.finfo(np.float16).max
        )
        photo[tile.mended] = NO_PHOTO
        choices.append(Choice(pad(photo, points.covered), pad(density, points.covered), points.covered))
    return choices
