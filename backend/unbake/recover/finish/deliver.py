"""From a fitted model to textures that an artist can use."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ...formats.bundle import Bundle
from ...formats.color import srgb_from_linear, to_bytes
from ...formats.result import Pin, RecoveredMaterial, RecoveredMesh, Recovery
from ...layout.images import normal_bytes, pad
from ...layout.plan import Layout, Tile
from ...layout.texels import Texels, locate_texels
from ...scene import mesh_starts
from ..calibration.backdrop import cutout
from ..columns import BASE_COLOR, MATERIAL, METALLIC, NORMAL_OFFSET, ROUGHNESS
from ..config.backdrop import BackdropConfig
from ..fill import blurred_ratio, fill_unseen, pad_tiles
from ..light.sun import without_sun
from ..light.surface import LocatedTexels, where_clipped
from ..problem import Problem
from .doubts import doubts
from .emitters import find_emission
from .outlines import PhotoSums, outline_lamps
from .paints import shading_on_paints
from .retake import unmeasured_gain
from .scale import pinned_gain
from .shading import Shading

# A lamp's radiance is all emission, so it reflects nothing: base colour, roughness, metallic.
LAMP = (0.0, 0.0, 0.0, 0.5, 0.0)
CLIPPED_BLUR = 2  # texels over which the share of clipped pixels is taken
# A texel counts as seen above these mean numbers of pixels on a texel, by the side of the square around it.
SEEN_DENSITY = {3: 0.04, 7: 0.06}


@dataclass(frozen=True)
class Textures:
    """What the fit and the photos say of each texel, at the layout's full size."""

    values: Tensor  # a table of texels: see `columns.py`
    pixels: Tensor  # (texels,): how many show it
    shown: PhotoSums
    sky: Tensor  # (texels,): how many show the sky in its place
    uncertainty: Tensor | None = None  # (texels,), in ln: of the light that was divided out
    shading: Shading | None = None


@dataclass(frozen=True)
class _Texels:
    """(texels, ...) over all tiles, or (side, side, ...) for one."""

    values: np.ndarray  # see `columns.py`
    pixels: np.ndarray  # how many show it
    covered: np.ndarray
    position: np.ndarray
    lamp: np.ndarray  # whether it reflects nothing
    sky: np.ndarray

    def tile(self, start: int, side: int) -> "_Texels":
        return _Texels(
            *(a[start : start + side**2].reshape(side, side, *a.shape[1:]) for a in vars(self).values())
        )


def seen_texels(pixels: np.ndarray) -> np.ndarray:
    """Where the photos are coarser than the texture, they hit only some texels but speak for those between."""
    return np.logical_or(*(ndimage.uniform_filter(pixels, n) > least for n, least in SEEN_DENSITY.items()))


def _material(tile: Tile, texels: _Texels, bumpy: bool, config: BackdropConfig) -> RecoveredMaterial:
    seen = seen_texels(texels.pixels)
    alpha = cutout(texels.pixels, texels.sky, texels.covered, config)
    seen &= alpha is None or alpha > 0
    values = fill_unseen(texels.values[..., MATERIAL], seen & ~texels.lamp, texels.covered, texels.position)
    values = np.where(texels.lamp[..., None], np.array(LAMP, np.float32), values)
    values = pad(values, texels.covered)
    return RecoveredMaterial(
        source=tile.material,
        own_uv=tile.own_uv,
        base_color=to_bytes(srgb_from_linear(values[..., BASE_COLOR])),
        roughness=to_bytes(values[..., ROUGHNESS]),
        metallic=to_bytes(values[..., METALLIC]),
        emission=None,
        emission_strength=0.0,
        coverage=float(seen[texels.covered].mean()) if texels.covered.any() else 0.0,
        normal=normal_bytes(pad(texels.values[..., NORMAL_OFFSET], texels.covered)) if bumpy else None,
        alpha=alpha,
    )


def _glowing(material: RecoveredMaterial, emission: np.ndarray) -> RecoveredMaterial:
    if not (strength := float(emission.max())):
        return material
    image = to_bytes(srgb_from_linear(emission / strength)).reshape(material.base_color.shape)
    return replace(material, emission=image, emission_strength=strength)


def recovered_meshes(bundle: Bundle, layout: Layout) -> list[RecoveredMesh]:
    starts = mesh_starts(bundle)
    meshes = []
    for index, mesh in enumerate(bundle.meshes):
        tile, uv = (a[starts[index] : starts[index + 1]] for a in (layout.tile, layout.uv))
        slots = tuple(int(tile[mesh.slots == slot].max(initial=-1)) for slot in range(len(mesh.materials)))
        if max(slots) >= 0:
            unwrapped = any(not layout.tiles[i].own_uv for i in slots if i >= 0)
            # Degenerate triangles have no place in the layout; NaN lets their face's other triangles decide.
            uv = np.where(
                ((tile < 0) & (np.array(slots)[mesh.slots] >= 0))[:, None, None], np.float32("nan"), uv
            )
            meshes.append(RecoveredMesh(index, slots, uv if unwrapped else None))
    return meshes


def _delit(problem: Problem, located: LocatedTexels, textures: Textures, covered: np.ndarray) -> np.ndarray:
    """The covered texels' base colour, mended where the light cannot be divided out."""
    shown = textures.shown
    config = problem.fit.config.albedo_solve
    share = blurred_ratio(shown.clipped, shown.pixels, problem.layout.sides, CLIPPED_BLUR)[0]
    clipped = share.amax(1).cpu().numpy()[covered]
    color = textures.values[:, BASE_COLOR].cpu().numpy()[covered]
    albedo = located.solution.albedo
    if textures.shading is not None:
        color /= located.spread(textures.shading.logs).exp().cpu().numpy()
        albedo = albedo / textures.shading.logs.exp()
    guess = located.spread(albedo.clamp(0, 1)).cpu().numpy()
    color = where_clipped(color.clip(0, 1), guess, clipped, config.ceiling)
    return located.not_darker_than(color, config.darkest)


