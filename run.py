#!/usr/bin/env python3
"""Set up .venv, then run a task.

python run.py demo [--minutes M]          scan a simulated room, recover and export its textures, into out/demo
python run.py test [--all-blenders] ...   run the tests; other arguments go to pytest
python run.py test --long                 also the slowest fits
python run.py test --emulate-cuda         instead, every job on an emulated NVIDIA card
python run.py test --wine ...             instead, the installer and every job on the Windows wheels, under Wine
python run.py lint                        ruff, mypy and the import rules
python run.py extension                   build dist/unbake-VERSION.zip for Blender
python run.py COMMAND ...                 any unbake command, such as doctor
"""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV, PINS = ROOT / ".venv", ROOT / "requirements-dev.txt"
# What the bpy module links against even without a window, as Debian and Ubuntu name it.
SYSTEM_LIBRARIES = (
    "libx11-6 libxi6 libxxf86vm1 libxfixes3 libxrender1 libxkbcommon0 libsm6 libgl1 libegl1 libatomic1"
)
OTHER_BLENDERS = (("4.2.23", "3.11"), ("4.5.18", "3.11"), ("5.2.*", "3.13"))
# They reach what tiny, clean scenes do not: wrong poses, backdrops, found lamps, masks, NaNs and resumed runs.
ALSO_EMULATED = (
    "tests/recover/test_real_photos.py::test_an_unseen_lamp_is_found_follows_a_pin_and_leaves_no_shadow_in_the_textures",
    "tests/proxy/test_solve.py",
    "tests/recover/test_pose.py",
    "tests/recover/test_backdrop.py",
    "tests/recover/test_camera.py",
    "tests/test_faults.py",
)


def run(*command: object) -> None:
    if code := subprocess.run([str(part) for part in command], check=False).returncode:
        sys.exit(code)


def succeeds(*command: object) -> bool:
    try:
        return (
            subprocess.run([str(part) for part in command], capture_output=True, check=False).returncode == 0
        )
    except OSError:
        return False


def program(name: str, venv: Path = VENV) -> Path:
    return venv / "Scripts" / f"{name}.exe" if os.name == "nt" else venv / "bin" / name


def make_venv(venv: Path, version: str) -> None:
    """Each release of bpy runs on exactly one version of Python."""
    if succeeds(program("python", venv), "-m", "pip", "--version"):
        return
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")).glob(
        f"versions/{version}.*/bin/python"
    )
    for python in ([sys.executable], [f"python{version}"], ["py", f"-{version}"], *([str(p)] for p in pyenv)):
        if succeeds(*python, "-c", f"import sys; assert sys.version.startswith('{version}.')"):
            return run(*python, "-m", "venv", "--clear", venv)
    sys.exit(f"Blender's module needs Python {version}, which is not here. Install it and run this again.")


def install_system_libraries() -> None:
    if succeeds(program("python"), "-c", "import bpy"):
        return
    if not (shutil.which("apt-get") and os.geteuid() == 0):
        sys.exit(
            f"Blender's module does not load. On Debian or Ubuntu: sudo apt-get install {SYSTEM_LIBRARIES}"
        )
    run("apt-get", "update")
    run("apt-get", "install", "-y", "--no-install-recommends", *SYSTEM_LIBRARIES.split())


def set_up() -> None:
    stamp, python = VENV / "set-up.txt", program("python")
    wanted = hashlib.sha256(
        PINS.read_bytes() + (ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)
    ).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    make_venv(VENV, "3.11")
    sys.path.insert(0, str(ROOT / "backend"))  # this part of it needs only the standard library
    from unbake.install.torch_build import install_torch, wants_cuda

    install_torch(python, lambda command: run(*command), wants_cuda())
    run(python, "-m", "pip", "install", "--quiet", "-r", PINS)
    run(python, "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation", "-e", ROOT)
    run(python, "-m", "unbake.install.llvm")
    install_system_libraries()
    stamp.write_text(wanted)


def build_extension(folder: Path) -> Path:
    addon = ROOT / "blender_addon" / "unbake_blender"
    with tempfile.TemporaryDirectory() as scratch:
        build = [str(program("python")), "-m", "hatchling", "build", "-t", "wheel", "-d", scratch]
        subprocess.run(build, cwd=ROOT, check=True, stdout=subprocess.DEVNULL)
        wheel = next(Path(scratch).glob("*.whl"))
        files = {file.relative_to(addon).as_posix(): file for file in sorted(addon.rglob("*.py"))}
        files |= {name: ROOT / name for name in ("blender_manifest.toml", "LICENSE")}
        files |= {f"wheels/{wheel.name}": wheel, "example_room.py": ROOT / "examples" / "room.py"}
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"unbake-{wheel.name.split('-')[1]}.zip"
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, file in files.items():
                archive.write(file, name)
    return path


def test(arguments: list[str]) -> None:
    if "--all-blenders" in arguments:
        arguments.remove("--all-blenders")
        for release, version in OTHER_BLENDERS:
            venv = ROOT / f".venv-bpy-{release[:3]}"
            make_venv(venv, version)
            run(program("python", venv), "-m", "pip", "install", "--quiet", f"bpy=={release}")
            arguments.append(f"--blender-python={program('python', venv)}")
    os.chdir(ROOT)
    pytest = [program("python"), "-m", "pytest"]
    if "--wine" in arguments:
        arguments.remove("--wine")
        return run(
            *pytest, "-o", "testpaths=tests/wine", "-o", "python_files=check_*.py", "--tb=short", *arguments
        )
    # Much of the time goes to compiling kernels, on one core, so two processes share the files.
    pytest += ["--numprocesses=2", "--dist=loadfile", "--no-loadscope-reorder"]
    if {"--long", "--emulate-cuda"} & {*arguments}:
        arguments = [one for one in arguments if one != "--long"]
        pytest += ["-m", "not whole_pass"]
    if "--emulate-cuda" in arguments:
        arguments.remove("--emulate-cuda")
        run(*pytest, "-m", "", "tests/cuda", *arguments)  # with the tests that the short form leaves out
        return run(*pytest, "--on-emulated-card", *ALSO_EMULATED, *arguments)
    run(*pytest, *arguments)


def lint() -> None:
    os.chdir(ROOT)
    run(program("ruff"), "check", ".")
    run(program("ruff"), "format", "--check", ".")
    run(program("mypy"))
    run(program("lint-imports"))


def main(arguments: list[str]) -> None:
    if not arguments or arguments[0] in ("-h", "--help"):
        return print(__doc__)
    set_up()
    task, *rest = arguments
    if task == "demo":
        run(program("python"), ROOT / "examples" / "demo.py", *rest)
    elif task == "test":
        test(rest)
    elif task == "lint":
        lint()
    elif task == "extension":
        print(build_extension(Path(rest[0]) if rest else ROOT / "dist"))
    else:
        run(program("unbake"), *arguments)


if __name__ == "__main__":
    main(sys.argv[1:])
