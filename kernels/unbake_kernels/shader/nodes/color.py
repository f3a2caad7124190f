"""Colour models, and the nodes that adjust one colour."""

from __future__ import annotations

from collections.abc import Callable

import drjit as dr
import mitsuba as mi

from ...core.arrays import Float, Vec3
from . import safe
from .interface import NodeFunction, Options, Sockets, Table

LUMINANCE = (0.2126729, 0.7151522, 0.0721750)  # of Rec. 709's primaries
CHANNELS = ("Red", "Green", "Blue")  # the sockets' identifiers in every colour model


def _hue(rgb: Vec3) -> Float:
    top, chroma = dr.max(rgb), dr.max(rgb) - dr.min(rgb)
    rise = dr.select(rgb.x == top, rgb.y - rgb.z, dr.select(rgb.y == top, rgb.z - rgb.x, rgb.x - rgb.y))
    primary = dr.select(rgb.x == top, mi.Float(0), dr.select(rgb.y == top, mi.Float(2), 4))
    hue = (primary + safe.quotient(rise, chroma)) / 6
    return dr.select(hue < 0, hue + 1, hue)


def _pure(sixths: Float) -> Vec3:
    """The saturated colour at that place on the colour wheel."""
    return safe.saturate(mi.Vector3f(dr.abs(sixths - 3) - 1, 2 - dr.abs(sixths - 2), 2 - dr.abs(sixths - 4)))


def hsv_from_rgb(rgb: Vec3) -> Vec3:
    top = dr.max(rgb)
    saturation = safe.quotient(top - dr.min(rgb), top)
    return mi.Vector3f(dr.select(saturation != 0, _hue(rgb), 0), saturation, top)


def rgb_from_hsv(hsv: Vec3) -> Vec3:
    """Cycles does not wrap the hue: outside 0 to 1, it repeats the wheel's last sixth."""
    sixths = hsv.x * 6
    sixths = dr.select((sixths < 0) | (sixths > 6), 5 + safe.fraction(sixths), sixths)
    return (1 - (1 - _pure(sixths)) * hsv.y) * hsv.z


def hsl_from_rgb(rgb: Vec3) -> Vec3:
    top, bottom = dr.max(rgb), dr.min(rgb)
    lightness = dr.minimum((top + bottom) / 2, 1)
    room = dr.select(lightness > 0.5, 2 - top - bottom, top + bottom)
    return mi.Vector3f(_hue(rgb), safe.quotient(top - bottom, room), lightness)


def rgb_from_hsl(hsl: Vec3) -> Vec3:
    return (_pure(hsl.x * 6) - 0.5) * ((1 - dr.abs(2 * hsl.z - 1)) * hsl.y) + hsl.z


FROM_RGB: dict[str, Callable[[Vec3], Vec3]] = {"RGB": lambda c: c, "HSV": hsv_from_rgb, "HSL": hsl_from_rgb}
TO_RGB: dict[str, Callable[[Vec3], Vec3]] = {"RGB": lambda c: c, "HSV": rgb_from_hsv, "HSL": rgb_from_hsl}


def separate_color(inputs: Sockets, options: Options, _: Table) -> Sockets:
    return dict(zip(CHANNELS, FROM_RGB[options["mode"]](inputs["Color"]), strict=True))


def combine_color(inputs: Sockets, options: Options, _: Table) -> Sockets:
    return {"Color": TO_RGB[options["mode"]](mi.Vector3f(*(inputs[name] for name in CHANNELS)))}


def _legacy_separate(model: str, socket: str) -> NodeFunction:
    return lambda inputs, *_: dict(zip(model, FROM_RGB[model](inputs[socket]), strict=True))


def _legacy_combine(model: str, socket: str) -> NodeFunction:
    return lambda inputs, *_: {socket: TO_RGB[model](mi.Vector3f(*(inputs[name] for name in model)))}


def hue_saturation(inputs: Sockets, *_: object) -> Sockets:
    hue, saturation, value = hsv_from_rgb(inputs["Color"])
    changed = mi.Vector3f(
        safe.fraction(hue + inputs["Hue"] + 0.5),
        safe.saturate(saturation * inputs["Saturation"]),
        value * inputs["Value"],
    )
    return {"Color": dr.maximum(dr.lerp(inputs["Color"], rgb_from_hsv(changed), inputs["Fac"]), 0)}


def gamma(inputs: Sockets, *_: object) -> Sockets:
    color, exponent = inputs["Color"], inputs["Gamma"]
    return {"Color": dr.select(exponent == 0, 1, dr.select(color > 0, dr.power(color, exponent), color))}


def brightness_contrast(inputs: Sockets, *_: object) -> Sockets:
    color = inputs["Color"]
    return {"Color": dr.maximum(color + (color - 0.5) * inputs["Contrast"] + inputs["Bright"], 0)}


FUNCTIONS: dict[str, NodeFunction] = {
    "RGB": lambda inputs, *_: {"Color": inputs["Color"]},
    "RGBTOBW": lambda inputs, *_: {"Val": dr.dot(inputs["Color"], mi.Vector3f(*LUMINANCE))},
    "INVERT": lambda inputs, *_: {"Color": dr.lerp(inputs["Color"], 1 - inputs["Color"], inputs["Fac"])},
    "GAMMA": gamma,
    "BRIGHTCONTRAST": brightness_contrast,
    "HUE_SAT": hue_saturation,
    "SEPARATE_COLOR": separate_color,
    "COMBINE_COLOR": combine_color,
    "SEPRGB": _legacy_separate("RGB", "Image"),
    "COMBRGB": _legacy_combine("RGB", "Image"),
    "SEPHSV": _legacy_separate("HSV", "Color"),
    "COMBHSV": _legacy_combine("HSV", "Color"),
}
