"""Mix, and the blend modes of its colours. Throughout, `b` is laid over `a` with the factor `t`."""

from __future__ import annotations

from collections.abc import Callable

import drjit as dr
import mitsuba as mi

from ...core.arrays import Float, Vec3
from . import safe
from .color import hsv_from_rgb, rgb_from_hsv
from .interface import NodeFunction, Options, Sockets, Table, is_on


def _screen(a: Vec3, b: Vec3) -> Vec3:
    return 1 - (1 - a) * (1 - b)


def _tinted(a: Vec3, b: Vec3, with_saturation: bool) -> Vec3:
    """`a` with the hue of `b`, if that has one."""
    own, other = hsv_from_rgb(a), hsv_from_rgb(b)
    tinted = rgb_from_hsv(mi.Vector3f(other.x, other.y if with_saturation else own.y, own.z))
    return dr.select(other.y != 0, tinted, a)


# The colour at t = 1, for the modes that are linear in t.
LINEAR_MODES: dict[str, Callable[[Vec3, Vec3], Vec3]] = {
    "MIX": lambda a, b: b,
    "ADD": lambda a, b: a + b,
    "SUBTRACT": lambda a, b: a - b,
    "MULTIPLY": lambda a, b: a * b,
    "DIVIDE": lambda a, b: dr.select(b != 0, a / b, a),
    "DARKEN": dr.minimum,
    "LIGHTEN": dr.maximum,
    "SCREEN": _screen,
    "OVERLAY": lambda a, b: dr.select(a < 0.5, 2 * a * b, 1 - 2 * (1 - a) * (1 - b)),
    "SOFT_LIGHT": lambda a, b: a * ((1 - a) * b + _screen(a, b)),
    "LINEAR_LIGHT": lambda a, b: a + 2 * b - 1,
    "DIFFERENCE": lambda a, b: dr.abs(a - b),
    "HUE": lambda a, b: _tinted(a, b, with_saturation=False),
    "COLOR": lambda a, b: _tinted(a, b, with_saturation=True),
}


def _dodge(a: Vec3, b: Vec3, t: Float) -> Vec3:
    divisor = 1 - b * t
    return dr.select(a == 0, 0, dr.select(divisor > 0, dr.minimum(a / divisor, 1), 1))


def _burn(a: Vec3, b: Vec3, t: Float) -> Vec3:
    divisor = 1 - (1 - b) * t
    return dr.select(divisor > 0, safe.saturate(1 - (1 - a) / divisor), 0)


def _saturation(a: Vec3, b: Vec3, t: Float) -> Vec3:
    hue, saturation, value = hsv_from_rgb(a)
    mixed = rgb_from_hsv(mi.Vector3f(hue, dr.lerp(saturation, hsv_from_rgb(b).y, t), value))
    return dr.select(saturation != 0, mixed, a)


def _value(a: Vec3, b: Vec3, t: Float) -> Vec3:
    hue, saturation, value = hsv_from_rgb(a)
    return rgb_from_hsv(mi.Vector3f(hue, saturation, dr.lerp(value, dr.max(b), t)))


OTHER_MODES: dict[str, Callable[[Vec3, Vec3, Float], Vec3]] = {
    "EXCLUSION": lambda a, b, t: dr.maximum(a + b * (1 - 2 * a) * t, 0),
    "DODGE": _dodge,
    "BURN": _burn,
    "SATURATION": _saturation,
    "VALUE": _value,
}


def _blend(mode: str, a: Vec3, b: Vec3, t: Float, clamped: bool) -> Vec3:
    color = dr.lerp(a, LINEAR_MODES[mode](a, b), t) if mode in LINEAR_MODES else OTHER_MODES[mode](a, b, t)
    return safe.saturate(color) if clamped else color


def mix(inputs: Sockets, options: Options, _: Table) -> Sockets:
    kind = {"FLOAT": "Float", "VECTOR": "Vector", "RGBA": "Color"}[options["data_type"]]
    a, b = inputs[f"A_{kind}"], inputs[f"B_{kind}"]
    t = inputs["Factor_Vector" if options.get("factor_mode") == "NON_UNIFORM" else "Factor_Float"]
    if is_on(options, "clamp_factor"):
        t = safe.saturate(t)
    if kind == "Color":
        return {"Result_Color": _blend(options["blend_type"], a, b, t, is_on(options, "clamp_result"))}
    return {f"Result_{kind}": dr.lerp(a, b, t)}


def legacy_mix(inputs: Sockets, options: Options, _: Table) -> Sockets:
    a, b, t = inputs["Color1"], inputs["Color2"], safe.saturate(inputs["Fac"])
    return {"Color": _blend(options["blend_type"], a, b, t, is_on(options, "use_clamp"))}


FUNCTIONS: dict[str, NodeFunction] = {"MIX": mix, "MIX_RGB": legacy_mix}
