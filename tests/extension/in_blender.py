"""What an artist does, through operators alone: in_blender.py CASE ZIP ENVIRONMENT."""

import json
import os
import shutil
import signal
import sys
import time
from pathlib import Path

# Only the zip may supply the project.
sys.path[:] = [p for p in sys.path if Path(p).name not in ("backend", "kernels", "blender_addon")]

import bpy
import numpy as np
from mathutils import Color, Vector

CASE, ARCHIVE, ENVIRONMENT = sys.argv[1:4]
ADDON, HERE, ops = "bl_ext.user_default.unbake", Path.cwd(), bpy.ops.unbake
COLORS = {"Стены": (0.6, 0.55, 0.4), "赤い 箱": (0.6, 0.12, 0.08), "Ball": (0.1, 0.25, 0.6)}
GLOW = 8  # the strength of the small room's lamp


def install(environment=ENVIRONMENT):
    bpy.ops.wm.read_factory_settings(use_empty=True)
    bpy.ops.extensions.package_install_files(filepath=ARCHIVE, repo="user_default", enable_on_install=True)
    bpy.context.preferences.addons[ADDON].preferences.environment = environment
    assert Path(sys.modules["unbake"].__file__).is_relative_to(HERE)


def job():
    return sys.modules[f"{ADDON}.backend.jobs"].current


def viewport():
    areas = bpy.context.window_manager.windows[0].screen.areas
    return next(area.spaces.active for area in areas if area.type == "VIEW_3D")


def refusal(operator, **arguments):
    try:
        operator(**arguments)
    except RuntimeError as error:
        return str(error)
    raise AssertionError(f"{operator} did not refuse")


