"""Blender's half of an import: the plan's cameras and mesh, under an empty that stands them upright."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from unbake.formats.bundle import Camera, listing
from unbake.formats.capture import SCENE_SUFFIXES, ImportPlan
from unbake.formats.errors import UnbakeError

from ..export.cameras import background_image, scene_cameras
from .align import SAMPLES, align
from .scan import data_blocks, import_scan, surface_points

SENSOR = 36.0  # mm; Blender's default, since a capture gives only the ratio to the focal length
ROUNDED_BEYOND = 1e4  # mesh sizes from zero, where single precision has steps of a thousandth of it
# Shares of the capture's size. Its unit is arbitrary, so Blender's usual range could cut the scan off.
CLIP_START = 1 / 2000
CLIP_END = 100
CAMERA_DISPLAY = 1 / 30
EMPTY_DISPLAY = 1 / 10
CENTIMETRES = 100  # a metre
LONE_CAMERA_SIZE = 10.0  # scene units: the size of a capture that is all in one place


class _Root:
    """The parent of all. Its children keep the capture's coordinates, less `origin` if those lie far out."""

    def __init__(self, plan: ImportPlan, collection: Any) -> None:
        matrix = np.reshape(plan.world_from_capture, (4, 4))
        self.origin = -matrix[:3, :3].T @ matrix[:3, 3]
        self.empty = bpy.data.objects.new(plan.name, None)
        self.empty.matrix_basis = Matrix(matrix[:3, :3].tolist()).to_4x4()
        # Custom properties have double precision, which matrices lack.
        self.empty["unbake_world_from_capture"] = list(plan.world_from_capture)
        collection.objects.link(self.empty)

    def adopt(self, obj: Any, capture_from_object: np.ndarray) -> None:
        matrix = capture_from_object.copy()
        matrix[:3, 3] -= self.origin
        # Euler angles lose precision where a camera looks along X.
        obj.parent, obj.rotation_mode = self.empty, "QUATERNION"
        obj.matrix_basis = Matrix(matrix.tolist())


def load_photo(file: Path, home: Path | None) -> Any:
    """A photo within the .blend's folder gets a relative path, so that the two can move together."""
    try:
        image = bpy.data.images.load(str(file))
    except RuntimeError as error:
        raise UnbakeError(f"Blender cannot open the photo {file}. Restore it, and import again.") from error
    if home and file.is_relative_to(home):
        image.filepath_raw = f"//{file.relative_to(home).as_posix()}"
    return image


def _camera(camera: Camera, size: float, home: Path | None) -> Any:
    data = bpy.data.cameras.new(camera.name)
    data.sensor_fit, data.sensor_width, data.lens = "AUTO", SENSOR, SENSOR / camera.span
    data.shift_x, data.shift_y = camera.shift
    data.clip_start, data.clip_end = size * CLIP_START, size * CLIP_END
    data.display_size = size * CAMERA_DISPLAY
    if camera.photo:
        background = data.background_images.new()
        background.image, background.display_depth = load_photo(Path(camera.photo), home), "FRONT"
        data.show_background_images = True
    return bpy.data.objects.new(camera.name, data)


def _sparse_points(plan: ImportPlan, root: _Root) -> Any:
    mesh = bpy.data.meshes.new(f"{plan.name} points")
    mesh.vertices.add(len(plan.points))
    mesh.vertices.foreach_set("co", (plan.points - root.origin).astype(np.float32).ravel())
    colors = np.c_[plan.colors / 255, np.ones(len(plan.colors))].astype(np.float32)
    mesh.color_attributes.new("Color", "BYTE_COLOR", "POINT").data.foreach_set("color_srgb", colors.ravel())
    obj = bpy.data.objects.new(mesh.name, mesh)
    obj.parent, obj.hide_render = root.empty, True
    return obj


def _collection(name: str, parent: Any) -> Any:
    collection = bpy.data.collections.new(name)
    parent.children.link(collection)
    return collection


def _with_units(plan: ImportPlan) -> ImportPlan:
    """A file that names no unit is in centimetres, so Blender shrinks it, whatever its numbers were meant as."""
    if Path(plan.mesh).suffix.lower() not in SCENE_SUFFIXES:
        return plan
    scale = np.tile([CENTIMETRES] * 3 + [1], 4)
    enlarged = [
        replace(frame, capture_from_mesh=tuple((scale * frame.capture_from_mesh).tolist()))
        for frame in plan.mesh_frames
    ]
    return replace(plan, mesh_frames=[*plan.mesh_frames, *enlarged])


def _build(context: Any, plan: ImportPlan, home: Path | None) -> tuple[list[Any], list[str]]:
    """Returns the cameras, and warnings."""
    collection = _collection(plan.name, context.scene.collection)
    root, warnings = _Root(plan, collection), list[str]()
    poses = [np.reshape(planned.camera.world_from_camera, (4, 4)) for planned in plan.cameras]
    places = np.array([pose[:3, 3] for pose in poses])
    if plan.mesh:
        scan = import_scan(context, Path(plan.mesh), collection)
        samples = surface_points(Path(plan.mesh), scan.parts, SAMPLES)
        capture_from_mesh, warnings = align(_with_units(plan), samples)
        warnings += scan.warnings
        for obj, mesh_from_object in scan.parts.items():
            root.adopt(obj, capture_from_mesh @ mesh_from_object)
        places = np.vstack([places, capture_from_mesh[:3] @ (*samples.mean(0), 1)])
        if np.abs(samples - scan.origin).max() > ROUNDED_BEYOND * np.ptp(samples, axis=0).max():
            warnings.append(
                f"The mesh {plan.mesh} lies so far from its origin that Blender has rounded its vertices. "
                "Export it as OBJ or in double precision, or export it and the cameras in local coordinates."
            )
    elif len(plan.points):
        collection.objects.link(_sparse_points(plan, root))
    size = 2 * float(np.linalg.norm(places - places.mean(0), axis=1).max()) or LONE_CAMERA_SIZE
    root.empty.empty_display_size = size * EMPTY_DISPLAY
    cameras, groups = [], dict[str, Any]()
    for planned, pose in zip(plan.cameras, poses, strict=True):
        group = f"{plan.name} {'cameras' if planned.camera.photo else 'test views'}"
        groups[group] = groups.get(group) or _collection(group, collection)
        cameras.append(_camera(planned.camera, size, home))
        groups[group].objects.link(cameras[-1])
        root.adopt(cameras[-1], pose)
    return cameras, warnings


def build_capture(context: Any, plan: ImportPlan, home: Path | None) -> list[str]:
    """Add it to the scene, or on failure nothing. `home` is the .blend's folder. Returns warnings."""
    if context.mode != "OBJECT":
        bpy.ops.object.mode_set(mode="OBJECT")
    scene, before = context.scene, data_blocks()
    others = [camera.name for camera in scene_cameras(scene) if background_image(camera)]
    try:
        cameras, warnings = _build(context, plan, home)
    except BaseException:
        bpy.data.batch_remove(data_blocks() - before)
        raise
    render, scene.camera = scene.render, cameras[0]
    render.resolution_x, render.resolution_y = plan.size
    render.resolution_percentage, render.pixel_aspect_x, render.pixel_aspect_y = 100, 1, 1
    if hasattr(scene, "unbake"):
        scene.unbake.source = "BACKGROUND"
    if others:
        warnings.append(
            f"Recover would also use the photos of {listing(others, 3)}, which were in the scene before. "
            "Delete those cameras, or import into a new scene."
        )
    context.view_layer.update()
    return warnings
