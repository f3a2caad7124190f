"""The nodes that read the point, its mesh or its object, as the fewer kinds that the kernels have."""

from collections.abc import Callable
from typing import Any

import bpy

from unbake.formats.shader import GENERATED

from . import attributes as mesh
from . import properties as instance
from .builder import COLOR, NUMBER, VECTOR, Builder, Value, constant

DISPLACEMENT_FILTER = 0.1 if bpy.app.version >= (4, 4, 0) else 1.0  # pixels, over which Cycles takes a slope
OUTPUT_OF = {
    NUMBER: "Fac",
    COLOR: "Color",
    VECTOR: "Color",
}  # of an attribute or a property, by the type wanted
Inputs = dict[str, Value]


class Context:
    """`normal` is the surface's, after its displacement."""

    def __init__(self, builder: Builder, material: Any = None) -> None:
        self.builder = builder
        self.material = material
        self.normal = self.geometry("Normal")

    @property
    def is_displaced(self) -> bool:
        return self.normal != self.geometry("Normal")

    def geometry(self, output: str, kind: str = VECTOR) -> Value:
        return self.builder.add("GEOMETRY").output(output, kind)

    def attribute(self, name: str, kind: str = VECTOR, output: str = "") -> Value:
        return self.builder.add("ATTRIBUTE", name=name).output(output or OUTPUT_OF[kind], kind)

    def instance_property(self, name: str, kind: str, output: str = "") -> Value:
        return self.builder.add("PROPERTY", name=name).output(output or OUTPUT_OF[kind], kind)

    def in_object_space(self, normal: Value) -> Value:
        options: dict[str, Any] = {"vector_type": "NORMAL", "convert_from": "WORLD", "convert_to": "OBJECT"}
        return self.builder.add("VECT_TRANSFORM", {"Vector": normal}, **options).output("Vector", VECTOR)

    def tangent(self) -> Value:
        """Along a strand, or else around the object's Z."""
        inputs = {
            "Vector": self.attribute(GENERATED),
            "Normal": self.normal,
            "Strand": self.attribute(mesh.STRAND),
        }
        return self.builder.add("TANGENT", inputs, axis="Z").output("Tangent", VECTOR)

    def implicit(self, name: str) -> Value:
        """What an unlinked socket reads."""
        if name == "GENERATED":
            return self.attribute(GENERATED)
        if name == "TEXTURE_INCOMING":
            return self.in_object_space(self.geometry("Incoming"))
        return self.normal if name == "NORMAL" else self.geometry({"UV": "UV", "POSITION": "Position"}[name])

    def uv_tangent(self, uv_map: str) -> Inputs:
        name = mesh.TANGENT_OF + uv_map
        return {"Tangent": self.attribute(name), "Sign": self.attribute(name, NUMBER, "Alpha")}

    def displace(self, displacement: Value, in_object_space: bool) -> None:
        """From now on the normal is bumped by it."""
        height = self.builder.dot(displacement, self.normal)
        inputs = {"Height": height, "Normal": self.normal, "Strength": constant(1), "Distance": constant(1)}
        space = "OBJECT" if in_object_space else "WORLD"
        bump = self.builder.add("BUMP", inputs, invert=False, filter_width=DISPLACEMENT_FILTER, space=space)
        self.normal = bump.output("Normal", VECTOR)


def _geometry(context: Context, node: Any, output: Any, inputs: Inputs) -> Value:
    name = output.identifier
    if name in ("Pointiness", "Random Per Island"):
        return context.attribute(mesh.POINTINESS if name == "Pointiness" else mesh.ISLAND, NUMBER)
    if name == "Tangent":
        return context.tangent()
    return context.normal if name == "Normal" else context.geometry(name, output.type)


def _coordinates(context: Context, node: Any, output: Any, inputs: Inputs) -> Value:
    name, builder = output.identifier, context.builder
    if node.from_instancer and name in ("Generated", "UV"):
        return context.instance_property(instance.FROM_INSTANCER + name, VECTOR)
    if name == "Generated":
        return context.attribute(GENERATED)
    if name == "Normal":  # the one normal whose change a bump sees
        return context.in_object_space(
            context.normal if context.is_displaced else context.geometry("Smooth Normal")
        )
    if name == "Reflection":
        return builder.add("REFLECTION", {"Normal": context.normal}).output("Vector", VECTOR)
    if name == "Object" and node.object:
        return builder.transformed(context.geometry("Position"), node.object.matrix_world.inverted_safe())
    return (
        builder.add("CAMERA").output(name, VECTOR) if name in ("Camera", "Window") else context.geometry(name)
    )


def _uv_map(context: Context, node: Any, output: Any, inputs: Inputs) -> Value:
    if node.from_instancer:
        return context.instance_property(instance.FROM_INSTANCER + "UV", VECTOR)
    return context.attribute(node.uv_map) if node.uv_map else context.geometry("UV")


def _attribute(context: Context, node: Any, output: Any, inputs: Inputs) -> Value:
    channel = "Alpha" if output.identifier == "Alpha" else ""
    if node.attribute_type == "GEOMETRY":
        return context.attribute(node.attribute_name, output.type, channel)
    return context.instance_property(instance.attribute_key(node), output.type, channel)


