"""A reconstruction from start to end, and its second stage alone. Select a device before importing this."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import nn

from unbake_kernels.scene.camera import View

from ..delivery.deliver import add_detail
from ..delivery.sizes import fit_size
from ..device import torch_device
from ..formats.bundle import Bundle, Input, Instance, Material, Mesh, Texture, listing
from ..formats.errors import UnbakeError
from ..formats.reconstruction import Offsets, Reconstruction, Solid
from ..formats.result import Recovery
from ..formats.settings import ReconstructSettings, RecoverSettings
from ..formats.store import restore
from ..gpu_memory import affordable
from ..jobs.checkpoint import Checkpoints, Place
from ..monitor import Monitor, Span
from ..photos.lightings import turntables, ways_of
from ..photos.loading import Photos, load_photos
from ..photos.ray_queries import scene_statistics
from ..recover.job import DETAIL_SPAN, Stopped, recover
from ..recover.joint import MaterialFit
from ..scene import view_of
from ..training.loop import Budget, Trainable, save_if_possible, taking_turns, train
from ..triangles import box_corners, flatten, mesh_starts
from . import region as regions
from .appearance import Appearance, Background
from .bake import add_normal_maps, bake
from .joint import ShapeAndMaterials
from .refine import ShapeFit
from .shape import Shape
from .state import Stage, State, open_checkpoints
from .surface import as_mesh, extract, with_uv
from .volume import LEVELS, Distances, VolumeFit

SHARES = {"volume": 0.45, "shape": 0.06, "materials": 0.42}  # of the time; meshing takes the rest
REFINING_SHARES = {"shape": 0.6, "materials": 0.35}  # likewise, for a mesh that is given
MINUTES = (0.2, 2, 20, 120)  # on a CPU, at which the next two are given
VOXELS = (6e4, 6e5, 5e6, 2e7)  # that stage 1 can afford in that time
PIXELS = (1e6, 4e6, 1.6e7, 3e7)  # of all photos, likewise
GPU_GAIN = 10  # a minute on a GPU counts as this many on a CPU
VOXEL_BYTES = (
    96  # on a card: its distance, gradient and moments, the guard's copies, and its place while resampled
)
SEARCH_PIXELS = 3e6  # of all photos, for finding the region
SMOOTHING = 0.5  # voxels: the blur of the distances before meshing
REFINING_MARGIN = 0.05  # of the meshes' size, that their region adds around them
IDENTITY = tuple(np.eye(4).ravel().tolist())


def _frames(bundle: Bundle, files: dict[str, Path]) -> list[View]:
    return [
        view_of(bundle.camera(name), bundle.film, (bundle.film.width, bundle.film.height)) for name in files
    ]


def find_region(bundle: Bundle, files: dict[str, Path], monitor: Monitor) -> tuple[float, ...]:
    """The lowest and the highest corner of a box around the object."""
    views = _frames(bundle, files)
    regions.shared_box(views)  # before the photos are read, which takes long
    photos = load_photos(bundle, files, SEARCH_PIXELS, Span(monitor, 0, 0))
    monitor.progress("Finding the object", 0)
    if not regions.has_masks(photos):
        regions.check_subject(views, bundle.points)
    return tuple(regions.find_region(photos, views, bundle.points).ravel().tolist())


def scene_with(bundle: Bundle, mesh: Mesh, normal: np.ndarray | None = None) -> Bundle:
    """The cameras, and that mesh alone."""
    scene = Bundle(
        [mesh],
        [Instance(mesh.name, 0, IDENTITY)],
        [Material(mesh.name)],
        cameras=bundle.cameras,
        film=bundle.film,
    )
    if normal is None:
        return scene
    texture = Texture(
        "normal", np.dstack([normal / 255, np.ones(normal.shape[:2])]).astype(np.float16), "EXTEND"
    )
    return replace(
        scene,
        materials=[Material(mesh.name, normal=Input((-1.0,) * 3, 0, (2.0, 2.0, 2.0, 0.0)))],
        textures=[texture],
    )


@dataclass
class _Run:
    bundle: Bundle
    files: dict[str, Path]
    settings: ReconstructSettings
    monitor: Monitor
    checkpoints: Checkpoints[State]
    state: State
    shares: dict[str, float]

    def __post_init__(self) -> None:
        self.minutes = self.settings.minutes * (GPU_GAIN if torch_device().type == "cuda" else 1)
        box, self.figures = self.state.box, dict[str, float]()
        pixels = float(np.interp(self.minutes, MINUTES, PIXELS))
        self.photos: Photos = load_photos(
            self.bundle, self.files, pixels, Span(self.monitor, 0, 0), box_corners(box)
        )
        sizes = [
            v.window[2]
            / v.size[0]
            * (1 if v.orthographic else abs(v.picture_from_world(box.mean(0)[None])[1][0]))
            for v in self.photos.views
        ]
        self.state.footprint = self.state.footprint or float(np.median(sizes))
        views, lighting = self.photos.views, self.settings.lighting
        # To the shape, a flash is one more light that turns with the camera.
        ways = turntables(views)[-1:] if lighting == "flash" else ways_of(lighting, views, self.photos.groups)
        random = torch.Generator().manual_seed(self.settings.seed)
        self.appearance = Appearance(box, self.state.footprint, random, *ways[:1])
        self.background = None if regions.has_masks(self.photos) else Background(box)
        self.networks = nn.ModuleList([self.appearance, *filter(None, [self.background])]).to(torch_device())
        self.state.restore(self.networks)

    def span(self, stage: str) -> Monitor:
        """Its stretch of the progress bar."""
        start = sum(list(self.shares.values())[: list(self.shares).index(stage)])
        return Span(self.monitor, start, start + self.shares[stage])

    def save(self) -> None:
        if self.checkpoints.folder:
            self.state.keep(self.networks)
            self.checkpoints.save(self.state)

    def train(self, task: Trainable, title: str, note: Callable[[], None]) -> None:
        """The state's stage. `note` puts the task's own part into the state."""
        state, share = self.state, self.shares[self.state.stage]
        steps = max(round(self.settings.steps * share), 1) if self.settings.steps else 0
        budget = Budget(60 * self.settings.minutes * share, steps, state.seconds, state.steps)

        def save() -> None:
            note()
            state.seconds, state.steps = budget.spent, budget.steps_done
            self.save()

        with taking_turns():
            train(task, budget, 0, self.span(state.stage), save, title)
        self.figures[f"{state.stage}_steps"] = budget.steps_done

    def advance(self, stage: Stage) -> None:
        if not self.monitor.stop_requested:
            self.state = replace(self.state, stage=stage, seconds=0.0, steps=0)
            save_if_possible(self.save, self.monitor)

    def fit_volume(self) -> Solid:
        state, box = self.state, self.state.box
        finest = min(
            float(np.interp(self.minutes, MINUTES, VOXELS)), np.prod(box[1] - box[0]) / state.footprint**3
        )
        if (room := affordable(int(finest), VOXEL_BYTES, least=int(VOXELS[0]))) < int(finest):
            self.monitor.warn("The shape is found on a coarser grid, to fit the GPU's free memory.")
            finest = room
        if state.lattice and state.distances is not None:
            first = Distances(state.lattice, torch.from_numpy(state.distances).to(torch_device()))
        else:
            lattice = regions.Lattice.over(box, finest / LEVELS[0][1] ** 3)
            first = Distances(
                lattice,
                regions.first_shape(
                    self.photos, _frames(self.bundle, self.files), self.bundle.points, lattice
                ),
            )
        fit = VolumeFit(self.photos, box, finest, first, self.appearance, self.background, self.settings.seed)

        def note() -> None:
            state.lattice, state.distances = fit.distances.lattice, fit.distances.values.cpu().numpy()

        self.train(fit, "Finding the shape", note)
        self.span("volume").progress("Meshing", 1)
        values, lattice = (
            ndimage.gaussian_filter(fit.distances.values.cpu().numpy(), SMOOTHING),
            fit.distances.lattice,
        )
        mesh = as_mesh(*extract(values, lattice, self.settings.faces))
        triangles = flatten(scene_with(self.bundle, mesh))
        seen = scene_statistics(self.photos, triangles.geometry(), triangles.sources, len(mesh.triangles))
        mesh, side = with_uv(mesh, seen.coverage, fit_size(self.settings.texture_size))
        smoothed = Distances(lattice, torch.from_numpy(values).to(torch_device()))
        return Solid(
            mesh,
            *bake(scene_with(self.bundle, mesh), side, smoothed, self.appearance, self.photos.typical),
            mesh.positions,
        )

    def refine(self, scene: Bundle, movable: list[bool], whole: bool) -> tuple[Shape, Recovery | None]:
        """`movable` is for each instance. Unless the recovery is wanted `whole`, it only serves the shape."""
        triangles = flatten(scene)
        shape = Shape(triangles, np.array(movable)[triangles.instances], self.state.footprint)
        if self.state.offsets is not None:
            shape.offsets.data[:] = torch.from_numpy(self.state.offsets)

        def note() -> None:
            self.state.offsets = shape.offsets.detach().cpu().numpy()

        if self.state.stage == "shape" and not self.monitor.stop_requested:
            fit = ShapeFit(
                shape, triangles.geometry(), self.photos, self.appearance, self.settings.seed, not whole
            )
            self.train(fit, "Refining the shape", note)
            self.advance("materials")
        if self.monitor.stop_requested:
            return shape, None
        share = self.shares["materials"]
        checkpoint = self.checkpoints.folder.with_name("materials") if self.checkpoints.folder else None
        settings = RecoverSettings(
            self.settings.seed,
            self.settings.device,
            max(self.settings.minutes * share, 0.01),
            self.settings.lighting,
            polish=whole,
            normal_map="on",
            texture_size=self.settings.texture_size,
            steps=max(round(self.settings.steps * share / 2), 1) if self.settings.steps else 0,
            align_photos=False,
            held_out=2 * whole,
        )

        def save() -> None:
            note()
            self.save()

        def joint_fit(materials: MaterialFit) -> ShapeAndMaterials:
            return ShapeAndMaterials(materials, shape, self.photos, self.appearance, save, not whole)

        if checkpoint:
            restore(checkpoint)
        resume = bool(checkpoint and checkpoint.exists())
        try:
            return shape, recover(
                scene, self.files, settings, self.span("materials"), checkpoint, resume, joint_fit=joint_fit
            )
        except Stopped:
            return shape, None
        finally:
            save_if_possible(save, self.monitor)


def _begin(checkpoints: Checkpoints[State], stage: Stage, region: Callable[[], tuple[float, ...]]) -> State:
    if checkpoints.earlier:
        return checkpoints.earlier
    if checkpoints.folder and checkpoints.folder.with_name("materials").exists():
        raise UnbakeError(
            f"{checkpoints.folder.parent} holds an earlier run. Resume that, or choose another folder."
        )
    return State(region(), 0.0, stage)


def _delivered(
    recovery: Recovery,
    solid: Solid,
    corners: np.ndarray,
    origin: tuple[float, ...],
    size: int,
    monitor: Monitor,
) -> Recovery:
    """With the solid's own relief, and the photos' detail on the triangles where the fit has left them."""
    assert recovery.master
    if (found := recovery.materials[0]).own_uv and found.normal is not None:
        remainders = {name: rest for name, rest in found.remainders.items() if name != "normal"}
        found = replace(found, normal=add_normal_maps(solid.normal, found.normal), remainders=remainders)
    master = replace(recovery.master, corners=corners, origin=origin)
    return add_detail(replace(recovery, materials=[found], master=master), size, monitor)


def reconstruct(
    bundle: Bundle,
    photo_files: dict[str, Path],
    settings: ReconstructSettings,
    monitor: Monitor | None = None,
    checkpoint: Path | None = None,
    resume: bool = False,
    region: tuple[float, ...] | None = None,
) -> Reconstruction:
    """Only the bundle's cameras and sparse points are used. `region` is the lowest corner, then the highest."""
    watcher, start = monitor or Monitor(), time.perf_counter()
    checkpoints = open_checkpoints(
        Place(checkpoint, resume, watcher), bundle, photo_files, "mesh", settings.lighting
    )
    bundle = checkpoints.scene
    if region := bundle.region_from_world(region):
        regions.check_region(np.reshape(region, (2, 3)), _frames(bundle, photo_files))
    state = _begin(checkpoints, "volume", lambda: region or find_region(bundle, photo_files, watcher))
    if region and not np.allclose(region, state.region, atol=1e-3 * np.ptp(state.box, axis=0).max()):
        watcher.warn("The run goes on in the region that it began with. Start anew to use another.")
    run = _Run(bundle, photo_files, settings, watcher, checkpoints, state, SHARES)
    if state.stage == "volume":
        state.solid = run.fit_volume()
        if not watcher.stop_requested:
            state.distances = None
        run.advance("shape")
    solid = run.state.solid
    assert solid
    scene = scene_with(bundle, solid.mesh, solid.normal)
    shape, recovery = run.refine(scene, [True], whole=True)
    triangles, mesh = flatten(scene), solid.mesh
    offsets = shape.moved(
        triangles, mesh.triangles[triangles.sources], np.arange(len(triangles.sources)), len(mesh.positions)
    )
    solid = replace(solid, mesh=as_mesh(mesh.positions + offsets, mesh.triangles, mesh.uv))
    if recovery:
        corners = solid.mesh.positions[mesh.triangles[triangles.sources]]
        detailing = Span(run.span("materials"), *DETAIL_SPAN)
        recovery = _delivered(recovery, solid, corners, bundle.origin, settings.texture_size, detailing)
    figures = run.figures | (recovery.figures if recovery else {}) | {"seconds": time.perf_counter() - start}
    return bundle.to_world(Reconstruction(state.region, solid, recovery, figures=figures))


