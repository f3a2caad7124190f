"""The nodes that give normals, tangents and displacements."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from ..core.arrays import Float, Vec3, add_up, unit
from .inputs import Options, Outputs, PointNode, Values, pixel_axes
from .point import ShadingPoint

LEAST_STEP = 4e-6  # of the largest coordinate: over a shorter step a bump would be made of rounding errors
BLURRY_PDF = 8.0  # per solid angle: Cycles rounds no edges for a path that has bounced more widely


def _unit_or(vector: Vec3, fallback: Vec3) -> Vec3:
    length = dr.squared_norm(vector)
    return dr.select((length > 1e-30) & dr.isfinite(length), unit(vector), fallback)


def _side(point: ShadingPoint) -> Float:
    return dr.select(point.backfacing, mi.Float(-1), 1)


def bump_offsets(point: ShadingPoint, filter_width: float) -> list[Vec3]:
    """Where a height is sampled, `filter_width` pixels away."""
    least = LEAST_STEP * dr.max(dr.abs(point.position + point.viewer.origin))
    step = dr.maximum(point.viewer.footprint(point.position) * filter_width, least)
    return [axis * step for axis in pixel_axes(point)]


def bump(point: ShadingPoint, inputs: Values, options: Options, rises: list[tuple[Vec3, Float]]) -> Outputs:
    """By the surface gradient (Mikkelsen 2010), from two offsets and the height that is gained over each."""
    (x, rise_x), (y, rise_y) = rises
    normal, in_object = inputs["Normal"], options["space"] == "OBJECT"
    if in_object:
        to_object = point.object_from_world()
        normal, x, y = point.object_normal(normal), to_object.vector(x), to_object.vector(y)
    scale = dr.rcp(dr.maximum(dr.norm(x), 1e-20))  # the products of short steps would underflow
    across_x, across_y = dr.cross(y * scale, normal), dr.cross(normal, x * scale)
    area = dr.dot(x * scale, across_x)
    slope = (across_x * rise_x + across_y * rise_y) * (scale * dr.sign(area))
    distance = inputs["Distance"] * (-1 if options["invert"] == "True" else 1)
    tilted = _unit_or(normal * dr.abs(area) - slope * distance, normal)
    result = unit(dr.lerp(normal, tilted, dr.maximum(inputs["Strength"], 0)))
    return {"Normal": point.world_normal(result) if in_object else result}


def _normal_map(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    local, strength, space = inputs["Color"] * 2 - 1, inputs["Strength"], options["space"]
    if options["convention"] == "DIRECTX":
        local.y = -local.y
    if space == "TANGENT":
        # MikkTSpace leaves the interpolated frame as short as it is.
        normal = add_up(point.object_normal(n) * weight for n, weight in point.corner_normals()) * _side(
            point
        )
        tangent = inputs["Tangent"]
        bitangent = dr.cross(normal, tangent) * inputs["Sign"]
        height = dr.lerp(1, local.z, dr.clip(strength, 0, 1))
        bent = point.world_normal((tangent * local.x + bitangent * local.y) * strength + normal * height)
        return {"Normal": _unit_or(bent * _side(point), inputs["Normal"])}
    if space.startswith("BLENDER"):
        local = local * mi.Vector3f(1, -1, -1)
    mapped = (point.world_normal(local) if space.endswith("OBJECT") else unit(local)) * _side(point)
    return {"Normal": _unit_or(dr.lerp(inputs["Normal"], mapped, dr.maximum(strength, 0)), inputs["Normal"])}


def _tangent(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    """Its Vector is a tangent in object space, or with an axis the generated coordinates to go around it."""
    along, normal = inputs["Vector"], inputs["Normal"]
    if axis := options["axis"]:
        x, y, z = along - 0.5
        along = mi.Vector3f(*{"X": (0, -z, y), "Y": (-z, 0, x), "Z": (-y, x, 0)}[axis])
    around = dr.cross(normal, unit(dr.cross(point.world_normal(along), normal)))
    if "Strand" in inputs:
        return {"Tangent": _unit_or(point.world_from_object().vector(inputs["Strand"]), around)}
    return {"Tangent": around}


def _strand(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    """What Curves Info and Point Info make of attributes in object space. All are zero on a mesh."""
    to_world = point.world_from_object()
    along = unit(to_world.vector(inputs["Tangent"]))
    is_strand = dr.squared_norm(along) > 0
    facing = unit(point.incoming - along * dr.dot(along, point.incoming))
    centre = to_world.point(inputs["Centre"]) + point.viewer.origin
    return {
        "Is Strand": mi.Float(is_strand),
        "Tangent Normal": dr.select(is_strand, facing, 0),
        "Size": inputs["Size"] * dr.norm(to_world.vector(mi.Vector3f(3**-0.5))),
        "Position": dr.select(inputs["Size"] > 0, centre, 0),
    }


def _displacement(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    height = (inputs["Height"] - inputs["Midlevel"]) * inputs["Scale"]
    if options["space"] == "WORLD":
        return {"Displacement": inputs["Normal"] * height}
    return {"Displacement": point.world_from_object().vector(point.object_normal(inputs["Normal"]) * height)}


def _vector_displacement(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    offset = (inputs["Vector"] - inputs["Midlevel"]) * inputs["Scale"]
    if options["space"] == "TANGENT":
        normal, tangent = point.object_normal(point.normal), inputs["Tangent"]
        bitangent = unit(dr.cross(normal, tangent)) * inputs["Sign"]
        offset = tangent * offset.x + normal * offset.y + bitangent * offset.z
    return {
        "Displacement": offset if options["space"] == "WORLD" else point.world_from_object().vector(offset)
    }


def _bevel(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    samples = dr.select(point.ray.least_pdf < BLURRY_PDF, 0, mi.UInt32(inputs["Samples"]))
    return {"Normal": unit(inputs["Normal"] + point.rounded_normal(inputs["Radius"], samples) - point.normal)}


NORMAL_NODES: dict[str, PointNode] = {
    "NORMAL_MAP": _normal_map,
    "TANGENT": _tangent,
    "STRAND": _strand,
    "DISPLACEMENT": _displacement,
    "VECTOR_DISPLACEMENT": _vector_displacement,
    "BEVEL": _bevel,
}
