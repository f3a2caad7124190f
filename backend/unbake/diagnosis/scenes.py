"""Tiny scenes that are made without Blender."""

from pathlib import Path

import numpy as np

from ..formats.bundle import Bundle, Camera, Film, Input, Instance, Lamp, Material, Mesh, Texture
from ..formats.lights import placement
from ..formats.settings import RenderSettings
from ..images import write_image

HERE = placement((0, 0, 0))
BALL_RADIUS = 0.8
BALL_BOX = (-1.0, -1.0, -0.75, 1.0, 1.0, 1.0)  # around it, above the floor
BALL_RINGS = 12  # and twice as many segments
FLOOR_HALF = 4.0
CAMERAS = 12  # the fewest that reconstruct the ball
CAMERA_DISTANCE = 3.0
LAMP = Lamp("lamp", "POINT", placement((1.5, -1, 3)), (200.0,) * 3, radius=0.2)
SKY = (0.4, 0.5, 0.7)
PHOTO_SAMPLES = 32


def _mesh(positions: np.ndarray, triangles: np.ndarray, normals: np.ndarray, material: int) -> Mesh:
    """`normals` are for each vertex. The textures are projected from above."""
    faces = np.arange(len(triangles), dtype=np.int32)
    uv = (positions[:, :2] / np.ptp(positions) + 0.5)[triangles].astype(np.float32)
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    return Mesh(
        f"mesh {material}",
        positions.astype(np.float32),
        triangles.astype(np.int32),
        normals[triangles].astype(np.float32),
        0 * faces,
        (material,),
        faces,
        np.arange(triangles.size, dtype=np.int32).reshape(-1, 3),
        uv,
        uv,
    )


def _ball(material: int) -> Mesh:
    from scipy.spatial import ConvexHull

    turn, tilt = np.meshgrid(np.arange(2 * BALL_RINGS), np.arange(BALL_RINGS) + 0.5)
    turn, tilt = (np.pi / BALL_RINGS * x.ravel() for x in (turn + tilt / 2, tilt))
    points = np.stack([np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)], 1)
    triangles = ConvexHull(points).simplices
    outward = np.linalg.det(points[triangles])[:, None] > 0
    return _mesh(BALL_RADIUS * points, np.where(outward, triangles, triangles[:, ::-1]), points, material)


def _floor(material: int) -> Mesh:
    corners = np.array([(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)]) * FLOOR_HALF - (0, 0, BALL_RADIUS)
    return _mesh(corners, np.array([(0, 1, 2), (0, 2, 3)]), np.tile((0, 0, 1), (4, 1)), material)


def _camera(index: int) -> Camera:
    turn = 2 * np.pi * index / CAMERAS
    eye = np.array([CAMERA_DISTANCE * np.cos(turn), CAMERA_DISTANCE * np.sin(turn), 0.8 + 0.8 * (index % 3)])
    back, right = eye / np.linalg.norm(eye), np.array([-np.sin(turn), np.cos(turn), 0])
    axes = np.stack([right, np.cross(back, right), back], 1)
    return Camera(f"view{index:02}", placement(eye, axes), span=1.0, clip=(0.01, 100))


def still_life(side: int = 48) -> Bundle:
    """A spotted ball on a chequered floor, under a sky and a lamp. Its pictures are `side` pixels wide and high."""
    random = np.random.default_rng(0)
    textures = [
        Texture(f"{n} spots", random.uniform(0.2, 0.9, (n, n, 4)).astype(np.float16)) for n in (12, 4)
    ]
    materials = [
        Material(name, Input((0.0,) * 3, index, (1.0, 1.0, 1.0, 0.0)), Input((roughness,)))
        for index, (name, roughness) in enumerate([("ball", 0.5), ("floor", 0.8)])
    ]
    return Bundle(
        [_ball(0), _floor(1)],
        [Instance(material.name, index, HERE) for index, material in enumerate(materials)],
        materials,
        textures,
        list(map(_camera, range(CAMERAS))),
        lamps=[LAMP],
        world=np.full((1, 1, 3), SKY, np.float32),
        film=Film(side, side, max_bounces=4),
    )


def furnace() -> Bundle:
    """The inside of a ball that emits 1 and reflects half, so that all radiance is 2."""
    wall = Material(
        "wall", Input((0.5,) * 3), Input((1.0,)), specular=Input((0.0,)), emission=Input((1.0,) * 3)
    )
    camera = Camera("eye", HERE, clip=(0.01, 10))
    return Bundle(
        [_ball(0)], [Instance("wall", 0, HERE)], [wall], [], [camera], film=Film(32, 32, max_bounces=32)
    )


def photograph(scene: Bundle, folder: Path) -> dict[str, Path]:
    """One file for each camera. Select a device first."""
    from ..render import render

    files = {camera.name: folder / f"{camera.name}.exr" for camera in scene.cameras}
    for name, file in files.items():
        write_image(file, render(scene, RenderSettings(samples=PHOTO_SAMPLES), name))
    return files
