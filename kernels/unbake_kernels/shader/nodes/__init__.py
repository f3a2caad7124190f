"""Blender's shader nodes that are pure functions of their inputs, with the values that Cycles gives them."""

from . import arithmetic, color, gabor, mix, noise, patterns, radial_tiling, tables, vectors, voronoi
from .interface import NodeFunction

FUNCTIONS: dict[str, NodeFunction] = {
    kind: function
    for family in (arithmetic, color, gabor, mix, noise, patterns, radial_tiling, tables, vectors, voronoi)
    for kind, function in family.FUNCTIONS.items()
}
