"""Kernels trust their indices, so a proxy's arrays are checked against each other before any runs."""

import itertools

import numpy as np

from unbake_kernels.bsdf.microfacet import COLUMNS, GRADES, TABLE_SIZE
from unbake_kernels.core.columns import columns_of
from unbake_kernels.fields.hashgrid import FEATURES
from unbake_kernels.integrators.focus import TOP_LEVEL
from unbake_kernels.integrators.fragments import Arrival
from unbake_kernels.integrators.surfels import NEIGHBOURS
from unbake_kernels.integrators.transfer import CELLS, LEAF, ORDERS
from unbake_kernels.integrators.transfer import KINDS as SCATTERINGS

from ..formats.free_view import FreeView
from ..formats.proxy import LOBE_COLUMNS, Network, Occluders, Proxy, Transfer
from .network.factored import LAMP_GRID, PIXEL_GRID, factored_sizes
from .network.model import ENTRIES, KINDS, LEVELS, PIXEL_FEATURES, layer_sizes
from .transfer.view import View

# The columns of a transfer's arrays; see `formats.proxy.Transfer`.
RECEIVERS_A_FRAGMENT = 4
PLANE_COLUMNS = 8
MOST_LAYERS = 63  # of a network


def _require(what: str, *conditions: object) -> None:
    if not all(conditions):
        raise ValueError(f"its {what} do not fit together")


def _within(indices: np.ndarray, end: int) -> bool:
    return indices.dtype.kind in "iu" and bool(((indices >= 0) & (indices < end)).all())


def _check_occluders(o: Occluders) -> None:
    count = len(o.corners)
    _require(
        "triangles", o.corners.shape == (count, 3, 3), o.slots.shape == (count,), np.isfinite(o.corners).all()
    )
    _require(
        "corners",
        o.uv is None or o.uv.shape == (count, 3, 2),
        o.colors is None or o.colors.shape == (count, 3, 4),
    )
    _require(
        "materials",
        _within(o.slots, len(o.materials)),
        *(m.alpha.texture < len(o.textures) for m in o.materials),
    )
    _require(
        "textures", *(t.pixels.ndim == 3 and t.pixels.shape[2] == 4 and t.pixels.size for t in o.textures)
    )
    _require("volumes", *(v.grid is None or (v.grid.ndim == 3 and v.grid.size) for v in o.volumes))


def _check_transfer(t: Transfer, pixels: int) -> None:
    _check_occluders(t.occluders)
    count = len(t.pixel)
    _, receivers, rank = t.left.shape
    shapes = [a.shape for a in (t.position, t.lobes, t.receivers, t.weights)]
    _require(
        "G-buffer's arrays",
        shapes == [(count, width) for width in (3, LOBE_COLUMNS, RECEIVERS_A_FRAGMENT, RECEIVERS_A_FRAGMENT)],
        _within(t.pixel, pixels),
        count >= pixels,
    )
    _require("matrices", len(t.left) == 3, t.right.shape[:2] == (3, rank), _within(t.receivers, receivers))
    _check_sources(t, t.right.shape[2], len(t.occluders.slots), len(t.occluders.volumes))


def _check_tree(what: str, planes: np.ndarray, children: np.ndarray, leaves: int) -> None:
    nodes = len(planes)
    inner = children < LEAF
    _require("planes", nodes, planes.shape == (nodes, PLANE_COLUMNS), children.shape == (nodes, 2))
    descends = (children > np.arange(nodes)[:, None]).all()
    _require(what, descends, _within(children[inner], nodes), _within(children[~inner] - LEAF, leaves))


def _check_sources(t: Transfer | FreeView, clusters: int, triangles: int, volumes: int) -> None:
    _check_tree("source clusters", t.planes, t.children, clusters)
    _require("source clusters", t.groups is None or t.groups.shape[1:3] == (ORDERS, len(SCATTERINGS)))
    patches = 2 * int(np.square(t.cuts.astype(np.int64)).sum()) + volumes * CELLS**3
    _require("patches", t.cuts.shape == (triangles,), t.cuts.min() > 0, t.importance.shape[1:] == (3,))
    _require("patches", len(t.importance) >= patches)  # those of copies are counted when its scene is built


def _check_free_view(free: FreeView) -> None:
    """Its triangles are counted when its scene is built."""
    surfels = free.surfels
    _check_sources(free, len(free.groups), len(free.cuts), len(free.scene.volumes))
    _check_tree("surfels", surfels.planes, surfels.children, len(surfels.table))
    _require("surfels", surfels.neighbours.shape[1] == NEIGHBOURS)


def _check_columns(t: Transfer) -> None:
    _require(
        "levels of defocus", *(abs(level) <= TOP_LEVEL for level in (t.defocus.levels if t.defocus else ()))
    )
    tables = 0 if t.albedo_tables is None else t.albedo_tables.size // (TABLE_SIZE**2 * COLUMNS)
    _require(
        "BSDF's tables", *(_within(x, tables) for name, x in t.columns.items() if name.endswith("table"))
    )
    is_graded = "whole.matt" in t.columns and "whole.shading.table" not in t.columns
    _require("BSDF's tables", tables >= GRADES or not is_graded)
    one = View(t.pixel, t.position, t.lobes, t.columns).subset(np.zeros(1, int))
    kinds = {name: type(column) for name, column in columns_of(one.upload().arrival).items()}
    _require("G-buffer's columns", kinds == {k: type(x) for k, x in columns_of(Arrival.straight()).items()})


def check_network(n: Network, pixels: int) -> None:
    """Raises ValueError."""
    _require(
        "features", n.features.shape in ((pixels, 0), (pixels, PIXEL_FEATURES)), 0 < n.depth <= MOST_LAYERS
    )
    grids, networks = [(LEVELS, ENTRIES, FEATURES)] * len(KINDS), [layer_sizes(n)] * len(KINDS)
    if s := n.surfaces:
        grids, networks = [PIXEL_GRID, LAMP_GRID], factored_sizes(n.width, n.depth)
        shapes = [x.shape for x in (s.position, s.lobes, s.picture_from_world)]
        _require("surfaces", shapes == [(2, pixels, 3), (2, pixels, LOBE_COLUMNS), (4, 4)])
        _require("surfaces", *(np.isfinite(x).all() for x in (s.position, s.lobes, s.picture_from_world)))
    _require("sizes of lamps", len(n.radii) == 2 and n.radii[1] > 0)
    _require("grids", [grid.shape for grid in n.grids] in ([], grids))
    counts = [(sum(a * b for a, b in itertools.pairwise(sizes)),) for sizes in networks]
    _require("weights", [w.shape for w in n.weights] == counts)


def check_proxy(proxy: Proxy) -> None:
    """Raises ValueError."""
    width, height = proxy.info.size
    _require("places", proxy.places.shape[1:] == (3,), len(proxy.places), len(proxy.info.region) == 6)
    if proxy.free:
        return _check_free_view(proxy.free)
    _require(
        "layers",
        set(proxy.layers) == set(proxy.info.layers),
        proxy.alpha.shape == (height, width),
        *(i.shape == (height, width, 3) for i in proxy.layers.values()),
    )
    _require("models", (proxy.transfer is None) != (proxy.network is None))
    for transfer in proxy.transfers():
        _check_transfer(transfer, width * height)
        _check_columns(transfer)
    if proxy.network:
        _require("models", (proxy.info.scheme or "pool") == proxy.network.scheme)
        check_network(proxy.network, width * height)
