"""The lock against pyproject.toml, and its Windows wheels against the limit on paths. `relock.py` mends both."""

import runpy
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name, parse_wheel_filename
from packaging.version import Version

from unbake.install import downloads, machine

RELOCK = runpy.run_path(str(Path(__file__).with_name("relock.py")))
PATHS = runpy.run_path(str(Path(__file__).with_name("windows_paths.py")))
TABLE = PATHS["TABLE"]


def versions_of(pins):
    return {name: Version(version) for name, version in (pin.split("==") for pin in pins)}


def locked_pins():
    with downloads.locked() as arguments:
        return RELOCK["pins_in"](Path(arguments[-1]).read_text())


def test_the_lock_was_resolved_from_todays_dependencies_for_every_system():
    assert TABLE["wanted"] == RELOCK["wanted"](), "run tests/install/relock.py"
    pythons = [f"3.{minor}" for minor in range(machine.OLDEST_PYTHON[1], machine.NEWEST_PYTHON[1] + 1)]
    assert set(TABLE["needs"]) == {
        f"{system} {python}" for system in machine.PROCESSORS for python in pythons
    }
    assert sorted({pin for pins in TABLE["needs"].values() for pin in pins.split()}) == locked_pins()
    assert len(versions_of(locked_pins())) == len(locked_pins())


def test_each_system_gets_every_dependency_in_a_version_that_it_allows():
    wanted = [Requirement(line) for line in RELOCK["wanted"]()]
    assert "pycolmap" in {one.name for one in wanted}
    for pins in TABLE["needs"].values():
        versions = versions_of(pins.split())
        assert [one for one in wanted if versions[canonicalize_name(one.name)] not in one.specifier] == []


def test_users_get_the_versions_that_the_tests_run_on():
    """But for numpy, which the bpy module holds back. OpenImageIO 3.2, say, takes other arguments than 3.0."""
    pins = RELOCK["pins_in"]((RELOCK["ROOT"] / "requirements-dev.txt").read_text().lower())
    tested, locked = versions_of(pins), versions_of(locked_pins())
    assert [name for name in locked if tested.get(name, locked[name]) != locked[name]] == ["numpy"]


def test_the_listings_are_those_of_the_locked_wheels():
    listed = {parse_wheel_filename(wheel)[:2] for wheel in TABLE["windows"]}
    needed = [pins for target, pins in TABLE["needs"].items() if target.startswith("win32")]
    assert listed == {pair for pins in needed for pair in versions_of(pins.split()).items()}


def test_the_longest_folder_that_is_allowed_is_the_longest_that_fits():
    folder = "C:\\".ljust(machine.LONGEST_FOLDER, "a")
    assert PATHS["too_long"](folder) == [] and PATHS["too_long"](folder + "a")
