"""The cards, from a script that answers as the driver's program does, and the build of torch that follows."""

import sys
from pathlib import Path

import pytest

from unbake.install import nvidia, torch_build
from unbake.install.nvidia import Card

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the driver's stand-in is a shell script")
OLD_DRIVER = """case "$1" in
*compute_cap*) echo 'Field "compute_cap" is not a valid field to query.'; exit 2;;
*) echo '470.82.01, 8192, NVIDIA GeForce RTX 3070';;
esac"""


@pytest.fixture
def driver(tmp_path, monkeypatch):
    def install(script):
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "nvidia-smi").chmod(0o755)
        nvidia.cards.cache_clear()

    monkeypatch.setenv("PATH", str(tmp_path))
    nvidia.cards.cache_clear()
    yield install
    nvidia.cards.cache_clear()


def test_no_driver_means_no_card(driver):
    assert nvidia.cards() == [] and not nvidia.has_driver() and not torch_build.wants_cuda()


def test_one_usable_card_among_several_gets_cuda(driver):
    driver("echo '6.1, 581.57, 8192, GTX 1080'; echo '12.0, 581.57, [N/A], RTX 5090, rev. 2'")
    old, new = nvidia.cards()
    assert old == Card("GTX 1080", (6, 1), (581, 57), 8 << 30)
    assert new == Card("RTX 5090, rev. 2", (12, 0), (581, 57), 0)
    assert "too old" in nvidia.obstacle(old) and nvidia.obstacle(new) is None
    assert torch_build.wants_cuda()


@pytest.mark.parametrize("script", ["echo '12.0, 576.88, 16303, RTX 5080'", OLD_DRIVER])
def test_an_old_driver_gets_the_small_build(driver, script):
    driver(script)
    (card,) = nvidia.cards()
    assert "Update the NVIDIA driver" in nvidia.obstacle(card)
    assert not torch_build.wants_cuda() and torch_build.download_size() == "about 0.6 GB"


def test_the_oldest_card_and_driver_that_work():
    assert nvidia.obstacle(Card("GTX 1650", (7, 5), (580, 65, 6), 0)) is None
    assert "too old" in nvidia.obstacle(Card("TITAN V", (7, 0), (535, 104), 0))


@pytest.mark.parametrize("script", ["echo 'Failed to initialize NVML'; exit 18", "exec /bin/sleep 1000"])
def test_a_broken_driver_lists_nothing(driver, script, monkeypatch):
    monkeypatch.setattr(nvidia, "PATIENCE_SECONDS", 0.2)
    driver(script)
    assert nvidia.cards() == [] and nvidia.has_driver()


@pytest.mark.parametrize(
    ("system", "cuda", "build"),
    [
        ("win32", True, "cu130"),
        ("win32", False, None),
        ("linux", True, None),
        ("linux", False, "cpu"),
        ("darwin", False, None),
    ],
)
def test_uv_fetches_only_the_builds_that_pip_cannot(monkeypatch, system, cuda, build):
    commands = []
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", system)
        torch_build.install_torch(Path("/bin/false"), commands.append, cuda)  # its pip finds no such build
    through_uv = [command for command in commands if command[2] == "uv"]
    assert len(through_uv) == bool(build)
    assert all({"--system-certs", f"--torch-backend={build}"} <= set(command) for command in through_uv)
    assert all("--constraint" in command for command in commands if command[2] == "pip")
    assert commands[-1][-1] == f"torch=={torch_build.VERSION}"


def test_an_update_keeps_only_a_torch_that_fits():
    version = torch_build.VERSION
    assert torch_build.fits(f"{version}+cu132", cuda=True) and torch_build.fits(
        f"{version}+cu130", cuda=False
    )
    assert not any(
        torch_build.fits(one, cuda=True) for one in (f"{version}+cpu", f"{version}+cu126", "2.6.0", "")
    )