def refine_shape(
    bundle: Bundle,
    photo_files: dict[str, Path],
    settings: ReconstructSettings,
    monitor: Monitor | None = None,
    checkpoint: Path | None = None,
    resume: bool = False,
) -> Reconstruction:
    """Stage 2 for the bundle's instances that are marked for recovery."""
    watcher = monitor or Monitor()
    checkpoints = open_checkpoints(
        Place(checkpoint, resume, watcher), bundle, photo_files, "offsets", settings.lighting
    )
    bundle = checkpoints.scene
    triangles = flatten(bundle)
    users = np.bincount([one.mesh for one in bundle.instances])
    movable = [one.recover and one.origin == "own" and users[one.mesh] == 1 for one in bundle.instances]
    if not any(movable):
        raise UnbakeError(
            "No object can take a shape key. Select a mesh that has no generating modifier and shares no data."
        )
    if fixed := sorted(
        {one.owner for one, free in zip(bundle.instances, movable, strict=True) if one.recover and not free}
    ):
        watcher.warn(
            f"These share their mesh or get it from a modifier, and stay as they are: {listing(fixed)}."
        )
    corners = triangles.corners[np.array(movable)[triangles.instances]].reshape(-1, 3)
    box = regions.grown(np.array([corners.min(0), corners.max(0)]), REFINING_MARGIN)
    state = _begin(checkpoints, "shape", lambda: tuple(box.ravel().tolist()))
    run = _Run(bundle, photo_files, settings, watcher, checkpoints, state, REFINING_SHARES)
    # This refuses cameras that look away.
    scene_statistics(run.photos, triangles.geometry(), triangles.sources, mesh_starts(bundle)[-1])
    shape, offsets = run.refine(bundle, movable, whole=False)[0], []
    for index in np.flatnonzero(movable):
        one, which = bundle.instances[index], np.flatnonzero(triangles.instances == index)
        mesh = bundle.meshes[one.mesh]
        vertices = mesh.triangles[triangles.sources[which] - mesh_starts(bundle)[one.mesh]]
        vectors = shape.moved(triangles, vertices, which, len(mesh.positions))
        object_from_world = np.linalg.pinv(np.reshape(one.world_from_object, (4, 4))[:3, :3])
        offsets.append(Offsets(one.owner, one.signature, (vectors @ object_from_world.T).astype(np.float32)))
    return bundle.to_world(Reconstruction(state.region, offsets=offsets, figures=run.figures))
