"""Setting the 3D viewports so that a result is seen. Nothing here changes the scene or its renders."""

from typing import Any

from .state import node_tree

# Blender's own panoramas, the most unlike each other first. A build may lack some, and a user may add more.
LIGHTS = ("sunset.exr", "interior.exr", "courtyard.exr", "night.exr", "city.exr", "studio.exr")
SOFT_LIGHT = "forest.exr"  # Blender's default, which casts the least shadow


def views_of(context: Any) -> list[Any]:
    """Those that show the scene. A timer's or a script's context has no view of its own."""
    windows = [window for window in context.window_manager.windows if window.scene == context.scene]
    return [
        area.spaces.active for window in windows for area in window.screen.areas if area.type == "VIEW_3D"
    ]


def _meshes(scene: Any) -> list[Any]:
    return [obj for obj in scene.objects if obj.type == "MESH" and obj.data.polygons and not obj.hide_render]


def _nodes(scene: Any) -> list[Any]:
    trees = {node_tree(slot.material) for obj in _meshes(scene) for slot in obj.material_slots}
    return [node for tree in trees if tree for node in tree.nodes]


def _solid_colors(scene: Any) -> str:
    """Which of Solid shading's colours the scene has."""
    if any(node.type == "TEX_IMAGE" and node.image for node in _nodes(scene)):
        return "TEXTURE"
    return "VERTEX" if any(obj.data.color_attributes for obj in _meshes(scene)) else "MATERIAL"


def _panoramas(context: Any) -> list[str]:
    names = [light.name for light in context.preferences.studio_lights if light.type == "WORLD"]
    return [name for name in LIGHTS if name in names] + [name for name in names if name not in LIGHTS]


def _preview(shading: Any, panorama: str | None) -> None:
    shading.type = "MATERIAL"  # first, since it decides which lights there are to choose from
    shading.use_scene_world = shading.use_scene_lights = False
    if panorama:
        shading.studio_light = panorama


def show_base_color(context: Any, only_solid: bool = False) -> None:
    """Unlit, which is how de-lighting is judged. A mesh without colours stays lit, or it would be a blank."""
    colors = _solid_colors(context.scene)
    for shading in (view.shading for view in views_of(context)):
        if shading.type == "SOLID" or not only_solid:
            shading.type = "SOLID"
            shading.color_type, shading.light = colors, "STUDIO" if colors == "MATERIAL" else "FLAT"


def show_textures(context: Any) -> None:
    """After a result is applied. A view that already draws materials stays as it is."""
    shaders = [node for node in _nodes(context.scene) if node.type == "BSDF_PRINCIPLED"]
    cut_out = any(shader.inputs["Alpha"].is_linked for shader in shaders)
    for shading in (view.shading for view in views_of(context)):
        if shading.type in ("WIREFRAME", "SOLID"):
            shading.type = "SOLID"
            if cut_out:  # Solid shading would draw the faces that the photos show as sky
                _preview(shading, SOFT_LIGHT if SOFT_LIGHT in _panoramas(context) else None)
    show_base_color(context, only_solid=True)


def is_newly_lit(shading: Any) -> bool:
    return bool(shading.type == "MATERIAL" and not (shading.use_scene_world or shading.use_scene_lights))


def show_new_light(context: Any) -> None:
    """Material Preview under a panorama, and under the next one each time."""
    names = _panoramas(context)
    for shading in (view.shading for view in views_of(context)):
        shown = shading.studio_light if is_newly_lit(shading) else None
        following = names[names.index(shown) + 1 :] if shown in names else []
        _preview(shading, next(iter(following + names), None))
