"""Path-traced pictures of a bundle."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from unbake_kernels.core.arrays import Float, UInt, xyzw
from unbake_kernels.core.frozen import freeze
from unbake_kernels.core.rays import RayState
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.integrators.path import PathIntegrator
from unbake_kernels.integrators.step import Path, PathStep, start
from unbake_kernels.scene.camera import Cameras
from unbake_kernels.scene.media import Medium
from unbake_kernels.scene.scene import Scene

from .copies import choose_originals
from .denoise import denoise
from .formats.bundle import Bundle, Film
from .formats.settings import RenderSettings
from .monitor import Monitor
from .scene import catchers_alone, lit_scene, materials_of, view_of
from .triangles import flatten

PATHS_A_PASS = 1 << 20  # about; progress is reported between passes
# A film's layers, of four floats a pixel. The colour's fourth is alpha.
COLOR, ALBEDO, NORMAL = range(3)
# With shadow catchers those leave them and the world out, and these follow:
CAUGHT = 3  # the light on the catchers, and their coverage
UNSHADOWED = 4  # the same if nothing else were there
BACKDROP = 5  # the world behind everything, and the share that is held out
BLOCK = 4  # pixels along the side of a block whose rays are traced together, and so meet the same things


def in_blocks(width: int, height: int) -> np.ndarray:
    """Every pixel, block by block."""
    y = np.arange(-(-height // BLOCK) * BLOCK).reshape(-1, 1, BLOCK, 1)
    x = np.arange(-(-width // BLOCK) * BLOCK).reshape(-1, 1, BLOCK)
    return (y * width + x)[(y < height) & (x < width)]


def _render_pass(
    scene: Scene,
    catchers: Scene | None,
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
    rays = cameras.sample(mi.UInt32(0), pixel, sampler)
    with_world = backdrop and not catchers
    sample = PathIntegrator(scene, max_bounces, with_world).trace(rays, sampler)
    color = sample.radiance
    if shown is not None:
        first_vertex = PathStep(scene).next_surface(Path(*start(rays, sampler)))
        color *= dr.gather(mi.Float, shown, first_vertex.surface.part, first_vertex.hit.valid)
    layers = [
        xyzw(color, (1 if with_world else sample.coverage) - sample.held_out),
        xyzw(dr.minimum(sample.albedo + sample.seen, 1), 0),
        xyzw(sample.normal, 0),
    ]
    if catchers:
        unshadowed = PathIntegrator(catchers, max_bounces, False).trace(rays, sampler, sample.caught)
        world = mi.Vector3f(0)
        if backdrop and scene.environment:
            world = PathStep(scene).world_along(rays.direction, RayState.first(), mi.Bool(True))
        layers += [dr.select(sample.caught, layers[COLOR], 0), xyzw(unshadowed.radiance, 0)]
        layers.append(xyzw(world, sample.held_out))
        layers[COLOR] = dr.select(sample.caught, 0, layers[COLOR])
    sums = [dr.zeros(mi.Float, 4 * pixels) for _ in layers]
    for total, layer in zip(sums, layers, strict=True):
        dr.scatter_add(total, dr.select(dr.isfinite(layer), layer, 0), pixel)
    return sums


def _with_caught_shadows(layers: np.ndarray, backdrop: bool) -> np.ndarray:
    """As Cycles has it without a Shadow Catcher pass: a shadow is black, and as opaque as it is dark."""
    color, alpha = np.dsplit(layers[COLOR], [3])
    caught, coverage = np.dsplit(layers[CAUGHT], [3])
    unshadowed = layers[UNSHADOWED, ..., :3]
    ratio = np.divide(caught, unshadowed, out=np.ones_like(caught), where=unshadowed > 0)
    alpha = alpha + coverage * (1 - ratio.mean(2, keepdims=True).clip(0, 1))
    if not backdrop:
        return np.dstack([color, alpha])
    world, held_out = np.dsplit(layers[BACKDROP], [3])
    return np.dstack([color + world * (1 - alpha - held_out), 1 - held_out])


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
        self.exposure = film.exposure
        self._pass = freeze(_render_pass)
        self.clear()

    def clear(self) -> None:
        self._sums = [dr.zeros(mi.Float, 4 * self.size[0] * self.size[1]) for _ in (COLOR, ALBEDO, NORMAL)]
        self.samples = 0

    @property
    def total(self) -> np.ndarray:
        """(layers, height, width, 4). The sums stay on the device until they are asked for."""
        return np.stack([layer.numpy() for layer in self._sums]).reshape(-1, *self.size[::-1], 4)

    def add(self, scene: Scene, samples: int, seed: int, catchers: Scene | None = None) -> None:
        """`catchers` is the scene of `catchers_alone`. Without it they are ordinary surfaces."""
        counters = dr.opaque(mi.UInt32, self.samples), dr.opaque(mi.UInt32, seed)
        film = self.cameras, self.backdrop, self.size[0] * self.size[1]
        sums = self._pass(scene, catchers, self.max_bounces, *film, samples, *counters, self.shown)
        if self.samples:
            sums = [before + more for before, more in zip(self._sums, sums, strict=True)]
        self._sums = sums
        dr.eval(self._sums)
        dr.sync_thread()  # or progress and the clock would run ahead of the work
        self.samples += samples

    def image(self, denoised: bool) -> np.ndarray:
        """(height, width, 4), with the film's exposure."""
        layers = self.total / self.samples
        has_catchers = len(layers) > CAUGHT
        if denoised:
            rgb = layers[..., :3]
            for layer in (COLOR, CAUGHT, UNSHADOWED) if has_catchers else (COLOR,):
                rgb[layer] = denoise(rgb[layer], rgb[ALBEDO], rgb[NORMAL])
        image = _with_caught_shadows(layers, self.backdrop) if has_catchers else layers[COLOR]
        return image * np.array([*[self.exposure] * 3, 1], np.float32)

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
    view = view_of(bundle.camera(camera), film, (width, height))
    cameras = Cameras.build([view])
    triangles = flatten(bundle, choose_originals(bundle))
    monitor.warn(*bundle.warnings, *triangles.warnings)
    scene = lit_scene(bundle, triangles, triangles.geometry(), materials_of(bundle, triangles, view=view))
    scene.media = tuple(map(Medium.build, bundle.volumes))
    alone = catchers_alone(bundle)
    catchers = lit_scene(alone, triangles, scene.geometry, scene.materials) if alone else None
    if not (scene.lamps or scene.patches or scene.environment):
        monitor.warn("The scene has no light, so the picture is black. Add a lamp, emission or a world.")

    most = min(max(PATHS_A_PASS // (width * height), 1), settings.samples)
    samples = next(n for n in range(most, 0, -1) if settings.samples % n == 0)  # all passes share one kernel
    accumulator = FilmAccumulator(cameras, (width, height), film)
    while accumulator.samples < settings.samples:
        accumulator.add(scene, samples, settings.seed, catchers)
        monitor.progress("Rendering", accumulator.samples / settings.samples)
    return accumulator.image(settings.denoise)
