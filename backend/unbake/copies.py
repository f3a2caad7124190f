"""Which instances stay instances. Rays reach stored triangles faster, so a scene has copies only where it must."""

import numpy as np

from unbake_kernels.core.copies import SPOTS, Repeats
from unbake_kernels.scene.casting import box_of

from .formats.bundle import Bundle
from .formats.triangles import triangle_areas

STORED_REPEATS = 1_000_000  # triangles that are stored again for further instances of their meshes
LEAST_ROUNDNESS = 1e-3  # an instance's least scale over its greatest: a flatter one is always stored
AREA_SPOTS = 64  # triangles from which a stretched copy's area is estimated


def _matrices(bundle: Bundle) -> np.ndarray:
    return np.reshape([one.world_from_object for one in bundle.instances], (-1, 4, 4))


def choose_originals(bundle: Bundle) -> np.ndarray | None:
    """For each instance, the one whose stored triangles it repeats, or itself. None if all are stored.

    A mesh that gives light is always stored, since light samples go to stored triangles.
    """
    matrices = _matrices(bundle)
    matrices = np.where(np.isfinite(matrices).all((1, 2), keepdims=True), matrices, 0)
    mesh = np.array([one.mesh for one in bundle.instances], int)
    scales = np.linalg.svd(matrices[:, :3, :3], compute_uv=False)
    dark = np.array([all(bundle.materials[i].emission.is_zero() for i in x.materials) for x in bundle.meshes])
    able = np.flatnonzero((scales[:, 2] > LEAST_ROUNDNESS * scales[:, 0]) & dark[mesh]) if len(mesh) else mesh
    counts = np.bincount(mesh[able], minlength=len(bundle.meshes))
    again = np.maximum(counts - 1, 0) * [len(x.triangles) for x in bundle.meshes]
    order = np.argsort(again, kind="stable")
    copied = able[np.isin(mesh[able], order[np.cumsum(again[order]) > STORED_REPEATS])]
    if not len(copied):
        return None
    # The original is the one that rounding harms least.
    precision = scales[:, 2] / (scales[:, 0] + np.abs(matrices[:, :3, 3]).max(1) + 1e-30)
    best = np.zeros(len(bundle.meshes), int)
    by_precision = copied[np.argsort(precision[copied], kind="stable")]
    best[mesh[by_precision]] = by_precision
    originals = np.arange(len(mesh), dtype=np.int32)
    originals[copied] = best[mesh[copied]]
    return originals


def _spots(areas: np.ndarray) -> np.ndarray:
    total = np.cumsum(areas)
    return np.searchsorted(total, (np.arange(SPOTS) + 0.5) * (total[-1] / SPOTS))


def _areas(corners: np.ndarray, area: float, linear: np.ndarray) -> np.ndarray:
    """Of an original under (copies, 3, 3) maps, given some of its triangles, drawn by area."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]).astype(float)
    normals /= 2 * triangle_areas(corners)[:, None]
    cofactors = np.cross(linear[:, [1, 2, 0]], linear[:, [2, 0, 1]])
    return area * np.mean([np.linalg.norm(cofactors @ normal, axis=1) for normal in normals], 0)


def repeats_of(
    bundle: Bundle,
    originals: np.ndarray,
    corners: np.ndarray,
    areas: np.ndarray,
    owners: np.ndarray,
    first_parts: np.ndarray,
) -> Repeats | None:
    """`corners`, `areas` and `owners` are the stored triangles', and `first_parts` the instances'."""
    copies = np.flatnonzero((originals != np.arange(len(originals))) & np.isin(originals, owners))
    if not len(copies):
        return None
    instances, original = np.unique(originals[copies], return_inverse=True)
    runs = np.stack([np.searchsorted(owners, instances, side) for side in ("left", "right")], 1)  # type: ignore[call-overload]
    spots = np.array([_spots(areas[first:end]) for first, end in runs])
    matrices = _matrices(bundle)
    maps = (matrices[copies] @ np.linalg.inv(matrices[instances])[original])[:, :3]
    own_areas, boxes = np.zeros(len(copies)), np.zeros((len(copies), 2, 3))
    for index, (first, end) in enumerate(runs):
        own, linear = original == index, maps[original == index, :, :3]
        some = corners[first + spots[index, SPOTS // AREA_SPOTS // 2 :: SPOTS // AREA_SPOTS]]
        own_areas[own] = _areas(some, float(areas[first:end].sum()), linear)
        low, high = box_of(corners[first:end])
        centre, reach = linear @ (low + high) / 2 + maps[own, :, 3], np.abs(linear) @ (high - low) / 2
        boxes[own] = np.stack([centre - reach, centre + reach], 1)
    shifts = first_parts[copies] - first_parts[originals[copies]]
    return Repeats(runs, spots, original, maps, shifts, copies, own_areas, boxes)
