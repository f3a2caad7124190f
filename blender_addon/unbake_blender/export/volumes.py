"""Volume shaders as boxes of grey extinction: even ones on meshes and the world, and OpenVDB grids."""

import contextlib
import functools
import importlib.machinery
import importlib.util
import itertools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix, Vector
from mathutils.bvhtree import BVHTree

from unbake.formats.bundle import Volume

from .. import colors
from ..meshes import get_array
from ..writing import temporary_file, write_whole
from .cameras import flat
from .nodes import output_node, source

MESH_VOXELS = 48  # along a side of the grid for a mesh that is no box
MOST_VOXELS = 192  # along a side of an OpenVDB grid; a finer one is averaged down
RAY_START = (0.5003, 0.5007, -1)  # voxels: just off a column's centre, where a mesh's edges tend to lie
STEP_PAST_HIT = 1e-2  # voxels, so that a ray does not find the same face again
NOTICEABLE_TINT = 0.05  # the spread of the extinction's channels, over the largest
SHADERS = ("PRINCIPLED_VOLUME", "VOLUME_SCATTER", "VOLUME_ABSORPTION")


def volume_shader(owner: Any) -> Any:
    output = output_node(owner)
    socket = source(output.inputs["Volume"]) if output else None
    return socket.node if socket else None


def is_only_volume(material: Any) -> bool:
    return bool(volume_shader(material)) and not source(output_node(material).inputs["Surface"])


def _box(low: Any, high: Any) -> Any:
    return Matrix.Translation(low) @ Matrix.Diagonal([*np.maximum(np.subtract(high, low), 1e-6), 1])


def _medium(name: str, node: Any, matrix: Any, warnings: list[str]) -> Volume | None:
    """`node` is None for Blender's default, a grey smoke."""
    if node is None:
        return Volume(name, flat(matrix), 1.0, (0.5, 0.5, 0.5))
    if node.type not in SHADERS:
        warnings.append(
            f"The volume of {name!r} is left out. Connect one volume shader straight to the output."
        )
        return None
    color, inputs = colors.rec709(node.inputs["Color"].default_value).clip(0), node.inputs
    scattering = color * (node.type != "VOLUME_ABSORPTION")
    absorption = (1 - color).clip(0) * (node.type != "VOLUME_SCATTER")
    ignored = [socket.name for socket in inputs if source(socket)]
    if node.type == "PRINCIPLED_VOLUME":
        absorption *= (1 - np.sqrt(colors.rec709(inputs["Absorption Color"].default_value))).clip(0)
        ignored += [key for key in ("Emission Strength", "Blackbody Intensity") if inputs[key].default_value]
    extinction = scattering + absorption
    ignored += ["the tint that it gives to light passing through"] * bool(
        np.ptp(extinction) > NOTICEABLE_TINT * extinction.max()
    )
    if ignored:
        warnings.append(f"The volume of {name!r} is approximated without {', '.join(ignored)}.")
    density = float(extinction.max() * inputs["Density"].default_value)
    anisotropy = inputs["Anisotropy"].default_value if "Anisotropy" in inputs else 0.0
    albedo = tuple((scattering / max(extinction.max(), 1e-20)).tolist())
    return Volume(name, flat(matrix), density, albedo, anisotropy) if density > 0 else None


