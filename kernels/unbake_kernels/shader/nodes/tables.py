"""Nodes that read a table which the export has filled: ramps, curves, Blackbody, Wavelength and IES.

A table of one variable has two rows, the values in half precision and what that leaves of them, since a bump shows
the steps of half precision. Filtering halfway between the rows adds them in one lookup.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from ...core.arrays import Float, Vec4, unit, xyz
from . import safe
from .interface import NodeFunction, Options, Sockets, Table, is_on


def _texel(share: Float, steps: Float) -> Float:
    """The texture coordinate at which 0 is the first entry and 1 the last."""
    return (safe.saturate(share) * steps + 0.5) / (steps + 1)


def _read(table: Table, inputs: Sockets, share: Float) -> Vec4:
    return table(_texel(share, inputs["Steps"]), mi.Float(0.5)) * 2


def _share(inputs: Sockets, x: Float) -> Float:
    """Where a number lies between the table's ends."""
    return safe.quotient(x - inputs["First"], inputs["Last"] - inputs["First"])


def color_ramp(inputs: Sockets, options: Options, table: Table) -> Sockets:
    share = inputs["Fac"]
    if is_on(options, "stepped"):
        share = dr.floor(share * inputs["Steps"]) / inputs["Steps"]
    color = _read(table, inputs, share)
    return {"Color": xyz(color), "Alpha": color.w}


def _curve(inputs: Sockets, table: Table, x: Float, channel: int) -> Float:
    share = _share(inputs, x)
    below, above = dr.minimum(share, 0), dr.maximum(share - 1, 0)
    beyond = below * inputs["First Slope"][channel] + above * inputs["Last Slope"][channel]
    return _read(table, inputs, share)[channel] + beyond


def _curves(socket: str) -> NodeFunction:
    def function(inputs: Sockets, _: Options, table: Table) -> Sockets:
        mapped = mi.Vector3f(*(_curve(inputs, table, x, channel) for channel, x in enumerate(inputs[socket])))
        return {socket: dr.lerp(inputs[socket], mapped, inputs["Fac"])}

    return function


def float_curve(inputs: Sockets, _: Options, table: Table) -> Sockets:
    return {"Value": dr.lerp(inputs["Value"], _curve(inputs, table, inputs["Value"], 0), inputs["Factor"])}


def blackbody(inputs: Sockets, _: Options, table: Table) -> Sockets:
    """Its table is even in the reciprocal of the temperature, with which the colour changes about evenly."""
    share = _share(inputs, 1 / dr.maximum(inputs["Temperature"], 1))
    return {"Color": dr.maximum(xyz(_read(table, inputs, share)), 0)}


def wavelength(inputs: Sockets, _: Options, table: Table) -> Sockets:
    share = _share(inputs, inputs["Wavelength"])
    visible = (share > -1 / inputs["Steps"]) & (share < 1)
    return {"Color": dr.select(visible, dr.maximum(xyz(_read(table, inputs, share)), 0), 0)}


def ies(inputs: Sockets, _: Options, table: Table) -> Sockets:
    """Its table has the angle around the lamp's axis along u, and that from the axis along v. Beyond it is dark."""
    x, y, z = unit(inputs["Vector"])
    angles = safe.angle(x, y) + dr.pi, safe.angle(dr.sqrt(x * x + y * y), -z)
    first, last, steps = inputs["First"], inputs["Last"], inputs["Steps"]
    u, v = (safe.quotient(angle - first[i], last[i] - first[i]) for i, angle in enumerate(angles))
    intensity = table(_texel(u, steps.x), _texel(v, steps.y)).x
    intensity *= inputs["Unit"] * inputs["Mean"] * inputs["Strength"]
    return {"Fac": dr.select((dr.minimum(u, v) >= 0) & (dr.maximum(u, v) <= 1), intensity, 0)}


FUNCTIONS: dict[str, NodeFunction] = {
    "VALTORGB": color_ramp,
    "CURVE_RGB": _curves("Color"),
    "CURVE_VEC": _curves("Vector"),
    "CURVE_FLOAT": float_curve,
    "BLACKBODY": blackbody,
    "WAVELENGTH": wavelength,
    "TEX_IES": ies,
}
