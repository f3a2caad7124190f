"""The end of a child process that has loaded Blender."""

import os
import shutil
import sys
from pathlib import Path

import bpy

from unbake.formats.process_tree import leave


def leave_module() -> None:
    """End the process now, if Blender is the `bpy` module. Its program shuts down by itself.

    While Python exits, the module of 4.5 can wait for ever for a thread of its own, and that of 4.2 can crash.
    """
    if bpy.app.binary_path:
        return
    # Where Blender could not make a folder of its own, this names the one that all programs share.
    if Path(bpy.app.tempdir).name.startswith("blender_"):
        shutil.rmtree(bpy.app.tempdir, ignore_errors=True)
    sys.stdout.flush()
    sys.stderr.flush()
    if sys.platform == "win32":
        leave(0)
    os._exit(0)
