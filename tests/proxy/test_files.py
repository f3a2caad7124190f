"""Proxy and lights files, and the commands that read them."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest

from proxy_scenes import lamp, psnr, room
from unbake.cli import main
from unbake.formats.bundle import BUNDLE
from unbake.formats.lights import Lighting, read_lights, write_lights
from unbake.formats.proxy import PROXY, WORLD
from unbake.images import read_image, write_image

POINT = {"type": "POINT", "location": [-0.4, -0.3, 0.4], "power": 10, "radius": 0.1}


@pytest.fixture
def run(tmp_path, proxy_file, capsys):
    def command(action, lights, *options, proxy=proxy_file, out="out.exr"):
        text = lights if isinstance(lights, str) else json.dumps({"lights": lights})
        (tmp_path / "lights.json").write_text(text)
        files = [proxy, "--lights", tmp_path / "lights.json", "--out", tmp_path / out]
        return main(["proxy", action, *map(str, (*files, *options))]), capsys.readouterr().err

    return command


def test_solve_writes_what_render_reads(run, tmp_path):
    assert run("render", [POINT, {"type": "WORLD", "strength": 0.5}], "--shares")[0] == 0
    assert sorted(path.name for path in tmp_path.glob("out-*")) == ["out-01-light 1.exr", "out-02-World.exr"]
    wanted = read_image(tmp_path / "out.exr")
    write_image(tmp_path / "target.png", wanted.repeat(3, 0).repeat(3, 1))
    start = [
        POINT | {"location": [0.5, 0, 0], "power": 100, "lock": ["size"]},
        {"type": "WORLD", "strength": 0.5},
    ]
    assert run("solve", start, "--target", tmp_path / "target.png", out="solved.json")[0] == 0
    assert run("render", (tmp_path / "solved.json").read_text())[0] == 0
    assert psnr(read_image(tmp_path / "out.exr"), wanted) > 33


def test_lights_survive_being_written(tmp_path):
    lamps = [
        lamp("SPOT", turn=(0.3, -1.2, 2), angle=0.7, blend=0.2, radius=0.1, soft_falloff=True),
        lamp("AREA", turn=(0.5, np.pi / 2, 0), size=(2.0, 3.0), angle=1.0, ellipse=True),
    ]
    before = Lighting(lamps, {WORLD: (1.0, 2.0, 3.0), "Glühbirne": (0.5, 0.0, 0.0)}, [("color",), ()])
    write_lights(tmp_path / "lights.json", before)
    after = read_lights(tmp_path / "lights.json", dict.fromkeys(before.layers, (9, 9, 9)))
    assert (after.layers, after.locks) == (before.layers, before.locks)
    for a, b in zip(after.lamps, lamps, strict=True):
        np.testing.assert_allclose(
            a.world_from_lamp + a.power + a.size, b.world_from_lamp + b.power + b.size, atol=1e-7
        )
        assert replace(a, world_from_lamp=b.world_from_lamp, power=b.power, size=b.size) == b


@pytest.mark.parametrize(
    ("lights", "message"),
    [
        ('{"lights": [', "not valid JSON"),
        ("[]", "has no list of lights"),
        ([], "lists no lamp"),
        ([POINT, {"type": "TORCH"}], "Light 2 of"),
        ([POINT | {"colour": [1, 1, 1]}], "has no 'colour'"),
        ([POINT | {"location": [0, 0]}], "'location' must be a list of 3 numbers"),
        ([POINT | {"power": float("nan")}], "'power' must be from"),
        ([{"type": "POINT", "power": 1}], "'location' is missing"),
        ([{"type": "EMISSION", "name": "neon"}], "no such layer; its materials are 'glow'"),
    ],
)
def test_a_bad_lights_file_gets_one_clear_message(run, tmp_path, lights, message):
    code, error = run("render", lights)
    assert code == 1 and message in error and len(error.strip().splitlines()) == 1
    assert not (tmp_path / "out.exr").exists()


def test_a_bad_proxy_gets_one_clear_message(run, tmp_path, proxy_file):
    whole, bad, proxy = proxy_file.read_bytes(), tmp_path / "bad.proxy", PROXY.load(proxy_file)

    def error():
        code, text = run("render", [POINT], proxy=bad)
        assert code == 1 and "Traceback" not in text
        return text

    assert "does not exist" in error()
    bad.write_bytes(whole[: len(whole) // 2])
    assert "is cut short" in error()
    bad.write_bytes(whole[: len(whole) // 2] + b"noise" + whole[len(whole) // 2 + 5 :])
    assert "is damaged" in error()
    PROXY.save(
        replace(proxy, transfer=replace(proxy.transfer, receivers=proxy.transfer.receivers + 9000)), bad
    )
    assert "receiver is impossible" in error()
    with zipfile.ZipFile(bad, "w") as archive:
        archive.writestr("proxy.json", '{"version": 99}')
    assert "from a newer Unbake" in error()


def test_a_lamp_outside_the_region_is_warned_of(run):
    code, error = run("render", [POINT | {"location": [50, 0, 0], "name": "Moon"}])
    assert code == 0 and "'Moon' is outside the trained region" in error


def test_training_needs_a_camera_and_spares_other_files(tmp_path, capsys):
    BUNDLE.save(room(cameras=[]), tmp_path / "scene")
    (tmp_path / "notes.txt").write_text("mine")
    for out, message in (("new.proxy", "has no camera"), ("notes.txt", "is not a proxy")):
        assert main(["proxy", "train", str(tmp_path / "scene"), "--out", str(tmp_path / out)]) == 1
        assert message in capsys.readouterr().err
    assert (tmp_path / "notes.txt").read_text() == "mine"
