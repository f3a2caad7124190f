"""`python run.py test --wine`: the product on its Windows wheels.

pytest stays on Linux, where it makes the inputs and judges the results, and starts Windows programs. The files are
named check_*.py so that the ordinary suite passes them by.

UNBAKE_WINE_FOLDER     where Wine, Python and the wheels are kept, instead of ~/.cache/unbake/wine
UNBAKE_WINE_KEEP=1     only update the backend of the last pass, which is quicker than installing it anew
UNBAKE_DEBIAN_MIRROR   instead of the one that apt uses
"""

import os
import re
import runpy
import shutil
from pathlib import Path

import pytest
from filelock import FileLock

from unbake.install.environment import STAMP
from wine import setup_steps
from wine.setup_steps import ROOT
from wine.windows import running

OWN_CASES = Path(__file__).with_name("on_windows.py")


@pytest.fixture(scope="session")
def cache():
    folder = setup_steps.cache_folder()
    setup_steps.check_machine(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / "lock"):
        yield folder


@pytest.fixture(scope="session")
def windows(cache):
    with running(setup_steps.wine_root(cache), cache / "prefix") as started:
        shutil.rmtree(started.home / "Mes scènes", ignore_errors=True)
        yield started


@pytest.fixture
def folder(windows, request):
    """It stays until the next pass, with the logs of a test that has failed."""
    path = windows.home / "Mes scènes" / re.sub(r"\W", "_", request.node.name)[-40:]
    path.mkdir(parents=True)
    return path


@pytest.fixture(scope="session")
def blender_python(cache):
    return setup_steps.blender_python(cache) / "python.exe"


@pytest.fixture(scope="session")
def blender(windows, blender_python, tmp_path_factory):
    """Runs a case in the manner of tests/extension/in_blender.py, on the built zip and with its own profile."""
    archive = runpy.run_path(str(ROOT / "run.py"))["build_extension"](tmp_path_factory.mktemp("dist"))

    def run(case, environment, folder, script=OWN_CASES, code=0, **variables):
        (folder / "profile").mkdir(parents=True, exist_ok=True)
        variables |= {
            "BLENDER_USER_RESOURCES": folder / "profile",
            "PYTHONPATH": ROOT / "tests" / "extension",
        }
        words = ("-Xutf8", script, case, archive, environment)  # the mode that Blender's program sets
        output = windows.run(blender_python, *words, cwd=folder, code=code, **variables)
        assert f"{case} passed" in output, output[-5000:]
        return output

    return run


@pytest.fixture(scope="session")
def backend(cache, windows, blender):
    """The environment that Install Backend has made."""
    folder = windows.home / "AppData" / "Blender"
    keeps = os.environ.get("UNBAKE_WINE_KEEP") and (folder / "environment.txt").exists()
    for earlier in (folder, *windows.home.glob(".unbake/*")):
        if not keeps or (earlier != folder and not (earlier / STAMP).exists()):
            shutil.rmtree(earlier, ignore_errors=True)
    wheels = "file:///Z:" + setup_steps.wheels(cache).as_uri().removeprefix("file://")
    # Compiling all of torch's modules would take a third of the pass.
    pip = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": wheels, "PIP_COMPILE": "0"}
    blender("update_backend" if keeps else "install_backend", "", folder, **pip)
    return windows.path((folder / "environment.txt").read_text(encoding="utf-8"))
