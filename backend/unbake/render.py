"""Path-traced pictures of a bundle."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from unbake_kernels.arrays import Float, UInt, xyzw
from unbake_kernels.camera import Cameras
from unbake_kernels.materials import Materials
from unbake_kernels.paths import Rules, Tracer
from unbake_kernels.sampler import Sampler
from unbake_kernels.scene import Scene

from .denoise import denoise
from .formats.bundle import Bundle
from .formats.settings import RenderSettings
from .monitor import Monitor
from .scene import flatten, lit_scene, view_of

PATHS_A_PASS = 1 << 20


def _render_pass(
    scene: Scene,
    rules: Rules,
    cameras: Cameras,
    backdrop: bool,
    pixels: int,
    samples: int,
    first: UInt,
    seed: UInt,
) -> list[Float]:
    """Sums over each pixel's samples: colour with alpha, then the denoiser's albedo and normal."""
    lane = dr.arange(mi.UInt32, pixels * samples)
    pixel = lane // samples
    sampler = Sampler.stratified(seed, pixel, first + lane % samples)
    estimate = Tracer(scene, rules, backdrop).trace(
        cameras.rays(mi.UInt32(0), pixel, sampler.next_2d()), sampler
    )
    color = estimate.seen + estimate.reflected
    layers = (
        xyzw(dr.select(dr.isfinite(color), color, 0), 1 if backdrop else estimate.covered),
        xyzw(dr.minimum(estimate.base_color * estimate.reach + estimate.seen, 1), 0),
        xyzw(estimate.normal, 0),
    )
    sums = [dr.zeros(mi.Float, 4 * pixels) for _ in layers]
    for total, layer in zip(sums, layers, strict=True):
        dr.scatter_add(total, layer, pixel)
    return sums


def render(
    bundle: Bundle,
    settings: RenderSettings,
    camera: str | None = None,
    size: tuple[int, int] | None = None,
    monitor: Monitor | None = None,
) -> np.ndarray:
    """Linear, premultiplied RGBA with the top row first. Select a device first."""
    monitor, film = monitor or Monitor(), bundle.film
    width, height = size or (film.width, film.height)
    cameras = Cameras.build([view_of(bundle.camera(camera), film, (width, height))])
    triangles = flatten(bundle)
    monitor.warn(*bundle.warnings, *triangles.warnings)
    scene = lit_scene(
        bundle, triangles, triangles.geometry(), Materials.build(bundle.materials, bundle.textures)
    )
    if not (scene.lamps or scene.patches or scene.environment):
        monitor.warn("The scene has no light, so the picture is black. Add a lamp, emission or a world.")

    most = min(max(PATHS_A_PASS // (width * height), 1), settings.samples)
    samples = next(n for n in range(most, 0, -1) if settings.samples % n == 0)  # all passes share one kernel
    render_pass, rules = dr.freeze(_render_pass), Rules.plain(film.max_bounces)
    total = np.zeros((3, height, width, 4), np.float32)
    for first in range(0, settings.samples, samples):
        counters = dr.opaque(mi.UInt32, first), dr.opaque(mi.UInt32, settings.seed)
        sums = render_pass(scene, rules, cameras, not film.transparent, width * height, samples, *counters)
        for layer, values in zip(total, sums, strict=True):
            layer += values.numpy().reshape(height, width, 4)
        monitor.progress("Rendering", (first + samples) / settings.samples)
    image, albedo, normal = total / settings.samples
    if settings.denoise:
        image[..., :3] = denoise(image[..., :3], albedo[..., :3], normal[..., :3])
    return image
