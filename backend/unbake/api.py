"""Each job as one function: the adapter between Python and the runner. docs/api.md has examples.

They choose the device themselves, and raise `UnbakeError` for bad input. A `scene` is a `Bundle`, or the path of a
.blend or of a bundle's folder. A long job keeps its work in progress beside `out`, or in the folder `checkpoint`,
and `resume` goes on from there.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from . import device
from .capture.spec import Import
from .delight.spec import Delight, DelightSettings
from .formats.bundle import Bundle
from .formats.capture import ImportPlan, MeshAxes
from .formats.lights import Lighting
from .formats.protocol import Target
from .formats.radiosity import Side
from .formats.reconstruction import Reconstruction
from .formats.result import Pin, Recovery
from .formats.settings import (
    ProxySettings,
    RadiositySettings,
    ReconstructSettings,
    RecoverSettings,
    RenderSettings,
    Settings,
    SolveSettings,
)
from .jobs import runner
from .jobs.outputs import is_blend
from .masks.spec import Mask
from .monitor import Monitor
from .proxy.lights_job import WriteLights
from .proxy.spec import TrainProxy
from .radiosity.spec import BakeLight
from .reconstruct.spec import ReconstructScene, Refine
from .recover.spec import Recover, WriteBack
from .registry import job_named
from .scene_jobs import Export, Render
from .textures.plan import Exported

if TYPE_CHECKING:
    from .proxy.opening import AnyRelighter

File = str | Path
Scene = Bundle | File
Box = tuple[float, ...]  # the lowest corner, then the highest


def _path(file: File | None) -> Path | None:
    return Path(file) if file else None


def _scene(scene: Scene) -> Bundle | Path:
    return scene if isinstance(scene, Bundle) else Path(scene)


def run(command: str, *, monitor: Monitor | None = None, **options: Any) -> Any:
    """Any job, by its command and that command's options. Returns what it computed."""
    return runner.run(job_named(command).from_options(options), monitor)


def load_scene(scene: Scene, frame: int | None = None, originals: bool = False) -> Bundle:
    """`originals` looks past the materials of an earlier recovery. A bundle has only one frame."""
    frame = frame if is_blend(_scene(scene)) else None
    return runner.run(Export(scene=_scene(scene), frame=frame, originals=originals))


def import_capture(
    capture: File,
    out: File,
    *,
    mesh: File | None = None,
    with_mesh: bool = True,
    mesh_axes: MeshAxes = "auto",
    photos: File | None = None,
    masks: File | None = None,
    frames: int = 0,
    overwrite: bool = False,
    monitor: Monitor | None = None,
) -> ImportPlan:
    """Make the .blend `out` from photos or a video, with their cameras and a scanned mesh."""
    job = Import(
        capture=Path(capture),
        out=Path(out),
        mesh=_path(mesh),
        no_mesh=not with_mesh,
        mesh_axes=mesh_axes,
        photos=_path(photos),
        masks=_path(masks),
        frames=frames,
        overwrite=overwrite,
    )
    return runner.run(job, monitor)


def mask(
    scene: Scene,
    out: File,
    click: tuple[float, float],
    *,
    camera: str = "",
    photos: File | None = None,
    download: bool = False,
    model_folder: File | None = None,
    monitor: Monitor | None = None,
) -> dict[str, Path]:
    """Masked copies of the photos in the new folder `out`, by camera. `click` is in shares of that camera's photo."""
    job = Mask(
        scene=_scene(scene),
        out=Path(out),
        click=click,
        camera=camera,
        photos=_path(photos),
        download=download,
        model_folder=_path(model_folder),
    )
    return runner.run(job, monitor)


def render(
    scene: Scene,
    settings: RenderSettings = RenderSettings(),
    *,
    camera: str | None = None,
    size: tuple[int, int] | None = None,
    cache: File | None = None,
    side: Side = "left",
    monitor: Monitor | None = None,
) -> np.ndarray:
    """(height, width, 4) linear RGBA: path-traced, or from the light cache in that file."""
    job = Render(
        scene=_scene(scene),
        settings=settings,
        camera=camera,
        size=size,
        cache=_path(cache),
        side=side if cache else None,
    )
    return runner.run(job, monitor)


def recover(
    scene: Scene,
    photos: File | None = None,
    settings: RecoverSettings = RecoverSettings(),
    *,
    pin: Pin | None = None,
    out: File | None = None,
    checkpoint: File | None = None,
    resume: bool = False,
    monitor: Monitor | None = None,
) -> Recovery:
    """`photos` is a folder; without it they are the cameras' background images."""
    job = Recover(
        scene=_scene(scene), photos=_path(photos), settings=settings, pin=pin, out=_path(out), resume=resume
    )
    return runner.run(job, monitor, folder=_path(checkpoint))


