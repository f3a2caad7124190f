"""From a fitted model to textures that an artist can use."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ...delivery.master import master_of, material_of
from ...formats.bundle import Lamp
from ...formats.color import srgb_from_linear, to_bytes, to_words, words_from_linear
from ...formats.master import MasterTile
from ...formats.result import Pin, RecoveredMaterial, Recovery
from ...layout.images import normal_colors, pad
from ...layout.meshes import recovered_meshes
from ...layout.plan import Tile
from ...layout.texels import Texels, locate_texels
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
from .retake import overall_gain, unmeasured_gain
from .scale import LEAST_OPENNESS, exposure_gain, pin_doubts, pinned_gain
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


def _material(
    tile: Tile, texels: _Texels, bumpy: bool, config: BackdropConfig
) -> tuple[RecoveredMaterial, MasterTile]:
    seen = seen_texels(texels.pixels)
    alpha = cutout(texels.pixels, texels.sky, texels.covered, config)
    seen &= alpha is None or alpha > 0
    values = fill_unseen(texels.values[..., MATERIAL], seen & ~texels.lamp, texels.covered, texels.position)
    values = np.where(texels.lamp[..., None], np.array(LAMP, np.float32), values)
    values = pad(values, texels.covered)
    maps = {
        "base_color": words_from_linear(values[..., BASE_COLOR]),
        "roughness": to_words(values[..., ROUGHNESS]),
        "metallic": to_words(values[..., METALLIC]),
    }
    if bumpy:
        maps["normal"] = to_words(normal_colors(pad(texels.values[..., NORMAL_OFFSET], texels.covered)))
    material = replace(material_of(tile, maps, seen[texels.covered]), alpha=alpha)
    seen, lamp = (pad(mask, texels.covered) for mask in (seen, texels.lamp))
    return material, MasterTile(maps["base_color"], maps["metallic"], seen, lamp)


def _glowing(material: RecoveredMaterial, emission: np.ndarray) -> RecoveredMaterial:
    if not (strength := float(emission.max())):
        return material
    image = to_bytes(srgb_from_linear(emission / strength)).reshape(material.base_color.shape)
    return replace(material, emission=image, emission_strength=strength)


def _mended(
    problem: Problem,
    located: LocatedTexels,
    textures: Textures,
    covered: np.ndarray,
    color: np.ndarray,
    gain: np.ndarray,
) -> np.ndarray:
    """The covered texels' base colour, where the light cannot be divided out. It has the pin's `gain` already."""
    shown = textures.shown
    config = problem.fit.config.albedo_solve
    share = blurred_ratio(shown.clipped, shown.pixels, problem.layout.sides, CLIPPED_BLUR)[0]
    clipped = share.amax(1).cpu().numpy()[covered]
    albedo = located.solution.albedo * located.solution.albedo.new_tensor(gain)
    if textures.shading is not None:
        albedo = albedo / textures.shading.logs.exp()
    guess = located.spread(albedo.clamp(0, 1)).cpu().numpy()
    return located.not_darker_than(where_clipped(color, guess, clipped, config.ceiling), config.darkest)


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


def _base_color(
    problem: Problem, places: Texels, located: LocatedTexels | None, textures: Textures, pin: Pin | None
) -> tuple[np.ndarray, np.ndarray]:
    """Of the covered texels, and the (3,) gain that the pin or the photos' exposure has put on it."""
    fit = problem.fit

    def gain_for(color: np.ndarray) -> np.ndarray:
        if pin:
            return pinned_gain(pin, places.position, color, fit.estimator.extent)
        if fit.config.keeps_exposure and fit.openness > LEAST_OPENNESS:
            return exposure_gain(textures.shown, places.covered, color)
        return np.ones(3, np.float32)

    color = textures.values[:, BASE_COLOR].cpu().numpy()[places.covered]
    if located and textures.shading is not None:
        color /= located.spread(textures.shading.logs).exp().cpu().numpy()
    # The pin comes before the clipping, or what was too white would come down as one flat colour.
    gain = gain_for(color)
    color = (color * gain).clip(0, 1)
    if not located:
        return color, gain
    mended = textures.values.new_tensor(_mended(problem, located, textures, places.covered, color, gain))
    color = _evened(problem, located, textures, places.covered, mended).cpu().numpy()
    rest = gain_for(color)  # both may have moved the pinned texels
    return color * rest, gain * rest


@dataclass(frozen=True)
class _Light:
    """All that is written back. Emission is (texels, 3), over all texels of all tiles."""

    measured: np.ndarray  # emission that the photos give
    unmeasured: np.ndarray  # emission whose strength a render must set
    world: np.ndarray | None
    lamps: list[Lamp]
    kept: float  # the share of the solved light that all of it gives

    def scaled(self, gain: np.ndarray) -> "_Light":
        return _Light(
            self.measured * gain,
            self.unmeasured * gain,
            None if self.world is None else self.world * gain,
            [replace(lamp, power=tuple((gain * lamp.power).tolist())) for lamp in self.lamps],
            self.kept,
        )


