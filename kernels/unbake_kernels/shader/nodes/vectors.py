"""Nodes that move, turn, split and join vectors."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from ...core.arrays import Float, Vec3, unit
from . import safe
from .interface import NodeFunction, Options, Sockets, Table, is_on


def _about(vector: Vec3, axis: int, angle: Float) -> Vec3:
    """Turned about a coordinate axis."""
    sine, cosine = dr.sincos(angle)
    a, b = (axis + 1) % 3, (axis + 2) % 3
    turned = mi.Vector3f(vector)
    turned[a], turned[b] = cosine * vector[a] - sine * vector[b], sine * vector[a] + cosine * vector[b]
    return turned


def _by_euler(vector: Vec3, angles: Vec3, inverse: bool = False) -> Vec3:
    for axis in (2, 1, 0) if inverse else (0, 1, 2):
        vector = _about(vector, axis, -angles[axis] if inverse else angles[axis])
    return vector


def mapping(inputs: Sockets, options: Options, _: Table) -> Sockets:
    kind, vector, scale = options["vector_type"], inputs["Vector"], inputs["Scale"]

    def turn(vector: Vec3, inverse: bool = False) -> Vec3:
        return _by_euler(vector, inputs["Rotation"], inverse) if is_on(options, "rotated") else vector

    if kind == "TEXTURE":
        return {"Vector": safe.each(safe.quotient, turn(vector - inputs["Location"], inverse=True), scale)}
    if kind == "NORMAL":
        return {"Vector": unit(turn(safe.each(safe.quotient, vector, scale)))}
    return {"Vector": turn(vector * scale) + (inputs["Location"] if kind == "POINT" else 0)}


def vector_rotate(inputs: Sockets, options: Options, _: Table) -> Sockets:
    kind, inverse = options["rotation_type"], is_on(options, "invert")
    arm = inputs["Vector"] - inputs["Center"]
    if kind == "EULER_XYZ":
        return {"Vector": _by_euler(arm, inputs["Rotation"], inverse) + inputs["Center"]}
    angle = -inputs["Angle"] if inverse else inputs["Angle"]
    if kind != "AXIS_ANGLE":
        return {"Vector": _about(arm, "XYZ".index(kind[0]), angle) + inputs["Center"]}
    axis = unit(inputs["Axis"])
    sine, cosine = dr.sincos(angle)
    turned = (
        arm * cosine + dr.cross(axis, arm) * sine + axis * (dr.dot(axis, arm) * (1 - cosine))
    )  # Rodrigues
    return {"Vector": dr.select(dr.any(axis != 0), turned + inputs["Center"], inputs["Vector"])}


def normal(inputs: Sockets, *_: object) -> Sockets:
    direction = unit(inputs["Direction"])
    return {"Normal": direction, "Dot": dr.dot(direction, unit(inputs["Normal"]))}


FUNCTIONS: dict[str, NodeFunction] = {
    "MAPPING": mapping,
    "VECTOR_ROTATE": vector_rotate,
    "NORMAL": normal,
    "SEPXYZ": lambda inputs, *_: dict(zip("XYZ", inputs["Vector"], strict=True)),
    "COMBXYZ": lambda inputs, *_: {"Vector": mi.Vector3f(*(inputs[axis] for axis in "XYZ"))},
}
