"""The deep G-buffer of a whole picture, and the receivers between which its fragments interpolate indirect light."""

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.spatial import KDTree

from unbake_kernels.bsdf.prefiltered import PrefilteredBSDF
from unbake_kernels.core.arrays import Float, UInt, Vec3, upload
from unbake_kernels.integrators.gbuffer import SURFACE_FRAGMENTS, DeepGBuffer, GBufferIntegrator

from ...formats.proxy import LOBE_COLUMNS, RECEIVERS
from ..shot import Shot
from .clusters import cluster

TILE = 1 << 16  # pixels at a time
FAINTEST = 1e-5  # albedo and reflectance, summed over RGB: a fainter fragment is dropped

MOST_RECEIVERS = 8192  # rows of the transfer matrix
FRAGMENTS_A_RECEIVER = 6  # at least, on average
POINTS_A_RECEIVER = 20  # fragments that are drawn to cluster
SOFTENING = 0.5  # steps, added to the distance by whose inverse square a receiver counts

# What sets two fragments apart, in steps from one receiver to the next.
SPACING_GAIN = 1.5  # a step, over the angle between receivers that lie evenly across the view
DEPTH_STEPS = 0.5  # for a change of ln(distance) as large as that angle
NORMAL_STEPS = 2.5  # for a unit of difference between their normals
GLOSS_STEPS = 8  # from matt to all specular
MEDIUM_STEPS = 100  # from a surface to a medium, so that they never share a receiver

# The columns of `View.lobes`. Stored proxies depend on them.
NORMAL = slice(0, 3)
VIEW = slice(3, 6)
DIFFUSE = slice(6, 9)
FACING = slice(9, 12)
GRAZING = 12
ALBEDO = slice(13, 16)
ALPHA = 16
EXTENT = 17


@dataclass(frozen=True)
class View:
    """One row for each fragment, as in `formats.proxy.Transfer`."""

    pixel: np.ndarray
    position: np.ndarray
    lobes: np.ndarray

    def subset(self, chosen: np.ndarray) -> "View":
        return View(self.pixel[chosen], self.position[chosen], self.lobes[chosen])

    def upload(self) -> DeepGBuffer:
        lobes = self.lobes
        bsdf = PrefilteredBSDF(
            normal=_vectors(lobes[:, NORMAL]),
            diffuse=_vectors(lobes[:, DIFFUSE]),
            facing=_vectors(lobes[:, FACING]),
            grazing=float_lanes(lobes[:, GRAZING]),
            albedo=_vectors(lobes[:, ALBEDO]),
            alpha=float_lanes(lobes[:, ALPHA]),
        )
        return DeepGBuffer(
            _vectors(self.position), _vectors(lobes[:, VIEW]), bsdf, float_lanes(lobes[:, EXTENT])
        )

    def image(self, values: np.ndarray) -> np.ndarray:
        """(pixels, channels): the sum over each pixel's fragments."""
        return np.stack([np.bincount(self.pixel, channel) for channel in values.T], 1).astype(np.float32)


def float_lanes(values: np.ndarray) -> Float:
    return upload(values, padded=False)


def index_lanes(values: np.ndarray) -> UInt:
    return upload(values, mi.UInt32, padded=False)


def _vectors(values: np.ndarray) -> Vec3:
    return mi.Vector3f(*map(float_lanes, values.T))


def _download(fragments: DeepGBuffer, pixel: np.ndarray) -> View:
    bsdf = fragments.bsdf
    position = np.empty((len(pixel), 3), np.float32)
    position[:] = fragments.position.numpy().T
    lobes = np.empty((len(pixel), LOBE_COLUMNS), np.float32)
    lobes[:, NORMAL] = bsdf.normal.numpy().T
    lobes[:, VIEW] = fragments.view.numpy().T
    lobes[:, DIFFUSE] = bsdf.diffuse.numpy().T
    lobes[:, FACING] = bsdf.facing.numpy().T
    lobes[:, GRAZING] = bsdf.grazing.numpy()
    lobes[:, ALBEDO] = bsdf.albedo.numpy().T
    lobes[:, ALPHA] = bsdf.alpha.numpy()
    lobes[:, EXTENT] = fragments.extent.numpy()
    return View(pixel, *(np.nan_to_num(x, posinf=0, neginf=0) for x in (position, lobes)))


