"""From a fitted model to textures that an artist can use."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from torch import Tensor

from ..formats.bundle import Bundle
from ..formats.color import srgb_from_linear, to_bytes
from ..formats.result import Pin, RecoveredMaterial, RecoveredMesh, Recovery
from ..layout.plan import Layout, Tile
from ..layout.texels import locate_texels
from ..scene import mesh_starts
from .backdrop import cutout
from .config.backdrop import BackdropConfig
from .doubts import doubts
from .emitters import find_emission
from .fill import blurred, fill_unseen, pad
from .outlines import outline_lamps
from .problem import Problem
from .scale import pinned_gain

# A lamp's radiance is all emission, so it reflects nothing: base colour, roughness, metallic.
LAMP = (0.0, 0.0, 0.0, 0.5, 0.0)


@dataclass(frozen=True)
class Textures:
    """What the fit and the photos say of each texel, at the layout's full size."""

    values: Tensor  # (texels, 5 or 7)
    pixels: Tensor  # (texels,): how many show it
    color: Tensor  # (texels, 3): the sum of those
    clipped: Tensor  # (texels, 3): how many of them are
    sky: Tensor  # (texels,): how many show the sky in its place
    shading: Tensor | None  # (cells, 3): the logarithm of what is left of it in the base colour


@dataclass(frozen=True)
class _Texels:
    """(texels, ...) over all tiles, or (side, side, ...) for one."""

    values: np.ndarray  # base colour, roughness, metallic, and perhaps the lean of the normal
    pixels: np.ndarray  # how many show it
    covered: np.ndarray
    position: np.ndarray
    emission: np.ndarray
    lamp: np.ndarray  # whether it reflects nothing
    sky: np.ndarray

    def tile(self, start: int, side: int) -> "_Texels":
        return _Texels(
            *(a[start : start + side**2].reshape(side, side, *a.shape[1:]) for a in vars(self).values())
        )


def seen_texels(pixels: np.ndarray) -> np.ndarray:
    """Where the photos are coarser than the texture, they hit only some texels but speak for those between."""
    return (ndimage.uniform_filter(pixels, 3) > 0.04) | (ndimage.uniform_filter(pixels, 7) > 0.06)


def normal_bytes(lean: np.ndarray) -> np.ndarray:
    """A normal map from (side, side, 2) leans along u and v."""
    normal = np.dstack([lean, np.ones(lean.shape[:2], np.float32)])
    return to_bytes(normal / np.linalg.norm(normal, axis=2, keepdims=True) / 2 + 0.5)


def _material(tile: Tile, texels: _Texels, bumpy: bool, config: BackdropConfig) -> RecoveredMaterial:
    seen, alpha = seen_texels(texels.pixels), cutout(texels.pixels, texels.sky, texels.covered, config)
    seen &= alpha is None or alpha > 0
    values = fill_unseen(texels.values[..., :5], seen & ~texels.lamp, texels.covered, texels.position)
    values = np.where(texels.lamp[..., None], np.array(LAMP, np.float32), values)
    values, emission = np.split(pad(np.dstack([values, texels.emission]), texels.covered), [5], 2)
    strength = float(emission.max())
    return RecoveredMaterial(
        source=tile.material,
        own_uv=tile.own_uv,
        base_color=to_bytes(srgb_from_linear(values[..., :3])),
        roughness=to_bytes(values[..., 3]),
        metallic=to_bytes(values[..., 4]),
        emission=to_bytes(srgb_from_linear(emission / strength)) if strength > 0 else None,
        emission_strength=strength,
        coverage=float(seen[texels.covered].mean()) if texels.covered.any() else 0.0,
        normal=normal_bytes(pad(texels.values[..., 5:], texels.covered)) if bumpy else None,
        alpha=alpha,
    )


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


def deliver(
    problem: Problem, textures: Textures, figures: dict[str, float], pin: Pin | None = None
) -> Recovery:
    layout, triangles, fit = problem.layout, problem.triangles, problem.fit
    places = locate_texels(problem.bundle, triangles, layout, layout.sides)
    covered, (position, emission) = places.covered, np.zeros((2, len(places.covered), 3), np.float32)
    position[covered] = places.position
    world, colors, gain = None, textures.values.cpu().numpy().copy(), np.ones(3, np.float32)
    lamp = np.zeros(len(covered), bool)
    if problem.surface:
        located = problem.surface.locate(places)
        clipped = blurred(
            textures.clipped / textures.pixels[:, None].clamp_min(1e-9), textures.pixels, layout.sides, 2
        )[0]
        colors[covered, :3] = located.where_clipped(
            colors[covered, :3], clipped.amax(1).cpu().numpy()[covered], fit.config.polish.ceiling
        )
        if textures.shading is not None:
            colors[covered, :3] /= located.spread(textures.shading).exp().cpu().numpy()
        colors[covered, :3] = located.not_darker_than(colors[covered, :3], fit.config.polish.darkest)
        emission, lamp = outline_lamps(
            problem, located, covered, textures.pixels, textures.color, textures.clipped
        )
    elif fit.recipe.uses_cache and not fit.estimator.known_light:
        emission[covered] = find_emission(problem, places.triangle, places.barycentric, places.position)
        lamp = emission.any(1)
    if pin:
        gain[:] = pinned_gain(pin, position[covered], colors[covered, :3], fit.estimator.extent)
        colors = np.c_[colors[:, :3] * gain, colors[:, 3:]]
    lamps = [
        replace(x, power=tuple((x.power / gain).tolist())) for x in fit.estimator.fitted_lamps(fit.model())
    ]
    if not fit.estimator.known_light:
        world = (
            fit.model.world_radiance().detach().reshape(fit.model.world.sides[0], -1, 3).cpu().numpy() / gain
        )
    texels = _Texels(
        colors,
        textures.pixels.cpu().numpy(),
        covered,
        position,
        emission / gain,
        lamp,
        textures.sky.cpu().numpy(),
    )
    starts = np.cumsum(layout.sides**2) - layout.sides**2
    materials = [
        _material(tile, texels.tile(start, tile.side), bumpy, fit.config.backdrop)
        for tile, start, bumpy in zip(
            layout.tiles, starts, fit.model.start.bumpy or [False] * len(starts), strict=True
        )
    ]
    found = doubts(problem, colors[:, :3], texels.pixels * covered, lamp, figures)
    return Recovery(materials, recovered_meshes(problem.bundle, layout), world, figures, lamps, doubts=found)
