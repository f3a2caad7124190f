"""Where the cameras stand, and the rig that relights a scene. A pose is `world_from_camera`, looking down -Z."""

import numpy as np
from scipy.spatial.transform import Rotation

from ..relight import Rig
from .recipe import Recipe
from .solids import clearance

SENSOR = 36.0  # millimetres wide, as in Blender
ROOM_LENS = 20.0  # millimetres; wide, as rooms are photographed
ORBIT_LENS = 35.0  # millimetres
ASPECT = 3 / 4  # a picture's height over its width
ELBOW_ROOM = 0.45  # metres from a camera or a rig lamp to any surface
GOLDEN_ANGLE = 137.508  # degrees; spreads any number of headings evenly
OUT_OF_FRAME = 1.15  # half frames from the middle, past which a small lamp and its blur are unseen
NEAR_EDGE = (0.8, 0.93)  # half frames from the middle, where a glimpse falls
POSE_ERROR = 0.5  # pixels, root mean square, that a scan's cameras are off
TYPICAL_DEPTH = 3.0  # metres; turns that error into a shift
ATTEMPTS = 5000  # random draws before a recipe is taken to have no such view
RIG_CAMERAS = 3
RIG_POWER = 60.0  # watts a lamp; the score's exposure makes it immaterial
RIG_COLORS = ((1.0, 0.88, 0.75), (0.75, 0.88, 1.0))


def lens(recipe: Recipe) -> float:
    return ORBIT_LENS if recipe.orbit else ROOM_LENS


def direction(azimuth: float, elevation: float) -> np.ndarray:
    return Rotation.from_euler("yz", (-elevation, azimuth), degrees=True).apply((1, 0, 0))


def _pose(eye: np.ndarray, azimuth: float, elevation: float) -> np.ndarray:
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_euler("xz", (90 + elevation, azimuth - 90), degrees=True).as_matrix()
    pose[:3, 3] = eye
    return pose


def _off_centre(pose: np.ndarray, point: tuple[float, ...], focal: float) -> float:
    """0 in the middle of the picture, and 1 on its border."""
    x, y, z = (point - pose[:3, 3]) @ pose[:3, :3]
    return max(abs(x), abs(y) / ASPECT) / -z * 2 * focal / SENSOR if z < 0 else np.inf


def _free_place(recipe: Recipe, rng: np.random.Generator, heights: tuple[float, float]) -> np.ndarray:
    for _ in range(ATTEMPTS):
        place = np.append(rng.uniform(*recipe.bounds)[:2], rng.uniform(*heights))
        if clearance(recipe.solids, place) > ELBOW_ROOM:
            return place
    raise ValueError("The room is too full for a camera.")


def _indoors(recipe: Recipe, rng: np.random.Generator, index: int, glimpse: bool) -> np.ndarray:
    """Looking across the room. Every fourth view looks up, so that the ceiling is seen."""
    for _ in range(ATTEMPTS):
        eye, azimuth = _free_place(recipe, rng, (1.1, 1.8)), index * GOLDEN_ANGLE + rng.uniform(-25, 25)
        pose = _pose(eye, azimuth, rng.uniform(0, 20) if index % 4 == 3 or glimpse else rng.uniform(-30, -8))
        off = _off_centre(pose, recipe.hidden, ROOM_LENS) if recipe.hidden else np.inf
        as_wanted = NEAR_EDGE[0] < off < NEAR_EDGE[1] if glimpse else off > OUT_OF_FRAME
        if as_wanted and eye @ direction(azimuth, 0) < 0:
            return pose
    raise ValueError("No view keeps the hidden lamp where the recipe wants it.")


def _orbiting(recipe: Recipe, rng: np.random.Generator, index: int) -> np.ndarray:
    target = np.mean(recipe.bounds, axis=0) * (1, 1, 1 if recipe.masked else 0.6)
    azimuth, elevation = index * GOLDEN_ANGLE + rng.uniform(-15, 15), -rng.uniform(10, 55)
    eye = target - recipe.orbit * rng.uniform(0.9, 1.1) * direction(azimuth, elevation)
    return _pose(eye, azimuth + rng.uniform(-3, 3), elevation + rng.uniform(-3, 3))


def poses(recipe: Recipe, rng: np.random.Generator, count: int, glimpses: int = 0) -> list[np.ndarray]:
    if recipe.orbit:
        return [_orbiting(recipe, rng, index) for index in range(count)]
    return [_indoors(recipe, rng, index, 0 < index <= glimpses) for index in range(count)]


def disturbed(pose: np.ndarray, rng: np.random.Generator, focal_pixels: float) -> np.ndarray:
    """As structure from motion finds it. A turn and a shift, each along two axes of the picture, share the error."""
    sigma, error = POSE_ERROR / 2 / focal_pixels, np.eye(4)
    error[:3, :3] = Rotation.from_rotvec(rng.normal(0, sigma, 3)).as_matrix()
    error[:3, 3] = rng.normal(0, sigma * TYPICAL_DEPTH, 3)
    return pose @ error


def rig(recipe: Recipe, rng: np.random.Generator) -> Rig:
    """New views, under two lamps indoors and under one of Blender's own panoramas outdoors."""
    cameras = [{"matrix": pose.tolist(), "lens": lens(recipe)} for pose in poses(recipe, rng, RIG_CAMERAS)]
    if recipe.orbit:
        return {"cameras": cameras, "lights": [], "hdri": "courtyard.exr", "draft": True}
    lamp = {"type": "POINT", "radius": 0.2, "power": RIG_POWER}
    lights = [
        lamp | {"location": _free_place(recipe, rng, (1.6, 2.1)).tolist(), "color": c} for c in RIG_COLORS
    ]
    return {"cameras": cameras, "lights": lights, "hdri": None, "draft": True}