def _color_attribute(context: Context, node: Any, output: Any, inputs: Inputs) -> Value:
    return context.attribute(mesh.COLORS_OF + node.layer_name, output.type, output.identifier)


def _object_info(context: Context, node: Any, output: Any, inputs: Inputs) -> Value:
    name = output.identifier
    if name == "Material Index":
        return constant(getattr(context.material, "pass_index", 0))
    if name == "Location":
        return context.geometry(name)
    return context.instance_property(instance.OBJECT_INFO + name, output.type)


def _particle_info(context: Context, node: Any, output: Any, inputs: Inputs) -> Value:
    return context.instance_property(instance.PARTICLE_INFO + output.identifier, output.type)


def _strand_info(context: Context, node: Any, output: Any, inputs: Inputs) -> Value:
    """Curves Info and Point Info."""
    name = output.identifier
    if name in ("Intercept", "Length", "Random"):
        return context.attribute(f"unbake_{name.lower()}", NUMBER)
    size = context.attribute("unbake_radius" if node.type == "POINT_INFO" else "unbake_thickness", NUMBER)
    read = {
        "Tangent": context.attribute(mesh.STRAND),
        "Centre": context.attribute("unbake_centre"),
        "Size": size,
    }
    return context.builder.add("STRAND", read).output(
        "Size" if name in ("Thickness", "Radius") else name, output.type
    )


def _tangent(context: Context, node: Any, output: Any, inputs: Inputs) -> Value:
    radial = node.direction_type == "RADIAL"
    along = context.attribute(GENERATED if radial else mesh.TANGENT_OF + node.uv_map)
    added = context.builder.add(
        "TANGENT", {"Vector": along, "Normal": context.normal}, axis=node.axis * radial
    )
    return added.output("Tangent", VECTOR)


def _normal_map(context: Context, node: Any, output: Any, inputs: Inputs) -> Value:
    frame = context.uv_tangent(node.uv_map) if node.space == "TANGENT" else {}
    options = {"space": node.space, "convention": getattr(node, "convention", "OPENGL")}
    added = context.builder.add("NORMAL_MAP", inputs | frame | {"Normal": context.normal}, **options)
    return added.output("Normal", VECTOR)


def _bump(context: Context, node: Any, output: Any, inputs: Inputs) -> Value:
    if inputs["Height"].constant or inputs["Strength"].equals(0) or inputs["Distance"].equals(0):
        return inputs["Normal"]
    width = (
        node.inputs["Filter Width"].default_value if "Filter Width" in node.inputs else DISPLACEMENT_FILTER
    )
    read = {name: inputs[name] for name in ("Height", "Normal", "Strength", "Distance")}
    added = context.builder.add("BUMP", read, invert=node.invert, filter_width=f"{width:.4g}", space="WORLD")
    return added.output("Normal", VECTOR)


def _vector_displacement(context: Context, node: Any, output: Any, inputs: Inputs) -> Value:
    frame = context.uv_tangent("") if node.space == "TANGENT" else {}
    return context.builder.add(node.type, inputs | frame, space=node.space).output(output.identifier, VECTOR)


Lowering = Callable[[Context, Any, Any, Inputs], Value]


def _as_it_is(*settings: str) -> Lowering:
    def lower(context: Context, node: Any, output: Any, inputs: Inputs) -> Value:
        if hasattr(node, "samples"):
            inputs = inputs | {"Samples": constant(node.samples)}
        added = context.builder.add(node.type, inputs, **{name: getattr(node, name) for name in settings})
        return added.output(output.identifier, output.type)

    return lower


CONTEXT_NODES: dict[str, Lowering] = {
    "NEW_GEOMETRY": _geometry,
    "TEX_COORD": _coordinates,
    "UVMAP": _uv_map,
    "ATTRIBUTE": _attribute,
    "VERTEX_COLOR": _color_attribute,
    "OBJECT_INFO": _object_info,
    "PARTICLE_INFO": _particle_info,
    "HAIR_INFO": _strand_info,
    "POINT_INFO": _strand_info,
    "TANGENT": _tangent,
    "NORMAL_MAP": _normal_map,
    "BUMP": _bump,
    "VECTOR_DISPLACEMENT": _vector_displacement,
    "DISPLACEMENT": _as_it_is("space"),
    "CAMERA": _as_it_is(),
    "LIGHT_PATH": _as_it_is(),
    "LIGHT_FALLOFF": _as_it_is(),
    "FRESNEL": _as_it_is(),
    "LAYER_WEIGHT": _as_it_is(),
    "VECT_TRANSFORM": _as_it_is("vector_type", "convert_from", "convert_to"),
    "WIREFRAME": _as_it_is("use_pixel_size"),
    "AMBIENT_OCCLUSION": _as_it_is("inside", "only_local"),
    "BEVEL": _as_it_is(),
    "VOLUME_INFO": lambda context, node, output, inputs: constant(
        [0] * (1 if output.type == NUMBER else 3), output.type
    ),
}
