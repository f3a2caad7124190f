"""More cases in the manner of `in_blender.py`: the first start, and installing and removing the backend."""

import os
import subprocess
import sys
import venv
from pathlib import Path

import bpy
import numpy as np
from in_blender import (
    ADDON,
    ARCHIVE,
    COLORS,
    ENVIRONMENT,
    HERE,
    assert_recovered,
    install,
    job,
    ops,
    refusal,
    run,
    shader_of,
    shape,
    small_room,
    wait_for,
)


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
    the_panel_names_the_device()


def the_panel_names_the_device():
    from unbake.formats import devices

    panel, preferences = (
        sys.modules[f"{ADDON}.backend.panel"],
        bpy.context.preferences.addons[ADDON].preferences,
    )
    os.environ["XDG_CACHE_HOME"] = str(HERE / "cache")
    assert panel.device_lines(bpy.context)[0] == "Device not chosen yet"
    ops.check_backend()
    assert any(line.startswith("Device: cpu") for line in job().report)
    assert panel.device_lines(bpy.context) == (f"CPU: {os.cpu_count()} cores", devices.NO_GPU)
    python = panel.backend_python(bpy.context)
    (cpu,) = devices.read_states(python)
    for gpu, wanted, lines in (
        (("", "passed"), "auto", ("CUDA: GeForce", "")),
        (("", "passed"), "cpu", (cpu.title, "The device is set to CPU, so the GeForce is not used.")),
        (("It fails its self-test.", "failed"), "cuda", (cpu.title, "It fails its self-test.")),
        (("It is too old.", ""), "cuda", ("No device works", "It is too old.")),
    ):
        devices.write_states(python, [devices.DeviceState("cuda", "GeForce", *gpu), cpu])
        preferences.device = wanted
        assert panel.device_lines(bpy.context) == lines
    preferences.device = "auto"
    (HERE / "notes.txt").write_text("mine")
    assert "is no report" in refusal(ops.write_report, filepath=str(HERE / "notes.txt"))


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


if __name__ == "__main__":
    run(globals())