def _light(
    problem: Problem, places: Texels, located: LocatedTexels | None, textures: Textures, color: np.ndarray
) -> tuple[_Light, np.ndarray, np.ndarray]:
    """As it was fitted, for the covered texels' base colour without a pin.

    Also that colour, grey where a glow hides it, and which of those texels are lamps that reflect nothing.
    """
    fit = problem.fit
    emission = np.zeros_like(color)
    black, unmeasured = np.zeros((2, len(color)), bool)
    kept = 1.0
    if located:
        albedo = textures.values.new_tensor(color)
        if found := outline_lamps(problem, located, places.covered, textures.shown, albedo):
            color, emission, black = (x.cpu().numpy() for x in (found.color, found.emission, found.black))
            kept = found.kept
            shares = found.emission.mean(1) * found.importance
            if shares[~found.measured].sum() > fit.config.retake.least_light:
                unmeasured = ~found.measured.cpu().numpy()
    elif fit.recipe.uses_cache and not fit.estimator.known_light:
        emission = find_emission(problem, places.triangle, places.barycentric, places.position)
        black = emission.any(1)
    parts = torch.from_numpy(np.c_[emission * ~unmeasured[:, None], emission * unmeasured[:, None]])
    of_photos, of_render = pad_tiles(parts, places.covered, problem.layout.sides).split(3, 1)
    world = None if fit.estimator.known_light else _world(problem, textures.shading)
    lamps = fit.estimator.fitted_lamps(fit.model())
    return _Light(of_photos.numpy(), of_render.numpy(), world, lamps, kept), color, black


def _world(problem: Problem, shading: Shading | None) -> np.ndarray:
    """With the sun as strong as it was taken to be in the textures."""
    model = problem.fit.model
    world = model.skies(model())[0].detach().contiguous()
    if shading:
        world = without_sun(world, problem.fit.config.light.sun).lerp(world, shading.sun_gain)
    return world.cpu().numpy()


def _matched(
    problem: Problem, places: Texels, materials: list[RecoveredMaterial], light: _Light, rescaled: bool
) -> _Light:
    """With the strength that no photo measures set by a render."""
    if light.unmeasured.any():
        gain = unmeasured_gain(
            problem, places, materials, light.measured, light.unmeasured, light.world, light.lamps
        )
        light = replace(
            light, unmeasured=light.unmeasured * gain, kept=light.kept * max(float(gain.mean()), 1)
        )
    if rescaled and not problem.fit.estimator.known_light:
        # The inverse of the base colour's gain makes up for one bounce. Each further one has that gain once more.
        emission = light.measured + light.unmeasured
        gain = overall_gain(problem, places, materials, emission, light.world, light.lamps)
        light = replace(light.scaled(gain), kept=light.kept * max(float(gain.mean()), 1))
    return light


def _texels(places: Texels, textures: Textures, color: np.ndarray, lamp: np.ndarray) -> _Texels:
    """`color` and `lamp` are for the covered texels."""
    covered = places.covered
    texels = _Texels(
        textures.values.cpu().numpy().copy(),
        textures.pixels.cpu().numpy(),
        covered,
        np.zeros((len(covered), 3), np.float32),
        np.zeros_like(covered),
        textures.sky.cpu().numpy(),
    )
    texels.values[covered, BASE_COLOR] = color
    texels.position[covered] = places.position
    texels.lamp[covered] = lamp
    return texels


def deliver(
    problem: Problem, textures: Textures, figures: dict[str, float], pin: Pin | None = None
) -> Recovery:
    layout = problem.layout
    fit = problem.fit
    places = locate_texels(problem.bundle, problem.triangles, layout, layout.sides)
    located = problem.surface.locate(places) if problem.surface else None
    color, gain = _base_color(problem, places, located, textures, pin)
    light, color, lamp = _light(problem, places, located, textures, color / gain)
    texels = _texels(places, textures, color * gain, lamp)
    starts = np.cumsum(layout.sides**2) - layout.sides**2
    bumpy = fit.model.start.bumpy or [False] * len(starts)
    made = [
        _material(tile, texels.tile(start, tile.side), has_normal_map, fit.config.backdrop)
        for tile, start, has_normal_map in zip(layout.tiles, starts, bumpy, strict=True)
    ]
    materials = [material for material, _ in made]
    light = _matched(problem, places, materials, light.scaled(1 / gain), bool((gain != 1).any()))
    materials = list(map(_glowing, materials, np.split(light.measured + light.unmeasured, starts[1:])))
    pixels = texels.pixels * texels.covered
    found = doubts(problem, texels.values[:, BASE_COLOR], pixels, texels.lamp, light.kept, figures, bool(pin))
    if pin:
        found += pin_doubts(pin, places.position, lamp, gain, fit.estimator.extent, fit.estimator.known_light)
    meshes = recovered_meshes(problem.bundle, layout)
    master = master_of(problem.bundle, problem.triangles, layout, [tile for _, tile in made])
    return Recovery(materials, meshes, light.world, figures, light.lamps, doubts=found, master=master)
