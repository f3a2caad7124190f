"""Rendering practice photos with Cycles. It changes the scene's settings, so it works on a copy of the file."""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bpy

from unbake.formats import patience
from unbake.formats.errors import UnbakeError
from unbake.formats.names import distinct_stems
from unbake.formats.protocol import Channel, Message
from unbake.formats.store import atomic

from ..colors import LINEAR_NAMES, set_color_space
from ..export.cameras import cameras_by_name
from ..shutdown import leave_module
from ..writing import written_image

BOUNCES = 12  # Cycles' default total; it allows only 4 of them to be diffuse or glossy


@dataclass(frozen=True)
class PhotoJob:
    blend: str
    scene: str
    cameras: list[str]
    folder: str
    samples: int


def _as_real_light(cycles: Any) -> None:
    """With none of the shortcuts that would lose some."""
    cycles.max_bounces = cycles.diffuse_bounces = cycles.glossy_bounces = BOUNCES
    cycles.sample_clamp_direct = cycles.sample_clamp_indirect = cycles.blur_glossy = 0
    cycles.use_fast_gi = False


def _set_up(scene: Any, samples: int) -> None:
    """For linear Rec. 709 EXR files."""
    render, cycles = scene.render, scene.cycles
    render.engine, render.use_persistent_data = "CYCLES", True
    render.use_compositing = render.use_sequencer = render.use_border = render.use_stamp = False
    render.use_motion_blur = render.use_multiview = False
    # Some Linux distributions leave the denoiser out.
    can_denoise = importlib.import_module("_cycles").with_openimagedenoise
    cycles.samples, cycles.use_denoising, cycles.denoising_prefilter = samples, can_denoise, "FAST"
    scene.timeline_markers.clear()  # a marker would switch the camera back
    settings = render.image_settings
    if hasattr(settings, "media_type"):
        settings.media_type = "IMAGE"
    settings.file_format, settings.color_mode, settings.color_depth = "OPEN_EXR", "RGBA", "16"
    settings.color_management = "OVERRIDE"
    set_color_space(settings.linear_colorspace_settings, LINEAR_NAMES)


def photograph(
    scene: Any,
    cameras: list[str],
    folder: Path,
    samples: int,
    report: Callable[[float], None] = lambda _: None,
) -> dict[str, Path]:
    """Returns each camera's file, which `match_photos` finds again."""
    _set_up(scene, samples)
    files = {name: folder / f"{stem}.exr" for name, stem in distinct_stems(cameras).items()}
    objects = cameras_by_name(scene)
    for index, (name, file) in enumerate(files.items()):
        report(index / len(cameras))
        scene.camera = objects[name]
        bpy.ops.render.render(scene=scene.name)
        result = next(image for image in bpy.data.images if image.type == "RENDER_RESULT")
        with atomic(file) as scratch:
            save = functools.partial(result.save_render, str(scratch), scene=scene)
            bpy.data.images.remove(written_image(scratch, save))
    return files


@contextlib.contextmanager
def job_on_copy(kind: type) -> Iterator[tuple[Channel, Any]]:
    """In a child process: take a job of this kind, open the copy that its `blend` names, and delete that.

    Under the `bpy` module, the process ends with the block.
    """
    channel = Channel()
    job = channel.receive(kind)
    channel.listen()
    bpy.ops.wm.open_mainfile(filepath=job.blend, use_scripts=False)
    patience.discard(Path(job.blend))
    try:
        yield channel, job
    except UnbakeError as error:
        channel.send(Message("error", str(error)))
    leave_module()


def main() -> None:
    """The child process of Render Photos."""
    with job_on_copy(PhotoJob) as (channel, job):

        def report(fraction: float) -> None:
            channel.send(Message("progress", "Rendering photos", fraction))

        scene = bpy.data.scenes[job.scene]
        _as_real_light(scene.cycles)
        photograph(scene, job.cameras, Path(job.folder), job.samples, report)
        channel.send(Message("done", f"Rendered {len(job.cameras)} photos."))
