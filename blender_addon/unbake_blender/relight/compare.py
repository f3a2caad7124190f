"""Compare's child process: Cycles renders a copy of the file as the proxy sees it."""

from dataclasses import dataclass
from pathlib import Path

import bpy
import numpy as np

from unbake.formats.protocol import Message
from unbake.formats.store import atomic

from ..colors import read_pixels
from ..practice.photograph import job_on_copy, photograph

PICTURE = "cycles.npy"


@dataclass(frozen=True)
class CompareJob:
    blend: str
    scene: str
    camera: str
    size: tuple[int, ...]
    samples: int
    hidden: list[str]  # lamps that are hidden in the viewport, and so are off in the proxy
    collection: str


def _render(job: CompareJob) -> None:
    scene, folder = bpy.data.scenes[job.scene], Path(job.blend).parent
    (scene.render.resolution_x, scene.render.resolution_y), scene.render.resolution_percentage = job.size, 100
    for name in job.hidden:
        scene.objects[name].hide_render = True
    if layer := bpy.data.collections.get(job.collection):
        scene.render.film_transparent = True
        for obj in set(scene.objects) - set(layer.all_objects):
            obj.is_holdout = True
    file = photograph(scene, [job.camera], folder, job.samples)[job.camera]
    pixels = read_pixels(bpy.data.images.load(str(file)))
    with atomic(folder / PICTURE) as scratch, scratch.open("wb") as stream:
        np.save(stream, np.ascontiguousarray(pixels[::-1].transpose(2, 0, 1)))


def main() -> None:
    with job_on_copy(CompareJob) as (channel, job):
        channel.send(Message("progress", "Cycles is rendering", 0.1))
        _render(job)
        channel.send(Message("done", "Cycles is on the right, until a lamp changes."))
