"""Importing a textured scan with the coordinates and the look that Blender's own importers give it."""

from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from unbake.capture import ply
from unbake.formats.capture import MESH_SUFFIXES, Z_UP_FROM_Y_UP
from unbake.formats.errors import UnbakeError

from ..capture.baked import attribute_of, image_of
from ..capture.scan import Scan, color_untextured, data_blocks, read_scan


def _check(file: Path) -> None:
    if not file.is_file():
        raise UnbakeError(f"{file} is no file. Choose the file of a scan.")
    if file.suffix.lower() not in MESH_SUFFIXES:
        raise UnbakeError(
            f"{file} is not a glTF, OBJ, PLY, FBX or USD file. Export the scan as one of those."
        )
    if file.suffix.lower() == ".ply":
        if not ply.is_mesh(file):
            raise UnbakeError(f"{file} has points but no faces. Build a mesh from it, and give that.")
        ply.check_length(file)


def _world_from_mesh(file: Path, scan: Scan) -> np.ndarray:
    """Blender takes Y for up in an OBJ, which it is not in a map's coordinates."""
    suffix = file.suffix.lower()
    return np.eye(4) if suffix == ".ply" or (suffix == ".obj" and scan.origin.any()) else Z_UP_FROM_Y_UP


def import_textured_scan(context: Any, file: Path) -> Scan:
    """Add it to the scene, or on failure nothing."""
    _check(file)
    before = data_blocks()
    try:
        scan = read_scan(context, file, context.scene.collection)
    except BaseException:
        bpy.data.batch_remove(data_blocks() - before)
        raise
    for obj, mesh_from_object in scan.parts.items():
        obj.matrix_basis = Matrix((_world_from_mesh(file, scan) @ mesh_from_object).tolist())
    # PLY, OBJ and USD have vertex colours, but no material that shows them.
    colored = {obj: matrix for obj, matrix in scan.parts.items() if attribute_of(obj.data)}
    color_untextured(Scan(colored, scan.origin, []), file.stem, lambda material: bool(image_of(material)))
    context.view_layer.update()
    return scan
