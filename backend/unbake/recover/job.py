"""A recovery from start to end. Select a device before importing this."""

import functools
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from unbake_kernels.scene.geometry import Geometry

from ..device import torch_device
from ..formats.bundle import Bundle
from ..formats.errors import UnbakeError
from ..formats.result import Pin, Recovery
from ..formats.settings import RecoverSettings
from ..jobs.checkpoint import Checkpoints, Place
from ..layout.plan import Layout, plan_layout
from ..monitor import Monitor
from ..photos.loading import Photos, load_photos
from ..photos.ray_queries import SceneStatistics, scene_statistics
from ..scene import Triangles, box_corners, flatten, mesh_starts
from ..training.loop import Budget, taking_turns, train
from .calibration.align import align_photos
from .calibration.backdrop import without_backdrop
from .checkpoint import Checkpoint, checkpoint_of, open_checkpoints
from .config import DEFAULTS, RecoveryConfig
from .finish.conclude import conclude
from .finish.scale import check_pin, doubt
from .joint import MakeJointFit, MaterialFit
from .outliers import on_mesh, without_sky_faces
from .preview import clay_preview
from .problem import Problem, is_fitted, set_up
from .study import Memory, study_photos

FINISHED = 0.98  # of its time, from which a run counts as having ended by itself


class Stopped(UnbakeError):
    """The user stopped the job before it had anything to deliver."""


def _heed_stop(monitor: Monitor, stage: str, fraction: float) -> None:
    """Progress while there is nothing to deliver yet."""
    if monitor.stop_requested:
        raise Stopped("Stopped before the fit began, so there is no result. Start again when you are ready.")
    monitor.progress(stage, fraction)


def recover(
    bundle: Bundle,
    photo_files: dict[str, Path],
    settings: RecoverSettings,
    monitor: Monitor | None = None,
    checkpoint: Path | None = None,
    resume: bool = False,
    pin: Pin | None = None,
    joint_fit: MakeJointFit | None = None,
    config: RecoveryConfig = DEFAULTS,
) -> Recovery:
    """`photo_files` is by camera name. The state is kept in the folder `checkpoint`, and `resume` goes on from it."""
    monitor, start = monitor or Monitor(), time.perf_counter()
    checkpoints = open_checkpoints(Place(checkpoint, resume, monitor), bundle, photo_files, settings)
    earlier, bundle = checkpoints.earlier, checkpoints.scene
    pin = pin and bundle.from_world(pin)
    triangles = flatten(bundle)
    monitor.warn(*bundle.warnings, *triangles.warnings)
    if bundle.volumes:
        monitor.warn("Recovery leaves volumes out, so their haze may end up in the textures.")
    whole = triangles.geometry()
    scene = bundle, triangles
    photos, statistics = _prepare_photos(
        *scene, whole, photo_files, settings, monitor, bool(joint_fit), config
    )
    if pin:
        check_pin(pin, triangles.corners, statistics.extent)
    elif settings.lighting == "unknown" and (warning := doubt(photos, statistics.openness)):
        monitor.warn(warning)
    layout = earlier.layout if earlier else _unwrap(*scene, statistics, settings, monitor, config)
    figures = {"preparation_seconds": time.perf_counter() - start}

    budget = Budget(settings.minutes * 60, settings.steps)
    _heed_stop(monitor, "Matching cameras", 0)
    geometry = without_sky_faces(photos, whole, triangles)
    memory = _memory(checkpoints, layout, budget)
    study = study_photos(*scene, geometry, photos, statistics, settings, memory, budget, monitor, config)
    figures["light_seconds"] = budget.spent
    budget.report(monitor, "Compiling")
    light = study.lamps, study.surface
    problem = set_up(
        *scene,
        layout,
        study.photos,
        statistics,
        settings,
        *light,
        geometry.caster,
        bool(joint_fit),
        config,
        earlier.coarsening if earlier and earlier.steps else None,
    )
    polish_share = config.albedo_solve.time_share * settings.polish
    _descend(problem, joint_fit, checkpoints, memory, budget, polish_share, monitor)
    return bundle.to_world(conclude(problem, study.edges, whole.caster, budget, monitor, figures, pin))


def _unwrap(
    bundle: Bundle,
    triangles: Triangles,
    statistics: SceneStatistics,
    settings: RecoverSettings,
    monitor: Monitor,
    config: RecoveryConfig,
) -> Layout:
    report = functools.partial(_heed_stop, monitor, "Unwrapping")
    report(0)
    fitted = [is_fitted(material, settings) for material in bundle.materials]
    is_open = statistics.openness > config.fit.open_scene
    largest = settings.texture_size or 2048
    return plan_layout(
        bundle, triangles, statistics.coverage, fitted, largest, report, is_open, settings.udim_tiles
    )


def _memory(checkpoints: Checkpoints[Checkpoint], layout: Layout, budget: Budget) -> Memory:
    earlier, memory = checkpoints.earlier, Memory()
    if earlier:
        memory = Memory(earlier.lamps, earlier.solve, 0 if earlier.steps else earlier.seconds)

    def state() -> Checkpoint:
        if earlier and earlier.steps:  # its materials must outlast a light that is solved again
            return replace(earlier, solve=memory.solve)
        return Checkpoint(layout, {}, {}, memory.lamps or [], solve=memory.solve, seconds=budget.spent)

    memory.save = checkpoints.saver(state)
    return memory


def _descend(
    problem: Problem,
    joint_fit: MakeJointFit | None,
    checkpoints: Checkpoints[Checkpoint],
    memory: Memory,
    budget: Budget,
    polish_share: float,
    monitor: Monitor,
) -> None:
    """`polish_share` is that of the budget which is left for the albedo solve."""
    if checkpoints.earlier and checkpoints.earlier.steps:
        _go_on(checkpoints.earlier, problem, budget, polish_share)
    joint = joint_fit(MaterialFit(problem)) if joint_fit else None

    def save() -> None:
        if joint:
            joint.save()
        checkpoints.save(checkpoint_of(problem.layout, problem.fit, memory.solve, budget))

    with taking_turns():
        reserve = budget.seconds * polish_share
        train(joint or problem.fit, budget, reserve, monitor, save if checkpoints.folder else None)


def _go_on(earlier: Checkpoint, problem: Problem, budget: Budget, polish_share: float) -> None:
    earlier.restore(problem.fit)
    budget.set_spent(earlier.seconds)
    budget.steps_done = earlier.steps
    if earlier.seconds >= FINISHED * budget.seconds * (1 - polish_share):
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
    statistics = scene_statistics(photos, geometry, triangles.sources, mesh_starts(bundle)[-1])
    if cropped:
        photos = replace(on_mesh(photos, geometry), backdrop=False)
    else:
        photos = without_backdrop(photos, geometry, config.backdrop)
    if settings.align_photos:
        photos = align_photos(photos, geometry, statistics.footprint, monitor, config.alignment)
    return photos.holding_out(settings.held_out), statistics
