"""What the kernels need to know of a node that is a pure function of its inputs, beside those inputs."""

import functools
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from unbake.formats.bundle import Texture

from ... import colors
from ..ies import DamagedProfile, Profile, read_profile
from . import spectra

TABLE_STEPS = 256  # between a ramp's or a curve's entries, as in Cycles
LARGEST_HALF = float(np.finfo(np.float16).max)
BRIGHTEST_TEXEL = 1024  # of a profile's table: half precision then keeps seven orders of magnitude
UNREAD_IES = 100.0  # Cycles' intensity in every direction, for a profile that it cannot read
PCG_VORONOI = (5, 0)  # the Blender that gave Voronoi another hash, and so other cells
RIM_SLACK = 1e-6  # radians: a direction on the very edge of a profile counts as inside, despite rounding

# Each type of node, with the settings that decide its code.
SETTINGS: dict[str, tuple[str, ...]] = {
    "VALUE": (),
    "MATH": ("operation", "use_clamp"),
    "VECT_MATH": ("operation",),
    "CLAMP": ("clamp_type",),
    "MAP_RANGE": ("data_type", "interpolation_type", "clamp"),
    "MIX": ("data_type", "clamp_factor"),
    "MIX_RGB": ("blend_type", "use_clamp"),
    "MAPPING": ("vector_type",),
    "VECTOR_ROTATE": ("rotation_type", "invert"),
    "NORMAL": (),
    "SEPXYZ": (),
    "COMBXYZ": (),
    "RGB": (),
    "RGBTOBW": (),
    "INVERT": (),
    "GAMMA": (),
    "BRIGHTCONTRAST": (),
    "HUE_SAT": (),
    "SEPARATE_COLOR": ("mode",),
    "COMBINE_COLOR": ("mode",),
    "SEPRGB": (),  # this and the next three are Blender 4's
    "COMBRGB": (),
    "SEPHSV": (),
    "COMBHSV": (),
    "VALTORGB": (),
    "CURVE_RGB": (),
    "CURVE_VEC": (),
    "CURVE_FLOAT": (),
    "BLACKBODY": (),
    "WAVELENGTH": (),
    "TEX_IES": (),
    "TEX_CHECKER": (),
    "TEX_GRADIENT": ("gradient_type",),
    "TEX_WAVE": ("wave_type", "bands_direction", "rings_direction", "wave_profile"),
    "TEX_MAGIC": ("turbulence_depth",),
    "TEX_BRICK": (),
    "TEX_NOISE": ("noise_dimensions", "noise_type", "normalize"),
    "TEX_WHITE_NOISE": ("noise_dimensions",),
    "TEX_VORONOI": ("voronoi_dimensions", "feature", "normalize"),
    "TEX_GABOR": ("gabor_type",),
    "ShaderNodeRadialTiling": ("normalize",),
}
KINDS = frozenset(SETTINGS)


@dataclass(frozen=True)
class Function:
    options: dict[str, str] = field(default_factory=dict)  # only what decides its code
    constants: dict[str, tuple[float, ...]] = field(default_factory=dict)  # further inputs
    table: Texture | None = None  # data, to be stored as it is. Equal names mean equal tables.
    implicit: dict[str, str] = field(
        default_factory=dict
    )  # what a socket reads while nothing is linked to it
    warning: str = ""  # a clause


def _texture(name: str, pixels: np.ndarray) -> Texture:
    pixels = np.ascontiguousarray(pixels, np.float16)
    return Texture(f"{name} {zlib.crc32(pixels.tobytes()):08x}", pixels, "EXTEND")


def _tabulated(name: str, entries: np.ndarray, first: float = 0.0, last: float = 1.0) -> Function:
    """A function of one variable, with up to four channels. The second row holds what half precision rounds off."""
    values = np.zeros((len(entries), 4))
    values[:, : entries.shape[1]] = np.clip(np.nan_to_num(entries), -LARGEST_HALF, LARGEST_HALF)
    rounded = values.astype(np.float16)
    numbers = {"Steps": len(entries) - 1, "First": first, "Last": last}
    constants: dict[str, tuple[float, ...]] = {name: (float(x),) for name, x in numbers.items()}
    return Function(constants=constants, table=_texture(name, np.stack([rounded, values - rounded])))


def _ramp(node: Any) -> Function:
    entries = np.array([node.color_ramp.evaluate(i / TABLE_STEPS) for i in range(TABLE_STEPS + 1)])
    entries[:, :3] = colors.rec709(entries)
    stepped = node.color_ramp.interpolation == "CONSTANT"
    return replace(_tabulated("Color Ramp", entries), options={"stepped": str(stepped)})


def _curves(node: Any) -> Function:
    mapping = node.mapping
    mapping.update()
    curves = list(mapping.curves)
    first = min(curve.points[0].location.x for curve in curves)
    last = max(curve.points[-1].location.x for curve in curves)
    places = np.linspace(first, last, TABLE_STEPS + 1).tolist()
    if node.type == "CURVE_RGB":
        places = [mapping.evaluate(curves[3], x) for x in places]  # the curve of all channels comes first
    entries = np.array([[mapping.evaluate(curve, x) for curve in curves[:3]] for x in places])
    slopes = np.diff(entries, axis=0) * TABLE_STEPS * (mapping.extend == "EXTRAPOLATED")
    function = _tabulated("Curves", entries, first, last)
    ends = {
        name: tuple(np.resize(slopes[i], 3).tolist()) for name, i in (("First Slope", 0), ("Last Slope", -1))
    }
    return replace(function, constants=function.constants | ends)


