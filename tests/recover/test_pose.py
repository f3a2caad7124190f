"""Cameras that are off are corrected, lens errors are warped away, and exact cameras are left alone."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bundles import bundle_of, camera, cube, material, mesh_of, quad
from unbake.device import torch_device
from unbake.formats.bundle import Input, Material, Texture
from unbake.formats.settings import RenderSettings
from unbake.images import write_image
from unbake.monitor import Monitor
from unbake.photos.loading import load_photos
from unbake.photos.ray_queries import hits, pixel_rays, project, scene_statistics, unblocked
from unbake.recover.calibration.align import align_photos
from unbake.recover.calibration.matches import Pinholes
from unbake.recover.calibration.pose import _moved, _picture_by_pose
from unbake.render import render
from unbake.triangles import flatten, mesh_starts
from unbake_kernels.scene.camera import Cameras

SKY = np.full((1, 1, 3), 0.7, np.float32)


class Shoot:
    """A scene's photos with their exact cameras."""

    def __init__(self, bundle, folder, samples):
        files = {view.name: folder / f"{view.name}.exr" for view in bundle.cameras}
        for name, path in files.items():
            write_image(path, render(bundle, RenderSettings(samples=samples), name))
        triangles = flatten(bundle)
        self.geometry, self.photos = triangles.geometry(), load_photos(bundle, files, 1e6, Monitor())
        self.footprint = scene_statistics(
            self.photos, self.geometry, triangles.sources, mesh_starts(bundle)[-1]
        ).footprint

    def align(self, photos):
        monitor = Monitor()
        return align_photos(photos, self.geometry, self.footprint, monitor), monitor.warnings

    def errors(self, photos):
        """For each camera, the mean distance in pixels between where it and the exact one see the mesh."""
        errors = []
        for index, (true, view) in enumerate(zip(self.photos.views, photos.views, strict=True)):
            found = hits(
                self.geometry, pixel_rays(self.photos, self.photos.grid(index, 16).flatten(), 1, None)
            )
            a, b = (one.picture_from_world(found.position[found.valid])[0] for one in (true, view))
            errors.append(float((a - b).norm(dim=1).mean()))
        return np.array(errors)


def with_views(photos, views):
    return replace(photos, views=views, cameras=Cameras.build(views))


def knocked(photos, pixels, only=None):
    """With each camera turned and moved by about that many pixels."""
    random, views = np.random.default_rng(1), list(photos.views)
    for index in range(len(views)) if only is None else only:
        view, change = views[index], np.eye(4)
        angle = pixels * view.window[2] / view.size[0]
        change[:3, :3] = Rotation.from_rotvec(random.normal(size=3) * 0.6 * angle).as_matrix()
        change[:3, 3] = random.normal(size=3) * angle
        views[index] = replace(view, world_from_camera=view.world_from_camera @ change)
    return with_views(photos, views)


def through_a_phone(photos):
    """Each with its own exposure and tone curve, and with vignetting and noise."""
    random, parts = np.random.default_rng(2), []
    for color, view in zip(photos.color.split(photos.starts.diff().tolist()), photos.views, strict=True):
        x, y = np.meshgrid(*(np.linspace(-1, 1, side) for side in view.size))
        light = color.numpy() * random.uniform(0.5, 2) * (1 - 0.2 * (x * x + y * y)).reshape(-1, 1)
        parts.append(light ** random.uniform(0.7, 1.3) * random.normal(1, 0.02, light.shape))
    return replace(photos, color=torch.from_numpy(np.concatenate(parts)).float())


