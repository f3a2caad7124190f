"""A scene as a scanner delivers it: one noisy mesh with rounded edges, webbing and holes."""

from typing import Any

import bpy
import igl
import numpy as np
from scipy.ndimage import gaussian_filter

from .. import cycles
from .finishes import noise
from .recipe import Recipe
from .stage import apply_modifiers

MARGIN = 0.17  # metres scanned past the bounds; within the walls, so that their far side is missed
BAND = 4.0  # voxels from a surface within which distance is kept
WEBBING = 2.0  # voxels; surfaces that come about this close grow together
SWELLING = 0.15  # voxels that things grow by, without which the blur would eat their thin parts
ROUNDING = 0.55  # voxels; standard deviation of the blur that rounds edges
ROUGHNESS = 0.05  # voxels; standard deviation of the fine noise along the normal
WAVINESS = 0.07  # voxels; the same for the drift that bends a flat wall
WAVELENGTH = 6.0  # voxels over which that drift is smooth
HOLES = 10
HOLE_SHARE = 0.004  # of the faces, in all holes together


def _distance_field(recipe: Recipe, grid: np.ndarray, voxel: float) -> np.ndarray:
    """In voxels. Things join by a smooth minimum, which fills the gaps between them."""
    field = np.full(grid.shape[:3], BAND, np.float32)
    for index, solid in enumerate(recipe.solids):
        low, high = ((corner - grid[0, 0, 0]) / voxel for corner in solid.bounds())
        near = tuple(slice(max(int(a - BAND), 0), int(b + BAND) + 2) for a, b in zip(low, high, strict=True))
        is_thing = index >= len(recipe.shell)
        distance = solid.distance(grid[near]) / voxel - SWELLING * is_thing
        closeness = np.maximum(1 - np.abs(distance - field[near]) / WEBBING, 0) * is_thing
        field[near] = np.minimum(field[near], distance) - closeness**3 * WEBBING / 6
    return field


def _surface(recipe: Recipe, rng: np.random.Generator, voxels: int) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.subtract(recipe.bounds[0], MARGIN), np.add(recipe.bounds[1], MARGIN)
    voxel = float(np.prod(high - low) / voxels) ** (1 / 3)
    axes = [np.linspace(a, b, round((b - a) / voxel) + 1) for a, b in zip(low, high, strict=True)]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    field = gaussian_filter(_distance_field(recipe, grid, voxel), ROUNDING, mode="nearest")
    field += ROUGHNESS * noise(rng, field.shape, 1.0) + WAVINESS * noise(rng, field.shape, WAVELENGTH)
    values, points = field.T.ravel().astype(float), grid.transpose(2, 1, 0, 3).reshape(-1, 3)
    vertices, faces, _ = igl.marching_cubes(values, points, *field.shape, 0.0)
    corners = vertices[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    cells = np.round((corners.mean(1) - low) / (high - low) * (np.array(field.shape) - 1)).astype(int)
    outward = np.stack([slope[tuple(cells.T)] for slope in np.gradient(field)], -1)
    return vertices, faces if np.vdot(normals, outward) > 0 else faces[:, ::-1]


def _with_holes(vertices: np.ndarray, faces: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    centres, kept = vertices[faces].mean(1), np.ones(len(faces), bool)
    for share in rng.dirichlet(np.full(HOLES, 2.0)) * HOLE_SHARE:
        distance = np.linalg.norm((centres - rng.choice(centres)) * rng.uniform(0.5, 1.5, 3), axis=1)
        kept &= distance > np.quantile(distance, share)
    return faces[kept]


def replace_with_scan(
    scene: Any, recipe: Recipe, rng: np.random.Generator, voxels: int, most_faces: int
) -> None:
    bpy.data.batch_remove([obj for obj in scene.objects if obj.type == "MESH"])
    vertices, faces = _surface(recipe, rng, voxels)
    used, corners = np.unique(_with_holes(vertices, faces, rng), return_inverse=True)
    obj = cycles.add_object("Scan", bpy.data.meshes.new("Scan"))
    obj.data.from_pydata(vertices[used].tolist(), [], corners.reshape(-1, 3).tolist())
    obj.modifiers.new("Decimate", "DECIMATE").ratio = min(most_faces / len(obj.data.polygons), 1)
    apply_modifiers(obj)
    obj.data.validate()
    obj.data.materials.clear()
    obj.data.shade_smooth()
