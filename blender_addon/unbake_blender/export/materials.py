"""Blender materials as plain Principled inputs, or as graphs where they are more than that.

An export of flat materials makes no graphs: what cannot be read directly is listed for baking.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from unbake.formats.bundle import NO_TEXTURE, Input, Material

from .. import colors
from .graph.reader import Bake
from .graph.summary import summarised
from .graph.trees import kept_graph, material_graph
from .nodes import (
    DryStore,
    NeedsBaking,
    NodeReader,
    TextureStore,
    output_node,
    scaled,
    source,
    surface_socket,
)

BLACK = Input((0.0, 0.0, 0.0))
ZERO = Input((0.0,))
ONE = Input((1.0,))
_TINTED = {"base_color": "Color", "roughness": "Roughness", "normal": "Normal"}
# For each shader node: the sockets behind our inputs, and the inputs that it fixes.
SHADERS: dict[str, tuple[dict[str, str], dict[str, Input]]] = {
    "BSDF_PRINCIPLED": (
        {
            **_TINTED,
            "base_color": "Base Color",
            "metallic": "Metallic",
            "specular": "Specular IOR Level",
            "transmission": "Transmission Weight",
            "alpha": "Alpha",
            "emission": "Emission Color",
            "strength": "Emission Strength",
        },
        {},
    ),
    "BSDF_DIFFUSE": ({"base_color": "Color", "normal": "Normal"}, {"specular": ZERO}),
    "BSDF_GLOSSY": (_TINTED, {"metallic": ONE}),
    "BSDF_GLASS": (_TINTED, {"transmission": ONE}),
    "BSDF_TRANSPARENT": ({}, {"alpha": ZERO}),
    "EMISSION": ({"emission": "Color", "strength": "Strength"}, {"base_color": BLACK, "specular": ZERO}),
}
UNMODELLED = (
    "Subsurface Weight",
    "Coat Weight",
    "Sheen Weight",
    "Anisotropic",
    "Thin Film Thickness",
    "Diffuse Roughness",
)
# The shaders that a plain material can be, with the values that their further sockets must have for that.
PLAIN_SHADERS: dict[str, dict[str, float]] = {
    "BSDF_PRINCIPLED": {**dict.fromkeys(UNMODELLED, 0), "Specular Tint": 1},
    "BSDF_DIFFUSE": {"Roughness": 0},
    "BSDF_GLASS": {"Color": 1, "Thin Film Thickness": 0},
    "BSDF_TRANSPARENT": {"Color": 1},
    "EMISSION": {},
}


@dataclass
class Reading:
    material: Material
    uv_map: str | None = None
    attribute: str | None = None
    bake: list[str] = field(default_factory=list)  # the inputs that Cycles must evaluate
    opaque_graph: bool = False  # the shader is a mix or a group, known only through Cycles' render passes


def shader_sockets(material: Any) -> dict[str, Any]:
    """The sockets behind our inputs, as far as the material has them."""
    socket, cutout = surface_socket(material)
    shader = source(socket)
    names = SHADERS.get(shader.node.type, ({}, {}))[0] if shader else {}
    sockets = {ours: shader.node.inputs[theirs] for ours, theirs in names.items()}
    return sockets | {"alpha": cutout.inputs[0]} if cutout else sockets


def holes_are_second(material: Any) -> bool:
    """Whether a cutout's factor is transparency instead of opacity."""
    socket, cutout = surface_socket(material)
    return bool(cutout and socket == cutout.inputs[1])


def _is_constant(node: Any, name: str, value: float) -> bool:
    """A socket that this Blender lacks counts as such."""
    socket = node.inputs.get(name)
    return not socket or (not source(socket) and bool((np.resize(socket.default_value, 3) == value).all()))


def _is_plain_shader(node: Any) -> bool:
    if "IOR" in node.inputs and source(node.inputs["IOR"]):
        return False
    usual = PLAIN_SHADERS.get(node.type)
    is_ggx = "GGX" in getattr(node, "distribution", "GGX")
    return usual is not None and is_ggx and all(_is_constant(node, *socket) for socket in usual.items())