def spotted_plinth():
    noise = np.random.default_rng(0).normal(size=(64, 64, 1))
    spots = 0.4 + 0.6 * ndimage.gaussian_filter(noise, 1.2) + ndimage.gaussian_filter(noise, 3)
    texture = Texture("spots", spots.clip(0.05, 1).repeat(4, 2).astype(np.float16))
    spotted = Material("spots", Input((0.0,) * 3, 0, (1.0, 1.0, 1.0, 0.0)), Input((1.0,)))
    block = [replace(m, positions=m.positions + np.float32((0, 0, 0.3))) for m in cube(0, 0.3)]
    places = [(2.2 * np.cos(2.4 * i), 2.2 * np.sin(2.4 * i), 1.6 + 0.1 * i) for i in range(12)]
    views = [camera(f"v{i}", place, (0, 0, 0.1), 0.8) for i, place in enumerate(places)]
    meshes = [quad((-1, -1, 0), (2, 0, 0), (0, 2, 0), 0), *block]
    return bundle_of(meshes, [spotted], views, 128, 2, textures=[texture], world=SKY)


def plain_ball():
    turn, tilt = np.meshgrid(np.linspace(0, 2 * np.pi, 33), np.linspace(0.01, np.pi - 0.01, 17))
    points = np.stack([np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), 1 + np.cos(tilt)], 2)
    corners = np.arange(17 * 33).reshape(17, 33)[:-1, :-1].reshape(-1, 1)
    ball = mesh_of(points.reshape(-1, 3), (corners + np.array([0, 33, 34, 0, 34, 1])).reshape(-1, 3), 1)
    places = [(5 * np.cos(i * np.pi / 4), 5 * np.sin(i * np.pi / 4), (1.3, 4.3)[i % 2]) for i in range(8)]
    views = [camera(f"c{i}", place, (0, 0, 1), 0.72) for i, place in enumerate(places)]
    materials = [material("floor", 0.4), material("ball", (0.5, 0.3, 0.3))]
    return bundle_of([quad((-4, -4, 0), (8, 0, 0), (0, 8, 0), 0), ball], materials, views, 96, 2, world=SKY)


@pytest.fixture(scope="module")
def plinth(tmp_path_factory):
    return Shoot(spotted_plinth(), tmp_path_factory.mktemp("plinth"), 16)


@pytest.mark.parametrize("samples", [2, 64])
def test_a_plain_ball_with_exact_cameras_is_left_alone(tmp_path, samples):
    ball = Shoot(plain_ball(), tmp_path, samples)
    for photos in (ball.photos, through_a_phone(ball.photos)):
        aligned, warnings = ball.align(photos)
        assert aligned is photos and not warnings


def test_exact_cameras_of_a_textured_scene_are_left_alone(plinth):
    for photos in (plinth.photos, through_a_phone(plinth.photos)):
        aligned, warnings = plinth.align(photos)
        assert aligned is photos and not warnings


@pytest.mark.parametrize(("pixels", "left", "warned"), [(0.45, 0.2, False), (3, 0.3, True)])
def test_poses_are_corrected_and_the_pixels_kept(plinth, pixels, left, warned):
    off = knocked(through_a_phone(plinth.photos), pixels)
    aligned, warnings = plinth.align(off)
    assert plinth.errors(aligned).mean() < min(left, plinth.errors(off).mean() / 2)
    assert aligned.color is off.color and bool(warnings) == warned
    np.testing.assert_array_equal(aligned.cameras.table, Cameras.build(aligned.views).table)


def test_an_alignment_is_kept_for_the_same_photos_on_the_same_mesh(plinth, kept_folder):
    def aligned(photos, mesh):
        stages, monitor = [], Monitor()
        monitor.progress = lambda stage, *_: stages.append(stage)
        found = align_photos(photos, plinth.geometry, plinth.footprint, monitor, mesh=[np.full(3, mesh)])
        return np.array(found.cameras.table), monitor.warnings, bool(stages)

    off = knocked(plinth.photos, 3)
    first, again = aligned(off, 0), aligned(off, 0)
    assert first[2] and not again[2] and first[1] == again[1] != [] and (first[0] == again[0]).all()
    assert aligned(off, 1)[2] and aligned(knocked(plinth.photos, 2), 0)[2]


