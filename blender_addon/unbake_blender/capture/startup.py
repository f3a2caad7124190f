"""The cube of Blender's start-up file, which stands just where an imported scan arrives."""

import itertools
from collections.abc import Collection
from typing import Any

from mathutils import Matrix

from ..state import node_tree
from ..writeback import switch

CORNERS = set(itertools.product((-1.0, 1.0), repeat=3))
SIDES = 6


def is_startup_cube(obj: Any) -> bool:
    """Untouched. Its name says nothing, since that is translated."""
    if obj.type != "MESH" or len(obj.data.vertices) != len(CORNERS) or len(obj.data.polygons) != SIDES:
        return False
    if obj.library or obj.parent or obj.modifiers or obj.constraints or obj.animation_data:
        return False
    trees = [node_tree(slot.material) for slot in obj.material_slots]
    return (
        obj.matrix_basis == Matrix.Identity(4)
        and {tuple(vertex.co) for vertex in obj.data.vertices} == CORNERS
        and not (obj.data.color_attributes or switch.has_recovery(obj))
        and len(trees) == 1  # a cube from the Add menu has no material
        and not (trees[0] and len(trees[0].links) > 1)
    )


def leave_out_startup_cube(context: Any, spared: Collection[Any] = ()) -> list[str]:
    """Hide it, in renders too, which keeps it out of every fit. Returns what to tell the user."""
    shown = (obj for obj in context.view_layer.objects if not (obj.hide_render or obj in spared))
    cubes = [obj for obj in shown if is_startup_cube(obj)]
    for cube in cubes:
        cube.hide_render = True
        cube.select_set(False)
        cube.hide_set(True)
    return [f"The start-up cube {cube.name!r} is hidden, to keep it out of the fit." for cube in cubes]
