"""Checker, Gradient, Wave, Magic and Brick."""

from __future__ import annotations

import math
from collections.abc import Callable

import drjit as dr
import mitsuba as mi

from ...core.arrays import Float, UInt, Vec3, add_up, mean
from . import safe
from .hashes import word
from .interface import NodeFunction, Options, Sockets, Table, is_on
from .noise import Fractal

NUDGE = 1e-6  # cells: keeps a face that lies on a cell's boundary on one side of it
WAVE_FREQUENCY = 20.0  # radians per unit
MAGIC_FREQUENCY = 5.0  # radians per unit
# Each level of Magic's depth sets one channel to a wave of a signed sum of all three.
MAGIC_LEVELS = (
    ("y", "-cos", "+-+"),
    ("x", "+cos", "+--"),
    ("z", "+sin", "---"),
    ("x", "-cos", "-+-"),
    ("y", "-sin", "-++"),
    ("y", "-cos", "-++"),
    ("x", "+cos", "+++"),
    ("z", "+sin", "++-"),
    ("x", "-cos", "--+"),
    ("y", "-sin", "+-+"),
)
MAGIC_START = (("+sin", "+++"), ("+cos", "-+-"), ("-cos", "--+"))  # likewise, of the point


def _nudged(inputs: Sockets) -> Vec3:
    return (inputs["Vector"] * inputs["Scale"] + NUDGE) * (1 - NUDGE)


def _grey(value: Float) -> Sockets:
    return {"Fac": value, "Color": mi.Vector3f(value)}


def checker(inputs: Sockets, *_: object) -> Sockets:
    odd = (add_up(word(x) for x in dr.floor(_nudged(inputs))) & 1) == 1
    return {
        "Fac": dr.select(odd, mi.Float(1), 0),
        "Color": dr.select(odd, inputs["Color1"], inputs["Color2"]),
    }


def _ball(p: Vec3) -> Float:
    return dr.maximum(1 - NUDGE - dr.norm(p), 0)


GRADIENTS: dict[str, Callable[[Vec3], Float]] = {
    "LINEAR": lambda p: p.x,
    "QUADRATIC": lambda p: dr.square(dr.maximum(p.x, 0)),
    "EASING": lambda p: safe.smoothstep(p.x),
    "DIAGONAL": lambda p: (p.x + p.y) / 2,
    "RADIAL": lambda p: safe.angle(p.y, p.x) * dr.inv_two_pi + 0.5,
    "SPHERICAL": _ball,
    "QUADRATIC_SPHERE": lambda p: dr.square(_ball(p)),
}


def gradient(inputs: Sockets, options: Options, _: Table) -> Sockets:
    return _grey(safe.saturate(GRADIENTS[options["gradient_type"]](inputs["Vector"])))


PROFILES: dict[str, Callable[[Float], Float]] = {
    "SIN": lambda phase: 0.5 - 0.5 * dr.cos(phase),
    "SAW": lambda phase: safe.fraction(phase * dr.inv_two_pi),
    "TRI": lambda phase: 2 * dr.abs(safe.fraction(phase * dr.inv_two_pi + 0.5) - 0.5),
}


def wave(inputs: Sockets, options: Options, _: Table) -> Sockets:
    point = _nudged(inputs)
    if options["wave_type"] == "RINGS":
        across = (x for axis, x in zip("XYZ", point, strict=True) if axis != options["rings_direction"])
        way = dr.sqrt(add_up(x * x for x in across))
    else:
        direction = options["bands_direction"]
        way = dr.sum(point) / 2 if direction == "DIAGONAL" else point["XYZ".index(direction)]
    phase = way * WAVE_FREQUENCY + inputs["Phase Offset"]
    if is_on(options, "distorted"):
        fractal = Fractal(inputs["Detail"], inputs["Detail Roughness"], lacunarity=2.0)
        phase += inputs["Distortion"] * (2 * fractal.brownian(list(point * inputs["Detail Scale"])) - 1)
    return _grey(PROFILES[options["wave_profile"]](phase))


def _magic_wave(function: str, signs: str, point: Vec3) -> Float:
    phase = add_up(x if sign == "+" else -x for sign, x in zip(signs, point, strict=True))
    value = dr.sin(phase) if function.endswith("sin") else dr.cos(phase)
    return value if function[0] == "+" else -value


def magic(inputs: Sockets, options: Options, _: Table) -> Sockets:
    depth, distortion = int(options["turbulence_depth"]), inputs["Distortion"]
    point = safe.each(safe.modulo, inputs["Vector"], mi.Vector3f(math.tau)) * (
        MAGIC_FREQUENCY * inputs["Scale"]
    )
    waves = mi.Vector3f(*(_magic_wave(function, signs, point) for function, signs in MAGIC_START))
    if depth:
        waves = waves * distortion
    for channel, function, signs in MAGIC_LEVELS[:depth]:
        waves["xyz".index(channel)] = _magic_wave(function, signs, waves) * distortion
    color = 0.5 - waves * dr.select(distortion != 0, 0.5 / distortion, 1)
    return {"Color": color, "Fac": mean(color)}


def _brick_tint(row: UInt, column: UInt) -> Float:
    """Elias's integer noise, from 0 to 1."""
    n = ((row << 16) + (column & 0xFFFF) + 1013) & 0x7FFFFFFF
    n = n ^ (n >> 13)
    return mi.Float((n * (n * n * 60493 + 19990303) + 1376312589) & 0x7FFFFFFF) * 2.0**-31


def brick(inputs: Sockets, *_: object) -> Sockets:
    point, height = inputs["Vector"] * inputs["Scale"], inputs["Row Height"]
    row = dr.floor(point.y / height)
    squashed, shifted = (
        safe.modulo(row, inputs[name]) == 0 for name in ("Squash Frequency", "Offset Frequency")
    )
    width = inputs["Brick Width"] * dr.select(squashed, inputs["Squash"], 1)
    along = point.x + dr.select(shifted, width * inputs["Offset"], 0)
    column = dr.floor(along / width)
    x, y = along - column * width, point.y - row * height
    margin = dr.minimum(dr.minimum(x, width - x), dr.minimum(y, height - y))
    size, smooth = inputs["Mortar Size"], inputs["Mortar Smooth"]
    mortar = dr.select(smooth == 0, 1, safe.smoothstep((1 - margin / size) / smooth))
    mortar = dr.select(margin < size, mortar, 0)
    tint = safe.saturate(_brick_tint(word(row), word(column)) + inputs["Bias"])
    color = dr.lerp(inputs["Color1"], inputs["Color2"], tint)
    return {"Color": dr.lerp(color, inputs["Mortar"], mortar), "Fac": mortar}


FUNCTIONS: dict[str, NodeFunction] = {
    "TEX_CHECKER": checker,
    "TEX_GRADIENT": gradient,
    "TEX_WAVE": wave,
    "TEX_MAGIC": magic,
    "TEX_BRICK": brick,
}
