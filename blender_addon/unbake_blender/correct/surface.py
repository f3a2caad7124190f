"""Finding points on the recovered objects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mathutils import Vector

from ..writeback import switch
from ..writeback.stand_in import SINGULAR


def shown(owner: Any) -> Any:
    """The object that has an owner's recovered textures."""
    return switch.stand_in_of(owner) or owner


def placement(owner: Any) -> np.ndarray:
    return np.array(shown(owner).matrix_world, float)


def scale_of(matrix: np.ndarray) -> float:
    return float(abs(np.linalg.det(matrix[:3, :3])) ** (1 / 3))


@dataclass(frozen=True)
class Spot:
    owner: Any
    location: tuple[float, ...]  # in its space
    position: np.ndarray  # in the world


class Surface:
    """The recovered objects that are visible. Others, such as panes of glass, are not in a stroke's way."""

    def __init__(self, context: Any) -> None:
        owners = [
            obj for obj in context.scene.objects if switch.has_recovery(obj) and shown(obj).type == "MESH"
        ]
        viewport = context.space_data if getattr(context.space_data, "type", "") == "VIEW_3D" else None
        context.view_layer.update()
        matrices = (
            (owner, placement(owner)) for owner in owners if shown(owner).visible_get(viewport=viewport)
        )
        self.parts = [
            (owner, m, np.linalg.inv(m)) for owner, m in matrices if abs(np.linalg.det(m)) > SINGULAR
        ]

    def along(self, origin: Any, direction: Any) -> Spot | None:
        """The first on a ray."""
        return self._closest(
            origin,
            lambda obj, start, turn: obj.ray_cast(start, Vector(turn @ np.array(direction)).normalized()),
        )

    def nearest(self, position: Any) -> Spot | None:
        return self._closest(position, lambda obj, start, _: obj.closest_point_on_mesh(start))

    def _closest(self, position: Any, search: Any) -> Spot | None:
        position, spots = np.array(position, float), []
        for owner, matrix, inverse in self.parts:
            found, location, *_ = search(
                shown(owner), inverse[:3, :3] @ position + inverse[:3, 3], inverse[:3, :3]
            )
            if found:
                spots.append(Spot(owner, tuple(location), matrix[:3, :3] @ location + matrix[:3, 3]))
        return min(spots, key=lambda spot: float(np.linalg.norm(spot.position - position)), default=None)
