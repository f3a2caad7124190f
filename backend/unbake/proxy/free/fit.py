"""Training a free view: the transfer matrix from the source clusters to surfels all over the scene."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from unbake_kernels.integrators.transfer import IrradianceIntegrator
from unbake_kernels.scene.camera import Cameras

from ...formats.bundle import Bundle, listing
from ...formats.free_view import FreeView
from ...formats.proxy import ProxyInfo
from ...formats.settings import ProxySettings
from ...monitor import Monitor
from ...scene import materials_of
from ...training.loop import Budget, train
from ..layers import Layer, exposed
from ..shot import Shot
from ..transfer.bounce import LandedLight
from ..transfer.lamps import LampTables
from ..transfer.matrix import PATHS_A_STEP, MatrixFit
from ..transfer.tallies import Tallies
from ..transfer.tracing import trace_view
from ..transfer.view import ALBEDO, FRAGMENTS_A_RECEIVER, NORMAL, View
from .blocks import in_blocks
from .emitters import Emitters, whitened
from .surfels import Placed, mean_openness, place_surfels

SURFELS = (1024, 24_576)  # at least and at most; the matrix of the most takes 600 MB while it is measured
SURFELS_A_SECOND = 50  # of the budget, so that each gets about ten thousand paths on two cores
SURFELS_A_STEP = 128  # likewise where the budget is in steps ...
PIXELS_A_SURFEL = 4  # ... and then also by the picture's size
PREVIEW_WIDTH = 320  # pixels
FINISHING = 2  # times as long as placing the surfels and the clusters took


class FreeFit(MatrixFit):
    def __init__(self, shot: Shot, placed: Placed, seed: int, earlier: Tallies | None) -> None:
        self.placed = placed
        self.surfels = placed.surfels
        self._shown: tuple[tuple[int, int], View, np.ndarray] | None = None
        pixels = len(self.surfels.table) * FRAGMENTS_A_RECEIVER
        nearest, random = (placed.receivers, placed.weights), np.random.default_rng(seed)
        super().__init__(shot, placed.points, nearest, IrradianceIntegrator, random, seed, pixels, earlier)

    def tallies(self) -> Tallies:
        fitted = self.receivers, self.weights, self.clusters, self.sums(), self.samples
        return Tallies(self.view, np.zeros(0, np.float32), *fitted, surfels=self.surfels)

    def preview(self) -> np.ndarray:
        """The shot's own view, under lamps that fill the region."""
        if self._shown is None:
            width = min(self.shot.size[0], PREVIEW_WIDTH)
            small = replace(self.shot, size=(width, max(width * self.shot.size[1] // self.shot.size[0], 1)))
            view = trace_view(replace(small, cameras=Cameras.build([small.lens])), 1, pinhole=False).view
            turn = np.sqrt(np.median(self.surfels.table[:, -1]))
            points, seen = (np.hstack([x.position, x.lobes[:, NORMAL] * turn]) for x in (self.view, view))
            self._shown = small.size, view, KDTree(points).query(seen)[1]
        size, view, nearest = self._shown
        light = self._smoothed(self.ambient, self.paths())[nearest]
        return exposed(view.image(light * view.lobes[:, ALBEDO])).reshape(1, *size[::-1], 3)


def _surfel_count(shot: Shot, budget: Budget) -> int:
    if budget.steps:
        return int(np.clip(min(budget.steps * SURFELS_A_STEP, shot.pixels // PIXELS_A_SURFEL), 1, SURFELS[1]))
    return int(np.clip(budget.left * SURFELS_A_SECOND, *SURFELS))


def shortcomings(bundle: Bundle, has_subsurface: bool) -> list[str]:
    """Warnings."""
    catchers = sorted({one.owner for one in bundle.instances if one.visibility.shadow_catcher})
    doubts = ["subsurface scattering is shown as diffuse"] * has_subsurface
    doubts += [f"the shadow catchers {listing(catchers)} catch only the shadows of direct light"] * bool(
        catchers
    )
    return [
        f"In a free view, {doubt}. A proxy of one camera follows Cycles more closely." for doubt in doubts
    ]


def _finished(fit: FreeFit, layers: dict[str, Layer], info: ProxyInfo) -> FreeView:
    shot, sources = fit.shot, fit.sources()
    white = whitened(shot.bundle, layers)
    materials = materials_of(
        white.scene, shot.triangles, textures=shot.scene.materials.textures, view=shot.lens
    )
    scene = replace(shot.scene, materials=materials)
    emitters = Emitters(scene, white.scene, shot.triangles, white.emitter_of)
    lamps = LampTables(scene, info, 0, None)
    surfaces = shot.triangles.areas, shot.triangles.repeats
    bounce = LandedLight(scene, sources, fit.columns, *surfaces, shot.bundle.volumes, lamps)
    emitted = emitters.landed(
        bounce, len(white.emitters), min(fit.samples * len(fit.order), 2 * PATHS_A_STEP)
    )
    blocks = in_blocks(fit.measured(), fit.paths(), fit.shares(), fit.surfels.table)
    openness = mean_openness(shot.scene, fit.placed)
    return FreeView(
        surfels=fit.surfels,
        openness=openness,
        blocks=blocks,
        emitted=emitted,
        originals=shot.triangles.originals,
        **sources._asdict(),
        **white._asdict(),
    )


def fit_free_view(
    shot: Shot,
    layers: dict[str, Layer],
    info: ProxyInfo,
    settings: ProxySettings,
    budget: Budget,
    monitor: Monitor,
    earlier: Tallies | None,
    save: Callable[[Tallies], None],
) -> FreeView:
    monitor.warn(*shortcomings(shot.bundle, "subsurface" in shot.scene.materials.lobes))
    budget.report(monitor, "Covering the surfaces")
    before = budget.spent
    if earlier and earlier.surfels:
        placed = Placed(earlier.surfels, earlier.view, earlier.receivers, earlier.weights)
    else:
        placed = place_surfels(shot, _surfel_count(shot, budget), settings.seed)
    fit = FreeFit(shot, placed, settings.seed, earlier)
    train(fit, budget, FINISHING * (budget.spent - before), monitor, lambda: save(fit.tallies()))
    if not fit.samples:
        fit.step(0, 0)
    budget.report(monitor, "Finishing")
    return _finished(fit, layers, info)
