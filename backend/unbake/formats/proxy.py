"""A proxy: one camera's view, ready for any lamps. Pixels are counted row by row from the top.

Its `ProxyInfo` is in the user's world. All other positions are measured from `ProxyInfo.origin`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .bundle import (
    Bundle,
    Camera,
    Film,
    Lamp,
    Material,
    SceneFingerprint,
    Texture,
    Volume,
    check_bundle,
    check_looks,
    check_origin,
)
from .checks import indices, require, shaped
from .free_view import FreeView, check_free_view, check_originals
from .network import Network as Network
from .origin import ZERO, moved_points
from .residual import Residual, check_residual
from .store import FileFormat
from .visibility import ALL_RAYS, SHADOW, UNLIMITED
from .world import Glimpses, Panorama, check_glimpses, check_panorama

WORLD = ""  # the name of the world's layer; the others are named after their materials
SUFFIX = ".proxy"
LOBE_COLUMNS = 18  # of `Transfer.lobes`
RECEIVERS = 4  # that each fragment's bounced light is interpolated from
REGION_SLACK = 1e-4  # scene units: a lamp that rounding has put this far beyond the region is still in it


@dataclass(frozen=True)
class ProxyInfo:
    camera: Camera
    size: tuple[int, ...]  # width, height
    model: str
    region: tuple[float, ...]  # the lowest and the highest corner of the box for lamps
    layers: dict[str, tuple[float, ...]]  # the colour, times strength, that each had in the scene
    collection: str = ""  # if set, all else is held out
    marks: SceneFingerprint = field(default_factory=SceneFingerprint)
    figures: dict[str, float] = field(default_factory=dict)
    origin: tuple[float, ...] = ZERO  # of the bundle that it was trained on
    lamps: list[Lamp] | None = None  # the scene's own; None in the proxies of earlier releases
    film: Film = field(default_factory=Film)  # the scene's, whatever the proxy's size
    links: tuple[str, ...] = ()  # the collections of light and shadow linking that it knows
    lamp_shaders: tuple[str, ...] = ()  # the lamps' graphs that it holds
    # Whether it shows any camera. `camera` and `size` are then only the default, and `cameras` the scene's.
    free_view: bool = False
    cameras: list[Camera] = field(default_factory=list)
    holds_world: bool = False  # whether it has `Proxy.world`, and so can turn the world of training
    scheme: str = ""  # of a network; empty in the proxies of earlier releases, which had only the pool

    def moved(self, offset: ArrayLike) -> Self:
        """The info of the same proxy, with its whole scene moved."""
        return replace(
            self,
            camera=self.camera.moved(offset),
            region=moved_points(self.region, offset),
            origin=moved_points(self.origin, offset),
            cameras=[camera.moved(offset) for camera in self.cameras],
            lamps=self.lamps and [lamp.moved(offset) for lamp in self.lamps],
        )

    def is_outside(self, lamp: Lamp) -> bool:
        position = np.reshape(lamp.world_from_lamp, (4, 4))[:3, 3]
        low, high = np.reshape(self.region, (2, 3))
        inside = (low <= position + REGION_SLACK).all() and (position - REGION_SLACK <= high).all()
        return lamp.kind != "SUN" and not inside

    def supports(self, lamp: Lamp) -> bool:
        return self.model == "transfer" or self.scheme == "paths" or lamp.kind in ("POINT", "AREA")

    @property
    def lack(self) -> str:
        """Why it does not support a lamp, and what to do."""
        if self.scheme:
            return "a network of the pool scheme knows only point and area lamps. Train again, by the paths scheme."
        return "this is an older network, which knows only point and area lamps. Train again, to add suns and spots."

    def doubts(self, lamps: list[Lamp]) -> list[str]:
        """Warnings about lamps that it cannot show well."""
        shining = (lamp for lamp in lamps if any(lamp.power))
        return [f"The lamp {lamp.name!r} {doubt}" for lamp in shining for doubt in self._doubts(lamp)]

    def _doubts(self, lamp: Lamp) -> Iterator[str]:
        if not self.supports(lamp):
            yield f"is left out: {self.lack}"
            return
        if self.is_outside(lamp):
            yield "is outside the trained region, so it may look wrong. Move it, or train with a larger region."
        if self.model != "transfer":
            if ignored := _beyond_networks(lamp):
                yield f"is shown without its {', '.join(ignored)}, which networks lack. Use the transfer model."
            return
        for collection in sorted({lamp.linking.receivers, lamp.linking.blockers} - {"", *self.links}):
            yield f"is shown without its link to {collection!r}, which no light had in training. Train again."
        if lamp.shader and lamp.shader not in self.lamp_shaders:
            yield "is shown without its nodes, which are not those of a lamp in training. Train again."


def _beyond_networks(lamp: Lamp) -> list[str]:
    settings = {
        "ray visibility": lamp.camera_visible or lamp.rays | SHADOW != ALL_RAYS,
        "Cast Shadow setting": not lamp.rays & SHADOW,
        "light linking": lamp.linking.receivers,
        "shadow linking": lamp.linking.blockers,
        "Max Bounces": lamp.max_bounces < UNLIMITED,
        "nodes": lamp.shader,
    }
    return [name for name, used in settings.items() if used]


@dataclass(frozen=True)
class Occluders:
    """As much of the scene as shadows and photons need."""

    corners: np.ndarray  # (triangles, 3, 3) float32
    slots: np.ndarray  # (triangles,) into `materials`
    materials: list[Material]  # without textures, but for alpha
    textures: list[Texture]
    volumes: list[Volume]
    uv: np.ndarray | None = None
    colors: np.ndarray | None = None
    # Where visibility, graphs or copies matter: the same triangles, with what those need.
    scene: Bundle | None = None
    originals: np.ndarray | None = None  # (instances,) of that: the one that each is a copy of, or itself


@dataclass(frozen=True)
class Defocus:
    """How fragments that are blurred by each level's radius add up; see `proxy.transfer.bokeh`."""

    levels: tuple[int, ...]
    factors: np.ndarray  # (levels, height, width) float16


