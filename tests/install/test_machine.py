"""What is refused before any download, and what is only remarked on."""

import shutil
import struct
import sys
from dataclasses import replace

import pytest

from unbake.install import machine
from unbake.install.machine import Machine, obstacles, remarks
from unbake.install.nvidia import Card

PC = Machine("win32", "amd64", (3, 11), r"C:\Users\Ada\.unbake\0a1b2c", 10**11, runtime=(14, 51))
MAC = Machine("darwin", "arm64", (3, 13), "/Users/ada/env", 10**11, release=(15, 0))
LINUX = Machine("linux", "x86_64", (3, 11), "/home/ada/env", 10**11, release=(2, 28))
LONG = "C:\\" + "a" * 64
OLD_CARD = Card("GTX 1080", (6, 1), (581, 57), 8 << 30)
NEW_CARD = Card("RTX 5090", (12, 0), (581, 57), 32 << 30)


@pytest.mark.parametrize(
    "good", [PC, MAC, LINUX, replace(PC, folder=LONG, long_paths=True), replace(PC, folder=LONG[:-1])]
)
def test_a_good_machine_hears_nothing(good):
    assert obstacles(good, cuda=True) == [] and remarks(good) == []


@pytest.mark.parametrize(
    ("bad", "cause", "remedy"),
    [
        (replace(PC, runtime=()), "lacks it", "vc_redist.x64.exe"),
        (replace(PC, runtime=(14, 29)), "old version 14.29", "vc_redist.x64.exe"),
        (replace(PC, folder=LONG), "67 characters", "long paths"),
        (replace(PC, processor="arm64", runtime=()), "Windows on arm64", "Intel or AMD"),
        (replace(PC, free=24 * 10**8), "3.5 GB", "Free some space"),
        (replace(MAC, release=(13, 7)), "this is 13", "Update macOS"),
        (replace(MAC, processor="x86_64"), "Intel Macs", "Apple silicon"),
        (replace(LINUX, processor="aarch64"), "Linux on aarch64", "Intel or AMD"),
        (replace(LINUX, release=(2, 17)), "has 2.17", "newer distribution"),
        (replace(LINUX, python=(3, 14)), "Python 3.14", "blender.org"),
        (replace(LINUX, has_pip=False), "cannot make environments", "blender.org"),
    ],
)
def test_each_fault_has_one_message(bad, cause, remedy):
    (message,) = obstacles(bad)
    assert cause in message and remedy in message


def test_cuda_needs_more_room_and_an_update_less():
    assert not obstacles(replace(PC, free=5 * 10**9)) and obstacles(replace(PC, free=5 * 10**9), cuda=True)
    assert not obstacles(replace(PC, free=2 * 10**9, folder=LONG), cuda=True, update=True)


@pytest.mark.parametrize(
    ("slow", "reason"),
    [
        (replace(PC, has_driver=True, cards=(OLD_CARD,)), "too old"),
        (replace(PC, has_driver=True, cards=(replace(NEW_CARD, driver=(576, 88)),)), "driver 576"),
        (replace(LINUX, has_driver=True), "lists no card"),
        (replace(MAC, release=(14, 0)), "Metal needs macOS 15"),
        (replace(PC, runtime=(14, 44)), "built for 14.51"),
    ],
)
def test_what_does_not_block_is_still_said(slow, reason):
    (remark,) = remarks(slow)
    assert reason in remark and not obstacles(slow)


def test_an_old_card_beside_a_good_one_is_no_news():
    assert remarks(replace(PC, has_driver=True, cards=(OLD_CARD, NEW_CARD))) == []


def test_the_runtime_is_the_first_that_windows_would_find(tmp_path):
    def put(folder, minor, names):
        folder.mkdir()
        for name in names:
            (folder / name).write_bytes(
                b"MZ" + struct.pack("<IIHHHH", 0xFEEF04BD, 0x10000, minor, 14, 0, 33810)
            )

    put(tmp_path / "python", 29, ["msvcp140.dll"])
    put(tmp_path / "system", 44, machine.RUNTIME_FILES)
    assert machine.runtime_in([tmp_path / "none", tmp_path / "system"]) == (14, 44)
    assert machine.runtime_in([tmp_path / "python", tmp_path / "system"]) == (14, 29)
    assert machine.runtime_in([tmp_path / "python"]) == ()


def test_the_machine_that_runs_the_backend_passes(tmp_path):
    here = machine.describe(tmp_path / "not" / "there")
    assert here.free == pytest.approx(shutil.disk_usage(tmp_path).free, abs=2e9)
    assert here.release or sys.platform == "win32"
    assert obstacles(replace(here, free=10**11, long_paths=True)) == []
