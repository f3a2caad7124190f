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
from ..config.backdrop import BackdropConfig
from ..fill import blurred, fill_unseen, pad_tiles
from ..light.sun import without_sun
from ..light.surface import Located, where_clipped
from ..problem import Problem
from .doubts import doubts
from .emitters import find_emission
from .outlines import Shown, outline_lamps
from .paints import shading_on_paints
from .retake import unmeasured_gain
from .scale import pinned_gain
from .shading import Shading

# A lamp's radiance is all emission, so it reflects nothing: base colour, roughness, metallic.
LAMP = (0.0, 0.0, 0.0, 0.5, 0.0)


@dataclass(frozen=True)
class Textures:
    """What the fit and the photos say of each texel, at the layout's full size."""

    values: Tensor  # (texels, 5 or 7)
    pixels: Tensor  # (texels,): how many show it
    shown: Shown
    sky: Tensor  # (texels,): how many show the sky in its place
    uncertainty: Tensor | None = None  # (texels,), in ln: of the light that was divided out
    shading: Shading | None = None


@dataclass(frozen=True)
class _Texels:
    """(texels, ...) over all tiles, or (side, side, ...) for one."""

    values: np.ndarray  # base colour, roughness, metallic, and perhaps the lean of the normal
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
    return (ndimage.uniform_filter(pixels, 3) > 0.04) | (ndimage.uniform_filter(pixels, 7) > 0.06)


def _material(tile: Tile, texels: _Texels, bumpy: bool, config: BackdropConfig) -> RecoveredMaterial:
    seen, alpha = seen_texels(texels.pixels), cutout(texels.pixels, texels.sky, texels.covered, config)
    seen &= alpha is None or alpha > 0
    values = fill_unseen(texels.values[..., :5], seen & ~texels.lamp, texels.covered, texels.position)
    values = np.where(texels.lamp[..., None], np.array(LAMP, np.float32), values)
    values = pad(values, texels.covered)
    return RecoveredMaterial(
        source=tile.material,
        own_uv=tile.own_uv,
        base_color=to_bytes(srgb_from_linear(values[..., :3])),
        roughness=to_bytes(values[..., 3]),
        metallic=to_bytes(values[..., 4]),
        emission=None,
        emission_strength=0.0,
        coverage=float(seen[texels.covered].mean()) if texels.covered.any() else 0.0,
        normal=normal_bytes(pad(texels.values[..., 5:], texels.covered)) if bumpy else None,
        alpha=alpha,
    )


def _glowing(material: RecoveredMaterial, emission: np.ndarray) -> RecoveredMaterial:
    if not (strength := float(emission.max())):
        return material
    image = to_bytes(srgb_from_linear(emission / strength)).reshape(material.base_color.shape)
    return replace(material, emission=image, emission_strength=strength)


def recovered_meshes(bundle: Bundle, layout: Layout) -> list[RecoveredMesh]:
    starts, meshes = mesh_starts(bundle), []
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


def _delit(problem: Problem, located: Located, textures: Textures, covered: np.ndarray) -> np.ndarray:
    """The covered texels' base colour, mended where the light cannot be divided out."""
    shown, config = textures.shown, problem.fit.config.polish
    share = shown.clipped / shown.pixels[:, None].clamp_min(1e-9)
    clipped = blurred(share, shown.pixels, problem.layout.sides, 2)[0].amax(1).cpu().numpy()[covered]
    color, albedo = textures.values[:, :3].cpu().numpy()[covered], located.solution.albedo
    if textures.shading is not None:
        color /= located.spread(textures.shading.logs).exp().cpu().numpy()
        albedo = albedo / textures.shading.logs.exp()
    guess = located.spread(albedo.clamp(0, 1)).cpu().numpy()
    color = where_clipped(color.clip(0, 1), guess, clipped, config.ceiling)
    return located.not_darker_than(color, config.darkest)


def _evened(
    problem: Problem, located: Located, textures: Textures, covered: np.ndarray, color: Tensor
) -> Tensor:
    """The covered texels' base colour, without the light's errors on plain paints."""
    fit, sides, solution = problem.fit, problem.layout.sides, located.solution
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
    fit, covered, values = problem.fit, places.covered, textures.values.cpu().numpy().copy()
    values[:, :3] = values[:, :3].clip(0, 1)
    emission, (lamp, doubtful) = np.zeros((len(covered), 3), np.float32), np.zeros((2, len(covered)), bool)
    kept = 1.0
    if problem.surface:
        located = problem.surface.locate(places)
        color = textures.values.new_tensor(_delit(problem, located, textures, covered))
        color = _evened(problem, located, textures, covered, color)
        if found := outline_lamps(problem, located, covered, textures.shown, color):
            color, emission[covered], lamp[covered] = found.color, found.emission.cpu(), found.black.cpu()
            kept, light = found.kept, found.emission.mean(1) * found.importance
            if light[~found.measured].sum() > fit.config.retake.least_light:
                doubtful[covered] = ~found.measured.cpu()
        values[covered, :3] = color.cpu()
    elif fit.recipe.uses_cache and not fit.estimator.known_light:
        emission[covered] = find_emission(problem, places.triangle, places.barycentric, places.position)
        lamp = emission.any(1)
    parts = torch.from_numpy(np.c_[emission * ~doubtful[:, None], emission * doubtful[:, None]][covered])
    padded = pad_tiles(parts, covered, problem.layout.sides).numpy()
    return _Surface(values, lamp, padded[:, :3], padded[:, 3:], kept)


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
    layout, fit = problem.layout, problem.fit
    places = locate_texels(problem.bundle, problem.triangles, layout, layout.sides)
    surface, covered = _surface(problem, places, textures), places.covered
    values, position, gain = surface.values, np.zeros((len(covered), 3), np.float32), np.ones(3, np.float32)
    position[covered] = places.position
    if pin:
        gain[:] = pinned_gain(pin, places.position, values[covered, :3], fit.estimator.extent)
        values[:, :3] *= gain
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
    measured, unmeasured, kept = surface.measured / gain, surface.unmeasured / gain, surface.kept
    if unmeasured.any():
        factor = unmeasured_gain(problem, places, materials, measured, unmeasured, world, lamps)
        unmeasured, kept = unmeasured * factor, kept * max(float(factor.mean()), 1)
    materials = list(map(_glowing, materials, np.split(measured + unmeasured, starts[1:])))
    found = doubts(problem, values[:, :3], pixels * covered, surface.lamp, kept, figures)
    return Recovery(materials, recovered_meshes(problem.bundle, layout), world, figures, lamps, doubts=found)
