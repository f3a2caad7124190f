"""Masks from one click, by the real model, which the first run downloads."""

from dataclasses import replace

import huggingface_hub
import numpy as np
import pytest

from bundles import IDENTITY, cube, material
from reconstruct_scenes import photograph, scene
from unbake import api
from unbake.formats.bundle import Instance
from unbake.formats.errors import UnbakeError
from unbake.formats.settings import RenderSettings
from unbake.images import read_image, read_stored
from unbake.render import render


@pytest.fixture(scope="module")
def cluttered(tmp_path_factory):
    """The ball on a floor, among boxes."""
    plain = scene(floor=True)
    places = [(3, 1, -0.1), (-2, 2.5, -0.1), (-1, -3, -0.1)]
    boxes = [
        replace(face, positions=face.positions + np.float32(x)) for x in places for face in cube([2], 0.4)
    ]
    instances = [*plain.instances, *(Instance(f"box {i}", 2 + i, IDENTITY) for i in range(len(boxes)))]
    bundle = replace(
        plain,
        meshes=[*plain.meshes, *boxes],
        instances=instances,
        materials=[*plain.materials, material("box", (0.7, 0.2, 0.1))],
        cameras=plain.cameras[10::2],
        film=replace(plain.film, width=128, height=128),
    )
    return bundle, next(iter(photograph(bundle, tmp_path_factory.mktemp("clutter")).values())).parent


def test_one_click_masks_the_ball_in_every_photo(cluttered, tmp_path):
    bundle, photos = cluttered
    files = api.mask(bundle, tmp_path / "masked", (0.45, 0.55), photos=photos, download=True)
    alone = replace(bundle, instances=bundle.instances[:1], film=replace(bundle.film, transparent=True))
    assert len(files) == len(bundle.cameras)
    overlaps = []
    for name, file in files.items():
        found, true = (
            read_image(file)[..., 3] > 0.5,
            render(alone, RenderSettings(samples=4), name)[..., 3] > 0.5,
        )
        overlaps.append((found & true).sum() / (found | true).sum())
        assert (read_stored(file)[0][..., :3] == read_stored(photos / file.name)[0][..., :3]).all()
    assert np.median(overlaps) > 0.93 and min(overlaps) > 0.85  # one box touches the ball's outline


def test_nothing_is_downloaded_without_consent(cluttered, tmp_path, monkeypatch):
    bundle, photos = cluttered
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    with pytest.raises(UnbakeError, match=r"150 MB .* --download"):
        api.mask(bundle, tmp_path / "masked", (0.5, 0.5), photos=photos)
    with pytest.raises(UnbakeError, match="each from 0 to 1"):
        api.mask(bundle, tmp_path / "masked", (64, 64), photos=photos)
    assert not list(tmp_path.iterdir())
