"""Regions that the artist edits as the box of an empty."""

from typing import Any

import bpy
import numpy as np


def is_empty(_: Any, obj: Any) -> bool:
    return bool(obj.type == "EMPTY")


def corners_of(empty: Any) -> tuple[float, ...] | None:
    """The lowest and the highest corner of the world's box around it."""
    if empty is None:
        return None
    matrix = np.array(empty.matrix_world, float)
    half = np.abs(matrix[:3, :3]).sum(1) * empty.empty_display_size
    return (*(matrix[:3, 3] - half).tolist(), *(matrix[:3, 3] + half).tolist())


def add_box(scene: Any, name: str, corners: np.ndarray, least: float = 0.0) -> Any:
    """`corners` is (2, 3), and `least` is half of the shortest side that it may get."""
    empty = bpy.data.objects.new(name, None)
    empty.empty_display_type, empty.show_in_front = "CUBE", True
    empty.location, empty.scale = corners.mean(0), np.maximum(np.ptp(corners, axis=0) / 2, least)
    scene.collection.objects.link(empty)
    return empty
