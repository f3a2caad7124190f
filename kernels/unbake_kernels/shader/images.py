"""The Image Texture and the Environment Texture: from a vector to a place in the image."""

from __future__ import annotations

from collections.abc import Callable

import drjit as dr
import mitsuba as mi

from ..core.arrays import Float, Vec3, Vec4, divide, if_any, unit, xyz
from .inputs import Options, Outputs, Values

Lookup = Callable[[Float, Float], Vec4]


def _longitude(v: Vec3) -> Float:
    return dr.select((v.x == 0) & (v.y == 0), 0, 0.5 - dr.atan2(v.x, v.y) * dr.inv_two_pi)


def _latitude(v: Vec3) -> Float:
    return 1 - dr.safe_acos(unit(v).z) * dr.inv_pi


def _box_weights(normal: Vec3, blend: Float) -> Vec3:
    """Of the three axes. Each pair fades over the middle `blend` of its arc, and all three where those meet."""
    n = divide(dr.abs(normal), dr.sum(dr.abs(normal)))
    limit = (1 + blend) / 2
    weights = divide((2 - limit) * n + (limit - 1), blend)
    for least in (1, 0, 2):
        a, b = (axis for axis in range(3) if axis != least)
        share = dr.clip(divide(divide(n[a], n[a] + n[b]) - (1 - limit), blend), 0, 1)
        pair = mi.Vector3f(0)
        pair[a], pair[b] = share, 1 - share
        weights = dr.select(n[least] < (1 - limit) * (n[a] + n[b]), pair, weights)
    weights = dr.select(blend > 0, weights, mi.Vector3f(1, 0, 0))
    for most in range(3):
        a, b = (axis for axis in range(3) if axis != most)
        alone = n[most] > limit * (n[most] + dr.maximum(n[a], n[b]))
        weights = dr.select(alone, mi.Vector3f(*(float(axis == most) for axis in range(3))), weights)
    return weights


def _box(at: Vec3, normal: Vec3, blend: Float, lookup: Lookup) -> Vec4:
    """No side shows the image mirrored."""

    def side(weight: Float, u: Float, v: Float) -> Vec4:
        return if_any(weight > 0, lambda: lookup(u, v) * weight, mi.Vector4f(0))

    weights = _box_weights(normal, blend)
    return (
        side(weights.x, dr.select(normal.x < 0, 1 - at.y, at.y), at.z)
        + side(weights.y, dr.select(normal.y > 0, 1 - at.x, at.x), at.z)
        + side(weights.z, dr.select(normal.z > 0, 1 - at.y, at.y), at.x)
    )


def _image(inputs: Values, options: Options, lookup: Lookup) -> Outputs:
    at, projection = inputs["Vector"], options["projection"]
    if projection == "BOX":
        texel = _box(at, inputs["Normal"], inputs["Blend"], lookup)
    elif projection == "SPHERE":
        texel = lookup(_longitude(at - 0.5), _latitude(at - 0.5))
    elif projection == "TUBE":
        texel = lookup(_longitude(at - 0.5), at.z)
    else:
        texel = lookup(at.x, at.y)
    return {"Color": xyz(texel), "Alpha": texel.w}


def _environment(inputs: Values, options: Options, lookup: Lookup) -> Outputs:
    direction = unit(inputs["Vector"])
    if options["projection"] == "MIRROR_BALL":
        normal = unit(direction - mi.Vector3f(0, 1, 0))
        return {"Color": xyz(lookup((normal.x + 1) / 2, (normal.z + 1) / 2))}
    u = 0.5 - dr.atan2(direction.y, direction.x) * dr.inv_two_pi
    return {"Color": xyz(lookup(u, _latitude(direction)))}


IMAGE_NODES: dict[str, Callable[[Values, Options, Lookup], Outputs]] = {
    "TEX_IMAGE": _image,
    "TEX_ENVIRONMENT": _environment,
}
