"""From the distance field to a clean mesh with UVs."""

import igl
import numpy as np
from scipy import ndimage

from ..formats.bundle import Mesh
from ..formats.errors import UnbakeError
from ..formats.triangles import triangle_areas
from ..layout.unwrap import Coverage, unwrap
from .region import Lattice

FLOATER = 0.01  # of the largest piece's area: a smaller piece is dropped
FILLED = -0.1  # voxels: the distance that a sealed cavity gets
LEAST_DISTANCE = 0.02  # voxels, between the surface and a point of the lattice


def _solid(values: np.ndarray) -> np.ndarray:
    """Without sealed cavities, and without the ambiguous cells in which marching cubes pinches the surface."""
    outside = ndimage.label(values > 0)[0]
    values = np.where((outside > 0) & (outside != outside[0, 0, 0]), FILLED, values)
    return np.where(np.abs(values) < LEAST_DISTANCE, np.copysign(LEAST_DISTANCE, values), values)


def _without_floaters(positions: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    piece = igl.facet_components(triangles)[1]
    areas = np.bincount(piece, triangle_areas(positions[triangles]))
    return triangles[areas[piece] >= FLOATER * areas.max()]


def extract(values: np.ndarray, lattice: Lattice, faces: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions and triangles of a closed manifold, with at most that many faces."""
    if not (values < 0).any():
        raise UnbakeError(
            "No surface was found in the region. Check that it holds the object, and that the poses are right."
        )
    # libigl wants its first axis to run fastest, so it works in voxels with the axes reversed.
    places = np.ascontiguousarray(np.indices(values.shape, np.float64).reshape(3, -1).T[:, ::-1])
    positions, triangles = igl.marching_cubes(
        _solid(values).ravel().astype(np.float64), places, *values.shape[::-1], 0
    )[:2]
    positions, triangles = igl.remove_unreferenced(positions, _without_floaters(positions, triangles))[:2]
    if len(triangles) > faces:
        positions, triangles = igl.qslim(
            np.asfortranarray(positions), np.asfortranarray(triangles, np.int32), faces
        )[:2]
    positions = positions[:, ::-1]
    if np.linalg.det(positions[triangles]).sum() < 0:
        triangles = triangles[:, ::-1]
    positions = positions * lattice.voxel + lattice.low
    return positions.astype(np.float32), np.ascontiguousarray(triangles, np.int32)


def as_mesh(positions: np.ndarray, triangles: np.ndarray, uv: np.ndarray | None = None) -> Mesh:
    """Smooth, with the bundle's first material."""
    faces = np.arange(len(triangles), dtype=np.int32)
    normals = igl.per_vertex_normals(
        positions.astype(np.float64), triangles.astype(np.int64), igl.PER_VERTEX_NORMALS_WEIGHTING_TYPE_AREA
    )
    corners = np.arange(triangles.size, dtype=np.int32).reshape(-1, 3)
    return Mesh(
        "Reconstruction",
        positions,
        triangles,
        np.nan_to_num(normals).astype(np.float32)[triangles],
        0 * faces,
        (0,),
        faces,
        corners,
        uv,
        uv,
    )


def with_uv(mesh: Mesh, coverage: Coverage, largest: int) -> tuple[Mesh, int]:
    """And the side of its textures."""
    uv, side = unwrap(mesh.positions[mesh.triangles], mesh.slots, mesh.polygons, coverage, largest)
    return as_mesh(mesh.positions, mesh.triangles, uv), side
