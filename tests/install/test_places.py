"""Finding, keeping and removing environments. They are real ones, but for their packages."""

import sys
import venv

import pytest

from unbake.formats.errors import UnbakeError
from unbake.install import contents, places, removal, torch_build
from unbake.install.contents import STAMP, installed_stamp, own_version, python_fault
from unbake.install.environment import InstallJob, check

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it lays out Windows' environments itself")


@pytest.fixture
def user(tmp_path):
    return tmp_path / "5.0" / "extensions" / ".user" / "user_default" / "unbake"


def add_packages(site, build):
    for package in ("pip-23.2.1", f"torch-{torch_build.VERSION}+{build}"):
        (site / f"{package}.dist-info").mkdir(parents=True)


def installed(folder):
    """As the first release left it."""
    venv.create(folder, symlinks=True)
    add_packages(next(folder.glob("lib/*/site-packages")), "cpu")
    (folder / STAMP).write_text("0123 cpu")
    return folder


def point_at(folder, python, made_with):
    python.parent.mkdir(parents=True, exist_ok=True)
    python.touch()
    (folder / "bin" / "python").unlink()
    (folder / "bin" / "python").symlink_to(python)
    (folder / "pyvenv.cfg").write_text(f"home = {python.parent}\nversion = {made_with}.1\n")


def on_windows(folder, blender, version):
    """There the environment's python.exe is a launcher, which outlasts the Python that it starts."""
    library = f"python{version.replace('.', '')}.dll"
    for file in (
        folder / "Scripts/python.exe",
        *(blender / n for n in ("python.exe", "python3.dll", library)),
    ):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch()
    add_packages(folder / "Lib" / "site-packages", "cu130")
    (folder / "pyvenv.cfg").write_text(f"home = {blender}\nversion = {version}.1\n")
    (folder / STAMP).write_text("0123 cuda")
    return folder


@pytest.fixture
def windows(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(sys, "platform", "win32")


def test_the_first_releases_environment_is_updated_where_it_is(user):
    assert places.in_use(user) == places.home(user)
    released = installed(user / "env")
    assert places.in_use(user) == places.target(user, cuda=False, fresh=False) == released
    assert (
        places.target(user, cuda=True, fresh=False) == places.target(user, False, True) == places.home(user)
    )
    assert places.superseded(user, places.home(user)) == [released]
    assert places.in_use(user) != installed(places.home(user)) == places.in_use(user)


def test_an_update_that_was_killed_while_it_replaced_pip_starts_afresh(user):
    folder = installed(places.home(user))
    assert places.can_update(folder, cuda=False)
    next(folder.glob("lib/*/site-packages/pip-*")).rmdir()
    assert not places.can_update(folder, cuda=False)


def test_a_python_that_is_gone_or_replaced_is_noticed(user, tmp_path):
    folder, python = installed(user / "env"), tmp_path / "blender" / f"python{own_version()}"
    point_at(folder, python, own_version())
    assert python_fault(folder) is None and installed_stamp(folder) == "0123"
    python.unlink()
    assert "is gone" in python_fault(folder) and not installed_stamp(folder)
    assert places.target(user, cuda=False, fresh=False) == folder  # its packages still suit
    point_at(folder, python, "3.9")
    assert "made for Python 3.9" in python_fault(folder) and places.in_use(user) == folder
    assert places.target(user, cuda=False, fresh=False) == places.home(user)


def test_another_pythons_environment_in_a_shared_folder_is_left(user, tmp_path):
    theirs = installed(user / "env-3.9")
    point_at(theirs, tmp_path / "other" / "python3.9", "3.9")
    ours = installed(places.home(user))
    assert places.superseded(user, ours) == [] and places.removable(user) == [ours]


def test_on_windows_each_blender_and_python_has_its_own_place(windows, user, monkeypatch):
    homes = {places.home(user), places.home(user.with_name("other"))}
    monkeypatch.setattr(places, "own_version", lambda: "3.99")
    assert len(homes | {places.home(user)}) == 3


def test_on_windows_an_upgrade_is_noticed(windows, user, tmp_path):
    blender = tmp_path / "blender"
    folder = on_windows(user / "env", blender, "3.11")
    assert places.target(user, cuda=True, fresh=False) == folder and installed_stamp(folder)
    (blender / "python311.dll").rename(blender / "python313.dll")
    assert "3.11, which 3.13 has replaced" in python_fault(folder)
    (blender / "python.exe").unlink()
    assert "is gone" in python_fault(folder)


def test_on_windows_only_orphans_are_removed_with_our_own(windows, user, tmp_path):
    ours = on_windows(places.home(user), tmp_path / "this", own_version())
    on_windows(ours.with_name("in-use"), tmp_path / "other", own_version())
    orphan, foreign = (
        on_windows(ours.with_name(n), tmp_path / "gone", "3.11") for n in ("orphan", "foreign")
    )
    (foreign / STAMP).unlink()
    (tmp_path / "gone" / "python.exe").unlink()
    assert places.removable(user) == [ours, orphan]


def test_a_failed_install_of_the_first_release_is_removed_but_no_other_environment(user, tmp_path):
    for folder in (user / "env", tmp_path / "env"):
        venv.create(folder, symlinks=True)
    assert places.removable(user) == [user / "env"]
    removal.remove(user / "env")
    with pytest.raises(UnbakeError, match="left as it is"):
        removal.remove(tmp_path / "env")
    assert not (user / "env").exists() and contents.python_in(tmp_path / "env").exists()


def test_a_folder_of_the_users_is_not_installed_into(tmp_path):
    (tmp_path / "scene.blend").touch()
    with pytest.raises(UnbakeError, match="holds other things"):
        check(InstallJob(str(tmp_path), "unbake.whl", cuda=False))


def test_an_environment_that_is_being_installed_is_not_removed(user):
    folder = installed(user / "env")
    with removal.claimed(folder), pytest.raises(UnbakeError, match="Another Blender"):
        removal.remove(folder)
    assert installed_stamp(folder)