def is_plain(material: Any, render_uv_map: str) -> bool:
    """Whether a plain Principled BSDF's inputs say all that there is to say."""
    if not (output := output_node(material)):
        return True
    socket, cutout = surface_socket(material)
    if not (shader := source(socket)):
        return not cutout
    if source(output.inputs["Displacement"]) or not _is_plain_shader(shader.node):
        return False
    if cutout:
        hole = source(cutout.inputs[2 if socket == cutout.inputs[1] else 1]).node
        if hole.type == shader.node.type or not (
            _is_plain_shader(hole) and _is_constant(shader.node, "Alpha", 1)
        ):
            return False
    reading = read_material(material, DryStore([]), render_uv_map)
    return not reading.bake and (material.use_transparent_shadow or reading.material.alpha == ONE)


def read_graph(material: Any, store: TextureStore, bake: Bake) -> Material:
    name = material.name_full
    if source(output_node(material).inputs["Volume"]):
        store.warnings.append(f"The material {name!r} is approximated without Volume.")
    summary = summarised(name, material_graph(material, store, bake), store.textures)
    kept = kept_graph(material, store, bake)
    keeps_nothing = not any(node.inputs for node in kept.nodes[:-1]) and summary.alpha == ONE
    return replace(summary, kept=None if keeps_nothing else kept)


def read_material(material: Any, store: TextureStore, render_uv_map: str) -> Reading:
    if material is None:
        return Reading(Material(""))
    name, output = material.name_full, output_node(material)
    if output is None:
        color, roughness, metallic = colors.rgb(material.diffuse_color), material.roughness, material.metallic
        return Reading(Material(name, Input(color), Input((roughness,)), Input((metallic,))))
    shader = source(surface_socket(material)[0])
    _report_approximations(name, output, shader.node if shader else None, store.warnings)
    if shader is None:
        return Reading(
            Material(name, BLACK, specular=ZERO, alpha=ZERO if source(output.inputs["Volume"]) else ONE)
        )

    node, reader = shader.node, NodeReader(store, f"the material {name!r}", render_uv_map)
    values: dict[str, Any] = dict(SHADERS.get(node.type, ({}, {}))[1])
    if node.type in ("BSDF_PRINCIPLED", "BSDF_GLASS"):
        values["ior"] = node.inputs["IOR"].default_value
    reading = Reading(Material(name, multiscatter=getattr(node, "distribution", "MULTI_GGX") == "MULTI_GGX"))
    sockets = shader_sockets(material)
    for ours in [key for key in sockets if key != "strength"]:
        try:
            values |= _read_input(ours, sockets, reader)
        except NeedsBaking:
            reading.bake.append(ours)
    if "alpha" in values and holes_are_second(material):
        values["alpha"] = scaled(values["alpha"], -1, 1)
    reading.opaque_graph = node.type not in SHADERS
    if reading.bake or reading.opaque_graph:  # a baked material reads the bake's UVs, so its images go too
        reading.bake += [key for key, v in values.items() if isinstance(v, Input) and v.texture != NO_TEXTURE]
        return replace(reading, material=replace(reading.material, **values))
    return Reading(replace(reading.material, **values), reader.uv_map, reader.attribute)


def _read_input(name: str, sockets: dict[str, Any], reader: NodeReader) -> dict[str, Any]:
    if name == "normal":
        return dict(zip(("normal", "normal_strength"), reader.normal(sockets[name]), strict=True))
    if name == "emission":
        strength = reader.number(sockets["strength"])
        return {name: BLACK if strength.is_zero() else reader.product(reader.color(sockets[name]), strength)}
    read: Callable[[Any], Input] = reader.color if name == "base_color" else reader.number
    return {name: read(sockets[name])}


def _report_approximations(name: str, output: Any, node: Any, warnings: list[str]) -> None:
    ignored = ["Displacement"] if source(output.inputs["Displacement"]) else []
    ignored += ["Volume"] * bool(node and source(output.inputs["Volume"]))
    if node and node.type == "BSDF_PRINCIPLED":
        present = [node.inputs[key] for key in UNMODELLED if key in node.inputs]
        ignored += [socket.identifier for socket in present if source(socket) or socket.default_value > 0]
        tint = node.inputs["Specular Tint"]
        ignored += ["Specular Tint"] * bool(source(tint) or min(tint.default_value[:3]) < 1)
        ignored += ["a varying IOR"] * bool(source(node.inputs["IOR"]))
    if ignored:
        warnings.append(f"The material {name!r} is approximated without {', '.join(ignored)}.")
    if node and node.type == "BSDF_GLOSSY":
        warnings.append(f"The material {name!r} is approximated: its Glossy BSDF becomes a Principled metal.")
    elif node and node.type not in SHADERS:
        warnings.append(f"The material {name!r} is approximated: {node.name!r} becomes one Principled BSDF.")
