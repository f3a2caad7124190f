"""Lamps."""

from typing import Any

import numpy as np

from unbake.formats.bundle import Lamp
from unbake.formats.visibility import CAMERA, SHADOW, UNLIMITED

from .. import colors
from .cameras import flat
from .nodes import output_node, source
from .visibility import linking_of, rays_of


def _emission_node(light: Any) -> Any:
    """The lamp's Emission node, if that is all there is to its nodes."""
    output = output_node(light)
    shader = source(output.inputs["Surface"]) if output else None
    return (
        shader.node
        if shader and shader.node.type == "EMISSION" and not any(map(source, shader.node.inputs))
        else None
    )


def power_factor(light: Any, matrix: Any) -> np.ndarray:
    """All that multiplies a lamp's colour and power."""
    factor = np.ones(3) * 2 ** getattr(light, "exposure", 0)
    if getattr(light, "use_temperature", False):
        factor *= light.temperature_color
    if not getattr(light, "normalize", True):
        factor *= light.area(matrix_world=matrix)
    if node := _emission_node(light):
        factor *= np.array(node.inputs[0].default_value[:3]) * node.inputs[1].default_value
    return factor


def export_lamp(obj: Any, matrix: Any, warnings: list[str], owner: Any = None) -> Lamp:
    light = obj.data
    power = np.array(light.color) * light.energy * power_factor(light, matrix)
    if output_node(light) and not _emission_node(light):
        warnings.append(f"The lamp {obj.name!r} is approximated, ignoring its nodes.")
    rays = rays_of(obj, owner or obj) & ~SHADOW | SHADOW * light.use_shadow

    shape: dict[str, Any] = {
        "camera_visible": bool(rays & CAMERA) and light.type != "SUN",
        "rays": rays | CAMERA,
        "linking": linking_of(obj, owner or obj),
        "max_bounces": min(light.cycles.max_bounces, UNLIMITED),
        "shadow_catcher": obj.is_shadow_catcher,
    }
    if light.type == "AREA":
        size = light.size, light.size if light.shape in ("SQUARE", "DISK") else light.size_y
        shape |= {"size": size, "ellipse": light.shape in ("DISK", "ELLIPSE"), "angle": light.spread}
    elif light.type == "SUN":
        shape |= {"angle": light.angle}
    else:
        shape |= {"radius": light.shadow_soft_size, "soft_falloff": light.use_soft_falloff}
    if light.type == "SPOT":
        shape |= {"angle": light.spot_size, "blend": light.spot_blend}
    reflected = light.cycles.use_multiple_importance_sampling
    return Lamp(obj.name, light.type, flat(matrix), colors.rgb(power), reflected=reflected, **shape)