@functools.cache
def _blackbody() -> Function:
    ends = 1 / spectra.COOLEST, 1 / spectra.HOTTEST
    return _tabulated("Blackbody", spectra.blackbody_colors(1 / np.linspace(*ends, TABLE_STEPS + 1)), *ends)


@functools.cache
def _wavelength() -> Function:
    return _tabulated("Wavelength", spectra.line_colors(), spectra.WAVELENGTHS[0], spectra.WAVELENGTHS[-1])


def _photometric(profile: Profile) -> Function:
    intensity = profile.resampled()
    unit = max(float(intensity.max()), 1e-20) / BRIGHTEST_TEXEL
    first, last = (np.radians([profile.around[end], profile.away[end], 0]) for end in (0, -1))
    rings = np.abs(np.sin(np.linspace(first[1], last[1], len(intensity))))
    sphere_share = (last - first)[:2].prod() / (4 * np.pi)
    mean = float((intensity.mean(1) * rings).mean() * sphere_share) or 1.0
    constants = {
        "First": tuple((first - RIM_SLACK).tolist()),
        "Last": tuple((last + RIM_SLACK).tolist()),
        "Steps": (intensity.shape[1] - 1.0, intensity.shape[0] - 1.0, 0.0),
        "Mean": (mean,),  # over all directions
        "Unit": (unit / mean,),  # of the table, in means
    }
    return Function(constants=constants, table=_texture("IES", np.dstack([intensity / unit] * 4)))


@functools.lru_cache(maxsize=32)  # live relighting exports a lamp again at every edit
def _ies_from_text(text: str) -> Function:
    return _photometric(read_profile(text))


def _ies(node: Any) -> Function:
    internal = node.mode == "INTERNAL"
    name = (node.ies.name if node.ies else "") if internal else node.filepath
    try:
        if not name:
            fault = "its IES node has no profile"
        elif internal:
            return _ies_from_text(node.ies.as_string())
        else:
            path = Path(bpy.path.abspath(name, library=node.id_data.original.library))
            return _ies_from_text(path.read_text("latin-1"))
    except OSError as error:
        fault = f"its IES file {name!r} cannot be read ({error.strerror})"
    except DamagedProfile as error:
        fault = f"its IES profile {name!r} is damaged ({error})"
    even = _photometric(Profile(np.array([0.0, 360.0]), np.array([0.0, 180.0]), np.full((2, 2), UNREAD_IES)))
    return replace(
        even,
        warning=f"{fault}, so it shines evenly and {UNREAD_IES:g} times as strongly, as Cycles does without one",
    )


def _is_used(node: Any, identifier: str) -> str:
    """Whether an input can be other than zero, as an option. The code for it is left out if not."""
    socket = next(socket for socket in node.inputs if socket.identifier == identifier)
    return str(socket.is_linked or bool(np.any(socket.default_value)))


def _mix(node: Any) -> Function:
    if node.data_type == "RGBA":
        return Function({"blend_type": node.blend_type, "clamp_result": str(node.clamp_result)})
    return Function({"factor_mode": node.factor_mode} if node.data_type == "VECTOR" else {})


def _voronoi(node: Any) -> Function:
    options = {
        "hash": "PCG" if bpy.app.version >= PCG_VORONOI else "LOOKUP3",
        "fractal": _is_used(node, "Detail"),
    }
    if node.feature in ("F1", "F2", "SMOOTH_F1"):
        options["distance"] = node.distance
    return Function(options)


def _brick(node: Any) -> Function:
    names = ("Offset", "Offset Frequency", "Squash", "Squash Frequency")
    return Function(
        constants={name: (float(getattr(node, name.lower().replace(" ", "_"))),) for name in names}
    )


PARTICULARS: dict[str, Callable[[Any], Function]] = {
    "VALUE": lambda node: Function(constants={"Value": (node.outputs[0].default_value,)}),
    "RGB": lambda node: Function(constants={"Color": colors.rgb(node.outputs[0].default_value)}),
    "NORMAL": lambda node: Function(constants={"Direction": tuple(node.outputs[0].default_value)}),
    "MIX": _mix,
    "MAPPING": lambda node: Function({"rotated": _is_used(node, "Rotation")}),
    "VALTORGB": _ramp,
    "CURVE_RGB": _curves,
    "CURVE_VEC": _curves,
    "CURVE_FLOAT": _curves,
    "BLACKBODY": lambda _: _blackbody(),
    "WAVELENGTH": lambda _: _wavelength(),
    "TEX_IES": _ies,
    "TEX_WAVE": lambda node: Function({"distorted": _is_used(node, "Distortion")}),
    "TEX_NOISE": lambda node: Function({"distorted": _is_used(node, "Distortion")}),
    "TEX_BRICK": _brick,
    "TEX_VORONOI": _voronoi,
}


def _implicit(node: Any) -> dict[str, str]:
    if node.type == "TEX_IES":
        return {"Vector": "TEXTURE_INCOMING"}
    return {"Vector": "GENERATED"} if hasattr(node, "texture_mapping") else {}


def describe(node: Any) -> Function | None:
    """None for a node that is not such a function."""
    if node.type not in KINDS or (node.type == "MIX" and node.data_type == "ROTATION"):
        return None
    function = PARTICULARS[node.type](node) if node.type in PARTICULARS else Function()
    options = {name: str(getattr(node, name)) for name in SETTINGS[node.type]}
    return replace(function, options=options | function.options, implicit=_implicit(node))
