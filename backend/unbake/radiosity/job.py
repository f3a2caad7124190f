"""Baking a scene's light, and rendering from the bake. Select a device before importing this."""

import functools
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..copies import choose_originals
from ..device import torch_device
from ..formats.bundle import Bundle
from ..formats.errors import UnbakeError
from ..formats.radiosity import LIGHT_CACHE, CacheInfo, LightCache, Shape, Side, check_scene, read_info
from ..formats.settings import RadiositySettings, RenderSettings
from ..gpu_memory import affordable
from ..jobs.checkpoint import Place
from ..monitor import Monitor
from ..training.loop import Budget, alternating, taking_turns, train
from ..triangles import flatten
from .checkpoint import State, open_checkpoints
from .fit import Fit
from .models import POSITION, VALID, AttributeReader, build_model, part_keys, stacked
from .transport import Transport
from .view import Viewer

MINUTES = (0.05, 1, 5, 40)  # on a CPU, at which the next is given
ENTRY_BITS = (13, 18, 19, 20)  # log2 of a fine level's entries: as many as that time can train
GPU_GAIN = 20  # a minute on a GPU counts as this many on a CPU
ENTRY_BYTES = 2048  # for all levels, with the gradient, Adam's moments, the average and the guard's copies
PROBE_POINTS = 1 << 13  # enough to measure the scene's size and its usual radiance
ENDLESS = 32  # bounces: a limit of this many takes nothing that shows
LEAST_EXCESS = 0.01  # of the direct light: where the limits take less, no paths are spent on them
MOST_CLAMPED = 0.05  # of it: the clamp may take this much without a warning
LIMIT_PATHS = 4  # for each of the probe's points
FIRST_SHARE = 0.3  # of the mean direct light, that a grid starts with: what it has too much of, it sends on
NETWORK_UNIT = 2  # times that light
AFTER_AN_EDIT = 0.7  # scales the learning rates where most of an earlier bake still holds


def _first_shape(transport: Transport, settings: RadiositySettings) -> Shape:
    interactions = transport.scatter(PROBE_POINTS, 0)
    inputs = AttributeReader(transport.scene)(interactions)
    right = transport.right_side(None, interactions, 2, 0)
    places = inputs[POSITION, inputs[VALID] > 0].cpu().numpy()
    direct = float((right.direct + right.bounced).sum(0).mean())
    if places.size and not direct > 0:
        raise UnbakeError(
            "No light reaches any surface. Move a lamp into the open, or turn it towards the scene."
        )
    # The middle half of the points sets the size, so that a vast ground plane costs no detail.
    spans = (
        [np.linalg.norm(np.ptp(np.percentile(places, (p, 100 - p), 1), axis=0)) for p in (1, 25)]
        if places.size
        else (1, 1)
    )
    minutes = settings.minutes * (GPU_GAIN if torch_device().type == "cuda" else 1)
    bits = round(float(np.interp(np.log(minutes), np.log(MINUTES), ENTRY_BITS)))
    entries = affordable(1 << bits, ENTRY_BYTES, least=1 << ENTRY_BITS[0])
    unit = direct * (FIRST_SHARE if settings.model == "grid" else NETWORK_UNIT)
    return Shape(settings.model, float(min(spans[0], 3 * spans[1])) or 1.0, unit or 1.0, entries)


def _limits_matter(bundle: Bundle, transport: Transport, monitor: Monitor) -> bool:
    """Whether those on bounces take enough light to show. It warns if the clamp does."""
    limits = bundle.film.limits
    counts = bundle.film.max_bounces, limits.diffuse, limits.glossy, limits.transmission
    if min(*counts, *(lamp.max_bounces for lamp in bundle.lamps)) >= ENDLESS and not limits.clamp_indirect:
        return False
    points = transport.scatter(PROBE_POINTS, 0)
    right = transport.right_side(None, points, 2, 0)
    direct = (right.direct + right.bounced).sum(0).mean(2)
    excess = transport.excess(points, LIMIT_PATHS, 0, measures_clamp=True)
    taken, clamped = (
        float(stacked(x).nan_to_num(0, 0, 0).mean()) for x in (sum(excess.lobes), excess.clamped)
    )
    if clamped > MOST_CLAMPED * float(direct.mean()):
        monitor.warn(
            "Baked light clamps only caustics, so other bounced light is brighter than Cycles' in places. "
            "Raise Light Paths > Clamping, or set it to 0, to make them agree."
        )
    return taken > LEAST_EXCESS * float(direct.mean())