@dataclass(frozen=True)
class Transfer:
    """A deep G-buffer, and the matrix that carries light from source clusters to its receivers.

    A fragment is one of the G-buffer's entries. The first are each pixel's main one, in order.
    """

    occluders: Occluders
    pixel: np.ndarray  # (fragments,) int32, rising after the main ones
    position: np.ndarray  # (fragments, 3) float32
    lobes: np.ndarray  # (fragments, 18) float16: its columns are named in `proxy.transfer.view`
    receivers: np.ndarray  # (fragments, 4) uint16
    weights: np.ndarray  # (fragments, 4) float16
    planes: np.ndarray  # (nodes, 8) float32
    children: np.ndarray  # (nodes, 2) uint32
    cuts: np.ndarray  # (triangles,) uint8: see `Patches`
    importance: np.ndarray  # (patches, 3) float32
    left: np.ndarray  # (3, receivers, rank) float32: the matrix of each colour is left @ right
    right: np.ndarray  # (3, rank, source clusters) float32
    columns: dict[str, np.ndarray] = field(
        default_factory=dict
    )  # (fragments,) each: the G-buffer's other fields
    albedo_tables: np.ndarray | None = None  # float32, that the BSDF in those reads
    groups: np.ndarray | None = None  # (source clusters, orders, kinds, 3) float16: their shares of its light
    defocus: Defocus | None = None


@dataclass(frozen=True)
class Catchers:
    """Shadow catchers, which the proxy's own model and layers leave out. A shadow is the ratio of two pictures."""

    coverage: np.ndarray  # (height, width) float16
    caught: Transfer  # the light on them
    unshadowed: Transfer  # the same if nothing else were there
    # (3, height, width, 3) float32: those two pictures under each layer, and the world behind everything
    layers: dict[str, np.ndarray]
    opaque: np.ndarray | None = None  # (height, width) float16: the picture's alpha, if the world fills it


@dataclass(frozen=True)
class Proxy:
    info: ProxyInfo
    alpha: np.ndarray  # (height, width) float16
    layers: dict[str, np.ndarray]  # (height, width, 3) float32, for a colour of 1
    places: np.ndarray  # (n, 3): points of the region that light the view, at which to start a search
    transfer: Transfer | None = None
    network: Network | None = None
    catchers: Catchers | None = None
    world: Panorama | None = None  # of training, for a colour of 1
    free: FreeView | None = None  # it has no pictures, so `alpha` and `layers` are then empty
    glimpses: Glimpses | None = None
    residual: Residual | None = None  # on top of `transfer`

    def transfers(self) -> list[Transfer]:
        others = [self.catchers.caught, self.catchers.unshadowed] if self.catchers else []
        return [self.transfer, *others] if self.transfer else others


