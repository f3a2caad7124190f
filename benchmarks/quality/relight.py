"""A .blend seen from a rig's cameras: under the rig's light, and as its materials' own values."""

import json
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from . import cycles

RELIT_SAMPLES = 32  # paths a pixel, before denoising; equal to those behind an expected.npz
DRAFT_SAMPLES = 16  # the same where the rig says "draft", as those of generated scenes do
VALUE_SAMPLES = 8  # rays a pixel for base colour and roughness; equal too, so that edges alias alike
MIRROR_ROUGHNESS = 0.1  # smoother metal shows only what it reflects, and is not scored
LAMP_AT_CAMERA = {"type": "POINT", "radius": 0.2, "power": 100.0, "color": (1, 1, 1)}  # lacking a rig.json

VALUES = ("Base Color", "Roughness", "scored")  # with "relit", the arrays of expected.npz

Rig = dict[str, Any]  # the content of rig.json
Views = dict[str, np.ndarray]  # each (cameras, height, width, 3)


def read_rig(folder: Path) -> Rig:
    """Without a rig.json: the main camera of truth.blend, and a lamp where it stands."""
    if (folder / "rig.json").exists():
        return json.loads((folder / "rig.json").read_bytes())
    scene = cycles.open_blend(folder / "truth.blend")
    camera = scene.objects.get("Camera", scene.camera)
    return {
        "cameras": [{"matrix": np.array(camera.matrix_world).tolist(), "lens": camera.data.lens}],
        "lights": [LAMP_AT_CAMERA | {"location": camera.matrix_world.translation[:]}],
        "hdri": None,
    }


def _is_scored(material: Any, shader: Any) -> bool:
    """A material's custom property "scored" decides. Failing that, lamps, mirrors and glass are not."""
    value = {socket.identifier: socket.default_value for socket in shader.inputs}
    mirror = value["Metallic"] > 0.5 and value["Roughness"] < MIRROR_ROUGHNESS
    lamp = value["Emission Strength"] > 0 and any(value["Emission Color"][:3])
    return bool(material.get("scored", not (mirror or lamp or value["Transmission Weight"] > 0.5)))


def _add_value_passes(scene: Any) -> None:
    for name in VALUES:
        scene.view_layers[0].aovs.add().name = name
    for obj in scene.objects:
        if obj.type == "MESH" and not obj.material_slots:
            obj.data.materials.append(cycles.grey_material("Grey"))
    for material in bpy.data.materials:
        if not (shader := cycles.principled(material)):
            continue
        for name in VALUES:
            output = material.node_tree.nodes.new("ShaderNodeOutputAOV")
            output.aov_name, socket = name, shader.inputs.get(name)
            value = socket.default_value if socket else _is_scored(material, shader)
            output.inputs["Color"].default_value = (*np.resize(np.array(value, float), 3), 1)
            for link in socket.links if socket else ():
                material.node_tree.links.new(link.from_socket, output.inputs["Color"])


def _put_out_lights(scene: Any) -> None:
    bpy.data.batch_remove([obj for obj in scene.objects if obj.type == "LIGHT"])
    strengths = {"EMISSION": "Strength", "BSDF_PRINCIPLED": "Emission Strength"}
    trees = [*bpy.data.node_groups, *filter(None, (material.node_tree for material in bpy.data.materials))]
    for tree in trees:
        for socket in [node.inputs[strengths[node.type]] for node in tree.nodes if node.type in strengths]:
            socket.default_value = 0
            if socket.is_linked:
                tree.links.remove(socket.links[0])


def _light_by(rig: Rig) -> None:
    panoramas = Path(bpy.utils.system_resource("DATAFILES")) / "studiolights" / "world"
    cycles.replace_world(bpy.data.images.load(str(panoramas / rig["hdri"])) if rig["hdri"] else None)
    for entry in rig["lights"]:
        lamp = cycles.add_object("Rig lamp", bpy.data.lights.new("Rig lamp", entry["type"]))
        lamp.location, lamp.rotation_euler = entry["location"], entry.get("rotation", (0, 0, 0))
        lamp.visible_camera, lamp.data.color, lamp.data.energy = False, entry["color"], entry["power"]
        if entry["type"] == "AREA":
            lamp.data.shape, (lamp.data.size, lamp.data.size_y) = "RECTANGLE", entry["size"]
        else:
            lamp.data.use_soft_falloff, lamp.data.shadow_soft_size = False, entry["radius"]


def relight(blend: Path, rig: Rig, size: cycles.Size) -> Views:
    scene = cycles.open_blend(blend)
    _add_value_passes(scene)
    _put_out_lights(scene)
    _light_by(rig)
    scene.render.film_transparent = True
    cameras = [cycles.add_camera("Rig camera", entry["matrix"], entry["lens"]) for entry in rig["cameras"]]
    if rig.get("draft"):
        cycles.sample_world_coarsely()
    cycles.configure(size, DRAFT_SAMPLES if rig.get("draft") else RELIT_SAMPLES)
    relit = np.stack([cycles.render(camera)["Combined"][..., :3] for camera in cameras])
    cycles.replace_world()
    cycles.configure(size, VALUE_SAMPLES, denoise=False, bounces=0)
    passes = [cycles.render(camera) for camera in cameras]
    return {"relit": relit} | {name: np.stack([view[name][..., :3] for view in passes]) for name in VALUES}
