"""The command line's way into a .blend; `unbake.blender` runs this in a Blender without a window."""

import json
import pkgutil
from dataclasses import replace
from pathlib import Path

import bpy

from unbake.formats.bundle import BUNDLE
from unbake.formats.capture import IMPORT_PLAN
from unbake.formats.code_page import use_utf8
from unbake.formats.errors import UnbakeError
from unbake.formats.reconstruction import RECONSTRUCTION
from unbake.formats.result import RECOVERY
from unbake.formats.store import atomic, write_text

from .export.scene import export_scene
from .reconstruct.build import add_reconstruction
from .viewport import show_textures
from .writeback import switch
from .writeback.apply import apply_recovery
from .writeback.copies import copies_in, folder_of
from .writing import save_blend


def _open(blend: str) -> None:
    try:
        bpy.ops.wm.open_mainfile(filepath=blend, use_scripts=False)
    except RuntimeError as error:
        raise UnbakeError(
            f"Blender {bpy.app.version_string} cannot open {blend} ({str(error).strip().splitlines()[0]}). "
            "Check the file; if a newer Blender saved it, pass that one with --blender."
        ) from error


def _save(out: Path, remap: bool = True) -> list[str]:
    """With copies of its textures beside it. Returns warnings."""
    # Blender moves relative paths from the open file's folder to that of `out`.
    start = Path(bpy.data.filepath).parent if remap and bpy.data.filepath else out.parent
    with copies_in(folder_of(out), start) as warnings, atomic(out) as scratch:
        save_blend(scratch, compress=True, relative_remap=remap)
    return warnings


def _import_capture(plan: Path, out: Path, reconstruction: str | None) -> list[str]:
    from .capture.build import build_capture
    from .recover.properties import UnbakeScene

    bpy.ops.wm.read_factory_settings(use_empty=True)
    # The file then opens with the panel set to use its background images.
    bpy.utils.register_class(UnbakeScene)
    bpy.types.Scene.unbake = bpy.props.PointerProperty(type=UnbakeScene)
    bpy.context.scene.render.engine = "CYCLES"
    planned = IMPORT_PLAN.load(plan)
    # A mesh that was fused from depth comes with the reconstruction.
    warnings = build_capture(
        bpy.context, replace(planned, mesh="") if reconstruction else planned, out.parent
    )
    if reconstruction:
        warnings += add_reconstruction(bpy.context, RECONSTRUCTION.load(Path(reconstruction)))
        show_textures(bpy.context)
    return warnings + _save(out, remap=False)  # its relative paths already start from `out`


def _call(function: str, blend: Path | None = None, out: Path | None = None, **paths: Path) -> list[str]:
    if blend:
        _open(str(blend))
    else:
        bpy.ops.wm.read_factory_settings(use_empty=True)
    warnings = pkgutil.resolve_name(f"{__package__}.{function}")(**paths)
    return list(warnings) + (_save(out) if out else [])


def _perform(request: dict[str, str]) -> list[str]:
    """Returns warnings. An export keeps those in its bundle, and returns the files that it may have read."""
    if ":" in request["action"]:
        paths = {key: Path(path) for key, path in request.items() if key not in ("action", "answer", "frame")}
        return _call(request["action"], **paths)
    if request["action"] == "import_capture":
        return _import_capture(Path(request["plan"]), Path(request["out"]), request.get("reconstruction"))
    _open(request["blend"])
    if request.get("frame"):
        bpy.context.scene.frame_set(int(request["frame"]))
    if request["action"] == "add_shape_keys":
        warnings = add_reconstruction(bpy.context, RECONSTRUCTION.load(Path(request["reconstruction"])))
        return warnings + _save(Path(request["out"]))
    if request["action"] != "write_back":
        if request["action"] == "export_originals" and switch.has_recovery(bpy.context.scene):
            switch.show(bpy.context.scene, recovered=False)
        BUNDLE.save(export_scene(bpy.context), Path(request["bundle"]))
        return list(bpy.utils.blend_paths(absolute=True))
    warnings = apply_recovery(
        bpy.context, BUNDLE.load(Path(request["bundle"])), RECOVERY.load(Path(request["recovery"]))
    )
    show_textures(bpy.context)
    return warnings + _save(Path(request["out"]))


def main(request: dict[str, str]) -> None:
    use_utf8()  # for OpenVDB in the `bpy` module
    try:
        reply: dict[str, object] = {"lines": _perform(request)}
    except UnbakeError as error:
        reply = {"error": str(error)}
    except OSError as error:
        reply = {"error": f"Blender cannot use a file: {error}. Check its folder, and free some space there."}
    write_text(Path(request["answer"]), json.dumps(reply))
