"""Points as polyhedra that cast, on average, the shadow of their sphere."""

import functools

import bmesh
import numpy as np

from unbake.formats.triangles import triangle_areas

from .read import Strands
from .shell import Shell, unit

FINEST = 4  # subdivisions of an icosphere, as Blender counts them: 1,280 triangles
ICOSAHEDRON_ERROR = 0.12  # of the radius: how far its outline strays. Each subdivision leaves a quarter.
COARSEST = 8  # times the tolerance: from here on, a small ball is an octahedron


@functools.cache
def _polyhedron(level: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Unit vertices, triangles, and the scale that gives it the sphere's area. Level 0 is an octahedron."""
    if level:
        mesh = bmesh.new()
        bmesh.ops.create_icosphere(mesh, subdivisions=level, radius=1)
        mesh.verts.index_update()
        vertices = unit(np.array([vertex.co for vertex in mesh.verts]))
        triangles = np.array([[vertex.index for vertex in face.verts] for face in mesh.faces])
        mesh.free()
    else:
        vertices = np.r_[np.eye(3), -np.eye(3)]
        triangles = np.array([(x, y, z) for x in (0, 3) for y in (1, 4) for z in (2, 5)])
        inward = np.linalg.det(vertices[triangles]) < 0
        triangles[inward] = triangles[inward, ::-1]
    # Cauchy: the mean shadow of a convex body is a quarter of its area.
    return vertices, triangles, float(np.sqrt(4 * np.pi / triangle_areas(vertices[triangles]).sum()))


def balls(points: Strands, tolerance: float, coarseness: float) -> Shell:
    radii = points.radii / np.sqrt(points.share)
    # The error of the outline moves in and out, so half a tolerance is a pixel between the two.
    excess = ICOSAHEDRON_ERROR * points.radii / (tolerance * coarseness / 2)
    levels = (
        np.ceil(1 + np.log2(np.maximum(excess, 1e-9)) / 2).clip(coarseness < COARSEST, FINEST).astype(int)
    )
    triangles, normals, offsets, owners, count = [], [], [], [], 0
    for level in np.unique(levels).tolist():
        chosen = np.flatnonzero(levels == level)
        vertices, faces, scale = _polyhedron(level)
        triangles.append(
            (count + np.arange(len(chosen))[:, None, None] * len(vertices) + faces).reshape(-1, 3)
        )
        normals.append(np.tile(vertices, (len(chosen), 1)))
        offsets.append(np.tile(vertices * scale, (len(chosen), 1)))
        owners.append(chosen.repeat(len(vertices)))
        count += len(owners[-1])
    owner = np.concatenate(owners)
    attributes = {name: values[owner] for name, values in points.by_key.items()}
    attributes |= {"unbake_centre": points.positions[owner], "unbake_radius": points.radii[owner, None]}
    positions = points.positions[owner] + np.concatenate(offsets) * radii[owner, None]
    return Shell(np.concatenate(triangles), positions, np.concatenate(normals), owner, attributes)
