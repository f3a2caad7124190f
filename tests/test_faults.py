"""Kills, full disks and NaNs."""

import contextlib
import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from samples import LIGHT_CACHE, RELEASED

from bundles import lit_box
from proxy_scenes import lamp, psnr, room, traced
from unbake.cli import main
from unbake.formats.bundle import BUNDLE
from unbake.formats.errors import UnbakeError
from unbake.formats.lights import Lighting
from unbake.formats.proxy import PROXY
from unbake.formats.settings import ProxySettings
from unbake.monitor import Monitor
from unbake.proxy.job import train_proxy
from unbake.proxy.relighter import Relighter
from unbake.training.loop import Budget, train
from watcher import Watcher

WRITER = """
import itertools, sys
from dataclasses import replace
from pathlib import Path
from unbake.formats.bundle import BUNDLE
from unbake.formats.radiosity import LIGHT_CACHE
folder = Path(sys.argv[1])
bundle, cache = BUNDLE.load(folder / "bundle"), LIGHT_CACHE.load(folder / "cache")
print(flush=True)
for count in itertools.count():
    BUNDLE.save(bundle, folder / "bundle"), LIGHT_CACHE.save(cache, folder / "cache")
"""


def test_a_kill_at_any_moment_of_a_write_leaves_the_file_whole(tmp_path):
    shutil.copytree(RELEASED / "bundle-2", tmp_path / "bundle")
    shutil.copy(RELEASED / "light-1", tmp_path / "cache")
    for delay in np.random.default_rng(0).uniform(0, 0.1, 10):
        with subprocess.Popen([sys.executable, "-c", WRITER, tmp_path], stdout=subprocess.PIPE) as child:
            child.stdout.readline()
            time.sleep(delay)
            child.kill()
        assert child.returncode == -signal.SIGKILL
        assert BUNDLE.load(tmp_path / "bundle").lamps == LIGHT_CACHE.load(tmp_path / "cache").scene.lamps


@pytest.mark.parametrize("renames", range(5))
def test_a_folder_survives_a_kill_between_renames_after_an_earlier_kill(tmp_path, monkeypatch, renames):
    BUNDLE.save(replace(lit_box(), active_camera="old"), tmp_path / "bundle")
    half_deleted = tmp_path / ".0123abcd-bundle.old"
    half_deleted.mkdir()
    os.utime(half_deleted, (time.time() + 60,) * 2)
    rename, done = Path.replace, []

    def dying(path, target):
        if len(done) == renames:
            raise KeyboardInterrupt
        done.append(target)
        return rename(path, target)

    with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
        patch.setattr(Path, "replace", dying)
        BUNDLE.save(replace(lit_box(), active_camera="new"), tmp_path / "bundle")
    assert BUNDLE.load(tmp_path / "bundle").active_camera == ("new" if renames > 2 else "old")


def test_a_proxy_goes_on_from_its_checkpoint(tmp_path):
    settings, scene = ProxySettings(steps=8), room(world=None)
    assert (
        train_proxy(scene, settings, monitor=Watcher(stops=True), checkpoint=tmp_path / "c").info.figures[
            "steps"
        ]
        == 4
    )
    with pytest.raises(UnbakeError, match="other framing"):
        train_proxy(scene, settings, "side", checkpoint=tmp_path / "c", resume=True)
    PROXY.save(train_proxy(scene, settings, checkpoint=tmp_path / "c", resume=True), tmp_path / "proxy")
    assert psnr(Relighter.open(tmp_path / "proxy").render(Lighting([lamp()])), traced(scene, [lamp()])) > 29


class Descent:
    """Towards 3, with a NaN for a gradient in some steps."""

    def __init__(self, poisoned):
        self.x, self.poisoned = torch.zeros(4, requires_grad=True), poisoned
        self.optimizers = [torch.optim.Adam([self.x], 0.1, fused=True)]

    def step(self, index, progress):
        self.x.grad = self.x.detach() - (np.nan if index in self.poisoned else 3)
        self.optimizers[0].step()


def test_a_nan_is_rolled_back_and_never_saved():
    task, monitor, saved = Descent({0, 30, 31}), Monitor(), []
    train(task, Budget(1, 300), 0, monitor, lambda: saved.append(task.x.tolist()))
    assert saved[-1] == pytest.approx([3] * 4, abs=0.01) and "went back" in monitor.warnings[0]
    with pytest.raises(UnbakeError, match="not finite"):
        train(Descent(range(10, 99)), Budget(1, 300), 0, monitor, lambda: pytest.fail("saved"))


def test_a_full_disk_ends_no_run_and_harms_no_file(tmp_path, monkeypatch, capsys):
    BUNDLE.save(lit_box(), tmp_path / "box")
    BUNDLE.save(replace(lit_box(), active_camera="old"), tmp_path / "copy")

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    task, monitor = Descent(()), Monitor()
    train(task, Budget(1, 300), 0, monitor, lambda: BUNDLE.save(lit_box(), tmp_path / "checkpoint"))
    assert (
        task.x.mean().item() == pytest.approx(3, abs=0.01)
        and "without a new checkpoint" in monitor.warnings[0]
    )
    assert main(["export", str(tmp_path / "box"), "--out", str(tmp_path / "copy")]) == 1
    assert (
        "Free some space" in capsys.readouterr().err and BUNDLE.load(tmp_path / "copy").active_camera == "old"
    )
    assert sorted(file.name for file in tmp_path.iterdir()) == ["box", "copy"]


class Runaway(Descent):
    """Its steps overshoot from the hundredth on, until they are halved."""

    def __init__(self):
        self.x = torch.zeros(4, requires_grad=True)
        self.optimizers = [torch.optim.SGD([{"params": [self.x], "rate": 1.0}])]

    def step(self, index, progress):
        group = self.optimizers[0].param_groups[0]
        group["lr"] = group["rate"] * (0.03 if index < 100 else 2.2)
        self.x.grad = self.x.detach() - 3
        self.error = self.x.grad.square().mean()
        self.optimizers[0].step()


def test_a_rising_loss_is_rolled_back_and_the_steps_shrink():
    task, monitor = Runaway(), Monitor()
    train(task, Budget(1, 200), 0, monitor)
    assert task.x.tolist() == pytest.approx([3] * 4, abs=1e-3)  # unchecked, it ends beyond a million
    assert monitor.warnings == [
        "The loss rose. The fit went back to its best state, and carried on more slowly."
    ]
