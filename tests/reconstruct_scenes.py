"""A textured ball with a dent, which no silhouette shows."""

import json
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from bundles import bundle_of, camera, material, quad
from unbake.formats.bundle import Input, Material, Texture
from unbake.formats.settings import RenderSettings
from unbake.images import write_image
from unbake.reconstruct.surface import as_mesh
from unbake.render import render

CENTRE = np.array([0.3, -0.2, 0.5], np.float32)


def spiral(count, depth=2.0):
    """Evenly spread directions in a cap around +Z, of which `depth` is one minus the cosine."""
    index = np.arange(count, dtype=np.float32) + 0.5
    z, turn = 1 - depth * index / count, index * np.float32(np.pi * (3 - 5**0.5))
    return np.stack([np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z], 1)


def radius(directions):
    return 1 - 0.4 * np.exp((directions[:, 2] - 1) * 6)


def ball(dent=1.0):
    directions = spiral(1500)
    triangles = ConvexHull(directions).simplices.astype(np.int32)
    triangles = np.where(np.linalg.det(directions[triangles])[:, None] > 0, triangles, triangles[:, ::-1])
    positions = directions * (1 - dent * (1 - radius(directions)))[:, None] + CENTRE
    return as_mesh(
        positions, triangles, (directions[:, :2] * 0.4 + directions[:, 2:] * (0.2, 0.1))[triangles]
    )


def errors(positions):
    """How far each lies outside the true surface."""
    distance = np.linalg.norm(positions - CENTRE, axis=1)
    return distance - radius((positions - CENTRE) / distance[:, None])


def scene(floor=False):
    spots = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(64, 64, 4)), (1.5, 1.5, 0), mode="wrap"
    )
    spotted = Material("spots", Input((0.0,) * 3, 0, (1.0, 1.0, 1.0, 0.0)), Input((0.8,)))
    places = spiral(20, 1.0 if floor else 1.5) * 4 + CENTRE
    bundle = bundle_of(
        [ball(), *[quad((-20, -20, -0.5), (40, 0, 0), (0, 40, 0), 1)] * floor],
        [spotted, material("floor", 0.3)],
        [camera(f"v{i:02}", place, CENTRE, 0.9 if floor else 0.6) for i, place in enumerate(places)],
        64,
        3,
        textures=[Texture("spots", (0.45 + 1.3 * spots).clip(0.03, 0.95).astype(np.float16))],
        world=np.full((1, 1, 3), 0.9, np.float32),
    )
    return replace(bundle, film=replace(bundle.film, transparent=not floor))


def photograph(bundle, folder):
    files = {view.name: folder / f"{view.name}.png" for view in bundle.cameras}
    for name, path in files.items():
        write_image(path, render(bundle, RenderSettings(samples=16), name))
    return files


def write_capture(bundle, folder):
    """The camera file alone."""
    folder.mkdir(exist_ok=True)
    frames = [
        {"file_path": c.name, "transform_matrix": np.reshape(c.world_from_camera, (4, 4)).tolist()}
        for c in bundle.cameras
    ]
    angle = 2 * np.arctan(bundle.cameras[0].span / 2)
    (folder / "transforms.json").write_text(json.dumps({"camera_angle_x": angle, "frames": frames}))
