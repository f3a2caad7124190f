"""Measuring the transfer matrix. Paths are added up as they are traced, so none is ever stored."""

import drjit as dr
import mitsuba as mi
import numpy as np

from unbake_kernels.core.arrays import upload
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.integrators.transfer import Pilot, Sums, Tally, Tree
from unbake_kernels.lights.patches import Patches

from ...denoise import denoise
from ...formats.proxy import Transfer
from ...formats.settings import ProxySettings
from ...monitor import Monitor
from ...training.loop import Budget, train
from ..checkpoint import Checkpoints, Tallies
from ..layers import exposed
from ..shot import Shot
from .clusters import Clusters, cluster
from .factors import factorise
from .occluders import site_areas, strip
from .view import ALBEDO, NORMAL, View, columns, place_receivers, trace_view

MOST_SENDERS, MOST_PATCHES = 2048, 200_000
PATHS_A_STEP, PILOT_PATHS = 1 << 20, 1 << 16
PRIOR_HITS = 4  # a site with fewer hits than this takes its importance mostly from the rest of its part


class TransferFit:
    def __init__(self, shot: Shot, view: View, seed: int, earlier: Tallies | None = None) -> None:
        self.shot, self.view, self.seed, random = shot, view, seed, np.random.default_rng(seed)
        self.receivers, self.weights = (
            (earlier.receivers, earlier.weights) if earlier else place_receivers(view, shot, random)
        )
        self.order = np.argsort(self.receivers[:, 0], kind="stable")  # keeps a row of the matrix in the cache
        self.facets = view.subset(self.order).upload()
        region = (dr.opaque(mi.Vector3f, list(v)) for v in (shot.region[0], np.ptp(shot.region, axis=0)))
        self.survey = shot.scene, tuple(region), shot.bundle.film.max_bounces
        self.senders = earlier.senders if earlier else self._place_senders(random)
        self.tree = Tree(upload(self.senders.planes), upload(self.senders.children, mi.UInt32))
        self.patches = Patches.build(shot.triangles.areas, min(MOST_PATCHES, 2 * shot.pixels))
        self.areas = site_areas(self.patches, shot.bundle.volumes)
        self.shape = int(self.receivers.max()) + 1, len(self.senders.centres), 3
        self.first_entry = columns(self.receivers[self.order, 0].astype(np.int64) * self.shape[1], mi.UInt32)
        self.matrix = dr.zeros(mi.Float, int(np.prod(self.shape)))
        self.totals, self.sites = np.zeros((self.shape[1], 3)), np.zeros((len(self.areas), 3))
        self.ambient, self.samples = np.zeros((len(self.order), 3), np.float32), 0
        if earlier:
            matrix, self.totals, self.sites, self.ambient = earlier.sums
            self.matrix, self.samples = upload(matrix, padded=False), earlier.samples

    def tallies(self, alpha: np.ndarray) -> Tallies:
        sums = [self.matrix.numpy(), self.totals, self.sites, self.ambient]
        return Tallies(self.view, alpha, self.receivers, self.weights, self.senders, sums, self.samples)

    def _place_senders(self, random: np.random.Generator) -> Clusters:
        count = min(PILOT_PATHS, 4 * self.shot.pixels)
        facets = self.view.subset(random.integers(len(self.view.pixel), size=count)).upload()
        sampler = Sampler.independent(dr.opaque(mi.UInt32, self.seed), dr.arange(mi.UInt32, count))
        vertices = Pilot(*self.survey).vertices(facets, sampler).numpy().reshape(-1, 8)
        vertices = vertices[vertices[:, 7] > 0]
        if not len(vertices):  # light that leaves the facets meets nothing
            vertices = np.ones((1, 8), np.float32)
        count = int(np.clip(len(vertices) // 60, 1, MOST_SENDERS))
        # Far from the region lamps are dim and even, so few senders will do there.
        beyond = np.linalg.norm(vertices[:, :3] - vertices[:, :3].clip(*self.shot.region), axis=1)
        weights = vertices[:, 7] / (1 + beyond / np.ptp(self.shot.region, axis=0).mean()) ** 4
        spread = np.linalg.norm(np.subtract(*np.percentile(vertices[:, :3], (90, 10), axis=0))) + 1e-6
        turn = 3 * spread / np.sqrt(count)  # the distance that counts as much as a turn of one radian
        scale = np.array([1, 1, 1, 4 * turn, turn, turn, turn, 1], np.float32)
        found = cluster((vertices * scale)[:, :7], weights, count)
        return Clusters(found.planes * scale, found.children, found.centres)

    def step(self, index: int, progress: float) -> None:
        count = len(self.order)
        samples = min(max(PATHS_A_STEP // count, 1), 32)
        lane = dr.arange(mi.UInt32, count * samples)
        facet = lane // samples
        counter = dr.opaque(mi.UInt32, self.samples) + lane % samples
        sampler = Sampler.stratified(dr.opaque(mi.UInt32, self.seed), facet, counter)
        sums = Sums(
            self.matrix, dr.zeros(mi.Float, 4 * len(self.totals)), dr.zeros(mi.Float, 4 * len(self.sites))
        )
        facets = dr.gather(type(self.facets), self.facets, facet)
        first_entry = dr.gather(mi.UInt32, self.first_entry, facet)
        ambient = Tally(*self.survey).add(facets, first_entry, sampler, self.tree, self.patches, sums)
        dr.eval(ambient, sums)
        self.ambient[self.order] += np.nan_to_num(ambient.numpy()).reshape(3, count, samples).sum(2).T
        self.totals += sums.totals.numpy().reshape(-1, 4)[:, :3]
        self.sites += sums.sites.numpy().reshape(-1, 4)[:, :3]
        self.samples += samples

    def preview(self) -> np.ndarray:
        image = self.view.image(self.ambient * self.view.lobes[:, ALBEDO])
        return exposed(image).reshape(1, *self.shot.size[::-1], 3)

    def _importance(self) -> np.ndarray:
        """Per area. Tiny patches are seldom hit, so each is drawn towards the mean of its side of its part."""
        parts = self.shot.triangles.parts[self.patches.triangle.numpy()[: self.patches.count]]
        groups = (parts[:, None] * 2 + (0, 1)).ravel()
        groups = np.pad(groups, (0, len(self.sites) - len(groups)), constant_values=groups.max() + 1)
        sums = np.stack([np.bincount(groups, channel) for channel in self.sites.T], 1)
        mean = (sums / np.maximum(np.bincount(groups, self.areas), 1e-30)[:, None])[groups]
        prior = (
            PRIOR_HITS * 0.4 / np.maximum(mean.mean(1), 1e-20)
        )  # an area; a hit brings a throughput of about 0.4
        density = (self.sites + prior[:, None] * mean) / (self.areas + prior)[:, None]
        density[~self.sites.any(1) & (self.areas > prior)] = 0
        return (density / max(density.mean(1) @ self.areas, 1e-30)).astype(np.float32)

    def _detail(self, paths: np.ndarray) -> np.ndarray:
        """For each pixel, how its own bounced light differs from what its receivers give: corners are darker."""
        view, albedo = self.view, self.view.lobes[:, ALBEDO]
        means = (
            np.stack([np.bincount(self.receivers[:, 0], c, len(paths)) for c in self.ambient.T], 1) / paths
        )
        smooth = view.image(albedo * np.einsum("fk,fkc->fc", self.weights, means[self.receivers]))
        normals = view.lobes[: self.shot.pixels, NORMAL]
        layers = view.image(albedo * self.ambient) / self.samples, view.image(albedo), normals
        level = max(float(smooth.mean()), 1e-20)
        noisy, color, normal = (x.reshape(*self.shot.size[::-1], 3) for x in layers)
        own = denoise(noisy / level, color, normal).reshape(-1, 3)
        own *= layers[0].sum(0) / level / np.maximum(own.sum(0), 1e-20)  # denoising loses some light
        return np.clip((own + 0.01) / (smooth / level + 0.01), 0.1, 3)

    def result(self) -> Transfer:
        view, lobes = self.view, self.view.lobes.copy()
        paths = np.bincount(self.receivers[:, 0], lobes[:, ALBEDO].sum(1) > 0, self.shape[0])[:, None]
        paths = np.maximum(paths * self.samples, 1)
        lobes[:, ALBEDO] *= self._detail(paths)[view.pixel]
        left, right = factorise(self.matrix.numpy().reshape(self.shape), self.receivers, self.weights)
        return Transfer(
            strip(self.shot),
            view.pixel,
            np.ascontiguousarray(view.position),
            lobes.clip(-6e4, 6e4).astype(np.float16),
            self.receivers,
            self.weights,
            self.senders.planes,
            self.senders.children,
            self.patches.cuts.numpy()[: len(self.shot.triangles.areas)].astype(np.uint8),
            self._importance(),
            left / paths.astype(np.float32),
            right
            / np.maximum(self.totals.T / max(self.totals.sum() / 3, 1e-30), 1e-9).astype(np.float32)[:, None],
        )


def fit_transfer(
    shot: Shot, settings: ProxySettings, budget: Budget, monitor: Monitor, kept: Checkpoints
) -> tuple[Transfer, np.ndarray]:
    """The model, and each pixel's alpha."""
    budget.report(monitor, "Tracing the view")
    affordable = 2 ** int(
        np.log2(max(budget.left * 3e5 / shot.pixels, 1))
    )  # a fifth of the time, on two cores
    earlier, samples = kept.state.tallies, 32 if budget.steps else int(np.clip(affordable, 8, 128))
    view, alpha = (earlier.view, earlier.alpha) if earlier else trace_view(shot, samples)
    before = budget.spent
    fit = TransferFit(shot, view, settings.seed, earlier)
    reserve = budget.spent - before  # finishing takes about as long as clustering did
    train(fit, budget, reserve, monitor, lambda: kept.save(tallies=fit.tallies(alpha)))
    if not fit.samples:
        fit.step(0, 0)
    budget.report(monitor, "Finishing")
    return fit.result(), alpha
