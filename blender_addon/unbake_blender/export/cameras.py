"""Cameras and the film."""

import os
from dataclasses import replace
from typing import Any

import bpy
from mathutils import Matrix

from unbake.formats.bundle import Aperture, Camera, Film, listing

from .visibility import export_limits

# The standard deviation of each of Cycles' pixel filters, for a width of one.
FILTER_SIGMAS = {"BLACKMAN_HARRIS": 0.277, "GAUSSIAN": 0.25}
BOX_SIGMA = 0.289  # pixels: 1 / sqrt(12), since Cycles' box filter is always one pixel wide
METRES_A_MILLIMETRE = 1e-3  # Cycles ignores the unit scale for a lens
LEAST_F_STOP = 1e-5
LEFT_OUT = "unbake_left_out"  # a camera object's custom property, which needs no add-on to be read


def flat(matrix: Any) -> tuple[float, ...]:
    return (*matrix[0][:], *matrix[1][:], *matrix[2][:], *matrix[3][:])  # it is called for every instance


def background_image(camera: Any) -> Any:
    images = (b.image for b in camera.data.background_images if b.source == "IMAGE" and b.image)
    return next(images, None)


def photo_path(camera: Any) -> str:
    """The file of a camera's background image; for one that has none, its name."""
    image = background_image(camera)
    if image is None:
        return ""
    return (
        os.path.normpath(bpy.path.abspath(image.filepath, library=image.library))
        if image.filepath
        else image.name
    )


def is_left_out(camera: Any) -> bool:
    """Whether the user has unticked its photo."""
    return bool(camera.get(LEFT_OUT))


def cameras_by_name(scene: Any) -> dict[str, Any]:
    """Sorted. A linked camera may have another's name; then the active one counts, or else the local one.

    The active one need not be among the scene's objects.
    """
    cameras: dict[str, Any] = {}
    found = {obj for obj in (*scene.objects, scene.camera) if obj and obj.type == "CAMERA"}
    for obj in sorted(found, key=lambda obj: (obj.name, obj != scene.camera, obj.name_full)):
        cameras.setdefault(obj.name, obj)
    return cameras


def scene_cameras(scene: Any) -> list[Any]:
    return list(cameras_by_name(scene).values())


def _aperture(obj: Any) -> Aperture | None:
    data, dof = obj.data, obj.data.dof
    if not dof.use_dof:
        return None
    focus = dof.focus_distance
    if target := dof.focus_object:
        place = target.matrix_world
        if target.pose and (bone := target.pose.bones.get(dof.focus_subtarget)):
            place = place @ bone.matrix
        forward = obj.matrix_world.col[2].xyz.normalized()
        focus = abs(forward.dot(place.translation - obj.matrix_world.translation))
    focal_length = 1.0 if data.type == "ORTHO" else data.lens * METRES_A_MILLIMETRE
    radius = focal_length / (2 * max(dof.aperture_fstop, LEAST_F_STOP))
    return Aperture(radius, focus, dof.aperture_blades, dof.aperture_rotation, dof.aperture_ratio)


def export_camera(obj: Any) -> Camera:
    data, axes = obj.data, obj.matrix_world.to_3x3().normalized().to_4x4()
    sensor = data.sensor_height if data.sensor_fit == "VERTICAL" else data.sensor_width
    return Camera(
        name=obj.name,
        world_from_camera=flat(Matrix.Translation(obj.matrix_world.translation) @ axes),
        orthographic=data.type == "ORTHO",
        span=data.ortho_scale if data.type == "ORTHO" else sensor / data.lens,
        fit=data.sensor_fit,
        shift=(data.shift_x, data.shift_y),
        clip=(data.clip_start, data.clip_end),
        aperture=_aperture(obj),
    )


def export_cameras(scene: Any, depsgraph: Any, warnings: list[str]) -> list[Camera]:
    cameras, named = [], cameras_by_name(scene)
    if namesakes := [o.name_full for o in scene.objects if o.type == "CAMERA" and o != named[o.name]]:
        warnings.append(
            f"Left out, since another camera has the same name: {listing(namesakes)}. Rename one."
        )
    for original in named.values():
        obj = original.evaluated_get(depsgraph)
        data = obj.data
        if data.type not in ("PERSP", "ORTHO"):
            warnings.append(
                f"The camera {obj.name!r} is left out: only perspective and orthographic ones work."
            )
            continue
        cameras.append(
            replace(export_camera(obj), photo=photo_path(original), left_out=is_left_out(original))
        )
    return cameras


def export_film(scene: Any) -> Film:
    render, cycles = scene.render, scene.cycles
    sigma = FILTER_SIGMAS.get(cycles.pixel_filter_type)
    return Film(
        width=max(render.resolution_x * render.resolution_percentage // 100, 1),
        height=max(render.resolution_y * render.resolution_percentage // 100, 1),
        pixel_aspect=render.pixel_aspect_x / render.pixel_aspect_y,
        filter_sigma=sigma * cycles.filter_width if sigma else BOX_SIGMA,
        transparent=render.film_transparent,
        max_bounces=cycles.max_bounces,
        limits=export_limits(cycles),
        exposure=cycles.film_exposure,
        box_filter=not sigma,
    )
