"""A scan's baked colour among its nodes, however the app and the importer have wired it."""

from collections.abc import Iterator
from typing import Any

from ..export.nodes import output_node, source
from ..image_files import stored_tile, tile_numbers
from ..state import enable_nodes

ATTRIBUTE_NODES = ("VERTEX_COLOR", "ATTRIBUTE")
COLOR_INPUTS = {"BSDF_PRINCIPLED": ("Base Color", "Emission Color")}  # of other nodes, all that take colours
NODE_WIDTH = 320  # of the editor's units, with the gap to the next


def _upstream(socket: Any, visited: set[Any]) -> Iterator[Any]:
    """The nodes whose colour reaches it."""
    output = source(socket)
    if output is None or output.type not in ("RGBA", "SHADER") or output.node in visited:
        return
    node = output.node
    visited.add(node)
    yield node
    named = [node.inputs[name] for name in COLOR_INPUTS.get(node.type, ())]
    for one in named or [one for one in node.inputs if one.enabled and one.type in ("RGBA", "SHADER")]:
        yield from _upstream(one, visited)


def color_node(material: Any) -> Any:
    """The node of its texture or else of its vertex colours, if it has either."""
    output = output_node(material)
    nodes = list(_upstream(output.inputs["Surface"], set())) if output else []
    images = [node for node in nodes if node.type == "TEX_IMAGE" and node.image]
    return next(iter(images + [node for node in nodes if node.type in ATTRIBUTE_NODES]), None)


def attribute_of(mesh: Any, node: Any = None) -> str | None:
    """The name of the mesh's vertex colours: those that the node reads, if there are several."""
    wanted = getattr(node, "layer_name", "") or getattr(node, "attribute_name", "")
    names = wanted, mesh.attributes.default_color_name, *mesh.color_attributes.keys()
    return next((name for name in names if name and name in mesh.color_attributes), None)


def image_of(material: Any) -> Any:
    return getattr(color_node(material), "image", None)


def is_missing(image: Any) -> bool:
    """Without decoding it."""
    in_memory = image.source == "GENERATED" or image.is_dirty
    return not (in_memory or any(stored_tile(image, number) for number in tile_numbers(image)))


def show_as_base_color(material: Any, texture: Any = None, attribute: str | None = None) -> None:
    """Make it a plain Principled material with that image node of its own, those vertex colours, or neither.

    A baked colour that stayed an emission or a metal would be taken for a lamp or a mirror.
    """
    tree = enable_nodes(material)
    kept, waiting = set(), [texture] if texture else []
    while waiting:
        kept.add((node := waiting.pop()).name)
        waiting += [link.from_node for socket in node.inputs for link in socket.links]
    for node in [node for node in tree.nodes if node.name not in kept]:
        tree.nodes.remove(node)
    if attribute and not texture:
        texture = tree.nodes.new("ShaderNodeVertexColor")
        texture.layer_name = attribute
    shader, output = (tree.nodes.new(f"ShaderNode{kind}") for kind in ("BsdfPrincipled", "OutputMaterial"))
    tree.links.new(shader.outputs[0], output.inputs["Surface"])
    if texture:
        tree.links.new(texture.outputs["Color"], shader.inputs["Base Color"])
        tree.nodes.active = texture  # what Solid shading shows
    left, top = texture.location if texture else (0, 0)
    shader.location, output.location = (left + NODE_WIDTH, top), (left + 2 * NODE_WIDTH, top)
