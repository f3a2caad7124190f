"""Export Textures, with the add-on enabled as an extension: operator_in_blender.py RESULT.blend."""

import importlib.util
import os
import shutil
import sys
from pathlib import Path

import bpy

HERE, ADDON = Path.cwd(), "bl_ext.here.unbake"

source = Path(importlib.util.find_spec("unbake_blender").origin).parent
shutil.copytree(source, HERE / "repository/unbake")
manifest = (source.parents[1] / "blender_manifest.toml").read_text().splitlines()
(HERE / "repository/unbake/blender_manifest.toml").write_text(
    "\n".join(line for line in manifest if not line.startswith("wheels"))
)
repositories = bpy.context.preferences.extensions.repos
repositories.new(name="here", module="here", custom_directory=str(HERE / "repository"))
bpy.ops.preferences.addon_enable(module=ADDON)
bpy.context.preferences.addons[ADDON].preferences.environment = sys.prefix
assert not bpy.ops.unbake.export_textures.poll()

bpy.ops.wm.open_mainfile(filepath=sys.argv[1])
settings = bpy.context.scene.unbake_textures
settings.preset, settings.format, settings.onto = "UNITY", "TIFF", bpy.data.objects["Low"]
bpy.ops.object.mode_set(mode="EDIT")
bpy.ops.unbake.export_textures()
job = sys.modules[f"{ADDON}.backend.jobs"].current
assert job.outcome.text == "3 maps of 256x256 with 8 bits, and Low_textured.fbx.", job.outcome
assert bpy.context.mode == "EDIT_MESH" and not (job.process.log.parent / "gathered").exists()
assert not {"torch", "drjit", "mitsuba"} & set(sys.modules)
print("passed", flush=True)
os._exit(0)  # some versions of bpy crash while they shut down
