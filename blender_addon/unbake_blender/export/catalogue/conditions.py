"""When an approximated setting changes a scene's picture."""

from typing import Any

import bpy

from unbake.formats.visibility import ALL_RAYS

from ..visibility import rays_of
from .survey import Survey, nodes_behind

# Modifiers that change their object from frame to frame without a keyframe
SIMULATIONS = {
    *("CLOTH", "SOFT_BODY", "FLUID", "DYNAMIC_PAINT", "EXPLODE", "WAVE"),
    *("MESH_CACHE", "MESH_SEQUENCE_CACHE"),
}
TIMED_NODES = {"GeometryNodeInputSceneTime", "GeometryNodeSimulationOutput"}
# What leaves the converged picture as it is, in the compositor
PLAIN_COMPOSITING = {"R_LAYERS", "DENOISE", "REROUTE", "GROUP", "GROUP_INPUT"}
REFRACTING = {"BSDF_GLASS", "BSDF_REFRACTION"}
DEFAULT_GEOMETRY_OFFSET = 0.1001  # Blender's, with room for single precision


def is_set(node: Any, name: str) -> bool:
    """Whether the node has that input, linked or other than zero."""
    socket = node.inputs.get(name)
    return bool(socket and socket.enabled and (socket.is_linked or socket.default_value))


def _is_animated(block: Any) -> bool:
    data = getattr(block, "animation_data", None)
    return bool(data and (data.action or data.drivers or data.nla_tracks))


def _is_timed(tree: Any) -> bool:
    return tree is not None and (
        _is_animated(tree)
        or any(n.bl_idname in TIMED_NODES or _is_timed(getattr(n, "node_tree", None)) for n in tree.nodes)
    )


def may_move(obj: Any, asked: set[Any] | None = None) -> bool:
    """By itself, or with what it follows."""
    asked = set() if asked is None else asked
    if not isinstance(obj, bpy.types.Object) or obj in asked:
        return False
    asked.add(obj)
    modifiers = [modifier for modifier in obj.modifiers if modifier.show_render]
    followed = [obj.parent, *(getattr(m, "object", None) for m in modifiers)]
    followed += [getattr(constraint, "target", None) for constraint in obj.constraints]
    return (
        any(map(_is_animated, (obj, obj.data, getattr(obj.data, "shape_keys", None))))
        or bool(obj.rigid_body and obj.rigid_body.type == "ACTIVE")
        or bool(getattr(obj.data, "velocity_grid", "") and obj.data.velocity_grid in obj.data.grids)
        or "velocity" in getattr(obj.data, "attributes", ())
        or any(m.type in SIMULATIONS or _is_timed(getattr(m, "node_group", None)) for m in modifiers)
        or any(x.settings.type == "EMITTER" or x.use_hair_dynamics for x in obj.particle_systems)
        or any(may_move(other, asked) for other in followed)
    )


def blurred(survey: Survey) -> list[Any]:
    """Cycles blurs no lamp."""
    render = survey.render
    if not (render.use_motion_blur and render.motion_blur_shutter and survey.layer.use_motion_blur):
        return []
    moving = [
        obj
        for obj, thing in survey.things.items()
        if thing.kinds - {"LIGHT", "EMPTY", "CAMERA", "ARMATURE", "LATTICE"} and obj.cycles.use_motion_blur
        if any(map(may_move, {obj, *thing.owners}))
    ]
    return moving + list(filter(may_move, [survey.camera]))


def has_fast_gi(survey: Survey) -> bool:
    cycles, world = survey.cycles, survey.world
    if not (cycles.use_fast_gi and world and world.light_settings.ao_factor):
        return False
    return bool(cycles.fast_gi_method == "ADD" or 0 < cycles.ao_bounces_render <= cycles.max_bounces)


def see_through_glass(survey: Survey) -> list[Any]:
    if not (survey.render.film_transparent and survey.cycles.film_transparent_glass):
        return []
    return survey.shaded_with(lambda node: node.type in REFRACTING or is_set(node, "Transmission Weight"))


def culled(survey: Survey, switch: str) -> list[Any]:
    """Both the scene and the object have a switch of that name."""
    if not (survey.render.use_simplify and getattr(survey.cycles, switch)):
        return []
    return survey.objects(lambda obj: getattr(obj.cycles, switch))


def limited_images(survey: Survey) -> list[Any]:
    limit = survey.cycles.texture_limit_render
    if not survey.render.use_simplify or limit == "OFF":
        return []
    return survey.shaded_with(lambda node: getattr(node, "image", None) and max(node.image.size) > int(limit))