def mismatch(earlier: LightCache, bundle: Bundle, settings: RadiositySettings) -> str | None:
    """Why a bake cannot go on from that cache."""
    if earlier.shape.model != settings.model:
        return f"it holds the {earlier.shape.model} model"
    keys = [
        set(part_keys(scene, flatten(scene, choose_originals(scene))).tolist())
        for scene in (earlier.scene, bundle)
    ]
    return None if keys[0] & keys[1] else "it is from another scene"


def _arrays(tensors: dict[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: value.cpu().numpy() for name, value in tensors.items()}


def _first_state(transport: Transport, settings: RadiositySettings, earlier: LightCache | None) -> State:
    if earlier:
        return State(earlier.shape, earlier.parameters, {}, AFTER_AN_EDIT)
    return State(_first_shape(transport, settings), {}, {}, 1.0)


def bake_light(
    bundle: Bundle,
    settings: RadiositySettings,
    monitor: Monitor | None = None,
    earlier: LightCache | None = None,
    *,
    checkpoint: Path | None = None,
    resume: bool = False,
) -> LightCache:
    """`earlier` is a bake of this scene, perhaps before an edit, to go on from.

    The state is kept in the folder `checkpoint`, and `resume` goes on from it.
    """
    monitor = monitor or Monitor()
    if earlier and (reason := mismatch(earlier, bundle, settings)):
        raise UnbakeError(f"The bake cannot go on from the earlier cache: {reason}. Bake from the start.")
    checkpoints = open_checkpoints(Place(checkpoint, resume, monitor), bundle, settings)
    if earlier and not checkpoints.earlier:  # its grids are laid out from its own origin
        checkpoints.scene = bundle.with_origin(earlier.scene.origin).recentred()
    bundle = checkpoints.scene
    monitor.progress("Compiling", 0)
    transport, budget = Transport(bundle), Budget(settings.minutes * 60, settings.steps)
    monitor.warn(*bundle.warnings, *transport.triangles.warnings)
    if bundle.volumes:
        monitor.warn("A light cache leaves volumes out. Path-trace the scene to see them.")
    first = checkpoints.earlier or _first_state(transport, settings, earlier)
    first.shape = replace(first.shape, limited=_limits_matter(bundle, transport, monitor))
    budget.spent_before, budget.steps_done = first.seconds, first.steps
    try:
        stored = first.parameters if earlier or checkpoints.earlier else None
        model = build_model(first.shape, transport.scene, transport.keys, settings.seed, stored)
    except ValueError as error:
        raise UnbakeError(f"The earlier cache is damaged ({error}). Bake from the start.") from error

    def state() -> State:
        arrays = _arrays(fit.parameters()), _arrays(fit.guide.state_dict())
        return State(first.shape, *arrays, first.rate_scale, seconds=budget.spent, steps=budget.steps_done)

    with alternating():
        fit = Fit(bundle, transport, model, settings, first.rate_scale)
        fit.guide.load_state_dict(
            {name: torch.from_numpy(a) for name, a in first.guide.items()}, strict=False
        )
        train(fit, budget, 0, monitor, checkpoints.saver(state), "Baking")
    figures = {"steps": float(budget.steps_done), "seconds": budget.spent}
    figures["rate_scale"] = first.rate_scale
    figures["step_seconds"] = float(np.median(fit.durations or [0]))
    parameters = _arrays({name: value.half() for name, value in fit.parameters().items()})
    return LightCache(CacheInfo.of(bundle, figures), bundle, first.shape, parameters)


def open_viewer(path: Path, scene: Bundle | None = None) -> Viewer:
    """With a `scene`, a cache that was baked for another is refused."""
    cache = LIGHT_CACHE.load(path)
    if scene:
        check_scene(cache, scene, path)
    transport = Transport(cache.scene)
    with LIGHT_CACHE.reading(path):
        return Viewer(
            transport, build_model(cache.shape, transport.scene, transport.keys, 0, cache.parameters)
        )


def render_cached(
    bundle: Bundle,
    cache: Path,
    settings: RenderSettings,
    camera: str | None = None,
    size: tuple[int, int] | None = None,
    side: Side = "left",
    monitor: Monitor | None = None,
) -> np.ndarray:
    """As `render.render`, from the light cache in that file."""
    view, film = bundle.camera(camera), bundle.film
    film = replace(film, width=size[0], height=size[1]) if size else film
    viewer, report = (
        open_viewer(cache, bundle),
        functools.partial((monitor or Monitor()).progress, "Rendering"),
    )
    view = read_info(cache).from_world(bundle.to_world(view))
    with taking_turns():
        picture = viewer.picture(view, film, side, settings.samples, settings.seed, settings.denoise, report)
    return np.ascontiguousarray(picture)
