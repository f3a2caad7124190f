"""Measuring the transfer matrix. Paths are added up as they are traced, so none is ever stored."""

from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from scipy.spatial import KDTree

from unbake_kernels.core.arrays import Float, upload
from unbake_kernels.core.columns import gathered
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.integrators.stored_paths import LARGEST_HALF
from unbake_kernels.integrators.transfer import (
    FEATURE_POSITION,
    FEATURE_SIDE,
    FEATURE_SPECULAR,
    FEATURE_WEIGHT,
    FEATURES,
    KINDS,
    ORDERS,
    ClusterTree,
    ImportanceIntegrator,
    TransferSums,
)
from unbake_kernels.lights.patches import Patches

from ...device import to_torch, torch_device
from ..shot import Shot
from .clusters import Clusters, cluster
from .factors import factorise
from .occluders import patch_areas
from .tallies import Tallies
from .view import (
    ALBEDO,
    LOCAL_NAMES,
    View,
    float_lanes,
    index_lanes,
    trained_fragments,
)

PATHS_A_STEP = 1 << 20  # about
MOST_SAMPLES_A_STEP = 32  # paths from each fragment, for a small picture
MOST_PATCHES = 200_000  # besides one for each triangle
PATCHES_A_PIXEL = 2  # likewise, for a small picture
PRIOR_HITS = 4  # a patch with fewer hits than this takes its importance mostly from the rest of its part
HIT_THROUGHPUT = 0.4  # about what each hit brings

MOST_CLUSTERS = 2048  # columns of the matrix
CLUSTERING_PATHS = 1 << 16  # whose vertices are clustered, at most ...
CLUSTERING_PATHS_A_PIXEL = 4  # ... and for a small picture
VERTICES_A_CLUSTER = 60  # at least, on average
FALLOFF_POWER = 4  # of a vertex's weight beyond the region, where light is dim and even
TURN_DISTANCE = 3  # cluster spacings that count as much as a turn of one radian
CAUSTIC_TURN_DISTANCE = 15  # more, if all sources are on mirrors and glass, whose light goes by direction
SPECULAR_TURNS = 4  # radians that count as much as being on a mirror or glass


class Sources(NamedTuple):
    """The fields of that name in `formats.proxy.Transfer`."""

    planes: np.ndarray
    children: np.ndarray
    cuts: np.ndarray
    importance: np.ndarray
    groups: np.ndarray


