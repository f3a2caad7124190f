"""A ball on a floor, under a sky or in a room, with all that any job reads."""

import json
from pathlib import Path

import bpy
import numpy as np
from mathutils import Vector

from unbake import api
from unbake.formats.settings import ProxySettings, RecoverSettings, RenderSettings
from unbake.images import write_image

CAMERAS = 12  # the fewest that reconstruct the ball
SIDE = 48  # pixels; small, so that a hundred runs take minutes
LAMP = {"type": "POINT", "location": [1, -1, 2], "power": 60, "radius": 0.2}


def _painted(obj: bpy.types.Object, scale: int) -> None:
    image = bpy.data.images.new("paint", scale, scale)
    image.pixels = np.c_[
        np.random.default_rng(scale).uniform(0.3, 0.9, (scale**2, 3)), np.ones(scale**2)
    ].ravel()
    image.pack()
    material = bpy.data.materials.new("paint")
    texture = material.node_tree.nodes.new("ShaderNodeTexImage")
    texture.image = image
    shader = next(node for node in material.node_tree.nodes if node.type == "BSDF_PRINCIPLED")
    material.node_tree.links.new(texture.outputs["Color"], shader.inputs["Base Color"])
    obj.data.materials.append(material)


def _build(closed: bool) -> None:
    bpy.ops.wm.read_factory_settings(use_empty=True)
    scene = bpy.context.scene
    bpy.ops.mesh.primitive_uv_sphere_add(segments=24, ring_count=12, radius=0.8)
    _painted(bpy.context.object, 16)
    if closed:
        bpy.ops.mesh.primitive_cube_add(size=8, location=(0, 0, 3.2))
    else:
        bpy.ops.mesh.primitive_plane_add(size=8, location=(0, 0, -0.8))
        scene.world = bpy.data.worlds.new("sky")
        background = next(node for node in scene.world.node_tree.nodes if node.type == "BACKGROUND")
        background.inputs["Color"].default_value = 0.5, 0.6, 0.8, 1
    _painted(bpy.context.object, 4)
    bpy.ops.object.light_add(type="POINT", location=(1.5, -1, 3))
    bpy.context.object.data.energy = 300
    for index in range(CAMERAS):
        turn, height = 2 * np.pi * index / CAMERAS, 0.4 + index % 3
        bpy.ops.object.camera_add(location=(3 * np.cos(turn), 3 * np.sin(turn), height))
        scene.camera = camera = bpy.context.object
        camera.name, camera.data.lens = f"view{index:02}", 35
        camera.rotation_euler = Vector(camera.location).to_track_quat("Z", "Y").to_euler()
    scene.render.resolution_x = scene.render.resolution_y = SIDE


def write_inputs(folder: Path, closed: bool) -> None:
    """The photos are JPEG with a lens that distorts a little, so that an import has to copy them."""
    _build(closed)
    folder.mkdir(parents=True)
    bpy.ops.wm.save_as_mainfile(filepath=str(folder / "scene.blend"))
    scene, frames = api.load_scene(folder / "scene.blend"), []
    for camera in scene.cameras:
        picture = api.render(scene, RenderSettings(samples=32), camera=camera.name)
        write_image(folder / "photos" / f"{camera.name}.jpg", picture)
        matrix = np.reshape(camera.world_from_camera, (4, 4)).tolist()
        frames.append({"file_path": f"{camera.name}.jpg", "transform_matrix": matrix})
    focal = SIDE / scene.cameras[0].span
    lens = {"w": SIDE, "h": SIDE, "cx": SIDE / 2, "cy": SIDE / 2, "fl_x": focal, "fl_y": focal, "k1": 0.05}
    (folder / "photos" / "transforms.json").write_text(json.dumps(lens | {"frames": frames}))
    brief = RecoverSettings(lighting="known", steps=20, minutes=0.15, texture_size=64)
    api.recover(folder / "scene.blend", folder / "photos", brief, out=folder / "result.blend")
    api.train_proxy(scene, folder / "scene.proxy", ProxySettings(steps=4))
    (folder / "lights.json").write_text(json.dumps({"lights": [LAMP]}))
