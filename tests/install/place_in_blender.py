"""Print where the extension would put its backend on Windows: place_in_blender.py ZIP."""

import os
import sys
from pathlib import Path

# Only the zip may supply the project.
sys.path[:] = [p for p in sys.path if Path(p).name not in ("backend", "kernels", "blender_addon")]

import bpy  # noqa: E402

bpy.ops.extensions.package_install_files(filepath=sys.argv[1], repo="user_default", enable_on_install=True)
paths = sys.modules["bl_ext.user_default.unbake.backend.paths"]
sys.platform = "win32"
print(f"\nplace {paths.environment()}", flush=True)
os._exit(0)
