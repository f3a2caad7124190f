"""Making the files of an export, in a scratch folder."""

import functools
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..formats.asset import Asset, AssetFolder
from ..formats.bundle import listing
from ..jobs.job import Run
from ..memory import check_memory
from ..monitor import Monitor, Span
from .files import Encoding, write_packed
from .gltf import write_glb
from .library import Library
from .onto import Transfer
from .plan import Exported, Plan
from .surface import Sheet, Surface

BYTES_A_TEXEL = 12  # of the largest map: one decoded file, its mask and the strips. The rest lies in files.
# Where the stages end on the progress bar.
DETAIL_END = 0.25
OCCLUSION_END = 0.5
BAKING_SHARE = 0.85  # of a tile's time, when it is baked to a target


@dataclass(frozen=True)
class Options:
    encoding: Encoding
    size: int  # 0 is automatic
    occlusion_distance: float  # likewise
    seed: int


def staged(run: Run, number: int, name: str) -> Path:
    """Where a file waits until all are made. OpenImageIO cannot open every name."""
    return run.scratch / f"{number}{Path(name).suffix}"


def _scan_surface(asset: Asset) -> tuple[Surface, np.ndarray]:
    """Around zero, where single precision is best, and the 4x4 that has moved it there."""
    part, shift = asset.scan.parts[0], np.eye(4)
    matrix = np.reshape(part.world_from_object, (4, 4))
    shift[:3, 3] = -(matrix[:3, :3] @ np.nanmedian(part.positions, axis=0) + matrix[:3, 3])
    return Surface.of(asset.scan, shift), shift


def _scaled(shape: tuple[int, ...], size: int) -> tuple[int, ...]:
    return tuple(max(round(side * size / max(shape)), 1) for side in shape) if size else shape


def _warn_of_coverage(asset: Asset, monitor: Monitor) -> None:
    if unknown := [look.name for look in asset.scan.looks if look.tiles and not look.master_tiles]:
        monitor.warn(
            f"There is no coverage mask for {listing(unknown)}, since the result has no master: an earlier Unbake "
            "made it, or that was deleted. Recover again to get one."
        )


def _write_tile(
    sheet: Sheet, library: Library, transfer: Transfer | None, plan: Plan, options: Options, monitor: Monitor
) -> tuple[int, ...]:
    """Returns the width and height of its images."""
    files, names = plan.images[sheet], plan.names()
    read: Callable[[str], np.ndarray]
    if transfer:
        index = transfer.sheets.index(sheet)
        side = options.size or transfer.natural_side(index)
        shape: tuple[int, ...] = (side, side)
        read = transfer.bake(index, side, Span(monitor, 0, BAKING_SHARE)).__getitem__
        monitor = Span(monitor, BAKING_SHARE, 1)
    else:
        index = library.sheets.index(sheet)
        shape, read = _scaled(library.shape(index), options.size), functools.partial(library.map, index)
    for done, (name, packed) in enumerate(files.items()):
        monitor.progress("Writing maps", done / len(files))
        write_packed(staged(library.run, names.index(name), name), packed, read, shape, options.encoding)
    return shape[::-1]


def make_files(asset: Asset, folder: AssetFolder, plan: Plan, options: Options, run: Run) -> Exported:
    monitor, names, size = run.monitor, plan.names(), options.size
    surface, shift = _scan_surface(asset)
    library = Library(asset.scan, surface, folder, run)
    check_memory(max(size, *(max(library.shape(sheet)) for sheet in library.mapped)) ** 2, BYTES_A_TEXEL)
    transfer = Transfer(asset, library, shift, monitor) if asset.target else None
    _warn_of_coverage(asset, monitor)
    library.add_detail(size, Span(monitor, 0, DETAIL_END))
    tracing = Span(monitor, DETAIL_END, OCCLUSION_END)
    library.trace_occlusion(options.occlusion_distance, options.seed, tracing)
    ends = np.linspace(OCCLUSION_END, 1, len(plan.images) + 1).tolist()
    sizes = [
        _write_tile(Sheet(*key), library, transfer, plan, options, Span(monitor, start, end))
        for key, start, end in zip(plan.images, ends, ends[1:], strict=False)
    ]
    if transfer:
        transfer.report()
    if plan.mesh and plan.mesh.endswith(".glb"):
        write_glb(asset, staged(run, len(names) - 1, plan.mesh))
    elif plan.mesh:
        shutil.copyfile(folder.fbx, staged(run, len(names) - 1, plan.mesh))
    glowing = [look for look in asset.shipped.looks if look.tiles and asset.has(look, "emission")]
    return Exported(names, sizes, plan.mesh, {look.name: asset.emission_strength(look) for look in glowing})
