"""Renames and removals, with calls that fail as they do on Windows while a scanner holds the file."""

import collections
import os

import pytest

from unbake.formats import patience
from unbake.formats.errors import UnbakeError
from unbake.formats.store import atomic, remove_whole, write_text


@pytest.fixture
def scanner(monkeypatch):
    """Each call is refused that many times. Returns how often each was made."""

    def start(refusals, code=32, names=("replace", "unlink", "rmdir")):
        calls = collections.Counter()

        def held(function):
            def call(*arguments, **options):
                key = function.__name__, *map(str, arguments)
                calls[key] += 1
                if calls[key] <= refusals:
                    error = PermissionError(13, "The file is being used by another process")
                    error.winerror = code
                    raise error
                return function(*arguments, **options)

            return call

        for name in names:
            monkeypatch.setattr(os, name, held(getattr(os, name)))
        return calls

    monkeypatch.setattr(patience, "WAITS", (0,) * len(patience.WAITS))
    return start


def test_files_and_folders_are_written_and_removed_past_a_scanner(tmp_path, scanner):
    scanner(2)
    for text in ("first", "second"):
        write_text(tmp_path / "file", text)
        with atomic(tmp_path / "folder") as scratch:
            scratch.mkdir()
            (scratch / text).touch()
    assert (tmp_path / "file").read_text() == "second"
    assert {path.name for path in tmp_path.rglob("*")} == {"file", "folder", "second"}
    remove_whole(tmp_path / "folder")
    assert list(tmp_path.iterdir()) == [tmp_path / "file"]


@pytest.mark.parametrize(("code", "tries"), [(32, len(patience.WAITS) + 1), (None, 1)])
def test_a_lasting_refusal_is_reported_and_keeps_the_old_file(tmp_path, scanner, code, tries):
    write_text(tmp_path / "file", "old")
    calls = scanner(1000, code, ["replace"])
    with pytest.raises(UnbakeError, match="used by another process"):
        write_text(tmp_path / "file", "new")
    assert list(calls.values()) == [tries] and (tmp_path / "file").read_text() == "old"


def test_a_blend_that_blender_cannot_rename_is_still_saved(scene, tmp_path, monkeypatch):
    """A folder in the place of its backup stops Blender as a scanner does: the file is written, but keeps its @."""
    import bpy

    from unbake_blender import writing

    (tmp_path / "a.blend").touch()
    (tmp_path / "a.blend1" / "held").mkdir(parents=True)
    monkeypatch.setattr(bpy.context.preferences.filepaths, "save_version", 1)
    writing.save_blend(tmp_path / "a.blend")
    assert writing.is_whole_blend(tmp_path / "a.blend") and not (tmp_path / "a.blend@").exists()


def test_read_only_files_go_and_links_are_not_followed(tmp_path, monkeypatch):
    def unlink_as_windows(path, *, dir_fd=None, unlink=os.unlink):
        if not os.lstat(path, dir_fd=dir_fd).st_mode & 0o200:
            raise PermissionError(13, "Access is denied")
        unlink(path, dir_fd=dir_fd)

    deep = tmp_path.joinpath("env", *["folder" * 8] * 7)
    deep.mkdir(parents=True)
    (deep / "licence").touch(0o444)
    (tmp_path / "photos").mkdir()
    (tmp_path / "photos" / "a.jpg").touch()
    for link in (deep / "link", tmp_path / "link"):
        link.symlink_to(tmp_path / "photos")
    monkeypatch.setattr(os, "unlink", unlink_as_windows)
    for name in ("env", "link", "absent"):
        patience.remove(tmp_path / name)
    assert {path.name for path in tmp_path.rglob("*")} == {"photos", "a.jpg"}


def test_long_windows_paths_are_spelled_without_their_limit():
    assert patience.extended(r"C:\Users\Ada") == r"\\?\C:\Users\Ada" == patience.extended(r"\\?\C:\Users\Ada")
    assert patience.extended(r"\\server\homes\Ada") == r"\\?\UNC\server\homes\Ada"
