"""Seconds from a new process's start to a recovery's first previews, on an imported .blend or a scene's folder.

It runs twice with a home folder of its own: first without compiled kernels on disk, then with them. Starting a headless
Blender and opening the file count too, although a click in the panel needs neither.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from unbake import api
from unbake.monitor import Monitor


class Clock(Monitor):
    wants_previews = True

    def __init__(self, start: float) -> None:
        super().__init__()
        self.start, self.times = start, dict[str, float]()

    def progress(self, stage: str, fraction: float, seconds_left: float | None = None) -> None:
        self.times.setdefault(stage, round(time.time() - self.start, 1))

    def preview(self, layers: np.ndarray) -> None:
        self.progress(
            "preview of the fit" if "preview of the mesh" in self.times else "preview of the mesh", 0
        )
        if "preview of the fit" in self.times:
            print(json.dumps(self.times), flush=True)
            sys.exit()


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    if len(sys.argv) > 2:
        scene, photos = (folder / "task.blend", folder / "photos") if folder.is_dir() else (folder, None)
        api.recover(scene, photos, monitor=Clock(float(sys.argv[2])))
    with tempfile.TemporaryDirectory() as home:
        for _ in range(2):
            command = [sys.executable, __file__, str(folder), str(time.time())]
            subprocess.run(command, env=os.environ | {"HOME": home}, check=True)
