"""The view layer that renders, and what it holds. Nothing here evaluates the scene."""

from typing import Any

import bpy

from unbake.formats.bundle import listing


def layer_nodes(scene: Any) -> list[Any]:
    """The compositor's Render Layers nodes that read this scene."""
    if bpy.app.version >= (5, 0, 0):
        tree = scene.compositing_node_group
    else:
        tree = scene.node_tree if scene.use_nodes else None
    return [node for node in tree.nodes if node.type == "R_LAYERS" and node.scene == scene] if tree else []


def rendering_layers(active: Any) -> list[Any]:
    """Of the active layer's scene. The first is the one that a saved picture shows, or that is composited."""
    scene = active.id_data
    if len(scene.view_layers) == 1 or scene.render.use_single_layer:
        return [active]
    nodes = layer_nodes(scene) if scene.render.use_compositing else []
    composited = {node.layer for node in nodes if any(socket.is_linked for socket in node.outputs)}
    used = [layer for layer in scene.view_layers if layer.use]
    return sorted(used, key=lambda layer: layer.name not in composited) or [active]


def rendering_layer(active: Any) -> Any:
    return rendering_layers(active)[0]


def layer_warnings(active: Any) -> list[str]:
    first, *others = rendering_layers(active)
    if not others:
        return []
    return [
        f"Only the view layer {first.name!r} is used, and not {listing([layer.name for layer in others])}. "
        "For another one, make it active and turn on Render Single Layer."
    ]


def background_layers(scene: Any) -> list[Any]:
    """The layer by which its background scene takes part, that of the background's own, and so on."""
    layers = []
    while scene := scene.background_set:
        layers.append(next((layer for layer in scene.view_layers if layer.use), scene.view_layers[0]))
    return layers


def rendered_collections(layer: Any) -> list[Any]:
    if layer.collection.hide_render:
        return []
    inner = [inner for child in layer.children for inner in rendered_collections(child)]
    return inner if layer.exclude else [layer, *inner]


def objects_in(view_layer: Any) -> set[Any]:
    """Those of this very layer that are enabled for rendering."""
    layers = rendered_collections(view_layer.layer_collection)
    return {obj for layer in layers for obj in layer.collection.objects if not obj.hide_render}


def rendered_objects(active: Any) -> set[Any]:
    """Of the layer that renders and of the background scenes, without what they instance."""
    return set().union(*map(objects_in, [rendering_layer(active), *background_layers(active.id_data)]))


def rendered_world(active: Any) -> Any:
    layer = rendering_layer(active)
    return (getattr(layer, "world_override", None) or layer.id_data.world) if layer.use_sky else None