def write_back(blend: File, recovery: Recovery, out: File) -> list[str]:
    """Save a copy of the .blend that was recovered, with the recovery applied. Returns warnings."""
    runner.run(WriteBack(scene=Path(blend), recovery=recovery, out=Path(out)), monitor := Monitor())
    return monitor.warnings


def delight(
    mesh: Scene,
    settings: DelightSettings = DelightSettings(),
    *,
    pin: Pin | None = None,
    out: File | None = None,
    overwrite: bool = False,
    checkpoint: File | None = None,
    resume: bool = False,
    monitor: Monitor | None = None,
) -> Recovery:
    """`mesh` is a textured or vertex-coloured scan: its file, a .blend or a bundle."""
    job = Delight(
        mesh=_scene(mesh), settings=settings, pin=pin, out=_path(out), overwrite=overwrite, resume=resume
    )
    return runner.run(job, monitor, folder=_path(checkpoint))


def deliver(result: File, out: File, *, monitor: Monitor | None = None, **options: Any) -> None:
    """Save a copy of a result with its textures made again. The options are those of `unbake deliver`."""
    run("deliver", monitor=monitor, result=result, out=out, **options)


def export_textures(result: File, out: File, *, monitor: Monitor | None = None, **options: Any) -> Exported:
    """Write a result's maps into the folder `out`. The options are those of `unbake textures`."""
    return run("textures", monitor=monitor, result=result, out=out, **options)


def reconstruct(
    scene: Scene,
    photos: File | None = None,
    settings: ReconstructSettings = ReconstructSettings(),
    *,
    region: Box | None = None,
    checkpoint: File | None = None,
    resume: bool = False,
    monitor: Monitor | None = None,
) -> Reconstruction:
    """A mesh with materials, from the scene's cameras and their photos."""
    job = ReconstructScene(
        scene=_scene(scene), photos=_path(photos), settings=settings, region=region, resume=resume
    )
    return runner.run(job, monitor, folder=_path(checkpoint))


def refine(
    scene: Scene,
    photos: File | None = None,
    settings: ReconstructSettings = ReconstructSettings(),
    *,
    out: File | None = None,
    checkpoint: File | None = None,
    resume: bool = False,
    monitor: Monitor | None = None,
) -> Reconstruction:
    """Offsets that move the meshes' vertices to fit the photos. In a .blend `out` they are shape keys."""
    job = Refine(scene=_scene(scene), photos=_path(photos), settings=settings, out=_path(out), resume=resume)
    return runner.run(job, monitor, folder=_path(checkpoint))


def train_proxy(
    scene: Scene,
    out: File,
    settings: ProxySettings = ProxySettings(),
    *,
    camera: str | None = None,
    size: tuple[int, int] | None = None,
    region: Box | None = None,
    collection: str = "",
    resume: bool = False,
    monitor: Monitor | None = None,
) -> None:
    job = TrainProxy(
        scene=_scene(scene),
        out=Path(out),
        settings=settings,
        camera=camera,
        size=size,
        region=region,
        collection=collection,
        resume=resume,
    )
    runner.run(job, monitor)


def open_proxy(
    path: File,
    settings: Settings = Settings(),
    *,
    camera: str | None = None,
    size: tuple[int, int] | None = None,
) -> "AnyRelighter":
    """Its `render(lighting)` gives the picture under any `Lighting`. A free view takes any camera and size."""
    device.select(settings.device, Monitor().warn)
    from .proxy.opening import open_relighter

    return open_relighter(Path(path), camera, size)


def save_lights(
    scene: Scene,
    out: File,
    *,
    proxy: File | None = None,
    frame: int | None = None,
    monitor: Monitor | None = None,
) -> Lighting:
    """Write the lighting of a scene, or of a proxy's training, as a lights file: for that `proxy`, or for any."""
    return runner.run(
        WriteLights(scene=_scene(scene), out=Path(out), proxy=_path(proxy), frame=frame), monitor
    )


def solve(
    proxy: "AnyRelighter",
    target: np.ndarray,
    start: Lighting,
    settings: SolveSettings = SolveSettings(),
    *,
    monitor: Monitor | None = None,
    mask: np.ndarray | None = None,
    keep: float = 1.0,
) -> Lighting:
    """The lamps under which the proxy looks like the target, which is linear RGBA.

    Where `mask` is 0, the picture changes by less than 5% divided by `keep`.
    """
    from .proxy.job import solve_lamps

    return solve_lamps([(proxy, Target(target, mask, keep))], start, settings, monitor or Monitor())


def bake_light(
    scene: Scene,
    out: File,
    settings: RadiositySettings = RadiositySettings(),
    *,
    earlier: File | None = None,
    resume: bool = False,
    monitor: Monitor | None = None,
) -> None:
    """`earlier` is a cache of this scene, perhaps from before an edit, to go on from."""
    job = BakeLight(
        scene=_scene(scene), out=Path(out), settings=settings, earlier=_path(earlier), resume=resume
    )
    runner.run(job, monitor)
