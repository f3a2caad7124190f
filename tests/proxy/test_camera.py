"""Depth of field, strands and shadow catchers in a proxy, against the path tracer."""

from dataclasses import replace

import numpy as np
import pytest

from bundles import bundle_of, camera, cube, material, mesh_of, quad
from proxy_scenes import assert_matches, lamp, psnr
from unbake.formats.bundle import Aperture, Film
from unbake.formats.frames import Frames
from unbake.formats.lights import Lighting
from unbake.formats.protocol import LiveJob, Request
from unbake.formats.proxy import PROXY
from unbake.formats.settings import ProxySettings, RenderSettings
from unbake.formats.visibility import Visibility
from unbake.proxy.job import train_proxy
from unbake.proxy.live import Live
from unbake.proxy.relighter import Relighter
from unbake.render import render

SIZE = (96, 64)
SUN = lamp("SUN", turn=(0.9, 0, -0.7), power=(3, 3, 3))
MATERIALS = [material("floor", 0.4), material("red", (0.7, 0.1, 0.1)), material("white", 0.9)]


def box(at, half, index):
    return [replace(face, positions=face.positions * half + at) for face in cube([index])]


def tuft(centre, count=1500, length=0.4, radius=0.0015):
    """Thin three-sided spikes, all around."""
    along = np.random.default_rng(0).normal(size=(count, 3))
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    u = np.cross(along, (0, 0, 1))
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    ring = [u * np.cos(a) + np.cross(along, u) * np.sin(a) for a in np.arange(3) * 2 * np.pi / 3]
    points = np.stack([*(x * 2 * radius for x in ring), along * length], 1) + centre
    sides = np.array([(0, 1, 3), (1, 2, 3), (2, 0, 3)]) + 4 * np.arange(count)[:, None, None]
    return replace(mesh_of(points.reshape(-1, 3), sides.reshape(-1, 3), 2), stands_for="curves")


def test_a_lens_is_sharp_at_its_focus_and_strands_keep_their_light(tmp_path):
    """A post before the focus, a box and a tuft at it, and a bright speck on the wall far behind."""
    meshes = [
        quad((-8, -4, 0), (16, 0, 0), (0, 10, 0), 0),
        quad((-8, 6, 0), (16, 0, 0), (0, 0, 8), 1),
        quad((-1.6, 5.9, 1.6), (0.15, 0, 0), (0, 0, 0.15), 3),
        *box((-0.4, 0, 0.25), 0.25, 2),
        *box((-0.3, -1.6, 0.4), (0.04, 0.04, 0.4), 1),
        tuft((0.5, 0, 0.5)),
    ]
    pinhole = camera("view", (0, -3, 0.7), (0, 0, 0.5), 0.7)
    lens = replace(pinhole, aperture=Aperture(0.2, 2.85, blades=3, rotation=0.3, ratio=1.3))
    scene = bundle_of(meshes, [*MATERIALS, material("speck", 40.0)], [lens], lamps=[SUN])
    scene = replace(scene, film=Film(*SIZE, max_bounces=0))
    PROXY.save(train_proxy(scene, ProxySettings(steps=1)), tmp_path / "lens.proxy")
    view = Relighter.open(tmp_path / "lens.proxy")
    found, expected = view.render(), render(scene, RenderSettings(samples=256))
    assert_matches(found, expected, decibels=34)
    regions = {"bokeh": np.s_[4:28, 12:36], "post": np.s_[24:, 12:36], "tuft": np.s_[14:50, 54:88]}
    for name, region in regions.items():
        assert psnr(found[region], expected[region]) > 29, name
    pixels = np.arange(found[..., 0].size)
    sampled = view.sample([SUN], pixels)[0].cpu().numpy().reshape(*SIZE[::-1], 3) * SUN.power
    draft = (
        view.model.draft(replace(SUN, power=(1.0,) * 3)).T.cpu().numpy().reshape(sampled.shape) * SUN.power
    )
    assert psnr(sampled, expected) > 27 and psnr(draft, expected) > 24
    assert draft[regions["tuft"]].mean() == pytest.approx(expected[regions["tuft"]][..., :3].mean(), rel=0.05)


class Deaf:
    def send(self, message):
        pass


@pytest.mark.parametrize("transparent", [True, False])
def test_a_shadow_catcher_follows_the_lamps(tmp_path, transparent):
    meshes = [quad((-4, -4, 0), (8, 0, 0), (0, 8, 0), 0), *box((0, 0, 0.4), 0.4, 1)]
    world = np.full((1, 1, 3), 0.2, np.float32)
    scene = bundle_of(
        meshes, MATERIALS, [camera("view", (0, -3, 2), (0, 0, 0.2), 0.9)], lamps=[SUN], world=world
    )
    scene.instances[0] = replace(scene.instances[0], visibility=Visibility(shadow_catcher=True))
    scene = replace(scene, film=Film(48, 32, transparent=transparent))
    PROXY.save(train_proxy(scene, ProxySettings(steps=2)), tmp_path / "catcher.proxy")
    live = Live(LiveJob(str(tmp_path), [str(tmp_path / "catcher.proxy")]), Deaf())
    frames = Frames.open(tmp_path, 0)
    fill = lamp(at=(0.9, 0.6, 0.6), power=(5, 5, 5), shadow_catcher=False)
    for serial, lamps in enumerate(([SUN], [lamp("SUN", turn=(0.9, 0, 1.5), power=(3, 3, 3)), fill]), 1):
        lighting = Lighting(lamps, live.views[0].info.layers)
        live.follow([Request(serial, lighting)])
        while not live.views[0].settled:
            live.refine()
        found = frames.latest.transpose(1, 2, 0)
        assert_matches(found, render(replace(scene, lamps=lamps), RenderSettings(samples=128, denoise=True)))
    shares = sum(image for _, image in live.views[0].shares(lighting))
    np.testing.assert_allclose(shares[..., :3], found[..., :3], atol=1e-5)
