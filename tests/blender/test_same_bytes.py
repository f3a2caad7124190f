"""An unchanged .blend exports to the same bytes, whatever the process's hashes, addresses and threads."""

import os
import subprocess
import sys

import bpy
import numpy as np

from blender_scenes import add, image_node, lamp, primitive, principled, sky, stage
from unbake.formats.bundle import BUNDLE

EXPORT = """
import sys
import bpy
from unbake_blender import headless
from unbake_blender.export import bake, panorama, world
bake.TEXELS_A_METRE, bake.SMALLEST, world.PANORAMA_WIDTH = 8, 32, 32
blend, bundle, threads = sys.argv[1:]
shifting = [bpy.data.materials.new("") for _ in range(int(threads) * 37)]  # moves later blocks' addresses
def set_threads(scratch, samples, make=bake.cycles_scene):
    scene = make(scratch, samples)
    scene.render.threads_mode, scene.render.threads = "FIXED", int(threads)
    return scene
bake.cycles_scene = panorama.cycles_scene = set_threads
headless.main({"action": "export", "blend": blend, "bundle": bundle, "answer": bundle + ".json"})
"""


def noise_into(tree, socket):
    tree.links.new(tree.nodes.new("ShaderNodeTexNoise").outputs["Color"], socket)


def varied_scene(scene):
    material, tree, shader = principled("Baked")
    noise_into(tree, shader.inputs["Base Color"])
    baked = tree.nodes.new("ShaderNodeTexSky")
    baked.sky_type = "PREETHAM"
    tree.links.new(baked.outputs[0], shader.inputs["Roughness"])
    stage(material).modifiers.new("Subdivision", "SUBSURF").render_levels = 1
    group = bpy.data.collections.new("Group")
    scene.collection.children.link(group)
    for index in range(12):
        material, tree, shader = principled(
            f"Glow {index}", Emission_Strength=index % 3, Coat_Weight=index % 2
        )
        tree.links.new(image_node(tree, size=2 + index).outputs["Color"], shader.inputs["Roughness"])
        cube = primitive("cube", material, size=0.3, location=(index / 2 - 3, 2, 0.2))
        cube.hide_viewport, cube.visible_shadow = index % 4 == 0, index % 5 != 0
        group.objects.link(cube)
        lamp(("POINT", "AREA", "SPOT")[index % 3], position=(index, 1, 3))
    copy = add("Copy", None)
    copy.instance_type, copy.instance_collection = "COLLECTION", group
    emitter = primitive("plane", location=(0, -2, 1))
    particles = emitter.modifiers.new("Particles", "PARTICLE_SYSTEM").particle_system.settings
    particles.type, particles.count = "HAIR", 9
    particles.render_type, particles.instance_collection = "COLLECTION", group
    fur = emitter.modifiers.new("Fur", "PARTICLE_SYSTEM").particle_system.settings
    fur.type, fur.count, fur.child_type, fur.rendered_child_count = "HAIR", 9, "INTERPOLATED", 5
    add("Text", bpy.data.curves.new("Text", "FONT"))
    smoke, tree, surface = principled("Smoke")
    tree.nodes.remove(surface)
    volume = tree.nodes.new("ShaderNodeVolumeScatter")
    tree.links.new(volume.outputs[0], tree.get_output_node("ALL").inputs["Volume"])
    primitive("cone", smoke)
    tree, background = sky()
    scene.world.cycles.sampling_method = "NONE"  # an importance map would take seconds
    noise_into(tree, background.inputs["Color"])


def test_exports_are_the_same_to_the_byte(scene, tmp_path):
    varied_scene(scene)
    blend = tmp_path / "scene.blend"
    bpy.ops.wm.save_as_mainfile(filepath=str(blend))
    exports = []
    for seed in ("1", "2"):
        command = [sys.executable, "-c", EXPORT, blend, tmp_path / seed, seed]
        subprocess.run(command, env=os.environ | {"PYTHONHASHSEED": seed}, check=True, capture_output=True)
        exports.append({file.name: file.read_bytes() for file in (tmp_path / seed).iterdir()})
    assert [name for name in exports[0] | exports[1] if exports[0].get(name) != exports[1].get(name)] == []
    bundle = BUNDLE.load(tmp_path / "1")
    assert bundle.volumes and np.ptp(bundle.world) and any("baked" in t.name for t in bundle.textures)
    assert list(bundle.marks.emission) == [*sorted(set(bundle.marks.emission) - {""}), ""]
