"""A recovery from start to end. Select a device before importing this."""

import functools
import itertools
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from unbake_kernels.scene.geometry import Geometry

from ..delivery.deliver import add_detail
from ..delivery.sizes import check_size, fit_size
from ..device import give_back_memory, torch_device
from ..formats.bundle import Bundle
from ..formats.errors import UnbakeError
from ..formats.result import Pin, Recovery
from ..formats.settings import RecoverSettings
from ..jobs.checkpoint import Checkpoints, Place
from ..layout.plan import Layout, plan_layout
from ..monitor import Monitor, Span
from ..photos.lightings import ways_of
from ..photos.loading import Photos, load_photos
from ..photos.ray_queries import SceneStatistics, scene_statistics
from ..training.convergence import Convergence
from ..training.loop import Budget, alternating, taking_turns, train
from ..triangles import Triangles, box_corners, flatten, mesh_starts, without_faces
from .as_filmed import exposed, hidden_from_camera, unexposed, with_unseen_kept
from .calibration.align import align_photos
from .calibration.backdrop import without_backdrop
from .checkpoint import Checkpoint, checkpoint_of, open_checkpoints
from .config import DEFAULTS, RecoveryConfig
from .contradictions import contradictions
from .finish.conclude import conclude
from .finish.scale import check_pin, doubt
from .joint import MakeJointFit, MaterialFit
from .methods.recipes import few_bounces, solves_light
from .outliers import on_mesh, sky_faces
from .preview import clay_preview
from .problem import Problem, is_fitted, set_up
from .scans import with_pages_joined, without_replaced_colors
from .study import Memory, draft_preview, study_photos
from .timing import Timing

TRIANGLE_BYTES = 720  # at the peak of a large scan's recovery
EARLY = 0.05  # of its time, from which a fit that has skipped so much says so
FINISHED = 0.98  # of its time, from which a run counts as having ended by itself
# The stretches of the progress bar.
READING_SPAN = (0.0, 0.03)
ALIGNING_SPAN = (0.03, 0.08)
UNWRAPPING_SPAN = (0.08, 0.1)
FIT_SPAN = (0.1, 0.9)
DETAIL_SPAN = (0.9, 1.0)
STEP_MARKS = (0.0, 0.4, 0.9, 1.0)  # of the fit's: where the light, the descent and the polish begin and end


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
    timing: Timing | None = None,
) -> Recovery:
    """`photo_files` is by camera name. The state is kept in the folder `checkpoint`, and `resume` goes on from it.

    Without a `timing`, the minutes are those of the fit alone.
    """
    whole = monitor or Monitor()
    place = Place(checkpoint, resume, whole)
    checkpoints = open_checkpoints(place, bundle, photo_files, settings)
    recovery = _fit(checkpoints, photo_files, settings, whole, pin, joint_fit, config, timing)
    give_back_memory()
    # A joint fit has moved the surface, so its caller puts that into the master first.
    if joint_fit or not (config.full_detail and settings.polish):
        return recovery
    recovery = add_detail(recovery, settings.texture_size, Span(whole, *DETAIL_SPAN))
    give_back_memory()
    return recovery


def _fit(
    checkpoints: Checkpoints[Checkpoint],
    photo_files: dict[str, Path],
    settings: RecoverSettings,
    monitor: Monitor,
    pin: Pin | None,
    joint_fit: MakeJointFit | None,
    config: RecoveryConfig,
    timing: Timing | None,
) -> Recovery:
    """With textures at the layout's size. All else that it holds is free when it returns."""
    start = time.perf_counter()
    earlier = checkpoints.earlier
    bundle = without_replaced_colors(exposed(with_unseen_kept(checkpoints.scene)), settings)
    pin = pin and bundle.from_world(pin)
    triangles = flatten(bundle, bytes_each=TRIANGLE_BYTES)
    monitor.warn(*bundle.warnings, *triangles.warnings)
    if bundle.volumes:
        monitor.warn("Recovery leaves volumes out, so their haze may end up in the textures.")
    everything, hidden = triangles.geometry(), hidden_from_camera(bundle, triangles)
    whole = without_faces(everything, triangles.corners, hidden)
    scene = bundle, triangles
    photos = _read_photos(*scene, photo_files, settings, monitor, bool(joint_fit), config)
    if timing:
        timing.note_reading()
    photos, statistics = _on_surface(*scene, whole, photos, monitor, bool(joint_fit), config)
    if monitor.wants_previews and solves_light(settings) and not earlier:
        monitor.preview(draft_preview(*scene, whole, photos, statistics, settings, config.light))
    if settings.align_photos:
        aligning, mesh = Span(monitor, *ALIGNING_SPAN), (triangles.corners, hidden)
        photos = align_photos(photos, whole, statistics.footprint, aligning, config.alignment, mesh)
    photos = photos.holding_out(settings.held_out)
    absent = [] if joint_fit else contradictions(*scene, whole, photos)
    monitor.warn(*absent)
    if pin:
        check_pin(pin, triangles.corners, statistics.extent)
    elif settings.lighting != "known" and (warning := doubt(photos, statistics.openness)):
        monitor.warn(warning)
    if (bounces := few_bounces(settings, bundle)) is not None and statistics.openness < config.fit.open_scene:
        monitor.warn(
            f"The known light bounces only {bounces} times, as the scene's Light Paths say. Real light goes on, so "
            "from real photos a bright room comes out too light. For those, raise the Diffuse bounces to 12."
        )
    unwrapping = Span(monitor, *UNWRAPPING_SPAN)
    layout = earlier.layout if earlier else _unwrap(*scene, statistics, settings, unwrapping, config)
    monitor.warn(*layout.warnings)
    give_back_memory()
    check_size(layout.sides, settings.texture_size)
    figures = {"preparation_seconds": time.perf_counter() - start}

    budget = timing.budget(settings, monitor) if timing else Budget(settings.minutes * 60, settings.steps)
    fitting = Span(monitor, *FIT_SPAN)
    _heed_stop(fitting, "Matching cameras", 0)
    sky = sky_faces(photos, whole, triangles)
    see_through = hidden if sky is None else sky if hidden is None else sky | hidden
    geometry = whole if sky is None else without_faces(whole, triangles.corners, see_through)
    # What the camera does not see has a part only in light that is known.
    traced = geometry
    if hidden is not None and settings.lighting == "known":
        traced = without_faces(everything, triangles.corners, sky)
    memory = _memory(checkpoints, layout, budget)
    # Without the clock, the light and the descent each count from 0 to 1.
    solving, descending, finishing = _spans_by_steps(fitting) if settings.steps else (fitting,) * 3
    joined = with_pages_joined(*scene)
    study = study_photos(
        bundle, joined, geometry, photos, statistics, settings, memory, budget, solving, config
    )
    figures["light_seconds"] = budget.taken
    budget.report(descending, "Compiling")
    light = study.lamps, study.surface
    problem = set_up(
        *scene,
        layout,
        study.photos,
        statistics,
        settings,
        *light,
        traced,
        bool(joint_fit),
        config,
        earlier.coarsening if earlier and earlier.steps else None,
    )
    polish_share = (
        config.fit.metal.polish_share if problem.fit.model.all_metal else config.albedo_solve.time_share
    )
    polish_share *= settings.polish
    _descend(problem, joint_fit, checkpoints, memory, budget, polish_share, descending)
    recovery = conclude(problem, study, whole.caster, budget, finishing, figures, pin)
    master = recovery.master and replace(recovery.master, see_through=see_through)
    recovery = unexposed(recovery, checkpoints.scene.film.exposure)
    return bundle.to_world(replace(recovery, master=master, doubts=absent + recovery.doubts))


