"""The facets of a whole picture, and the receivers between which they interpolate bounced light."""

import dataclasses
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.spatial import KDTree

from unbake_kernels.core.arrays import Vec3, upload
from unbake_kernels.integrators.gbuffer import DeepGBuffer, medium_facets, surface_facets

from ..shot import Shot
from .clusters import cluster

TILE = 1 << 16  # pixels at a time
MOST_RECEIVERS, PIXELS_A_RECEIVER = 8192, 6
NORMAL, VIEW, DIFFUSE, FACING, GRAZING = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 12), 12
ALBEDO, ALPHA, EXTENT = slice(13, 16), 16, 17


@dataclass(frozen=True)
class View:
    """As in `formats.proxy.Transfer`."""

    pixel: np.ndarray
    position: np.ndarray
    lobes: np.ndarray

    def subset(self, chosen: np.ndarray) -> "View":
        return View(self.pixel[chosen], self.position[chosen], self.lobes[chosen])

    def upload(self) -> DeepGBuffer:
        parts = (
            self.lobes[:, part] for part in (NORMAL, VIEW, DIFFUSE, FACING, GRAZING, ALBEDO, ALPHA, EXTENT)
        )
        return DeepGBuffer(*(columns(values) for values in (self.position, *parts)))

    def image(self, values: np.ndarray) -> np.ndarray:
        """(pixels, channels): the sum over each pixel's facets."""
        return np.stack([np.bincount(self.pixel, channel) for channel in values.T], 1).astype(np.float32)


def columns(values: np.ndarray, kind: type | None = None) -> Vec3:
    """One lane for each row."""
    if values.ndim == 1:
        return upload(values, kind, padded=False)
    vector = mi.Vector4u if kind else (mi.Vector3f, mi.Vector4f)[values.shape[1] - 3]
    return vector(*(columns(column, kind) for column in values.T))


def _table(facets: DeepGBuffer) -> np.ndarray:
    fields = (getattr(facets, field.name).numpy() for field in dataclasses.fields(facets))
    lanes = dr.width(facets)
    return np.nan_to_num(
        np.vstack([np.broadcast_to(a, (*a.shape[:-1], lanes)) for a in fields]).T, posinf=0, neginf=0
    )


def trace_view(shot: Shot, samples: int) -> tuple[View, np.ndarray]:
    """The view, and each pixel's alpha."""
    main, extra, alpha = [], [], []
    for first in range(0, shot.pixels, TILE):
        count = min(TILE, shot.pixels - first)
        pixel = dr.arange(mi.UInt32, count) + dr.opaque(mi.UInt32, first)
        facets, coverage = surface_facets(
            shot.scene, shot.cameras, pixel, dr.opaque(mi.UInt32, samples), shot.shown
        )
        dr.eval(facets, coverage)
        on_surfaces = len(facets)
        for medium in shot.scene.media if shot.shown is None else ():
            facets += medium_facets(shot.scene, shot.cameras, pixel, medium)
            dr.eval(facets)
        table = np.stack([_table(f) for f in facets], 1)
        lobes, rows = table[..., 3:], np.arange(count)
        weight = lobes[..., ALBEDO].sum(2) + lobes[..., FACING].sum(2)
        best = lobes[:, :on_surfaces, ALBEDO].sum(2).argmax(1)
        others = weight > 1e-5
        others[rows, best] = False
        main.append((first + rows, table[rows, best]))
        extra.append((first + others.nonzero()[0], table[others]))
        fog = np.minimum(lobes[:, on_surfaces:, ALBEDO].max(2).sum(1), 1)
        alpha.append(coverage.numpy() + (1 - coverage.numpy()) * fog)
    pixels, tables = (np.concatenate(part) for part in zip(*main, *extra, strict=True))
    return View(pixels.astype(np.int32), tables[:, :3], tables[:, 3:]), np.concatenate(alpha)


def _receiver_features(view: View, shot: Shot, count: int) -> np.ndarray:
    """A step of about 1 leads from one receiver to the next. Far things get fewer receivers, as they do pixels."""
    matrix, lobes = np.reshape(shot.camera.world_from_camera, (4, 4)), view.lobes
    eye = matrix[:3, 3] + matrix[:3, 2] * (shot.camera.span * shot.camera.orthographic)
    distance = np.maximum(np.linalg.norm(view.position - eye, axis=1, keepdims=True), 1e-9)
    direction = (view.position - eye) / distance
    spread = np.linalg.eigvalsh(np.cov(direction.T, bias=True))[1:].clip(1e-10)
    spacing = np.sqrt(12 * np.sqrt(spread.prod()) / count) * 1.5
    gloss = 1 - lobes[:, DIFFUSE].sum(1) / lobes[:, ALBEDO].sum(1)
    kind = np.stack([8 * gloss**2, (lobes[:, EXTENT] > 0) * 100], 1)
    return np.hstack([direction / spacing, np.log(distance) * (0.5 / spacing), lobes[:, NORMAL] * 2.5, kind])


def place_receivers(view: View, shot: Shot, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """For each facet its four nearest receivers, nearest first, and weights that fade out at the fifth."""
    lit = np.flatnonzero(view.lobes[:, ALBEDO].sum(1) > 0)
    receivers, weights = np.zeros((len(view.pixel), 4), np.uint16), np.zeros((len(view.pixel), 4), np.float16)
    if len(lit):
        count = int(np.clip(len(lit) // PIXELS_A_RECEIVER, 1, MOST_RECEIVERS))
        features = _receiver_features(view.subset(lit), shot, count)
        some = random.permutation(len(lit))[: count * 20]
        centres = cluster(features[some], np.sqrt(view.lobes[lit[some], ALBEDO].sum(1)), count).centres
        distance, nearest = KDTree(centres).query(features, 5, workers=-1)
        distance = np.minimum(distance, 1e6) + 1e-6
        weight = np.square(1 - np.square(distance[:, :4] / distance[:, 4:])) / (distance[:, :4] + 0.5) ** 2
        weight[:, 0] += 1e-9
        receivers[lit], weights[lit] = nearest[:, :4] % len(centres), weight / weight.sum(1, keepdims=True)
    return receivers, weights
