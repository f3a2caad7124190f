"""Lamps."""

import math
from typing import Any

import numpy as np

from unbake.formats.bundle import Lamp
from unbake.formats.visibility import CAMERA, SHADOW, UNLIMITED

from .. import colors
from .cameras import flat
from .graph.lamps import LampShaders
from .visibility import linking_of, rays_of

LEAST_SPREAD = 0.01  # radians: the kernels widen an area lamp's beam to this


def is_portal(light: Any) -> bool:
    """A portal gives no light. It only guides Cycles' samples of the world."""
    return bool(light.type == "AREA" and light.cycles.is_portal)


def _settings_factor(light: Any, matrix: Any) -> np.ndarray:
    """In the working colour space."""
    factor = np.ones(3) * 2 ** getattr(light, "exposure", 0)
    if getattr(light, "use_temperature", False):
        factor *= light.temperature_color
    if not getattr(light, "normalize", True):
        factor *= light.area(matrix_world=matrix)
    return factor


def power_factor(obj: Any, matrix: Any) -> np.ndarray:
    """All that multiplies a lamp's colour and power, in the working colour space."""
    return _settings_factor(obj.data, matrix) * colors.scene_linear(LampShaders([]).add(obj)[0])


def _shape(obj: Any, warnings: list[str]) -> dict[str, Any]:
    light = obj.data
    if light.type == "SUN":
        return {"angle": light.angle}
    if light.type != "AREA":
        cone = {"angle": light.spot_size, "blend": light.spot_blend} if light.type == "SPOT" else {}
        return {"radius": light.shadow_soft_size, "soft_falloff": light.use_soft_falloff} | cone
    if light.spread < LEAST_SPREAD:
        warnings.append(
            f"The lamp {obj.name!r} is approximated: its Spread is widened to {math.degrees(LEAST_SPREAD):.1f}°."
        )
    size = light.size, light.size if light.shape in ("SQUARE", "DISK") else light.size_y
    return {"size": size, "ellipse": light.shape in ("DISK", "ELLIPSE"), "angle": light.spread}


def export_lamp(
    obj: Any,
    matrix: Any,
    warnings: list[str],
    owner: Any = None,
    *,
    shaders: LampShaders | None = None,
    item: Any = None,
) -> Lamp:
    """`shaders` collects its graph, and `item` is the lamp among a depsgraph's `object_instances`."""
    light, shape = obj.data, _shape(obj, warnings)
    tint, shader = (shaders or LampShaders(warnings)).add(obj, item)
    power = np.array(light.color) * light.energy * _settings_factor(light, matrix)
    if not np.array_equal(tint, np.ones(3)):
        power *= colors.scene_linear(tint)
    if light.type == "AREA" and not (np.array(matrix)[:3, :2] * shape["size"]).any(0).all():
        power *= 0  # it has no area
    rays = rays_of(obj, owner or obj) & ~SHADOW | SHADOW * light.use_shadow
    return Lamp(
        obj.name,
        light.type,
        flat(matrix),
        colors.rgb(power),
        camera_visible=bool(rays & CAMERA) and light.type != "SUN",
        reflected=light.cycles.use_multiple_importance_sampling,
        rays=rays | CAMERA,
        linking=linking_of(obj, owner or obj),
        max_bounces=min(light.cycles.max_bounces, UNLIMITED),
        shadow_catcher=obj.is_shadow_catcher,
        shader=shader,
        **shape,
    )
