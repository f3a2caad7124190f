"""The nodes that tell of the point, its object, the ray and the camera.

An output may be a function, which is called only if the output is read.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, cast

import drjit as dr
import mitsuba as mi

from ..bsdf.microfacet import fresnel
from ..core.arrays import FAR, Float, Vec3, add_up, divide, mean, unit, xyz
from ..core.rays import RayKind
from .point import ShadingPoint, Space

Values = Mapping[str, Any]  # numbers, colours and vectors, by the identifiers of their sockets
Options = Mapping[str, str]
Outputs = Mapping[str, Any]
PointNode = Callable[[ShadingPoint, Values, Options], Outputs]

LEAST_IOR = 1e-5  # as in Cycles
RAY_KINDS = {
    "Is Camera Ray": RayKind.CAMERA,
    "Is Shadow Ray": RayKind.SHADOW,
    "Is Diffuse Ray": RayKind.DIFFUSE,
    "Is Glossy Ray": RayKind.GLOSSY,
    "Is Singular Ray": RayKind.SINGULAR,
    "Is Reflection Ray": RayKind.REFLECTION,
    "Is Transmission Ray": RayKind.TRANSMISSION,
    "Is Volume Scatter Ray": RayKind.SCATTER,
}
RAY_DEPTHS = {
    "Diffuse Depth": RayKind.DIFFUSE,
    "Glossy Depth": RayKind.GLOSSY,
    "Transmission Depth": RayKind.TRANSMISSION,
}


def _geometry(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    return {
        "Position": lambda: point.position + point.viewer.origin,
        "Normal": point.normal,
        "Smooth Normal": lambda: unit(add_up(normal * weight for normal, weight in point.corner_normals())),
        "True Normal": point.face_normal,
        "Incoming": point.incoming,
        "Parametric": lambda: mi.Vector3f(point.parametric.x, point.parametric.y, 0),
        "Backfacing": lambda: mi.Float(point.backfacing),
        "UV": lambda: mi.Vector3f(point.uv.x, point.uv.y, 0),
        "Object": lambda: point.object_from_world().point(point.position),
        "Location": lambda: point.world_from_object().translation + point.viewer.origin,
    }


def _camera(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    viewer = point.viewer
    local = viewer.camera_from_world().point(point.position)

    def window() -> Vec3:
        flat = mi.Vector2f(local.x, local.y) / dr.select(
            (viewer.orthographic > 0) | (local.z == 0), 1, local.z
        )
        at = (flat - viewer.window_corner) / viewer.window_size
        return mi.Vector3f(at.x, at.y, 0)

    return {
        "View Vector": unit(local),
        "View Z Depth": local.z,
        "View Distance": dr.norm(local),
        "Camera": local,
        "Window": window,
    }


def _attribute(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    color, number = point.attribute(options["name"])
    return {"Color": xyz(color), "Fac": number, "Alpha": color.w}


def _property(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    value = point.instance_property(options["name"])
    return {"Color": xyz(value), "Fac": mean(xyz(value)), "Alpha": value.w}


def _light_path(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    ray = point.ray
    # Cycles counts the step to a light as a bounce.
    to_light = (ray.kind == 0) | ray.has(RayKind.SHADOW)
    return {
        **{name: mi.Float(ray.has(kind)) for name, kind in RAY_KINDS.items()},
        **{name: mi.Float(ray.depth(kind)) for name, kind in RAY_DEPTHS.items()},
        "Ray Length": point.ray_length,
        "Ray Depth": mi.Float(ray.bounces()) + mi.Float(to_light),
        "Transparent Depth": mi.Float(ray.passed),
        "Portal Depth": mi.Float(0),
    }


def _light_falloff(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    endless = point.ray_length >= FAR
    length = dr.select(endless, 1, point.ray_length)
    smooth = dr.select(endless, 0, inputs["Smooth"])
    strength = inputs["Strength"] * dr.select(
        smooth > 0, divide(length * length, smooth + length * length), 1
    )
    return {"Quadratic": strength, "Linear": strength * length, "Constant": strength * length * length}


def _reflectance(point: ShadingPoint, normal: Vec3, ior: Float) -> Float:
    return fresnel(dr.abs(dr.dot(point.incoming, normal)), dr.select(point.backfacing, 1 / ior, ior))[0]


def _fresnel(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    return {"Fac": _reflectance(point, inputs["Normal"], dr.maximum(inputs["IOR"], LEAST_IOR))}


def _layer_weight(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    def facing() -> Float:
        blend = dr.clip(inputs["Blend"], 0, 1 - LEAST_IOR)
        exponent = dr.select(blend < 0.5, 2 * blend, 0.5 / (1 - blend))
        return 1 - dr.power(dr.maximum(dr.abs(dr.dot(point.incoming, inputs["Normal"])), 1e-20), exponent)

    ior = 1 / dr.maximum(1 - inputs["Blend"], LEAST_IOR)
    return {"Fresnel": lambda: _reflectance(point, inputs["Normal"], ior), "Facing": facing}


def _reflection(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    normal = inputs["Normal"]
    return {"Vector": normal * (2 * dr.dot(normal, point.incoming)) - point.incoming}


def _vector_transform(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    vector, source, target = inputs["Vector"], options["convert_from"], options["convert_to"]
    if source == target:
        return {"Vector": vector}
    scene_from_source, source_from_scene = point.transforms(cast(Space, source))
    scene_from_target, target_from_scene = point.transforms(cast(Space, target))
    if options["vector_type"] == "NORMAL":
        return {"Vector": scene_from_target.normal_back(source_from_scene.normal_back(vector))}
    if options["vector_type"] == "VECTOR":
        return {"Vector": target_from_scene.vector(scene_from_source.vector(vector))}
    return {"Vector": target_from_scene.point(scene_from_source.point(vector))}


def _wireframe(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    width = inputs["Size"]
    if options["use_pixel_size"] == "True":
        axes = pixel_axes(point)
        seen = [dr.norm(axis - point.incoming * dr.dot(axis, point.incoming)) for axis in axes]
        width = width * point.viewer.footprint(point.position) * (seen[0] + seen[1]) / 2
    return {"Fac": mi.Float(point.edge_distance() < dr.abs(width) / 2)}


def pixel_axes(point: ShadingPoint) -> tuple[Vec3, Vec3]:
    """The two directions in the face along which Cycles takes differences."""
    n = point.face_normal
    diagonal = mi.Vector3f(dr.select((n.x == n.y) & (n.x == n.z), mi.Float(-1), 1), 1, 1)
    first = unit(dr.cross(diagonal, n))
    return first, dr.cross(n, first)


def _ambient_occlusion(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    normal = unit(inputs["Normal"]) * (-1 if options["inside"] == "True" else 1)
    local = options["only_local"] == "True"
    openness = point.openness(normal, inputs["Distance"], mi.UInt32(inputs["Samples"]), local)
    return {"AO": openness, "Color": inputs["Color"] * openness}


def _affine(point: ShadingPoint, inputs: Values, options: Options) -> Outputs:
    rows = [dr.dot(inputs[axis], inputs["Vector"]) for axis in "XYZ"]
    return {"Vector": mi.Vector3f(*rows) + inputs["Offset"]}


INPUT_NODES: dict[str, PointNode] = {
    "GEOMETRY": _geometry,
    "CAMERA": _camera,
    "ATTRIBUTE": _attribute,
    "PROPERTY": _property,
    "LIGHT_PATH": _light_path,
    "LIGHT_FALLOFF": _light_falloff,
    "FRESNEL": _fresnel,
    "LAYER_WEIGHT": _layer_weight,
    "REFLECTION": _reflection,
    "VECT_TRANSFORM": _vector_transform,
    "WIREFRAME": _wireframe,
    "AMBIENT_OCCLUSION": _ambient_occlusion,
    # What the exporter converts values with:
    "AFFINE": _affine,
    "DOT": lambda point, inputs, options: {"Value": dr.dot(inputs["Vector"], inputs["Weights"])},
    "SPLAT": lambda point, inputs, options: {"Vector": mi.Vector3f(inputs["Value"])},
    "TRUNCATE": lambda point, inputs, options: {"Value": dr.trunc(inputs["Value"])},
    "UNIT": lambda point, inputs, options: {"Vector": unit(inputs["Vector"])},
}
