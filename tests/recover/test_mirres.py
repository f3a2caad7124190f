"""MIRReS's light transport, and the sky of an open scene."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from bundles import bundle_of, camera, cube, material, quad
from recover_fits import fit_for, photograph, recover_for_pins, rendered_over_photographed
from unbake.device import to_torch
from unbake.formats.color import linear_from_srgb
from unbake.formats.result import Pin
from unbake.formats.settings import RecoverSettings
from unbake.monitor import Monitor
from unbake.photos.loading import load_photos
from unbake.photos.ray_queries import pixel_rays
from unbake.recover.job import recover
from unbake.recover.methods.estimator import Request, sampling
from unbake.recover.methods.restir import TILE, denoise_tiles
from unbake.recover.preview import clay_preview
from unbake.triangles import flatten

FLOOR, BLOCK = (0.25, 0.12, 0.06), (0.6, 0.6, 0.5)


def sky():
    world = np.full((16, 32, 3), 0.1, np.float32)
    world[8:], world[11:14, 4:9] = (0.3, 0.4, 0.6), (9, 8, 6)
    return world


def plinth(materials, **rest):
    block = [replace(m, positions=m.positions + np.float32((0, 0, 0.4))) for m in cube(1, 0.4)]
    places = [(3 * np.cos(2.4 * i), 3 * np.sin(2.4 * i), 0.9 + 0.2 * i) for i in range(12)]
    views = [camera(f"v{i}", place, (0, 0, 0.2), 0.8) for i, place in enumerate(places)]
    bundle = bundle_of([quad((-1, -1, 0), (2, 0, 0), (0, 2, 0), 0), *block], materials, views, 64, 6, **rest)
    return replace(bundle, film=replace(bundle.film, transparent=True))


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    truth = plinth([material("floor", FLOOR, 0.4), material("block", BLOCK, 0.5)], world=sky())
    return photograph(truth, tmp_path_factory.mktemp("plinth"), 128)


def grey():
    return plinth([material("floor"), material("block")])


def test_reservoirs_are_unbiased_and_quieter_also_when_the_world_changes(photos):
    fit = fit_for(grey(), photos, method="mirres", field="off", multi_bounce=False)
    pixels = fit.photos.draw(32 * TILE**2, torch.Generator().manual_seed(0))
    for turn in (0, 16):  # the second world finds reservoirs that were filled under the first
        world = np.pad(np.roll(sky(), turn, 1).repeat(16, 0).repeat(16, 1), ((0, 0), (0, 0), (0, 1)))
        values = fit.model()._replace(world=torch.from_numpy(world).view(-1, 4))
        fit.refresh(values, 1000 * turn)
        found = {False: [], True: []}
        for seed in range(1, 161):
            for reuse, runs in found.items():
                request = Request(
                    pixel_rays(fit.photos, pixels, 4, seed),
                    fit.estimator.termination(2),
                    sampling(seed + turn * 999),
                )
                if reuse:
                    request.sampling.restir_sample = fit.reservoirs.resample(
                        fit.estimator.scene, fit.estimator.proposal, request.rays, pixels, seed + turn * 999
                    )
                runs.append(to_torch(fit.estimator.trace(request).reflected).mean(0).view(-1, 4))
        plain, reused = (torch.cat(runs, 1) for runs in found.values())
        for part in torch.arange(len(pixels)).chunk(4):
            assert float(reused[part].mean() / plain[part].mean()) == pytest.approx(1, abs=0.025)
        assert reused.var(1).mean() < 0.9 * plain.var(1).mean()


def test_the_filter_quietens_light_but_keeps_edges_and_keeps_rays_apart():
    lanes = 4 * TILE**2 * 2
    left, second = torch.arange(lanes) // 2 % TILE < TILE // 2, torch.arange(lanes) % 2 == 1
    truth = (torch.where(left, 1.0, 3.0) * torch.where(second, 1.5, 1.0)).expand(3, -1)
    noisy = truth * (0.5 + torch.rand(3, lanes, generator=torch.Generator().manual_seed(0)))
    normal = torch.stack([left, ~left, left & ~left]).float()
    for filtered in denoise_tiles(noisy, noisy, normal, 0 * normal, 2):
        assert (filtered / truth - 1).square().mean().sqrt() < 0.08  # from 0.29


def albedos(recovery):
    found = [[m.base_color.reshape(-1, 3) for m in recovery.materials if m.source == i] for i in range(2)]
    return np.array([np.median(linear_from_srgb(np.concatenate(maps) / 255), axis=0) for maps in found])


def test_an_unseen_sky_is_told_from_the_materials_by_gloss_and_shadows(photos):
    recovery = recover(grey(), photos, RecoverSettings(steps=60, minutes=1, find_lamps=False))
    np.testing.assert_allclose(albedos(recovery), (FLOOR, BLOCK), rtol=0.25)
    assert recovery.world.shape == (256, 512, 3) and recovery.materials[0].normal is not None
    row, column = np.unravel_index(ndimage.uniform_filter(recovery.world.mean(2), 40).argmax(), (256, 512))
    assert 11 <= row / 16 <= 14 and 4 <= column / 16 <= 9


def test_mirres_as_published_finds_the_floor_given_the_colour_of_a_face_that_shares_its_light(photos):
    """No photo shows the sky, so MIRReS is left a gain and a tint for each way that a surface can face.

    It lights the block's sides from below, and leaves the floor and the block's top about 1.4 times too light.
    """
    settings = RecoverSettings(steps=120, method="mirres", find_lamps=False)
    recovery, pinned = recover_for_pins(grey(), photos, settings)
    np.testing.assert_allclose(
        rendered_over_photographed(grey(), recovery, photos, ("v0", "v5")), 1, atol=0.08
    )
    floor, _ = albedos(pinned(Pin((0.0, 0.0, 0.8), BLOCK)))
    np.testing.assert_allclose(floor, FLOOR, atol=0.025)


def test_the_first_preview_shows_the_bare_mesh_where_the_photo_shows_the_object(photos):
    scene = grey()
    loaded = load_photos(scene, photos, 1e6, Monitor())
    photo, clay, *_ = clay_preview(loaded, flatten(scene).geometry())
    covered = loaded.alpha[loaded.grid(loaded.most_varied, 256)].numpy() > 0.5
    assert 0.1 < covered.mean() < 0.9 and ((clay[..., 0] > 0) == covered).mean() > 0.98
    assert photo[covered].mean() > 0.05