def _trace_tile(shot: Shot, first: int, samples: int) -> tuple[View, View, np.ndarray]:
    """Each pixel's main fragment, the others that are not black, and its alpha."""
    count = min(TILE, shot.pixels - first)
    lanes = dr.arange(mi.UInt32, count) + dr.opaque(mi.UInt32, first)
    integrator = GBufferIntegrator(shot.scene, shot.cameras, lanes, shot.shown)
    fragments, coverage = integrator.on_surfaces(dr.opaque(mi.UInt32, samples))
    dr.eval(fragments, coverage)
    for medium in shot.scene.media if shot.shown is None else ():
        fragments += integrator.in_medium(medium)
        dr.eval(fragments)

    rows = np.arange(count)
    layers = [_download(layer, (first + rows).astype(np.int32)) for layer in fragments]
    deep = View(*(np.stack(field, 1) for field in zip(*(vars(x).values() for x in layers), strict=True)))
    albedo = deep.lobes[..., ALBEDO]  # (pixels, fragments, 3)
    main = np.zeros(deep.pixel.shape, bool)
    main[rows, albedo[:, :SURFACE_FRAGMENTS].sum(2).argmax(1)] = True
    others = ~main & (albedo.sum(2) + deep.lobes[..., FACING].sum(2) > FAINTEST)
    fog = np.minimum(albedo[:, SURFACE_FRAGMENTS:].max(2).sum(1), 1)
    return deep.subset(main), deep.subset(others), coverage.numpy() + (1 - coverage.numpy()) * fog


def trace_view(shot: Shot, samples: int) -> tuple[View, np.ndarray]:
    """The view, and each pixel's alpha."""
    tiles = [_trace_tile(shot, first, samples) for first in range(0, shot.pixels, TILE)]
    main, others, alpha = zip(*tiles, strict=True)
    fields = zip(*(vars(part).values() for part in main + others), strict=True)
    return View(*map(np.concatenate, fields)), np.concatenate(alpha)


def _receiver_features(view: View, shot: Shot, count: int) -> np.ndarray:
    """A step of about 1 leads from one receiver to the next. Far things get fewer receivers, as they do pixels."""
    lobes = view.lobes
    matrix = np.reshape(shot.camera.world_from_camera, (4, 4))
    eye = matrix[:3, 3] + matrix[:3, 2] * (shot.camera.span * shot.camera.orthographic)
    distance = np.maximum(np.linalg.norm(view.position - eye, axis=1, keepdims=True), 1e-9)
    direction = (view.position - eye) / distance
    spread = np.linalg.eigvalsh(np.cov(direction.T, bias=True))[1:].clip(1e-10)
    spacing = (
        np.sqrt(12 * np.sqrt(spread.prod()) / count) * SPACING_GAIN
    )  # an even spread's variance is 1 / 12
    gloss = 1 - lobes[:, DIFFUSE].sum(1) / lobes[:, ALBEDO].sum(1)
    kind = np.stack([GLOSS_STEPS * gloss**2, (lobes[:, EXTENT] > 0) * MEDIUM_STEPS], 1)
    depth = np.log(distance) * (DEPTH_STEPS / spacing)
    return np.hstack([direction / spacing, depth, lobes[:, NORMAL] * NORMAL_STEPS, kind])


def place_receivers(view: View, shot: Shot, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """For each fragment its `RECEIVERS` nearest, in order, and weights that fade out at the next one."""
    lit = np.flatnonzero(view.lobes[:, ALBEDO].sum(1) > 0)
    receivers = np.zeros((len(view.pixel), RECEIVERS), np.uint16)
    weights = np.zeros((len(view.pixel), RECEIVERS), np.float16)
    if len(lit):
        count = int(np.clip(len(lit) // FRAGMENTS_A_RECEIVER, 1, MOST_RECEIVERS))
        features = _receiver_features(view.subset(lit), shot, count)
        some = random.permutation(len(lit))[: count * POINTS_A_RECEIVER]
        centres = cluster(features[some], np.sqrt(view.lobes[lit[some], ALBEDO].sum(1)), count).centres
        distance, nearest = KDTree(centres).query(features, RECEIVERS + 1, workers=-1)
        distance, beyond = np.hsplit(np.minimum(distance, 1e6) + 1e-6, [RECEIVERS])
        weight = np.square(1 - np.square(distance / beyond)) / (distance + SOFTENING) ** 2
        weight[:, 0] += 1e-9
        receivers[lit] = nearest[:, :RECEIVERS] % len(centres)
        weights[lit] = weight / weight.sum(1, keepdims=True)
    return receivers, weights
