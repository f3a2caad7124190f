"""The Sky Texture's sun as a lamp. It is measured in a close-up, so that any nodes may follow the texture."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mathutils import Vector

from unbake.formats.bundle import Lamp
from unbake.formats.visibility import CAMERA, SHADOW

from .cameras import flat
from .panorama import Variant, close_up, sun_key

WITHOUT_DISC = ("PREETHAM", "HOSEK_WILKIE")
SMALLEST = 5e-4  # radians across: Cycles draws none smaller
SMALLEST_LAMP = 2.1e-3  # radians across: the tracer's camera and mirrors see none smaller
RESOLVED = 16  # texels across: a panorama holds such a disc better than a lamp does
SIDE = 48  # pixels of the close-up
SAMPLES = 16  # for each of them
MARGIN = 1.05  # the close-up's width over the disc's
RIM = 0.2  # of the brightest pixel: half the radiance of the disc's limb, so that its outline is found
WHOLE = 0.9  # of its area: a disc that shows less is cut


@dataclass(frozen=True)
class Disc:
    direction: tuple[float, ...]
    angle: float  # radians across
    irradiance: tuple[float, ...]
    is_cut: bool

    def lamp(self, name: str, rays: int) -> Lamp:
        matrix = Vector(self.direction).to_track_quat("Z", "Y").to_matrix().to_4x4()
        return Lamp(
            name,
            "SUN",
            flat(matrix),
            self.irradiance,
            angle=max(self.angle, SMALLEST_LAMP),
            camera_visible=bool(rays & CAMERA),
            rays=rays | CAMERA | SHADOW,
        )


def has_small_disc(node: Any, panorama_width: int) -> bool:
    if node.type != "TEX_SKY" or node.sky_type in WITHOUT_DISC or not node.sun_disc:
        return False
    return bool(node.sun_intensity > 0 and node.sun_size < RESOLVED * 2 * math.pi / panorama_width)


def sun_direction(node: Any) -> Any:
    """None if its own mapping does more than turn it. With a disc, the node has no Vector input."""
    mapping, elevation, rotation = node.texture_mapping, node.sun_elevation, node.sun_rotation
    moved = any(mapping.translation) and mapping.vector_type in ("POINT", "TEXTURE")
    axes = mapping.mapping_x + mapping.mapping_y + mapping.mapping_z
    if moved or axes != "XYZ" or not np.allclose(mapping.scale, 1):
        return None
    turn = mapping.rotation.to_matrix()
    direction = Vector((math.sin(rotation), math.cos(rotation), 0)) * math.cos(elevation)
    direction.z = math.sin(elevation)
    return (turn if mapping.vector_type == "TEXTURE" else turn.transposed()) @ direction


def _texels(panorama: np.ndarray, directions: np.ndarray) -> np.ndarray:
    height, width = panorama.shape[:2]
    x, y, z = np.moveaxis(directions, -1, 0)
    columns = ((0.5 - np.arctan2(y, x) / (2 * np.pi)) * width).astype(int) % width
    return panorama[(np.arccos(-z.clip(-1, 1)) / np.pi * height).astype(int).clip(0, height - 1), columns]


def measure(node: Any, variant: Variant, sunless: np.ndarray) -> Disc | None:
    """What that node's disc adds to the variant's panorama; None if it does not show."""
    angle = max(node.sun_size, SMALLEST)
    span = 2 * math.tan(angle / 2) * MARGIN
    lit = replace(variant, dark_suns=variant.dark_suns - {sun_key(node)})
    pixels, points = close_up(lit, sun_direction(node), span, SIDE, SAMPLES)
    distances = np.linalg.norm(points, axis=2, keepdims=True)
    directions, solid_angles = points / distances, (span / SIDE) ** 2 / distances**3
    behind = _texels(sunless, directions)
    radiance = (pixels - behind).clip(0)
    if radiance.max() <= behind.max():
        return None
    irradiance = radiance * solid_angles
    centre = (directions * irradiance.mean(2, keepdims=True)).sum((0, 1))
    area = solid_angles[radiance.mean(2) > RIM * radiance.mean(2).max()].sum()
    shown = float(area / (4 * math.pi * math.sin(angle / 4) ** 2))
    return Disc(
        tuple((centre / np.linalg.norm(centre)).tolist()),
        angle * math.sqrt(shown) if shown < WHOLE else angle,
        tuple(irradiance.sum((0, 1)).tolist()),
        shown < WHOLE,
    )
