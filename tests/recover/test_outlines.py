"""Lamps on a surface that has no slot for them."""

from dataclasses import replace

import numpy as np
import torch

from bundles import bundle_of, camera, cube, material
from recover_fits import photograph
from unbake.formats.bundle import Input, Texture
from unbake.formats.color import linear_from_srgb
from unbake.formats.settings import RecoverSettings
from unbake.recover.config import DEFAULTS
from unbake.recover.finish.outlines import connected
from unbake.recover.job import recover


def test_points_are_connected_in_space_and_within_their_part():
    line = torch.linspace(0, 1, 101)[:, None] * torch.tensor([1.0, 1, 0])
    part = torch.tensor([0, 0, 1]).repeat_interleave(101)
    labels = connected(torch.cat([line, line + torch.tensor([0, 0, 0.3]), line]), part, 0.02).view(3, -1)
    assert (labels == labels[:, :1]).all() and len(labels.unique()) == 3
    assert connected(line[:1], part[:1], 0.02).tolist() == [0]


def test_a_dim_panel_in_a_white_room_is_one_lamp_with_one_outline(tmp_path):
    """It is only a few times as bright as white paint in its place, and more so at one end."""
    inside = np.zeros((16, 16), bool)
    inside[2:14, 4:12] = True
    textures = [
        Texture("", np.dstack([mask] * 4).astype(np.float16), nearest=True) for mask in (inside, ~inside)
    ]
    ceiling = replace(
        material("ceiling", roughness=0.9),
        emission=Input((0, 0, 0), 0, (3, 3, 3, 0)),
        base_color=Input((0, 0, 0), 1, (0.88, 0.88, 0.88, 0)),
    )
    ways = np.random.default_rng(0).normal(size=(20, 3))
    views = [camera(f"v{i}", -0.5 * way / np.linalg.norm(way), way, 1.6) for i, way in enumerate(ways)]
    truth = bundle_of(
        cube([0] * 5 + [1]), [material("wall", 0.88, 0.9), ceiling], views, 48, textures=textures
    )
    grey = replace(truth, materials=[material("wall"), material("ceiling")], textures=[])
    config = replace(DEFAULTS, light=replace(DEFAULTS.light, rounds=4))
    settings = RecoverSettings(steps=10, find_lamps=False, texture_size=64)
    recovery = recover(grey, photograph(truth, tmp_path, 32), settings, config=config)

    (lamp,) = [m for m in recovery.materials if m.emission is not None]
    emission = linear_from_srgb(lamp.emission / 255).mean(2) * lamp.emission_strength
    inside = np.kron(inside, np.ones((len(emission) // 16,) * 2, bool))
    assert lamp.source == 1 and ((emission > 0) != inside).mean() < 0.05
    assert np.ptp(lamp.base_color[emission > 0], axis=0).max() <= 1
    low, high = np.percentile(emission[inside], (25, 75))
    assert 1.7 < low <= high < min(3.2, 1.1 * low), "it is 3, less what a grey lamp would reflect"
