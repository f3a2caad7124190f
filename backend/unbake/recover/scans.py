"""A scan that still wears its baked textures is to be fitted like one without."""

from dataclasses import replace

import numpy as np

from ..formats.bundle import Bundle, Input, Material
from ..formats.settings import RecoverSettings
from ..triangles import Triangles
from .problem import is_fitted

GREY = np.array([[[0.5, 0.5, 0.5, 1]]], np.float16)
UV_SLACK = 1e-3  # by which the UVs of an atlas may leave the unit square


def without_replaced_colors(bundle: Bundle, settings: RecoverSettings) -> Bundle:
    """Textures that only give a base colour which the fit replaces shrink to one texel, and so take no memory."""
    staying = {i for one in bundle.instances if not one.recover for i in bundle.meshes[one.mesh].materials}
    needed = {
        value.texture
        for index, material in enumerate(bundle.materials)
        for name, value in vars(material).items()
        if isinstance(value, Input)
        and (name != "base_color" or index in staying or not is_fitted(material, settings))
    }
    graphs = list(bundle.lamp_shaders.values())
    for index, material in enumerate(bundle.materials):
        whole = material.graph if index in staying or not is_fitted(material, settings) else None
        graphs += [graph for graph in (whole, material.kept) if graph]
    needed |= {texture for graph in graphs for texture in graph.textures()}
    textures = [x if i in needed else x.with_tiles(lambda _: GREY) for i, x in enumerate(bundle.textures)]
    return replace(bundle, textures=textures)


def with_pages_joined(bundle: Bundle, triangles: Triangles) -> Triangles:
    """For telling which surfaces are alike. The pages of a scan's atlas are materials that say nothing of that.

    They are those of one mesh which differ only in their base colour's texture, and do not repeat it.
    """
    beyond = (np.abs(triangles.uv - 0.5) > 0.5 + UV_SLACK).any((1, 2))
    repeated = set(np.unique(triangles.materials[beyond]).tolist())
    joined = np.arange(len(bundle.materials))
    for mesh in bundle.meshes:
        firsts: dict[Material, int] = {}
        for index in mesh.materials:
            material = bundle.materials[index]
            if material.base_color.texture >= 0 and index not in repeated:
                rest = replace(material, name="", base_color=replace(material.base_color, texture=0))
                joined[index] = firsts.setdefault(rest, joined[index])
    return replace(triangles, materials=joined[triangles.materials])
