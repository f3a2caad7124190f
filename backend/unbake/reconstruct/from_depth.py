"""A reconstruction whose mesh has been fused from depth maps, so that only its materials are left to find."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..delivery.sizes import fit_size
from ..formats.bundle import Bundle
from ..formats.color import to_bytes
from ..formats.reconstruction import Reconstruction, Solid
from ..formats.settings import ReconstructSettings, RecoverSettings
from ..layout.images import normal_bytes, pad
from ..monitor import Monitor, Span
from ..photos.loading import load_photos
from ..photos.ray_queries import scene_statistics
from ..recover.job import Stopped, recover
from ..triangles import flatten
from .bake import texels_of
from .job import scene_with
from .surface import as_mesh, with_uv

LAYOUT_PIXELS = 3e7  # of all photos, by which the texels are shared out
MESH_SHARE = 0.05  # of the bar


def _solid(
    bundle: Bundle, files: dict[str, Path], fused: tuple[np.ndarray, ...], size: int, monitor: Monitor
) -> Solid:
    positions, corners, colors = fused
    mesh = as_mesh(positions.astype(np.float32), np.ascontiguousarray(corners, np.int32))
    triangles = flatten(scene_with(bundle, mesh))
    photos = load_photos(bundle, files, LAYOUT_PIXELS, monitor)
    seen = scene_statistics(photos, triangles.geometry(), triangles.sources, len(corners))
    mesh, side = with_uv(mesh, seen.coverage, fit_size(size))
    triangles, texels = texels_of(scene_with(bundle, mesh), side)
    image = np.zeros((side * side, 3), np.float32)
    image[texels.covered] = texels.blend(colors[corners[triangles.sources]] / np.float32(255))
    image = pad(image.reshape(side, side, 3), texels.covered.reshape(side, side))
    return Solid(mesh, to_bytes(image), normal_bytes(np.zeros((side, side, 2))), mesh.positions)


def reconstruct_fused(
    bundle: Bundle,
    files: dict[str, Path],
    fused: tuple[np.ndarray, np.ndarray, np.ndarray],
    settings: ReconstructSettings,
    monitor: Monitor,
    checkpoint: Path | None,
    resume: bool,
) -> Reconstruction:
    """`fused` has the mesh's positions in the user's world, its triangles, and the sRGB bytes of its vertices."""
    start = time.perf_counter()
    positions = fused[0] - bundle.origin
    solid = _solid(
        bundle, files, (positions, *fused[1:]), settings.texture_size, Span(monitor, 0, MESH_SHARE)
    )
    recovering = RecoverSettings(
        settings.seed,
        settings.device,
        settings.minutes,
        settings.lighting,
        texture_size=settings.texture_size,
        steps=settings.steps,
    )
    resume = resume and bool(checkpoint and checkpoint.exists())
    try:
        recovery = recover(
            scene_with(bundle, solid.mesh),
            files,
            recovering,
            Span(monitor, MESH_SHARE, 1),
            checkpoint,
            resume,
        )
    except Stopped:
        recovery = None
    if recovery and recovery.master:
        recovery = replace(recovery, master=replace(recovery.master, origin=bundle.origin))
    figures = (recovery.figures if recovery else {}) | {"seconds": time.perf_counter() - start}
    box = tuple(np.r_[positions.min(0), positions.max(0)].tolist())
    return bundle.to_world(Reconstruction(box, solid, recovery, figures=figures))
