"""The built zip, in a clean Blender profile. Each case runs a function of `*in_blender.py` in its own process."""

import os
import runpy
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import psutil
import pytest

from unbake import __version__

ROOT = Path(__file__).parents[2]


def pytest_generate_tests(metafunc):
    if "python" in metafunc.fixturenames:
        pythons = [sys.executable, *metafunc.config.getoption("--blender-python")]
        metafunc.parametrize("python", pythons, ids=[Path(python).parents[1].name for python in pythons])


@pytest.fixture(scope="session")
def archive(tmp_path_factory):
    return runpy.run_path(str(ROOT / "run.py"))["build_extension"](tmp_path_factory.mktemp("dist"))


@pytest.fixture
def in_blender(archive, tmp_path):
    def run(python, case, code=0, script="in_blender.py", **variables):
        folder = tmp_path / "mes données 照片"
        (folder / "profile").mkdir(parents=True, exist_ok=True)
        command = [python, Path(__file__).with_name(script), case, archive, sys.prefix]
        environ = os.environ | {"BLENDER_USER_RESOURCES": str(folder / "profile")} | variables
        done = subprocess.run(
            command, cwd=folder, env=environ, capture_output=True, text=True, timeout=900, check=False
        )
        assert done.returncode == code, done.stdout[-3000:] + done.stderr[-3000:]
        assert f"{case} passed" in done.stdout
        return done.stdout

    return run


def test_manifest_names_the_wheel_in_the_zip(archive):
    with zipfile.ZipFile(archive) as files:
        manifest = tomllib.loads(files.read("blender_manifest.toml").decode())
        assert manifest["version"] == __version__
        assert manifest["wheels"][0].removeprefix("./") in files.namelist()


def test_newcomer(in_blender, python):
    in_blender(python, "newcomer", script="install_in_blender.py")


def test_panels(in_blender, python):
    in_blender(python, "guidance", script="panels_in_blender.py")


def test_recovery(in_blender, python):
    in_blender(python, "photos_to_textures")


@pytest.mark.usefixtures("all_threads")
def test_relighting(in_blender, python):
    in_blender(python, "relight_and_paint", script="relight_in_blender.py")


@pytest.mark.parametrize("case", ["changes_while_it_runs", "faults", "worker_dies_first"])
def test_jobs(in_blender, case):
    in_blender(sys.executable, case)


def test_reconstruction(in_blender, python):
    in_blender(python, "photos_to_mesh", script="shapes_in_blender.py")


@pytest.mark.long
def test_delight(in_blender, python):
    in_blender(python, "delight_and_export", script="scan_in_blender.py")


def test_baked_light(in_blender, python):
    in_blender(python, "bake_and_render", script="light_in_blender.py")


def test_aces_configuration(in_blender, python):
    in_blender(python, "aces", OCIO="ocio://cg-config-v1.0.0_aces-v1.3_ocio-v2.1")


def test_the_backend_dies_with_a_blender_that_crashes(in_blender):
    pid = int(in_blender(sys.executable, "crash", code=-9).split("worker ")[1].split()[0])
    if psutil.pid_exists(pid):
        worker = psutil.Process(pid)
        assert psutil.wait_procs([worker], timeout=30)[0] or worker.status() == psutil.STATUS_ZOMBIE


def test_install_backend(in_blender, request):
    if not request.config.getoption("--install-backend"):
        pytest.skip("downloads the backend; pass --install-backend")
    in_blender(sys.executable, "install_backend", script="install_in_blender.py")
