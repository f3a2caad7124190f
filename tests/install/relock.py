"""Write the backend's lock, and `wheels.json`, by which the tests judge it: python tests/install/relock.py

It needs uv on the PATH, and downloads the Windows wheels. Versions that are locked already stay, so delete a line
of the lock to move that package on. Then run `python run.py test --install-backend`.
"""

import json
import os
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from pathlib import Path

from unbake.install import downloads, machine, torch_build

ROOT = Path(__file__).parents[2]
LOCK = ROOT / "backend" / "unbake" / "install" / downloads.LOCK
TABLE = Path(__file__).with_name("wheels.json")
PYTHONS = ("3.11", "3.12", "3.13")
PLATFORMS = {
    "win32": "x86_64-pc-windows-msvc",
    "linux": "x86_64-manylinux_{}_{}".format(*machine.LEAST_GLIBC),
    "darwin": "aarch64-apple-darwin",
}
HEADER = """\
# The only versions that Install Backend takes. Each system gets those of them that it needs.
# tests/install/relock.py writes this file.
"""


def wanted() -> list[str]:
    """What Install Backend asks for."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    own = [f"torch=={torch_build.VERSION}", "pip", "uv"]
    return [*project["dependencies"], *extras["pose"], *extras["masks"], *own]


def pins_in(text: str) -> list[str]:
    return [line for line in text.splitlines() if line and not line.startswith("#")]


def resolve(system: str, python: str, pins: set[str], scratch: Path) -> list[str]:
    """Every package that the system needs, from wheels alone, keeping to the pins so far."""
    (scratch / "wanted.txt").write_text("\n".join(wanted()))
    (scratch / "pins.txt").write_text("\n".join(pins))
    command = ["uv", "pip", "compile", "wanted.txt", "--constraint=pins.txt", "--only-binary=:all:"]
    command += ["--system-certs", "--no-annotate", "--quiet"]
    command += [f"--python-version={python}", f"--python-platform={PLATFORMS[system]}"]
    environ = os.environ | {"MACOSX_DEPLOYMENT_TARGET": f"{machine.LEAST_MACOS}.0"}
    return pins_in(subprocess.check_output(command, cwd=scratch, env=environ, text=True))


def longest_paths(wheel: Path) -> dict[str, str]:
    """The file with the longest path, the file in the longest folder, and the longest module."""
    with zipfile.ZipFile(wheel) as archive:
        names = sorted(name for name in archive.namelist() if not name.endswith("/"))
    return {
        "file": max(names, key=len),
        "deepest": max(names, key=lambda name: name.rfind("/")),
        "module": max((name for name in names if name.endswith(".py")), key=len, default=""),
    }


def windows_listings(pins: list[str], python: str, scratch: Path) -> dict[str, dict[str, str]]:
    command = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--only-binary=:all:"]
    command += ["--platform=win_amd64", f"--python-version={python}", f"--dest={scratch / python}"]
    subprocess.run([*command, *pins], check=True)
    return {wheel.name: longest_paths(wheel) for wheel in sorted((scratch / python).glob("*.whl"))}


def main() -> None:
    pins = set(pins_in(LOCK.read_text())) if LOCK.exists() else set()
    needs, listings = {}, {}
    with tempfile.TemporaryDirectory() as scratch:
        for python in PYTHONS:  # the oldest first, since its versions serve the newer too
            for system in PLATFORMS:
                needs[f"{system} {python}"] = resolve(system, python, pins, Path(scratch))
                pins.update(needs[f"{system} {python}"])
            listings |= windows_listings(needs[f"win32 {python}"], python, Path(scratch))
    LOCK.write_text(HEADER + "".join(f"{pin}\n" for pin in sorted(set().union(*needs.values()))))
    table = {"wanted": wanted(), "needs": {k: " ".join(v) for k, v in needs.items()}, "windows": listings}
    TABLE.write_text(json.dumps(table, indent=1) + "\n")


if __name__ == "__main__":
    main()