def _inside(mesh: Any, points: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The share of each voxel's centre line, along Z, that is within the mesh."""
    tree = BVHTree.FromPolygons(points.tolist(), [polygon.vertices for polygon in mesh.polygons])
    grid, size, up = np.zeros((MESH_VOXELS,) * 3, np.float32), (high - low) / MESH_VOXELS, Vector((0, 0, 1))
    for x, y in itertools.product(range(MESH_VOXELS), repeat=2):
        start = Vector(low + size * np.add((x, y, 0), RAY_START))
        while (found := tree.ray_cast(start, up))[0] is not None:
            hit, normal, *_ = found
            beyond = np.clip(np.arange(1, MESH_VOXELS + 1) - (hit.z - low[2]) / size[2], 0, 1)
            grid[x, y] -= np.sign(normal.z) * beyond
            start = hit + up * float(size[2] * STEP_PAST_HIT + abs(hit.z) * 1e-6)
    return np.abs(grid).clip(0, 1)


def mesh_volume(name: str, mesh: Any, matrix: Any, material: Any, warnings: list[str]) -> Volume | None:
    node, points = volume_shader(material), get_array(mesh.vertices, "co", width=3)
    low, high = points.min(0), points.max(0)
    volume = _medium(name, node, matrix @ _box(low, high), warnings) if (high > low).all() else None
    is_box = len(points) == 8 and (np.isclose(points, low) | np.isclose(points, high)).all()
    return replace(volume, grid=_inside(mesh, points, low, high)) if volume and not is_box else volume


@functools.cache
def openvdb() -> Any:
    """Blender's own, if it has one. The `bpy` module brings it along without putting it on Python's path."""
    library = Path(bpy.utils.resource_path("LOCAL")) / "python" / "lib"
    own = [
        str(path) for path in (*library.glob("*/site-packages"), library / "site-packages")
    ]  # Windows' is last
    for name in ("openvdb", "pyopenvdb"):
        with contextlib.suppress(ImportError):
            return importlib.import_module(name)
        if (spec := importlib.machinery.PathFinder.find_spec(name, own)) and spec.loader:
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            return module
    return None


def _read_grid(data: Any, name: str) -> tuple[np.ndarray, Any] | None:
    """Its values, and the box of the object's space that they fill."""
    if openvdb() is None or not data.grids.load() or name not in data.grids or data.grids[name].channels != 1:
        return None
    with temporary_file("grids.vdb") as path:
        write_whole(path, lambda: data.grids.save(str(path)))
        grid = openvdb().read(str(path), name)
    if not grid.activeVoxelCount():
        return None
    low, high = map(np.array, grid.evalActiveVoxelBoundingBox())
    stride = int(np.ceil((high - low + 1).max() / MOST_VOXELS))
    shape = (high - low) // stride + 1
    values, slab = np.zeros(shape, np.float32), np.zeros((stride, *shape[1:] * stride), np.float32)
    for x in range(shape[0]):
        grid.copyToArray(slab, ijk=(int(low[0]) + x * stride, int(low[1]), int(low[2])))
        values[x] = slab.reshape(stride, shape[1], stride, shape[2], stride).mean((0, 2, 4))
    return np.nan_to_num(values).clip(0), data.grids[name].matrix_object @ _box(
        low - 0.5, low - 0.5 + shape * stride
    )


def grid_volume(name: str, obj: Any, matrix: Any, material: Any, warnings: list[str]) -> Volume | None:
    node = volume_shader(material) if material else None
    attribute = (
        node.inputs["Density Attribute"].default_value
        if node and node.type == "PRINCIPLED_VOLUME"
        else "density"
    )
    found = _read_grid(obj.data, attribute)
    if found is None:
        warnings.append(f"{name!r} is left out: this Blender cannot read a grid named {attribute!r} from it.")
        return None
    grid, object_from_box = found
    volume = _medium(name, node, matrix @ object_from_box, warnings)
    scale = abs(matrix.determinant()) ** (1 / 3) if obj.data.render.space == "OBJECT" else 1
    return replace(volume, grid=grid, density=volume.density / max(scale, 1e-9)) if volume else None


def world_volume(world: Any, bounds: Callable[[], np.ndarray], warnings: list[str]) -> Volume | None:
    """It fills the box around the scene's `bounds`, and as much again on every side."""
    node = volume_shader(world)
    if node is None:
        return None
    warnings.append("The world's volume is approximated: it ends beyond the scene, so sun and sky shine in.")
    corners = bounds()
    margin = np.ptp(corners, axis=0).max()
    return _medium("World", node, _box(corners.min(0) - margin, corners.max(0) + margin), warnings)
