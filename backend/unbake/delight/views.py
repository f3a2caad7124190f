"""Pictures of the baked colour, which stand in for the photos that the scan no longer has."""

from pathlib import Path

import drjit as dr
import mitsuba as mi
import numpy as np

from unbake_kernels.core.arrays import xyz, xyzw
from unbake_kernels.scene.camera import Cameras
from unbake_kernels.scene.geometry import intersect

from ..formats.bundle import Camera, Film
from ..formats.color import srgb_from_linear, to_words
from ..formats.png import write_png
from ..scene import view_of
from .look import BakedLook, evaluated

SAMPLES = 8  # rays a pixel
GOLDEN = 0.618034  # of a turn, between the rays of a pixel
LEAST_OBSERVED = 0.7  # of a pixel's rays; the others may have met the filler's colour by chance


def photograph(look: BakedLook, camera: Camera, film: Film) -> np.ndarray:
    """(height, width, 4), linear, with the top row first. Alpha is 1 on front faces with a colour, and else 0."""
    size = film.width, film.height
    lane = dr.arange(mi.UInt32, film.width * film.height * SAMPLES)
    number = mi.Float(lane % SAMPLES)
    sample = mi.Vector2f((number + 0.5) / SAMPLES, number * GOLDEN)
    rays = Cameras.build([view_of(camera, film, size)]).rays(
        dr.zeros(mi.UInt32, len(lane)), lane // SAMPLES, sample
    )
    hit = intersect(look.geometry.caster, rays, coherent=True)
    surface = look.geometry.surface(hit.triangle, hit.barycentric, rays.direction)
    color = look.shader(surface)
    front = dr.select(hit.valid & ~surface.backfacing, color.w, 0)
    colors = evaluated(xyzw(xyz(color), front)).reshape(film.height, film.width, SAMPLES, 4)
    usable = (colors[..., 3] > 0).all(2) & (look.is_observed(colors).mean(2) > LEAST_OBSERVED)
    return np.where(usable[..., None], colors.mean(2), 0)


def write_view(path: Path, pixels: np.ndarray) -> None:
    """In whole numbers, so that the fit takes white for clipped. The same pixels give the same file, for a resume."""
    write_png(path, to_words(np.dstack([srgb_from_linear(pixels[..., :3]), pixels[..., 3]]))[::-1])
