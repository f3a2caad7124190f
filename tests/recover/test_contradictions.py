"""An object that the photos do not show is named, and one that they show is not."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from bundles import bundle_of, camera, cube, material, quad
from unbake.images import write_image
from unbake.monitor import Monitor
from unbake.photos.loading import load_photos
from unbake.photos.ray_queries import hits, pixel_rays
from unbake.recover.contradictions import contradictions
from unbake.triangles import flatten

SIZE = 112
PLAIN, GLASS = range(2)
FLOOR = {"Floor": [quad((-4, -4, 0), (8, 0, 0), (0, 8, 0), PLAIN)]}


def box(center, half=0.5, index=PLAIN):
    return [replace(face, positions=face.positions + np.float32(center)) for face in cube(index, half)]


def scene_of(objects):
    eyes = [(4 * np.cos(turn), 4 * np.sin(turn), 3) for turn in np.linspace(0, 1.4, 7)]
    cameras = [camera(f"view {i}", eye, (0, 0, 0.5), span=0.8) for i, eye in enumerate(eyes)]
    meshes, names = zip(*((mesh, name) for name, some in objects.items() for mesh in some), strict=True)
    bundle = bundle_of(list(meshes), [material(), material(transmission=1)], cameras, SIZE)
    owned = [replace(one, owner=name) for one, name in zip(bundle.instances, names, strict=True)]
    return replace(bundle, instances=owned)


def mottled(points):
    waves = np.random.default_rng(0).normal(0, 12, (3, 24))
    return np.exp(0.15 * np.sin(points @ waves + np.arange(24)).sum(1))


def photographed(objects, folder, shiny=""):
    """Each photo has its own exposure. What is `shiny` looks different from each side, as the background does."""
    bundle = scene_of(objects)
    files = {view.name: folder / f"{view.name}.exr" for view in bundle.cameras}
    for path in files.values():
        write_image(path, np.ones((SIZE, SIZE, 4), np.float32))
    blank, triangles = load_photos(bundle, files, 1e6, Monitor()), flatten(bundle)
    found = hits(triangles.geometry(), pixel_rays(blank, torch.arange(len(blank.color)), 1, None))
    valid, triangle, position = (x.cpu().numpy() for x in (found.valid, found.triangle, found.position))
    owners = np.array([one.owner for one in bundle.instances])[triangles.instances[triangle * valid]]
    view, pixel = np.divmod(np.arange(len(valid)), SIZE**2)
    unsteady = np.c_[pixel % SIZE / 25, pixel // SIZE / 25, view]
    level = np.where(valid & (owners != shiny), mottled(position * valid[:, None]), mottled(unsteady))
    level *= np.where(valid & (owners != "Floor"), 3, 1) * 1.3**view
    for path, image in zip(files.values(), level.reshape(-1, SIZE, SIZE, 1), strict=True):
        write_image(path, np.dstack([image.repeat(3, 2), np.ones_like(image)]).astype(np.float32))
    return load_photos(bundle, files, 1e6, Monitor())


def warnings_of(objects, photos):
    bundle = scene_of(objects)
    triangles = flatten(bundle)
    return contradictions(bundle, triangles, triangles.geometry(), photos)


@pytest.mark.parametrize("shiny", ["", "Crate"])
def test_only_the_absent_object_is_named(tmp_path, shiny):
    real = FLOOR | {"Crate": box((0.7, -0.7, 0.5))}
    photos = photographed(real, tmp_path, shiny)
    assert warnings_of(real, photos) == []
    (warning,) = warnings_of(real | {"Cube": box((-0.7, 0.7, 0.7))}, photos)
    assert "'Cube'" in warning and "Crate" not in warning and "Floor" not in warning


def test_an_object_around_the_cameras_is_named_and_glass_is_not(tmp_path):
    photos = photographed(FLOOR, tmp_path)
    assert warnings_of(FLOOR | {"Pane": box((0, 0, 0.7), index=GLASS)}, photos) == []
    (warning,) = warnings_of(FLOOR | {"Cube": box((0, 0, 6.2), half=5)}, photos)
    assert "'Cube'" in warning


def test_an_absent_object_with_no_mesh_behind_it_is_named(tmp_path):
    real = {"Crate": box((0.7, -0.7, 0.5))}
    (warning,) = warnings_of(real | {"Cube": box((-0.9, 0.9, 0.7))}, photographed(real, tmp_path))
    assert "'Cube'" in warning and "Crate" not in warning
