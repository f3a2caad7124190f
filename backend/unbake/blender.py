"""Reaching a .blend from outside Blender: the add-on's own code runs in a headless child process."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from .formats.errors import UnbakeError
from .scratch import scratch_folder

# Loads both packages by their location alone: the rest of this environment must stay out of Blender's Python.
BOOTSTRAP = """
import importlib.util, sys
for name, init in {packages!r}.items():
    spec = importlib.util.spec_from_file_location(name, init)
    sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])
importlib.import_module("unbake_blender.headless").main({request!r})
importlib.import_module("unbake_blender.shutdown").leave_module()
"""


@dataclass(frozen=True)
class Blender:
    program: Path | None = None  # None is the `bpy` module

    def export(
        self, blend: Path, bundle: Path, originals: bool = False, frame: int | None = None
    ) -> list[str]:
        """`originals` looks past the materials of an earlier recovery. Returns the files that it refers to."""
        action = "export_originals" if originals else "export"
        return self._run(action=action, blend=blend, bundle=bundle, frame=frame)

    def identity(self) -> tuple[str, int]:
        """It changes when Blender is updated."""
        self.check()
        module = None if self.program else importlib.util.find_spec("bpy")
        file = Path((module.origin if module else shutil.which(self.program or "")) or "").resolve()
        return str(file), file.stat().st_mtime_ns

    def write_back(self, blend: Path, bundle: Path, recovery: Path, out: Path) -> list[str]:
        """Save `blend` with the recovery applied as `out`. Returns warnings."""
        return self._run(action="write_back", blend=blend, bundle=bundle, recovery=recovery, out=out)

    def import_capture(self, plan: Path, out: Path, reconstruction: Path | None = None) -> list[str]:
        """Build an import plan in an empty scene, perhaps with its reconstruction, as `out`. Returns warnings."""
        more = {"reconstruction": reconstruction} if reconstruction else {}
        return self._run("import_capture", None, out=out, plan=plan, **more)

    def add_shape_keys(self, blend: Path, reconstruction: Path, out: Path) -> list[str]:
        """Save `blend` with the offsets as `out`. Returns warnings."""
        return self._run(action="add_shape_keys", blend=blend, reconstruction=reconstruction, out=out)

    def call(self, function: str, blend: Path | None, **paths: Path) -> list[str]:
        """Run the add-on's `module:function` on `blend`, or on an empty scene. Returns its warnings.

        It takes the paths. If one of them is called `out`, it does not get that: the scene is saved there.
        """
        return self._run(function, None, **({"blend": blend} if blend else {}), **paths)

    def check(self) -> None:
        """Fail now, before long work, if there is no Blender to run."""
        if self.program and not shutil.which(self.program):
            raise UnbakeError(f"Cannot start {self.program}: it is not a program. Check --blender.")
        if not self.program and importlib.util.find_spec("bpy") is None:
            raise UnbakeError(
                "Opening a .blend needs Blender. Pass --blender PATH, or install the `blender` extra."
            )

    def _command(self, script: Path) -> list[str]:
        self.check()
        if self.program:
            return [str(self.program), "--background", "--factory-startup", "--python", str(script)]
        return [sys.executable, str(script)]

    def _run(self, action: str, frame: int | None = None, **paths: Path) -> list[str]:
        with scratch_folder() as folder:
            script, answer = folder / "run.py", folder / "answer.json"
            request = {
                "action": action,
                "answer": str(answer),
                "frame": "" if frame is None else str(frame),
            } | {k: str(p.resolve()) for k, p in paths.items()}
            specs = {name: importlib.util.find_spec(name) for name in ("unbake", "unbake_blender")}
            packages = {name: spec.origin for name, spec in specs.items() if spec}
            script.write_text(BOOTSTRAP.format(packages=packages, request=request), encoding="utf-8")
            try:
                done = subprocess.run(
                    self._command(script),
                    capture_output=True,
                    stdin=subprocess.DEVNULL,
                    check=False,
                    # Blender's own temporary files then go with the folder, even if it is killed.
                    env=os.environ | dict.fromkeys(("TMPDIR", "TMP", "TEMP"), str(folder)),
                )
            except OSError as error:
                raise UnbakeError(
                    f"Cannot start {self.program}: {error.strerror}. Check --blender."
                ) from error
            if not answer.exists():
                last = (done.stderr or done.stdout).decode(errors="replace").strip().splitlines()[-1:]
                subject = paths.get("blend") or next(iter(paths.values()))
                raise UnbakeError(
                    f"Blender failed on {subject} ({''.join(last) or done.returncode}). See `unbake doctor`."
                )
            reply = json.loads(answer.read_bytes())
        if "error" in reply:
            raise UnbakeError(reply["error"])
        return list(reply["lines"])