def test_one_bad_camera_among_exact_ones_is_corrected(plinth):
    off = knocked(plinth.photos, 2.5, only=[4])
    aligned, (warning,) = plinth.align(off)
    assert plinth.errors(off)[4] > 1.5 and plinth.errors(aligned).max() < 0.25 and "1 of 12" in warning


def test_what_no_pose_explains_is_warped_away(plinth):
    true, parts = plinth.photos, []
    for index, (color, view) in enumerate(
        zip(true.color.split(true.starts.diff().tolist()), true.views, strict=True)
    ):
        y, x = np.indices(view.size[::-1], float)
        at = [y + 1.2 * np.sin(x / 14 + 2.4 * index), x + 1.2 * np.sin(y / 14 + 1.1 * index)]
        parts.append(ndimage.map_coordinates(color[:, 0].view(x.shape).numpy(), at, mode="nearest").ravel())
    bent = replace(true, color=torch.from_numpy(np.concatenate(parts))[:, None].repeat(1, 3))
    aligned, _ = plinth.align(bent)
    assert aligned.color is not bent.color
    assert disagreement(plinth, aligned) < 0.6 * disagreement(plinth, bent)


def disagreement(shoot, photos):
    """The median, over points of the floor, of how much the photos differ there."""
    points = torch.from_numpy(np.random.default_rng(0).uniform(-0.9, 0.9, (2000, 3)) * (1, 1, 0)).float()
    seen = []
    for start, view in zip(photos.starts, photos.views, strict=False):
        pixels, weights, eye, inside = project(view, points)
        visible = inside & unblocked(shoot.geometry, points + 0.01 * eye, 0.9 * eye)
        seen.append(torch.where(visible, (photos.color[start + pixels, 0] * weights).sum(1), torch.nan))
    values = torch.stack(seen)
    return float((values - values.nanmedian(0).values).abs().nanmean(0).nanmedian())


@pytest.mark.parametrize("noise", [0, 0.3])
def test_noise_and_blank_photos_are_no_evidence(plinth, noise):
    color = 0.3 + noise * torch.rand(plinth.photos.color.shape, generator=torch.Generator().manual_seed(0))
    photos = replace(knocked(plinth.photos, 1), color=color)
    aligned, warnings = plinth.align(photos)
    assert aligned is photos and not warnings


def test_a_camera_that_sees_nothing_stays_where_it_is(plinth):
    off = knocked(plinth.photos, 1)
    away = replace(off.views[0], world_from_camera=off.views[0].world_from_camera @ np.diag([-1, 1, -1, 1]))
    aligned, _ = plinth.align(with_views(off, [away, *off.views[1:]]))
    np.testing.assert_allclose(aligned.views[0].world_from_camera, away.world_from_camera, atol=1e-4)
    assert plinth.errors(aligned)[1:].mean() < 0.25


@pytest.mark.parametrize("orthographic", [False, True])
def test_the_pose_derivative_agrees_with_finite_differences(plinth, orthographic):
    view = replace(plinth.photos.views[0], orthographic=orthographic)
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (20, 3))
    cameras, tensor = Pinholes.of([view] * 20, torch_device()), torch.from_numpy(points).float()
    at = view.picture_from_world(points)[0]
    np.testing.assert_allclose(cameras.project(cameras.local(tensor)) + 0.5, at, atol=1e-3)
    moved = np.stack([_moved(view, step).picture_from_world(points)[0] for step in np.eye(6) * 1e-6], 2)
    np.testing.assert_allclose(_picture_by_pose(cameras, tensor), (moved - at[..., None]) / 1e-6, atol=0.01)


def test_photos_that_share_no_surface_are_left_alone(plinth):
    first, *others = plinth.photos.views
    away = [replace(v, world_from_camera=v.world_from_camera @ np.diag([-1, 1, -1, 1])) for v in others]
    photos = with_views(plinth.photos, [first, *away])
    assert plinth.align(photos)[0] is photos
