"""Which way is up. Photographers tilt a camera freely but seldom roll it, so its right axis stays level."""

import numpy as np
from scipy.spatial.transform import Rotation

from .model import Photo
from .text import pose

RIGHT, UP, BACK = range(3)  # the columns of a camera's axes
ROLL = 0.15  # the sine of a roll beyond which a photo hardly counts
PULL = 0.003  # towards the photos' mean up; it decides only where they all face one way
FAR = 1000  # times the capture's size: so far out, single precision is too coarse
FARTHEST = 1e5  # units, whatever its size
ROUNDS = 20  # of reweighting the photos by their roll
LEAST_MEAN_UP = 0.15  # the length of the photos' mean up, below which they cancel
# Portrait photos without tags. A roll is the median sine.
LEAST_PHOTOS = 8  # to tell them by
SIDEWAYS_ROLL = 0.1  # the least that they have as they are stored ...
SIDEWAYS_RATIO = 3  # ... and the least by which turning them must divide it
AGREES = 0.9  # the cosine at which the format's up decides which way they turn
LOOKS_UP = -0.1  # the mean height of the cameras' back axes, below which they would be looking up
# A format's up is contradicted by ...
CONTRADICTING_ROLL = 0.2  # ... this roll about it,
CONTRADICTING_RATIO = 2  # if that is this many times the roll about the estimate,
UPSIDE_DOWN = -0.5  # or by this mean cosine to the photos' ups


def roll(turns: int) -> np.ndarray:
    """4x4: the camera of a photo from that of the same photo after these quarter turns anticlockwise."""
    return pose(np.linalg.matrix_power(np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]]), turns % 4), 0)


def _estimate(axes: np.ndarray) -> np.ndarray:
    right = axes[:, :, RIGHT]
    # Where the photos' ups cancel, as on a drone's flight to and fro, the cameras are looking down.
    guess = axes[:, :, UP].mean(0) + 1e-3 * axes[:, :, BACK].mean(0)
    guess = guess if np.linalg.norm(guess) > LEAST_MEAN_UP else guess + axes[:, :, BACK].mean(0)
    up = guess = guess / np.linalg.norm(guess) if guess.any() else axes[0, :, UP]
    for _ in range(ROUNDS):
        weights = 1 / (1 + (right @ up / ROLL) ** 2) ** 2
        spread = (right.T * weights) @ right / weights.sum() - PULL * np.outer(guess, guess)
        up = np.linalg.eigh(spread)[1][:, 0]
    return up if up @ guess > 0 else -up


def _axes(photos: list[Photo], turns: int = 0) -> np.ndarray:
    return np.array([p.capture_from_camera @ roll(p.upright_turns + turns) for p in photos])[:, :3, :3]


def _roll_about(axes: np.ndarray, up: np.ndarray) -> float:
    return float(np.median(np.abs(axes[:, :, RIGHT] @ up)))


def sideways_turns(photos: list[Photo], convention: tuple[float, ...] | None) -> int:
    """The turns that stand them up, if all are portrait photos that have lost their EXIF tags."""
    if len(photos) < LEAST_PHOTOS or any(photo.upright_turns or photo.file_turns for photo in photos):
        return 0
    stored, clockwise = _axes(photos), _axes(photos, 3)
    up = _estimate(clockwise)
    rolled = _roll_about(stored, _estimate(stored))
    if rolled < max(SIDEWAYS_ROLL, SIDEWAYS_RATIO * _roll_about(clockwise, up)):
        return 0
    if convention and abs(up @ convention) > AGREES:
        return 3 if up @ convention > 0 else 1
    # Cameras look down more than up. Where they do neither, clockwise is what phones need.
    return 1 if (clockwise[:, :, BACK] @ up).mean() < LOOKS_UP else 3


def _up(axes: np.ndarray, convention: tuple[float, ...] | None) -> np.ndarray:
    estimate = _estimate(axes)
    if convention is None:
        return estimate
    stated = np.array(convention)
    rolled, least = _roll_about(axes, stated), _roll_about(axes, estimate)
    contradicted = rolled > max(CONTRADICTING_ROLL, CONTRADICTING_RATIO * least)
    contradicted |= (axes[:, :, UP] @ stated).mean() < UPSIDE_DOWN
    return estimate if contradicted else stated


def world_from_capture(photos: list[Photo], convention: tuple[float, ...] | None) -> np.ndarray:
    """The smallest turn that makes Z up. A format's `convention` holds unless the cameras contradict it."""
    up = _up(_axes(photos), convention)
    places = np.array([p.capture_from_camera[:3, 3] for p in photos])
    axis = np.cross(up, (0, 0, 1))
    sine = np.linalg.norm(axis)
    turn = Rotation.from_rotvec((axis / sine if sine > 1e-9 else np.eye(3)[0]) * np.arctan2(sine, up[2]))
    middle = places.mean(0)
    size = float(np.ptp(places, axis=0).max())
    far = np.linalg.norm(middle) > min(FAR * max(size, 1.0), FARTHEST)
    return pose(turn.as_matrix(), -turn.apply(middle) if far else 0)
