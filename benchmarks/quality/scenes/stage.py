"""A recipe as Blender's objects, materials and light."""

from typing import Any

import bpy
import numpy as np
from mathutils import Matrix, Vector

from unbake.formats.color import srgb_from_linear

from .. import cycles
from .finishes import Finish, noise, textures
from .recipe import Recipe, Sky
from .solids import Solid
from .views import direction

SEGMENTS = 24  # around a cylinder or a ball
CREASE = 40.0  # degrees between faces, past which an edge is shaded sharp
SKY_SHAPE = (64, 128)  # texels; a sky holds nothing as small as a sun
CLOUD_TEXELS = 3.0  # the width over which clouds are smooth


def _image(name: str, pixels: np.ndarray, colorspace: str = "") -> Any:
    """Packed. With a colour space it holds bytes, and without one linear floats."""
    image = bpy.data.images.new(name, pixels.shape[1], pixels.shape[0], float_buffer=not colorspace)
    if colorspace:
        image.colorspace_settings.name = colorspace
    image.pixels.foreach_set(np.dstack([pixels, np.ones(pixels.shape[:2])]).astype(np.float32).ravel())
    image.pack()
    return image


def _material(finish: Finish, rng: np.random.Generator) -> Any:
    material = bpy.data.materials.new(finish.name)
    material["scored"] = not any(finish.emission)
    tree, inputs = material.node_tree, cycles.principled(material).inputs
    inputs["Base Color"].default_value = (*finish.colors[0], 1)
    inputs["Roughness"].default_value, inputs["Metallic"].default_value = finish.roughness[0], finish.metallic
    if strength := max(finish.emission):
        inputs["Emission Color"].default_value = (*np.divide(finish.emission, strength), 1)
        inputs["Emission Strength"].default_value = strength
    if finish.pattern == "plain":
        return material
    color, roughness = textures(finish, rng)
    place = tree.nodes.new("ShaderNodeVectorMath")
    place.operation, place.inputs["Scale"].default_value = "SCALE", 1 / finish.tile
    tree.links.new(tree.nodes.new("ShaderNodeNewGeometry").outputs["Position"], place.inputs[0])
    maps = {"Base Color": (srgb_from_linear(color), "sRGB"), "Roughness": (roughness, "Non-Color")}
    for name, stored in maps.items():
        texture = tree.nodes.new("ShaderNodeTexImage")
        texture.image, texture.projection = _image(f"{finish.name} {name}", *stored), "BOX"
        tree.links.new(place.outputs["Vector"], texture.inputs["Vector"])
        tree.links.new(texture.outputs["Color"], inputs[name])
    return material


def apply_modifiers(obj: Any) -> None:
    obj.data = bpy.data.meshes.new_from_object(obj.evaluated_get(bpy.context.evaluated_depsgraph_get()))
    obj.modifiers.clear()


def _add_solid(solid: Solid) -> Any:
    if solid.shape == "box":
        bpy.ops.mesh.primitive_cube_add(calc_uvs=False)
    elif solid.shape == "cylinder":
        bpy.ops.mesh.primitive_cylinder_add(vertices=SEGMENTS, calc_uvs=False)
    else:
        bpy.ops.mesh.primitive_uv_sphere_add(segments=SEGMENTS, ring_count=SEGMENTS // 2, calc_uvs=False)
    obj = bpy.context.object
    # The mesh is turned, not the object: box projection picks its side by the normal in object space.
    obj.data.transform(Matrix.Rotation(np.radians(solid.yaw), 4, "Z") @ Matrix.Diagonal((*solid.half, 1)))
    obj.location = solid.centre
    if cutters := [_add_solid(cut) for cut in solid.cuts]:
        for cutter in cutters:
            obj.modifiers.new("Cut", "BOOLEAN").object = cutter
        apply_modifiers(obj)
        bpy.data.batch_remove(cutters)
    obj.name = solid.finish.name
    obj.data.materials.clear()
    obj.data.shade_smooth()
    obj.data.set_sharp_from_angle(angle=np.radians(CREASE))
    return obj


def _panorama(sky: Sky, rng: np.random.Generator) -> np.ndarray:
    """Bottom row first, in Blender's equirectangular layout."""
    v, u = (np.indices(SKY_SHAPE) + 0.5) / np.reshape(SKY_SHAPE, (2, 1, 1))
    azimuth, elevation = np.pi * (1 - 2 * u), np.pi * (v - 0.5)
    up = np.sin(elevation)[..., None]
    rays = np.dstack([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), up])
    radiance = np.where(up > 0, np.multiply(sky.zenith, up) + np.multiply(sky.horizon, 1 - up), sky.ground)
    radiance *= np.exp(sky.clouds * noise(rng, SKY_SHAPE, CLOUD_TEXELS))[..., None]
    for glow in sky.glows:
        away = np.degrees(np.arccos(np.clip(rays @ direction(glow.azimuth, glow.elevation), -1, 1)))
        radiance += np.exp(-np.square(away / glow.width))[..., None] * glow.color
    return radiance


def _add_daylight(recipe: Recipe, rng: np.random.Generator) -> None:
    cycles.replace_world(_image("Sky", _panorama(recipe.sky, rng)) if recipe.sky else None)
    cycles.sample_world_coarsely()
    if sun := recipe.sun:
        lamp = cycles.add_object("Sun", bpy.data.lights.new("Sun", "SUN"))
        lamp.data.energy, lamp.data.color = max(sun.color), np.divide(sun.color, max(sun.color))
        lamp.data.angle = np.radians(sun.width)
        lamp.rotation_euler = Vector(direction(sun.azimuth, sun.elevation)).to_track_quat("Z", "Y").to_euler()
    for window in (cut for wall in recipe.shell for cut in wall.cuts):  # portals only lower the noise
        portal = cycles.add_object("Portal", bpy.data.lights.new("Portal", "AREA"))
        portal.data.cycles.is_portal, portal.data.shape = True, "RECTANGLE"
        portal.data.size, portal.data.size_y = 2 * window.half[0], 2 * window.half[2]
        portal.location, portal.rotation_euler = window.centre, np.radians((-90, 0, window.yaw))


def build(recipe: Recipe, rng: np.random.Generator) -> Any:
    """Replaces whatever Blender has open."""
    bpy.ops.wm.read_factory_settings(use_empty=True)
    finishes = dict.fromkeys(solid.finish for solid in recipe.solids)
    materials = {finish: _material(finish, rng) for finish in finishes}
    for solid in recipe.solids:
        _add_solid(solid).data.materials.append(materials[solid.finish])
    _add_daylight(recipe, rng)
    scene = bpy.context.scene
    scene.render.film_transparent = recipe.masked
    scene.cycles.use_light_tree = False  # with so few lamps it costs more than it saves
    return scene


def strip(scene: Any) -> None:
    """Leave the shapes and their slots, grey and unlit."""
    bpy.data.batch_remove([obj for obj in scene.objects if obj.type == "LIGHT"])
    cycles.replace_world()
    for index, material in enumerate(list(bpy.data.materials)):
        material.user_remap(cycles.grey_material(f"Material {index:02}"))
    for index, obj in enumerate([obj for obj in scene.objects if obj.type == "MESH"]):
        obj.name = f"Part {index:03}"
