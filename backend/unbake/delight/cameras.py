"""Cameras that together see the front of the whole scan.

Each candidate looks back at a point of the surface from its front: from afar where the way is free, as around an
object or above terrain, and else from within the room that there is. The best are then taken one by one.
"""

import math

import mitsuba as mi
import numpy as np

from unbake_kernels.core.arrays import Vec3, upload
from unbake_kernels.scene.camera import Rays
from unbake_kernels.scene.geometry import Geometry, intersect

from ..formats.bundle import Camera
from .look import Points

CANDIDATES = 320
PROBES = 3000  # points of the surface, by which they are judged
SCATTER = 0.5  # the length of the random vector that is added to a candidate's normal
FAR = 2.5  # radii of the scan from its centre: where a camera outside stands
ROOM_SHARE = 0.8  # of the free way in front of its point: how far back a camera inside stands
ROOM_SPAN = 2.0  # its frame at unit distance, which is 90 degrees
LEAST_WAY = 0.02  # radii: with less in front of it, a point lies in a crevice and proposes no camera
LIFT = 1e-3  # radii, by which a ray clears the surface
GRAZING = 0.15  # the cosine below which a view of a point is of no use
UNSEEN = 0.02  # of an even share of the pixels: what a place that no camera sees counts as
FRAME_MARGIN = 1.03  # around the scan, for a camera outside


def _vectors(values: np.ndarray) -> Vec3:
    return mi.Vector3f(*(upload(axis, padded=False) for axis in values.T))


def _free_way(geometry: Geometry, origin: np.ndarray, direction: np.ndarray, most: np.ndarray) -> np.ndarray:
    """The distance to the first surface; infinite if that is beyond `most`."""
    hit = intersect(geometry.caster, Rays(_vectors(origin), _vectors(direction), upload(most, padded=False)))
    return np.where(hit.valid.numpy(), hit.distance.numpy(), np.inf)


def _pose(position: np.ndarray, back: np.ndarray) -> np.ndarray:
    """Upright, unless it looks straight up or down."""
    right = np.cross((0, 0, 1) if abs(back[2]) < 0.99 else (0, 1, 0), back)
    right /= np.linalg.norm(right)
    matrix = np.eye(4)
    matrix[:3] = np.c_[right, np.cross(back, right), back, position]
    return matrix


def _candidates(geometry: Geometry, points: Points, radius: float) -> list[tuple[np.ndarray, float]]:
    """Poses, and the side of each one's frame at unit distance."""
    random = np.random.default_rng(0)
    position, normal = points.position[-CANDIDATES:], points.normal[-CANDIDATES:]
    scatter = random.normal(size=normal.shape)
    back = normal + SCATTER * scatter / np.linalg.norm(scatter, axis=1, keepdims=True)
    back /= np.linalg.norm(back, axis=1, keepdims=True)
    way = _free_way(geometry, position + LIFT * radius * normal, back, np.full(len(back), 4 * radius))
    centre = (points.position.min(0) + points.position.max(0)) / 2
    found = []
    for start, direction, length in zip(position, back, way, strict=True):
        if math.isinf(length):
            pose = _pose(centre + FAR * radius * direction, direction)
            local = (points.position - pose[:3, 3]) @ pose[:3, :3]
            found.append((pose, 2 * FRAME_MARGIN * float(np.abs(local[:, :2] / local[:, 2:]).max())))
        elif length > LEAST_WAY * radius:
            found.append((_pose(start + ROOM_SHARE * length * direction, direction), ROOM_SPAN))
    return found or [(_pose(centre + FAR * radius * back[0], back[0]), 1.0)]


def _density(geometry: Geometry, probes: Points, pose: np.ndarray, span: float, lift: float) -> np.ndarray:
    """The share of the camera's frame that a unit of area around each probe fills; 0 where it is not seen."""
    start = probes.position + lift * probes.normal
    offset = pose[:3, 3] - start
    distance = np.linalg.norm(offset, axis=1) + 1e-20
    direction = offset / distance[:, None]
    local = offset @ pose[:3, :3]
    cosine = (direction * probes.normal).sum(1)
    seen = (np.abs(local[:, :2]).max(1) < span / 2 * local[:, 2]) & (cosine > GRAZING)
    seen &= np.isinf(_free_way(geometry, start, direction, distance))
    return np.where(seen, cosine * distance / (span**2 * np.where(seen, local[:, 2], 1) ** 3), 0)


def place_cameras(geometry: Geometry, points: Points, area: float, count: int) -> list[Camera]:
    """With square frames. `area` is that of the surface which the points lie on."""
    radius = float(np.linalg.norm(np.ptp(points.position, axis=0))) / 2
    candidates = _candidates(geometry, points, radius)
    probes = Points(points.position[:PROBES], points.normal[:PROBES])
    # In units of what each probe would get, if all frames were spread evenly over the surface.
    shares = np.array([_density(geometry, probes, *one, LIFT * radius) for one in candidates]) * area / count
    total = np.zeros(shares.shape[1])
    cameras = []
    for index in range(min(count, len(candidates))):
        # The logarithm makes a first view of a place worth more than another of one that is seen well.
        best = int(np.log(total + shares.clip(max=1) + UNSEEN).sum(1).argmax())
        total += shares[best].clip(max=1)
        shares[best] = 0
        pose, span = candidates[best]
        clip = (LIFT * radius, 4 * FAR * radius)
        cameras.append(Camera(f"View {index + 1:02}", tuple(pose.ravel().tolist()), span=span, clip=clip))
    return cameras
