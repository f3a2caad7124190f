"""The file for a bug report. `tests/cuda` writes a whole one."""

import getpass
import platform
import sys
from pathlib import Path

import pytest

from unbake import device_check, doctor
from unbake.cli import main
from unbake.diagnosis import report
from unbake.monitor import Monitor


@pytest.mark.parametrize(
    ("text", "clean"),
    [
        (r"Cannot use C:\Users\Ann Lee\scans\a.jpg: denied", "Cannot use <folder>/a.jpg: denied"),
        (r"[WinError 5] 'D:\\Ann Lee\\work\\b.dll'", "[WinError 5] '<folder>/b.dll'"),
        (r"\\server\Ann\c.exr is gone", "<folder>/c.exr is gone"),
        ('File "/Users/ann lee/x/d.py", line 3', 'File "<folder>/d.py", line 3'),
        (f"{sys.prefix}/lib/torch/e.so: no symbol", "<environment>/e.so: no symbol"),
        ("ann-laptop refused annlee", "<name> refused <name>"),
        ("1/2 of the CUDA/OptiX driver 580.65", "1/2 of the CUDA/OptiX driver 580.65"),
    ],
)
def test_nothing_personal_is_left(monkeypatch, text, clean):
    monkeypatch.setattr(getpass, "getuser", lambda: "annlee")
    monkeypatch.setattr(platform, "node", lambda: "ann-laptop")
    assert report.without_personal(text) == clean


def test_a_device_that_crashes_is_reported(tmp_path, monkeypatch):
    def crashing(module, *_, **__):
        timed = [
            {"job": "render", "seconds": [2.0, 0.5]},
            {"job": "recover", "fault": f"No {Path.home()}/a/b.exr"},
        ]
        return timed if module.endswith("timings") else [], "it crashed with code -11"

    monkeypatch.setattr(device_check, "run_module", crashing)
    for _ in range(2):  # the second replaces the first
        report.write_report(tmp_path / "report.txt", [doctor.Finding("Packages", "torch 2")], Monitor())
    lines = [
        " ".join(line.split()) for line in (tmp_path / "report.txt").read_text(encoding="utf-8").splitlines()
    ]
    assert {
        "Packages: torch 2",
        "failed: it crashed with code -11",
        "render 2.0 0.5",
        "recover No <home>/b.exr",
        "refine not reached: it crashed with code -11",
    } <= set(lines)


def test_a_file_of_the_users_is_not_replaced(tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("mine")
    assert main(["doctor", "--report", str(tmp_path / "notes.txt")]) == 1
    assert "is no report" in capsys.readouterr().err and (tmp_path / "notes.txt").read_text() == "mine"
