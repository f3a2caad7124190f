"""What only running node graphs can tell: whether they are whole, and how much light they give."""

from collections.abc import Iterable

import drjit as dr
import mitsuba as mi
import numpy as np

from unbake_kernels.core.arrays import mean, upload
from unbake_kernels.core.rays import RayState
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.scene.geometry import Geometry
from unbake_kernels.scene.materials import Materials
from unbake_kernels.shader.check import DamagedGraph, check

from .formats.errors import UnbakeError
from .formats.shader import Graph

EMISSION_POINTS = 1 << 16  # about, on all emissive graphs together
POINTS_A_TRIANGLE = (4, 1024)  # the least and the most
MEAN_SHARE = (
    0.25  # of a triangle's emission is taken from its material's mean, for the spots that its points miss
)


def check_graphs(graphs: Iterable[tuple[str, Graph | None]]) -> None:
    """Each with its owner's name. Reading a bundle cannot tell which nodes and sockets the kernels know."""
    for name, graph in graphs:
        try:
            if graph:
                check(graph)
        except DamagedGraph as error:
            raise UnbakeError(
                f"The nodes of {name!r} are damaged, or from a newer Unbake: {error}. Export the scene again."
            ) from error


def mean_emission(
    materials: Materials, geometry: Geometry, chosen: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Of each of those triangles, as a light, from both sides. `groups` are their materials."""
    points = int(np.clip(EMISSION_POINTS // len(chosen), *POINTS_A_TRIANGLE))
    lane = dr.arange(mi.UInt32, len(chosen) * points)
    triangle, index = dr.gather(mi.UInt32, upload(chosen, mi.UInt32), lane // points), lane % points
    sampler = Sampler.stratified(mi.UInt32(0), triangle, index)
    at, direction = sampler.next_2d(), mi.Vector3f(mi.warp.square_to_uniform_sphere(sampler.next_2d()))
    surface = geometry.surface(triangle, dr.select(at.x + at.y > 1, 1 - at, at), direction, RayState.first(0))
    found = mean(materials.sampled_emission(surface, mi.Bool(True))) + dr.zeros(mi.Float, len(lane))
    own = np.array(found.numpy(), np.float64).reshape(-1, points).mean(1)
    shared = np.bincount(groups, own)[groups] / np.bincount(groups)[groups]
    return own + MEAN_SHARE * (shared - own)
