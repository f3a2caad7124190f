"""The model of a proxy that shows any camera: the whole scene, and the light that bounces onto its surfaces."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from .bundle import Bundle, check_bundle
from .checks import indices, require, shaped

SURFEL_COLUMNS = 8  # position, sharpness, normal and turn: see `unbake_kernels.integrators.surfels`
NO_LAYER = -1


@dataclass(frozen=True)
class Surfels:
    """The receivers, and the tree that leads from a point to its own."""

    planes: np.ndarray  # (nodes, 8) float32
    children: np.ndarray  # (nodes, 2) uint32
    table: np.ndarray  # (surfels, 8) float32
    neighbours: np.ndarray  # (surfels, 12) uint16, each itself first


@dataclass(frozen=True)
class Blocks:
    """The matrix from source clusters to irradiance over pi. A block of it is gains * (left @ right) * scale."""

    members: np.ndarray  # (blocks, size) int32: their surfels, or the number of surfels in a spare place
    gains: np.ndarray  # (3, blocks, size) float32
    left: np.ndarray  # (3, blocks, size, rank) float16, the strongest component first
    right: np.ndarray  # (blocks, rank, source clusters) float16
    scale: np.ndarray  # (source clusters,) float32


@dataclass(frozen=True)
class FreeView:
    scene: Bundle  # without lamps or a world, and with each layer's colour taken out of its emission
    surfels: Surfels
    openness: np.ndarray  # (surfels,) float32: the mean of their points' ambient occlusion, where 1 is open
    blocks: Blocks
    # As in `Transfer`.
    planes: np.ndarray
    children: np.ndarray
    cuts: np.ndarray
    importance: np.ndarray
    groups: np.ndarray
    emitters: list[str]  # the layers of emission
    emitter_of: np.ndarray  # (materials,) into those, or `NO_LAYER`
    emitted: (
        np.ndarray
    )  # (3, source clusters, emitters) float32: the light that lands there, for a colour of 1
    originals: np.ndarray | None = None  # (instances,): the one that each is a copy of, or itself


def check_originals(originals: np.ndarray | None, scene: Bundle) -> None:
    if originals is not None:
        meshes = np.array([one.mesh for one in scene.instances])
        shaped("the copies", originals, len(meshes))
        indices("a copy's original", originals, len(meshes))
        require(
            (originals[originals] == originals).all() and (meshes[originals] == meshes).all(), "the copies"
        )


def check_free_view(free: FreeView, layers: Collection[str]) -> None:
    check_bundle(free.scene)
    check_originals(free.originals, free.scene)
    surfels, blocks = free.surfels, free.blocks
    shaped("the matrix", free.groups, -1, -1, -1, 3)
    shaped("the matrix", blocks.members, -1, -1)
    shaped("the matrix", blocks.gains, 3, *blocks.members.shape)
    shaped("the matrix", blocks.left, *blocks.gains.shape, -1)
    shaped("the matrix", blocks.right, len(blocks.members), blocks.left.shape[3], len(free.groups))
    shaped("the matrix", blocks.scale, len(free.groups))
    shaped("the surfels", surfels.table, -1, SURFEL_COLUMNS)
    indices("a block's surfel", blocks.members, len(surfels.table) + 1)
    shaped("the surfels", surfels.neighbours, len(surfels.table), -1)
    indices("a surfel's neighbour", surfels.neighbours, len(surfels.table))
    shaped("the surfels", free.openness, len(surfels.table))
    shaped("the emitters", free.emitted, 3, len(free.groups), len(free.emitters))
    shaped("the emitters", free.emitter_of, len(free.scene.materials))
    indices("a material's layer", free.emitter_of - NO_LAYER, len(free.emitters) + 1)
    require(set(free.emitters) <= set(layers), "the emitters")
