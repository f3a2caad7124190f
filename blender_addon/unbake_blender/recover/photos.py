"""The scene's cameras and their photos."""

import time
from pathlib import Path
from typing import Any

import bpy

from unbake.formats.errors import UnbakeError
from unbake.formats.names import file_name
from unbake.formats.photos import require_photos, ticked

from ..export.cameras import background_image, cameras_by_name, is_left_out, photo_path, scene_cameras

LISTING_SECONDS = 1  # for which a panel trusts its last listing of the folder

_recent: dict[tuple[Any, ...], tuple[float, dict[str, Path], str]] = {}


def _folder(scene: Any) -> Path | None:
    settings = scene.unbake
    if settings.source == "BACKGROUND":
        return None
    if not settings.photos:
        raise UnbakeError("Choose the folder that holds the photos, or import a capture.")
    if settings.photos.startswith("//") and not bpy.data.filepath:
        raise UnbakeError(
            "The photo folder is relative to a file that is not saved. Save it, or give the full path."
        )
    return Path(bpy.path.abspath(settings.photos)).absolute()


def left_out(scene: Any) -> list[str]:
    """The names of the cameras whose photos are unticked."""
    return [camera.name for camera in scene_cameras(scene) if is_left_out(camera)]


def find_photos(scene: Any) -> tuple[dict[str, Path], list[str]]:
    """Photos by camera name, ticked or not, and warnings."""
    cameras = [camera for camera in scene_cameras(scene) if camera.data.type in ("PERSP", "ORTHO")]
    return require_photos({camera.name: photo_path(camera) for camera in cameras}, _folder(scene))


def photos_for_display(scene: Any) -> tuple[dict[str, Path], str]:
    """Photos by camera name, or why there are none. Panels redraw too often to list a folder each time."""
    key = scene.session_uid, scene.unbake.source, scene.unbake.photos, len(scene.objects)
    if key not in _recent or time.perf_counter() > _recent[key][0] + LISTING_SECONDS or bpy.app.background:
        _recent.clear()
        try:
            _recent[key] = time.perf_counter(), find_photos(scene)[0], ""
        except UnbakeError as error:
            _recent[key] = time.perf_counter(), {}, str(error)
    return _recent[key][1:]


def photo_count(scene: Any) -> str:
    """Empty if there are none."""
    photos = photos_for_display(scene)[0]
    if (used := len(photos.keys() - left_out(scene))) < len(photos):
        return f"{used} of {len(photos)} photos"
    return f"{used} photo{'s' * (used > 1)}" if used else ""


def photo_obstacle(scene: Any) -> str | None:
    """Why a job would have no photo."""
    photos, problem = photos_for_display(scene)
    try:
        ticked(photos, left_out(scene))
    except UnbakeError as error:
        problem = str(error)
    return problem.rstrip(".") or None


def photo_files(scene: Any, folder: Path) -> tuple[dict[str, str], list[str]]:
    """The ticked photos, with packed background images written into `folder`, as the backend reads only files."""
    photos, warnings = find_photos(scene)
    photos, cameras = ticked(photos, left_out(scene)), cameras_by_name(scene)
    for index, name in enumerate(photos if scene.unbake.source == "BACKGROUND" else ()):
        image = background_image(cameras[name])
        if image.packed_file:
            suffix = photos[name].suffix or {"OPEN_EXR": ".exr", "JPEG": ".jpg"}.get(
                image.file_format, ".png"
            )
            photos[name] = folder / f"{index}-{file_name(Path(image.name).stem)}{suffix}"
            photos[name].write_bytes(image.packed_file.data)
        elif image.source != "FILE":
            raise UnbakeError(
                f"The background image {image.name!r} of {name!r} is no single file. Save or pack it."
            )
    return {name: str(path) for name, path in photos.items()}, warnings
