"""Stored paths, and the fused kernel that gathers light from them."""

import math
from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

from proxy_scenes import FOG, lamp, room, traced
from unbake.proxy.network.targets import FEWEST_SLOTS, path_layout
from unbake.proxy.shot import set_up
from unbake_kernels.integrators.stored_paths import StoredPaths, pack_rgb9e5, unpack_rgb9e5
from unbake_kernels.lights.lamps import lamp_table

SMOKE = replace(FOG, density=2.0, grid=np.random.default_rng(0).random((3, 4, 5), np.float32) ** 3)


def blocks(image):
    return image[..., :3].reshape(3, 4, 4, 4, 3).mean((1, 3))


@pytest.mark.parametrize("volumes", [[], [FOG], [SMOKE]], ids=["clear", "fog", "grid"])
def test_gathering_agrees_with_the_path_tracer(volumes):
    bundle = room(volumes=volumes)
    bundle = replace(bundle, film=replace(bundle.film, width=16, height=12))
    shot, frame = set_up(bundle, None, None, None, ""), dr.opaque(mi.Vector4f, [0, 0, 0, 2])
    paths = StoredPaths.trace(shot.scene, shot.cameras, 192, 12_000, frame, 12, dr.opaque(mi.UInt32, 1))
    for light in (lamp(radius=0.3), lamp("AREA", turn=(0.4, -0.5, 0.3), size=(0.8, 0.6), angle=math.pi)):
        found, expected = (
            paths.gather(lamp_table([light])).numpy().T.reshape(12, 16, 3),
            traced(bundle, [light], 2048, denoise=False),
        )
        np.testing.assert_allclose(found.mean((0, 1)), expected[..., :3].mean((0, 1)), rtol=0.025)
        np.testing.assert_allclose(blocks(found), blocks(expected), rtol=0.12, atol=0.03 * found.mean())


def test_rgb9e5_keeps_nine_bits_of_the_largest_channel():
    colors = (np.random.default_rng(0).random((3, 4000)) * np.geomspace(1e-3, 6e4, 4000)).astype(np.float32)
    colors[:, :2] = [[0.9999, 0], [0.5, 0], [0, 0]]
    found = unpack_rgb9e5(pack_rgb9e5(mi.Vector3f(colors))).numpy()
    assert (np.abs(found - colors) <= colors.max(0) / 510).all()
    assert pack_rgb9e5(mi.Vector3f(1, 0.5, 0))[0] == 256 | 128 << 9 | 16 << 27


@pytest.mark.parametrize("size", [(64, 64), (960, 540), (3840, 2160)])
def test_paths_stay_within_their_budget_at_any_size(size):
    (width, height), slots = path_layout(size, 2e7)
    assert width * height * slots <= 2e7 and slots >= FEWEST_SLOTS
    assert width / height == pytest.approx(size[0] / size[1], rel=0.01)
