"""Every job that has a command. The command line, the worker, `api.run` and lists of jobs all read this."""

import pkgutil
from typing import Any

from .formats.errors import UnbakeError
from .jobs.job import Job

# In the order of `unbake --help`. A spec imports nothing that needs a device, so this is quick to load.
SPECS = [
    "unbake.capture.spec:Import",
    "unbake.masks.spec:Mask",
    "unbake.scene_jobs:Export",
    "unbake.scene_jobs:Render",
    "unbake.recover.spec:Recover",
    "unbake.delight.spec:Delight",
    "unbake.delivery.spec:Deliver",
    "unbake.textures.spec:ExportTextures",
    "unbake.reconstruct.spec:Reconstruct",
    "unbake.reconstruct.spec:Refine",
    "unbake.proxy.spec:TrainProxy",
    "unbake.proxy.spec:RenderProxy",
    "unbake.proxy.spec:SolveLamps",
    "unbake.proxy.lights_job:WriteLights",
    "unbake.radiosity.spec:BakeLight",
]


def all_jobs() -> dict[str, type[Job[Any]]]:
    """By their commands."""
    return {kind.command: kind for kind in map(pkgutil.resolve_name, SPECS)}


def job_named(command: str) -> type[Job[Any]]:
    if command not in (jobs := all_jobs()):
        raise UnbakeError(f"There is no job {command!r}. Use one of {', '.join(jobs)}.")
    return jobs[command]
