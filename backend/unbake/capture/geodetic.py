"""Camera positions in degrees of longitude and latitude, which are turned into metres."""

import numpy as np

EQUATOR = 6_378_137.0  # metres: WGS 84's larger radius
ECCENTRICITY_SQUARED = 6.694379990141e-3
WIDEST = 0.5  # degrees, or about 50 km: no capture is wider
# Signs that such small numbers are no metres, as factors on their spread:
HEIGHTS_OVER_SPREAD = 20
DISTANCE_OVER_SPREAD = 200  # from zero


def are_degrees(places: np.ndarray) -> bool:
    """Of (n, 3) positions whose file names no unit."""
    spread = float(np.ptp(places[:, :2], axis=0).max())
    reach = np.sort(np.abs(places[:, :2]).max(0))
    if not (0 < spread < WIDEST and reach[0] <= 90 and reach[1] <= 180):
        return False
    return bool(
        np.ptp(places[:, 2]) > HEIGHTS_OVER_SPREAD * spread or reach[1] > DISTANCE_OVER_SPREAD * spread
    )


def _local_axes(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """(n, 3, 3): east, north and up as columns, in geocentric coordinates."""
    east = np.stack([-np.sin(longitude), np.cos(longitude), 0 * longitude], 1)
    up = np.stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], 1
    )
    return np.stack([east, np.cross(up, east), up], 2)


def in_metres(matrices: np.ndarray) -> np.ndarray:
    """(n, 4, 4) poses east, north and up from the first, at height 0. Each rotation was about its own horizon."""
    x, y, height = matrices[:, :3, 3].T
    longitude, latitude = np.radians((y, x) if np.abs(y).max() > 90 else (x, y))
    axes = _local_axes(longitude, latitude)
    radius = EQUATOR / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    ground = axes[:, :, 2] * radius[:, None] * (1, 1, 1 - ECCENTRICITY_SQUARED)
    result = matrices.copy()
    result[:, :3, :3] = axes[0].T @ axes @ matrices[:, :3, :3]
    result[:, :3, 3] = (ground + axes[:, :, 2] * height[:, None] - ground[0]) @ axes[0]
    return result