class MatrixFit:
    def __init__(
        self,
        shot: Shot,
        view: View,
        interpolation: tuple[np.ndarray, np.ndarray],
        integrator: type[ImportanceIntegrator],
        random: np.random.Generator,
        seed: int,
        pixels: int,
        earlier: Tallies | None,
    ) -> None:
        """`interpolation` is each fragment's receivers and weights. The sources are as fine as `pixels` need."""
        self.shot = shot
        self.view = view
        self.seed = seed
        self.receivers, self.weights = interpolation
        self.nearest = self.receivers[:, 0]
        self.trained = trained = trained_fragments(view)
        lit = view.lobes[:, ALBEDO].sum(1) > 0
        trained |= lit & ~np.isin(self.nearest, self.nearest[trained & lit])  # every receiver needs some
        order = np.argsort(self.nearest, kind="stable")  # keeps a row of the matrix in the cache
        self.order = order[trained[order]]
        self.fragments = view.subset(self.order).upload()
        corner, size = (
            dr.opaque(mi.Vector3f, list(v)) for v in (shot.region[0], np.ptp(shot.region, axis=0))
        )
        self.integrator = integrator(shot.scene, corner, size, shot.bundle.film.max_bounces)
        self.clusters = earlier.senders if earlier else self._place_clusters(random, pixels)
        self.tree = ClusterTree(upload(self.clusters.planes), upload(self.clusters.children, mi.UInt32))
        budget = min(MOST_PATCHES, PATCHES_A_PIXEL * pixels)
        self.patches = Patches.build(shot.triangles.areas, budget, shot.triangles.repeats)
        self.areas = patch_areas(self.patches, shot.bundle.volumes)
        self.rows = int(self.receivers.max()) + 1
        self.columns = len(self.clusters.centres)
        self.first_entry = index_lanes(self.nearest[self.order].astype(np.int64) * self.columns)
        self.nearness = (
            self._nearness()
            if LOCAL_NAMES[0] in view.columns and "subsurface" in shot.scene.materials.lobes
            else None
        )

        self.matrix = dr.zeros(mi.Float, self.rows * self.columns * 3)
        sums: list[np.ndarray] = [
            np.zeros((self.columns * ORDERS * len(KINDS), 3)),
            np.zeros((len(self.areas), 3)),
            np.zeros((len(view.pixel), 3 if self.nearness is None else 6), np.float32),
        ]
        self.samples = 0
        if earlier:
            matrix, *sums = earlier.sums
            if len(sums[0]) == self.columns:  # an earlier release's, which count as one diffuse bounce
                groups = np.zeros((self.columns, ORDERS, len(KINDS), 3))
                groups[:, 1, 0] = sums[0]
                sums[0] = groups.reshape(-1, 3)
            if len(sums[1]) != len(self.areas):  # an earlier release stored what are copies now
                sums[1] = np.zeros((len(self.areas), 3))
            self.matrix = upload(matrix, padded=False)
            self.samples = earlier.samples
        self._totals, self._patch_sums, self._ambient, self._order = (
            torch.tensor(x, device=torch_device()) for x in (*sums, self.order)
        )
        if earlier and not sums[1].any():
            self.step(0, 0)

    @property
    def totals(self) -> np.ndarray:
        """(clusters * orders * kinds, 3). Like the next two, it stays on the device until it is asked for."""
        return self._totals.cpu().numpy()

    @property
    def patch_sums(self) -> np.ndarray:
        return self._patch_sums.cpu().numpy()

    @property
    def ambient(self) -> np.ndarray:
        return self._ambient[:, :3].cpu().numpy()

    def _nearness(self) -> Float:
        """For each fragment, about how far apart the source clusters around it are."""
        centres = self.clusters.centres[:, FEATURE_POSITION]
        distance, _ = KDTree(centres).query(self.view.position[self.order], [min(2, len(centres))])
        return float_lanes(distance)

    def sums(self) -> list[np.ndarray]:
        """Those of `Tallies`."""
        return [self.matrix.numpy(), self.totals, self.patch_sums, self._ambient.cpu().numpy()]

    def paths(self) -> np.ndarray:
        """(receivers, 1): how many have started from each, but at least one."""
        sending = self.trained & (self.view.lobes[:, ALBEDO].sum(1) > 0)
        return np.maximum(np.bincount(self.nearest, sending, self.rows)[:, None] * self.samples, 1)

    def _place_clusters(self, random: np.random.Generator, pixels: int) -> Clusters:
        region = self.shot.region
        paths = min(CLUSTERING_PATHS, CLUSTERING_PATHS_A_PIXEL * pixels)
        fragments = self.view.subset(random.choice(np.flatnonzero(self.trained), paths)).upload()
        sampler = Sampler.independent(dr.opaque(mi.UInt32, self.seed), dr.arange(mi.UInt32, paths))
        vertices = self.integrator.record_vertices(fragments, sampler).numpy().reshape(-1, FEATURES)
        vertices = vertices[vertices[:, FEATURE_WEIGHT] > 0]
        if not len(vertices):  # light that leaves the fragments meets nothing
            vertices = np.ones((1, FEATURES), np.float32)
        count = int(np.clip(len(vertices) // VERTICES_A_CLUSTER, 1, MOST_CLUSTERS))
        position = vertices[:, FEATURE_POSITION]
        beyond = np.linalg.norm(position - position.clip(*region), axis=1)
        weights = vertices[:, FEATURE_WEIGHT] / (1 + beyond / np.ptp(region, axis=0).mean()) ** FALLOFF_POWER
        spread = np.linalg.norm(np.subtract(*np.percentile(position, (90, 10), axis=0))) + 1e-6
        caustic = np.average(vertices[:, FEATURE_SPECULAR], weights=weights)
        turn = (TURN_DISTANCE + CAUSTIC_TURN_DISTANCE * caustic) * spread / np.sqrt(count)
        scale = np.ones(FEATURES, np.float32)
        scale[FEATURE_SPECULAR] = SPECULAR_TURNS * turn
        scale[FEATURE_SIDE] = turn
        scaled = cluster((vertices * scale)[:, :FEATURE_WEIGHT], weights, count)
        return Clusters(scaled.planes * scale, scaled.children, scaled.centres)

    def step(self, index: int, progress: float) -> None:
        count = len(self.order)
        samples = min(max(PATHS_A_STEP // count, 1), MOST_SAMPLES_A_STEP)
        lane = dr.arange(mi.UInt32, count * samples)
        fragment = lane // samples
        counter = dr.opaque(mi.UInt32, self.samples) + lane % samples
        sampler = Sampler.stratified(dr.opaque(mi.UInt32, self.seed), fragment, counter)
        sums = TransferSums(
            self.matrix,
            dr.zeros(mi.Float, 4 * len(self._totals)),
            dr.zeros(mi.Float, 4 * len(self._patch_sums)),
        )
        fragments = gathered(self.fragments, fragment)
        first_entry = dr.gather(mi.UInt32, self.first_entry, fragment)
        nearness = mi.Float(0) if self.nearness is None else dr.gather(mi.Float, self.nearness, fragment)
        found = self.integrator.accumulate(
            fragments, first_entry, nearness, sampler, self.tree, self.patches, sums
        )
        own = found[: self._ambient.shape[1] // 3]  # the ambient light, and then any from beneath the surface
        dr.eval(own, sums)
        self._ambient[self._order] += torch.cat(
            [to_torch(x).nan_to_num().view(3, count, samples).sum(2) for x in own]
        ).T
        self._totals += to_torch(sums.totals).view(-1, 4)[:, :3]
        self._patch_sums += to_torch(sums.patches).view(-1, 4)[:, :3]
        self.samples += samples

    def _importance(self) -> np.ndarray:
        """Per area. Tiny patches are seldom hit, so each is drawn towards the mean of its side of its part."""
        triangles = self.shot.triangles
        parts = triangles.parts
        if triangles.repeats:
            parts = np.r_[parts, np.searchsorted(triangles.part_instances, triangles.repeats.instance)]
        parts = parts[self.patches.triangle.numpy()[: self.patches.count]]
        groups = (parts[:, None] * 2 + (0, 1)).ravel()
        groups = np.pad(groups, (0, len(self.patch_sums) - len(groups)), constant_values=groups.max() + 1)
        sums = np.stack([np.bincount(groups, channel) for channel in self.patch_sums.T], 1)
        mean = (sums / np.maximum(np.bincount(groups, self.areas), 1e-30)[:, None])[groups]
        prior = PRIOR_HITS * HIT_THROUGHPUT / np.maximum(mean.mean(1), 1e-20)  # an area
        density = (self.patch_sums + prior[:, None] * mean) / (self.areas + prior)[:, None]
        density[~self.patch_sums.any(1) & (self.areas > prior)] = 0
        return (density / max(density.mean(1) @ self.areas, 1e-30)).astype(np.float32)

    def _smoothed(self, sums: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """Means by receiver of the fragments' sums, interpolated at each fragment."""
        means = np.stack([np.bincount(self.nearest, c, len(paths)) for c in sums.T], 1) / paths
        return np.einsum("fk,fkc->fc", self.weights, means[self.receivers])

    def measured(self) -> np.ndarray:
        """(receivers, clusters, 3): the sums of the `paths`."""
        return self.matrix.numpy().reshape(self.rows, self.columns, 3)

    def shares(self) -> np.ndarray:
        """(3, clusters): each one's share of all that was `measured`, by which its column must be divided."""
        totals = self.totals.reshape(self.columns, -1, 3).sum(1)
        return np.maximum(totals.T / max(totals.sum() / 3, 1e-30), 1e-9).astype(np.float32)

    def sources(self) -> Sources:
        groups = self.totals.reshape(self.columns, ORDERS, len(KINDS), 3)
        return Sources(
            self.clusters.planes,
            self.clusters.children,
            self.patches.cuts.numpy()[: len(self.shot.triangles.areas)].astype(np.uint8),
            self._importance(),
            halved(groups / np.maximum(groups.sum((1, 2), keepdims=True), 1e-30)),
        )

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """`left` and `right` of `formats.proxy.Transfer`."""
        left, right = factorise(self.measured(), self.receivers, self.weights)
        return left / self.paths().astype(np.float32), right / self.shares()[:, None]


def halved(values: np.ndarray) -> np.ndarray:
    return values.clip(-LARGEST_HALF, LARGEST_HALF).astype(np.float16) if values.dtype.kind == "f" else values