def _check_transfer(transfer: Transfer, pixels: int) -> None:
    scene = transfer.occluders
    fragments = len(transfer.pixel)
    check_looks(scene.materials, scene.textures, scene.volumes)
    indices("a triangle's material", scene.slots, len(scene.materials))
    for array, shape in (
        (scene.corners, (3, 3)),
        (scene.uv, (3, 2)),
        (scene.colors, (3, 4)),
        (transfer.cuts, ()),
    ):
        shaped("the triangles", array, len(scene.slots), *shape)
    for array, width in (
        (transfer.position, 3),
        (transfer.lobes, LOBE_COLUMNS),
        (transfer.receivers, RECEIVERS),
        (transfer.weights, RECEIVERS),
    ):
        shaped("the fragments", array, fragments, width)
    shaped("the matrix", transfer.left, 3, -1, -1)
    shaped("the matrix", transfer.right, 3, transfer.left.shape[2], -1)
    shaped("the tree", transfer.children, len(transfer.planes), 2)
    indices("a fragment's pixel", transfer.pixel, pixels)
    indices("a fragment's receiver", transfer.receivers, transfer.left.shape[1])
    require(fragments >= pixels, "the number of fragments")
    for column in transfer.columns.values():
        shaped("the fragments", column, fragments)
    shaped("the matrix", transfer.groups, transfer.right.shape[2], -1, -1, 3)
    if scene.scene:
        check_bundle(scene.scene)
        check_originals(scene.originals, scene.scene)


def _check(proxy: Proxy) -> None:
    width, height = proxy.info.size
    network = proxy.network
    require(proxy.info.free_view == (proxy.free is not None), "the model")
    if proxy.free:
        check_free_view(proxy.free, proxy.info.layers)
    else:
        shaped("the picture", proxy.alpha, height, width)
    for layer in proxy.layers.values():
        shaped("a layer", layer, height, width, 3)
    require(
        sum(x is not None for x in (proxy.transfer, network, proxy.free)) == 1
        and len(proxy.info.region) == 6,
        "the model",
    )
    check_origin(proxy.info.origin)
    check_bundle(
        Bundle(
            cameras=[proxy.info.camera, *proxy.info.cameras],
            lamps=proxy.info.lamps or [],
            film=proxy.info.film,
        )
    )
    for transfer in proxy.transfers():
        _check_transfer(transfer, width * height)
        if defocus := transfer.defocus:
            shaped("the depth of field", defocus.factors, len(defocus.levels), height, width)
            require(proxy.info.camera.aperture and "arrival.level" in transfer.columns, "the depth of field")
    if proxy.residual:
        own = proxy.transfer
        require(own and not (own.defocus or proxy.catchers), "the residual")
        assert own
        matrix = own.left.shape[1], own.right.shape[2]
        check_residual(proxy.residual, width * height, len(own.cuts), matrix, LOBE_COLUMNS)
    if catchers := proxy.catchers:
        require(proxy.transfer and set(catchers.layers) == set(proxy.layers), "the shadow catchers")
        for image in (catchers.coverage, catchers.opaque):
            shaped("the shadow catchers", image, height, width)
        for layer in catchers.layers.values():
            shaped("the shadow catchers", layer, 3, height, width, 3)
    if proxy.world:
        check_panorama(proxy.world)
    if proxy.glimpses:
        check_glimpses(proxy.glimpses, width, height)
    if network:
        shaped("the features", network.features, width * height, -1)


# Version 1 had no origin, and version 2 no UDIM textures. Version 3 had no lighting of its own, visibility, graphs,
# shadow catchers or depth of field. Version 4 had no world or free view, and its networks no suns or spots.
# Version 5 had no copies.
PROXY = FileFormat(Proxy, "proxy", "proxy.json", 6, "Train the proxy again.", _check)


def read_info(path: Path) -> ProxyInfo:
    return PROXY.load_part(path, "info")