def has_region(survey: Survey) -> bool:
    render = survey.render
    corners = render.border_min_x, render.border_min_y, render.border_max_x, render.border_max_y
    return bool(render.use_border and corners != (0, 0, 1, 1))


def is_composited(survey: Survey) -> bool:
    scene = survey.scene
    if hasattr(scene, "compositing_node_group"):
        tree = scene.compositing_node_group
    else:
        tree = scene.node_tree if scene.use_nodes else None
    if not (tree and survey.render.use_compositing):
        return False
    outputs = [node for node in tree.nodes if node.type in ("COMPOSITE", "GROUP_OUTPUT")]
    return any(node.type not in PLAIN_COMPOSITING for node in nodes_behind(tree, outputs))


def is_sequenced(survey: Survey) -> bool:
    editor = survey.scene.sequence_editor
    if not (editor and survey.render.use_sequencer):
        return False
    strips = editor.strips if hasattr(editor, "strips") else editor.sequences
    return any(strip.type != "SOUND" and not strip.mute for strip in strips)


def has_freestyle(survey: Survey) -> bool:
    settings = survey.layer.freestyle_settings
    return bool(survey.render.use_freestyle and survey.layer.use_freestyle and not settings.as_render_pass)


def diced(survey: Survey) -> list[Any]:
    """Before 5.0 the switch was the object's, and experimental."""
    experimental = getattr(survey.cycles, "feature_set", "") == "EXPERIMENTAL"

    def is_diced(obj: Any) -> bool:
        last = obj.modifiers[-1] if obj.modifiers else None
        if not (last and last.type == "SUBSURF" and last.show_render):
            return False
        formerly = experimental and getattr(obj.cycles, "use_adaptive_subdivision", False)
        return bool(getattr(last, "use_adaptive_subdivision", formerly))

    return survey.objects(is_diced)


def _terminator(obj: Any, name: str, former_name: str) -> float:
    """Before 4.5 these were among Cycles' own settings."""
    return float(getattr(obj, name) if hasattr(obj, name) else getattr(obj.cycles, former_name))


def has_shading_offset(obj: Any) -> bool:
    return _terminator(obj, "shadow_terminator_shading_offset", "shadow_terminator_offset") > 0


def offset_shadows(survey: Survey) -> list[Any]:
    """Every object has a small offset by default, which shows only on a coarse mesh."""

    def shows(obj: Any) -> bool:
        name = "shadow_terminator_geometry_offset"
        return _terminator(obj, name, name) > (0 if survey.things[obj].coarse else DEFAULT_GEOMETRY_OFFSET)

    return survey.objects(shows, kind="MESH")


def shadow_caustics(survey: Survey) -> list[Any]:
    """The casters, if there are a light and a receiver too."""
    lights = [survey.world, *(obj.data for obj in survey.objects(kind="LIGHT"))]
    if not any(light and light.cycles.is_caustics_light for light in lights):
        return []
    receivers = survey.objects(lambda obj: obj.cycles.is_caustics_receiver)
    return survey.objects(lambda obj: receivers and obj.cycles.is_caustics_caster)


def is_smoke(obj: Any) -> bool:
    domains = (m for m in obj.modifiers if m.type == "FLUID" and m.show_render and m.fluid_type == "DOMAIN")
    return any(domain.domain_settings.domain_type == "GAS" for domain in domains)


def is_selective(obj: Any, layer: Any) -> bool:
    """Whether some rays pass it by, or it is held out."""
    in_layer = obj.holdout_get(view_layer=layer) or obj.indirect_only_get(view_layer=layer)
    return bool(in_layer or obj.is_holdout or rays_of(obj, obj) != ALL_RAYS)


def uncorrected_bumps(survey: Survey) -> list[Any]:
    bumps = {"BUMP", "NORMAL_MAP", "DISPLACEMENT"}
    return survey.materials(
        lambda m: not m.cycles.use_bump_map_correction and any(n.type in bumps for n in survey.nodes(m))
    )


def cubic_volumes(survey: Survey) -> list[Any]:
    grids = survey.objects(kind="VOLUME")
    return [
        m for obj in grids for m in survey.things[obj].materials if m.cycles.volume_interpolation == "CUBIC"
    ]


def has_few_world_bounces(survey: Survey) -> bool:
    world = survey.world
    sampled = world and world.cycles.sampling_method != "NONE"
    return bool(sampled and world.cycles.max_bounces < survey.cycles.max_bounces)


def volumes_under_other_world(survey: Survey) -> list[Any]:
    """Volumes see the world as diffuse surfaces do."""
    rays = survey.world.cycles_visibility if survey.world else None
    return survey.volumes() if rays and rays.scatter != rays.diffuse else []
