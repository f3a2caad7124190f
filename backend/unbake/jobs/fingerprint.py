"""Checksums of what a job was given, by which a resume notices other inputs."""

import dataclasses
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.bundle import (
    Bundle,
    Camera,
    Film,
    Instance,
    Lamp,
    Material,
    Mesh,
    SceneFingerprint,
    Sky,
    Texture,
)
from ..formats.errors import UnbakeError
from ..formats.settings import ProxySettings
from ..formats.store import to_json

READ_BYTES = 1 << 20  # of a file at a time, so that a large photo is never in memory whole
SCENE_TOPICS = {
    "geometry": ("meshes", "instances", "volumes", "origin"),
    "materials": ("materials", "textures"),
    "light": ("lamps", "world"),
}
# Of a bundle's parts, and of settings. Checkpoints with a single checksum were made without them.
LATER_FIELDS: dict[Any, tuple[str, ...]] = {
    Camera: ("left_out", "aperture"),
    SceneFingerprint: ("world",),
    Bundle: ("sky", "lamp_shaders"),
    Film: ("limits", "exposure", "box_filter"),
    Texture: ("udim", "further"),
    Material: ("graph", "kept"),
    Mesh: ("attributes", "stands_for"),
    Instance: ("visibility", "properties"),
    Lamp: ("rays", "linking", "max_bounces", "shadow_catcher", "shader"),
    ProxySettings: ("free_view", "scheme", "residual"),
}


def _of_array(array: np.ndarray) -> str:
    return str(zlib.crc32(np.ascontiguousarray(array).data))


def _of_file(path: Path) -> int:
    checksum = 0
    try:
        with path.open("rb") as file:
            while chunk := file.read(READ_BYTES):
                checksum = zlib.crc32(chunk, checksum)
    except OSError as error:
        raise UnbakeError(f"Cannot read {path}: {error.strerror}. Check its path.") from error
    return checksum


def _default(field: dataclasses.Field[Any]) -> Any:
    return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        # A field at its default is left out, so that one added in a later release changes no fingerprint.
        found = ((f, _plain(getattr(value, f.name))) for f in dataclasses.fields(value))
        return {f.name: item for f, item in found if item != _plain(_default(f))}
    if isinstance(value, dict):
        return sorted((key, _plain(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Path):
        return _of_file(value)
    if isinstance(value, np.ndarray):
        return _of_array(value)
    return float(value) if isinstance(value, int | float | np.number) else value


def fingerprint(value: Any) -> int:
    """Of dataclasses, arrays and plain values. A path stands for its file's content, so files may move."""
    return zlib.crc32(ascii(_plain(value)).encode())


def scene_inputs(bundle: Bundle, *topics: str) -> dict[str, Any]:
    """Those topics of the scene, or all."""
    inputs = {
        topic: [getattr(bundle, name) for name in SCENE_TOPICS[topic]] for topic in topics or SCENE_TOPICS
    }
    if "light" in inputs and (bundle.lamp_shaders or _plain(bundle.sky) != _plain(Sky())):
        inputs["light"] += [bundle.lamp_shaders, bundle.sky]
    return inputs


def photo_inputs(bundle: Bundle, files: dict[str, Path]) -> dict[str, Any]:
    """A camera without a photo has no part in a fit."""
    cameras = [dataclasses.replace(camera, photo="") for camera in bundle.cameras if camera.name in files]
    return {"cameras": cameras, "photos": files}


def _without_later_fields(value: Any) -> Any:
    if isinstance(value, dict):
        kind = next((kind for kind in LATER_FIELDS if list(value) == list(kind.__dataclass_fields__)), None)
        later = LATER_FIELDS[kind] if kind else ()
        return {key: _without_later_fields(x) for key, x in value.items() if key not in later}
    return [_without_later_fields(item) for item in value] if isinstance(value, list) else value


def older_spelling(value: Any) -> Any:
    """Checkpoints with a single checksum took it of this."""
    return _without_later_fields(to_json(value, _of_array))


def older_checksum(spelling: Any) -> int:
    return zlib.crc32(repr(spelling).encode())
