"""A small open room for the proxy's tests, and lamps to put into it."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from bundles import bundle_of, camera, cube, material, quad
from unbake.formats.bundle import Film, Lamp, Sky, Volume
from unbake.formats.color import srgb_from_linear
from unbake.formats.lights import matrix_from_euler, placement
from unbake.formats.settings import RenderSettings
from unbake.images import write_image
from unbake.render import render

SIZE = (64, 48)
FOG = Volume("fog", placement((-0.9, -0.9, -0.9), np.eye(3) * 1.8), 0.5, (0.9, 0.8, 0.7), 0.4)


def room(**changes):
    """Open at the back, with a pillar in it and a glowing patch on the wall."""
    materials = [
        material("red", (0.7, 0.1, 0.1), 0.8),
        material("green", (0.1, 0.6, 0.15), 0.8),
        material("white", 0.7, 0.4),
        material("glow", 0.0, emission=(3, 1, 0)),
    ]
    walls = [face for index, face in enumerate(cube([0, 1, 2, 2, 2, 2])) if index != 2]
    pillar = [replace(m, positions=m.positions * (1, 1, 2.5) + (0.2, 0.3, -0.5)) for m in cube([2], 0.2)]
    patch = quad((-0.8, 0.99, 0.4), (0.4, 0, 0), (0, 0, 0.4), 3)
    cameras = [
        camera("front", (0, -2.4, 0.1), (0, 0, -0.1), 1.0),
        camera("side", (-0.8, -0.9, 0.5), (0.5, 0.5, -0.5)),
    ]
    bundle = bundle_of(
        [*walls, *pillar, patch], materials, cameras, world=np.full((1, 1, 3), 0.2, np.float32)
    )
    instances = [
        replace(one, collections=("Pillar",) * (5 <= i < 11)) for i, one in enumerate(bundle.instances)
    ]
    return replace(bundle, instances=instances, film=Film(*SIZE, max_bounces=12), **changes)


def lamp(kind="POINT", at=(-0.4, -0.3, 0.4), turn=(0, 0, 0), power=(10, 8, 6), **shape):
    return Lamp(kind.lower(), kind, placement(at, matrix_from_euler(turn)), tuple(map(float, power)), **shape)


def traced(bundle, lamps, samples=128, denoise=True):
    """The path tracer's picture under these lamps alone."""
    materials = [replace(m, emission=material().emission) for m in bundle.materials]
    return render(
        replace(bundle, materials=materials, world=None, sky=Sky(), lamps=lamps),
        RenderSettings(samples=samples, denoise=denoise),
    )


def psnr(found, expected):
    exposed = [x[..., :3].clip(0) * 0.18 / expected[..., :3].mean() for x in (found, expected)]
    a, b = (srgb_from_linear(x / (1 + x)) for x in exposed)
    return -10 * np.log10(np.square(a - b).mean() + 1e-12)


def assert_matches(found, expected, decibels=30, tolerance=0.05):
    """With `UNBAKE_TEST_PICTURES` set to a folder, both pictures and their alpha are written there side by side."""
    if folder := os.environ.get("UNBAKE_TEST_PICTURES"):
        name = re.sub(r"\W+", "-", os.environ["PYTEST_CURRENT_TEST"].split("::")[-1])
        both = np.hstack([found, expected])
        shown = np.vstack([both[..., :3] * 0.25 / expected[..., :3].mean(), both[..., 3:].repeat(3, 2)])
        write_image(Path(folder) / f"{name}.png", shown.repeat(5, 0).repeat(5, 1))
    np.testing.assert_allclose(found[..., :3].mean((0, 1)), expected[..., :3].mean((0, 1)), rtol=tolerance)
    assert np.abs(found[..., 3] - expected[..., 3]).mean() < 0.01
    assert (reached := psnr(found, expected)) > decibels, f"{reached:.1f} dB"
