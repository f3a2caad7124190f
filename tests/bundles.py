"""Small bundles made without Blender."""

import numpy as np

from unbake.formats.bundle import Bundle, Camera, Film, Input, Instance, Material, Mesh, Texture
from unbake.formats.shader import Graph, Node, Socket

IDENTITY = tuple(np.eye(4).ravel().tolist())
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], np.float32)


def material(name="m", color=0.5, roughness=0.5, ior=1.5, **inputs):
    sizes = {"emission": 3}
    values = {
        k: Input(tuple(np.resize(v, sizes.get(k, 1)).astype(float).tolist())) for k, v in inputs.items()
    }
    return Material(
        name, Input(tuple(np.resize(color, 3).astype(float).tolist())), Input((roughness,)), ior=ior, **values
    )


def shaded(kind, **inputs):
    """A material of one BSDF node. Underscores in the inputs' names stand for spaces."""
    sockets = (
        Socket(name.replace("_", " "), tuple(np.ravel(x).astype(float).tolist()))
        for name, x in inputs.items()
    )
    output = Node("OUTPUT", (Socket("Surface", node=0, output="BSDF"),))
    return Material(kind, graph=Graph((Node(kind, tuple(sockets)), output)))


def mesh_of(positions, triangles, index, uv=None, polygons=None):
    positions, triangles = np.asarray(positions, np.float32), np.asarray(triangles, np.int32)
    corners = positions[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals = (normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-20))[:, None].repeat(
        3, 1
    )
    count = len(triangles)
    polygons = np.arange(count, dtype=np.int32) if polygons is None else np.asarray(polygons, np.int32)
    loops = np.arange(3 * count, dtype=np.int32).reshape(-1, 3)
    return Mesh(
        "mesh", positions, triangles, normals, np.zeros(count, np.int32), (index,), polygons, loops, uv, uv
    )


def quad(corner, right, up, index, repeats=1):
    triangles = np.array([[0, 1, 2], [0, 2, 3]])
    return mesh_of(
        SQUARE @ np.array([right, up]) + corner, triangles, index, SQUARE[triangles] * repeats, [0, 0]
    )


def cube(indices, half=1.0):
    """Its six faces, facing out: -X, +X, -Y, +Y, -Z, +Z."""
    axes, faces = np.eye(3) * 2 * half, []
    for axis in range(3):
        a, b = axes[(axis + 1) % 3], axes[(axis + 2) % 3]
        faces += [(np.full(3, -half), b, a), (np.full(3, -half) + axes[axis], a, b)]
    return [quad(*face, index) for face, index in zip(faces, np.resize(indices, 6).tolist(), strict=True)]


def camera(name, position, target, span=1.2):
    back = np.subtract(position, target) / np.linalg.norm(np.subtract(position, target))
    right = np.cross((0.01, 0.02, 1), back)
    right /= np.linalg.norm(right)
    matrix = np.eye(4)
    matrix[:3] = np.stack([right, np.cross(back, right), back, position], 1)
    return Camera(name, tuple(matrix.ravel().tolist()), span=span, clip=(0.01, 100.0))


def bundle_of(meshes, materials, cameras, size=32, bounces=64, **rest):
    instances = [Instance(f"object {i}", i, IDENTITY) for i in range(len(meshes))]
    return Bundle(
        meshes, instances, materials, cameras=cameras, film=Film(size, size, max_bounces=bounces), **rest
    )


def lit_box():
    """A closed room with a lamp under its ceiling, a red and a green wall, and a floor of two colours."""
    floor = np.ones((8, 8, 4), np.float16)
    floor[:, :4, :3], floor[:, 4:, :3] = (0.7, 0.6, 0.2), (0.15, 0.2, 0.5)
    materials = [
        material("red", (0.6, 0.1, 0.1), 0.8),
        material("green", (0.1, 0.5, 0.15), 0.8),
        material("white", 0.7, 0.8),
        Material("floor", Input((0.0,) * 3, 0, (1.0, 1.0, 1.0, 0.0)), Input((0.8,))),
        material("lamp", 0.0, emission=(12, 10, 8)),
    ]
    meshes = [*cube([0, 1, 2, 2, 3, 2]), quad((-0.35, -0.35, 0.995), (0, 0.7, 0), (0.7, 0, 0), 4)]
    directions = [*np.eye(3), *-np.eye(3), np.array([0.7, 0.7, 0.7]), np.array([-0.7, -0.7, -0.7])]
    cameras = [camera(f"view {i}", -0.6 * d, d, span=1.6) for i, d in enumerate(directions)]
    return bundle_of(meshes, materials, cameras, size=48, textures=[Texture("floor", floor, "EXTEND", True)])
