"""Walking a node tree from its output, through its groups."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import bpy
import numpy as np
from mathutils import Euler, Matrix

from unbake.formats.shader import NO_TEXTURE

from ... import colors
from ..nodes import TextureStore, has_own_mapping, is_readable_image
from .attributes import BAKED_UV
from .builder import COLOR, NO_SHADER, NUMBER, SHADER, VECTOR, WHOLE, Builder, Value, constant
from .context import CONTEXT_NODES, Context, Inputs
from .functions import Function, describe
from .shortcuts import SHORTCUTS

SHADER_NODES = (
    *(
        "MIX_SHADER",
        "ADD_SHADER",
        "EMISSION",
        "HOLDOUT",
        "BSDF_TRANSPARENT",
        "BSDF_PRINCIPLED",
        "BSDF_DIFFUSE",
    ),
    *(
        "BSDF_GLOSSY",
        "BSDF_ANISOTROPIC",
        "BSDF_METALLIC",
        "BSDF_GLASS",
        "BSDF_REFRACTION",
        "BSDF_TRANSLUCENT",
    ),
    *("BSDF_SHEEN", "BSDF_VELVET", "BSDF_TOON", "BSDF_HAIR", "BSDF_HAIR_PRINCIPLED", "SUBSURFACE_SCATTERING"),
)
SHADER_SETTINGS = (
    "distribution",
    "subsurface_method",
    "falloff",
    "fresnel_type",
    "component",
    "parametrization",
    "model",
)
IMAGE_NODES = ("TEX_IMAGE", "TEX_ENVIRONMENT")
# Cycles makes nothing of these on a surface: what they feed keeps its own value.
IGNORED_NODES = (
    *("SHADERTORGB", "EEVEE_SPECULAR", "UVALONGSTROKE", "SQUEEZE", "BACKGROUND"),
    *("VOLUME_ABSORPTION", "VOLUME_SCATTER", "VOLUME_COEFFICIENTS", "PRINCIPLED_VOLUME"),
)
CARRIED_TYPES = (NUMBER, COLOR, VECTOR, SHADER, *WHOLE)
CONVERTS_ON_THE_WAY = bpy.app.version < (5, 0, 0)  # later, a link is converted only at the node that reads it
CALLS_DEEP = 20_000  # the walk takes about six calls for each node of a chain
LEAST_SCALE = 1e-5  # of a texture's own mapping, where that is inverted
GREY = 0.5  # stands in for a missing image

# Bakes a node's output, which lies within those group nodes, over `BAKED_UV`. It gives the texture's index.
Bake = Callable[[tuple[Any, ...], Any], int]


@dataclass
class _Scope:
    """A tree, or one use of a group."""

    tree: Any
    groups: tuple[Any, ...] = ()  # the nodes that lead into it
    outer: "_Scope | None" = None
    inner: dict[Any, "_Scope"] = field(default_factory=dict)
    values: dict[Any, Value | None] = field(default_factory=dict)  # by output

    def __post_init__(self) -> None:
        # Blender searches all links for each socket that is asked for its own.
        self.sources = {k.to_socket: k.from_socket for k in self.tree.links if k.is_valid and not k.is_muted}


@contextlib.contextmanager
def _deep_recursion() -> Iterator[None]:
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, CALLS_DEEP))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def _named(sockets: Any, identifier: str) -> Any:
    return next((socket for socket in sockets if socket.identifier == identifier), None)


def _only_passes_on(node: Any) -> bool:
    return node.mute or node.type in ("REROUTE", "GROUP_OUTPUT") or hasattr(node, "node_tree")


def _own_value(socket: Any) -> Value:
    if socket.type == SHADER:
        return NO_SHADER
    value = socket.default_value
    if socket.type in (COLOR, VECTOR):
        value = colors.rgb(value) if socket.type == COLOR else (*value, 0.0)[:3]
    return replace(constant(value, socket.type), unlinked=True)


def _own_mapping(mapping: Any) -> Matrix:
    """The transform in a texture node's sidebar."""
    kind, scale = mapping.vector_type, np.array(mapping.scale)
    if kind in ("TEXTURE", "NORMAL"):
        scale = np.copysign(np.maximum(np.abs(scale), LEAST_SCALE), scale)
    location = mapping.translation if kind in ("POINT", "TEXTURE") else None
    matrix = Matrix.LocRotScale(location, Euler(mapping.rotation), scale.tolist())
    matrix = matrix.inverted_safe() if kind in ("TEXTURE", "NORMAL") else matrix
    picked = [
        [axis == name for name in "XYZW"]
        for axis in (mapping.mapping_x, mapping.mapping_y, mapping.mapping_z, "W")
    ]
    return (matrix.transposed() if kind == "NORMAL" else matrix) @ Matrix(picked)


