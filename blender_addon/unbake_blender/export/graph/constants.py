"""The nodes that make a lamp's colour and strength, evaluated on constants in Blender, where kernels cannot run.

A value is an array of one number or three. What is not known here stays in the graph, and is as exact there.
"""

import colorsys
from collections.abc import Callable, Mapping

import numpy as np

from unbake.formats.bundle import LUMA, Texture

Values = Mapping[str, np.ndarray]
Options = Mapping[str, str]


class NotFolded(Exception):
    """The kernels must evaluate this node."""


def _quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(b != 0, a / b, 0)


def _lerp(a: np.ndarray, b: np.ndarray, t: np.ndarray) -> np.ndarray:
    return a + (b - a) * t


def _between(x: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.clip(x, np.minimum(a, b), np.maximum(a, b))


def _saturated(x: np.ndarray, options: Options, option: str) -> np.ndarray:
    return np.clip(x, 0, 1) if options.get(option) == "True" else x


OPERATIONS: dict[str, Callable[..., np.ndarray]] = {
    "ADD": np.add,
    "SUBTRACT": np.subtract,
    "MULTIPLY": np.multiply,
    "DIVIDE": _quotient,
    "MULTIPLY_ADD": lambda a, b, c: a * b + c,
    "POWER": lambda a, b: np.nan_to_num(a**b, posinf=0),
    "LOGARITHM": lambda a, b: np.where((a > 0) & (b > 0), _quotient(np.log(a), np.log(b)), 0),
    "SQRT": lambda a: np.sqrt(np.maximum(a, 0)),
    "ABSOLUTE": np.abs,
    "EXPONENT": np.exp,
    "MINIMUM": np.minimum,
    "MAXIMUM": np.maximum,
    "LESS_THAN": np.less,
    "GREATER_THAN": np.greater,
    "ROUND": lambda a: np.floor(a + 0.5),
    "FLOOR": np.floor,
    "CEIL": np.ceil,
    "FRACT": lambda a: a % 1,
    "MODULO": lambda a, b: np.nan_to_num(np.fmod(a, b)),
    "SINE": np.sin,
    "COSINE": np.cos,
    "RADIANS": np.radians,
}
# The colour at a factor of 1.
BLENDS: dict[str, Callable[..., np.ndarray]] = {
    "MIX": lambda a, b: b,
    "ADD": np.add,
    "SUBTRACT": np.subtract,
    "MULTIPLY": np.multiply,
    "DARKEN": np.minimum,
    "LIGHTEN": np.maximum,
    "SCREEN": lambda a, b: a + b - a * b,
}


def _known(family: Mapping[str, Callable[..., np.ndarray]], name: str) -> Callable[..., np.ndarray]:
    if name not in family:
        raise NotFolded
    return family[name]


def _math(inputs: Values, options: Options) -> Values:
    operands = [inputs[name] for name in ("Value", "Value_001", "Value_002") if name in inputs]
    return {
        "Value": _saturated(_known(OPERATIONS, options["operation"])(*operands) * 1.0, options, "use_clamp")
    }


def _mix(inputs: Values, options: Options) -> Values:
    kind = {"FLOAT": "Float", "RGBA": "Color"}.get(options["data_type"])
    if kind is None:
        raise NotFolded
    a, b = inputs[f"A_{kind}"], inputs[f"B_{kind}"]
    blended = _known(BLENDS, options.get("blend_type", "MIX"))(a, b)
    mixed = _lerp(a, blended, _saturated(inputs["Factor_Float"], options, "clamp_factor"))
    return {f"Result_{kind}": _saturated(mixed, options, "clamp_result")}


def _legacy_mix(inputs: Values, options: Options) -> Values:
    blended = _known(BLENDS, options["blend_type"])(inputs["Color1"], inputs["Color2"])
    mixed = _lerp(inputs["Color1"], blended, np.clip(inputs["Fac"], 0, 1))
    return {"Color": _saturated(mixed, options, "use_clamp")}


def _map_range(inputs: Values, options: Options) -> Values:
    if (options["data_type"], options["interpolation_type"]) != ("FLOAT", "LINEAR"):
        raise NotFolded
    span, low, high = inputs["From Max"] - inputs["From Min"], inputs["To Min"], inputs["To Max"]
    value = np.where(span != 0, _lerp(low, high, (inputs["Value"] - inputs["From Min"]) / span), 0)
    return {"Result": _between(value, low, high) if options["clamp"] == "True" else value}


def _clamp(inputs: Values, options: Options) -> Values:
    function = _between if options["clamp_type"] == "RANGE" else np.clip
    return {"Result": function(inputs["Value"], inputs["Min"], inputs["Max"])}


def _combine_color(inputs: Values, options: Options) -> Values:
    channels = np.r_[inputs["Red"], inputs["Green"], inputs["Blue"]]
    if options["mode"] == "RGB":
        return {"Color": channels}
    if options["mode"] != "HSV" or not 0 <= channels[0] <= 1:
        raise NotFolded
    return {"Color": np.array(colorsys.hsv_to_rgb(*channels))}


def _hue_saturation(inputs: Values, _: Options) -> Values:
    if inputs["Color"].min() < 0:
        raise NotFolded
    hue, saturation, value = colorsys.rgb_to_hsv(*inputs["Color"])
    hsv = (
        (hue + inputs["Hue"] + 0.5) % 1,
        np.clip(saturation * inputs["Saturation"], 0, 1),
        value * inputs["Value"],
    )
    changed = np.array(colorsys.hsv_to_rgb(*np.concatenate(hsv)))
    return {"Color": np.maximum(_lerp(inputs["Color"], changed, inputs["Fac"]), 0)}


def _gamma(inputs: Values, _: Options) -> Values:
    color, exponent = inputs["Color"], inputs["Gamma"]
    return {"Color": np.where((color > 0) | (exponent == 0), color**exponent, color)}


def _entry(inputs: Values, x: np.ndarray) -> np.ndarray:
    places = np.linspace(0, 1, len(inputs["Table"]))
    share = ((x - inputs["First"]) / (inputs["Last"] - inputs["First"])).item()
    return np.array([np.interp(share, places, channel) for channel in inputs["Table"].T])


def _ramp(inputs: Values, options: Options) -> Values:
    share, steps = inputs["Fac"], inputs["Steps"]
    color = _entry(inputs, np.floor(share * steps) / steps if options["stepped"] == "True" else share)
    return {"Color": color[:3], "Alpha": color[3:]}


def _blackbody(inputs: Values, _: Options) -> Values:
    return {"Color": np.maximum(_entry(inputs, 1 / np.maximum(inputs["Temperature"], 1))[:3], 0)}


def _wavelength(inputs: Values, _: Options) -> Values:
    visible = inputs["First"] <= inputs["Wavelength"] < inputs["Last"]
    return {"Color": np.maximum(_entry(inputs, inputs["Wavelength"])[:3], 0) * visible}


NODES: dict[str, Callable[[Values, Options], Values]] = {
    "VALUE": lambda inputs, _: inputs,
    "RGB": lambda inputs, _: inputs,
    "SPLAT": lambda inputs, _: {"Vector": np.resize(inputs["Value"], 3)},
    "DOT": lambda inputs, _: {"Value": np.array([inputs["Vector"] @ inputs["Weights"]])},
    "TRUNCATE": lambda inputs, _: {"Value": np.trunc(inputs["Value"])},
    "RGBTOBW": lambda inputs, _: {"Val": np.array([inputs["Color"] @ LUMA])},
    "INVERT": lambda inputs, _: {"Color": _lerp(inputs["Color"], 1 - inputs["Color"], inputs["Fac"])},
    "MATH": _math,
    "MIX": _mix,
    "MIX_RGB": _legacy_mix,
    "MAP_RANGE": _map_range,
    "CLAMP": _clamp,
    "COMBINE_COLOR": _combine_color,
    "HUE_SAT": _hue_saturation,
    "GAMMA": _gamma,
    "VALTORGB": _ramp,
    "BLACKBODY": _blackbody,
    "WAVELENGTH": _wavelength,
}


def evaluate(kind: str, inputs: Values, options: Options, table: Texture | None) -> Values:
    """A node's outputs; none if it is not known here."""
    if kind not in NODES:
        return {}
    if table:
        inputs = {**inputs, "Table": table.pixels.astype(float).sum(0)}
    try:
        with np.errstate(all="ignore"):
            outputs = NODES[kind](inputs, options)
    except NotFolded:
        return {}
    return {name: value for name, value in outputs.items() if np.isfinite(value).all()}