def _evened(
    problem: Problem, located: LocatedTexels, textures: Textures, covered: np.ndarray, color: Tensor
) -> Tensor:
    """The covered texels' base colour, without the light's errors on plain paints."""
    fit = problem.fit
    sides = problem.layout.sides
    solution = located.solution
    if textures.uncertainty is None or not fit.settings.even_shading:
        return color
    columns = torch.cat([color, located.spread(solution.observed.grain[:, None])], 1)
    padded, grain = pad_tiles(columns, covered, sides).split(3, 1)
    shading = shading_on_paints(
        padded, textures.pixels, grain[:, 0], textures.uncertainty, sides, solution.doubt, fit.config.paints
    )
    return (color - min(fit.settings.even_shading, 1) * shading[covered]).clamp(0, 1)


@dataclass(frozen=True)
class _Surface:
    """Over all texels of all tiles."""

    values: np.ndarray
    lamp: np.ndarray  # whether it reflects nothing
    measured: np.ndarray  # (texels, 3) emission that stays as it is ...
    unmeasured: np.ndarray  # ... and that whose strength a render must set
    kept: float  # the share of the solved light that both and the sky give


def _surface(problem: Problem, places: Texels, textures: Textures) -> _Surface:
    fit = problem.fit
    covered = places.covered
    values = textures.values.cpu().numpy().copy()
    values[:, BASE_COLOR] = values[:, BASE_COLOR].clip(0, 1)
    emission = np.zeros((len(covered), 3), np.float32)
    lamp, unmeasured_at = np.zeros((2, len(covered)), bool)
    kept = 1.0
    if problem.surface:
        located = problem.surface.locate(places)
        color = textures.values.new_tensor(_delit(problem, located, textures, covered))
        color = _evened(problem, located, textures, covered, color)
        if found := outline_lamps(problem, located, covered, textures.shown, color):
            color = found.color
            emission[covered] = found.emission.cpu()
            lamp[covered] = found.black.cpu()
            kept = found.kept
            light = found.emission.mean(1) * found.importance
            if light[~found.measured].sum() > fit.config.retake.least_light:
                unmeasured_at[covered] = ~found.measured.cpu()
        values[covered, BASE_COLOR] = color.cpu()
    elif fit.recipe.uses_cache and not fit.estimator.known_light:
        emission[covered] = find_emission(problem, places.triangle, places.barycentric, places.position)
        lamp = emission.any(1)
    parts = torch.from_numpy(
        np.c_[emission * ~unmeasured_at[:, None], emission * unmeasured_at[:, None]][covered]
    )
    measured, unmeasured = pad_tiles(parts, covered, problem.layout.sides).split(3, 1)
    return _Surface(values, lamp, measured.numpy(), unmeasured.numpy(), kept)


def _world(problem: Problem, shading: Shading | None) -> np.ndarray:
    """With the sun as strong as it was taken to be in the textures."""
    model = problem.fit.model
    world = model.world_radiance().detach().reshape(model.world.sides[0], -1, 3)
    if shading:
        world = without_sun(world, problem.fit.config.light.sun).lerp(world, shading.sun_gain)
    return world.cpu().numpy()


def deliver(
    problem: Problem, textures: Textures, figures: dict[str, float], pin: Pin | None = None
) -> Recovery:
    layout = problem.layout
    fit = problem.fit
    places = locate_texels(problem.bundle, problem.triangles, layout, layout.sides)
    surface = _surface(problem, places, textures)
    covered = places.covered
    values = surface.values
    position = np.zeros((len(covered), 3), np.float32)
    gain = np.ones(3, np.float32)
    position[covered] = places.position
    if pin:
        gain[:] = pinned_gain(pin, places.position, values[covered, BASE_COLOR], fit.estimator.extent)
        values[:, BASE_COLOR] *= gain
    lamps = [
        replace(x, power=tuple((x.power / gain).tolist())) for x in fit.estimator.fitted_lamps(fit.model())
    ]
    world = None if fit.estimator.known_light else _world(problem, textures.shading) / gain
    pixels = textures.pixels.cpu().numpy()
    texels = _Texels(values, pixels, covered, position, surface.lamp, textures.sky.cpu().numpy())
    starts = np.cumsum(layout.sides**2) - layout.sides**2
    materials = [
        _material(tile, texels.tile(start, tile.side), bumpy, fit.config.backdrop)
        for tile, start, bumpy in zip(
            layout.tiles, starts, fit.model.start.bumpy or [False] * len(starts), strict=True
        )
    ]
    measured = surface.measured / gain
    unmeasured = surface.unmeasured / gain
    kept = surface.kept
    if unmeasured.any():
        factor = unmeasured_gain(problem, places, materials, measured, unmeasured, world, lamps)
        unmeasured = unmeasured * factor
        kept = kept * max(float(factor.mean()), 1)
    materials = list(map(_glowing, materials, np.split(measured + unmeasured, starts[1:])))
    found = doubts(problem, values[:, BASE_COLOR], pixels * covered, surface.lamp, kept, figures)
    return Recovery(materials, recovered_meshes(problem.bundle, layout), world, figures, lamps, doubts=found)
