"""The built zip in real Blender, in the folders that a Windows user with a long name has."""

import os
import runpy
import subprocess
import sys
from pathlib import Path, PureWindowsPath

HERE = Path(__file__).parent
PATHS = runpy.run_path(str(HERE / "windows_paths.py"))
USER = "Maximiliane.Oberhuber.STUDIO"  # more than the 20 characters of a user name, and then a domain


def test_every_file_of_the_backend_fits_windows_limit(tmp_path):
    archive = runpy.run_path(str(HERE.parents[1] / "run.py"))["build_extension"](tmp_path / "dist")
    home = tmp_path / "Users" / USER
    profile = home / "AppData" / "Roaming" / "Blender Foundation" / "Blender" / "5.0"
    profile.mkdir(parents=True)
    environ = os.environ | {
        "BLENDER_USER_RESOURCES": str(profile),
        "HOME": str(home),
        "USERPROFILE": str(home),
    }
    command = [sys.executable, HERE / "place_in_blender.py", archive]
    output = subprocess.run(command, env=environ, capture_output=True, text=True, check=True).stdout
    folder = PureWindowsPath("C:\\", Path(output.split("\nplace ")[1].splitlines()[0]).relative_to(tmp_path))
    assert PATHS["too_long"](folder) == []
    assert PATHS["too_long"](folder, PATHS["UV_UNPACKS"]) == []
