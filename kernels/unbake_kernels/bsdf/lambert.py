"""The white Lambertian lobe. Times its cosine, it is its own sampling density."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from ..core.arrays import Float, Vec2, Vec3, basis


def cosine_pdf(normal: Vec3, direction: Vec3) -> Float:
    return dr.maximum(dr.dot(direction, normal), 0) * dr.inv_pi


def cosine_direction(normal: Vec3, sample: Vec2) -> Vec3:
    local = mi.warp.square_to_cosine_hemisphere(mi.Point2f(sample))
    tangent, bitangent = basis(normal)
    return tangent * local.x + bitangent * local.y + normal * local.z