def _spans_by_steps(monitor: Monitor) -> tuple[Monitor, ...]:
    return tuple(Span(monitor, *ends) for ends in itertools.pairwise(STEP_MARKS))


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
    largest = fit_size(settings.texture_size, settings.polish)
    layout = plan_layout(
        bundle, triangles, statistics.coverage, fitted, largest, report, is_open, settings.udim_tiles
    )
    if not settings.polish and layout.sides.max() < settings.texture_size:
        monitor.warn(
            f"Without the polish, textures keep the size of the fit: {layout.sides.max()} texels a side "
            f"instead of {settings.texture_size}."
        )
    return layout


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

    # The error says nothing of a learned cache or of a shape, which go on improving where no photo looks.
    releases = [group["begins"] for group in problem.fit.optimizer.param_groups]
    convergence = Convergence(releases) if problem.surface and not joint else None
    with taking_turns() if joint or problem.fit.estimator.mlp else alternating():
        reserve, saver = budget.seconds * polish_share, save if checkpoints.folder else None
        train(joint or problem.fit, budget, reserve, monitor, saver, convergence=convergence)
    if budget.skipped > EARLY * budget.seconds:
        monitor.warn(f"The fit converged after {budget.steps_done:,} steps, and stopped early.")


def _go_on(earlier: Checkpoint, problem: Problem, budget: Budget, polish_share: float) -> None:
    earlier.restore(problem.fit)
    budget.set_spent(earlier.seconds)
    budget.steps_done = earlier.steps
    if earlier.seconds >= FINISHED * budget.seconds * (1 - polish_share):
        budget.seconds += earlier.seconds  # it had finished, so it gets the time once more


def _read_photos(
    bundle: Bundle,
    triangles: Triangles,
    files: dict[str, Path],
    settings: RecoverSettings,
    monitor: Monitor,
    cropped: bool,
    config: RecoveryConfig,
) -> Photos:
    """`cropped` says that what lies around the mesh is no sky, but things that were not reconstructed."""
    rate = config.gpu_pixels_a_minute if torch_device().type == "cuda" else config.cpu_pixels_a_minute
    # Half of a cropped photo is off the mesh.
    pixels = float(np.clip(rate * settings.minutes * (2 if cropped else 1), *config.pixel_limits))
    region = box_corners(triangles.box) if cropped else None
    photos = load_photos(bundle, files, pixels, Span(monitor, *READING_SPAN), region)
    ways_of(settings.lighting, photos.views, photos.groups)  # so that a refusal comes early
    return photos


def _on_surface(
    bundle: Bundle,
    triangles: Triangles,
    geometry: Geometry,
    photos: Photos,
    monitor: Monitor,
    cropped: bool,
    config: RecoveryConfig,
) -> tuple[Photos, SceneStatistics]:
    if monitor.wants_previews:
        monitor.preview(clay_preview(photos, geometry))
    statistics = scene_statistics(photos, geometry, triangles.sources, mesh_starts(bundle)[-1])
    if cropped:
        photos = replace(on_mesh(photos, geometry), backdrop=False)
    else:
        photos = without_backdrop(photos, geometry, config.backdrop)
    return photos, statistics
