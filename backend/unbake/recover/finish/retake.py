"""The photos taken again, of the result under the light that is written back, to set that light's strength.

The solve reads most bounced light from the photos, and lets windows emit by direction. A renderer does neither.
"""

from collections.abc import Sequence
from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor

from unbake_kernels.integrators.path import PathIntegrator
from unbake_kernels.scene.scene import Scene

from ...device import to_torch
from ...formats.bundle import Input, Lamp, Material, Sky, Texture
from ...formats.color import linear_from_srgb
from ...formats.result import RecoveredMaterial
from ...layout.texels import Texels
from ...photos.loading import DARK
from ...photos.ray_queries import pixel_rays
from ...scene import lit_scene, materials_of
from ..config.finish import RetakeConfig
from ..methods.estimator import sampling
from ..problem import Problem, only_used

DARKNESS = Input((0.0, 0.0, 0.0))
SEED = 9  # the same for every retake, so that all of them show the same pixels
GAINS = 201  # that are tried, evenly spaced in their logarithm; an odd number includes 1
LOG_FLOOR = 1e-3  # of a pixel's own brightness, added before taking logarithms
SAMPLING_FLOOR = 0.05  # of the mean emission, added to each triangle's so that all can be sampled


def _texture(image: np.ndarray, most: int) -> Texture:
    """From a (side, side, 3) image in the unit range, averaged down."""
    side = min(len(image), most)
    small = image.reshape(side, len(image) // side, side, -1, 3).mean((1, 3))
    return Texture("", np.dstack([small, np.ones((side, side))]).astype(np.float16), "EXTEND")


def _written_scene(
    problem: Problem,
    texels: Texels,
    recovered: Sequence[RecoveredMaterial],
    emission: np.ndarray,
    world: np.ndarray | None,
    lamps: list[Lamp],
) -> Scene:
    bundle = problem.bundle
    triangles = problem.triangles
    layout = problem.layout
    materials = [replace(m, emission=DARKNESS) for m in bundle.materials]
    textures = list(bundle.textures)
    strength = float(emission.max()) + 1e-20
    most = problem.fit.config.retake.side
    for material, glow in zip(recovered, np.split(emission, np.cumsum(layout.sides**2)[:-1]), strict=True):
        first = len(textures)
        color = linear_from_srgb(material.base_color / np.float32(255))
        finish = np.dstack([material.roughness, material.metallic, material.metallic]) / np.float32(255)
        textures += [_texture(x, most) for x in (color, finish, glow.reshape(color.shape) / strength)]
        materials.append(
            Material(
                "",
                base_color=Input((0.0, 0.0, 0.0), first, (1.0, 1.0, 1.0, 0.0)),
                roughness=Input((0.0,), first + 1, (1.0, 0.0, 0.0, 0.0)),
                metallic=Input((0.0,), first + 1, (0.0, 1.0, 0.0, 0.0)),
                emission=Input((0.0, 0.0, 0.0), first + 2, (strength, strength, strength, 0.0)),
            )
        )
    tile = layout.tile_of(bundle, triangles)
    written = replace(
        triangles, materials=np.where(tile >= 0, tile + len(bundle.materials), triangles.materials)
    )
    geometry = replace(problem.fit.estimator.scene.geometry, first_baked=len(bundle.materials))
    bundle = replace(bundle, materials=only_used(materials, written.materials), textures=textures)
    bundle = replace(bundle, lamps=lamps, lamp_shaders={}, world=world, sky=Sky())
    scene = lit_scene(bundle, written, geometry, materials_of(bundle, written))
    if scene.patches:  # a scan is one material, of which few triangles glow
        count = len(triangles.areas)
        level = emission[texels.covered].mean(1)
        level = np.bincount(texels.triangle, level, count) / np.bincount(texels.triangle, None, count).clip(1)
        scene.patches.weigh(level + SAMPLING_FLOOR * np.average(level, weights=triangles.areas))
    return scene


def _best_gain(photos: Tensor, fixed: Tensor, free: Tensor, config: RetakeConfig) -> Tensor:
    """(3,), from (blocks, 3) radiance. It stays near 1 where `free` has little to say."""
    logs = torch.linspace(-1, 1, GAINS, device=photos.device)[:, None] * np.log(config.most_gain)
    errors = ((fixed + logs.exp()[..., None] * free + LOG_FLOOR) / (photos + LOG_FLOOR)).log().abs().mean(1)
    return logs[(errors + config.prior * logs.abs()).argmin(0), 0].exp()


class _Retake:
    """Some unclipped pixels of the photos, and the same of the recovered materials under any light."""

    def __init__(self, problem: Problem, texels: Texels, recovered: Sequence[RecoveredMaterial]) -> None:
        self.problem = problem
        self.texels = texels
        self.recovered = recovered
        self.photos = photos = problem.fit.photos
        self.config = problem.fit.config.retake
        among = photos.training[~photos.clipped[photos.training].any(1)]
        if photos.lightings:  # the light that is written back is the first state's
            among = among[among.new_tensor(photos.lightings.state)[photos.locate(among)[0]] == 0]
        count = self.config.blocks * self.config.pixels_a_block
        self.pixels = photos.draw(count, torch.Generator().manual_seed(SEED), among) if len(among) else among
        self.color = photos.color[self.pixels]

    def by_block(self, radiance: Tensor) -> Tensor:
        """Means come before logarithms, or the rare paths that find a lamp would count for too little."""
        relative = radiance / (self.color + DARK * self.photos.typical)
        return relative.view(self.config.blocks, -1, 3).mean(1)

    def render(self, emission: np.ndarray, world: np.ndarray | None, lamps: list[Lamp]) -> Tensor:
        """(2, pixels, 3): the light that is seen directly, and the light that is reflected."""
        paths = self.config.paths
        rays = pixel_rays(self.photos, self.pixels, paths, SEED, stratify=True)
        scene = _written_scene(self.problem, self.texels, self.recovered, emission, world, lamps)
        integrator = PathIntegrator(scene, dr.opaque(mi.UInt32, self.config.bounces), self.photos.backdrop)
        sample = integrator.trace(rays, sampling(SEED, paths).sampler(rays))
        reflected = sample.radiance - sample.seen
        dr.eval(sample.seen, reflected)
        parts = torch.stack([to_torch(sample.seen).T, to_torch(reflected).T]).nan_to_num(0, 0, 0)
        return parts.reshape(2, -1, paths, 3).mean(2)


def unmeasured_gain(
    problem: Problem,
    texels: Texels,
    recovered: Sequence[RecoveredMaterial],
    measured: np.ndarray,
    unmeasured: np.ndarray,
    world: np.ndarray | None,
    lamps: list[Lamp],
) -> np.ndarray:
    """(3,): the factor on the (texels, 3) emission that no photo measures, with which a render matches the photos."""
    retake = _Retake(problem, texels, recovered)
    if not len(retake.pixels):
        return np.ones(3, np.float32)
    fixed = retake.by_block(retake.render(measured, world, lamps).sum(0))
    free = retake.by_block(retake.render(unmeasured, None, []).sum(0))
    return _best_gain(retake.by_block(retake.color), fixed, free, retake.config).cpu().numpy()


def overall_gain(
    problem: Problem,
    texels: Texels,
    recovered: Sequence[RecoveredMaterial],
    emission: np.ndarray,
    world: np.ndarray | None,
    lamps: list[Lamp],
) -> np.ndarray:
    """(3,): the factor on all light with which the surfaces that it lights match the photos.

    Pixels that show a lamp or the sky have no say.
    """
    retake = _Retake(problem, texels, recovered)
    if not len(retake.pixels):
        return np.ones(3, np.float32)
    seen, reflected = retake.render(emission, world, lamps)
    lit = ~seen.any(1, keepdim=True)
    free = retake.by_block(reflected * lit)
    return _best_gain(retake.by_block(retake.color * lit), 0 * free, free, retake.config).cpu().numpy()
