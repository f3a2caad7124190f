"""What is learned from the photos before any texture is fitted: their cameras, and the light."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unbake_kernels.scene.geometry import Geometry
from unbake_kernels.scene.scene import Scene

from ..formats.bundle import Bundle, Lamp
from ..formats.settings import RecoverSettings
from ..monitor import Monitor
from ..photos.edges import depth_edges
from ..photos.lightings import ways_of
from ..photos.loading import Photos
from ..photos.ray_queries import SceneStatistics
from ..scene import materials_of
from ..training.loop import Budget, save_if_possible, taking_turns
from ..triangles import Triangles
from .calibration.camera import Calibration, CameraModel
from .cells import Cells, find_cells
from .config import RecoveryConfig
from .config.camera import CameraConfig
from .config.light import LightConfig, draft_of
from .light.changing import ChangingSolve, sized_for
from .light.shadows import find_lamps
from .light.sky import Backdrop
from .light.solution import Solution
from .light.solve import LightSolve
from .light.start import likeliest_start
from .light.state import SolveState, restore, state_of
from .light.surface import SolvedSurface
from .lighting import suggestion
from .methods.recipes import solves_light
from .preview import cell_preview
from .problem import is_fitted, kept_of

TRIAL_SHARE = 0.6  # of the solve's time, after which no other start is tried


@dataclass(frozen=True)
class Study:
    photos: Photos  # as one linear camera would have taken them
    edges: Tensor  # (pixels,): whether each lies at an edge in depth
    lamps: list[Lamp]
    surface: SolvedSurface | None  # where the method solves the light
    geometry: Geometry  # as the cameras see it


@dataclass
class Memory:
    """What a study takes from an earlier run, and leaves for a later one."""

    lamps: list[Lamp] | None = None  # that were found by their shadows
    solve: SolveState | None = None
    seconds: float = 0.0  # that the solve has had, if the run got no further
    save: Callable[[], None] | None = None  # called after each round


def _describe(calibration: Calibration) -> list[str]:
    used = calibration.used()
    stops = float(calibration.exposure.max() - calibration.exposure.min()) / math.log(2)
    texts = {
        "exposure": f"exposures that differ by up to {stops:.1f} stops",
        "vignetting": f"corners that are {1 - float(calibration.vignetting.sum(1).min().exp()):.0%} darker",
        "response": "a tone curve",
    }
    found = [text for name, text in texts.items() if name in used]
    return [f"The photos have {', and '.join(found)}. That is undone."] if found else []


def _light_config(settings: RecoverSettings, config: LightConfig) -> LightConfig:
    """Without the parts that the user has turned off."""
    if not settings.find_sky:
        config = replace(config, sun_rounds=(), search_rounds=())
    if not settings.metal:
        config = replace(config, gloss=replace(config.gloss, metal=False))
    if not settings.emitter_sampling:
        config = replace(config, transport=replace(config.transport, guide_share=(0, 0)))
    return config


def _solve(
    new_solve: Callable[[int], LightSolve],
    ways: int,
    fine: Cells,
    memory: Memory,
    budget: Budget,
    monitor: Monitor,
) -> tuple[Solution, CameraModel]:
    solve = new_solve(min(memory.solve.progress.way, ways - 1) if memory.solve else 0)
    config = solve.config
    resumed = bool(memory.solve and restore(solve, memory.solve))
    if resumed:
        budget.set_spent(max(memory.seconds, budget.spent))
    elif memory.solve:
        monitor.warn(
            "The stopped run's light was solved with other minutes or settings, so it is solved again."
        )

    def report(progress: float) -> float:
        if memory.save:
            memory.solve = state_of(solve)
            save_if_possible(memory.save, monitor)
        if budget.steps:
            monitor.progress("Solving the light", progress)
        else:
            budget.report(monitor, "Solving the light")
        if monitor.wants_previews:
            monitor.preview(cell_preview(solve.photos, solve.scene.geometry, solve.cache))
        hurry = 0 if budget.steps else budget.spent / (config.time_share * budget.seconds)
        return 1 if monitor.stop_requested else hurry

    def hurry() -> bool:
        return report(solve.progress.next_round / config.rounds) >= TRIAL_SHARE

    if config.gloss_rounds and not resumed:
        solve = likeliest_start(new_solve(0) if solve.progress.way else solve, new_solve, ways, hurry)
    solution = solve.run(report, fine)
    if memory.solve and not monitor.stop_requested:
        memory.solve.progress.next_round = (
            config.rounds
        )  # materials are fitted under it, even if it skipped some
    return solution, solve.camera


def _unlit(bundle: Bundle, triangles: Triangles, geometry: Geometry, settings: RecoverSettings) -> Scene:
    materials = [kept_of(m) if m.graph and is_fitted(m, settings) else m for m in bundle.materials]
    return Scene(geometry, materials_of(bundle, triangles, materials))


def draft_preview(
    bundle: Bundle,
    triangles: Triangles,
    geometry: Geometry,
    photos: Photos,
    statistics: SceneStatistics,
    settings: RecoverSettings,
    config: LightConfig,
) -> np.ndarray:
    """Of one small round of the light solve, before the photos are aligned. Nothing else uses it."""
    config = draft_of(_light_config(settings, config))
    scene, edges = _unlit(bundle, triangles, geometry, settings), torch.zeros_like(photos.clipped[:, 0])
    cells, _ = find_cells(scene, photos, edges, statistics.extent, 0, config.cells)
    camera = CameraModel(photos, cells, CameraConfig(), False)
    backdrop = Backdrop(photos, geometry, edges)
    solve = LightSolve(
        scene, triangles, cells, camera, backdrop, [], statistics.extent, config, settings.seed
    )
    with taking_turns():
        solve.take_round(0)
    return cell_preview(solve.photos, geometry, solve.cache)


def study_photos(
    bundle: Bundle,
    triangles: Triangles,
    geometry: Geometry,
    photos: Photos,
    statistics: SceneStatistics,
    settings: RecoverSettings,
    memory: Memory,
    budget: Budget,
    monitor: Monitor,
    config: RecoveryConfig,
) -> Study:
    scene = _unlit(bundle, triangles, geometry, settings)
    edges = depth_edges(photos, geometry, config.light.cells.edge_step)
    light = _light_config(settings, config.light)
    if changing := ways_of(settings.lighting, photos.views, photos.groups):
        light = sized_for(light, len(changing[0]), settings.minutes)
    cells, fine = find_cells(scene, photos, edges, statistics.extent, settings.minutes, light.cells)
    if changing:
        photos = replace(photos, lightings=changing[0])
    elif settings.lighting == "unknown" and not light.gloss.matte and (advice := suggestion(photos, cells)):
        monitor.warn(advice)
    camera = CameraModel(photos, cells, config.camera, settings.match_exposure)
    camera.fit()
    if memory.lamps is None and settings.find_lamps and settings.lighting == "unknown":
        budget.report(monitor, "Finding lamps")
        pairs = int(np.clip(config.shadows.pairs_a_minute * settings.minutes, *config.shadows.pair_limits))
        pairs = min(pairs, len(photos.training) // config.shadows.pixels_a_pair)
        memory.lamps = find_lamps(
            camera.corrected(), geometry, statistics, pairs, settings.seed, config.shadows
        )
    lamps = memory.lamps = memory.lamps or []
    solution = None

    if solves_light(settings):
        kind, first_camera = ChangingSolve if changing else LightSolve, camera

        def new_solve(way: int) -> LightSolve:
            own = copy.copy(first_camera)
            own.photos = replace(own.photos, lightings=changing[way]) if way else own.photos
            backdrop = Backdrop(own.photos, geometry, edges)
            solve = kind(
                scene, triangles, cells, own, backdrop, lamps, statistics.extent, light, settings.seed
            )
            solve.progress.way = way
            return solve

        with taking_turns():
            solution, camera = _solve(new_solve, max(len(changing), 1), fine, memory, budget, monitor)
        lamps = solution.lamps
    camera.match_held_out(geometry, solution.states.radiance if solution and solution.states else None)
    monitor.warn(*_describe(camera.calibration))
    photos = camera.corrected()
    surface = None
    if solution:
        surface = SolvedSurface(cells, solution, geometry, triangles, statistics.extent, photos.typical)
    return Study(photos, edges, lamps, surface, geometry)
