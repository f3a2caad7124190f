"""Math, Vector Math, Map Range and Clamp."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import drjit as dr
import mitsuba as mi

from ...core.arrays import Bool, Float, Vec3, unit
from . import safe
from .interface import NodeFunction, Options, Sockets, Table, is_on

LEAST_TOLERANCE = 2.0**-23  # of Compare: single precision's epsilon


def _truth(condition: Bool) -> Float:
    return dr.select(condition, mi.Float(1), 0)


def _smooth_minimum(a: Float, b: Float, width: Float) -> Float:
    overlap = safe.quotient(dr.maximum(width - dr.abs(a - b), 0), width)
    return dr.fmin(a, b) - overlap * overlap * overlap * width / 6


def _floored_modulo(a: Float, b: Float) -> Float:
    return dr.select(b != 0, a - dr.floor(a / b) * b, 0)


def _ping_pong(a: Float, b: Float) -> Float:
    return dr.abs(safe.fraction(safe.quotient(a - b, 2 * b)) * 2 * b - b)


# By the number of their operands.
UNARY: dict[str, Callable[..., Float]] = {
    "SQRT": dr.safe_sqrt,
    "INVERSE_SQRT": lambda a: dr.select(a > 0, 1 / dr.sqrt(a), 0),
    "ABSOLUTE": dr.abs,
    "EXPONENT": dr.exp,
    "SIGN": lambda a: dr.select(a == 0, 0, dr.sign(a)),
    "ROUND": lambda a: dr.floor(a + 0.5),
    "FLOOR": dr.floor,
    "CEIL": dr.ceil,
    "TRUNC": dr.trunc,
    "FRACT": safe.fraction,
    "FRACTION": safe.fraction,
    "SINE": dr.sin,
    "COSINE": dr.cos,
    "TANGENT": dr.tan,
    "ARCSINE": dr.safe_asin,
    "ARCCOSINE": dr.safe_acos,
    "ARCTANGENT": dr.atan,
    "SINH": dr.sinh,
    "COSH": dr.cosh,
    "TANH": dr.tanh,
    "RADIANS": lambda a: a * (math.pi / 180),
    "DEGREES": lambda a: a * (180 / math.pi),
}
BINARY: dict[str, Callable[..., Float]] = {
    "ADD": operator.add,
    "SUBTRACT": operator.sub,
    "MULTIPLY": operator.mul,
    "DIVIDE": safe.quotient,
    "POWER": safe.power,
    "LOGARITHM": lambda a, b: dr.select((a > 0) & (b > 0), safe.quotient(dr.log(a), dr.log(b)), 0),
    "MINIMUM": dr.fmin,
    "MAXIMUM": dr.fmax,
    "LESS_THAN": lambda a, b: _truth(a < b),
    "GREATER_THAN": lambda a, b: _truth(a > b),
    "MODULO": safe.modulo,
    "FLOORED_MODULO": _floored_modulo,
    "SNAP": lambda a, b: dr.floor(safe.quotient(a, b)) * b,
    "PINGPONG": _ping_pong,
    "ARCTAN2": safe.angle,
}
TERNARY: dict[str, Callable[..., Float]] = {
    "MULTIPLY_ADD": dr.fma,
    "COMPARE": lambda a, b, c: _truth((a == b) | (dr.abs(a - b) <= dr.maximum(c, LEAST_TOLERANCE))),
    "SMOOTH_MIN": _smooth_minimum,
    "SMOOTH_MAX": lambda a, b, c: -_smooth_minimum(-a, -b, c),
    "WRAP": lambda a, high, low: low + _floored_modulo(a - low, high - low),
}
OPERATIONS = {
    name: (function, count)
    for count, family in enumerate((UNARY, BINARY, TERNARY), 1)
    for name, function in family.items()
}


def _operands(inputs: Sockets, name: str, count: int) -> list[Any]:
    return [inputs[name + suffix] for suffix in ("", "_001", "_002")[:count]]


def scalar_math(inputs: Sockets, options: Options, _: Table) -> Sockets:
    function, count = OPERATIONS[options["operation"]]
    value = function(*_operands(inputs, "Value", count))
    return {"Value": safe.saturate(value) if is_on(options, "use_clamp") else value}


def _reflect(incident: Vec3, normal: Vec3) -> Vec3:
    return incident - unit(normal) * (2 * dr.dot(incident, unit(normal)))


def _refract(incident: Vec3, normal: Vec3, eta: Float) -> Vec3:
    cosine = dr.dot(incident, unit(normal))
    beyond = 1 - eta * eta * (1 - cosine * cosine)
    return dr.select(beyond < 0, 0, incident * eta - unit(normal) * (eta * cosine + dr.safe_sqrt(beyond)))


# What is not done component by component: the function, its count of vectors, and its output.
GEOMETRIC: dict[str, tuple[Callable[..., Any], int, str]] = {
    "CROSS_PRODUCT": (dr.cross, 2, "Vector"),
    "PROJECT": (lambda a, b: b * safe.quotient(dr.dot(a, b), dr.squared_norm(b)), 2, "Vector"),
    "REFLECT": (_reflect, 2, "Vector"),
    "REFRACT": (_refract, 2, "Vector"),
    "FACEFORWARD": (lambda a, b, c: dr.select(dr.dot(b, c) < 0, a, -a), 3, "Vector"),
    "SCALE": (operator.mul, 1, "Vector"),
    "NORMALIZE": (unit, 1, "Vector"),
    "DOT_PRODUCT": (dr.dot, 2, "Value"),
    "DISTANCE": (lambda a, b: dr.norm(a - b), 2, "Value"),
    "LENGTH": (dr.norm, 1, "Value"),
}


def vector_math(inputs: Sockets, options: Options, _: Table) -> Sockets:
    operation = options["operation"]
    if operation not in GEOMETRIC:
        function, count = OPERATIONS[operation]
        return {"Vector": safe.each(function, *_operands(inputs, "Vector", count))}
    function, count, output = GEOMETRIC[operation]
    scale = [inputs["Scale"]] if operation in ("REFRACT", "SCALE") else []
    return {output: function(*_operands(inputs, "Vector", count), *scale)}


def _between(value: Float, a: Float, b: Float) -> Float:
    return safe.clamp(value, dr.minimum(a, b), dr.maximum(a, b))


def clamp(inputs: Sockets, options: Options, _: Table) -> Sockets:
    function = _between if options["clamp_type"] == "RANGE" else safe.clamp
    return {"Result": function(inputs["Value"], inputs["Min"], inputs["Max"])}


def _remap(kind: str, value: Float, start: Float, end: Float, low: Float, high: Float, steps: Float) -> Float:
    share = safe.quotient(value - start, end - start)
    if kind == "STEPPED":
        share = dr.select(steps > 0, dr.floor(share * (steps + 1)) / steps, 0)
    elif kind != "LINEAR":
        share = safe.smoothstep(share) if kind == "SMOOTHSTEP" else safe.fade(safe.saturate(share))
    return low + share * (high - low)


def map_range(inputs: Sockets, options: Options, _: Table) -> Sockets:
    remap = functools.partial(_remap, options["interpolation_type"])
    ends = ("From Min", "From Max", "To Min", "To Max")
    if options["data_type"] == "FLOAT":
        start, end, low, high = (inputs[name] for name in ends)
        value = dr.select(
            start == end, 0, remap(inputs["Value"], start, end, low, high, inputs.get("Steps", low))
        )
        return {"Result": _between(value, low, high) if is_on(options, "clamp") else value}
    start, end, low, high = (inputs[name.replace(" ", "_") + "_FLOAT3"] for name in ends)
    vector = safe.each(remap, inputs["Vector"], start, end, low, high, inputs.get("Steps_FLOAT3", low))
    return {"Vector": safe.each(_between, vector, low, high) if is_on(options, "clamp") else vector}


FUNCTIONS: dict[str, NodeFunction] = {
    "VALUE": lambda inputs, *_: {"Value": inputs["Value"]},
    "MATH": scalar_math,
    "VECT_MATH": vector_math,
    "CLAMP": clamp,
    "MAP_RANGE": map_range,
}
