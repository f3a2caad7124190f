"""Export Textures."""

import shutil
from pathlib import Path
from typing import Any

import bpy

from unbake.formats.asset import AssetFolder, Order
from unbake.formats.errors import UnbakeError
from unbake.formats.protocol import CommandJob, Job

from ..backend import jobs, paths
from ..backend.operators import JobOperator, worker
from ..backend.preferences import backend_obstacle, preferences
from ..writeback import switch
from .gather import gather

KIND = "textures"


def chosen_format(settings: Any) -> str:
    """glTF has no choice, so the panel offers none."""
    return "PNG" if settings.preset == "GLTF" else str(settings.format)


def _absolute(path: str, what: str) -> Path:
    if not path.strip():
        raise UnbakeError(f"Choose a {what}.")
    if path.startswith("//") and not bpy.data.filepath:
        raise UnbakeError(
            f"The {what} lies beside the .blend, which is not saved. Save it, or choose another."
        )
    return Path(bpy.path.abspath(path)).expanduser().absolute()


def _order(settings: Any) -> Order:
    file = str(_absolute(settings.onto_file, "mesh")) if settings.use_file and settings.onto_file else ""
    name = settings.onto.name if settings.onto and not settings.use_file else ""
    kinds: tuple[Any, Any] = settings.preset.lower(), chosen_format(settings).lower()
    return Order(*kinds, settings.with_mesh, int(settings.size), file, name)


def _arguments(context: Any, order: Order, gathered: Path, out: Path) -> list[str]:
    settings = context.scene.unbake_textures
    options = {
        "out": out,
        "preset": order.preset,
        "format": order.image_format,
        "size": order.size,
        "bits": 0 if order.image_format == "exr" else int(settings.bits),
        "onto": order.onto,
        "device": preferences(context).device,
    }
    flags = ["--no-mesh"] * (not order.with_mesh) + ["--overwrite"] * settings.overwrite
    return [
        "textures",
        str(gathered),
        *(f"--{name}={value}" for name, value in options.items() if value),
        *flags,
    ]


class ExportTextures(JobOperator):
    """Write the recovered maps as image files, with the mesh that they are for"""

    bl_idname, bl_label = "unbake.export_textures", "Export Textures"

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        if not switch.has_recovery(context.scene):
            return "There are no textures yet. Recover them, and press Apply"
        return jobs.busy() or backend_obstacle(context)

    def run(self, context: Any) -> None:
        settings = context.scene.unbake_textures
        order, out = _order(settings), _absolute(settings.folder, "folder")
        folder = paths.new_folder("jobs")
        gathered = folder / "gathered"

        def tidy() -> None:
            shutil.rmtree(gathered, ignore_errors=True)  # it holds a copy of each image

        try:
            warnings = gather(context, order, AssetFolder(gathered))
            job = CommandJob(str(folder), _arguments(context, order, gathered, out))
            process = worker(context, Job(command=job), folder)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        self.start(jobs.Job(KIND, process, on_done=tidy, on_failure=tidy, warnings=warnings))


CLASSES = (ExportTextures,)
