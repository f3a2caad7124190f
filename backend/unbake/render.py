"""Path-traced pictures of a bundle."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from unbake_kernels.core.arrays import Float, UInt, xyzw
from unbake_kernels.core.frozen import freeze
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.integrators.path import PathIntegrator
from unbake_kernels.integrators.step import Path, PathStep, start
from unbake_kernels.scene.camera import Cameras
from unbake_kernels.scene.materials import Materials
from unbake_kernels.scene.media import Medium
from unbake_kernels.scene.scene import Scene

from .denoise import denoise
from .formats.bundle import Bundle, Film
from .formats.settings import RenderSettings
from .monitor import Monitor
from .scene import flatten, lit_scene, view_of

PATHS_A_PASS = 1 << 20  # about; progress is reported between passes
COLOR, ALBEDO, NORMAL = range(3)  # a film's layers, of four floats a pixel; the colour's fourth is alpha


def _render_pass(
    scene: Scene,
    max_bounces: UInt,
    cameras: Cameras,
    backdrop: bool,
    pixels: int,
    samples: int,
    first: UInt,
    seed: UInt,
    shown: Float | None,
) -> list[Float]:
    """The film's layers, as sums over each pixel's samples."""
    lane = dr.arange(mi.UInt32, pixels * samples)
    pixel = lane // samples
    sampler = Sampler.stratified(seed, pixel, first + lane % samples)
    rays = cameras.rays(mi.UInt32(0), pixel, sampler.next_2d())
    sample = PathIntegrator(scene, max_bounces, backdrop).trace(rays, sampler)
    color = sample.radiance
    if shown is not None:
        first_vertex = PathStep(scene).next_surface(Path(*start(rays, sampler)))
        color *= dr.gather(mi.Float, shown, first_vertex.surface.part, first_vertex.hit.valid)
    layers = (
        xyzw(dr.select(dr.isfinite(color), color, 0), 1 if backdrop else sample.coverage),
        xyzw(dr.minimum(sample.albedo + sample.seen, 1), 0),
        xyzw(sample.normal, 0),
    )
    sums = [dr.zeros(mi.Float, 4 * pixels) for _ in layers]
    for total, layer in zip(sums, layers, strict=True):
        dr.scatter_add(total, layer, pixel)
    return sums


class FilmAccumulator:
    """A picture that gathers samples pass by pass. `shown` is 0 for the parts that are held out."""

    def __init__(
        self, cameras: Cameras, size: tuple[int, int], film: Film, shown: Float | None = None
    ) -> None:
        self.cameras = cameras
        self.size = size
        self.shown = shown
        self.backdrop = not film.transparent and shown is None
        self.max_bounces = dr.opaque(mi.UInt32, film.max_bounces)
        self._pass = freeze(_render_pass)
        self.clear()

    def clear(self) -> None:
        self._sums = [dr.zeros(mi.Float, 4 * self.size[0] * self.size[1]) for _ in (COLOR, ALBEDO, NORMAL)]
        self.samples = 0

    @property
    def total(self) -> np.ndarray:
        """(layers, height, width, 4). The sums stay on the device until they are asked for."""
        return np.stack([layer.numpy() for layer in self._sums]).reshape(-1, *self.size[::-1], 4)

    def add(self, scene: Scene, samples: int, seed: int) -> None:
        counters = dr.opaque(mi.UInt32, self.samples), dr.opaque(mi.UInt32, seed)
        pixels = self.size[0] * self.size[1]
        sums = self._pass(
            scene, self.max_bounces, self.cameras, self.backdrop, pixels, samples, *counters, self.shown
        )
        self._sums = [before + more for before, more in zip(self._sums, sums, strict=True)]
        dr.eval(self._sums)
        dr.sync_thread()  # or progress and the clock would run ahead of the work
        self.samples += samples

    def image(self, denoised: bool) -> np.ndarray:
        """(height, width, 4)."""
        layers = self.total / self.samples
        if denoised:
            rgb = layers[..., :3]
            rgb[COLOR] = denoise(rgb[COLOR], rgb[ALBEDO], rgb[NORMAL])
        return layers[COLOR]

    @property
    def is_black(self) -> bool:
        return not self.total[COLOR, ..., :3].any()


def render(
    bundle: Bundle,
    settings: RenderSettings,
    camera: str | None = None,
    size: tuple[int, int] | None = None,
    monitor: Monitor | None = None,
) -> np.ndarray:
    """Linear, premultiplied RGBA with the top row first. Select a device first."""
    monitor = monitor or Monitor()
    film = bundle.film
    width, height = size or (film.width, film.height)
    cameras = Cameras.build([view_of(bundle.camera(camera), film, (width, height))])
    triangles = flatten(bundle)
    monitor.warn(*bundle.warnings, *triangles.warnings)
    scene = lit_scene(
        bundle, triangles, triangles.geometry(), Materials.build(bundle.materials, bundle.textures)
    )
    scene.media = tuple(map(Medium.build, bundle.volumes))
    if not (scene.lamps or scene.patches or scene.environment):
        monitor.warn("The scene has no light, so the picture is black. Add a lamp, emission or a world.")

    most = min(max(PATHS_A_PASS // (width * height), 1), settings.samples)
    samples = next(n for n in range(most, 0, -1) if settings.samples % n == 0)  # all passes share one kernel
    accumulator = FilmAccumulator(cameras, (width, height), film)
    while accumulator.samples < settings.samples:
        accumulator.add(scene, samples, settings.seed)
        monitor.progress("Rendering", accumulator.samples / settings.samples)
    return accumulator.image(settings.denoise)
