"""De-lighting from start to end. Select a device before importing this."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..formats.bundle import Bundle, Film
from ..formats.result import Pin, Recovery
from ..formats.settings import RecoverSettings
from ..monitor import Monitor, Span
from ..recover.config import BAKED, RecoveryConfig
from ..recover.job import Stopped, recover
from ..triangles import Triangles, flatten
from .cameras import place_cameras
from .gloss import with_gloss
from .light import RemovedLight
from .look import BakedLook, baked_look
from .messages import Reworded, reworded
from .scan import for_the_fit
from .settings import DelightSettings
from .textures import deliver, plan
from .views import photograph, write_view

VIEWS = 24
VIEW_SIDE = 360  # pixels, whatever the time, so that a stopped run can go on with more of it
LOOK_TEXELS = 4096**2  # that they are made from; a smaller texture would blur its gutters into its charts
FIT_SIDE = 1024  # texels, at most
# Where each part ends, in the job's progress:
UNWRAPPED = 0.02
PHOTOGRAPHED = 0.05
FITTED = 0.95


def _views(
    scan: Bundle, triangles: Triangles, look: BakedLook, folder: Path, monitor: Monitor
) -> tuple[Bundle, dict[str, Path]]:
    """The scene for the fit, and its photos."""
    film = Film(VIEW_SIDE, VIEW_SIDE)
    cameras = place_cameras(look.geometry, look.observed, float(triangles.areas.sum()), VIEWS)
    files = {}
    for index, camera in enumerate(cameras):
        if monitor.stop_requested:
            raise Stopped(
                "Stopped before the fit began, so there is no result. Start again when you are ready."
            )
        monitor.progress("Looking at the scan", index / len(cameras))
        files[camera.name] = folder / f"{camera.name}.png"
        write_view(files[camera.name], photograph(look, camera, film))
    return replace(for_the_fit(scan), cameras=cameras, film=film), files


def _fit_settings(settings: DelightSettings) -> RecoverSettings:
    """Without all that needs a second opinion on a place: views of one texture always agree."""
    return RecoverSettings(
        seed=settings.seed,
        device=settings.device,
        minutes=settings.minutes,
        steps=settings.steps,
        even_shading=settings.even_shading,
        texture_size=FIT_SIDE,
        match_exposure=False,
        align_photos=False,
        held_out=0,
        metal=False,
        normal_map="off",
    )


def delight(
    scan: Bundle,
    settings: DelightSettings,
    folder: Path,
    monitor: Monitor,
    checkpoint: Path | None = None,
    resume: bool = False,
    pin: Pin | None = None,
    config: RecoveryConfig = BAKED,
) -> Recovery:
    """`scan` is from `scan_of`, and `folder` takes the views. The rest is as for `recover`."""
    triangles = flatten(scan)
    layout = plan(scan, triangles, Span(monitor, 0, UNWRAPPED))
    look = baked_look(scan, triangles, LOOK_TEXELS)
    scene, files = _views(scan, triangles, look, folder, Span(monitor, UNWRAPPED, PHOTOGRAPHED))
    if pin and all(0 < channel <= 1 for channel in pin.color):  # the fit refuses any other
        pin = replace(pin, color=tuple(with_gloss(np.array(pin.color)).clip(max=1).tolist()))
    fitting = Reworded(monitor, PHOTOGRAPHED, FITTED)
    fit = recover(scene, files, _fit_settings(settings), fitting, checkpoint, resume, pin, config=config)
    assert fit.master
    light = RemovedLight.of(fit.master, triangles, look)
    result = deliver(scan, triangles, layout, fit, light, Span(monitor, FITTED, 1))
    return replace(result, doubts=list(map(reworded, fit.doubts)))
