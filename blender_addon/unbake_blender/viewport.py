"""Setting the 3D viewports so that a result is seen. Nothing here changes the scene or its renders."""

import math
from typing import Any

import numpy as np
from mathutils import Euler

from .export.scene import bounds
from .state import node_tree

# Blender's own panoramas, the most unlike each other first. A build may lack some, and a user may add more.
LIGHTS = ("sunset.exr", "interior.exr", "courtyard.exr", "night.exr", "city.exr", "studio.exr")
SOFT_LIGHT = "forest.exr"  # Blender's default, which casts the least shadow
FRAMING = 1.6  # the view's distance over the diagonal of what it frames, which leaves room for the sidebar
TILT = math.radians(72)  # of such a view, from looking straight down
TURN = math.radians(25)  # from the scene's camera, which would otherwise be drawn in front of the mesh
CLIP_RANGE = 100  # times that distance, to either side of it, that a view does not clip


def views_of(context: Any) -> list[Any]:
    """Those that show the scene. A timer's or a script's context has no view of its own."""
    windows = [window for window in context.window_manager.windows if window.scene == context.scene]
    return [
        area.spaces.active for window in windows for area in window.screen.areas if area.type == "VIEW_3D"
    ]


def frame(context: Any, objects: set[Any]) -> None:
    """Look at their meshes from the side of the scene's camera. A capture's unit is arbitrary."""
    low, high = bounds([obj for obj in objects if obj.type == "MESH" and obj.data.polygons] or objects)
    if not (distance := FRAMING * float(np.linalg.norm(high - low))):
        return
    for view in views_of(context):
        eye = view.region_3d
        eye.view_perspective, eye.view_location, eye.view_distance = "PERSP", (low + high) / 2, distance
        if camera := context.scene.camera:
            x, y, _ = camera.matrix_world.col[2].xyz
            eye.view_rotation = Euler((TILT, 0, math.atan2(x, -y) + TURN)).to_quaternion()
        view.clip_start = min(view.clip_start, distance / CLIP_RANGE)
        view.clip_end = max(view.clip_end, distance * CLIP_RANGE)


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


def _unlit(shading: Any, colors: str) -> None:
    """A mesh without colours stays lit, or it would be a blank."""
    shading.type = "SOLID"
    shading.color_type, shading.light = colors, "STUDIO" if colors == "MATERIAL" else "FLAT"


def show_base_color(context: Any) -> None:
    """Without light, which is how de-lighting is judged."""
    for view in views_of(context):
        _unlit(view.shading, _solid_colors(context.scene))


def keep_base_color(context: Any) -> None:
    """After the materials were switched, for others that may keep their colours elsewhere or have none."""
    for view in views_of(context):
        if view.shading.type == "SOLID" and view.shading.light != "MATCAP":
            _unlit(view.shading, _solid_colors(context.scene))


def show_textures(context: Any) -> None:
    """After a result is applied. A view that already draws materials stays as it is."""
    shaders = [node for node in _nodes(context.scene) if node.type == "BSDF_PRINCIPLED"]
    cut_out = any(shader.inputs["Alpha"].is_linked for shader in shaders)
    for shading in (view.shading for view in views_of(context)):
        if shading.type in ("WIREFRAME", "SOLID"):
            _unlit(shading, _solid_colors(context.scene))
            if cut_out:  # Solid shading would draw the faces that the photos show as sky
                _preview(shading, SOFT_LIGHT if SOFT_LIGHT in _panoramas(context) else None)


def is_newly_lit(shading: Any) -> bool:
    return bool(shading.type == "MATERIAL" and not (shading.use_scene_world or shading.use_scene_lights))


def show_new_light(context: Any) -> None:
    """Material Preview under a panorama, and under the next one each time."""
    names = _panoramas(context)
    for shading in (view.shading for view in views_of(context)):
        shown = shading.studio_light if is_newly_lit(shading) else None
        following = names[names.index(shown) + 1 :] if shown in names else []
        _preview(shading, next(iter(following + names), None))
        shading.studiolight_background_alpha = 1  # so that one sees where the light comes from