class TreeReader:
    """Without `bake`, a node that the kernels lack is left out."""

    def __init__(self, owner: Any, tree: Any, store: TextureStore, bake: Bake | None = None) -> None:
        self.builder = Builder()
        self.context = Context(self.builder, owner)
        self._owner = f"{'lamp' if owner.id_type == 'LIGHT' else 'material'} {owner.name_full!r}"
        self._store = store
        self._bake = bake
        self._top = _Scope(tree)

    def read(self, socket: Any) -> Value:
        """An input in the tree itself."""
        with _deep_recursion():
            return self._input(self._top, socket)

    def forget(self) -> None:
        """After the context's normal has changed."""
        self._top = _Scope(self._top.tree)

    def _warn(self, clause: str) -> None:
        self._store.warnings.append(f"The {self._owner} is approximated: {clause}.")

    def _input(self, scope: _Scope, socket: Any) -> Value:
        output = scope.sources.get(socket)
        if output is not None and output not in scope.values:
            scope.values[output] = self._output(scope, output) if output.type in CARRIED_TYPES else None
        value = scope.values.get(output)
        if value is None or (value.type == SHADER and socket.type != SHADER):
            return _own_value(socket)
        if value.is_linked and not CONVERTS_ON_THE_WAY and _only_passes_on(socket.node):
            return value
        return self.builder.converted(value, socket.type)

    def _passed_on(self, scope: _Scope, socket: Any) -> Value | None:
        """Through a reroute or a muted node, which have no value of their own."""
        return self._input(scope, socket) if socket in scope.sources and self._is_fed(scope, socket) else None

    def _is_fed(self, scope: _Scope, socket: Any) -> bool:
        if socket.type not in CARRIED_TYPES:
            return False
        self._input(scope, socket)
        return scope.values[scope.sources[socket]] is not None

    def _output(self, scope: _Scope, output: Any) -> Value | None:
        """None where the link counts for nothing."""
        node = output.node
        if node.type == "REROUTE":
            return self._passed_on(scope, node.inputs[0])
        if node.mute:
            inner = next((k.from_socket for k in node.internal_links if k.to_socket == output), None)
            return self._passed_on(scope, inner) if inner else None
        if node.type == "GROUP_INPUT":
            socket = _named(scope.groups[-1].inputs, output.identifier) if scope.groups else None
            return self._input(scope.outer, socket) if scope.outer and socket else None
        if hasattr(node, "node_tree"):  # a group, also an add-on's own kind
            return self._group(scope, node, output)
        if node.type in IGNORED_NODES or not output.enabled:
            return None
        value = self._node(scope, node, output)
        return value and replace(value, unlinked=False)

    def _group(self, scope: _Scope, node: Any, output: Any) -> Value | None:
        if not node.node_tree or node.node_tree.is_missing:
            self._warn(f"the node group of {node.name!r} is missing, and is left out")
            return None
        if node not in scope.inner:
            scope.inner[node] = _Scope(node.node_tree, (*scope.groups, node), scope)
        last = group_output(node.node_tree)
        socket = _named(last.inputs, output.identifier) if last else None
        return self._input(scope.inner[node], socket) if socket else None

    def _inputs(self, scope: _Scope, node: Any, implicit: dict[str, str]) -> Inputs:
        inputs = {
            s.identifier: self._input(scope, s) for s in node.inputs if s.enabled and s.type in CARRIED_TYPES
        }
        for name, meant in implicit.items():
            if name in inputs and inputs[name].unlinked:
                inputs[name] = self.context.implicit(meant)
        if "Vector" in inputs and has_own_mapping(node):
            inputs["Vector"] = self.builder.transformed(inputs["Vector"], _own_mapping(node.texture_mapping))
            if node.texture_mapping.vector_type == "NORMAL":
                inputs["Vector"] = self.builder.add("UNIT", {"Vector": inputs["Vector"]}).output(
                    "Vector", VECTOR
                )
        return inputs

    def _node(self, scope: _Scope, node: Any, output: Any) -> Value | None:
        if node.type in ("VALUE", "RGB"):
            return _own_value(output)
        shortcut = SHORTCUTS.get(node.type)
        if shortcut and (value := shortcut(node, lambda name: self._input(scope, _named(node.inputs, name)))):
            return value
        if node.type in CONTEXT_NODES:
            inputs = self._inputs(scope, node, {"Normal": "NORMAL"})
            return CONTEXT_NODES[node.type](self.context, node, output, inputs)
        if output.type == SHADER:
            return self._shader(scope, node, output)
        if node.type in IMAGE_NODES:
            return self._image(scope, node, output)
        if function := describe(node):
            return self._function(scope, node, output, function)
        return self._baked(scope, output, f"its {node.bl_label} node {node.name!r}")

    def _function(self, scope: _Scope, node: Any, output: Any, function: Function) -> Value:
        if function.warning:
            self._store.warnings.append(f"In the {self._owner}, {function.warning}.")
        inputs = self._inputs(scope, node, function.implicit)
        inputs |= {name: constant(value) for name, value in function.constants.items()}
        table = self._store.table(function.table) if function.table else NO_TEXTURE
        return self.builder.add(node.type, inputs, table, **function.options).output(
            output.identifier, output.type
        )

    def _shader(self, scope: _Scope, node: Any, output: Any) -> Value:
        kind, context = node.type, self.context
        inputs = self._inputs(scope, node, {})
        if kind == "BSDF_RAY_PORTAL":
            self._warn("its Ray Portal BSDF lets rays pass straight on, like a Transparent BSDF")
            kind, inputs = "BSDF_TRANSPARENT", {"Color": inputs["Color"]}
        elif kind not in SHADER_NODES:
            self._warn(f"its {node.bl_label} node {node.name!r} becomes a grey Diffuse BSDF")
            kind, inputs = "BSDF_DIFFUSE", {"Color": constant([GREY] * 3), "Roughness": constant(0)}
        if kind == "EMISSION" and (inputs["Color"].equals(0) or inputs["Strength"].equals(0)):
            return NO_SHADER
        inputs = {
            name: value for name, value in inputs.items() if not (value.unlinked and _is_implicit(name))
        }
        if context.is_displaced:
            inputs = {
                name: context.normal for name in ("Normal", "Coat Normal") if name in node.inputs
            } | inputs
        stretch = inputs.get("Anisotropic") or inputs.get("Anisotropy")
        if "HAIR" in kind or ("Tangent" in node.inputs and stretch and not stretch.equals(0)):
            inputs.setdefault("Tangent", context.tangent())
        if kind == "BSDF_HAIR_PRINCIPLED":
            inputs.setdefault("Random", context.attribute("unbake_random", NUMBER))
        options = {name: getattr(node, name) for name in SHADER_SETTINGS if hasattr(node, name)}
        return self.builder.add(kind, inputs, **options).output("Shader", SHADER)

    def _image(self, scope: _Scope, node: Any, output: Any) -> Value | None:
        user, texture = f"the {self._owner}", NO_TEXTURE
        if is_readable_image(node.image):
            texture = self._store.index(node, user=user)
        elif not self._store.is_missing(node.image, user):
            return self._baked(scope, output, f"its image {node.image.name!r}")
        if texture == NO_TEXTURE:
            return constant(1) if output.type == NUMBER else constant([GREY] * 3, COLOR)
        inputs = self._inputs(scope, node, {"Vector": "UV" if node.type == "TEX_IMAGE" else "POSITION"})
        if node.projection == "BOX":
            normal = self.context.in_object_space(self.context.normal)
            inputs |= {"Normal": normal, "Blend": constant(node.projection_blend)}
        interpolation = "Cubic" if node.interpolation in ("Cubic", "Smart") else "Linear"
        added = self.builder.add(
            node.type, inputs, texture, projection=node.projection, interpolation=interpolation
        )
        return added.output(output.identifier, output.type)

    def _baked(self, scope: _Scope, output: Any, what: str) -> Value | None:
        if not self._bake:
            self._warn(f"{what} is left out")
            return None
        self._warn(f"{what} is baked to a texture, which is coarser, and alike for all instances and views")
        inputs = {"Vector": self.context.attribute(BAKED_UV)}
        texture = self._bake(scope.groups, output)
        image = self.builder.add("TEX_IMAGE", inputs, texture, projection="FLAT", interpolation="Linear")
        return self.builder.converted(image.output("Color", VECTOR), output.type)


def _is_implicit(name: str) -> bool:
    """Of a shader's sockets."""
    return name in ("Normal", "Coat Normal", "Tangent", "Random")


def group_output(tree: Any) -> Any:
    outputs = [node for node in tree.nodes if node.type == "GROUP_OUTPUT"]
    return next((node for node in outputs if node.is_active_output), outputs[0] if outputs else None)
