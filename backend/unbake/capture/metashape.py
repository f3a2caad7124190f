"""Agisoft Metashape's XML, from File > Export > Export Cameras."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ..formats.bundle import listing
from .lens import Distortion, Lens, Projection
from .model import FLIP_YZ, Z_UP, CameraFile, Shot
from .text import (
    SNIFF_BYTES,
    LeftOut,
    Unusable,
    damaged,
    elements,
    number,
    numbers,
    parsing,
    pixels,
    pose,
    read_text,
    unknown_model,
)

MODELS: dict[str, Projection] = {
    "frame": "perspective",
    "fisheye": "fisheye",
    "equidistant_fisheye": "fisheye",
}
EARTH_RADIUS = 6.37e6  # metres
GEOCENTRIC_SLACK = 0.01  # of that: a chunk this near the surface is in geocentric coordinates


def _lens(path: Path, sensor: Element) -> Lens:
    calibrations = sensor.findall("calibration")
    if not calibrations:
        if (kind := sensor.get("type", "frame")) not in MODELS:
            raise unknown_model(path, kind, MODELS)
        raise Unusable(f"{path} has no calibration for the sensor {sensor.get('label')}. Align its photos.")
    calibration = next((c for c in calibrations if c.get("class") == "adjusted"), calibrations[0])
    model = calibration.get("type") or sensor.get("type", "frame")
    if model not in MODELS:
        raise unknown_model(path, model, MODELS)
    resolution = next(iter(calibration.findall("resolution") + sensor.findall("resolution")), None)
    if resolution is None:
        raise KeyError("resolution")
    size = pixels(resolution.get("width"), resolution.get("height"))

    def of(*tags: str) -> tuple[float, ...]:
        return tuple(number(calibration.findtext(tag, "0")) for tag in tags)

    # Its p1 and p2 are OpenCV's p2 and p1.
    distortion = Distortion(
        MODELS[model],
        radial=of("k1", "k2", "k3", "k4"),
        tangential=of("p2", "p1"),
        tangential_gain=of("p3", "p4"),
    )
    if calibration.find("fx") is not None:  # early PhotoScan, which measures from the corner
        fx, fy, cx, cy, skew = of("fx", "fy", "cx", "cy", "skew")
        return Lens(size, (fx, fy), (cx, cy), distortion, skew)
    f, b1, b2, cx, cy = of("f", "b1", "b2", "cx", "cy")
    return Lens(size, (f + b1, f), (size[0] / 2 + cx, size[1] / 2 + cy), distortion, b2)


def _similarity(owner: Element) -> np.ndarray | None:
    transform = owner.find("transform")
    if transform is None or not len(transform):
        return None
    rotation = numbers(transform.findtext("rotation", "1 0 0 0 1 0 0 0 1").split(), 9).reshape(3, 3)
    translation = numbers(transform.findtext("translation", "0 0 0").split(), 3)
    return pose(rotation * number(transform.findtext("scale", "1")), translation)


def _cameras(parent: Element, folder: str = "") -> Iterator[tuple[str, Element]]:
    """A group is named after the folder that its photos were added from."""
    for child in parent:
        if child.tag == "camera":
            yield folder + child.get("label", ""), child
        elif child.tag in ("cameras", "group"):
            yield from _cameras(child, f"{folder}{child.get('label')}/" if child.get("label") else folder)


def _aligned(chunk: Element) -> list[tuple[str, Element, Element]]:
    """Each with the camera that has its transform: itself, or its rig's master."""
    cameras = list(_cameras(chunk))
    posed = {camera.get("id"): camera for _, camera in cameras if camera.findtext("transform", "").strip()}
    found = []
    for name, camera in cameras:
        master = posed.get(camera.get("master_id", ""))
        owner = camera if camera.findtext("transform", "").strip() else master
        if owner is not None and camera.get("enabled") not in ("false", "0"):
            found.append((name, camera, owner))
    return found


def _mount(sensor: Element, scale: float) -> np.ndarray:
    """master_from_camera. The offset is in metres, of which the chunk's unit has `scale`."""
    rotation = numbers(sensor.findtext("rotation", "1 0 0 0 1 0 0 0 1").split(), 9).reshape(3, 3)
    return pose(rotation, numbers(sensor.findtext("location", "0 0 0").split(), 3) / scale)


def _up(capture_from_chunk: np.ndarray | None) -> tuple[float, ...] | None:
    if capture_from_chunk is None:
        return None
    place = capture_from_chunk[:3, 3]
    geocentric = abs(np.linalg.norm(place) / EARTH_RADIUS - 1) < GEOCENTRIC_SLACK
    return tuple(place / np.linalg.norm(place)) if geocentric else Z_UP


def recognises(path: Path) -> bool:
    return path.suffix.lower() == ".xml" and "<chunk" in read_text(path, SNIFF_BYTES)


def read(path: Path) -> CameraFile:
    """Chunks and components have unrelated coordinates, so only the largest of each is read."""
    chunks = list(elements(path).iter("chunk"))
    if not chunks:
        raise damaged(path, "it has no chunk")
    chunk = max(chunks, key=lambda chunk: len(_aligned(chunk)))
    cameras = _aligned(chunk)
    if not cameras:
        return CameraFile([])
    largest = Counter(owner.get("component_id") for *_, owner in cameras).most_common(1)[0][0]
    cameras = [one for one in cameras if one[2].get("component_id") == largest]
    # The chunk's transform repeats that of its active component; the two are never chained.
    owners = [*(c for c in chunk.iter("component") if c.get("id") == largest), chunk]
    with parsing(path, "the chunk's transform"):
        transform = next((matrix for matrix in map(_similarity, owners) if matrix is not None), None)
    capture_from_chunk = np.eye(4) if transform is None else transform
    sensors = {sensor.get("id"): sensor for sensor in chunk.iter("sensor")}
    shots, unusable = [], LeftOut()
    for name, camera, owner in cameras:
        with unusable.trying(name), parsing(path, f"camera {name}"):
            if (sensor := sensors.get(camera.get("sensor_id"))) is None:
                raise KeyError(f"sensor {camera.get('sensor_id')}")
            matrix = capture_from_chunk @ numbers(owner.findtext("transform", "").split(), 16).reshape(4, 4)
            if owner is not camera:
                matrix = matrix @ _mount(sensor, float(np.linalg.norm(capture_from_chunk[:3, 0])))
            orientation = int(camera.findtext("orientation", "1"))
            shots.append(Shot(name, matrix @ FLIP_YZ, _lens(path, sensor), orientation=orientation))
    used = {camera for _, camera, _ in cameras}
    left = [name for chunk in chunks for name, camera in _cameras(chunk) if camera not in used]
    warning = f"Left out as disabled, not aligned, or of a smaller chunk or component: {listing(left)}."
    return CameraFile(
        shots,
        up=_up(transform),
        mesh_frames={} if transform is None else {"original": transform},
        labels=True,
        warnings=[warning] * bool(left) + unusable.warnings(bool(shots)),
    )
