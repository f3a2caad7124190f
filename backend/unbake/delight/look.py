"""The scan's baked colour as the kernels read it, and where the scanning app has only filled it in."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np

from unbake_kernels.core.arrays import Vec4, upload_points, xyzw
from unbake_kernels.scene.geometry import Geometry, Surface
from unbake_kernels.scene.materials import Materials

from ..formats.bundle import Bundle, Input, Material, Texture
from ..formats.color import linear_from_srgb, srgb_from_linear, to_bytes
from ..formats.errors import UnbakeError
from ..triangles import Triangles
from .scan import baked_color

# Apps paint the faces that no photo showed in one colour. It is told by its sharp peak among all colours.
FILLER_SAMPLES = 40_000  # points on the surface
FILLER_SHARES = (0.004, 0.7)  # of those, the least and most that have exactly that colour
FILLER_WIDTH = 5  # of 255: the colours this near to a peak ...
FILLER_PEAK = 0.5  # ... of which it must hold this share
FILLER_SLACK = 2  # of 255, by which JPEG moves it
OVEREXPOSED = 250  # of 255: a peak this bright is a lamp or a window
Shader = Callable[[Surface], Vec4]


def _averaged(pixels: np.ndarray, factor: int) -> np.ndarray:
    """Down by about that factor. Blocks differ by a texel where it does not divide a side."""
    rows, columns = (np.linspace(0, n, max(n // factor, 1) + 1).astype(int) for n in pixels.shape[:2])
    means = np.stack([pixels[low:high].mean(0, np.float32) for low, high in itertools.pairwise(rows)])
    return (np.add.reduceat(means, columns[:-1], 1) / np.diff(columns)[:, None]).astype(np.float16)


def _texels(texture: Texture) -> int:
    return sum(pixels[..., 0].size for pixels in texture.tiles().values())


def shader_of(inputs: list[Input | None], textures: list[Texture], most_texels: float) -> Shader:
    """For one colour of each material. Alpha is 0 where that is None. Textures are reduced to `most_texels` in all."""
    used = sorted({value.texture for value in inputs if value and value.texture >= 0})

    def material(value: Input | None) -> Material:
        if value is None:
            return Material("", alpha=Input((0.0,)))
        return Material(
            "", emission=replace(value, texture=used.index(value.texture)) if value.texture >= 0 else value
        )

    read = [textures[i] for i in used]
    if (factor := math.ceil(math.sqrt(sum(map(_texels, read)) / most_texels))) > 1:
        read = [texture.with_tiles(lambda pixels: _averaged(pixels, factor)) for texture in read]
    table = Materials.build(list(map(material, inputs)), read)
    return lambda surface: xyzw(table.emission(surface), table.opacity(surface))


def evaluated(color: Vec4) -> np.ndarray:
    """(lanes, 4)."""
    dr.eval(color)
    return np.array(color.numpy().T)


@dataclass(frozen=True)
class Points:
    """Spread evenly over the surface."""

    position: np.ndarray  # (n, 3)
    normal: np.ndarray  # (n, 3): of the face's front


@dataclass(frozen=True)
class BakedLook:
    geometry: Geometry
    shader: Shader
    filler: np.ndarray | None  # (3,) sRGB bytes
    observed: Points  # that have a colour of their own

    def is_observed(self, colors: np.ndarray) -> np.ndarray:
        """Of (..., 4) values of the shader."""
        return _observed(colors, self.filler)


def _observed(colors: np.ndarray, filler: np.ndarray | None) -> np.ndarray:
    known = (colors[..., 3] > 0) & np.isfinite(colors).all(-1)
    if filler is None:
        return known
    low, high = (linear_from_srgb((filler + side * (FILLER_SLACK + 0.5)) / 255) for side in (-1, 1))
    return known & ((colors[..., :3] < low) | (colors[..., :3] > high)).any(-1)


def find_filler(colors: np.ndarray) -> np.ndarray | None:
    """Among (n, 3) linear colours."""
    encoded = to_bytes(srgb_from_linear(colors)).astype(int)
    candidates = encoded[encoded.max(1) < OVEREXPOSED]
    if not len(candidates):
        return None
    distinct, counts = np.unique(candidates, axis=0, return_counts=True)
    color, count = distinct[counts.argmax()], counts.max()
    near = (np.abs(encoded - color).max(1) <= FILLER_WIDTH).sum()
    is_peak = FILLER_SHARES[0] < count / len(encoded) < FILLER_SHARES[1] and count > FILLER_PEAK * near
    return color if is_peak else None


def baked_look(scan: Bundle, triangles: Triangles, most_texels: float) -> BakedLook:
    geometry = triangles.geometry()
    inputs = [baked_color(material) for material in scan.materials]
    shader = shader_of(inputs, scan.textures, most_texels)
    random = np.random.default_rng(0)
    areas = triangles.areas * np.array([value is not None for value in inputs])[triangles.materials]
    chosen = random.choice(len(areas), FILLER_SAMPLES, p=areas / areas.sum())
    weights = random.dirichlet((1, 1, 1), FILLER_SAMPLES)
    colors = evaluated(shader(geometry.surface(*upload_points(chosen, weights[:, 1:]), mi.Vector3f(0, 0, 1))))
    filler = find_filler(np.nan_to_num(colors[:, :3]))
    known = _observed(colors, filler)
    if not (colors[known, :3] > 0).any():
        raise UnbakeError(
            "The scan's texture or vertex colours are all black. Export it again with its colours."
        )
    corners = triangles.corners[chosen[known]].astype(np.float64)
    normal = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    return BakedLook(
        geometry, shader, filler, Points(np.einsum("nc,ncx->nx", weights[known], corners), normal)
    )
