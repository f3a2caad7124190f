"""A recovery from start to end. Select a device before importing this."""

import functools
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from unbake_kernels.scene.geometry import Geometry

from ..device import torch_device
from ..formats.bundle import Bundle
from ..formats.errors import UnbakeError
from ..formats.result import Pin, Recovery
from ..formats.settings import RecoverSettings
from ..jobs.checkpoint import Place
from ..layout.plan import plan_layout
from ..monitor import Monitor
from ..photos.loading import Photos, load_photos
from ..photos.ray_queries import SceneStatistics, scene_statistics
from ..scene import Triangles, box_corners, flatten, mesh_starts
from ..training.loop import Budget, Trainable, taking_turns, train
from .calibration.align import align_photos
from .calibration.backdrop import without_backdrop
from .checkpoint import Checkpoint, checkpoint_of, open_checkpoints
from .config import DEFAULTS, RecoveryConfig
from .finish.conclude import conclude
from .finish.scale import check_pin, doubt
from .light.study import study_photos
from .outliers import on_mesh, without_sky_faces
from .preview import clay_preview
from .problem import Problem, is_fitted, set_up


class Stopped(UnbakeError):
    """The user stopped the job before it had anything to deliver."""


def recover(
    bundle: Bundle,
    photo_files: dict[str, Path],
    settings: RecoverSettings,
    monitor: Monitor | None = None,
    checkpoint: Path | None = None,
    resume: bool = False,
    pin: Pin | None = None,
    shaper: Callable[[Problem], Trainable] | None = None,
    config: RecoveryConfig = DEFAULTS,
) -> Recovery:
    """`photo_files` is by camera name. The state is kept in the folder `checkpoint`, and `resume` goes on from it.

    A `shaper` makes the task that is trained in place of the plain fit, and may move the vertices.
    """
    monitor, start = monitor or Monitor(), time.monotonic()

    def preparing(stage: str, fraction: float) -> None:
        if monitor.stop_requested:
            raise Stopped(
                "Stopped before the fit began, so there is no result. Start again when you are ready."
            )
        monitor.progress(stage, fraction)

    checkpoints = open_checkpoints(Place(checkpoint, resume, monitor), bundle, photo_files, settings)
    earlier, bundle = checkpoints.earlier, checkpoints.scene
    pin = pin and bundle.from_world(pin)
    triangles = flatten(bundle)
    monitor.warn(*bundle.warnings, *triangles.warnings)
    if bundle.volumes:
        monitor.warn("Recovery leaves volumes out, so their haze may end up in the textures.")
    geometry = triangles.geometry()
    photos, seen = _prepare_photos(
        bundle, triangles, geometry, photo_files, settings, monitor, bool(shaper), config
    )
    if pin:
        check_pin(pin, triangles.corners, seen.extent)
    elif settings.lighting == "unknown" and (warning := doubt(photos, seen.openness)):
        monitor.warn(warning)
    fitted, report = (
        [is_fitted(m, settings) for m in bundle.materials],
        functools.partial(preparing, "Unwrapping"),
    )
    report(0)
    layout = (
        earlier.layout
        if earlier
        else plan_layout(
            bundle,
            triangles,
            seen.sightings,
            fitted,
            settings.texture_size,
            report,
            seen.openness > config.fit.open_scene,
        )
    )
    figures = {"preparation_seconds": time.monotonic() - start}

    budget = Budget(settings.minutes * 60, settings.steps)
    preparing("Matching cameras", 0)
    whole, geometry = geometry, without_sky_faces(photos, geometry, triangles)
    study = study_photos(
        bundle,
        triangles,
        geometry,
        photos,
        seen,
        settings,
        earlier.lamps if earlier else None,
        budget,
        monitor,
        config,
    )
    figures["light_seconds"] = budget.spent
    budget.report(monitor, "Compiling")
    problem = set_up(
        bundle,
        triangles,
        layout,
        study.photos,
        seen,
        settings,
        study.lamps,
        study.surface,
        geometry.caster,
        bool(shaper),
        config,
        earlier.coarsening if earlier else None,
    )
    polish_share = config.polish.time_share * settings.polish
    if earlier:
        _go_on(earlier, problem, budget, polish_share)
    save = checkpoints.saver(lambda: checkpoint_of(layout, problem.fit, budget))
    with taking_turns():
        train(
            shaper(problem) if shaper else problem.fit,
            budget,
            budget.seconds * polish_share,
            monitor,
            save,
        )
    return bundle.to_world(conclude(problem, study.edges, whole.caster, budget, monitor, figures, pin))


def _go_on(earlier: Checkpoint, problem: Problem, budget: Budget, polish_share: float) -> None:
    earlier.restore(problem.fit)
    budget.spent_before, budget.steps_done = earlier.seconds - budget.spent, earlier.steps
    if earlier.seconds >= 0.98 * budget.seconds * (1 - polish_share):
        budget.seconds += earlier.seconds  # it had finished, so it gets the time once more


def _prepare_photos(
    bundle: Bundle,
    triangles: Triangles,
    geometry: Geometry,
    files: dict[str, Path],
    settings: RecoverSettings,
    monitor: Monitor,
    cropped: bool,
    config: RecoveryConfig,
) -> tuple[Photos, SceneStatistics]:
    """`cropped` says that what lies around the mesh is no sky, but things that were not reconstructed."""
    rate = config.gpu_pixels_a_minute if torch_device().type == "cuda" else config.cpu_pixels_a_minute
    # Half of a cropped photo is off the mesh.
    pixels = float(np.clip(rate * settings.minutes * (2 if cropped else 1), *config.pixel_limits))
    region = (
        box_corners(np.array([triangles.corners.min((0, 1)), triangles.corners.max((0, 1))]))
        if cropped
        else None
    )
    photos = load_photos(bundle, files, pixels, monitor, region)
    if monitor.wants_previews:
        monitor.preview(clay_preview(photos, geometry))
    seen = scene_statistics(photos, geometry, triangles.sources, mesh_starts(bundle)[-1])
    if cropped:
        photos = replace(on_mesh(photos, geometry), backdrop=False)
    else:
        photos = without_backdrop(photos, geometry, config.backdrop)
    if settings.align_photos:
        photos = align_photos(photos, geometry, seen.footprint, monitor, config.alignment)
    return photos.holding_out(settings.held_out), seen