def is_alive(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


def wait_for(condition, seconds=300):
    end = time.monotonic() + seconds
    while not condition():
        assert job().running and time.monotonic() < end, job()
        ops.wait(seconds=0.05)


def shader_of(material):
    return next(node for node in material.node_tree.nodes if node.type == "BSDF_PRINCIPLED")


def shape(kind, name, color, glow=0, **options):
    getattr(bpy.ops.mesh, f"primitive_{kind}_add")(**options)
    obj, material = bpy.context.object, bpy.data.materials.new(name)
    material.use_nodes, obj.name = True, name
    inputs = shader_of(material).inputs
    inputs["Base Color"].default_value = (*Color(color).from_rec709_linear_to_scene_linear(), 1)
    inputs["Roughness"].default_value, inputs["Emission Strength"].default_value = 0.8, glow
    obj.data.materials.append(material)
    return obj


def small_room(samples=16):
    """Photographed, and then painted grey."""
    scene, (walls, box, ball) = bpy.context.scene, COLORS
    shape("cube", walls, COLORS[walls], size=4)
    mesh = shape("cube", box, COLORS[box], size=1, location=(0.8, 0, -1.5)).data
    mesh.uv_layers.remove(mesh.uv_layers[0])
    shape("ico_sphere", ball, COLORS[ball], radius=0.6, location=(-0.8, 0, -1.3))
    shape("plane", "Lamp", (0, 0, 0), glow=GLOW, size=1.5, location=(0, 0, 1.99))
    for i, target in enumerate([(2, 0, -1), (0, 2, -1), (-2, 0, -1), (0, -2, -1), (1, 1, 2), (-1, -1, 2)]):
        bpy.ops.object.camera_add(location=(-0.8 * target[0], -0.8 * target[1], -0.3))
        camera = bpy.context.object
        camera.name, camera.data.lens = f"視点 {i}", 14
        camera.rotation_euler = (Vector(target) - camera.location).to_track_quat("-Z", "Y").to_euler()
    scene.render.resolution_x = scene.render.resolution_y = 48
    scene.unbake.photo_samples = samples
    ops.render_photos()
    for name in (*COLORS, "Lamp"):
        inputs = shader_of(bpy.data.materials[name]).inputs
        inputs["Base Color"].default_value, inputs["Emission Strength"].default_value = (0.5, 0.5, 0.5, 1), 0
    scene.unbake.steps = 120


def trust_the_lamp():
    """Spares the light solve, in cases that are about Blender's side."""
    shader_of(bpy.data.materials["Lamp"]).inputs["Emission Strength"].default_value = GLOW
    bpy.context.scene.unbake.lighting = "known"


def assert_recovered(name, color, tolerance=0.07):
    material = bpy.data.objects[name].material_slots[0].material
    image = shader_of(material).inputs["Base Color"].links[0].from_node.image
    assert "sRGB" in image.colorspace_settings.name
    found = Color(np.median(np.reshape(image.pixels[:], (-1, 4)), axis=0)[:3])
    assert image.is_float, "it has 16 bits, which Blender reads as scene-linear floats"
    np.testing.assert_allclose(found.from_scene_linear_to_rec709_linear(), color, atol=tolerance)


def photos_to_textures():
    install()
    view = bpy.context.preferences.view
    if bpy.app.build_options.international:
        view.language, view.use_translate_new_dataname = "ja_JP", True
    small_room()
    bpy.context.view_layer.objects.active = bpy.data.objects["Ball"]
    bpy.ops.object.mode_set(mode="EDIT")
    ops.recover()
    assert bpy.context.mode == "EDIT_MESH"
    ops.apply()
    for name, color in COLORS.items():
        assert_recovered(name, color)
    assert (viewport().shading.type, viewport().shading.color_type) == ("SOLID", "TEXTURE")
    ops.show(look="ORIGINAL")
    assert all(bpy.data.objects[name].active_material.name == name for name in COLORS)
    bpy.ops.wm.save_as_mainfile(filepath=str(HERE / "first.blend"))
    (HERE / "elsewhere").mkdir()
    bpy.ops.wm.open_mainfile(filepath=str(shutil.move(HERE / "first.blend", HERE / "elsewhere")))
    assert ops.resume.poll()
    ops.show(look="RECOVERED")
    for name, color in COLORS.items():
        assert_recovered(name, color)

    bpy.ops.export_scene.gltf(filepath=str(HERE / "room.gltf"), export_format="GLTF_SEPARATE")
    gltf = json.loads((HERE / "room.gltf").read_bytes())
    assert len(gltf["meshes"]) == 4
    for (primitive,) in (mesh["primitives"] for mesh in gltf["meshes"]):
        pbr = gltf["materials"][primitive["material"]]["pbrMetallicRoughness"]
        assert f"TEXCOORD_{pbr['baseColorTexture'].get('texCoord', 0)}" in primitive["attributes"]
        assert "metallicRoughnessTexture" in pbr


def aces():
    install()
    assert Color((1, 0, 0)).from_rec709_linear_to_scene_linear().g > 0.05, (
        "Blender did not load the configuration"
    )
    small_room()
    trust_the_lamp()
    scene = bpy.context.scene
    for camera in (obj for obj in scene.objects if obj.type == "CAMERA"):
        image = bpy.data.images.load(str(Path(scene.unbake.photos) / f"{camera.name}.exr"))
        image.pack()
        camera.data.background_images.new().image = image
    shutil.rmtree(scene.unbake.photos)
    scene.unbake.source = "BACKGROUND"
    ops.recover()
    ops.apply()
    for name, color in COLORS.items():
        assert_recovered(name, color, 0.1)  # light bounces a little differently in a wider gamut


def changes_while_it_runs():
    install()
    small_room()
    trust_the_lamp()
    scene, (walls, box, ball) = bpy.context.scene, (bpy.data.objects[name] for name in COLORS)
    scene.unbake.steps, scene.unbake.objects = 150, "SELECTED"
    for obj in scene.objects:
        obj.select_set(obj in (walls, box, ball))
    ops.recover(wait=False)
    assert "Another Unbake job" in refusal(ops.recover)
    walls.name, ball.name, walls.active_material.name = "Renamed", "Стены", "Renamed paint"
    bpy.data.objects.remove(ball)
    box.data.polygons[0].flip()
    wait_for(lambda: job().progress.text == "Fitting" and job().progress.fraction > 0.55)
    assert sys.modules[f"{ADDON}.recover.session"].session(scene).preview.shape == (5, 48, 48, 3)
    ops.stop()
    assert job().outcome.text.startswith("Stopped")
    ops.resume(wait=False)
    wait_for(lambda: job().progress.text == "Fitting")
    assert job().progress.fraction > 0.55
    ops.wait()

    bpy.ops.ed.undo_push()
    bpy.ops.ed.undo_push()
    blocks = len(bpy.data.materials), len(bpy.data.images)
    ops.apply("EXEC_DEFAULT", True)
    *_, deleted, edited = sys.modules[f"{ADDON}.recover.session"].session(scene).warnings
    assert "'Ball'" in deleted and "'赤い 箱'" in edited
    assert_recovered("Renamed", COLORS["Стены"])
    assert [bpy.data.objects[name].active_material.name for name in ("Lamp", "赤い 箱")] == [
        "Lamp",
        "赤い 箱",
    ]
    bpy.ops.ed.undo()
    assert bpy.data.objects["Renamed"].active_material.name == "Renamed paint"
    assert blocks == (len(bpy.data.materials), len(bpy.data.images))


def faults():
    install()
    small_room(samples=1)
    bpy.ops.wm.save_as_mainfile(filepath=str(HERE / "room.blend"))
    for how, words in ((signal.SIGKILL, "lack of memory"), (signal.SIGSEGV, "crashed")):
        ops.recover(wait=False)
        os.kill(job().process.pid, how)
        message = refusal(ops.wait)
        assert words in message and str(job().process.log) in message and job().process.log.exists()
    (Path(bpy.context.scene.unbake.photos) / "視点 0.exr").write_text("not a photo")
    assert "視点 0.exr" in refusal(ops.recover)
    endings = (
        ops.cancel,
        lambda: bpy.ops.wm.open_mainfile(filepath=str(HERE / "room.blend")),
        lambda: bpy.ops.preferences.addon_disable(module=ADDON),
    )
    for end in endings:
        ops.recover(wait=False)
        pid = job().process.pid
        assert is_alive(pid)
        end()
        assert not is_alive(pid)


def crash():
    install()
    small_room(samples=1)
    bpy.context.scene.unbake.steps = 10**6
    ops.recover(wait=False)
    wait_for(lambda: job().progress.text == "Solving the light")
    print(f"crash passed, worker {job().process.pid}", flush=True)
    os.kill(os.getpid(), signal.SIGKILL)


def worker_dies_first():
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # as Blender's program has it, unlike the module
    install()
    worker = module("backend.process").Process([sys.executable, "-c", "raise SystemExit(3)"], {}, HERE)
    while worker.exit_code() is None:
        time.sleep(0.05)
    worker.request_stop()
    worker.kill()
    assert "exit code 3" in worker.failure()
    assert signal.getsignal(signal.SIGPIPE) == signal.SIG_DFL


def module(name):
    return sys.modules[f"{ADDON}.{name}"]


def run(cases):
    cases[CASE]()
    print(f"{CASE} passed", flush=True)
    if bpy.app.version < (5, 0):
        os._exit(0)  # those modules can crash or hang as Python exits, with or without Unbake


if __name__ == "__main__":
    run(globals())
