"""What training starts from: the unlit scene, one camera, and the box in which lamps may go."""

import math
from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np

from unbake_kernels.core.arrays import Float, upload
from unbake_kernels.core.columns import gathered
from unbake_kernels.core.rays import RayState
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.integrators.random_walk import scatter
from unbake_kernels.integrators.step import Path
from unbake_kernels.scene.camera import Cameras, View
from unbake_kernels.scene.media import Medium
from unbake_kernels.scene.scene import Scene

from ..copies import choose_originals
from ..formats.bundle import Bundle, Camera, listing
from ..formats.errors import UnbakeError
from ..scene import materials_of, unlit_scene, view_of
from ..triangles import Triangles, flatten

MOST_PIXELS = 3840 * 2160  # of a proxy
MOST_PLACES = 2048  # that a proxy stores for the solver to start from
EXPLORING_PATHS = 1 << 14  # from the camera, to find the region and the places
MOST_CAMERAS = 16  # whose views a free view's region is found from
EXPLORED_SEGMENTS = 3  # the view and two bounces
OUTLIER_PERCENT = 0.5  # of the hits on each side, which the region leaves out
ENCLOSED = 0.8  # where this share of the paths meets a second surface, the camera is in a room
# Margins around the region, as shares of its longest side: lamps stay inside a room, but surround an object.
ROOM_MARGIN = 0.01
OBJECT_MARGIN = 0.4


@dataclass(frozen=True)
class Shot:
    """In the bundle's coordinates."""

    bundle: Bundle
    triangles: Triangles
    scene: Scene
    camera: Camera
    cameras: Cameras
    size: tuple[int, int]
    shown: Float | None  # for a layer with alpha: 1 for the parts in it
    region: np.ndarray  # (2, 3)
    places: np.ndarray  # (n, 3): points on paths from the camera, within the region
    shows_media: bool = True

    @property
    def pixels(self) -> int:
        return self.size[0] * self.size[1]

    @property
    def lens(self) -> View:
        return view_of(self.camera, self.bundle.film, self.size)

    def showing(self, instances: np.ndarray, media: bool) -> "Shot":
        """With all but the instances that are marked held out."""
        return replace(self, shown=upload(instances[self.triangles.part_instances]), shows_media=media)


def set_up(
    bundle: Bundle,
    camera: str | None,
    size: tuple[int, int] | None,
    region: tuple[float, ...] | None,
    collection: str,
) -> Shot:
    """`region` is in the user's world."""
    region = bundle.region_from_world(region)
    lens = bundle.camera(camera)
    size = size or (bundle.film.width, bundle.film.height)
    if size[0] * size[1] > MOST_PIXELS:
        raise UnbakeError(f"A proxy of {size[0]}x{size[1]} is too large. Choose a size up to 3840x2160.")
    triangles = flatten(bundle, choose_originals(bundle))
    view = view_of(lens, bundle.film, size)
    cameras = Cameras.build([view])
    scene = unlit_scene(bundle, triangles, triangles.geometry(), materials_of(bundle, triangles, view=view))
    scene.media = tuple(map(Medium.build, bundle.volumes))
    ends, places = _explore(scene, cameras, size[0] * size[1])
    box = _find_region(bundle, lens, ends)
    if region:
        box = np.reshape(region, (2, 3)).astype(float)
        if not (np.isfinite(box).all() and (box[0] < box[1]).all()):
            raise UnbakeError("The region for lamps is empty. Give a box that has a size along X, Y and Z.")
    places = np.random.default_rng(0).permutation(places[(places == places.clip(*box)).all(1)])[:MOST_PLACES]
    places = np.vstack([places, box.mean(0)]).astype(np.float32)
    shot = Shot(bundle, triangles, scene, lens, cameras, size, None, box, places)
    return shot.showing(members(bundle, collection), media=False) if collection else shot


def with_all_cameras(shot: Shot) -> Shot:
    """With a region that also holds what the scene's other cameras would find."""
    others = shot.bundle.cameras[:: math.ceil(len(shot.bundle.cameras) / MOST_CAMERAS)]
    boxes = [shot.region]
    for camera in others:
        cameras = Cameras.build([view_of(camera, shot.bundle.film, shot.size)])
        ends, _ = _explore(shot.scene, cameras, shot.pixels, EXPLORING_PATHS // len(others))
        if len(ends[0]):
            boxes.append(_find_region(shot.bundle, camera, ends))
    return replace(shot, region=np.array([np.min(boxes, (0, 1)), np.max(boxes, (0, 1))]))


def members(bundle: Bundle, collection: str) -> np.ndarray:
    inside = np.array([collection in instance.collections for instance in bundle.instances])
    if not inside.any():
        known = sorted({name for instance in bundle.instances for name in instance.collections})
        remedy = f"Use one of {listing(known)}" if known else "Put the layer's objects into one"
        raise UnbakeError(f"No collection named {collection!r} has faces to render. {remedy}.")
    return inside


def _explore(
    scene: Scene, cameras: Cameras, pixels: int, paths: int = EXPLORING_PATHS
) -> tuple[list[np.ndarray], np.ndarray]:
    """Where some paths are after each of their first three segments, and points along those."""
    lane = dr.arange(mi.UInt32, paths)
    sampler = Sampler.independent(mi.UInt32(0), lane)
    rays = cameras.rays(mi.UInt32(0), sampler.next_bits() % dr.opaque(mi.UInt32, pixels), None)
    active = dr.full(mi.Bool, True, len(lane))
    ray = gathered(RayState.first(), lane * 0)
    ends: list[np.ndarray] = []
    along = []
    reach = 1.0  # how far a ray that hits nothing is followed
    for _ in range(EXPLORED_SEGMENTS):
        dr.make_opaque(rays, sampler, active, ray)  # so that every bounce is the same kernel
        vertex, bounce, *_ = scatter(scene, Path(rays, sampler, active, ray=ray))
        ray = ray.after(bounce.kind, bounce.sender, bounce.bsdf.pdf)
        dr.eval(
            bounce.rays, bounce.weight, ray, sampler, valid := vertex.valid, vertex.position, vertex.distance
        )
        hit, distance = valid.numpy(), vertex.distance.numpy()
        reach = reach if ends or not hit.any() else float(np.median(distance[hit]))
        lengths = np.where(hit, distance, reach) * sampler.next_1d().numpy()
        along.append((rays.origin.numpy() + rays.direction.numpy() * lengths).T[active.numpy()])
        ends.append(vertex.position.numpy().T[hit])
        rays = bounce.rays
        active = dr.max(bounce.weight) > 0
    return ends, np.concatenate(along)


def _find_region(bundle: Bundle, camera: Camera, found: list[np.ndarray]) -> np.ndarray:
    """Around the camera, the scene's lamps, and nearly all that the view meets within two bounces."""
    seen, bounced, *_ = found
    if not len(seen):
        raise UnbakeError(f"The camera {camera.name!r} sees nothing. Aim it at the scene.")
    box = np.percentile(np.concatenate(found), (OUTLIER_PERCENT, 100 - OUTLIER_PERCENT), axis=0)
    matrices = [
        camera.world_from_camera,
        *(lamp.world_from_lamp for lamp in bundle.lamps if lamp.kind != "SUN"),
    ]
    points = np.concatenate([box, np.reshape(matrices, (-1, 4, 4))[:, :3, 3]])
    enclosed = len(bounced) > ENCLOSED * len(seen)
    margin = np.ptp(points, axis=0).max() * (ROOM_MARGIN if enclosed else OBJECT_MARGIN)
    return np.array([points.min(0) - margin, points.max(0) + margin])
