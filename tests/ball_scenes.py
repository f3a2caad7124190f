"""A ball in the open, which 15 cameras circle at four heights."""

from dataclasses import replace

import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from bundles import bundle_of, camera, material, mesh_of
from unbake.formats.color import linear_from_srgb
from unbake_kernels.lights.environment import directions

COLORS = np.array([(0.6, 0.25, 0.15), (0.15, 0.3, 0.55)])  # of the front and the back half
SKIES = [((1, 0, 0.5), (1, 0.9, 0.8)), ((-0.5, 1, 0.2), (0.8, 0.9, 1.1)), ((-0.5, -1, 0.8), (1, 1, 1))]


def ball(materials=None):
    points = np.random.default_rng(0).normal(size=(1500, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    triangles = ConvexHull(points).simplices
    triangles = np.where(np.linalg.det(points[triangles])[:, None] > 0, triangles, triangles[:, ::-1])
    halves = [triangles[(points[triangles, 0].mean(1) < 0) == back] for back in (False, True)]
    meshes = [
        replace(mesh_of(points, x, i), normals=points[x].astype(np.float32)) for i, x in enumerate(halves)
    ]
    places = [
        (4 * np.cos(a), 4 * np.sin(a), (-1.5, 0.5, 2.5, 1)[i % 4]) for i, a in enumerate(np.arange(15) * 0.42)
    ]
    cameras = [camera(f"v{i:02}", place, (0, 0, 0), 0.6) for i, place in enumerate(places)]
    bundle = bundle_of(meshes, materials or [material("paint", x, 0.5) for x in COLORS], cameras, 48, 4)
    return replace(bundle, film=replace(bundle.film, transparent=True))


def sky(towards, tint, turn=0.0):
    axis = Rotation.from_euler("z", turn).apply(towards) / np.linalg.norm(towards)
    return ((0.15 + 8 * np.exp(8 * (directions(32) @ axis - 1)))[..., None] * tint).astype(np.float32)


def seen_colors(recovery):
    """For each material, of its texels that the photos show."""
    tiles = zip(recovery.materials, recovery.master.tiles, strict=True)
    return [linear_from_srgb(material.base_color / 255)[tile.seen] for material, tile in tiles]
