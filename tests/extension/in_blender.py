"""What an artist does, through operators alone: in_blender.py CASE ZIP ENVIRONMENT."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
import venv
from pathlib import Path

# Only the zip may supply the project.
sys.path[:] = [p for p in sys.path if Path(p).name not in ("backend", "kernels", "blender_addon")]

import bpy
import numpy as np
from mathutils import Color, Vector

CASE, ARCHIVE, ENVIRONMENT = sys.argv[1:4]
ADDON, HERE, ops = "bl_ext.user_default.unbake", Path.cwd(), bpy.ops.unbake
COLORS = {"Стены": (0.6, 0.55, 0.4), "赤い 箱": (0.6, 0.12, 0.08), "Ball": (0.1, 0.25, 0.6)}


def install(environment=ENVIRONMENT):
    bpy.ops.wm.read_factory_settings(use_empty=True)
    bpy.ops.extensions.package_install_files(filepath=ARCHIVE, repo="user_default", enable_on_install=True)
    bpy.context.preferences.addons[ADDON].preferences.environment = environment
    assert Path(sys.modules["unbake"].__file__).is_relative_to(HERE)


def job():
    return sys.modules[f"{ADDON}.backend.jobs"].current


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
    shape("plane", "Lamp", (0, 0, 0), glow=8, size=1.5, location=(0, 0, 1.99))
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


def assert_recovered(name, color, tolerance=0.07):
    material = bpy.data.objects[name].material_slots[0].material
    image = shader_of(material).inputs["Base Color"].links[0].from_node.image
    assert "sRGB" in image.colorspace_settings.name
    found = Color(np.median(np.reshape(image.pixels[:], (-1, 4)), axis=0)[:3]).from_srgb_to_scene_linear()
    np.testing.assert_allclose(found.from_scene_linear_to_rec709_linear(), color, atol=tolerance)


def backend_paths():
    return sys.modules[f"{ADDON}.backend.paths"]


def lose_python(folder):
    """As when the Blender that made the environment is uninstalled."""
    (folder / "bin" / "python").unlink()
    (folder / "bin" / "python").symlink_to(HERE / "gone")


def first_release_ages_and_goes():
    """An environment as the first release left it, but for its packages."""
    folder = Path(bpy.utils.extension_path_user(ADDON)) / "env"
    venv.create(folder, symlinks=True)
    (folder / "unbake-installed.txt").write_text("0123 cpu")
    assert backend_paths().environment() == folder and "another version" in refusal(ops.check_backend)
    lose_python(folder)
    assert "Python is gone" in refusal(ops.check_backend)
    ops.remove_backend()
    assert not folder.exists() and "No backend" in refusal(ops.remove_backend)


def foreign_folder_is_left():
    folder = backend_paths().environment()
    (folder / "textures").mkdir(parents=True)
    bpy.context.preferences.system.use_online_access = True
    assert "holds other things" in refusal(ops.install_backend) and "No backend" in refusal(
        ops.remove_backend
    )
    assert [path.name for path in folder.iterdir()] == ["textures"]


def newcomer():
    validator = Path(bpy.utils.system_resource("SCRIPTS")) / "addons_core/bl_pkg/cli/blender_ext.py"
    subprocess.run([sys.executable, validator, "validate", ARCHIVE], check=True)
    install(environment="")
    assert not {"torch", "drjit", "mitsuba"} & set(sys.modules)
    assert job() is None
    for name in dir(ops):
        assert getattr(ops, name).get_rna_type().description, name
    assert all(
        p.description for p in bpy.context.scene.unbake.bl_rna.properties if p.identifier != "rna_type"
    )
    reasons = {
        ops.install_backend: "Allow Online Access",
        ops.recover: "not installed",
        ops.resume: "no recovery to continue",
        ops.apply: "no result yet",
        ops.show: "Nothing has been applied",
        ops.stop: "No recovery is running",
        ops.render_photos: "no camera",
    }
    for operator, reason in reasons.items():
        assert reason in refusal(operator)
    if sys.platform != "win32":  # tests/install lays out Windows' environments
        first_release_ages_and_goes()
    foreign_folder_is_left()
    own = bpy.context.scene
    ops.load_example()
    assert bpy.context.scene != own and not own.objects and len(bpy.context.scene.objects) > 40
    bpy.context.preferences.addons[ADDON].preferences.environment = ENVIRONMENT
    assert "Choose the folder" in refusal(ops.recover)
    ops.check_backend()
    assert any(line.startswith("Device: cpu") for line in job().report)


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
    scene, (walls, box, ball) = bpy.context.scene, (bpy.data.objects[name] for name in COLORS)
    scene.unbake.steps, scene.unbake.objects = 150, "SELECTED"
    for obj in scene.objects:
        obj.select_set(obj in (walls, box, ball))
    ops.recover(wait=False)
    assert "Another Unbake job" in refusal(ops.recover)
    walls.name, ball.name, walls.active_material.name = "Renamed", "Стены", "Renamed paint"
    bpy.data.objects.remove(ball)
    box.data.polygons[0].flip()
    wait_for(lambda: job().progress.text == "Fitting" and job().progress.fraction > 0.3)
    assert sys.modules[f"{ADDON}.recover.session"].session(scene).preview.shape == (5, 48, 48, 3)
    ops.stop()
    assert job().outcome.text.startswith("Stopped")
    ops.resume(wait=False)
    wait_for(lambda: job().progress.text == "Fitting")
    assert job().progress.fraction > 0.3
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
    wait_for(lambda: job().progress.text == "Fitting")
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


def frame():
    live = module("relight.live").current
    live.wait(live.shows)
    return live.picture(0)[..., :3]


def panel_says():
    bpy.context.view_layer.update()
    return " ".join(module("relight.panel").warnings(bpy.context))


def lamp_state():
    lamps = sorted((obj for obj in bpy.data.objects if obj.type == "LIGHT"), key=lambda obj: obj.name)
    return [
        (*o.location, *o.rotation_euler, o.data.energy, *o.data.color, o.data.shadow_soft_size) for o in lamps
    ]


def train_and_reopen():
    scene = bpy.context.scene
    shape("cube", "Walls", (0.6, 0.55, 0.4), size=4)
    shape("cube", "Box", (0.6, 0.12, 0.08), size=1, location=(0.8, 0.5, -1.5))
    shape("plane", "Panel", (0, 0, 0), glow=1, size=0.5, location=(0, 0, 1.99))
    assert "no camera" in refusal(ops.train_proxy) and "no proxy" in refusal(ops.live)
    bpy.ops.object.camera_add(location=(0, -1.9, 0), rotation=(1.4, 0, 0))
    scene.camera, bpy.context.object.data.lens = bpy.context.object, 14
    scene.render.resolution_x, scene.render.resolution_y = 400, 300
    scene.unbake_relight.width, scene.unbake_relight.steps, scene.unbake_relight.compare_samples = 64, 4, 128
    ops.add_region()
    bpy.ops.wm.save_as_mainfile(filepath=str(HERE / "部屋.blend"))
    ops.train_proxy()
    bpy.ops.wm.save_mainfile()
    bpy.ops.wm.open_mainfile(filepath=str(HERE / "部屋.blend"))
    assert bpy.context.scene.unbake_relight.proxies[0].path.startswith("//") and not panel_says()


def follow_edits():
    scene, strength = bpy.context.scene, shader_of(bpy.data.materials["Panel"]).inputs["Emission Strength"]
    glowing = frame()
    strength.default_value = 3
    np.testing.assert_allclose(frame(), 3 * glowing, rtol=1e-4)
    strength.default_value = 0
    assert not frame().any() and "no lamp" in panel_says()

    bpy.ops.object.light_add(type="POINT", location=(-1, 0.5, 0.5))
    lamp = bpy.context.object
    lamp.data.energy, lamp.data.shadow_soft_size = 60, 0.1
    left = frame()
    assert left[:, :32].mean() > 1.3 * left[:, 32:].mean() and not panel_says()
    lamp.data.color = 1, 0.5, 0
    np.testing.assert_allclose(frame(), left * (1, 0.5, 0), rtol=1e-4)
    lamp.hide_set(True)
    assert not frame().any()
    lamp.hide_set(False)
    for number, x in ((1, -1), (10, 1), (20, 9)):
        lamp.location.x = x
        lamp.keyframe_insert("location", frame=number)
    scene.frame_set(20)
    assert "outside the trained region" in panel_says()
    scene.frame_set(10)
    right = frame()
    assert right[:, 32:].mean() > 1.3 * right[:, :32].mean()
    lamp.animation_data_clear()
    ops.compare()
    cycles = module("relight.live").current.views[0].cycles[:3].transpose(1, 2, 0)
    assert np.abs(cycles - right).mean() < 0.05 * right.mean()
    ops.save_frame(filepath=str(HERE / "frame.exr"), shares=True)
    assert len(list(HERE.glob("frame*.exr"))) == 2
    return lamp


def paint_and_solve(lamp):
    scene, wanted = bpy.context.scene, frame()
    shown = module("relight.live").current.display
    np.testing.assert_allclose(
        shown.encode(shown.decode(shown.encode(wanted))), shown.encode(wanted), atol=0.02
    )
    picture = bpy.data.images.load(str(HERE / "frame.exr"))
    picture.save_render(str(HERE / "look.png"), scene=scene)  # through the view transform
    look = np.reshape(bpy.data.images.load(str(HERE / "look.png")).pixels, (*wanted.shape[:2], 4))
    assert np.abs(shown.encode(wanted) - look[::-1, :, :3]).mean() < 0.01, "Live shows what a render would"
    lamp.location, lamp.data.color = (-1.2, -1, 1), (0.3, 0.3, 1)
    bpy.ops.ed.undo_push()
    before = lamp_state()
    assert "no target" in refusal(ops.solve)
    ops.load_target(filepath=str(HERE / "look.png"))
    ops.solve()
    assert (lamp.location - Vector((1, 0.5, 0.5))).length < 0.15
    assert np.abs(frame() - wanted).mean() < 0.08 * wanted.mean()
    ops.restore_lamps()
    assert lamp_state() == before

    ops.paint_target()
    assert "Nothing is painted" in refusal(ops.solve)
    canvas, start = scene.unbake_relight.proxies[0].target, frame()
    pixels = np.reshape(canvas.pixels[:], (48, 64, 4))
    pixels[28:36, 44:56, :3] = 0.8, 0.6, 0.3
    canvas.pixels[:] = pixels.ravel()
    for name in ("position", "size", "color", "power"):
        setattr(lamp.unbake_locks, name, True)
    assert "Every lamp is locked" in refusal(ops.solve)
    bpy.ops.ed.undo_push()
    scene.unbake_paint.new_lamps = 1
    ops.solve(suggest=True)
    ops.accept_lamps("EXEC_DEFAULT", True)
    assert lamp_state()[0] == before[0] and len(lamp_state()) == 2
    assert frame()[12:20, 44:56, 0].mean() > 3 * start[12:20, 44:56, 0].mean()
    bpy.ops.ed.undo()
    assert lamp_state() == before


def relight_and_paint():
    install()
    train_and_reopen()
    ops.live()
    paint_and_solve(follow_edits())
    bpy.data.objects["Box"].data.vertices[0].co.x += 0.1
    shader_of(bpy.data.materials["Box"]).inputs["Roughness"].default_value = 0.1
    bpy.context.scene.camera.data.lens = 20
    assert "Changed since training: geometry, materials, camera" in panel_says()
    pid = module("relight.live").current.process.pid
    ops.live()
    assert not is_alive(pid)


def spotted_cube_is_posed():
    scene = bpy.context.window.scene = bpy.data.scenes.new("Spots")
    material = shape("cube", "Spots", (0, 0, 0), glow=1).active_material
    noise = material.node_tree.nodes.new("ShaderNodeTexVoronoi")
    noise.inputs["Scale"].default_value = 25
    material.node_tree.links.new(noise.outputs["Color"], shader_of(material).inputs["Emission Color"])
    scene.render.engine, scene.cycles.samples, scene.cycles.use_denoising = "CYCLES", 4, False
    scene.render.resolution_x = scene.render.resolution_y = 400
    bpy.ops.object.camera_add()
    camera = scene.camera = bpy.context.object
    for i, angle in enumerate(np.linspace(0.3, 1.2, 6)):
        camera.location = (4.5 * np.cos(angle), 4.5 * np.sin(angle), 2 + 0.3 * (i % 2))
        camera.rotation_euler = (-camera.location).to_track_quat("-Z", "Y").to_euler()
        scene.render.filepath = str(HERE / "unposed" / f"{i}.png")
        bpy.ops.render.render(write_still=True)
    ops.import_capture(filepath=str(HERE / "unposed"), with_mesh=False)
    assert sum(obj.type == "CAMERA" for obj in scene.objects) == 1 + 6


def install_backend():
    install(environment="")
    bpy.context.preferences.system.use_online_access = True
    ops.install_backend(wait=False)
    wait_for(lambda: job().progress.text == "Installing PyTorch" and job().progress.fraction > 0.15)
    ops.cancel()
    assert "not installed" in refusal(ops.check_backend)
    ops.install_backend()
    folder = backend_paths().environment()
    if sys.platform != "win32":
        lose_python(folder)
    (folder / "kept").touch()
    ops.install_backend()
    assert (folder / "kept").exists()
    small_room()
    ops.recover()
    ops.apply()
    assert_recovered("Ball", COLORS["Ball"])
    spotted_cube_is_posed()
    ops.remove_backend()
    assert not folder.exists() and "not installed" in refusal(ops.check_backend)


def run(cases):
    cases[CASE]()
    print(f"{CASE} passed", flush=True)
    if bpy.app.version < (5, 0):
        os._exit(0)  # those modules can crash or hang as Python exits, with or without Unbake


if __name__ == "__main__":
    run(globals())
